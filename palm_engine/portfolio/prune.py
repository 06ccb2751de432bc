"""Selection alone, for callers who have measured their policies already."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from palm_engine.core.errors import InputError
from palm_engine.portfolio import doubts
from palm_engine.portfolio.arrays import Floats, Rows
from palm_engine.portfolio.assessment import Candidates, assess
from palm_engine.portfolio.checks import MOST_OBJECTIVES, check_count, check_number, check_selection, checked_weights
from palm_engine.portfolio.dispatch import Method, select
from palm_engine.portfolio.facts import PYTHON, Contender, Facts, Terms
from palm_engine.portfolio.floors import Floor
from palm_engine.portfolio.gaps import pool_gap
from palm_engine.portfolio.groups import Groups, copies
from palm_engine.portfolio.scale import ScaleOver
from palm_engine.portfolio.usage import perplexity, shares
from palm_engine.portfolio.verdict import problems
from palm_engine.records.estimates import Estimates, Gain

_LARGEST_SCORE = 1e300


@dataclass(frozen=True, eq=False)
class PruneResult:
    """A portfolio. Gaps, bounds and gains are min-max scaled if `normalize` was on."""

    chosen: tuple[int, ...]
    """The survivors' rows, ascending."""
    values: Floats
    """The survivors' value vectors, averaged over the prompts."""
    qualified: tuple[int, ...]
    """The rows that meet the floors. Every gap is against these."""
    epsilon: float
    """The worst multiplicative gap, as measured."""
    delta: float
    """The worst additive gap, as measured."""
    worst_weight: tuple[float, ...]
    shares: Floats
    """The part of all preferences that each survivor serves."""
    perplexity: float
    proven: bool
    """Whether the selection is proven the best for the measured values."""
    warnings: tuple[str, ...]
    scaled: Floats = field(repr=False)
    """Every row's value vector in the scale of the gaps."""
    estimates: Estimates | None = field(repr=False)
    """All that the prompts say about new ones; None without prompts."""
    facts: Facts | None = field(default=None, repr=False, compare=False)
    """For the commands' verdict; `prune` always gives it. Its form may change."""

    @property
    def delta_bound(self) -> float | None:
        """With `confidence`, no preference loses more on new prompts. Infinite if the scores allow no bound."""
        if self.estimates is None:
            return None
        return math.inf if self.estimates.bound.delta is None else self.estimates.bound.delta

    @property
    def confidence(self) -> float | None:
        return self.estimates.bound.confidence if self.estimates else None

    @property
    def prompts_needed(self) -> int | None:
        """About how many prompts a missed `target_bound` needs; None if the measured gap is above it too."""
        return self.estimates.bound.prompts_needed if self.estimates else None

    @property
    def gain_over_base(self) -> Gain | None:
        return self.estimates.over_base if self.estimates else None

    @property
    def gain_over_best_single(self) -> Gain | None:
        return self.estimates.over_best_single if self.estimates else None

    def route(self, preference: ArrayLike) -> int:
        """The place in `chosen` of the survivor that serves `preference`."""
        weight = checked_weights([preference], self.values.shape[1])[0]
        return int((self.scaled[list(self.chosen)] @ weight).argmax())


