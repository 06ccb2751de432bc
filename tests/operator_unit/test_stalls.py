"""Which trouble is a wait, which a stall, and which is out of date."""

from dataclasses import replace

import pytest

from palm_engine.serving.routes import RouterReport
from palm_operator.kube import objects
from palm_operator.kube.actions import Apply, Delete
from palm_operator.kube.snapshot import Deployment, Exit, Pod, Waiting
from palm_operator.serving.rollout import serving_actions
from palm_operator.status.conditions import describe
from palm_operator.status.stalls import find_stall, find_wait, unexplained, untouched
from tests.operator_unit.scenes import NOW, SETTINGS, job_for, lineup_of, pod_of, progress_before, scene, spec_with
from tests.operator_unit.test_rollout import Stage, outcome_of
from tests.operator_unit.test_status import JOB, SPEC, TRAINING, holding, portfolio

DEADLINE = 1800
OTHER = job_for(SPEC, TRAINING, TRAINING.due[1])
RUNNING = pod_of(OTHER, "running", phase="Running", started=1)
NO_GPU = pod_of(JOB, unschedulable="Insufficient nvidia.com/gpu")
UNPULLED = (Waiting("ErrImagePull"),)
QUEUED = replace(JOB, suspended=True, labels=JOB.labels | {objects.QUEUE: "research"})


def verdicts(*children, **fields):
    """The reasons of the wait, of the stall, and of the stall once the deadline has passed."""
    seen = scene(*children, **fields)
    found = find_wait(seen), find_stall(seen, DEADLINE), find_stall(replace(seen, now=NOW + DEADLINE), DEADLINE)
    return tuple(problem and problem.reason for problem in found)


def wait(reason):
    return reason, None, reason


def stall(reason):
    return None, reason, reason


@pytest.mark.parametrize(
    ("children", "expected"),
    [
        ([JOB, pod_of(JOB, waiting=(Waiting("PodInitializing"),))], (None, None, "PodPending")),
        ([JOB, replace(NO_GPU, created=NOW - 1)], (None, None, "Unschedulable")),
        ([JOB, NO_GPU], wait("Unschedulable")),
        ([JOB, NO_GPU, OTHER, RUNNING], ("Unschedulable", None, None)),
        ([JOB, NO_GPU, replace(OTHER, pod_count=2), RUNNING], wait("Unschedulable")),
        ([JOB, NO_GPU, replace(OTHER, ending="Complete", ended=NOW + 1)], ("Unschedulable", None, None)),
        ([JOB, pod_of(JOB, unschedulable='persistentvolumeclaim "palm-store" not found')], stall("ClaimUnavailable")),
        (
            [JOB, pod_of(JOB, unschedulable="unbound immediate PersistentVolumeClaims. not found")],
            wait("ClaimUnavailable"),
        ),
        ([JOB, pod_of(JOB, waiting=UNPULLED)], stall("ImagePullFailed")),
        ([JOB, pod_of(JOB, waiting=(Waiting("CreateContainerConfigError"),))], stall("PodCannotStart")),
        ([Pod(name="p", waiting=(Waiting("CrashLoopBackOff", last_exit=Exit(1)),))], stall("CrashLooping")),
        ([pod_of(JOB, deleted=NOW - 1)], (None, None, "PodStuck")),
        ([pod_of(JOB, controller="", phase="Running", exit=Exit(0))], stall("PodStuck")),
        ([replace(JOB, deleted=1)], stall("JobStuck")),
        ([JOB], (None, None, "PodPending")),
        ([QUEUED], wait("NotAdmitted")),
        ([replace(JOB, suspended=True)], wait("NotAdmitted")),
        ([replace(QUEUED, suspension_changed=NOW + 1)], ("NotAdmitted", None, None)),
        ([QUEUED, OTHER, RUNNING], (None, None, None)),
        ([replace(JOB, suspended=True, suspended_by_us=True)], (None, None, None)),
        ([Deployment(name="d", cannot_create="exceeded quota: gpus")], stall("QuotaExceeded")),
        ([Deployment(name="d", cannot_create="violates PodSecurity")], stall("PodRefused")),
        ([Deployment(name="d", overdue=True)], stall("RolloutOverdue")),
        ([Deployment(name="d", wanted=0)], stall("ScaledToZero")),
        ([Deployment(name="d", wanted=0, annotations={objects.SCALED_TO_ZERO: "true"})], (None, None, None)),
        ([Deployment(name="d", paused=True, rolled_out=False)], stall("RolloutPaused")),
        ([Deployment(name="d", paused=True)], (None, None, None)),
    ],
)
def test_waits_and_stalls(children, expected):
    assert verdicts(*children) == expected


