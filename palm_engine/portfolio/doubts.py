"""What the scores give reason to doubt. Each cause gets one warning, however many policies it concerns."""

from collections.abc import Iterator, Sequence

import numpy as np

from palm_engine.portfolio.arrays import Floats, Rows, undominated
from palm_engine.portfolio.floors import Floor, describe_floor
from palm_engine.portfolio.noise import indistinguishable, noisy_objectives
from palm_engine.portfolio.scale import Scale, ScaleOver, stretched
from palm_engine.records.estimates import Estimates

_MOST_NAMED = 4


def listed(names: Sequence[str]) -> str:
    shown = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED + 1 else names
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def on_the_scale(values: Floats, objectives: Sequence[str], over: ScaleOver, remedy: str) -> Iterator[str]:
    """`values` are unscaled, and `remedy` tells how to ask for the front's scale."""
    if over == "pool" and (factors := stretched(values)):
        ranges = listed([f"{objectives[at]} {factor:.1f} times" for at, factor in factors.items()])
        yield f"Dominated policies stretch the range of {ranges}, so gaps can look smaller than they are. {remedy}"
    if over == "front":
        unspread = set(Scale.of(values[undominated(values)]).flat) - set(Scale.of(values).flat)
        if unspread:
            names = listed([objectives[at] for at in sorted(unspread)])
            yield f"The undominated policies do not differ on {names}, so there is no range to scale by there."


def on_noise(
    scores: Floats, ids: Sequence[str], objectives: Sequence[str], chosen: Rows, over: ScaleOver | None
) -> Iterator[str]:
    """`scores` are complete, for each prompt or for each group of prompts."""
    spanning = scores[undominated(scores.mean(axis=1))] if over == "front" else scores
    if noisy := noisy_objectives(spanning):
        whose = "undominated policies'" if over == "front" else "policies'"
        yield (
            f"The {whose} spread on {listed([objectives[at] for at in noisy])} is within its error, and scaling "
            "magnifies that noise. Evaluate on more prompts, or train longer."
        )
    if pairs := indistinguishable(scores, chosen):
        names = listed([ids[row] for row in sorted({row for pair in pairs for row in pair})])
        whom = "" if len(pairs) == 1 else " from another survivor"
        yield f"Survivors {names} cannot be told apart{whom} on these prompts; fewer may be enough."


def on_floors(
    floors: Sequence[Floor], doubtful: np.ndarray, ids: Sequence[str], objectives: Sequence[str]
) -> Iterator[str]:
    """`doubtful` has a row for each of the survivors' `ids`, and a column for each floor."""
    for floor, column in zip(floors, doubtful.T, strict=True):
        if column.any():
            yield (
                f"The floor on {describe_floor(floor, objectives)} is met only within the noise by "
                f"{listed([ids[place] for place in np.flatnonzero(column)])}; other prompts may miss it."
            )


def on_estimates(estimates: Estimates, survivors: int, is_trained: bool = True) -> Iterator[str]:
    bound = estimates.bound
    if bound.delta is None:
        yield f"The gap has no bound for other prompts: {bound.missing}."
    elif bound.misses_target:
        remedy = "The measured gap is above it too, so let more policies survive."
        if bound.prompts_needed:
            remedy = f"That needs about {bound.prompts_needed:,} prompts instead of {bound.prompts:,}."
            remedy += " They must come in more groups, as larger ones help little." * bool(bound.groups)
        yield f"The gap bound {bound.rounded_up} is above its target {bound.target:g}. {remedy}"
    if (gain := estimates.over_base) and not gain.is_shown:
        subject = "Training" if is_trained else "The portfolio"
        yield f"{subject} shows no gain on these prompts: no preference is clearly better off than with the base model."
    elif (bought := estimates.over_untrained) and not bought.is_shown:
        yield (
            "Training bought nothing on these prompts: no preference is clearly better off than with your untrained "
            "policies. Set training.oracle: none to serve those, or train for more steps."
        )
    elif gain and gain.worst.high < 0:
        yield f"Some preferences are served worse than by the base model: the worst gains {gain.worst}."
    if survivors > 1 and (gain := estimates.over_best_single) and not gain.is_shown:
        yield f"The portfolio is not clearly better for any preference than {estimates.best_single} alone."
