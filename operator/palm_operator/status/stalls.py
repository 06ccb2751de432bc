"""Why pods are not running.

A *wait*, as for a node or in a queue, may end by itself. A *stall* needs a person, and Helm and Flux take it for a
failure. A wait becomes a stall once it has lasted for `progressDeadlineSeconds`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Apply, Create
from palm_operator.kube.objects import Problem
from palm_operator.kube.snapshot import Child, Deployment, Job, Pod, Snapshot
from palm_operator.serving.scaling import asleep_servers
from palm_operator.tasks.results import exit_summary

PULL_FAILURES = ("ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull")

# Most waits that are younger than this are not worth a word.
PATIENCE_SECONDS = 5
_STUCK_SECONDS = 120
# Kubernetes tries to create a refused pod at least once a minute.
_QUOTA_RETRY_SECONDS = 120


class _Trouble(NamedTuple):
    problem: Problem
    since: float | None = None
    """When the wait began; None for a stall."""


def find_stall(seen: Snapshot, deadline: float) -> Problem | None:
    troubles = list(_troubles(seen))
    if stall := next((problem for problem, since in troubles if since is None), None):
        return stall
    for (reason, message), since in troubles:
        if since is not None and seen.now - since >= deadline:
            return Problem(reason, f"{message.rstrip('.')}. This has outlasted progressDeadlineSeconds ({deadline:g}).")
    return None


def find_wait(seen: Snapshot) -> Problem | None:
    """A pod that is merely starting is no news."""
    waits = (problem for problem, since in _troubles(seen) if since is not None)
    return next((problem for problem in waits if problem.reason != "PodPending"), None)


def untouched(seen: Snapshot, actions: Iterable[Action]) -> Snapshot:
    """Without the Jobs and Deployments that were just changed: their trouble may be what the change has fixed."""
    children = [
        action.over if isinstance(action, Apply) else action.child
        for action in actions
        if not isinstance(action, Create)
    ]
    changed = {child.uid for child in children if child}
    return replace(
        seen,
        jobs=[job for job in seen.jobs if job.uid not in changed],
        deployments=[deployment for deployment in seen.deployments if deployment.uid not in changed],
    )


def starting(seen: Snapshot) -> list[Child]:
    """Jobs that should have a pod and have none, and pods that have not started."""
    pods = seen.pods_by_job()
    podless = [
        job
        for job in seen.jobs
        if not (job.ending or job.suspended or job.deleted)
        and sum(pod.phase != "Failed" for pod in pods[job.uid]) < job.pod_count
    ]
    return [*podless, *(pod for pod in seen.pods if pod.phase == "Pending" and not pod.deleted)]


def unexplained(seen: Snapshot) -> list[Child]:
    """Those that are late in starting, and about which only events can tell more."""
    late = [child for child in starting(seen) if seen.now - child.created >= PATIENCE_SECONDS]
    return [child for child in late if not (isinstance(child, Pod) and (child.unschedulable or _cannot_run(child)))]


def queued(seen: Snapshot) -> list[Job]:
    """The Jobs that a queue, or somebody else, keeps suspended."""
    return [job for job in seen.jobs if job.suspended and not (job.suspended_by_us or job.ending or job.deleted)]


def _troubles(seen: Snapshot) -> Iterator[_Trouble]:
    pods = seen.pods_by_job()
    worked = _last_work(seen, pods)
    # One trouble shows at a time. A failing container may hold a GPU, so it comes before a pod that is held up.
    in_order = sorted(seen.pods, key=lambda pod: (not _cannot_run(pod), pod.created, pod.name))
    found = [_of_pod(pod, seen, worked) for pod in in_order if pod.is_live]
    found += [_of_job(job, pods[job.uid], seen, worked) for job in seen.jobs]
    found += [_of_deployment(each, seen) for each in seen.deployments if not each.deleted]
    return filter(None, found)


def _last_work(seen: Snapshot, pods: dict[str, list[Pod]]) -> float:
    """When a Job last had all its pods running. While one does, the others are waiting for their turn."""
    times = [job.ended for job in seen.jobs]
    for job in seen.jobs:
        if sum(bool(pod.started) and pod.is_live and not pod.exit for pod in pods[job.uid]) >= job.pod_count:
            times.append(seen.now)
    return max(times, default=0.0)


def _of_pod(pod: Pod, seen: Snapshot, worked: float) -> _Trouble | None:
    if pod.deleted:
        stuck = Problem("PodStuck", f"Pod {pod.name} does not end; if its node is gone, delete it with --force")
        return _Trouble(stuck) if seen.now - pod.deleted > _STUCK_SECONDS else None
    if pod.component == "worker" and not pod.controller and pod.exit and seen.now - pod.exit.finished > _STUCK_SECONDS:
        return _Trouble(Problem("PodStuck", f"Pod {pod.name} has no Job, and runs on without its worker; delete it"))
    if _is_superseded(pod, seen):
        return None
    if problem := _cannot_run(pod):
        return _Trouble(problem)
    if pod.phase != "Pending" or seen.now - pod.created < PATIENCE_SECONDS:
        return None
    if pod.unschedulable:
        problem = _unschedulable(pod, seen)
    elif pod.uid in seen.warnings:
        problem = Problem("PodCannotStart", f"Pod {pod.name}: {seen.warnings[pod.uid]}")
    else:
        causes = "a scheduling gate, a missing scheduler, an image pull or an init container may hold it"
        problem = Problem("PodPending", f"Pod {pod.name} has not started; {causes}")
    # A claim may yet be bound, and a new node's network come up. Nobody but a person creates what is missing.
    if '" not found' in problem.message or "non-existent" in problem.message:
        return _Trouble(problem)
    return _Trouble(problem, max(pod.created, worked) if pod.component == "worker" else pod.created)


def _is_superseded(pod: Pod, seen: Snapshot) -> bool:
    """Its Job or Deployment is gone, or now asks for another pod. Kubernetes can leave such a pod for a long time."""
    if not pod.controller:
        return False
    if pod.component == "worker":
        return all(job.uid != pod.controller for job in seen.jobs)
    return not any(_is_pod_of(deployment, pod) for deployment in seen.deployments)


def _is_pod_of(deployment: Deployment, pod: Pod) -> bool:
    """Of its present template."""
    mark = deployment.template.get("metadata", {}).get("annotations", {}).get(objects.TEMPLATE)
    is_its_kind = (pod.component, pod.server) == (deployment.component, deployment.server)
    return is_its_kind and pod.annotations.get(objects.TEMPLATE) == mark


def _cannot_run(pod: Pod) -> Problem | None:
    for waiting in pod.waiting:
        if waiting.reason in PULL_FAILURES:
            return Problem("ImagePullFailed", f"Pod {pod.name}: {waiting.message or waiting.reason}")
        if waiting.reason == "CrashLoopBackOff" and (last := waiting.last_exit):
            how = "ran out of memory" if last.reason == "OOMKilled" else exit_summary(last.code, last.message)
            return Problem("CrashLooping", f"Pod {pod.name} keeps failing; it last {how}")
        if waiting.reason.endswith("Error"):
            return Problem("PodCannotStart", f"Pod {pod.name}: {waiting.message or waiting.reason}")
    return None


def _unschedulable(pod: Pod, seen: Snapshot) -> Problem:
    message = f"Pod {pod.name}: {pod.unschedulable.partition(' preemption:')[0].strip()}"
    if "persistentvolumeclaim" in pod.unschedulable.lower():
        return Problem("ClaimUnavailable", message)
    if pod.component == "vllm" and any(other.ready for other in seen.pods_of("vllm")):
        message += " If it is to replace a running server, serving.rollout: stop-first frees that one's GPUs first."
    return Problem("Unschedulable", message)


def _of_job(job: Job, pods: list[Pod], seen: Snapshot, worked: float) -> _Trouble | None:
    if job.deleted:
        is_stuck = seen.now - job.deleted > _STUCK_SECONDS and not (job.ending or pods)
        stuck = Problem("JobStuck", f"Job {job.name} is deleted but does not go; see its metadata.finalizers")
        return _Trouble(stuck) if is_stuck else None
    if job.uid in seen.warnings:
        problem = _not_created(f"Job {job.name}", seen.warnings[job.uid])
        waits_its_turn = "exceeded quota" in problem.message and seen.now - worked < _QUOTA_RETRY_SECONDS
        return _Trouble(problem, worked if waits_its_turn else None)
    since = max(job.created, job.suspension_changed, worked)
    if not (job.suspended or job.ending or pods):
        return _Trouble(Problem("PodPending", f"Job {job.name} has no pod, and no event says why"), since)
    if job.suspended and not (job.suspended_by_us or job.ending) and worked < seen.now:
        message = f"Job {job.name} waits to be admitted: something other than PALM has suspended it"
        if queue := job.labels.get(objects.QUEUE):
            advice = "`kubectl describe workloads` says why; check that Kueue runs and has this LocalQueue"
            message = f"Job {job.name} waits to be admitted by the queue {queue}. If that lasts, {advice}"
        return _Trouble(Problem("NotAdmitted", message), since)
    return None


def _of_deployment(deployment: Deployment, seen: Snapshot) -> _Trouble | None:
    what = f"Deployment {deployment.name}"
    if objects.RENAMED_FROM in deployment.annotations:
        return None
    is_ours = objects.SCALED_TO_ZERO in deployment.annotations
    if not (deployment.wanted or is_ours or deployment.server in asleep_servers(seen)):
        field = "serving.replicas" if deployment.server else "serving.router.replicas"
        return _Trouble(Problem("ScaledToZero", f"{what} was scaled to zero, not by PALM; scale it up, or set {field}"))
    if deployment.paused and not deployment.rolled_out and seen.now - deployment.changed >= PATIENCE_SECONDS:
        return _Trouble(Problem("RolloutPaused", f"{what} is paused; `kubectl rollout resume` lets it go on"))
    pods = [pod for pod in seen.pods if pod.is_live and not pod.deleted and _is_pod_of(deployment, pod)]
    # The condition also tells of an earlier template's pods, until the new ones have taken over.
    is_settled = seen.now - deployment.changed >= PATIENCE_SECONDS
    if deployment.cannot_create and is_settled and len(pods) < deployment.wanted:
        return _Trouble(_not_created(what, deployment.cannot_create))
    # A pod that has not started has a deadline of its own.
    if deployment.overdue and not any(pod.phase == "Pending" for pod in pods):
        return _Trouble(Problem("RolloutOverdue", f"{what} has made no progress for half an hour; see its pods' logs"))
    return None


def _not_created(what: str, message: str) -> Problem:
    return Problem("QuotaExceeded" if "quota" in message else "PodRefused", f"{what}: {message}")
