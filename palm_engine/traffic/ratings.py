"""How callers rate each release and policy, and how two releases differ. No I/O.

A canary is given to callers, not to answers, and one person's ratings are alike. So each named caller counts once, with
the share of their ratings that are good. The intervals are Wilson's, and Newcombe's for a difference, at 95%.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from palm_engine.traffic.entries import LoggedRating

_Z = 1.959964


@dataclass(frozen=True)
class Rated:
    release: int | None
    policy: str | None
    """None for the whole release."""
    ratings: int
    callers: int
    """A rating of an answer to nobody in particular counts as a caller of its own."""
    good: float
    low: float
    high: float


@dataclass(frozen=True)
class Difference:
    old: int | None
    new: int | None
    difference: float
    """The new one's share of good ratings less the old one's."""
    low: float
    high: float
    same_period: bool
    """Otherwise the callers may have changed as well as the release."""


@dataclass(frozen=True)
class Feedback:
    releases: list[Rated]
    policies: list[Rated]
    differences: list[Difference]
    """Of each rated release from the one before it."""


def feedback_of(ratings: Iterable[LoggedRating]) -> Feedback:
    """Of several ratings of one answer, the last counts."""
    last = {rating.id: rating for rating in sorted(ratings, key=lambda rating: rating.time)}
    by_release: defaultdict[int | None, list[LoggedRating]] = defaultdict(list)
    by_policy: defaultdict[tuple[int | None, str], list[LoggedRating]] = defaultdict(list)
    for rating in sorted(last.values(), key=lambda rating: (rating.release or 0, rating.time)):
        by_release[rating.release].append(rating)
        by_policy[rating.release, rating.policy].append(rating)
    releases = [_rated(release, None, own) for release, own in by_release.items()]
    differences = [
        _difference(old, new, _share_a_period(by_release[old.release], by_release[new.release]))
        for old, new in pairwise(releases)
    ]
    return Feedback(releases, [_rated(*key, own) for key, own in by_policy.items()], differences)


def _rated(release: int | None, policy: str | None, ratings: Sequence[LoggedRating]) -> Rated:
    by_caller: defaultdict[str, list[bool]] = defaultdict(list)
    for rating in ratings:
        by_caller[rating.caller or rating.id].append(rating.rating == "good")
    good, count = fmean(map(fmean, by_caller.values())), len(by_caller)
    middle = (good + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    reach = _Z * math.sqrt(good * (1 - good) / count + _Z**2 / (4 * count**2)) / (1 + _Z**2 / count)
    return Rated(release, policy, len(ratings), count, good, max(0.0, middle - reach), min(1.0, middle + reach))


def _difference(old: Rated, new: Rated, same_period: bool) -> Difference:
    change = new.good - old.good
    low = change - math.hypot(new.good - new.low, old.high - old.good)
    high = change + math.hypot(new.high - new.good, old.good - old.low)
    return Difference(old.release, new.release, change, low, high, same_period)


def _share_a_period(first: Sequence[LoggedRating], second: Sequence[LoggedRating]) -> bool:
    """Whether half of each one's ratings fall within the time of the other's. Both are in order of time."""

    def is_within(own: Sequence[LoggedRating], other: Sequence[LoggedRating]) -> bool:
        return 2 * sum(other[0].time <= rating.time <= other[-1].time for rating in own) >= len(own)

    return is_within(first, second) and is_within(second, first)
