import re
from dataclasses import replace
from itertools import pairwise

import pytest
from prometheus_client import generate_latest

from palm_engine.records import shards
from palm_engine.records.estimates import Bound, Estimates, Gain, Interval
from palm_engine.records.release import Identity
from palm_engine.records.reports import Failure
from palm_operator.controller.planner import PlanRequest, answer
from palm_operator.kube.events import events_between
from palm_operator.kube.objects import Key, Problem
from palm_operator.serving.rollout import ServingRollout
from palm_operator.status.conditions import blocked, describe, status_of
from palm_operator.status.metrics import Portfolios
from palm_operator.status.steps import last_step, training_pods
from palm_operator.tasks.jobs import INDEX
from tests.manifests import on_the_sphere
from tests.operator_unit.scenes import NOW, job_for, ledger_before, pod_of, progress_before, scene, spec_with

SPEC = spec_with()
TRAINING, SELECTED = progress_before(SPEC, "train"), progress_before(SPEC)
JOB = job_for(SPEC, TRAINING, TRAINING.due[0])


def portfolio(status=None, generation=1):
    return {
        "metadata": {"generation": generation},
        "status": status and status.model_dump(mode="json", exclude_none=True),
    }


def status_for(progress, *children, spec=SPEC, waiting="", before=None, now=NOW):
    return describe(portfolio(before), scene(*children, now=now), spec, progress, ServingRollout(waiting=waiting), 0)


def holding(status):
    return {condition.type: condition.reason for condition in status.conditions if condition.status == "True"}


def failing(task):
    return Failure(reason="OutOfMemory", message="x" * 3000) if task.origin == "grpo" else on_the_sphere(task)


@pytest.mark.parametrize(
    ("status", "phase", "trained", "conditions"),
    [
        (status_for(progress_before(SPEC, "pin")), "Preparing", "0/3", []),
        (status_for(TRAINING, JOB), "Training", "0/3", []),
        (status_for(TRAINING, spec=spec_with(suspend=True)), "Suspended", "0/3", []),
        (status_for(progress_before(SPEC, measure=failing)), "Failed", "0/3", ["Stalled", "Degraded"]),
        (status_for(SELECTED, waiting="Loading"), "Deploying", "3/3", ["Selected"]),
        (status_for(SELECTED), "Serving", "3/3", ["Ready", "Selected"]),
        (status_for(SELECTED, spec=spec_with(serving={"enabled": False})), "Selected", "3/3", ["Ready", "Selected"]),
    ],
)
def test_phases_and_conditions(status, phase, trained, conditions):
    assert (status.phase, status.trained, list(holding(status))) == (phase, trained, conditions)


def test_the_gap_column_is_the_pool_gap():
    status = status_for(progress_before(spec_with(selection={"maxPolicies": 1})))
    assert (status.policies, status.gap) == (1, "0.293")
    assert status.gaps.certified_epsilon >= status.gaps.pool_epsilon == pytest.approx(1 - 0.5**0.5, abs=1e-6)


def test_the_bound_and_the_gains_are_in_the_status_and_the_metrics():
    def shown(estimates):
        outcome = SELECTED.outcome.model_copy(update={"estimates": estimates})
        series, status = Portfolios(), status_for(replace(SELECTED, outcome=outcome))
        series.show(Key("n", "p"), status, [])
        return status, generate_latest(series).decode().replace('namespace="n",portfolio="p"', "")

    gain = Gain(*(Interval(value, value - 0.25, value + 0.25) for value in (0, 0.5, 1)))
    estimates = Estimates(Bound(0.1201, 200, target=0.1, prompts_needed=400), gain, gain, "middle", over_untrained=gain)
    status, text = shown(estimates)
    assert (status.bound, status.gaps.delta_bound, status.gaps.prompts_needed) == ("0.121", 0.1201, 400)
    assert (status.gains.over_base.average.low, status.gains.best_single) == (0.25, "middle")
    assert "palm_portfolio_gap_bound{} 0.1201" in text
    assert "palm_portfolio_gap_bound_target{} 0.1" in text
    assert text.count("\npalm_portfolio_gain{") == 27
    status, text = shown(Estimates(Bound(None, 3, missing="too few prompts")))
    assert (status.bound, status.gains, "palm_portfolio_gap_bound{} +Inf" in text) == ("none", None, True)