def prune(
    values: ArrayLike,
    *,
    max_policies: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.0,
    normalize: bool = True,
    scale: ScaleOver = "pool",
    floors: Mapping[int, float | Literal["base"]] | None = None,
    base: int | None = None,
    keep: Sequence[int] = (),
    target_bound: float | None = None,
    groups: Iterable[Hashable] | None = None,
    method: Method = "exact",
    weights: Sequence[ArrayLike] | Floats | None = None,
    seed: int = 0,
    time_limit: float = 10.0,
) -> PruneResult:
    """Choose a small portfolio from `values`, shaped (policies, objectives) or (policies, prompts, objectives).

    Higher is better. With prompts, the result also bounds the gap on new ones. Prompts that belong together, such as
    the questions on one passage, need the same label in `groups`. docs/reference/prune.md describes the arguments.

    >>> result = prune([[1, 0], [0.8, 0.8], [0, 1]], max_policies=1)
    >>> result.chosen, round(result.delta, 3), result.delta_bound
    ((1,), 0.2, None)
    """
    check_selection(method, scale, max_policies, epsilon, delta, time_limit)
    check_count("seed", seed, 0)
    scores = _checked_scores(values)
    policies, objectives = scores.shape[0], scores.shape[-1]
    for name, rows in {"base": [] if base is None else [base], "each of keep": keep}.items():
        for row in rows:
            check_count(name, row, 0, policies - 1)
    if target_bound is not None:
        check_number("target_bound", target_bound, 1e300)
        if scores.ndim == 2:
            raise InputError("target_bound needs values with the shape (policies, prompts, objectives)")
    trained = None if weights is None else checked_weights(weights, objectives)
    if (method == "greedy") != (trained is not None) or (trained is not None and len(trained) != policies):
        raise InputError("method='greedy' and weights go together, with the weight that each policy was trained for")
    return prune_named(
        scores,
        [f"row {row}" for row in range(policies)],
        [f"objective {column}" for column in range(objectives)],
        [False] * objectives,
        max_policies=max_policies,
        epsilon=epsilon,
        delta=delta,
        over=scale if normalize else None,
        floors=_checked_floors({} if floors is None else floors, objectives, base),
        base=None if base is None else int(base),
        keep=keep,
        target_bound=target_bound,
        groups=None if groups is None else _checked_groups(groups, scores),
        trained=trained,
        seed=seed,
        time_limit=time_limit,
        terms=PYTHON,
    )


def prune_named(
    rewards: Floats,
    ids: Sequence[str],
    objectives: Sequence[str],
    minimized: Sequence[bool],
    *,
    max_policies: int | None,
    epsilon: float | None,
    delta: float,
    over: ScaleOver | None,
    floors: Sequence[Floor],
    base: int | None,
    keep: Rows,
    target_bound: float | None,
    time_limit: float,
    terms: Terms,
    groups: Groups | None = None,
    trained: Floats | None = None,
    seed: int = 0,
) -> PruneResult:
    """`prune` for checked arguments, with names for its messages. `trained` weights ask for the greedy cover."""
    if rewards.ndim == 3 and np.abs(rewards).max() > _LARGEST_SCORE:
        raise InputError(f"scores above {_LARGEST_SCORE:g} are too large to compare; rescale them")
    by_prompt = rewards if rewards.ndim == 3 else rewards[:, None]
    scores = by_prompt * np.where(minimized, -1.0, 1.0)
    means = (scores / scores.shape[1]).sum(axis=1)
    groups, warnings = _with_copies(groups or Groups.independent(scores.shape[1]), scores)
    candidates = Candidates(
        ids,
        objectives,
        means,
        scores,
        by_prompt,
        floors,
        base_row=base,
        base_values=None if base is None else scores[base],
        base_rewards=None if base is None else by_prompt[base],
        weights={} if trained is None else dict(enumerate(trained)),
        missing=None if rewards.ndim == 3 else "there are no scores for each prompt",
        groups=groups,
    )
    choose = partial(
        select,
        method="exact" if trained is None else "greedy",
        max_policies=max_policies,
        epsilon=epsilon,
        delta=delta,
        time_limit=time_limit,
    )
    assessed = assess(candidates, choose, over=over, keep=sorted(set(keep)), target=target_bound, seed=seed)
    rows, chosen, selection = assessed.qualified, assessed.chosen, assessed.selection
    assert selection
    scaled = assessed.scale.apply(means)
    pool = scaled[rows]

    # The selection's own gap is that of shifted values where some weight has no positive optimum.
    gap = selection.gap if over else pool_gap(pool, selection.chosen)
    estimates, qualifies = None if candidates.missing else assessed.estimates, candidates.cleared.qualifies.tolist()
    contenders = [
        Contender(name, name, own, place, misses_floor=not meets)
        for name, own, place, meets in zip(
            ids, (means * np.where(minimized, -1.0, 1.0)).tolist(), scaled.tolist(), qualifies, strict=True
        )
    ]
    facts = Facts(
        objectives=objectives,
        minimized=minimized,
        pool=contenders,
        survivors=[contenders[row] for row in chosen],
        base=None if base is None else contenders[base],
        floors=floors,
        measured_gap=gap.delta,
        estimates=estimates,
        terms=terms,
        base_name=None if base is None else ids[base],
        is_scaled=over is not None,
    )

    warnings += doubts.on_the_scale(means[rows], objectives, over, terms) if over else []
    warnings += [*assessed.warnings, *map(str, problems(facts))]
    if estimates:
        names = [ids[row] for row in rows]
        scores = groups.means(assessed.scale.apply_to_scores(scores[rows]))
        warnings += doubts.on_noise(scores, names, objectives, selection.chosen, over, terms)
    usage = shares(pool, selection.chosen)
    return PruneResult(
        chosen=tuple(chosen.tolist()),
        values=by_prompt[chosen].mean(axis=1),
        qualified=tuple(rows.tolist()),
        epsilon=gap.epsilon,
        delta=gap.delta,
        worst_weight=gap.worst_weight,
        shares=usage,
        perplexity=perplexity(usage),
        proven=selection.proven,
        warnings=tuple(warnings),
        scaled=scaled,
        estimates=estimates,
        facts=facts,
    )


