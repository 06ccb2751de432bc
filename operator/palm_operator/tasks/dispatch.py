"""From the tasks that are due and the Jobs that exist to the Jobs to start, suspend, stop and clear away."""

from palm_engine.core.digests import digest
from palm_engine.records.reports import policy_of
from palm_engine.records.shards import Head
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks import Needs, Task
from palm_engine.tasks.batch import next_jobs
from palm_operator.controller.planner import Progress
from palm_operator.controller.settings import Settings
from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Create, Patch, ensure, remove
from palm_operator.kube.objects import Kind
from palm_operator.kube.snapshot import SUSPENDER, Child, Job, Pod, Snapshot
from palm_operator.status.stalls import PULL_FAILURES
from palm_operator.tasks import jobs

# Ended Jobs stay for their logs: this many of the latest that succeeded, and as many that failed.
KEPT_JOBS = 20
# Time enough to read a long report from a pod's log, even if the operator restarts meanwhile.
_KEPT_SECONDS = 300


def job_actions(
    seen: Snapshot, spec: PortfolioSpec, progress: Progress, head: Head, settings: Settings
) -> list[Action]:
    """Call this only once the ledger with every ended Job's report is saved."""
    due = {task.id for task in progress.due}
    pods, wanted_settings = seen.pods_by_job(), jobs.settings_digest(spec)
    starting = _to_start(seen, spec, progress.due, head)
    names = {task.id for task in starting}

    def is_wanted(job: Job) -> bool:
        if not due.isdisjoint(job.tasks):
            return True
        if job.is_light or progress.awaited is None:
            return not job.is_light
        # A run that the plan does not ask for just now, as while the base model is evaluated again, is still needed.
        # So is a Job of the first release, which trains and then evaluates.
        is_training = job.labels.get(objects.TASK_KIND) in ("train", "grpo")
        return job.task in progress.awaited or (is_training and job.labels.get(objects.POLICY) in awaited_policies)

    def must_go(job: Job) -> bool:
        if job.ending:
            return job.task in names
        if job.uid in head.counted or job.annotations.get(objects.STORE) != progress.store or not is_wanted(job):
            return True
        # Kueue would resume a Job that we suspended.
        if spec.suspend and objects.QUEUE in job.labels and not job.is_light:
            return True
        # Other default requests, or leaving out the uid, may get its pods admitted.
        is_refused = job.uid in seen.warnings and not any(pod.is_live for pod in pods[job.uid])
        if is_refused and job.annotations.get(objects.POD_DEFAULTS) != digest(settings.pod_defaults):
            return True
        return _is_outdated(job, pods[job.uid], wanted_settings, settings)

    awaited_policies = {policy_of(result) for result in progress.awaited or ()}
    going = [job for job in seen.jobs if must_go(job)]
    staying = [job for job in seen.jobs if not must_go(job)]
    active = [job for job in staying if not job.ending and not job.deleted]
    return [
        *remove(going),
        *_suspension([job for job in active if not job.is_light], spec.suspend),
        *_start(seen, spec, progress, starting, active, settings),
        *remove(_old_jobs(staying)),
        *remove(_unused(seen, spec, bool(due))),
    ]


def make_room(seen: Snapshot) -> list[Action]:
    """Where a quota on Jobs refuses the next, those that were only kept for their logs give way, oldest first."""
    ended = [job for job in seen.jobs if job.ending and not job.deleted]
    return remove(sorted(ended, key=lambda job: (job.ending != "Complete", job.ended))[:1])


def keep_until_read(seen: Snapshot) -> list[Action]:
    """Where a cluster's policy would delete a Job as soon as it ends, that is put off."""
    hurried = [job for job in seen.jobs if job.kept_seconds is not None and job.kept_seconds < _KEPT_SECONDS]
    change = {"spec": {"ttlSecondsAfterFinished": _KEPT_SECONDS}}
    return [Patch(job, change) for job in hurried if not (job.ending or job.deleted)]


def _is_outdated(job: Job, pods: list[Pod], wanted_settings: str, settings: Settings) -> bool:
    """A Job is never edited. One that is not under way is replaced, so that a corrected spec or chart takes effect."""
    if any(pod.phase in ("Running", "Succeeded") for pod in pods):
        return False
    new_image = job.annotations.get(objects.DEFAULT_IMAGE) != settings.trainer_image and job.created < settings.started
    cannot_pull = any(waiting.reason in PULL_FAILURES for pod in pods for waiting in pod.waiting)
    return job.annotations.get(objects.DIGEST) != wanted_settings or (new_image and cannot_pull)


def _to_start(seen: Snapshot, spec: PortfolioSpec, due: list[Task], head: Head) -> list[Task]:
    # A pod whose Job is gone still holds its GPUs, and may be writing a checkpoint.
    busy: list[Child] = [job for job in seen.jobs if not job.ending]
    busy += [pod for pod in seen.pods_of("worker") if pod.is_live]
    free = spec.jobs.parallelism - len({child.task for child in busy if not child.is_light})
    taken = {task for child in busy for task in child.tasks}
    taken |= {task for task, (_, until) in head.deferred.items() if until > seen.now}
    policies = {child.labels.get(objects.POLICY) for child in busy} - {""}
    waiting = [task for task in due if task.id not in taken and task.policy not in policies]
    if spec.suspend:
        # An edit of a suspended Portfolio still gets its estimate, and its selection.
        waiting = [task for task in waiting if task.needs is Needs.STORE]
    return next_jobs(waiting, free, spec.jobs.evaluation.policies_per_job, alone=head.lost)


def _suspension(active: list[Job], suspend: bool) -> list[Action]:
    return [
        Patch(job, {"spec": {"suspend": suspend}}, SUSPENDER)
        for job in active
        if job.suspended != suspend and (suspend or job.suspended_by_us)
    ]


def _start(
    seen: Snapshot, spec: PortfolioSpec, progress: Progress, tasks: list[Task], active: list[Job], settings: Settings
) -> list[Action]:
    if not tasks and not active:
        return []
    actions: list[Action] = []
    config_map = jobs.spec_config_map(seen.owner, spec)
    name = config_map["metadata"]["name"]
    if not seen.find(config_map) and (tasks or any(job.annotations.get(objects.SPEC) == name for job in active)):
        actions.append(Create(config_map))
    if any(job.pod_count > 1 for job in active) or any(jobs.node_count(spec, task) > 1 for task in tasks):
        actions += ensure(seen, [jobs.peers_service(seen.owner)])
    return actions + [Create(jobs.job(seen.owner, spec, task, progress.store, name, settings)) for task in tasks]


def _old_jobs(staying: list[Job]) -> list[Job]:
    ended = sorted((job for job in staying if job.ending), key=lambda job: (-job.ended, job.name))
    succeeded = [job for job in ended if job.ending == "Complete"]
    failed = [job for job in ended if job.ending != "Complete"]
    return succeeded[KEPT_JOBS:] + failed[KEPT_JOBS:]


def _unused(seen: Snapshot, spec: PortfolioSpec, more_to_do: bool) -> list[Child]:
    """The specs and the Service that no Job needs any more."""
    unfinished = [job for job in seen.jobs if not job.ending]
    needed = {job.annotations.get(objects.SPEC) for job in unfinished}
    if more_to_do:
        needed.add(jobs.spec_config_map(seen.owner, spec)["metadata"]["name"])
    return [
        child
        for child in seen.others
        if child.component == "worker"
        and (child.name not in needed if child.kind is Kind.ConfigMap else not (more_to_do or unfinished))
    ]
