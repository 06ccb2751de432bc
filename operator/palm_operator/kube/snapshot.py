"""What one listing of the cluster found, reduced to the facts that decisions use."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

from palm_engine.compat.task_format import task_type
from palm_engine.serving.routes import RouterReport
from palm_engine.tasks import Task
from palm_operator.kube import objects
from palm_operator.kube.objects import Kind, Object, Owner, controller_uid, seconds

MAIN = "main"
SUSPENDER = f"{objects.MANAGER}-suspend"
"""The field manager with which the operator suspends Jobs, so that it resumes none that somebody else suspended."""


@dataclass(frozen=True, kw_only=True)
class Child:
    kind: Kind
    name: str
    uid: str = ""
    version: str = ""
    controller: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    annotations: dict[str, str] = field(default_factory=dict)
    created: float = 0.0
    deleted: float = 0.0
    """When its grace period ends; 0 unless it is being deleted."""

    @classmethod
    def of(cls, kind: Kind, item: Object) -> Self:
        metadata = item["metadata"]
        return cls(
            kind=kind,
            name=metadata["name"],
            uid=metadata.get("uid", ""),
            version=metadata.get("resourceVersion", ""),
            controller=controller_uid(item),
            labels=metadata.get("labels", {}),
            annotations=metadata.get("annotations", {}),
            created=seconds(metadata.get("creationTimestamp")),
            deleted=seconds(metadata.get("deletionTimestamp")),
            **cls._facts(item),
        )

    @staticmethod
    def _facts(item: Object) -> dict[str, Any]:
        return {}

    @property
    def component(self) -> str:
        return self.labels.get(objects.COMPONENT, "")

    @property
    def task(self) -> str:
        return self.labels.get(objects.TASK, "")

    @property
    def tasks(self) -> list[str]:
        """Those of its batch, or its one task."""
        return self.annotations.get(objects.TASKS, self.task).split(",")

    @property
    def is_light(self) -> bool:
        return self.task_type is not None and self.task_type.runs_on.is_light

    @property
    def task_type(self) -> type[Task] | None:
        return task_type(self.labels.get(objects.TASK_KIND, ""))

    @property
    def server(self) -> str:
        return self.labels.get(objects.SERVER, "")


@dataclass(frozen=True, kw_only=True)
class Job(Child):
    kind: Kind = Kind.Job
    ending: str = ""
    """`Complete`, or why it failed; empty until it has ended."""
    ended: float = 0.0
    suspended: bool = False
    suspended_by_us: bool = False
    suspension_changed: float = 0.0
    """When Kubernetes last suspended or resumed it."""
    pod_count: int = 1
    backoff_limit: int = 0
    deadline: float = math.inf
    """When Kubernetes ends it."""
    kept_seconds: int | None = None
    """How long after its end Kubernetes deletes it. Only a cluster's policy sets this."""

    @staticmethod
    def _facts(item: Object) -> dict[str, Any]:
        complete, failed = _condition(item, "Complete"), _condition(item, "Failed")
        suspension = _condition(item, "Suspended") or _condition(item, "Suspended", "False")
        started, allowed = item.get("status", {}).get("startTime"), item["spec"].get("activeDeadlineSeconds")
        managers = [entry["manager"] for entry in item["metadata"].get("managedFields", [])]
        return {
            "ending": "Complete" if complete else (failed.get("reason") or "Failed") if failed else "",
            "ended": seconds((complete or failed).get("lastTransitionTime")),
            "suspended": item["spec"].get("suspend", False),
            "suspended_by_us": SUSPENDER in managers,
            "suspension_changed": seconds(suspension.get("lastTransitionTime")),
            "pod_count": item["spec"].get("completions") or 1,
            "backoff_limit": item["spec"].get("backoffLimit", 0),
            "deadline": seconds(started) + allowed if started and allowed else math.inf,
            "kept_seconds": item["spec"].get("ttlSecondsAfterFinished"),
        }


@dataclass(frozen=True)
class Exit:
    code: int
    reason: str = ""
    message: str = ""
    finished: float = 0.0

    @classmethod
    def of(cls, state: Object) -> "Exit | None":
        if not (ended := state.get("terminated")):
            return None
        return cls(
            ended["exitCode"], ended.get("reason", ""), ended.get("message", ""), seconds(ended.get("finishedAt"))
        )


@dataclass(frozen=True)
class Waiting:
    """A container that is not running."""

    reason: str
    message: str = ""
    last_exit: Exit | None = None


