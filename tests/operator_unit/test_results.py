import json
import random
from dataclasses import replace

import pytest

from palm_engine.records.pod_logs import report_in, report_lines
from palm_engine.records.reports import BatchReport, Completion, Deferral, Failure
from palm_engine.records.shards import Head
from palm_engine.tasks.batch import next_jobs
from palm_operator.kube.snapshot import Exit
from palm_operator.tasks.jobs import INDEX
from palm_operator.tasks.results import (
    collect,
    is_routine_deletion,
    reports_of,
    was_deleted_while_running,
    with_cut_reports,
)
from tests.manifests import on_the_sphere
from tests.operator_unit.scenes import NOW, job_for, pod_of, progress_before, scene, spec_with
from tests.plans import pins

SPEC = spec_with()
PROGRESS = progress_before(SPEC, "evaluate")
JOB = job_for(SPEC, PROGRESS, PROGRESS.due[0], ending="Complete")
RESULT = on_the_sphere(PROGRESS.due[0])
HEAD = Head(store=PROGRESS.store)
SPENT = "BackoffLimitExceeded"


def ended(code, message="", reason="", **facts):
    message = message if isinstance(message, str) else message.model_dump_json()
    return pod_of(
        JOB, phase="Failed" if code else "Succeeded", exit=Exit(code, reason, message, 130), started=100, **facts
    )


def altered(**fields):
    return json.dumps(RESULT.model_dump(mode="json") | fields)


@pytest.mark.parametrize(
    ("ending", "pods", "expected"),
    [
        ("Complete", [ended(1), ended(0, RESULT)], RESULT),
        ("Complete", [ended(0, annotations={INDEX: "1"}), ended(0, RESULT, annotations={INDEX: "0"})], RESULT),
        ("DeadlineExceeded", [ended(0, RESULT)], RESULT),
        ("Complete", [], None),
        ("Complete", [ended(0)], "NoResult"),
        ("Complete", [ended(0, altered(kl=float("nan")))], "InvalidResult"),
        ("Complete", [ended(0, altered(values=[1.0]))], "InvalidResult"),
        ("Complete", [ended(0, pins(SPEC))], "InvalidResult"),
        ("Complete", [ended(0, altered()[:80])], None),
        ("Complete", [ended(0, altered(version=2))], "NewerFormat"),
        ("DeadlineExceeded", [], "DeadlineExceeded"),
        (SPENT, [ended(137, reason="OOMKilled")], "OutOfMemory"),
        (SPENT, [ended(139, "Segmentation fault")], "WorkerCrashed"),
        (SPENT, [ended(1, Failure(reason="DiskFull", message="")), ended(1, "peer gone", created=9)], "DiskFull"),
        (SPENT, [ended(143), ended(137, disrupted=True), ended(137, deleted=1)], None),
    ],
)
def test_what_an_ended_job_reports(ending, pods, expected):
    report = reports_of(replace(JOB, ending=ending), pods).get(JOB.task)
    assert (report.reason if isinstance(report, Failure) else report) == expected


def test_a_job_and_its_gpu_time_count_once():
    seen = scene(JOB, ended(0, RESULT))
    first = collect(seen, HEAD, "")
    assert (first.reports, first.head.gpu_seconds) == ({JOB.task: RESULT}, 60)
    again = collect(seen, first.head, "")
    assert (again.reports, again.head) == ({}, first.head)


def test_a_result_from_another_store_is_not_recorded():
    assert collect(scene(JOB, ended(0, RESULT)), Head(store="another"), "").reports == {}


@pytest.mark.parametrize(("stop_asked", "counts"), [(120, True), (900, False)])
def test_only_a_pod_that_was_removed_while_it_ran_needs_the_watch(stop_asked, counts):
    assert was_deleted_while_running(ended(143, stop_asked=stop_asked)) == counts


@pytest.mark.parametrize(
    ("code", "deleted", "is_news"), [(0, 900, False), (0, 0, True), (0, 120, True), (143, 120, True), (1, 900, True)]
)
def test_only_the_removal_of_a_pod_that_had_succeeded_is_no_news(code, deleted, is_news):
    assert is_routine_deletion(ended(code, deleted=deleted, stop_asked=deleted)) != is_news


def test_a_run_whose_pods_always_vanish_fails_in_the_end():
    head, reasons = HEAD, []
    for attempt in range(10):
        news = collect(scene(replace(JOB, uid=str(attempt))), head, "")
        head = news.head
        reasons.append(getattr(news.reports.get(JOB.task), "reason", None))
    assert reasons == [None] * 9 + ["PodsLost"]


