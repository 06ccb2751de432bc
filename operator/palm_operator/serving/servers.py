"""The manifests that serve a portfolio: vLLM for the survivors, and the router."""

import re
from collections.abc import Iterable
from itertools import pairwise

from palm_engine.core.digests import digest
from palm_engine.serving.liveness import QUESTION_SECONDS
from palm_engine.serving.routes import EndpointKey, Routes
from palm_engine.serving.vllm import (
    DRAIN_SECONDS,
    Folders,
    Server,
    liveness_command,
    vllm_command,
    vllm_environment,
    with_linked_cache,
)
from palm_engine.spec import PortfolioSpec
from palm_operator.controller.settings import Settings
from palm_operator.kube import objects, pods
from palm_operator.kube.objects import PORT, Kind, Object, Owner, child_name
from palm_operator.kube.snapshot import MAIN
from palm_operator.serving.log_writer import log_writer_settings, with_log_writer

ROUTES_KEY = "routes.json"

_ADAPTER_PATH = re.compile(r'"path": (".*")')
_FETCHED_FOLDER = "/palm/fetched"
_ENDPOINT_KEYS = "/palm/endpoint-keys"
_POD_SETTINGS = ("gpus", "maxModelLength", "extraArgs", "frozenSeconds")
_PORTS = [{"name": "http", "containerPort": PORT}]
# Nodes learn a moment late that a pod has joined or left a Service.
_JOIN_SECONDS = 2
_LEAVE_SECONDS = 5
_GRACE_SECONDS = _LEAVE_SECONDS + DRAIN_SECONDS + 10
_LOADING_SECONDS = 3600


def server_name(portfolio: str, key: str) -> str:
    return child_name(portfolio, key)


def router_name(portfolio: str) -> str:
    return child_name(portfolio, "router")


def routes_name(portfolio: str) -> str:
    return child_name(portfolio, "routes")


def server_service(owner: Owner, server: Server, annotations: dict[str, str] | None = None) -> Object:
    labels = {**owner.labels("vllm"), objects.SERVER: server.key}
    annotations = {objects.POLICIES: ",".join(server.policies), **(annotations or {})}
    return _service(owner, server_name(owner.name, server.key), labels, annotations)


def server_deployment(owner: Owner, spec: PortfolioSpec, server: Server, settings: Settings, name: str = "") -> Object:
    serving, storage = spec.serving, spec.storage
    volumes, mounts = pods.claim(storage, read_only=True)
    fields: Object = {"volumes": volumes, "terminationGracePeriodSeconds": _GRACE_SECONDS}
    if storage.url and server.stored_keys:
        volumes.append({"name": "palm-fetched", "emptyDir": {}})
        mounts.append({"name": "palm-fetched", "mountPath": _FETCHED_FOLDER})
        fetch = pods.container(
            "fetch",
            settings.router_image,
            settings.pull_policy,
            ["python", "-m", "palm_engine.serving.fetch", f"--store={storage.url}", f"--into={_FETCHED_FOLDER}"],
            args=server.stored_keys,
            env=serving.pod.env,
            envFrom=pods.credentials(storage),
            volumeMounts=mounts + serving.pod.volume_mounts,
            resources=pods.resources(serving.pod, 0),
        )
        fields["initContainers"] = [fetch]
    folders = Folders(root=pods.STORE_FOLDER, store=_FETCHED_FOLDER if storage.url else pods.STORE_FOLDER)
    command = vllm_command(server, spec, folders, "0.0.0.0", PORT)
    main = pods.container(
        MAIN,
        serving.pod.image or settings.vllm_image,
        settings.pull_policy,
        with_linked_cache(command, pods.HUB_CACHE, "/tmp/hub") if storage.model_cache else command,
        env=pods.variables(vllm_environment(spec)) + pods.hub_token(spec),
        ports=_PORTS,
        volumeMounts=mounts,
        lifecycle={"preStop": {"sleep": {"seconds": _LEAVE_SECONDS}}},
        **_probes("/health", _engine_probe(serving.frozen_seconds)),
    )
    labels = {**owner.labels("vllm"), objects.SERVER: server.key}
    annotations = {objects.POLICIES: ",".join(server.policies)}
    metadata = {"labels": labels, "annotations": annotations}
    template = pods.template(serving.pod, metadata, main, serving.gpus, settings.pod_defaults, **fields)
    chosen = {key: value for key, value in serving.changed().items() if key in _POD_SETTINGS}
    token = spec.hub_token_secret and spec.hub_token_secret.changed()
    model = [server.model.location, server.trust_remote_code]
    parts = [chosen, serving.pod.changed(), storage.changed("model_cache"), token, model, *pods.common_metadata(spec)]
    annotations = {**annotations, objects.POD_DIGEST: digest(*parts)}
    name = name or server_name(owner.name, server.key)
    return _deployment(owner, name, labels, annotations, template, serving.replicas, serving.rollout == "stop-first")


