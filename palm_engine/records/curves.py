"""What a run measured at each step, and whether it was still improving when it ended."""

import math
from statistics import fmean, linear_regression
from typing import Literal, NamedTuple

from palm_engine.records.base import Part, Record

Trend = Literal["still improving", "getting worse", "levelled off", "no clear gain", "too noisy to tell", "too short"]

_FEWEST_STEPS = 12
# About the 95% quantile of Student's t for the shortest run, and stricter for longer ones.
_STANDARD_ERRORS = 2.5
# A run has levelled off if its second half cannot have added more than this share of what it gained in all.
_SMALL_SHARE = 0.25


class Step(Part):
    """Means over the responses that one step sampled."""

    step: int
    rewards: list[float | None]
    """As each reward gives it. None for an objective that has no weight in the run, or applied to no response."""
    kl: float | None
    """From the base model, in nats per response. With β = 0 it is not measured."""
    tokens: float
    objective: float
    """The weighted rewards in the training scale, minus β·KL."""
    logged: dict[str, float]
    """At about 20 steps of a run, TRL's metrics since the last of them, with those of the rewards' `log_metric`."""
    blocked: list[int] = []
    """An objective's place for each response that a content filter kept from its judge."""


class Curves(Record):
    steps: list[Step]


class _Rise(NamedTuple):
    amount: float
    margin: float


def curves_key(policy: str) -> str:
    return f"policies/{policy}/curves.json"


def trend(curves: Curves) -> Trend:
    """From a straight line through the objective over the second half of the steps, and one through all of them."""
    steps = curves.steps
    if len(steps) < _FEWEST_STEPS:
        return "too short"
    late, whole = _rise(steps[len(steps) // 2 :]), _rise(steps)
    has_gained = whole.amount > whole.margin
    if has_gained and abs(late.amount) + late.margin < _SMALL_SHARE * whole.amount:
        return "levelled off"
    if abs(late.amount) > late.margin:
        return "still improving" if late.amount > 0 else "getting worse"
    if has_gained:
        return "levelled off" if late.amount + late.margin < _SMALL_SHARE * whole.amount else "too noisy to tell"
    return "getting worse" if whole.amount < -whole.margin else "no clear gain"


def _rise(steps: list[Step]) -> _Rise:
    """How far the least-squares line climbs over these steps, and how far off that may be."""
    xs, ys = [each.step for each in steps], [each.objective for each in steps]
    slope, intercept = linear_regression(xs, ys)
    noise = sum((y - intercept - slope * x) ** 2 for x, y in zip(xs, ys, strict=True)) / (len(xs) - 2)
    middle, span = fmean(xs), xs[-1] - xs[0]
    error = math.sqrt(noise / sum((x - middle) ** 2 for x in xs))
    # The last term keeps the rounding of a constant objective from counting as a trend.
    return _Rise(slope * span, _STANDARD_ERRORS * error * span + 1e-9 * max(map(abs, ys)))