@pytest.mark.parametrize(("annotation", "retries"), [("1", False), ("2", True), ("", False)])
def test_only_a_new_value_of_the_annotation_retries(annotation, retries):
    news = collect(scene(), Head(retry="1"), annotation)
    assert (news.retry, news.head.retry) == (retries, annotation or "1")


def test_the_uids_of_objects_that_are_gone_do_not_pile_up():
    head = HEAD.model_copy(update={"counted": [str(number) for number in range(1000)]})
    assert len(collect(scene(JOB, ended(0, RESULT)), head, "").head.counted) < 100


A, B, C = (task.id for task in PROGRESS.due)
BATCH = job_for(SPEC, PROGRESS, *next_jobs(PROGRESS.due, free=1, size=8), ending=SPENT, uid=JOB.uid)
BROKEN = Failure(reason="RewardFailed", message="")


def test_a_failure_in_a_batch_keeps_what_was_finished_and_blames_no_other():
    report = BatchReport(reports={A: RESULT, B: BROKEN})
    assert collect(scene(BATCH, ended(1, report)), HEAD, "").reports == {A: RESULT, B: BROKEN}


def test_after_a_crash_each_policy_of_a_batch_gets_a_job_of_its_own():
    news = collect(scene(BATCH, ended(137, reason="OOMKilled")), HEAD, "")
    assert news.reports == {}
    assert next_jobs(PROGRESS.due, free=3, size=8, alone=news.head.lost) == PROGRESS.due


@pytest.mark.parametrize("report", [Completion(), RESULT], ids=["this release", "an image of the first"])
def test_a_train_job_reports_its_policy_or_its_whole_run(report):
    progress = progress_before(SPEC, "train")
    task = progress.due[0]
    job = job_for(SPEC, progress, task, ending="Complete", uid=JOB.uid)
    assert reports_of(job, [ended(0, report)]) == {task.result if report is RESULT else task.policy: report}


def test_a_task_that_another_portfolio_is_doing_is_asked_for_ever_more_rarely():
    head, waits = HEAD, []
    for attempt in range(7):
        job = replace(JOB, uid=str(attempt))
        news = collect(scene(job, ended(0, Deferral(), controller=job.uid)), head, "")
        head = news.head
        waits.append(head.deferred[A][1] - NOW)
    assert (waits, news.reports, head.lost) == ([10, 20, 40, 80, 160, 300, 300], {}, {})
    assert collect(scene(JOB, ended(0, RESULT)), head, "").head.deferred == {}


@pytest.mark.parametrize(("failure", "tries"), [(BROKEN, 3), (BROKEN.model_copy(update={"permanent": True}), 1)])
def test_a_failure_beside_a_container_that_never_ends_is_tried_as_often_as_any(failure, tries):
    head, reports = HEAD, []
    for attempt in range(tries):
        job = replace(JOB, uid=str(attempt), ending="")
        news = collect(scene(job, pod_of(job, phase="Running", exit=Exit(1, "", failure.model_dump_json()))), head, "")
        head = news.head
        reports.append(news.reports)
    assert (reports, head.tries, head.lost) == ([{}] * (tries - 1) + [{A: failure}], {}, {})


@pytest.mark.parametrize(("finished", "reports"), [(NOW - 1, {}), (NOW - 60, {A: RESULT})])
def test_a_container_that_never_ends_does_not_hold_the_result_back(finished, reports):
    pod = pod_of(JOB, phase="Running", exit=Exit(0, "", RESULT.model_dump_json(), finished))
    assert collect(scene(replace(JOB, ending=""), pod), HEAD, "").reports == reports


def test_only_a_cut_report_is_looked_for_in_the_log_and_only_once():
    cut = ended(0, altered()[:80])
    assert with_cut_reports(scene(JOB, cut), HEAD) == [cut]
    assert with_cut_reports(scene(JOB, ended(0, RESULT)), HEAD) == []
    assert with_cut_reports(scene(JOB, cut), HEAD.model_copy(update={"counted": [JOB.uid]})) == []


def test_a_report_is_read_from_a_log_whole_or_not_at_all():
    report = json.dumps({"noise": random.Random(0).randbytes(20_000).hex(), "text": "問"}, ensure_ascii=False)
    lines = report_lines(report)
    assert len(lines) > 5
    noisy = [*report_lines("{}"), *(f"50%|## {line}\na warning" for line in lines)]
    assert report_in("\n".join(noisy)) == report
    assert [report_in("\n".join(part)) for part in (lines[1:], lines[:-1], lines[:2] + lines[3:], [])] == [None] * 4
