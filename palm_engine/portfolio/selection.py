"""Which policies of a pool survive: exactly over the whole simplex, or by the paper's greedy cover."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from palm_engine.core.errors import InputError
from palm_engine.portfolio.arrays import Floats, Rows, as_values, on_simplex, undominated
from palm_engine.portfolio.cover import (
    Budget,
    greedy_cover,
)
from palm_engine.portfolio.gaps import TOLERANCE, Gap, certified_gap, pool_gap
from palm_engine.portfolio.weights import DEFAULT_EPSILON
from palm_engine.portfolio.witnesses import Selector

# The rest of a time limit is for the solver's overshoot and the final gap.
_SEARCH_PART = 0.9
_SIZES_SHOWN = 8


@dataclass(frozen=True)
class Selection:
    chosen: tuple[int, ...]
    """Rows of the pool, ascending."""
    gap: Gap
    """The exact pool gap of `chosen`."""
    proven: bool
    """Whether it is proven that no other choice answers the question better."""


def select_exact(
    values: ArrayLike,
    *,
    max_policies: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.0,
    keep: Rows = (),
    time_limit: float = 10.0,
) -> Selection:
    """The fewest policies with `J ≥ (1 − epsilon)·best − delta` at every weight, and of those the smallest gap.

    If that takes more than `max_policies`, or only that is given, the smallest gap for that many. No policy is chosen
    that the gap does not need, and of equally good choices the one with most of `keep` wins.
    """
    if max_policies is not None and max_policies < 1:
        raise InputError(f"a portfolio needs at least one policy, not {max_policies}")
    if epsilon is None:
        epsilon = DEFAULT_EPSILON if max_policies is None else 0.0
    if not (0 <= epsilon <= 1 and 0 <= delta < math.inf):
        raise InputError(f"epsilon must be from 0 to 1 and delta at least 0, not {epsilon:g} and {delta:g}")
    budget = Budget(_SEARCH_PART * time_limit)
    pool = as_values(values)
    return _with_gap(pool, *Selector(pool, delta, keep).select(max_policies, epsilon, budget))


def gap_by_size(
    values: ArrayLike, up_to: int, time_limit: float = 10.0, *, at_least: int | None = None
) -> list[Selection]:
    """The best selection of at most 1, 2, ... `up_to` policies, within one time limit. Ends early at a gap of 0.

    Even a first answer takes time, so sizes beyond `at_least` are left out once the time is spent.
    """
    pool = as_values(values)
    selector = Selector(pool, 0.0, ())
    whole = Budget(_SEARCH_PART * time_limit)
    selections: list[Selection] = []
    for size in range(1, up_to + 1):
        budget = Budget(whole.left() / min(3, up_to - size + 1))
        selections.append(_with_gap(pool, *selector.select(size, 0.0, budget)))
        if selections[-1].gap.epsilon <= TOLERANCE or (size >= (at_least or up_to) and not whole.left()):
            break
    return selections


def size_curve(values: Floats, survivors: int, time_limit: float) -> list[Selection]:
    """The sizes that a summary shows: the first few, and as far as time allows, up to one more than `survivors`."""
    up_to = min(len(values), max(_SIZES_SHOWN, survivors + 1))
    return gap_by_size(values, up_to, time_limit, at_least=_SIZES_SHOWN)


def select_certified(
    values: ArrayLike, trained_weights: ArrayLike, target: float, time_limit: float = 10.0, *, keep: Rows = ()
) -> Selection:
    """Few policies whose certified gap is at most `target`; if not even the whole pool's is, whose pool gap is."""
    pool = as_values(values)
    everyone = range(len(pool))

    def reaches(chosen: Rows) -> bool:
        gap = certified_gap(pool, chosen, everyone, trained_weights)
        return gap is not None and gap.epsilon <= target

    whole = Budget(time_limit)
    selection = select_exact(pool, epsilon=target, keep=keep, time_limit=time_limit / 2)
    if reaches(selection.chosen) or not reaches(everyone):
        return selection
    while not reaches(selection.chosen) and selection.gap.epsilon > TOLERANCE:
        # Out of time, a target of 0 ends the loop at once.
        smaller = 0.9 * selection.gap.epsilon if whole.left() else 0.0
        smaller -= min(smaller, 2 * TOLERANCE)
        selection = select_exact(pool, epsilon=smaller, keep=keep, time_limit=whole.left() / 2)
    return Selection(selection.chosen, selection.gap, proven=False)


def select_quickly(values: Floats, size: int) -> list[int]:
    """A good portfolio of at most `size` rows from a fixed amount of local search, so the clock plays no part."""
    return Selector(values, 0.0, (), prove=False).guess(size)


def select_greedy(values: ArrayLike, weights: ArrayLike, mu: float, alpha: float = 0.0) -> Selection:
    """The paper's pruning: cover each of `weights` by a policy with `J ≥ (1 − mu)·best − alpha` there."""
    pool = as_values(values)
    rows = undominated(pool)
    scores = on_simplex(weights) @ pool[rows].T
    best = scores.max(axis=1, keepdims=True)
    chosen = sorted(rows[greedy_cover(scores >= best - mu * np.abs(best) - alpha - 1e-12)].tolist())
    return _with_gap(pool, chosen, proven=False)


def _with_gap(pool: Floats, chosen: list[int], proven: bool) -> Selection:
    return Selection(tuple(chosen), pool_gap(pool, chosen), proven)
