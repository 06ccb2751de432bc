"""What the scores give reason to doubt. Each cause gets one warning, however many policies it concerns."""

from collections.abc import Iterator, Sequence

import numpy as np

from palm_engine.portfolio.arrays import Floats, Rows, undominated
from palm_engine.portfolio.facts import Terms
from palm_engine.portfolio.floors import Floor, describe_floor
from palm_engine.portfolio.noise import indistinguishable, noisy_objectives
from palm_engine.portfolio.scale import Scale, ScaleOver, stretched

_MOST_NAMED = 4


def listed(names: Sequence[str]) -> str:
    shown = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED + 1 else names
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def on_the_scale(values: Floats, objectives: Sequence[str], over: ScaleOver, terms: Terms) -> Iterator[str]:
    """`values` are unscaled."""
    if over == "pool" and (factors := stretched(values)):
        ranges = listed([f"{objectives[at]} {factor:.1f} times" for at, factor in factors.items()])
        yield (
            f"Dominated policies stretch the range of {ranges}, so gaps can look smaller than they are. "
            f"Use {terms.front_scale}."
        )
    if over == "front":
        unspread = set(Scale.of(values[undominated(values)]).flat) - set(Scale.of(values).flat)
        if unspread:
            names = listed([objectives[at] for at in sorted(unspread)])
            yield (
                f"The undominated policies do not differ on {names}, so there is no range to scale by there, and "
                f"gaps on it are in other units. Use {terms.front_scale.replace('front', 'pool')}."
            )


def on_noise(
    scores: Floats, ids: Sequence[str], objectives: Sequence[str], chosen: Rows, over: ScaleOver | None, terms: Terms
) -> Iterator[str]:
    """`scores` are complete, for each prompt or for each group of prompts."""
    spanning = scores[undominated(scores.mean(axis=1))] if over == "front" else scores
    if noisy := noisy_objectives(spanning):
        whose = "undominated policies'" if over == "front" else "policies'"
        yield (
            f"The {whose} spread on {listed([objectives[at] for at in noisy])} is within its error, and scaling "
            f"magnifies that noise. Add prompts to {terms.prompts}, train longer, or leave the objective out."
        )
    if pairs := indistinguishable(scores, chosen):
        names = listed([ids[row] for row in sorted({row for pair in pairs for row in pair})])
        whom = "" if len(pairs) == 1 else " from another survivor"
        yield (
            f"Survivors {names} cannot be told apart{whom} on these prompts. Serve fewer with {terms.size}, or add "
            f"prompts to {terms.prompts}."
        )


def on_floors(
    floors: Sequence[Floor], doubtful: np.ndarray, ids: Sequence[str], objectives: Sequence[str]
) -> Iterator[str]:
    """`doubtful` has a row for each of the survivors' `ids`, and a column for each floor."""
    for floor, column in zip(floors, doubtful.T, strict=True):
        if column.any():
            yield (
                f"The floor on {describe_floor(floor, objectives)} is met only within the noise by "
                f"{listed([ids[place] for place in np.flatnonzero(column)])}; other prompts may miss it. "
                "Evaluate on more prompts, or make the floor stricter."
            )
