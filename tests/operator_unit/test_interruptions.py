"""A run of three pods with no retry, and what ends its pods."""

from dataclasses import replace

import pytest

from palm_engine.records.reports import Completion
from palm_engine.records.shards import Head
from palm_operator.controller.history import History
from palm_operator.kube.snapshot import Exit
from palm_operator.tasks.interruptions import interruption
from palm_operator.tasks.jobs import INDEX
from palm_operator.tasks.results import collect, repeated_stops
from tests.operator_unit.scenes import NOW, job_for, pod_of, progress_before, scene, spec_with

SPEC = spec_with(jobs={"nodes": 3, "retries": 0})
PROGRESS = progress_before(SPEC, "train")
JOB = job_for(SPEC, PROGRESS, PROGRESS.due[0])
SPENT = replace(JOB, ending="BackoffLimitExceeded")
HEAD = Head(store=PROGRESS.store)


def pod(index, code=None, at=950, created=900, asked=0, message="", **facts):
    """It ends `at` that time, and its deletion was `asked` for at that one."""
    ended = {} if code is None else {"exit": Exit(code, "", message, at), "phase": "Failed" if code else "Succeeded"}
    deleted = {"deleted": asked + 600, "stop_asked": asked} if asked else {}
    fields = {"phase": "Running", "created": created, "started": created, "annotations": {INDEX: str(index)}}
    return pod_of(JOB, f"{index}-{created}", **fields | ended | deleted | facts)


EVICTED = pod(0, 137, 941, asked=940, disrupted=True, disruption="Preempted")
PEERS = [pod(1, 1), pod(2, 1)]
EARLIER_CRASH = pod(1, 1, 810, created=800)


@pytest.mark.parametrize(
    ("job", "pods", "expected"),
    [
        pytest.param(JOB, [pod(0), pod(1), pod(2)], False, id="running"),
        pytest.param(JOB, [pod(0, 143), pod(1), pod(2)], True, id="told to stop"),
        pytest.param(JOB, [pod(0, asked=940, disrupted=True), pod(1), pod(2)], True, id="on a lost node"),
        pytest.param(JOB, [pod(0, disrupted=True), pod(1), pod(2)], False, id="an eviction that did not come"),
        pytest.param(JOB, [EVICTED, *PEERS], True, id="killed, and its peers fail"),
        pytest.param(SPENT, [EARLIER_CRASH, EVICTED, *PEERS], True, id="their failures end the Job"),
        pytest.param(SPENT, [EARLIER_CRASH, pod(0, 137, 941, asked=940), *PEERS], True, id="the same, deleted by hand"),
        pytest.param(JOB, [pod(0, 143), pod(0, created=960)], False, id="Kubernetes has already started it again"),
        pytest.param(JOB, [pod(0), *PEERS], False, id="a crash"),
        pytest.param(JOB, [pod(0, 1, asked=990)], False, id="a crashed pod is cleared away"),
        pytest.param(
            JOB, [EARLIER_CRASH, pod(0, 143, 951, asked=950), *PEERS], False, id="stopped as retries are spent"
        ),
        pytest.param(JOB, [pod(0, 143, 951, asked=950), pod(1, 2)], False, id="stopped as it has failed for good"),
        pytest.param(replace(JOB, deadline=940), [pod(0, 143, asked=940)], False, id="stopped at the deadline"),
        pytest.param(replace(JOB, suspended=True), [pod(0, 143, asked=940)], False, id="suspended"),
        pytest.param(replace(JOB, suspension_changed=945), [pod(0, 143, asked=940)], False, id="and resumed"),
    ],
)
def test_what_counts_as_an_interruption(job, pods, expected):
    assert bool(interruption(job, pods)) == expected


def test_interruptions_never_fail_a_run_but_ten_quick_ones_are_named():
    head, named = HEAD, []
    for attempt in range(12):
        job = replace(JOB, uid=str(attempt))
        news = collect(scene(job, *(replace(each, controller=job.uid) for each in (EVICTED, *PEERS))), head, "")
        head = news.head
        assert (news.reports, head.lost, job.uid in head.counted) == ({}, {}, True)
        named.append(bool(repeated_stops(scene(), head, {JOB.task})))
    assert named == [False] * 9 + [True] * 3
    assert repeated_stops(scene(), head, {JOB.task}).message.endswith("Preempted")
    assert repeated_stops(scene(replace(JOB, created=1)), head, {JOB.task}) is None


RESULT = pod(0, 0, message=Completion().model_dump_json())


def test_a_result_counts_though_a_helping_pod_was_interrupted():
    assert collect(scene(JOB, RESULT, pod(1, 143)), HEAD, "").reports == {JOB.task: Completion()}


def test_the_watch_tells_of_a_pod_that_no_listing_showed_to_stop():
    history = History()
    history.note_pod(pod(0, asked=940), gone=False)
    # The kubelet's own deletion comes after the pod's end.
    history.note_pod(pod(0, 137, 941, asked=945), gone=True)
    seen = scene(JOB, *PEERS)
    assert collect(seen, HEAD, "").head.stops == {}
    head = collect(history.added_to(seen), HEAD, "").head
    assert head.stops == {JOB.task: (1, "it was deleted")}
    history.forget(history.copy(), seen, head)
    assert history == History()


@pytest.mark.parametrize(
    ("ended", "ending", "kind"), [(RESULT, "Complete", "completion"), (pod(0, 2), "PodFailurePolicy", "failure")]
)
def test_the_watch_tells_of_a_job_that_was_deleted_as_it_ended(ended, ending, kind):
    history = History()
    history.note_pod(ended, gone=False)
    history.forget(history.copy(), scene(JOB, ended), HEAD)
    history.note_job(replace(JOB, ending=ending))
    history.note_pod(replace(ended, deleted=NOW, stop_asked=950), gone=True)
    assert collect(history.added_to(scene()), HEAD, "").reports[JOB.task].kind == kind