def test_the_status_has_the_verdict_on_the_whole_pool():
    spec, identity = spec_with(selection={"maxPolicies": 1}), Identity(name="demo", namespace="n")
    ledger = ledger_before(spec)
    progress, _ = answer(PlanRequest(spec, shards.encode(ledger), {}, False, "", identity=identity))
    verdict = status_for(progress).verdict
    assert (verdict.advice.startswith("Serve 1 of 3 policies: balanced."), verdict.ready) == (True, True)
    assert verdict.gains[0].startswith("Over the base model (org/model): better for every preference.")
    assert verdict.next_step == "Send requests to the address in status.endpoint"
    assert status_for(TRAINING).verdict is None


def test_a_failure_names_its_policy():
    (event, *_) = events_between(status_for(TRAINING), status_for(progress_before(SPEC, measure=failing)))
    assert event.message.startswith("100% a (p")


def test_a_collapsed_survivor_is_flagged():
    status = status_for(
        progress_before(SPEC, measure=lambda task: on_the_sphere(task, empty=float(task.weight == [1, 0])))
    )
    assert holding(status)["Degraded"] == "SurvivorCollapsed"
    assert [survivor.weight for survivor in status.survivors if survivor.collapse] == [[1, 0]]


def test_time_alone_changes_nothing_and_a_change_is_told_once():
    first = status_for(SELECTED)
    later = status_for(SELECTED, before=first, now=NOW + 99)
    assert later == first == status_of(portfolio(first))
    assert events_between(first, later) == []
    assert [event.reason for event in events_between(status_for(TRAINING), first)] == ["Selected", "Serving"]


def test_a_thousand_failed_runs_leave_it_small():
    spec = spec_with(search={"strategy": "uniform", "maxRuns": 1000})
    status = status_for(progress_before(spec, measure=failing), spec=spec)
    assert status.runs.failed == 1000
    assert len(status.model_dump_json()) < 20_000


@pytest.mark.parametrize(("generation", "stays_ready"), [(1, True), (2, False)])
def test_trouble_with_the_api_server_takes_ready_only_from_a_changed_spec(generation, stays_ready):
    status = blocked(portfolio(status_for(SELECTED), generation), Problem("ApiUnavailable", "HTTP 500"), NOW)
    assert ("Ready" in holding(status), holding(status)["Stalled"]) == (stays_ready, "ApiUnavailable")


def test_a_wait_for_a_node_is_progress_until_the_deadline_and_each_is_told_once():
    pod = pod_of(JOB, unschedulable="Insufficient nvidia.com/gpu", created=NOW - 60)
    waiting, late = (status_for(TRAINING, JOB, pod, now=NOW + seconds) for seconds in (0, 1800))
    assert (waiting.reason, holding(waiting)) == ("Unschedulable", {})
    assert (late.reason, holding(late)) == ("Unschedulable", {"Stalled": "Unschedulable"})
    steps = pairwise([status_for(TRAINING, JOB), waiting, waiting, late, late])
    assert [[event.type for event in events_between(*step)] for step in steps] == [["Normal"], [], ["Warning"], []]


def test_series_follow_the_status_and_go_with_it():
    series, key, labels = Portfolios(), Key("research", "demo"), 'namespace="research",portfolio="demo"'
    series.show(key, status_for(SELECTED), [30, 100])
    text = generate_latest(series).decode()
    assert f'palm_portfolio_runs{{{labels},state="finished"}} 3.0' in text
    assert f'palm_portfolio_gap{{measure="multiplicative",{labels},rival="pool"}} 0.0' in text
    assert f'palm_run_duration_seconds_bucket{{le="60.0",{labels}}} 1.0' in text
    assert text.count("\npalm_policy_reward{") == 6
    series.forget(key)
    assert "demo" not in generate_latest(series).decode()


def test_a_runs_steps_come_from_its_first_pod_and_go_with_it():
    first, second = (pod_of(JOB, name, phase="Running", annotations={INDEX: index}) for name, index in ("a0", "b1"))
    series, key = Portfolios(), Key("research", "demo")
    series.show(key, status_for(TRAINING, JOB), [])
    series.show_training(key, training_pods(scene(first, second)))
    assert series.training_pods() == [(key, "a")]

    def shown(log):
        series.show_step(key, "a", last_step(log))
        return re.findall(r"^(palm_run_steps?)\{.*\} (\S+)", generate_latest(series).decode(), re.MULTILINE)

    loading = '{"progress": ["loading", 0, 1]}\n'
    training = loading + '{"progress": ["training", 6, 30]}\n{"progress": ["training", 7, 30]}\nA warning\n'
    assert shown("Other output") == []
    assert shown(loading) == [("palm_run_step", "0.0")]
    assert shown(training) == [("palm_run_step", "7.0"), ("palm_run_steps", "30.0")]
    series.show_training(key, training_pods(scene(replace(first, phase="Succeeded"))))
    assert shown(training) == []
