"""What every preference gains when one portfolio takes another's place, from their scores on the same prompts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats, undominated
from palm_engine.portfolio.bootstrap import Bootstrap
from palm_engine.portfolio.bound import leads_over, served_corners
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.weights import random_weights
from palm_engine.records.estimates import RISK, Gain, Interval

NEGLIGIBLE = 0.02
"""With enough prompts any difference is clear, so a loss must also be more than this part of an objective's range."""

_WEIGHTS = 20_000
_MOST_CORNERS = 500

_Rows = NDArray[np.intp]


class Side(NamedTuple):
    scores: Floats
    """With the shape (survivors, prompts, objectives), on the scale that both sides share."""
    routing: Floats
    """A preference `w` gets the survivor with the highest w·routing, which need not be the one that scores best."""

    def routed(self, weights: Floats) -> _Rows:
        rows = undominated(self.routing)
        return np.asarray(rows[(weights @ self.routing[rows].T).argmax(axis=-1)])


class Corner(NamedTuple):
    """A preference, and the survivor of each side that it gets."""

    weight: Floats
    old: int
    new: int


class Change(NamedTuple):
    gain: Gain
    worst: Corner
    """Where a loss is clearest or, if none is clear, where the gain is least."""

    @property
    def is_worse(self) -> bool:
        return self.gain.worst.high < -NEGLIGIBLE


def compare(old: Side, new: Side, groups: Groups, seed: int = 0) -> Change:
    """The limits hold for all preferences at once, with 95% confidence."""
    sample = Bootstrap(np.concatenate([old.scores, new.scores]), RISK / 2, seed, groups)
    weights, was, now = _corners(old, new)
    gains = (weights * (new.scores.mean(axis=1)[now] - old.scores.mean(axis=1)[was])).sum(axis=1)
    order = np.argsort(gains, kind="stable")
    kept = order if len(order) <= _MOST_CORNERS else np.r_[order[: _MOST_CORNERS - 100], order[-100:]]
    weights, was, now, gains = weights[kept], was[kept], now[kept], gains[kept]

    # A survivor that both sides have gave both the same answers.
    differ = np.array([[not np.array_equal(a, b) for b in new.scores] for a in old.scores])[was, now]
    rows = now + len(old.scores)
    errors = leads_over(sample, weights, was)[1][np.arange(len(weights)), rows] * differ
    too_high, too_low = np.zeros((2, sample.draws))
    for at in np.flatnonzero(differ):
        t = sample.largest_t(weights[at], rows[at : at + 1], was[at])
        too_high, too_low = np.maximum(too_high, t), np.maximum(too_low, -t)
    down, up = np.quantile([too_high, too_low], 1 - RISK / 2, axis=1)
    lows, highs = gains - down * errors, gains + up * errors

    gain = Gain(
        worst=Interval(float(gains.min()), float(lows.min()), float(highs.min())),
        average=_average(old, new, groups),
        best=Interval(float(gains.max()), float(lows.max()), float(highs.max())),
    )
    at = int(highs.argmin() if highs.min() < -NEGLIGIBLE else gains.argmin())
    return Change(gain, Corner(weights[at], int(was[at]), int(now[at])))


def mean_interval(differences: Floats, groups: Groups) -> Interval:
    """Of one number for each prompt."""
    from scipy.special import stdtrit

    mean, error = float(differences.mean()), float(np.linalg.norm(groups.residuals(differences[None, :, None])))
    reach = error * float(stdtrit(groups.freedom, 1 - RISK / 2))
    return Interval(mean, mean - reach, mean + reach)


def _corners(old: Side, new: Side) -> tuple[Floats, _Rows, _Rows]:
    """Where the same two survivors answer, the gain is linear, so it is least and most at that region's corners."""
    was, now = (each.ravel() for each in np.meshgrid(undominated(old.routing), undominated(new.routing)))
    sums = old.routing[was] + new.routing[now]
    # Qhull needs two objectives, and a few dozen survivors with many objectives have too many corners to list.
    if sums.shape[1] == 1 or (corners := served_corners(sums, 1)) is None:
        weights = np.vstack([np.eye(sums.shape[1]), _spread(sums.shape[1])])
        return weights, old.routed(weights), new.routed(weights)
    weights, pairs = corners
    # Where both sides switch at the same weights, a pair ties on that border and has no region of its own.
    real = []
    for pair in np.unique(pairs):
        values = sums @ weights[pairs == pair].mean(axis=0)
        real += [pair] * int((values >= values[pair] - 1e-9).sum() == 1)
    kept = np.isin(pairs, real or pairs)
    return weights[kept], was[pairs[kept]], now[pairs[kept]]


def _average(old: Side, new: Side, groups: Groups) -> Interval:
    weights = _spread(old.routing.shape[1])

    def by_prompt(side: Side) -> Floats:
        shares = np.zeros(side.routing.shape)
        np.add.at(shares, side.routed(weights), weights / len(weights))
        return np.asarray(np.einsum("so,spo->p", shares, side.scores))

    return mean_interval(by_prompt(new) - by_prompt(old), groups)


def _spread(objectives: int) -> Floats:
    return random_weights(objectives, _WEIGHTS) if objectives > 1 else np.ones((1, 1))
