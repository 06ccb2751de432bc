"""From a pool's scores to a portfolio: the floors, the scale, the selection, and then the bound and the gains.

`prune` and the select task both come here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from palm_engine.core.errors import InputError
from palm_engine.portfolio import doubts
from palm_engine.portfolio.arrays import Floats, Rows
from palm_engine.portfolio.bootstrap import why_no_estimate
from palm_engine.portfolio.bound import Leads, Risk, answered, bound_leads, largest_bound, single_round
from palm_engine.portfolio.floors import Clearance, Floor, clearance, why_none_qualifies
from palm_engine.portfolio.gains import Gains, win_rate
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.scale import Scale, ScaleOver, scale_of
from palm_engine.portfolio.selection import Selection
from palm_engine.records.estimates import Bound, Estimates, Gain, Wins

# A policy to compare with: its row or, if it is no candidate, its scores.
Reference = int | Floats


@dataclass(frozen=True, eq=False)
class Candidates:
    """Measured policies, one in each row, and the floors that they must meet."""

    ids: Sequence[str]
    objectives: Sequence[str]
    means: Floats
    """The value vectors to select by. Higher is better."""
    values: Floats
    """Shaped (policies, prompts, objectives), with NaN where a policy was left out of later rounds."""
    rewards: Floats
    """The same shape, in the units and directions of the floors."""
    floors: Sequence[Floor] = ()
    base_row: int | None = None
    """The base model's row, if it is a candidate."""
    base_values: Floats | None = None
    base_rewards: Floats | None = None
    weights: Mapping[int, ArrayLike] = field(default_factory=dict)
    """For each row that was made for a weight, that weight."""
    missing: str | None = None
    """Why there are no scores for each prompt. The arrays then hold the means, as if of one prompt."""
    groups: Groups | None = None
    """Without them, every prompt is independent of the others."""
    unpenalised: Floats | None = None
    """`values` without their KL penalty, if they have one."""

    @cached_property
    def cleared(self) -> Clearance:
        return clearance(self.rewards, self.floors, self.base_rewards, self.groups)

    @property
    def refusal(self) -> str | None:
        """Why no policy can survive, if none can."""
        return None if self.cleared.qualifies.any() else why_none_qualifies(self.floors, self.cleared, self.objectives)


@dataclass(frozen=True, eq=False)
class Assessed:
    qualified: NDArray[np.intp]
    """The rows that meet the floors. `selection` and `leads` count places among these."""
    chosen: NDArray[np.intp]
    """The survivors' rows."""
    scale: Scale
    selection: Selection | None
    """None if the survivors were given."""
    estimates: Estimates | None = None
    """None while a survivor has not answered every prompt."""
    leads: Sequence[Leads] = ()
    warnings: Sequence[str] = ()
    """About floors that the survivors barely meet."""


def assess(
    candidates: Candidates,
    select: Callable[..., Selection] | None,
    *,
    over: ScaleOver | None,
    keep: Rows = (),
    untrained: Rows | None = None,
    target: float | None = None,
    risk: Risk = single_round,
    seed: int = 0,
) -> Assessed:
    """`select` is `dispatch.select` with its options set. The rows in `keep` win ties or, without it, survive.

    `untrained` asks for the gain over the best of those rows and the base model, whether or not they meet the floors.
    """
    if candidates.refusal:
        raise InputError(candidates.refusal)
    rows = np.flatnonzero(candidates.cleared.qualifies)
    place_of = {row: place for place, row in enumerate(rows.tolist())}
    scale = scale_of(candidates.means[rows], over)
    places, selection = [place_of[row] for row in keep if row in place_of], None
    if select:
        trained = [row for row in place_of if row in candidates.weights]
        weights = np.reshape([scale.from_training(candidates.weights[row]) for row in trained], (-1, len(scale.low)))
        selection = select(
            scale.apply(candidates.means[rows]), [place_of[row] for row in trained], weights, keep=places
        )
        places = list(selection.chosen)
    chosen = rows[places]
    if (answered(candidates.values[chosen]) < candidates.values.shape[1]).any():
        return Assessed(rows, chosen, scale, selection)

    leads: list[Leads] = []
    if candidates.missing:
        estimates = Estimates(Bound(None, 0, missing=candidates.missing, target=target))
    else:

        def reference(row: int | None, values: Floats) -> Reference:
            return place_of[row] if row in place_of and row is not None else scale.apply_to_scores(values)

        base = None if candidates.base_values is None else reference(candidates.base_row, candidates.base_values)
        estimates, leads = estimate(
            scale.apply_to_scores(candidates.values[rows]),
            [candidates.ids[row] for row in rows],
            places,
            base=base,
            untrained=None if untrained is None else [reference(row, candidates.values[row]) for row in untrained],
            target=target,
            risk=risk,
            seed=seed,
            groups=candidates.groups,
        )
        estimates = _with_wins(
            estimates, candidates, scale, chosen.tolist(), [] if untrained is None else list(untrained)
        )
    survivors = [candidates.ids[row] for row in chosen]
    doubtful = candidates.cleared.doubtful()[chosen]
    warnings = list(doubts.on_floors(candidates.floors, doubtful, survivors, candidates.objectives))
    return Assessed(rows, chosen, scale, selection, estimates, leads, warnings)


