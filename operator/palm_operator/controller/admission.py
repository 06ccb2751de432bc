"""What the operator refuses beyond the spec's own checks: above all, pods that would give their author privilege.

The operator creates pods with its own rights, so these rules hold whatever Pod Security level the namespace enforces.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.spec import GROUP, Pod, PortfolioSpec, parse_stored_spec
from palm_operator.kube.objects import COMPONENT, MANAGED_BY, Object
from palm_operator.tasks.jobs import worker_spec

_CONFIG_MAP_BYTES = 2**20 - 1024
_VOLUMES = {
    "configMap", "csi", "downwardAPI", "emptyDir", "ephemeral", "image", "persistentVolumeClaim", "projected", "secret",
}  # fmt: skip
_PROJECTED = {"configMap", "clusterTrustBundle", "downwardAPI", "secret"}
_NEVER_IN_A_POD = (
    "serviceAccountName", "serviceAccount", "automountServiceAccountToken", "hostNetwork", "hostPID", "hostIPC",
    "nodeName", "ephemeralContainers",
)  # fmt: skip
_HANDLERS = ("livenessProbe", "readinessProbe", "startupProbe", "postStart", "preStop")


def _confined(profile: Any) -> bool:
    return isinstance(profile, dict) and profile.get("type") in ("RuntimeDefault", "Localhost")


def _no_capability(change: Any) -> bool:
    if not isinstance(change, dict):
        return False
    return change.get("add", []) in ([], ["NET_BIND_SERVICE"]) and change.get("drop", ["ALL"]) == ["ALL"]


# A field that is not listed, such as one of a later Kubernetes, is refused.
_SECURITY: dict[str, Callable[[Any], bool]] = {
    "allowPrivilegeEscalation": lambda value: value is False,
    "privileged": lambda value: value is False,
    "runAsNonRoot": lambda value: value is True,
    "runAsUser": lambda value: value != 0,
    "procMount": lambda value: value == "Default",
    "capabilities": _no_capability,
    "seccompProfile": _confined,
    "appArmorProfile": _confined,
    **dict.fromkeys(
        ("runAsGroup", "fsGroup", "fsGroupChangePolicy", "supplementalGroups", "supplementalGroupsPolicy"),
        lambda value: True,
    ),
    "readOnlyRootFilesystem": lambda value: True,
}


def admit(portfolio: Object) -> PortfolioSpec:
    spec = parse_stored_spec(portfolio)
    pods = {"jobs.pod": spec.jobs.pod, "serving.pod": spec.serving.pod, "serving.router.pod": spec.serving.router.pod}
    pods["jobs.evaluation.pod"] = spec.jobs.evaluation.pod
    for field, pod in pods.items():
        if path := next(_privileges(pod, f"spec.{field}"), None):
            raise InputError(f"{path}: a Portfolio may not set this, as it reaches beyond its own pods; remove it")
    common = spec.common_metadata
    reserved = [*_in_metadata(common.changed(), "spec.commonMetadata")]
    reserved += [f"spec.commonMetadata.labels.{key}" for key in common.labels if key == "app.kubernetes.io/name"]
    if reserved:
        raise InputError(f"{reserved[0]}: PALM or Kubernetes sets this; remove it")
    if spec.storage.url and not spec.storage.url.startswith("s3://"):
        raise InputError("spec.storage.url: on a cluster this is an s3:// URL; for a volume, use storage.claimName")
    if len(json.dumps(worker_spec(spec), ensure_ascii=False).encode()) > _CONFIG_MAP_BYTES:
        raise InputError("spec: workers get it in a ConfigMap, which holds 1 MiB; move inline prompts to a file")
    return spec


def _privileges(pod: Pod, at: str) -> Iterator[str]:
    """The paths of the settings that are refused."""
    for side in ("requests", "limits"):
        _block(pod.resources, side, f"{at}.resources")
    yield from _in_spec({"priorityClassName": pod.priority_class_name, "volumes": pod.volumes}, at)
    at += ".override"
    if unknown := [key for key in pod.override if key not in ("metadata", "spec")]:
        raise InputError(f"{at}.{unknown[0]}: unknown field; an override is a pod template, with metadata and spec")
    yield from _in_metadata(_block(pod.override, "metadata", at), f"{at}.metadata")
    yield from _in_spec(_block(pod.override, "spec", at), f"{at}.spec")


def _in_metadata(metadata: Object, at: str) -> Iterator[str]:
    yield from (f"{at}.{key}" for key in metadata if key not in ("labels", "annotations"))
    reserved = (f"{GROUP}/", "batch.kubernetes.io/", "container.apparmor.security.", COMPONENT, MANAGED_BY)
    for group in ("labels", "annotations"):
        yield from (f"{at}.{group}.{key}" for key in _block(metadata, group, at) if key.startswith(reserved))


def _in_spec(spec: Object, at: str) -> Iterator[str]:
    yield from (f"{at}.{key}" for key in _NEVER_IN_A_POD if spec.get(key))
    if str(spec.get("priorityClassName")).startswith("system-"):
        yield f"{at}.priorityClassName"
    yield from _in_security(spec, at)
    for volume, path in _items(spec, "volumes", at):
        yield from (f"{path}.{key}" for key in volume if key != "name" and key not in _VOLUMES)
        for source, inner in _items(_block(volume, "projected", path), "sources", f"{path}.projected"):
            yield from (f"{inner}.{key}" for key in source if key not in _PROJECTED)
    for group in ("initContainers", "containers"):
        for container, path in _items(spec, group, at):
            yield from _in_container(container, path)


def _in_container(container: Object, at: str) -> Iterator[str]:
    if not container.get("name"):
        raise InputError(f"{at}.name: this field is required; PALM's own container is named main")
    yield from _in_security(container, at)
    yield from (f"{path}.hostPort" for port, path in _items(container, "ports", at) if port.get("hostPort"))
    # The kubelet would make these requests, from the node's network.
    for holder, path in ((container, at), (_block(container, "lifecycle", at), f"{at}.lifecycle")):
        for handler in _HANDLERS:
            for way in ("httpGet", "tcpSocket"):
                if _block(_block(holder, handler, path), way, f"{path}.{handler}").get("host"):
                    yield f"{path}.{handler}.{way}.host"


def _in_security(holder: Object, at: str) -> Iterator[str]:
    for key, value in _block(holder, "securityContext", at).items():
        if key not in _SECURITY or not _SECURITY[key](value):
            yield f"{at}.securityContext.{key}"


def _block(holder: Object, key: str, at: str) -> Object:
    if not isinstance(value := holder.get(key, {}), dict):
        raise InputError(f"{at}.{key}: should be a block of fields")
    return value


def _items(holder: Object, key: str, at: str) -> list[tuple[Object, str]]:
    if not isinstance(value := holder.get(key, []), list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f"{at}.{key}: should be a list of blocks")
    return [(item, f"{at}.{key}[{index}]") for index, item in enumerate(value)]
