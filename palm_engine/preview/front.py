"""The trade-off that picking the best response of each group would give, with no training."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.reward_checks import Comparisons, ResponseGroups
from palm_engine.evaluation.skipped import scores_of
from palm_engine.portfolio.arrays import Floats

_STEPS = 10
# An objective with no weight still breaks ties, so that no point is dominated by another.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class Point:
    weight: list[float]
    rewards: list[float | None]
    """The means over the picked responses, as the rewards give them; None if an objective applies to none of them."""


@dataclass(frozen=True)
class BestOfGroup:
    axes: tuple[int, int]
    """The two objectives that oppose each other most."""
    base: list[float | None]
    """The mean rewards with no picking."""
    points: list[Point]
    """The weights between the two axes, then each other objective alone."""


def best_of_group(groups: ResponseGroups, calibration: Calibration, compared: Comparisons) -> BestOfGroup:
    scores = np.array([scores_of(group) for group in groups])
    corners, scaled = np.eye(scores.shape[2]), calibration.scaled(scores)

    def opposition(pair: tuple[int, int]) -> float:
        correlation = compared.correlation(*pair)
        return 2.0 if correlation is None else correlation

    first, second = min(combinations(range(len(corners)), 2), key=opposition)
    weights = [(corners[first] * (_STEPS - step) + corners[second] * step) / _STEPS for step in range(_STEPS + 1)]
    weights += [corner for objective, corner in enumerate(corners) if objective not in (first, second)]
    points = []
    for weight in weights:
        best = (scaled @ (weight + _TIE_BREAK)).argmax(axis=1)
        points.append(Point(weight.tolist(), _means(scores[np.arange(len(scores)), best])))
    return BestOfGroup((first, second), _means(scores.reshape(-1, len(corners))), points)


def _means(scores: Floats) -> list[float | None]:
    applied = [column[~np.isnan(column)] for column in scores.T]
    return [float((column / len(column)).sum()) if len(column) else None for column in applied]
