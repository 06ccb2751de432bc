"""The kinds of object that the operator handles, and how a Portfolio's children are named and marked."""

import hashlib
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum
from typing import Any, NamedTuple

from palm_engine.core.digests import digest
from palm_engine.spec import GROUP, PLURAL
from palm_engine.spec.versions import STORED_VERSION

Object = dict[str, Any]

MANAGER = "palm-operator"
PORT = 8000

# Labels.
MANAGED_BY = "app.kubernetes.io/managed-by"
COMPONENT = "app.kubernetes.io/component"
PORTFOLIO = f"{GROUP}/portfolio"
TASK = f"{GROUP}/task"
TASK_KIND = f"{GROUP}/kind"
POLICY = f"{GROUP}/policy"
SERVER = f"{GROUP}/server"
QUEUE = "kueue.x-k8s.io/queue-name"
QUEUE_PRIORITY = "kueue.x-k8s.io/priority-class"

# Annotations that users set on a Portfolio.
RETRY = f"{GROUP}/retry"
REFRESH = f"{GROUP}/refresh"

# Annotations on children. The two digests cover what the user asked for, never how this release words it in a
# manifest: that is why an upgrade restarts nothing.
DIGEST = f"{GROUP}/digest"
POD_DIGEST = f"{GROUP}/pod-digest"
DEFAULT_IMAGE = f"{GROUP}/default-image"
POD_DEFAULTS = f"{GROUP}/pod-defaults"
OPERATOR_STARTED = f"{GROUP}/operator-started"
STORE = f"{GROUP}/store"
SPEC = f"{GROUP}/spec"
TASKS = f"{GROUP}/tasks"
RESULT = f"{GROUP}/result"
REASON = f"{GROUP}/reason"
OBJECTIVES = f"{GROUP}/objectives"
GPUS = f"{GROUP}/gpus"
POLICIES = f"{GROUP}/policies"
SERVERS = f"{GROUP}/servers"
CHANGED = f"{GROUP}/changed"
REVISION = f"{GROUP}/revision"
INHERITED = f"{GROUP}/inherited"
RELOAD = f"{GROUP}/reload"
SCALED_TO_ZERO = f"{GROUP}/scaled-to-zero"
TEMPLATE = f"{GROUP}/template"
DEPLOYMENT = f"{GROUP}/deployment"
REPLICAS = f"{GROUP}/replicas"
RENAMED_FROM = f"{GROUP}/renamed-from"


class Kind(Enum):
    # Every release's CRD serves this version, so the operator and the CRD can be upgraded in either order.
    Portfolio = (f"{GROUP}/{STORED_VERSION}", PLURAL)
    Job = ("batch/v1", "jobs")
    Deployment = ("apps/v1", "deployments")
    Service = ("v1", "services")
    ConfigMap = ("v1", "configmaps")
    Pod = ("v1", "pods")
    Event = ("v1", "events")
    NetworkPolicy = ("networking.k8s.io/v1", "networkpolicies")
    LimitRange = ("v1", "limitranges")
    ResourceQuota = ("v1", "resourcequotas")
    LocalQueue = ("kueue.x-k8s.io/v1beta2", "localqueues")

    def __init__(self, api_version: str, plural: str) -> None:
        self.api_version, self.plural = api_version, plural

    def path(self, namespace: str | None, name: str = "") -> str:
        root = "apis" if "/" in self.api_version else "api"
        scope = f"/namespaces/{namespace}" if namespace else ""
        return f"/{root}/{self.api_version}{scope}/{self.plural}/{name}".rstrip("/")


class Key(NamedTuple):
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class Problem(NamedTuple):
    """Why a Portfolio cannot go on."""

    reason: str
    message: str


def child_name(portfolio: str, suffix: str, limit: int = 63) -> str:
    """A DNS label. Where the Portfolio's name must be cut, a hash keeps it apart from others that begin alike."""
    if len(name := f"{portfolio}-{suffix}") <= limit:
        return name
    mark = hashlib.sha256(portfolio.encode()).hexdigest()[:6]
    return f"{portfolio[: limit - len(suffix) - len(mark) - 2].rstrip('-')}-{mark}-{suffix}"


@dataclass(frozen=True)
class Owner:
    """The Portfolio, as its children refer to it."""

    namespace: str
    name: str
    uid: str
    for_objects: Object = field(default_factory=dict, compare=False)
    """The user's `labels` and `annotations` for every child."""
    for_pods: Object = field(default_factory=dict, compare=False)

    def inherited(self) -> Object:
        """`for_objects`, with a record of their keys, by which one that the user withdraws is removed again."""
        given = {group: dict(self.for_objects.get(group, {})) for group in ("labels", "annotations")}
        if any(given.values()):
            record = {group: sorted(values) for group, values in given.items()} | {"digest": digest(given)}
            given["annotations"][INHERITED] = json.dumps(record)
        return given

    def selector(self, component: str) -> dict[str, str]:
        return {PORTFOLIO: self.name, COMPONENT: component}

    def labels(self, component: str) -> dict[str, str]:
        return {MANAGED_BY: MANAGER, "app.kubernetes.io/name": "palm", **self.selector(component)}

    def reference(self) -> Object:
        return {"apiVersion": Kind.Portfolio.api_version, "kind": "Portfolio", "name": self.name, "uid": self.uid}

    def controller_reference(self) -> Object:
        return {**self.reference(), "controller": True, "blockOwnerDeletion": True}

    def child(
        self, kind: Kind, name: str, labels: dict[str, str], annotations: dict[str, str] | None = None, **fields: Any
    ) -> Object:
        inherited = self.inherited()
        if template := fields.get("spec", {}).get("template"):
            own = template["metadata"]
            added = {group: values | own.get(group, {}) for group, values in self.for_pods.items() if values}
            fields["spec"] = {**fields["spec"], "template": {**template, "metadata": own | added}}
        metadata = {
            "name": name,
            "namespace": self.namespace,
            "labels": inherited["labels"] | labels,
            "annotations": inherited["annotations"] | (annotations or {}),
            "ownerReferences": [self.controller_reference()],
        }
        return {"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, **fields}

    def address(self, service: str) -> str:
        return f"http://{service}.{self.namespace}.svc:{PORT}"


def controller_uid(item: Object) -> str:
    references = item["metadata"].get("ownerReferences", [])
    return next((str(reference["uid"]) for reference in references if reference.get("controller")), "")


def seconds(timestamp: str | None) -> float:
    """Since 1970; 0 for none."""
    return datetime.fromisoformat(timestamp).timestamp() if timestamp else 0.0


def timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