def _with_wins(
    estimates: Estimates, candidates: Candidates, scale: Scale, chosen: list[int], untrained: list[int]
) -> Estimates:
    """The rewards alone say which answer wins: the KL penalty would decide every tie against the trained policy."""
    scores = candidates.values if candidates.unpenalised is None else candidates.unpenalised
    ours, routing = scale.apply_to_scores(scores[chosen]), scale.apply(candidates.means[chosen])
    base = [] if candidates.base_values is None else [candidates.base_values]

    def over(gain: Gain | None, others: list[Floats], rows: list[int]) -> Wins | None:
        if gain is None:
            return None
        means = [*(each.mean(axis=0) for each in others), *candidates.means[rows]]
        return win_rate(ours, routing, scale.apply_to_scores([*others, *scores[rows]]), scale.apply(means))

    single = [] if estimates.best_single is None else [list(candidates.ids).index(estimates.best_single)]
    return replace(
        estimates,
        wins_over_base=over(estimates.over_base, base, []),
        wins_over_best_single=over(estimates.over_best_single, [], single),
        wins_over_untrained=over(estimates.over_untrained, base, untrained),
    )


def estimate(
    scores: Floats,
    ids: Sequence[str],
    chosen: Rows,
    *,
    base: Reference | None = None,
    untrained: Sequence[Reference] | None = None,
    target: float | None = None,
    risk: Risk = single_round,
    seed: int = 0,
    groups: Groups | None = None,
) -> tuple[Estimates, list[Leads]]:
    """Also gives the leads behind the bound."""
    prompts = scores.shape[1]
    groups = groups or Groups.independent(prompts)
    count = None if groups.are_single_prompts else groups.count
    if reason := why_no_estimate(scores, groups):
        return Estimates(Bound(None, prompts, missing=reason, target=target, groups=count)), []
    leads = bound_leads(scores, chosen, risk, seed, groups)
    delta = largest_bound(leads)
    needed = _prompts_needed(leads, target) if target is not None and delta > target else None

    complete = np.flatnonzero(answered(scores) == prompts)
    compared = list(scores[complete])

    def compared_row(reference: Reference) -> int | None:
        if isinstance(reference, int):
            return int(np.searchsorted(complete, reference)) if reference in complete else None
        if np.isnan(reference).any():
            return None
        compared.append(reference)
        return len(compared) - 1

    base_rows = [] if base is None else [compared_row(base)]
    untrained_rows = [] if untrained is None else [*base_rows, *map(compared_row, untrained)]
    gains = Gains(np.array(compared), len(complete), np.searchsorted(complete, chosen), risk(prompts), seed, groups)

    def over(rows: list[int | None]) -> Gain | None:
        known = [row for row in rows if row is not None]
        return gains.over(*known) if known and known == rows else None

    estimates = Estimates(
        bound=Bound(delta, prompts, target=target, prompts_needed=needed, groups=count),
        over_base=over(base_rows),
        over_untrained=over(untrained_rows),
        over_best_single=gains.over_best_single(),
        best_single=ids[complete[gains.best_single]],
    )
    return estimates, leads


def _prompts_needed(leads: list[Leads], target: float) -> int | None:
    """Rounded up to two digits, as it is a rough figure."""
    needed = max(each.prompts_for(target) for each in leads)
    if not needed < 1e15:
        return None
    step = 10 ** max(0, int(math.log10(needed)) - 1)
    return int(math.ceil(needed / step) * step)