def loaded_paths(template: Object) -> list[str]:
    """Where a vLLM pod reads its tokenizer and adapters. The digest of released Deployments does not cover these."""
    words = [
        word for each in template["spec"]["containers"] if each["name"] == MAIN for word in each.get("command", [])
    ]
    tokenizers = [path for option, path in pairwise(words) if option == "--tokenizer"]
    return tokenizers + [path for word in words if word.startswith("{") for path in _ADAPTER_PATH.findall(word)]


def routes_config_map(owner: Owner, routes: Routes, servers: list[Server], now: float) -> Object:
    annotations = {objects.SERVERS: ",".join(server.key for server in servers), objects.CHANGED: objects.timestamp(now)}
    data = {ROUTES_KEY: routes.model_dump_json()}
    return owner.child(Kind.ConfigMap, routes_name(owner.name), owner.labels("router"), annotations, data=data)


def router_service(owner: Owner) -> Object:
    return _service(owner, owner.name, owner.labels("router"), {})


def router_deployment(
    owner: Owner, spec: PortfolioSpec, settings: Settings, keys: Iterable[EndpointKey] = ()
) -> Object:
    """`keys` are those of the hosted survivors."""
    router, secret = spec.serving.router, spec.serving.api_key_secret
    command = ["python", "-m", "palm_engine.serving.router", f"--routes=/palm/routes/{ROUTES_KEY}", "--host=0.0.0.0"]
    command += [f"--port={PORT}", f"--drain-delay={_LEAVE_SECONDS}", f"--drain-timeout={DRAIN_SECONDS}"]
    # Whole folders, as the kubelet does not update a file that is mounted alone.
    volumes: list[Object] = [{"name": "palm-routes", "configMap": {"name": routes_name(owner.name)}}]
    mounts = [{"name": "palm-routes", "mountPath": "/palm/routes", "readOnly": True}]
    if secret:
        items = [{"key": secret.key, "path": "keys"}]
        volumes.append({"name": "palm-keys", "secret": {"secretName": secret.name, "items": items}})
        mounts.append({"name": "palm-keys", "mountPath": "/palm/keys", "readOnly": True})
        command.append("--api-key-file=/palm/keys/keys")
    # Optional, so that a missing Secret takes down its own policy and not the router, which says what is missing.
    sources = [
        {"secret": {"name": each.secret, "items": [{"key": each.key, "path": variable}], "optional": True}}
        for variable, each in sorted({each.variable: each for each in keys}.items())
    ]
    if sources:
        volumes.append({"name": "palm-endpoint-keys", "projected": {"sources": sources}})
        mounts.append({"name": "palm-endpoint-keys", "mountPath": _ENDPOINT_KEYS, "readOnly": True})
        command.append(f"--endpoint-keys={_ENDPOINT_KEYS}")
    main = pods.container(
        MAIN,
        router.pod.image or settings.router_image,
        settings.pull_policy,
        command,
        ports=_PORTS,
        volumeMounts=mounts,
        resources={} if router.pod.resources else {"requests": {"cpu": "50m", "memory": "96Mi"}},
        **_probes("/readyz", _http_probe("/healthz", 20, 6)),
    )
    labels = owner.labels("router")
    fields = {"volumes": volumes, "terminationGracePeriodSeconds": _GRACE_SECONDS}
    fields = with_log_writer(fields, main, owner, spec, settings)
    template = pods.template(router.pod, {"labels": labels}, main, 0, settings.pod_defaults, **fields)
    annotations = {
        objects.POD_DIGEST: digest(
            router.pod.changed(),
            secret and secret.changed(),
            *pods.common_metadata(spec),
            *sources,
            *log_writer_settings(spec),
        ),
        objects.DEFAULT_IMAGE: settings.router_image,
        objects.OPERATOR_STARTED: objects.timestamp(settings.started),
    }
    return _deployment(owner, router_name(owner.name), labels, annotations, template, router.replicas, False)


