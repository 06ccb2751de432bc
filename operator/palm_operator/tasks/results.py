"""What ended Jobs and pods have to say, and what of it is not yet recorded."""

import json
from collections.abc import Container
from dataclasses import dataclass

from palm_engine.core.errors import RunError
from palm_engine.records.reports import (
    STOPPED,
    BatchReport,
    Deferral,
    Failure,
    Measurement,
    Report,
    Sources,
    TaskReport,
    parse_report,
)
from palm_engine.records.shards import Head
from palm_operator.kube import objects
from palm_operator.kube.objects import Problem
from palm_operator.kube.snapshot import Job, Pod, Snapshot
from palm_operator.tasks.interruptions import describe_stop, has_failed, interruption
from palm_operator.tasks.jobs import INDEX

_MAX_LOST = 10
# So many interruptions in a row, each this soon after the start, are unlikely to be preemptions.
_MAX_STOPS, _SOON_SECONDS = 10, 600
# Uids are remembered for a while after their objects go, as a watch may tell of a pod after a listing has.
_REMEMBERED = 64
# The first wait for a task that another Portfolio is doing, and the longest. Each try starts a pod.
_DEFERRAL_SECONDS = (10, 300)
# A pod that still runs this long after its worker ended has a container that will not end.
_LINGERING_SECONDS = 20


@dataclass(frozen=True)
class Collected:
    head: Head
    reports: dict[str, TaskReport]
    """By task."""
    retry: bool
    """The user asks for failures to be forgotten."""


def collect(seen: Snapshot, head: Head, retry: str) -> Collected:
    """A Job that is counted here before it has ended is then deleted, and what it left undone gets a new one."""
    counted, lost, deferred = dict.fromkeys(head.counted), dict(head.lost), dict(head.deferred)
    stops, tries = dict(head.stops), dict(head.tries)
    reports: dict[str, TaskReport] = {}
    for job, pods in _newly_ended(seen, head):
        counted[job.uid] = None
        if job.annotations.get(objects.STORE) != head.store:
            continue
        if not any(map(_has_result, pods)) and (stopped := interruption(job, pods)):
            is_soon = seen.now - (stopped.started or seen.now) < _SOON_SECONDS
            times, _ = stops.get(job.tasks[0], (0, ""))
            stops[job.tasks[0]] = (times + 1 if is_soon else 0, describe_stop(stopped)[:200])
            continue
        found = reports_of(job, pods)
        for task in () if found else job.tasks:
            lost[task] = lost.get(task, 0) + 1
            if lost[task] >= _MAX_LOST:
                message = f"Job {job.name} ended {lost[task]} times, and its pods or their logs were gone each time"
                found[task] = Failure(reason="PodsLost", message=message)
        for task, report in found.items():
            times, _ = deferred.pop(task, (0, 0))
            if isinstance(report, Deferral):
                first, longest = _DEFERRAL_SECONDS
                deferred[task] = (times + 1, seen.now + min(first * 2 ** min(times, 10), longest))
            elif _is_owed_a_retry(job, report, tries.get(task, 0)):
                tries[task] = tries.get(task, 0) + 1
            else:
                reports[task] = report

    gpu_seconds = head.gpu_seconds
    for pod in seen.pods_of("worker"):
        if not pod.is_live and pod.uid not in counted and (spent := _gpu_seconds(pod, seen.now)):
            counted[pod.uid] = None
            gpu_seconds += spent

    asked = retry not in ("", head.retry)
    present = {child.uid for child in (*seen.jobs, *seen.pods)}
    kept = [uid for uid in counted if uid not in present][-_REMEMBERED:] + [uid for uid in counted if uid in present]
    update = {
        "counted": kept if len(counted) > len(head.counted) else head.counted,
        "lost": {} if asked else {task: times for task, times in lost.items() if task not in reports},
        "stops": {} if asked else {task: stop for task, stop in stops.items() if task not in reports},
        "tries": {} if asked else {task: times for task, times in tries.items() if task not in reports},
        "deferred": deferred,
        "gpu_seconds": gpu_seconds,
        "retry": retry or head.retry,
    }
    return Collected(head.model_copy(update=update), reports, asked)


def _is_owed_a_retry(job: Job, report: TaskReport, tries: int) -> bool:
    """Kubernetes retries no pod that is still running, as one with an injected container is."""
    retries = (job.backoff_limit + 1) // job.pod_count - 1
    return not job.ending and isinstance(report, Failure) and not report.permanent and tries < retries


def repeated_stops(seen: Snapshot, head: Head, due: Container[str]) -> Problem | None:
    """An interruption spends no retry, so a pod that is evicted each time would go on for ever."""
    lasting = {job.tasks[0] for job in seen.jobs if seen.now - job.created > _SOON_SECONDS}
    for task, (times, why) in head.stops.items():
        if times >= _MAX_STOPS and task in due and task not in lasting:
            message = f"The pods of task {task} were stopped soon after their start {times} times in a row"
            return Problem("RepeatedlyStopped", f"{message}, and it is started again. The last time: {why}")
    return None


def with_cut_reports(seen: Snapshot, head: Head) -> list[Pod]:
    """The pods, of Jobs that are not recorded yet, whose termination message is no whole report."""
    pods = [pod for _, pods in _newly_ended(seen, head) for pod in pods]
    return [pod for pod in pods if pod.exit and _is_cut(pod.exit.message) and pod.exit.code != STOPPED]


def lingering(seen: Snapshot) -> list[Pod]:
    """The pods that still run although their worker has ended."""
    return [pod for pod in seen.pods_of("worker") if pod.exit and pod.is_live and not pod.deleted]