def _with_copies(named: Groups, scores: Floats) -> tuple[Groups, list[str]]:
    """Copies are one group whether or not the caller said so."""
    found = copies(scores)
    if found.are_single_prompts or (joined := named.joined(found)).count == named.count:
        return named, []
    return joined, [
        f"{found.prompts - found.count:,} of {found.prompts:,} prompts repeat all the scores of another, so the bound "
        "counts each as a copy, in one group with it. Remove copies that are there by mistake."
    ]


def _checked_groups(labels: Iterable[Hashable], scores: Floats) -> Groups:
    if scores.ndim == 2:
        raise InputError("groups needs values with the shape (policies, prompts, objectives)")
    wanted = f"groups must have one label, such as a number or a text, for each of the {scores.shape[1]:,} prompts"
    if isinstance(labels, str | bytes | Mapping | Set):
        raise InputError(f"{wanted}, in their order; not {labels!r:.80}")
    try:
        # An array's own items may compare by identity, as a tensor's do.
        listed = list(labels.tolist() if hasattr(labels, "tolist") else labels)
        groups = Groups.of(listed)
        blank = next((row for row, label in enumerate(listed) if label is None or label != label), None)
    except TypeError:
        raise InputError(f"{wanted}; not {labels!r:.80}") from None
    if groups.prompts != scores.shape[1]:
        raise InputError(f"{wanted}, not {groups.prompts:,}")
    if blank is not None:
        raise InputError(f"groups[{blank}] is {listed[blank]}; give a prompt that is in no group a label of its own")
    return groups


def _checked_scores(values: ArrayLike) -> Floats:
    shapes = "(policies, objectives) or (policies, prompts, objectives)"
    try:
        scores = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"values must be numbers with the shape {shapes}, and no cell may be missing") from None
    if scores.ndim not in (2, 3) or scores.size == 0:
        raise InputError(f"values must have the shape {shapes}, with at least one of each, not {scores.shape}")
    check_count("the number of objectives", scores.shape[-1], 1, MOST_OBJECTIVES)
    if isinstance(values, np.ma.MaskedArray):
        scores = np.where(values.mask, np.nan, scores)
    if not np.isfinite(scores).all():
        cell = np.argwhere(~np.isfinite(scores))[0].tolist()
        raise InputError(f"values{cell} is {scores[tuple(cell)]}; no cell may be missing or infinite")
    return scores


def _checked_floors(floors: object, objectives: int, base: int | None) -> list[Floor]:
    if not isinstance(floors, Mapping):
        raise InputError(f"floors must map objectives' columns to their least values, not {floors!r:.80}")
    for objective, value in floors.items():
        check_count("each key of floors", objective, 0, objectives - 1)
        if not (math.isfinite(value) if isinstance(value, Real) else isinstance(value, str) and value == "base"):
            raise InputError(f"a floor must be a finite number or 'base', not {value!r:.80}")
        if value == "base" and base is None:
            raise InputError("a floor of 'base' needs base, the row of the base model")
    return [Floor(int(objective), None if value == "base" else float(value)) for objective, value in floors.items()]