def network_policy(owner: Owner) -> Object:
    rule = {"from": [{"podSelector": {"matchLabels": owner.selector("router")}}], "ports": [{"port": PORT}]}
    spec = {"podSelector": {"matchLabels": owner.selector("vllm")}, "policyTypes": ["Ingress"], "ingress": [rule]}
    return owner.child(Kind.NetworkPolicy, child_name(owner.name, "vllm"), owner.labels("vllm"), spec=spec)


def _selector(labels: dict[str, str]) -> dict[str, str]:
    return {key: labels[key] for key in (objects.PORTFOLIO, objects.COMPONENT, objects.SERVER) if key in labels}


def _service(owner: Owner, name: str, labels: dict[str, str], annotations: dict[str, str]) -> Object:
    spec = {"selector": _selector(labels), "ports": [{"name": "http", "port": PORT, "targetPort": "http"}]}
    return owner.child(Kind.Service, name, labels, annotations, spec=spec)


def _deployment(
    owner: Owner,
    name: str,
    labels: dict[str, str],
    annotations: dict[str, str],
    template: Object,
    replicas: int | None,
    stop_first: bool,
) -> Object:
    # Tells the pods of this template from those that an edit has left behind.
    template = pods.merged(
        template, {"metadata": {"annotations": {objects.TEMPLATE: digest(template, owner.for_pods)}}}
    )
    spec: Object = {
        "selector": {"matchLabels": _selector(labels)},
        "template": template,
        "strategy": {"rollingUpdate": {"maxSurge": int(not stop_first), "maxUnavailable": int(stop_first)}},
        "minReadySeconds": _JOIN_SECONDS,
        "progressDeadlineSeconds": _LOADING_SECONDS // 2,
        "revisionHistoryLimit": 2,
    }
    if replicas:
        spec["replicas"] = replicas
    whole = digest(annotations[objects.POD_DIGEST], replicas, stop_first)
    return owner.child(Kind.Deployment, name, labels, {**annotations, objects.DIGEST: whole}, spec=spec)


def _probes(ready: str, liveness: Object) -> Object:
    return {
        "startupProbe": _http_probe(ready, 2, _LOADING_SECONDS // 2),
        "readinessProbe": _http_probe(ready, 5, 3),
        "livenessProbe": liveness,
    }


def _http_probe(path: str, period: int, failures: int) -> Object:
    target = {"path": path, "port": "http"}
    return {"httpGet": target, "periodSeconds": period, "timeoutSeconds": 10, "failureThreshold": failures}


def _engine_probe(frozen_seconds: int) -> Object:
    """Each pod tests its own engine: behind a Service, the router cannot tell one replica from another."""
    return {
        "exec": {"command": liveness_command(PORT, frozen_seconds)},
        "periodSeconds": 20,
        "timeoutSeconds": frozen_seconds + 4 * QUESTION_SECONDS,
        "failureThreshold": 2,
        # A frozen engine will finish no request, however long it is given.
        "terminationGracePeriodSeconds": _LEAVE_SECONDS + 1,
    }
