"""How callers rate each release and policy, and how two releases differ. No I/O.

A canary is given to callers, not to answers, and one person's ratings are alike. So each named caller counts once, with
the share of their ratings that are good. The intervals are Wilson's, and Newcombe's for a difference, at 95%.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from palm_engine.traffic.entries import LoggedRating

_Z = 1.959964
_FEWEST_AT_ONE_TIME = 10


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
    unnamed: int
    """The ratings that count as callers of their own, though all may be one application's."""


@dataclass(frozen=True)
class Feedback:
    releases: list[Rated]
    policies: list[Rated]
    differences: list[Difference]
    """Of each rated release from an earlier one."""


def feedback_of(ratings: Iterable[LoggedRating]) -> Feedback:
    """Of several ratings of one answer, the last counts."""
    last = {rating.id: rating for rating in sorted(ratings, key=lambda rating: rating.time)}
    by_release: defaultdict[int | None, list[LoggedRating]] = defaultdict(list)
    by_policy: defaultdict[tuple[int | None, str], list[LoggedRating]] = defaultdict(list)
    for rating in sorted(last.values(), key=lambda rating: (rating.release or 0, rating.time)):
        by_release[rating.release].append(rating)
        by_policy[rating.release, rating.policy].append(rating)
    releases = [_rated(release, None, own) for release, own in by_release.items()]
    rated = list(by_release.values())
    differences = [_difference(rated[:at], own) for at, own in enumerate(rated) if at]
    return Feedback(releases, [_rated(*key, own) for key, own in by_policy.items()], differences)


def _rated(release: int | None, policy: str | None, ratings: Sequence[LoggedRating]) -> Rated:
    by_caller: defaultdict[str, list[bool]] = defaultdict(list)
    for rating in ratings:
        by_caller[rating.caller or rating.id].append(rating.rating == "good")
    good, count = fmean(map(fmean, by_caller.values())), len(by_caller)
    middle = (good + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    reach = _Z * math.sqrt(good * (1 - good) / count + _Z**2 / (4 * count**2)) / (1 + _Z**2 / count)
    return Rated(release, policy, len(ratings), count, good, max(0.0, middle - reach), min(1.0, middle + reach))


def _difference(earlier: Sequence[Sequence[LoggedRating]], own: Sequence[LoggedRating]) -> Difference:
    """From the earlier release that was rated most at the same time, in that time. Else from the one before it."""
    pairs = [(_meanwhile(other, own), _meanwhile(own, other)) for other in earlier]
    shared = max(pairs, key=lambda pair: min(map(len, pair)))
    same_period = min(map(len, shared)) >= _FEWEST_AT_ONE_TIME
    sides = shared if same_period else (earlier[-1], own)
    old, new = (_rated(side[0].release, None, side) for side in sides)
    change = new.good - old.good
    low = change - math.hypot(new.good - new.low, old.high - old.good)
    high = change + math.hypot(new.high - new.good, old.good - old.low)
    unnamed = sum(rating.caller is None for side in sides for rating in side)
    return Difference(old.release, new.release, change, low, high, same_period, unnamed)


def _meanwhile(ratings: Sequence[LoggedRating], others: Sequence[LoggedRating]) -> list[LoggedRating]:
    """`others` are in order of time."""
    return [rating for rating in ratings if others[0].time <= rating.time <= others[-1].time]