@pytest.mark.parametrize(
    ("warning", "expected"), [('secret "keys" not found', stall), ("Failed to create pod sandbox", wait)]
)
def test_a_warning_about_a_pod_stalls_only_where_something_is_missing(warning, expected):
    assert verdicts(JOB, pod_of(JOB), warnings={"pod": warning}) == expected("PodCannotStart")


@pytest.mark.parametrize("created", [1, 2, 3])
def test_a_crash_shows_before_a_missing_volume_whichever_pod_is_older(created):
    router = Pod(name="router", uid="router", created=2)
    server = Pod(name="vllm", created=created, waiting=(Waiting("CrashLoopBackOff", last_exit=Exit(1)),))
    warnings = {"router": 'secret "keys" not found'}
    assert verdicts(router, warnings=warnings) == stall("PodCannotStart")
    assert verdicts(router, server, warnings=warnings) == stall("CrashLooping")


def test_a_quota_that_its_own_jobs_use_up_is_a_wait():
    warnings = {JOB.uid: "exceeded quota: gpus"}
    assert verdicts(JOB, OTHER, RUNNING, warnings=warnings) == ("QuotaExceeded", None, None)
    assert verdicts(JOB, warnings=warnings) == stall("QuotaExceeded")


def test_the_trouble_of_a_job_that_an_edit_replaces_is_not_the_new_specs():
    pod = pod_of(JOB, waiting=UNPULLED)
    assert find_stall(untouched(scene(JOB, pod), [Delete(JOB)]), DEADLINE) is None
    assert find_stall(scene(pod), DEADLINE) is None


def test_the_trouble_of_an_earlier_template_is_not_the_new_specs():
    stage = Stage()

    def server_and_pod(**facts):
        deployment = stage.children[f"Deployment/{stage.old}"]
        return deployment, pod_of(deployment, annotations=deployment.template["metadata"]["annotations"], **facts)

    broken, pod = server_and_pod(waiting=UNPULLED)
    assert verdicts(broken, pod) == stall("ImagePullFailed")
    assert find_stall(untouched(scene(broken, pod), [Apply({}, broken)]), DEADLINE) is None
    stage.step(outcome_of(1), pod={"image": "fixed"})
    fixed, loading = server_and_pod(phase="Running")
    assert verdicts(replace(fixed, cannot_create="of the earlier template"), pod, loading) == (None, None, None)


def look(stage, before=None, later=0):
    seen = scene(*stage.children.values(), *stage.pods, reports=stage.reports, now=NOW + later)
    spec = spec_with(selection={"maxPolicies": 1})
    rollout = serving_actions(seen, spec, lineup_of(spec, outcome_of(1)), SETTINGS)
    return describe(portfolio(before), seen, spec, progress_before(spec), rollout, 0)


def test_a_router_must_be_silent_twice_to_stall():
    del (stage := Stage()).reports["x"]
    first = look(stage)
    assert (holding(first).get("Stalled"), holding(look(stage, first))["Stalled"]) == (None, "RouterUnreachable")


def test_a_failed_probe_stalls():
    stage = Stage()
    stage.reports["x"] = RouterReport(routes=stage.reports["x"].routes, mismatched={"p1": "it is the base model"})
    assert holding(look(stage))["Stalled"] == "ProbeFailed"


def test_a_router_that_never_reaches_a_running_server_stalls_at_the_deadline():
    stage = Stage()
    stage.reports["x"] = RouterReport(routes=stage.reports["x"].routes)
    first = look(stage)
    assert [holding(look(stage, first, later)).get("Stalled") for later in (60, DEADLINE)] == [None, "RolloutOverdue"]


def test_events_are_read_only_for_what_is_late_and_does_not_say_why():
    creating, unpulled = pod_of(JOB), pod_of(JOB, waiting=(Waiting("ErrImagePull"),))
    assert unexplained(scene(late := replace(JOB, created=1))) == [late]
    assert unexplained(scene(JOB, creating)) == [creating]
    assert unexplained(scene(JOB, unpulled)) == unexplained(scene(JOB)) == []