def _newly_ended(seen: Snapshot, head: Head) -> list[tuple[Job, list[Pod]]]:
    """An injected container that never ends keeps a Job from ending, so the worker's own end counts too."""
    pods = seen.pods_by_job()
    stuck = {
        pod.controller
        for pod in lingering(seen)
        if pod.exit and seen.now - pod.exit.finished > _LINGERING_SECONDS and (pod.exit.code or _is_first(pod))
    }
    return [
        (job, pods[job.uid])
        for job in seen.jobs
        if job.uid not in head.counted and (job.ending or job.uid in stuck or interruption(job, pods[job.uid]))
    ]


def _has_result(pod: Pod) -> bool:
    return pod.exit is not None and pod.exit.code == 0 and _is_first(pod)


def _is_first(pod: Pod) -> bool:
    return pod.annotations.get(INDEX, "0") == "0"


def _is_cut(message: str) -> bool:
    try:
        json.loads(message)
    except ValueError:
        return bool(message.strip())
    return False


def was_deleted_while_running(pod: Pod) -> bool:
    """Of a pod that is gone: it was removed while it ran, so that no listing may have shown how it ended."""
    return bool(pod.started) and (not pod.exit or pod.exit.finished >= pod.stop_asked - 1)


def is_routine_deletion(pod: Pod) -> bool:
    """It succeeded before its removal began, which therefore is no news. A sweep's end brings many of these."""
    return pod.phase == "Succeeded" and bool(pod.deleted) and not was_deleted_while_running(pod)


def reports_of(job: Job, pods: list[Pod]) -> dict[str, TaskReport]:
    """By task; none where the pods cannot tell. The tasks then get a new Job, which finds what is stored."""
    report = _report_of(job, pods)
    if isinstance(report, BatchReport):
        return {task: each for task, each in report.reports.items() if task in job.tasks}
    if isinstance(report, Measurement):
        # A worker of the first release makes and evaluates one policy, whichever task it is given.
        return {job.annotations.get(objects.RESULT, job.task): report}
    if len(job.tasks) > 1 and report and not (isinstance(report, Failure) and report.permanent):
        # Any policy of the batch may be the cause. Each gets a Job of its own.
        return {}
    return {job.tasks[0]: report} if report else {}


def _report_of(job: Job, pods: list[Pod]) -> Report | None:
    # A result counts even where the Job then failed, as at its deadline or through a helping pod.
    for pod in pods:
        if pod.exit and _has_result(pod):
            result = None if _is_cut(pod.exit.message) else _result(job, pod.exit.message)
            if job.ending in ("Complete", "") or not isinstance(result, Failure):
                return result
    if job.ending == "Complete":
        return None
    if job.ending == "DeadlineExceeded":
        return Failure(reason="DeadlineExceeded", message=f"Job {job.name} took longer than jobs.deadlineSeconds")
    own_fault = filter(has_failed, pods)
    reports = [_failure(pod) for pod in sorted(own_fault, key=lambda pod: -pod.created)]

    # The other pods of a run fail as a result of the one that reports the cause.
    def vagueness(report: Failure | BatchReport) -> tuple[bool, bool]:
        return (
            (not report.permanent, report.reason == "WorkerCrashed") if isinstance(report, Failure) else (False, False)
        )

    return min(reports, key=vagueness, default=None)


def _result(job: Job, message: str) -> Report:
    if not message.strip():
        return Failure(reason="NoResult", message=f"Job {job.name} succeeded, but reported no result")
    try:
        report = parse_report(message, f"the result of Job {job.name}")
    except RunError as error:
        return Failure(reason=error.reason, message=str(error))
    if all(_fits(job, each) for each in (report.reports.values() if isinstance(report, BatchReport) else [report])):
        return report
    return Failure(reason="InvalidResult", message=f"the result of Job {job.name} does not fit its task or objectives")


def _fits(job: Job, report: TaskReport) -> bool:
    if isinstance(report, Measurement):
        lengths = {len(vector) for vector in (report.rewards, report.errors, report.values, *report.blocks)}
        return not job.is_light and set(map(str, lengths)) == {job.annotations.get(objects.OBJECTIVES)}
    if not isinstance(report, Failure | Deferral | (job.task_type.reports if job.task_type else Measurement)):
        return False
    lengths = {len(report.rewards), len(report.experts)} if isinstance(report, Sources) else set()
    return set(map(str, lengths)) <= {job.annotations.get(objects.OBJECTIVES)}


def _failure(pod: Pod) -> Failure | BatchReport:
    if not pod.exit:
        return Failure(reason="WorkerCrashed", message=f"pod {pod.name} failed before its worker ended. {pod.failure}")
    if pod.exit.reason == "OOMKilled":
        fix = "raise jobs.pod.resources, or lower jobs.microBatchSize"
        return Failure(reason="OutOfMemory", message=f"pod {pod.name} ran out of memory; {fix}")
    try:
        if isinstance(report := parse_report(pod.exit.message, pod.name), Failure | BatchReport):
            return report
    except RunError:
        pass
    return Failure(reason="WorkerCrashed", message=f"pod {pod.name} {exit_summary(pod.exit.code, pod.exit.message)}")


def exit_summary(code: int, log: str) -> str:
    end = " ".join(" ".join(log.strip().splitlines()[-3:]).split())[-400:]
    return f"ended with exit code {code}" + (f": {end}" if end else "")


def _gpu_seconds(pod: Pod, now: float) -> float:
    gpus = pod.annotations.get(objects.GPUS, "")
    if not gpus.isdecimal() or pod.started <= 0:
        return 0.0
    return int(gpus) * max(0.0, (pod.exit.finished if pod.exit else now) - pod.started)
