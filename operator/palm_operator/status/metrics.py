"""Prometheus metrics. A Portfolio's series are made from its status at each scrape, so they go when it goes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

from prometheus_client import Counter, Gauge, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from palm_engine.spec.status import Phase, Status
from palm_operator.kube.objects import Key

_BUCKETS = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
_RUN_BUCKETS = (10, 60, 300, 900, 1800, 3600, 7200, 14400, 28800, 86400, 259200, math.inf)

RECONCILE_SECONDS = Histogram("palm_operator_reconcile_duration_seconds", "Time for one reconcile.", buckets=_BUCKETS)
PLAN_SECONDS = Histogram("palm_operator_plan_duration_seconds", "Time to plan the due tasks.", buckets=_BUCKETS)
ERRORS = Counter("palm_operator_reconcile_errors", "Reconciles that must be tried again.", ["reason"])
API_REQUESTS = Counter(
    "palm_operator_api_requests", "Requests other than watches; code 0 means no answer.", ["method", "code"]
)
NAMESPACE_SERVED = Gauge(
    "palm_operator_namespace_served",
    "0 where the operator may not list a namespace that it is to serve.",
    ["namespace"],
)
for _reason in ("Conflict", "Refused", "Unavailable", "Internal"):
    ERRORS.labels(_reason)

_GAUGES = {
    "palm_portfolio_runs": ("Runs by state.", ["state"]),
    "palm_portfolio_phase": ("1 for the present phase.", ["phase"]),
    "palm_portfolio_condition": ("1 where the condition is True.", ["condition"]),
    "palm_portfolio_reason": ("1 for the present status.reason.", ["reason"]),
    "palm_portfolio_release": ("The number of the release that is serving, the canary, held or the newest.", ["state"]),
    "palm_portfolio_release_held": ("1 for the reason that the newest release is held for.", ["release", "reason"]),
    "palm_run_step": ("The steps that a run in progress has finished; 0 while it loads its models.", ["policy"]),
    "palm_run_steps": ("The steps of that run in all.", ["policy"]),
    "palm_portfolio_policies": ("The number of survivors.", []),
    "palm_portfolio_gap_bound": ("With 95% confidence, the most that a preference loses on new prompts.", []),
    "palm_portfolio_gap_bound_target": ("selection.bound.target.", []),
    "palm_portfolio_evaluation_prompts": ("The prompts that the survivors have answered.", []),
    "palm_portfolio_evaluation_prompts_needed": ("About how many prompts a missed target needs.", []),
    "palm_portfolio_gain": ("What the portfolio gains, with its 95% interval.", ["over", "preference", "estimate"]),
    "palm_portfolio_certified_is_estimate": ("1 where the certified gap's assumption cannot hold.", []),
    "palm_portfolio_gap": ("What the worst-served preference loses.", ["rival", "measure"]),
    "palm_portfolio_usage_perplexity": ("Effective number of survivors, over all preferences.", []),
    "palm_policy_reward": ("A survivor's mean reward.", ["policy", "objective"]),
    "palm_policy_kl": ("A survivor's KL from the base model, in nats per response.", ["policy"]),
    "palm_policy_share": ("The part of all preferences that a survivor serves.", ["policy"]),
    "palm_policy_collapsed": ("1 where a survivor's answers have collapsed.", ["policy"]),
}


class Portfolios(Collector):
    def __init__(self) -> None:
        self._known: dict[Key, tuple[Status, Sequence[float]]] = {}
        self._training: dict[Key, Mapping[str, str]] = {}
        self._steps: dict[Key, dict[str, tuple[int, int | None] | None]] = {}

    def show(self, key: Key, status: Status, durations: Sequence[float]) -> None:
        self._known[key] = (status, durations)

    def show_training(self, key: Key, pods: Mapping[str, str]) -> None:
        """`pods` has the pod that reports each run's steps, by policy."""
        steps = self._steps.get(key, {})
        self._training[key], self._steps[key] = pods, {pod: steps.get(pod) for pod in pods.values()}

    def training_pods(self) -> list[tuple[Key, str]]:
        return [(key, pod) for key, steps in self._steps.items() for pod in steps]

    def show_step(self, key: Key, pod: str, step: tuple[int, int | None] | None) -> None:
        if pod in self._steps.get(key, {}):
            self._steps[key][pod] = step

    def forget(self, key: Key) -> None:
        for kept in (self._known, self._training, self._steps):
            kept.pop(key, None)

    def collect(self) -> Iterator[Metric]:
        shared = ["namespace", "portfolio"]
        gauges = {name: GaugeMetricFamily(name, text, labels=shared + own) for name, (text, own) in _GAUGES.items()}
        spent = CounterMetricFamily("palm_portfolio_gpu_seconds", "GPU time of ended training pods.", labels=shared)
        runs = HistogramMetricFamily("palm_run_duration_seconds", "Time that finished runs took.", labels=shared)
        for key, (status, durations) in list(self._known.items()):
            for name, labels, value in (*_readings(status), *self._step_readings(key)):
                if value is not None:
                    gauges[name].add_metric([*key, *labels], value)
            spent.add_metric(key, status.gpu_seconds)
            buckets = [(floatToGoString(limit), sum(d <= limit for d in durations)) for limit in _RUN_BUCKETS]  # type: ignore[no-untyped-call]
            runs.add_metric(key, buckets, sum(durations))
        yield from (*gauges.values(), spent, runs)

    def _step_readings(self, key: Key) -> Iterator[tuple[str, list[str], float | None]]:
        for policy, pod in self._training.get(key, {}).items():
            if step := self._steps.get(key, {}).get(pod):
                yield "palm_run_step", [policy], step[0]
                yield "palm_run_steps", [policy], step[1]


