"""What a portfolio gains over one reference policy, with intervals that allow for its being chosen on the same scores.

As in the bound, a chosen policy is given the largest error among the policies that tie with it.
"""

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats, Rows
from palm_engine.portfolio.bootstrap import TIE, Bootstrap
from palm_engine.portfolio.bound import leads_over, served_corners
from palm_engine.portfolio.gaps import critical_weights
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.weights import random_weights
from palm_engine.records.estimates import RISK, Gain, Interval

_WEIGHTS_FOR_THE_AVERAGE = 20_000
_WEIGHTS_FOR_ITS_ERROR = 64
_MOST_CORNERS = 100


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
        self._candidates, self._chosen, self._level = candidates, np.array(chosen, dtype=np.intp), 1 - risk / 2
        self._portfolio = self._sample.means[self._chosen]
        self.best_single = int(self._sample.means[:candidates].mean(axis=1).argmax())
        """The row that is best for the average preference."""

    def over_best_single(self) -> Gain:
        objectives = self._portfolio.shape[1]
        centre = np.full((1, objectives), 1 / objectives)
        return self._gain(self.best_single, self._ties(centre, np.array([self.best_single]))[0])

    def over(self, row: int) -> Gain:
        """The gain over a policy that was named before the scores were known, such as the base model."""
        return self._gain(row, np.array([row]))

    def _gain(self, reference: int, its_ties: NDArray[np.intp]) -> Gain:
        if self._chosen.tolist() == [reference]:
            return Gain(*[Interval(0.0, 0.0, 0.0)] * 3)
        gains, lows, highs = self._band(reference, its_ties)
        return Gain(
            worst=Interval(float(gains.min()), float(lows.min()), float(highs.min())),
            average=self._average(reference, its_ties),
            best=Interval(float(gains.max()), float(lows.max()), float(highs.max())),
        )

    def _band(self, reference: int, its_ties: NDArray[np.intp]) -> tuple[Floats, Floats, Floats]:
        """The gain at the corners, where it is least and most, with limits that hold for all of them at once."""
        sample = self._sample
        weights, serving = self._corners(reference)
        gains = (weights * (sample.means[serving] - sample.means[reference])).sum(axis=1)
        errors = sample.standard_errors(weights, reference)[np.arange(len(weights)), serving] * (serving != reference)
        too_high, too_low = np.zeros((2, sample.draws))
        for weight, row, ties in zip(weights, serving, self._ties(weights, serving), strict=True):
            if row != reference:
                too_high = np.maximum(too_high, sample.largest_t(weight, ties, reference))
                too_low = np.maximum(too_low, sample.largest_t(weight, its_ties, row))
        down, up = np.quantile([too_high, too_low], self._level, axis=1)
        return gains, gains - down * errors, gains + up * errors

    def _average(self, reference: int, its_ties: NDArray[np.intp]) -> Interval:
        sample = self._sample
        weights = _balanced_weights(self._portfolio.shape[1], _WEIGHTS_FOR_THE_AVERAGE)
        gain = float((weights @ (self._portfolio - sample.means[reference]).T).max(axis=1).mean())
        weights = _balanced_weights(self._portfolio.shape[1], _WEIGHTS_FOR_ITS_ERROR)
        serving = self._serving(weights)
        too_high, too_low = np.zeros(sample.draws), np.zeros((len(its_ties), sample.draws))
        for weight, row, ties in zip(weights, serving, self._ties(weights, serving), strict=True):
            too_high += sample.errors(weight, ties, reference).max(axis=0)
            too_low += sample.errors(weight, its_ties, row)
        down, up = np.quantile([too_high, too_low.max(axis=0)], self._level, axis=1) / len(weights)
        return Interval(gain, gain - float(down), gain + float(up))

    def _corners(self, reference: int) -> tuple[Floats, NDArray[np.intp]]:
        mean = self._sample.means[reference]
        corners = served_corners(self._portfolio, 1)
        if corners is None:
            # Raised until nothing dominates it, the reference still leads most where the gain is least.
            weights = critical_weights(self._portfolio, (mean + np.abs(self._portfolio - mean).max())[None])
            serving = self._serving(weights)
        else:
            weights, serving = corners[0], self._chosen[corners[1]]
        gains = (weights * (self._sample.means[serving] - mean)).sum(axis=1)
        # The gain is convex in the weight, so it is largest for a single objective.
        kept = np.argsort(np.where(weights.max(axis=1) == 1, -np.inf, gains), kind="stable")[:_MOST_CORNERS]
        return weights[kept], serving[kept]

    def _serving(self, weights: Floats) -> NDArray[np.intp]:
        return np.asarray(self._chosen[(weights @ self._portfolio.T).argmax(axis=1)])

    def _ties(self, weights: Floats, rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        leads, errors = leads_over(self._sample, weights, rows)
        return [np.flatnonzero(tied[: self._candidates]) for tied in np.abs(leads) <= TIE * errors]


def _balanced_weights(objectives: int, count: int) -> Floats:
    """Random weights in every rotation, so that their mean is exactly the centre of the simplex."""
    weights = random_weights(objectives, -(-count // objectives), 0)
    return np.vstack([np.roll(weights, shift, axis=1) for shift in range(objectives)])
