"""How often a reward prefers the response that the labels prefer."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from palm_engine.portfolio.arrays import Floats
from palm_engine.preview.labels import Label, Labels
from palm_engine.records.estimates import RISK
from palm_engine.rewards.base import last_question

_SHOWN = 3


@dataclass(frozen=True)
class Scored:
    place: str
    prompt: str
    response: str
    score: float


@dataclass(frozen=True)
class Disagreement:
    """The labels prefer `good`, and the reward prefers `bad`."""

    good: Scored
    bad: Scored


@dataclass(frozen=True)
class Agreement:
    share: float
    """Of the pairs, or of all ways to pair a thumb up with a thumb down. A tie counts half, so 0.5 is chance."""
    low: float
    high: float
    labels: int
    """The rows that the objective applies to."""
    worst: list[Disagreement]


def agreement(labels: Labels, scores: Sequence[float], sign: float) -> Agreement | None:
    """`scores` are those of `labels.responses`. None if the objective applies to nothing that can be compared."""
    left = iter(scores)
    goods: list[tuple[Label, float]] = []
    bads: list[tuple[Label, float]] = []
    for row in labels.rows:
        own = [(side, next(left)) for side, text in ((goods, row.good), (bads, row.bad)) if text is not None]
        if not any(math.isnan(score) for _, score in own):
            for side, score in own:
                side.append((row, score))
    if not (goods and bads):
        return None
    good, bad = (np.array([score for _, score in side]) * sign for side in (goods, bads))
    if labels.are_pairs:
        share = _wins(good, bad)
        suspects = [(at, at) for at in np.argsort(good / 2 - bad / 2, kind="stable")[:_SHOWN]]
    else:
        share = _wins(good[:, None], bad)
        suspects = list(zip(np.argsort(good, kind="stable")[:_SHOWN], np.argsort(-bad, kind="stable"), strict=False))
    # For thumbs this is the area under the ROC curve, which varies no more than a share of the smaller side does.
    low, high = _wilson(share, min(_independent([row for row, _ in side]) for side in (goods, bads)))
    worst = [
        Disagreement(_scored(*goods[one], is_good=True), _scored(*bads[other], is_good=False))
        for one, other in suspects
        if good[one] < bad[other]
    ]
    return Agreement(share, low, high, len(goods) + (0 if labels.are_pairs else len(bads)), worst)


def _wins(good: Floats, bad: Floats) -> float:
    return float((good > bad).mean() + (good == bad).mean() / 2)


def _independent(rows: list[Label]) -> float:
    """Kish's effective number of rows, were the labels of one prompt to stand or fall together."""
    sizes = Counter(json.dumps(row.prompt.messages) for row in rows).values()
    return sum(sizes) ** 2 / sum(size**2 for size in sizes)


def _wilson(share: float, count: float) -> tuple[float, float]:
    z = NormalDist().inv_cdf(1 - RISK / 2)
    centre = share + z**2 / (2 * count)
    half = z * math.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    return max(0.0, (centre - half) / (1 + z**2 / count)), min(1.0, (centre + half) / (1 + z**2 / count))


def _scored(row: Label, score: float, *, is_good: bool) -> Scored:
    return Scored(row.place, last_question(row.prompt.messages), (row.good if is_good else row.bad) or "", score)
