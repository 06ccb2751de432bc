"""The container beside a router that writes its traffic log.

The router gets only a socket to it. The writer gets the log's own folder of the claim, or the bucket's credentials.
"""

from palm_engine.spec import PortfolioSpec
from palm_engine.store.traffic import log_key
from palm_operator.controller.settings import Settings
from palm_operator.kube import pods
from palm_operator.kube.objects import Object, Owner

_SOCKET = "/palm/log-writer/socket"
_FOLDER = "/palm/log"
_HOME = "palm-log-home"


def with_log_writer(fields: Object, main: Object, owner: Owner, spec: PortfolioSpec, settings: Settings) -> Object:
    """`fields` of the router's pod, with the writer and with `main`, the router, connected to it."""
    log, storage, pod = spec.serving.log, spec.storage, spec.serving.router.pod
    if log is None:
        return fields
    key = log_key(f"{owner.namespace}/{owner.name}")
    into = f"{storage.url.rstrip('/')}/{key}" if storage.url else _FOLDER
    volumes, claims = ([], []) if storage.url else pods.claim(storage, read_only=False)
    socket = {"name": "palm-log-writer", "mountPath": _SOCKET.rpartition("/")[0]}
    command = ["python", "-m", "palm_engine.serving.log_writer", f"--into={into}", f"--socket={_SOCKET}"]
    writer = pods.container(
        "log-writer",
        pod.image or settings.router_image,
        settings.pull_policy,
        [*command, f"--retention-days={log.retention_days}"],
        # It starts before the router and ends after it, so it gets the last entries.
        restartPolicy="Always",
        env=pod.env,
        # A missing Secret must stop the log, not the router.
        envFrom=[{"secretRef": {**each["secretRef"], "optional": True}} for each in pods.credentials(storage)],
        volumeMounts=[
            socket,
            *({**claim, "mountPath": _FOLDER, "subPath": key} for claim in claims),
            *pod.volume_mounts,
        ],
        resources=pods.resources(pod, 0) or {"requests": {"cpu": "20m", "memory": "96Mi"}},
    )
    # Through the writer's process or its home, the router could take its credentials.
    writer["volumeMounts"] = [
        {**mount, "name": _HOME} if mount["name"] == "palm-tmp" else mount for mount in writer["volumeMounts"]
    ]
    router = pods.merged(main, {"command": [*main["command"], f"--log-socket={_SOCKET}"], "volumeMounts": [socket]})
    volumes = [*fields["volumes"], *volumes, *({"name": name, "emptyDir": {}} for name in (socket["name"], _HOME))]
    containers = {"initContainers": [writer], "containers": [router]}
    return {**fields, **containers, "volumes": volumes, "shareProcessNamespace": False}


def log_writer_settings(spec: PortfolioSpec) -> list[object]:
    """For the digest of the router's pod. The rate reaches it in the routes, without a restart."""
    return [log.retention_days, spec.storage.changed("model_cache")] if (log := spec.serving.log) else []
