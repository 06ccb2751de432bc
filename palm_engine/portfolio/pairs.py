"""Which pairs of stored answers make good quiz questions.

A pair whose scaled rewards differ by `d` divides the preferences `u` into those with u·d > 0, which favour the first
answer, and the rest. The router later picks among the chosen pairs, so they should divide the simplex everywhere and in
every direction, and the two answers should differ enough for a person to see it.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.weights import random_weights

_MOST_CANDIDATES = 4000
_PREFERENCE_PAIRS = 2000
# Answers whose rewards trade off by this much of the pool's range are taken to differ plainly.
_PLAIN_DIFFERENCE = 0.5
# What a question is still worth for preferences that an earlier one tells apart, and on a prompt already used.
_REPEAT_VALUE = 0.5
_SAME_PROMPT_VALUE = 0.5


class Pair(NamedTuple):
    prompt: int
    first: int
    second: int


def choose_pairs(scores: Floats, sizes: Floats, count: int, total_size: float) -> list[Pair]:
    """At most `count` pairs of survivors on one prompt, the most useful first, whose sizes sum to at most `total_size`.

    `scores` has the shape (survivors, prompts, objectives), in the scale of routing. `sizes` has one number for each
    answer, which is infinite for an answer that must not be shown.
    """
    generator = np.random.default_rng(0)
    pairs = _candidates(scores, sizes, generator)
    if not len(pairs):
        return []
    prompts, first, second = pairs.T
    differences = scores[first, prompts] - scores[second, prompts]
    costs = sizes[first, prompts] + sizes[second, prompts]
    favours_first = differences @ random_weights(scores.shape[2], 2 * _PREFERENCE_PAIRS, 0).T > 0
    tells_apart = (favours_first[:, ::2] != favours_first[:, 1::2]).astype(np.float32)
    merit = np.minimum(1.0, np.ptp(differences, axis=1) / _PLAIN_DIFFERENCE)
    need = np.ones(_PREFERENCE_PAIRS, dtype=np.float32)
    chosen: list[Pair] = []
    while len(chosen) < count:
        gains = (tells_apart @ need) * merit * (costs <= total_size)
        best = int(gains.argmax())
        if gains[best] <= 0:
            break
        # In random order, as people tend to pick whichever comes first.
        chosen.append(Pair(int(prompts[best]), *generator.permutation(pairs[best, 1:]).tolist()))
        need[tells_apart[best] > 0] *= _REPEAT_VALUE
        need /= need.max()
        merit[prompts == prompts[best]] *= _SAME_PROMPT_VALUE
        merit[best] = 0.0
        total_size -= costs[best]
    return chosen


def _candidates(scores: Floats, sizes: Floats, generator: np.random.Generator) -> NDArray[np.int64]:
    """Rows of prompt, first and second survivor, for pairs in which each answer is the better on some objective."""
    found = [np.empty((0, 3), dtype=np.int64)]
    survivor_pairs = list(combinations(range(len(scores)), 2))
    for first, second in survivor_pairs:
        difference = scores[first] - scores[second]
        is_trade_off = (difference.max(axis=1) > 0) & (difference.min(axis=1) < 0)
        prompts = np.flatnonzero(is_trade_off & np.isfinite(sizes[first] + sizes[second]))
        prompts = generator.permutation(prompts)[: max(1, _MOST_CANDIDATES // len(survivor_pairs))]
        found.append(np.column_stack([prompts, np.full((len(prompts), 2), (first, second))]))
    return np.concatenate(found)
