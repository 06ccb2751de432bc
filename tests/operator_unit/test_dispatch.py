from dataclasses import replace

import pytest

from palm_engine.records.shards import Head
from palm_engine.tasks import Task
from palm_engine.tasks.batch import next_jobs
from palm_operator.kube import objects
from palm_operator.kube.snapshot import Waiting
from palm_operator.tasks.dispatch import KEPT_JOBS, job_actions, keep_until_read, make_room
from tests.operator_unit.scenes import (
    NOW,
    SETTINGS,
    job_for,
    ledger_before,
    pod_of,
    progress_before,
    progress_of,
    scene,
    spec_with,
    told,
)

SPEC = spec_with(jobs={"parallelism": 2})
PROGRESS = progress_before(SPEC, "train")
A, B, C = (job_for(SPEC, PROGRESS, task) for task in PROGRESS.due)
NOT_DUE = replace(A, name="other", uid="other", labels=A.labels | {objects.TASK: "other", objects.POLICY: "other"})
FIRST_RELEASE = replace(NOT_DUE, labels=A.labels | {objects.TASK: PROGRESS.due[0].result, objects.TASK_KIND: "grpo"})
HEAD = Head()
UNPULLED = pod_of(A, waiting=(Waiting("ImagePullBackOff"),))


def job_changes(*children, spec=SPEC, settings=SETTINGS, progress=PROGRESS, head=HEAD):
    return told(job_actions(scene(*children), spec, progress, head, settings), "Job")


@pytest.mark.parametrize(
    ("children", "expected"),
    [
        pytest.param([], [("Create", A), ("Create", B)], id="in order, up to the parallelism"),
        pytest.param([A, C], [], id="full"),
        pytest.param([A, B, C], [], id="a lowered parallelism stops nothing"),
        pytest.param([B], [("Create", A)], id="a deleted Job comes back"),
        pytest.param([pod_of(A, phase="Running")], [("Create", B)], id="but not while its pod still runs"),
        pytest.param([B, NOT_DUE], [("Delete", NOT_DUE)], id="what is not due stops, and holds its place till then"),
        pytest.param([B, replace(NOT_DUE, deleted=1)], [], id="and is deleted once"),
        pytest.param([FIRST_RELEASE], [("Create", B)], id="a Job of the first release goes on, and is not doubled"),
        pytest.param([replace(NOT_DUE, ending="Complete"), A, B], [], id="an ended Job stays"),
        pytest.param([replace(A, ending="Failed"), B], [("Delete", A), ("Create", A)], id="unless it is due again"),
        pytest.param(
            [replace(A, annotations=A.annotations | {objects.STORE: "x"}), B], [("Delete", A)], id="other store"
        ),
        pytest.param([replace(A, suspended=True), B], [], id="suspended by somebody else"),
        pytest.param([replace(A, suspended=True, suspended_by_us=True), B], [("Patch", A)], id="resumed"),
    ],
)
def test_which_jobs_start_and_stop(children, expected):
    assert job_changes(*children) == [(verb, job.name) for verb, job in expected]


def test_suspend_patches_only_that_field_and_withdraws_a_job_from_its_queue():
    queued = replace(B, labels=B.labels | {objects.QUEUE: "research"})
    actions = job_actions(scene(A, queued), SPEC.model_copy(update={"suspend": True}), PROGRESS, HEAD, SETTINGS)
    assert told(actions, "Job") == [("Delete", B.name), ("Patch", A.name)]
    assert actions[1].change == {"spec": {"suspend": True}}


def test_new_settings_replace_only_jobs_that_are_not_under_way():
    fixed = spec_with(jobs={"parallelism": 2, "pod": {"image": "fixed"}})
    assert job_changes(A, UNPULLED, B, pod_of(B, phase="Running"), spec=fixed) == [("Delete", A.name)]


@pytest.mark.parametrize(
    ("pod", "created", "replaced"), [(UNPULLED, 1, True), (UNPULLED, 600, False), (pod_of(A), 1, False)]
)
def test_a_new_default_image_replaces_only_an_older_job_that_cannot_pull_its_own(pod, created, replaced):
    actions = job_changes(replace(A, created=created), pod, B, settings=replace(SETTINGS, trainer_image="trainer:2"))
    assert actions == [("Delete", A.name)] * replaced


