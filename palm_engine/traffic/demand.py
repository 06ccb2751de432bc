"""Which preferences callers ask for, and which policies answer them. No I/O."""

from collections import Counter
from dataclasses import dataclass

from palm_engine.traffic.entries import LoggedAnswer

_COMMONEST = 10


@dataclass(frozen=True)
class Asked:
    preference: dict[str, float]
    """Rounded to tenths."""
    share: float
    """Of the stated preferences."""


@dataclass(frozen=True)
class Answering:
    release: int | None
    policy: str
    name: str
    answers: int
    share: float
    """Of its release's answers."""


@dataclass(frozen=True)
class Demand:
    answers: int
    stated: int
    """Requests that gave a preference or a profile. The default is no caller's preference."""
    sources: dict[str, int]
    mean: dict[str, float]
    commonest: list[Asked]
    policies: list[Answering]


class DemandCounter:
    def __init__(self) -> None:
        self._sources: Counter[str] = Counter()
        self._rounded: Counter[tuple[tuple[str, float], ...]] = Counter()
        self._totals: dict[str, float] = {}
        self._policies: Counter[tuple[int | None, str, str]] = Counter()
        self._releases: Counter[int | None] = Counter()

    def add(self, entry: LoggedAnswer) -> None:
        self._sources[entry.source] += 1
        self._policies[entry.release, entry.policy, entry.policy_name] += 1
        self._releases[entry.release] += 1
        if entry.stated and entry.preference:
            tenths = ((name, round(share, 1)) for name, share in entry.preference.items())
            self._rounded[tuple(sorted(pair for pair in tenths if pair[1]))] += 1
            for name, share in entry.preference.items():
                self._totals[name] = self._totals.get(name, 0.0) + share

    def demand(self) -> Demand:
        stated = self._rounded.total()
        policies = [Answering(*key, count, count / self._releases[key[0]]) for key, count in self._policies.items()]
        return Demand(
            answers=self._sources.total(),
            stated=stated,
            sources=dict(self._sources),
            mean={name: total / stated for name, total in self._totals.items()},
            commonest=[Asked(dict(each), count / stated) for each, count in self._rounded.most_common(_COMMONEST)],
            policies=sorted(policies, key=lambda each: (each.release or 0, -each.answers)),
        )