def _readings(status: Status) -> Iterator[tuple[str, list[str], float | None]]:
    for state in ("pending", "running", "evaluating", "finished", "failed"):
        yield "palm_portfolio_runs", [state], getattr(status.runs, state, None)
    for phase in get_args(Phase):
        yield "palm_portfolio_phase", [phase], phase == status.phase
    for condition in status.conditions:
        yield "palm_portfolio_condition", [condition.type], condition.status == "True"
        if condition.type == "ReleaseHeld" and status.releases and status.releases.held:
            yield "palm_portfolio_release_held", [str(status.releases.held), condition.reason], 1
    for state in ("serving", "canary", "held", "newest"):
        yield "palm_portfolio_release", [state], getattr(status.releases, state, None)
    if status.reason:
        yield "palm_portfolio_reason", [status.reason], 1
    yield "palm_portfolio_policies", [], status.policies
    yield "palm_portfolio_usage_perplexity", [], status.perplexity
    if gains := status.gains:
        references = {"base": gains.over_base, "untrained": gains.over_untrained, "best_single": gains.over_best_single}
        for over, gain in references.items():
            for preference, interval in gain or ():
                yield from (("palm_portfolio_gain", [over, preference, end], value) for end, value in interval)
    if gaps := status.gaps:
        if gaps.confidence:
            yield "palm_portfolio_gap_bound", [], math.inf if gaps.delta_bound is None else gaps.delta_bound
        yield "palm_portfolio_gap_bound_target", [], gaps.target
        yield "palm_portfolio_evaluation_prompts", [], gaps.prompts
        yield "palm_portfolio_evaluation_prompts_needed", [], gaps.prompts_needed
        yield "palm_portfolio_certified_is_estimate", [], gaps.certified_is_estimate
        yield "palm_portfolio_gap", ["pool", "multiplicative"], gaps.pool_epsilon
        yield "palm_portfolio_gap", ["pool", "additive"], gaps.pool_delta
        yield "palm_portfolio_gap", ["certified", "multiplicative"], gaps.certified_epsilon
        yield "palm_portfolio_gap", ["certified", "additive"], gaps.certified_delta
    for survivor in status.survivors:
        for objective, reward in survivor.rewards.items():
            yield "palm_policy_reward", [survivor.id, objective], reward
        yield "palm_policy_kl", [survivor.id], survivor.kl
        yield "palm_policy_share", [survivor.id], survivor.share
        yield "palm_policy_collapsed", [survivor.id], survivor.collapse is not None