def test_the_oldest_ended_jobs_go_and_failed_ones_go_last():
    ended = [replace(NOT_DUE, name=f"j{n}", uid=f"j{n}", ending="Complete", ended=n + 1) for n in range(KEPT_JOBS + 2)]
    failed = replace(NOT_DUE, ending="BackoffLimitExceeded")
    assert job_changes(A, B, failed, *ended) == [("Delete", "j1"), ("Delete", "j0")]
    assert told(make_room(scene(A, failed, *ended)), "Job") == [("Delete", "j0")]


def test_a_job_comes_after_its_spec_and_its_service():
    spec = spec_with(jobs={"nodes": 2})
    actions = job_actions(scene(), spec, PROGRESS, HEAD, SETTINGS)
    assert [kind for _, kind, _ in told(actions)] == ["ConfigMap", "Service", "Job"]


@pytest.mark.parametrize(
    ("edit", "kind"), [({"model": {"name": "moved"}}, "pin"), ({"evaluation": {"seed": 1}}, "inventory")]
)
def test_no_run_stops_while_it_is_not_known_whether_an_edit_needs_it(edit, kind):
    spec = spec_with(jobs={"parallelism": 2}, **edit)
    progress = progress_of(spec, ledger_before(SPEC, "train"))
    (task,) = progress.due
    running = (A, pod_of(A, phase="Running"), B, pod_of(B, "other", phase="Running"))
    assert task.kind == kind
    assert job_changes(*running, spec=spec, progress=progress) == [("Create", job_for(spec, progress, task).name)]


def test_no_run_stops_while_the_base_model_is_evaluated_again():
    progress = progress_before(spec_with(evaluation={"seed": 1}), "calibrate")
    assert job_changes(A, B, progress=progress) == []


def test_a_task_that_another_portfolio_is_doing_gives_its_place_to_the_next():
    for until, expected in ((NOW + 1, [B, C]), (NOW - 1, [A, B])):
        head = Head(deferred={A.task: (1, until)})
        assert job_changes(head=head) == [("Create", job.name) for job in expected]


def test_a_job_whose_result_is_recorded_goes_even_if_its_pod_never_ends():
    assert job_changes(A, B, head=Head(counted=[A.uid])) == [("Delete", A.name)]


def test_only_a_policy_that_leaves_no_time_to_read_a_job_is_eased():
    seen = scene(A, replace(B, kept_seconds=0), replace(C, kept_seconds=3600))
    assert told(keep_until_read(seen), "Job") == [("Patch", B.name)]


def test_trained_policies_share_a_job_which_stays_while_more_arrive():
    spec = spec_with()
    progress = progress_before(spec, "evaluate")
    (batch,) = next_jobs(progress.due[:2], free=1, size=8)
    assert job_changes(job_for(spec, progress, batch), spec=spec, progress=progress) == []
    assert len(job_changes(spec=spec, progress=progress)) == 1


@pytest.mark.parametrize(
    ("trains", "evaluations", "free", "expected"),
    [
        (2, 3, 1, ["train"]),
        (2, 5, 2, [4, "train"]),
        (1, 3, 2, ["train", 3]),
        (0, 3, 2, [2, 1]),
        (0, 3, 9, [1, 1, 1]),
        (0, 10, 10, [3, 3, 3, 1]),
        (0, 30, 30, [4] * 7 + [2]),
        (0, 9, 1, [4]),
        (1, 1, 0, []),
    ],
)
def test_evaluations_wait_for_a_full_job_only_while_runs_wait_to_start(trains, evaluations, free, expected):
    waiting = [
        Task.kinds[kind].model_construct(id=f"{kind}{n}")
        for kind, count in (("evaluate", evaluations), ("train", trains))
        for n in range(count)
    ]
    assert ["train" if job.kind == "train" else len(job.parts) for job in next_jobs(waiting, free, 4)] == expected
