"""The router's Prometheus metrics. Labels come from the routes or from fixed words, never from a caller.

Requests only add to plain numbers, which become metrics when Prometheus asks: the client library's own counters take
a lock for each step, and a request takes several.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import get_args

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from palm_engine.serving.router.feedback import RATINGS, Rating
from palm_engine.serving.router.fleet import Fleet
from palm_engine.serving.router.log import TrafficLog
from palm_engine.serving.router.releases import Choice
from palm_engine.serving.router.table import Source, Table

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 20.0, 40.0, 80.0, 160.0, 320.0, 640.0)
_SHARES = tuple(tenth / 10 for tenth in range(1, 11))
_WINDOW_TICKS = 300
_MAX_UNFOLDED = 256

_Labels = dict[str, str]


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds, self.counts, self.total = bounds, [0] * (len(bounds) + 1), 0.0

    def observe(self, value: float, times: int = 1) -> None:
        self.counts[bisect_left(self.bounds, value)] += times
        self.total += value * times


class PolicyMetrics:
    def __init__(self) -> None:
        self.in_flight = 0
        self.codes: defaultdict[int, int] = defaultdict(int, {200: 0})
        self.errors: Counter[str] = Counter()
        self.duration, self.first_token = Histogram(_SECONDS), Histogram(_SECONDS)

    def finished(self, status: int, seconds: float) -> None:
        self.codes[status] += 1
        self.duration.observe(seconds)


class ReleaseMetrics:
    """Of one policy in one release."""

    def __init__(self) -> None:
        self.codes: defaultdict[int, int] = defaultdict(int, {200: 0})
        self.prompt_tokens = self.completion_tokens = self.uncounted = 0
        self.ratings = dict.fromkeys(RATINGS, 0)


class Metrics(Collector):
    def __init__(self, fleet: Fleet, log: TrafficLog) -> None:
        self.reload_errors = 0
        self.fallbacks: Counter[tuple[str, str]] = Counter()
        self.canary_fallbacks: Counter[tuple[str, str]] = Counter()
        self.by_release: defaultdict[tuple[str, str], ReleaseMetrics] = defaultdict(ReleaseMetrics)
        self._fleet, self._log = fleet, log
        self._policies: defaultdict[str, PolicyMetrics] = defaultdict(PolicyMetrics)
        self.of = self._policies.__getitem__
        self._sources = dict.fromkeys(get_args(Source), 0)
        self._unfolded: dict[tuple[Table, tuple[float, ...]], int] = {}
        self._preferences: defaultdict[str, Histogram] = defaultdict(lambda: Histogram(_SHARES))
        self._answered_before: deque[Counter[str]] = deque([Counter()], maxlen=_WINDOW_TICKS)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def chosen(self, choice: Choice) -> None:
        release, routing = choice
        self._sources[routing.source] += 1
        # The default is no caller's preference.
        if routing.preference is None or routing.source == "default":
            return
        unfolded, key = self._unfolded, (release.table, routing.preference)
        if len(unfolded) >= _MAX_UNFOLDED:
            self._fold()
        unfolded[key] = unfolded.get(key, 0) + 1

    def rated(self, rating: Rating) -> None:
        """An id is a caller's text, so it gives labels only where this router has served what it names."""
        is_known = (rating.release, rating.policy) in self._fleet.ever_served
        self.by_release[(str(rating.release or ""), rating.policy) if is_known else ("", "")].ratings[
            rating.rating
        ] += 1

    def tick(self) -> None:
        """Call once a second."""
        self._answered_before.append(self._answered())

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        self._fold()
        yield from self._of_releases()
        targets, main = self._fleet.targets, self._fleet.main.targets
        objectives = dict.fromkeys(name for each in self._fleet.releases for name in each.table.routes.objectives)
        served = [({"policy": policy}, self.of(policy)) for policy in targets]
        # Counters outlast their policy, so that its last requests are scraped too.
        seen = [({"policy": policy}, counted) for policy, counted in self._policies.items()]
        yield self._counter(
            "requests",
            "Requests for vLLM and refusals, by status; 499 if the caller left, 502 if a stream failed.",
            (({**labels, "code": str(code)}, n) for labels, counted in seen for code, n in counted.codes.items()),
        )
        yield self._counter(
            "errors",
            "Requests that ended in an error.",
            (({**labels, "reason": why}, n) for labels, counted in seen for why, n in counted.errors.items()),
        )
        yield self._counter(
            "fallbacks",
            "Requests for a policy that another answered.",
            (({"policy": wanted, "fallback": used}, n) for (wanted, used), n in self.fallbacks.items()),
        )
        yield self._counter(
            "choices",
            "Requests for an answer, by what chose their policy.",
            (({"source": source}, n) for source, n in self._sources.items()),
        )
        yield self._counter("reload_errors", "Routes or keys that could not be loaded.", [({}, self.reload_errors)])
        yield self._histogram(
            "request_duration_seconds",
            "From a whole request to the end of its answer.",
            ((labels, counted.duration) for labels, counted in served),
        )
        yield self._histogram(
            "time_to_first_token_seconds",
            "From a whole request to the first chunk of a streamed answer.",
            ((labels, counted.first_token) for labels, counted in served),
        )
        yield self._histogram(
            "preference",
            "Each objective's share in the preferences that callers stated, or chose as a profile.",
            (({"objective": name}, self._preferences[name]) for name in objectives),
        )
        yield self._gauge("requests_in_flight", "Requests open on vLLM.", ((k, c.in_flight) for k, c in served))
        yield self._gauge("policy_up", "1 if it can answer.", (({"policy": p}, t.up) for p, t in targets.items()))
        yield self._gauge(
            "policy_asleep",
            "1 if it is scaled to zero and no request wants it.",
            (({"policy": policy}, t.asleep and not t.backend.wanted) for policy, t in targets.items()),
        )
        yield self._gauge(
            "policy_waking",
            "1 if it was scaled to zero, a request wants it, and it does not answer yet.",
            (({"policy": policy}, t.backend.wanted and not t.up) for policy, t in targets.items()),
        )
        yield self._gauge(
            "expected_share",
            "The part of all preferences that a policy serves.",
            (({"policy": policy}, target.route.share) for policy, target in main.items()),
        )
        yield self._gauge(
            "expected_perplexity",
            "The usage perplexity if all preferences were equally likely.",
            _perplexity([target.route.share for target in main.values()]),
        )
        yield self._gauge(
            "usage_perplexity",
            "The effective number of policies that answered in the last five minutes.",
            _perplexity(list((self._answered() - self._answered_before[0]).values())),
        )

    def _of_releases(self) -> Iterator[Metric]:
        fleet = self._fleet
        # A series that begins at 0 shows its first increase.
        for release in fleet.releases:
            for policy in release.targets:
                self.by_release[release.label, policy]
        if fleet.canary:
            self.canary_fallbacks.update({(fleet.canary.label, why): 0 for why in ("down", "failed", "refused")})
        seen = [({"release": release, "policy": policy}, each) for (release, policy), each in self.by_release.items()]
        yield self._gauge(
            "release_share",
            "The part of the callers that a release is to get.",
            (
                ({"release": each.label, "role": "canary"}, fleet.percent / 100)
                if each.is_canary
                else ({"release": each.label, "role": "main"}, 1 - fleet.percent / 100)
                for each in fleet.releases
            ),
        )
        yield self._counter(
            "release_requests",
            "Routed requests by release, with the status as in palm_router_requests_total.",
            (({**labels, "code": str(code)}, n) for labels, each in seen for code, n in each.codes.items()),
        )
        yield self._counter(
            "canary_fallbacks",
            "Requests for a canary that went to the main release.",
            (({"release": release, "reason": why}, n) for (release, why), n in self.canary_fallbacks.items()),
        )
        yield self._counter("prompt_tokens", "Tokens of answered prompts.", ((k, c.prompt_tokens) for k, c in seen))
        yield self._counter("completion_tokens", "Tokens of answers.", ((k, c.completion_tokens) for k, c in seen))
        yield self._counter("uncounted_answers", "Answers of unknown length.", ((k, c.uncounted) for k, c in seen))
        yield self._counter(
            "feedback",
            "Ratings of answers.",
            (({**labels, "rating": rating}, n) for labels, each in seen for rating, n in each.ratings.items()),
        )
        yield self._counter(
            "log_written", "Entries of the traffic log that are in the store.", [({}, self._log.written)]
        )
        yield self._counter(
            "log_dropped",
            "Entries of the traffic log that did not reach the store.",
            (({"reason": why}, n) for why, n in self._log.dropped.items()),
        )

    def _answered(self) -> Counter[str]:
        return Counter({policy: counted.codes[200] for policy, counted in self._policies.items()})

    def _fold(self) -> None:
        for (table, preference), times in self._unfolded.items():
            for objective, share in zip(table.routes.objectives, preference, strict=True):
                # 0.3 may have become 0.30000000000000004, which belongs in the same bucket.
                self._preferences[objective].observe(round(share, 9), times)
        self._unfolded.clear()

    def _counter(self, name: str, text: str, samples: Iterable[tuple[_Labels, float]]) -> Metric:
        return self._family(name, text, "counter", (("_total", labels, value) for labels, value in samples))

    def _gauge(self, name: str, text: str, samples: Iterable[tuple[_Labels, float]]) -> Metric:
        return self._family(name, text, "gauge", (("", labels, value) for labels, value in samples))

    def _histogram(self, name: str, text: str, histograms: Iterable[tuple[_Labels, Histogram]]) -> Metric:
        samples: list[tuple[str, _Labels, float]] = []
        for labels, histogram in histograms:
            for bound, count in zip([*histogram.bounds, "+Inf"], accumulate(histogram.counts), strict=True):
                samples.append(("_bucket", {**labels, "le": str(bound)}, count))
            samples += [("_count", labels, sum(histogram.counts)), ("_sum", labels, histogram.total)]
        return self._family(name, text, "histogram", samples)

    def _family(self, name: str, text: str, kind: str, samples: Iterable[tuple[str, _Labels, float]]) -> Metric:
        family = Metric(f"palm_router_{name}", text, kind)
        for suffix, labels, value in samples:
            family.add_sample(family.name + suffix, {"portfolio": self._fleet.routes.name, **labels}, value)
        return family


def _perplexity(amounts: Sequence[float]) -> list[tuple[_Labels, float]]:
    """No sample where there is nothing to measure."""
    shares = [amount / sum(amounts) for amount in amounts if amount > 0]
    return [({}, math.exp(-sum(share * math.log(share) for share in shares)))] if shares else []
