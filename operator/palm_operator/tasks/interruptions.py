"""Tells a Job that was interrupted, as by a preemption, from one that failed.

Kubernetes would count the failure of an evicted pod's peers against the run, and would wait twice as long for each pod
that ended. So the operator replaces an interrupted Job with a new one, which resumes from the checkpoint.
"""

import math

from palm_engine.records.reports import STOPPED
from palm_operator.kube.snapshot import Job, Pod
from palm_operator.tasks.jobs import FAILED_FOR_GOOD, INDEX


def was_interrupted(pod: Pod) -> bool:
    """Something outside it has ended it, or has doomed it."""
    if pod.exit and pod.exit.code == 0:
        return False
    # On a node that is lost, a pod never ends.
    if pod.disrupted and (pod.deleted or not pod.is_live):
        return True
    if pod.exit:
        return pod.exit.code == STOPPED or (bool(pod.deleted) and pod.stop_asked <= pod.exit.finished)
    return bool(pod.deleted) and not pod.is_live


def has_failed(pod: Pod) -> bool:
    return not was_interrupted(pod) and (pod.phase == "Failed" or bool(pod.exit and pod.exit.code))


def interruption(job: Job, pods: list[Pod]) -> Pod | None:
    """The pod with which it began, if the Job was interrupted and has not got going again."""
    if job.suspended or job.ending not in ("", "BackoffLimitExceeded"):
        return None
    # The Job's own controller stops pods too: to suspend it, at its deadline, and when its retries are spent.
    stopped = [pod for pod in pods if was_interrupted(pod) and job.suspension_changed < _stop_time(pod) < job.deadline]
    failed = [pod for pod in pods if has_failed(pod)]
    if any(pod.exit and pod.exit.code == FAILED_FOR_GOOD for pod in failed):
        return None
    if sum(not any(_followed(pod, first) for first in stopped) for pod in failed) > job.backoff_limit:
        return None
    if not job.ending:
        stopped = [pod for pod in stopped if not any(_replaces(other, pod) for other in pods)]
    return min(stopped, key=_stop_time, default=None)


def describe_stop(pod: Pod) -> str:
    return pod.disruption or pod.failure or ("it was deleted" if pod.deleted else "it got SIGTERM")


def _stop_time(pod: Pod) -> float:
    times = (pod.stop_asked, pod.exit.finished if pod.exit else 0.0)
    return min((time for time in times if 0 < time < math.inf), default=pod.started or pod.created)


def _followed(failed: Pod, stopped: Pod) -> bool:
    """Whether it failed because its peer was stopped. The loss of a node is noticed minutes after that failure."""
    if not failed.exit or failed.created > _stop_time(stopped):
        return False
    return failed.exit.finished > (stopped.created if stopped.disrupted else _stop_time(stopped))


def _replaces(new: Pod, old: Pod) -> bool:
    return new.created > old.created and new.annotations.get(INDEX) == old.annotations.get(INDEX)