@dataclass(frozen=True, kw_only=True)
class Pod(Child):
    kind: Kind = Kind.Pod
    phase: str = "Pending"
    ready: bool = False
    address: str = ""
    started: float = 0.0
    """When its main container did."""
    exit: Exit | None = None
    """How its main container ended."""
    failure: str = ""
    """What the kubelet said, where it ended the pod."""
    disrupted: bool = False
    disruption: str = ""
    """Why, in the words of whoever evicted it."""
    unschedulable: str = ""
    tolerations: tuple[Object, ...] = ()
    """Only while it has no node."""
    waiting: tuple[Waiting, ...] = ()
    stop_asked: float = 0.0

    @staticmethod
    def _facts(item: Object) -> dict[str, Any]:
        status, metadata = item.get("status", {}), item["metadata"]
        containers = [*status.get("initContainerStatuses", []), *status.get("containerStatuses", [])]
        main: Object = next((each.get("state", {}) for each in containers if each["name"] == MAIN), {})
        scheduled = _condition(item, "PodScheduled", "False")
        deleted = seconds(metadata.get("deletionTimestamp"))
        return {
            "phase": status.get("phase", "Pending"),
            "ready": bool(_condition(item, "Ready")),
            "address": status.get("podIP", ""),
            "started": seconds((main.get("running") or main.get("terminated") or {}).get("startedAt")),
            "exit": Exit.of(main),
            "failure": status.get("message", ""),
            "disrupted": bool(_condition(item, "DisruptionTarget")),
            "disruption": _condition(item, "DisruptionTarget").get("message", ""),
            "unschedulable": scheduled.get("message", "") if scheduled.get("reason") == "Unschedulable" else "",
            "tolerations": tuple(item.get("spec", {}).get("tolerations", ())) if scheduled else (),
            "waiting": tuple(filter(None, map(_waiting, containers))),
            "stop_asked": deleted and deleted - metadata.get("deletionGracePeriodSeconds", 0),
        }

    @property
    def is_live(self) -> bool:
        return self.phase not in ("Succeeded", "Failed")


@dataclass(frozen=True, kw_only=True)
class Deployment(Child):
    kind: Kind = Kind.Deployment
    wanted: int = 1
    available: int = 0
    rolled_out: bool = True
    """All of its pods are of its present template."""
    cannot_create: str = ""
    overdue: bool = False
    paused: bool = False
    changed: float = 0.0
    """When its rollout last made progress."""
    template: Object = field(default_factory=dict)

    @staticmethod
    def _facts(item: Object) -> dict[str, Any]:
        status = item.get("status", {})
        current = status.get("observedGeneration", 0) >= item["metadata"].get("generation", 1)
        progress = [each for each in status.get("conditions") or [] if each["type"] == "Progressing"]
        return {
            "wanted": item["spec"].get("replicas", 1),
            "available": status.get("availableReplicas", 0),
            "rolled_out": current and status.get("updatedReplicas", 0) == status.get("replicas", 0),
            "cannot_create": _condition(item, "ReplicaFailure").get("message", "") if current else "",
            "overdue": current and bool(_condition(item, "Progressing", "False")),
            "paused": item["spec"].get("paused", False),
            "changed": seconds(progress[0].get("lastUpdateTime")) if progress else 0.0,
            "template": item["spec"]["template"],
        }


@dataclass(frozen=True, kw_only=True)
class ConfigMap(Child):
    kind: Kind = Kind.ConfigMap
    data: dict[str, str] = field(default_factory=dict)

    @staticmethod
    def _facts(item: Object) -> dict[str, Any]:
        return {"data": item.get("data", {})}


@dataclass(frozen=True)
class Snapshot:
    """Pods are those with the Portfolio's labels; everything else is also owned by it."""

    owner: Owner
    now: float
    jobs: list[Job] = field(default_factory=list)
    pods: list[Pod] = field(default_factory=list)
    deployments: list[Deployment] = field(default_factory=list)
    others: list[Child] = field(default_factory=list)
    """Services, NetworkPolicies and ConfigMaps."""
    routes: ConfigMap | None = None
    reports: dict[str, RouterReport] = field(default_factory=dict)
    """By the name of each router pod that answered."""
    warnings: dict[str, str] = field(default_factory=dict)
    """By uid, the last warning event of a few objects that are late and whose status does not say why."""
    orphans: list[Child] = field(default_factory=list)
    """Those with the Portfolio's labels and no owner, as a restore or an orphaning delete leaves them."""

    def pods_of(self, component: str) -> list[Pod]:
        return [pod for pod in self.pods if pod.component == component]

    def pods_by_job(self) -> dict[str, list[Pod]]:
        grouped: dict[str, list[Pod]] = {job.uid: [] for job in self.jobs}
        for pod in self.pods:
            grouped.get(pod.controller, []).append(pod)
        return grouped

    def find(self, manifest: Object) -> Child | None:
        wanted = (manifest["kind"], manifest["metadata"]["name"])
        return next(
            (child for child in (*self.deployments, *self.others) if (child.kind.name, child.name) == wanted), None
        )


def _condition(item: Object, kind: str, status: str = "True") -> Object:
    conditions = item.get("status", {}).get("conditions") or []
    return next((found for found in conditions if found["type"] == kind and found["status"] == status), {})


def _waiting(container: Object) -> Waiting | None:
    state, last_exit = container.get("state", {}), Exit.of(container.get("lastState", {}))
    if waiting := state.get("waiting"):
        return Waiting(waiting.get("reason", ""), waiting.get("message", ""), last_exit)
    # A container that keeps crashing is also seen between its back-offs, starting or just ended.
    if last_exit and last_exit.code and not container.get("ready") and container.get("restartCount", 0) > 1:
        return Waiting("CrashLoopBackOff", "", last_exit)
    return None
