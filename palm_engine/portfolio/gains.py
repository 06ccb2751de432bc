"""What a portfolio gains over reference policies, with intervals that allow for its being chosen on the same scores.

As in the bound, a chosen policy is given the largest error among the policies that tie with it.
"""

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats, Rows, best_values, undominated
from palm_engine.portfolio.bootstrap import TIE, Bootstrap
from palm_engine.portfolio.bound import leads_over, served_corners
from palm_engine.portfolio.gaps import critical_weights
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.weights import random_weights
from palm_engine.records.estimates import RISK, Gain, Interval, Wins

_WEIGHTS_FOR_THE_AVERAGE = 20_000
_WEIGHTS_FOR_ITS_ERROR = 64
_MOST_CORNERS = 100
_WEIGHTS_FOR_WINS = 1_000
_PROMPTS_AT_ONCE = 2_000
# In the pool's scale. Less is rounding.
_SMALLEST_WIN = 1e-7


class Gains:
    """For complete, scaled `scores`, of which the first `candidates` rows could have been chosen."""

    def __init__(
        self,
        scores: Floats,
        candidates: int,
        chosen: Rows,
        risk: float = RISK,
        seed: int = 0,
        groups: Groups | None = None,
    ) -> None:
        self._sample = Bootstrap(scores, risk / 2, seed, groups)
        self._candidates, self._chosen = np.arange(candidates), np.array(chosen, dtype=np.intp)
        self._level = 1 - risk / 2
        self._portfolio = self._sample.means[self._chosen]
        self.best_single = int(self._sample.means[:candidates].mean(axis=1).argmax())
        """The row that is best for the average preference."""

    def over_best_single(self) -> Gain:
        objectives, best = self._portfolio.shape[1], np.array([self.best_single])
        centre = np.full((1, objectives), 1 / objectives)
        return self._gain(best, self._ties(centre, best, self._candidates)[0])

    def over(self, *rows: int) -> Gain:
        """The gain over whichever of `rows`, named before the scores were known, is best for each preference."""
        return self._gain(np.unique(rows), None)

    def _gain(self, references: NDArray[np.intp], its_ties: NDArray[np.intp] | None) -> Gain:
        """`its_ties` are the policies that a single reference was chosen from, once for all preferences."""
        weights, serving, against = self._corners(references)
        rivals = self._ties(weights, against, references) if its_ties is None else [its_ties] * len(weights)
        gains, lows, highs = self._band(weights, serving, against, rivals)
        if np.isin(self._chosen, references).all() and np.abs(gains).max() <= 1e-7 * np.ptp(self._portfolio):
            # The survivors are the references' own best, so both serve every preference alike.
            return Gain(*[Interval(0.0, 0.0, 0.0)] * 3)
        return Gain(
            worst=Interval(float(gains.min()), float(lows.min()), float(highs.min())),
            average=self._average(references, its_ties),
            best=Interval(float(gains.max()), float(lows.max()), float(highs.max())),
        )

    def _band(
        self, weights: Floats, serving: NDArray[np.intp], against: NDArray[np.intp], rivals: list[NDArray[np.intp]]
    ) -> tuple[Floats, Floats, Floats]:
        """The gain at the corners, where it is least and most, with limits that hold for all of them at once."""
        sample = self._sample
        gains = (weights * (sample.means[serving] - sample.means[against])).sum(axis=1)
        errors = leads_over(sample, weights, against)[1][np.arange(len(weights)), serving] * (serving != against)
        too_high, too_low = np.zeros((2, sample.draws))
        ties = self._ties(weights, serving, self._candidates)
        for at in np.flatnonzero(serving != against):
            too_high = np.maximum(too_high, sample.largest_t(weights[at], ties[at], against[at]))
            too_low = np.maximum(too_low, sample.largest_t(weights[at], rivals[at], serving[at]))
        down, up = np.quantile([too_high, too_low], self._level, axis=1)
        return gains, gains - down * errors, gains + up * errors

    def _average(self, references: NDArray[np.intp], its_ties: NDArray[np.intp] | None) -> Interval:
        sample = self._sample
        weights = _balanced_weights(self._portfolio.shape[1], _WEIGHTS_FOR_THE_AVERAGE)
        gain = float((best_values(self._portfolio, weights) - best_values(sample.means[references], weights)).mean())
        weights = _balanced_weights(self._portfolio.shape[1], _WEIGHTS_FOR_ITS_ERROR)
        serving, against = self._best(self._chosen, weights), self._best(references, weights)
        ties, rivals = self._ties(weights, serving, self._candidates), self._ties(weights, against, references)
        too_high, too_low = np.zeros(sample.draws), np.zeros((1 if its_ties is None else len(its_ties), sample.draws))
        for at, weight in enumerate(weights):
            too_high += sample.errors(weight, ties[at], against[at]).max(axis=0)
            if its_ties is None:
                too_low += sample.errors(weight, rivals[at], serving[at]).max(axis=0)
            else:
                too_low += sample.errors(weight, its_ties, serving[at])
        down, up = np.quantile([too_high, too_low.max(axis=0)], self._level, axis=1) / len(weights)
        return Interval(gain, gain - float(down), gain + float(up))

    def _corners(self, references: NDArray[np.intp]) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp]]:
        """The weights between which the gain is linear, each with its survivor and its reference."""
        means = self._sample.means
        references = references[undominated(means[references])]
        # The best sum of a survivor and a reference changes wherever the best of either does.
        serving, against = (each.ravel() for each in np.meshgrid(self._chosen, references))
        if corners := served_corners(means[serving] + (means[against] - means[against[0]]), 1):
            weights, serving, against = corners[0], serving[corners[1]], against[corners[1]]
        else:
            # Raised until nothing dominates it, a policy still leads most at the same weight.
            lift = np.abs(self._portfolio[:, None] - means[references]).max()
            weights = critical_weights(self._portfolio, means[references] + lift)
            if len(references) > 1:
                weights = np.vstack([weights, critical_weights(means[references], self._portfolio + lift)])
            serving, against = self._best(self._chosen, weights), self._best(references, weights)
        gains = (weights * (means[serving] - means[against])).sum(axis=1)
        # Over one reference the gain is convex in the weight, so it is largest for a single objective.
        is_high = weights.max(axis=1) == 1
        if len(references) > 1:
            is_high[np.argsort(-gains)[: _MOST_CORNERS // 3]] = True
        kept = np.argsort(np.where(is_high, -np.inf, gains), kind="stable")[:_MOST_CORNERS]
        return weights[kept], serving[kept], against[kept]

    def _best(self, rows: NDArray[np.intp], weights: Floats) -> NDArray[np.intp]:
        return np.asarray(rows[(weights @ self._sample.means[rows].T).argmax(axis=1)])

    def _ties(self, weights: Floats, rows: NDArray[np.intp], among: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        leads, errors = leads_over(self._sample, weights, rows)
        return [among[tied[among]] for tied in np.abs(leads) <= TIE * errors]


def win_rate(ours: Floats, our_routing: Floats, theirs: Floats, their_routing: Floats) -> Wins:
    """Each side has scaled scores, shaped (policies, prompts, objectives), and the value vectors that it routes by."""
    weights, prompts = _balanced_weights(ours.shape[2], _WEIGHTS_FOR_WINS), ours.shape[1]
    pairs = np.column_stack([(weights @ routing.T).argmax(axis=1) for routing in (our_routing, their_routing)])
    won = lost = 0
    for pair in np.unique(pairs, axis=0):
        differences, served = ours[pair[0]] - theirs[pair[1]], weights[(pairs == pair).all(axis=1)]
        for start in range(0, prompts, _PROMPTS_AT_ONCE):
            leads = differences[start : start + _PROMPTS_AT_ONCE] @ served.T
            won += int(np.count_nonzero(leads > _SMALLEST_WIN))
            lost += int(np.count_nonzero(leads < -_SMALLEST_WIN))
    return Wins(round(won / len(weights) / prompts, 4), round(lost / len(weights) / prompts, 4))


def _balanced_weights(objectives: int, count: int) -> Floats:
    """Random weights in every rotation, so that their mean is exactly the centre of the simplex."""
    weights = random_weights(objectives, -(-count // objectives), 0)
    return np.vstack([np.roll(weights, shift, axis=1) for shift in range(objectives)])
