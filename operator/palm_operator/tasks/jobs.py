"""The manifests that carry out a task."""

import json

from palm_engine.compat.task_format import encode_task, first_release_id
from palm_engine.core.digests import digest
from palm_engine.records.release import Identity
from palm_engine.records.reports import STOPPED
from palm_engine.spec import Pod, PortfolioSpec, secret_variable
from palm_engine.spec.base import Affects
from palm_engine.store.needs import OWNER_VARIABLE
from palm_engine.tasks import Needs, PolicyTask, Task
from palm_operator.controller.settings import Settings
from palm_operator.kube import objects, pods
from palm_operator.kube.objects import Kind, Object, Owner, child_name
from palm_operator.kube.snapshot import MAIN

INDEX = "batch.kubernetes.io/job-completion-index"
FAILED_FOR_GOOD = 2
_JOB_UID = "batch.kubernetes.io/controller-uid"

# A run that is told to stop finishes its step and writes a checkpoint.
_GRACE_SECONDS = 600
# A pod's host name is the Job's name and an index of up to three digits.
_NAME_LENGTH = 59
_SPEC_FOLDER = "/palm/spec"
# Linux takes 128 KiB in one argument, and a selection lists its whole pool.
_ARGUMENT_LENGTH = 30_000


def worker_spec(spec: PortfolioSpec) -> Object:
    """Without defaults, so that an image of an earlier release meets no field that it does not know."""
    return spec.affecting(Affects.WORK | Affects.JOBS)


def spec_config_map(owner: Owner, spec: PortfolioSpec) -> Object:
    """Immutable: a pod that is started again after an edit must still do the task that its Job was named for."""
    text = json.dumps(worker_spec(spec), ensure_ascii=False, sort_keys=True)
    name = child_name(owner.name, f"spec-{digest(text)}")
    return owner.child(Kind.ConfigMap, name, owner.labels("worker"), immutable=True, data={"spec.json": text})


def peers_service(owner: Owner) -> Object:
    """Gives the pods of a run names by which they find each other before any is ready."""
    spec = {"clusterIP": "None", "publishNotReadyAddresses": True, "selector": owner.selector("worker")}
    return owner.child(Kind.Service, child_name(owner.name, "workers"), owner.labels("worker"), spec=spec)


def node_count(spec: PortfolioSpec, task: Task) -> int:
    return spec.jobs.nodes if task.needs is Needs.TRAINING else 1


def placement(spec: PortfolioSpec, task: Task) -> tuple[Pod, int]:
    """The settings of a task's pods, and the GPUs of each."""
    jobs = spec.jobs
    if task.needs is not Needs.EVALUATION:
        return jobs.pod, jobs.gpus if task.needs is Needs.TRAINING else 0
    pod, gpus = evaluation_placement(spec)
    return pod, gpus if task.loads_a_model(spec) else jobs.evaluation.gpus or 0


def evaluation_placement(spec: PortfolioSpec) -> tuple[Pod, int]:
    jobs = spec.jobs
    pod = Pod.model_validate(jobs.pod.changed() | jobs.evaluation.pod.changed())
    return pod, min(1, jobs.gpus) if jobs.evaluation.gpus is None else jobs.evaluation.gpus


def settings_digest(spec: PortfolioSpec) -> str:
    """Covers what changes a Job without changing its task."""
    token = spec.hub_token_secret and spec.hub_token_secret.changed()
    objectives, metadata = [o.changed() for o in spec.objectives], pods.common_metadata(spec)
    objectives += [policy.endpoint.changed() for policy in spec.policies if policy.endpoint]
    return digest(spec.jobs.affecting(Affects.JOBS), spec.storage.affecting(Affects.JOBS), token, objectives, *metadata)


def job(owner: Owner, spec: PortfolioSpec, task: Task, store: str, spec_name: str, settings: Settings) -> Object:
    name, nodes = child_name(owner.name, task.id, _NAME_LENGTH), node_count(spec, task)
    labels = {
        **owner.labels("worker"),
        objects.TASK: task.id,
        objects.TASK_KIND: task.kind,
        objects.POLICY: task.policy,
    }
    rules = [
        {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
        {"action": "Ignore", "onExitCodes": {"containerName": MAIN, "operator": "In", "values": [int(STOPPED)]}},
        {"action": "FailJob", "onExitCodes": {"containerName": MAIN, "operator": "In", "values": [FAILED_FOR_GOOD]}},
    ]
    body: Object = {
        # When one pod of a run fails, so do the others.
        "backoffLimit": (spec.jobs.retries + 1) * nodes - 1,
        "podFailurePolicy": {"rules": rules},
        # The next pod must find the checkpoint that the last one is still writing.
        "podReplacementPolicy": "Failed",
        "template": _template(owner, spec, task, name, labels, spec_name, settings),
    }
    if nodes > 1:
        body |= {"completionMode": "Indexed", "completions": nodes, "parallelism": nodes}
    if spec.jobs.deadline_seconds and task.needs is not Needs.STORE:
        body["activeDeadlineSeconds"] = spec.jobs.deadline_seconds * len(task.parts)
    if spec.jobs.queue:
        body["suspend"] = True
        labels = {**labels, objects.QUEUE: spec.jobs.queue}
    if spec.jobs.queue_priority_class:
        labels = {**labels, objects.QUEUE_PRIORITY: spec.jobs.queue_priority_class}
    annotations = {
        objects.DIGEST: settings_digest(spec),
        objects.DEFAULT_IMAGE: settings.trainer_image,
        objects.POD_DEFAULTS: digest(settings.pod_defaults),
        objects.STORE: store,
        objects.SPEC: spec_name,
        objects.REASON: task.reason,
        objects.RESULT: first_release_id(task),
        **_batch(task),
        objects.OBJECTIVES: str(len(spec.objectives)),
    }
    return owner.child(Kind.Job, name, labels, annotations, spec=body)


def _image(spec: PortfolioSpec, task: Task, pod: Pod, settings: Settings) -> str:
    """The operator's own image is far smaller. A task that reads only the store must also be of its release."""
    if task.needs is Needs.STORE:
        return settings.router_image
    # Another release's survivor may have a model, where the spec has none.
    has_a_model = any(isinstance(part, PolicyTask) and part.recipe.is_local for part in task.parts)
    return pod.image or (settings.trainer_image if spec.needs_the_train_extra or has_a_model else settings.router_image)


def _batch(task: Task) -> dict[str, str]:
    return {objects.TASKS: ",".join(part.id for part in task.parts)} if len(task.parts) > 1 else {}


def _template(
    owner: Owner, spec: PortfolioSpec, task: Task, name: str, labels: dict[str, str], spec_name: str, settings: Settings
) -> Object:
    volumes, mounts = pods.claim(spec.storage, read_only=False)
    code = sorted({o.python.config_map for o in spec.objectives if o.python and o.python.config_map})
    folders = {"palm-spec": (spec_name, _SPEC_FOLDER)}
    folders |= {f"palm-reward-{index}": (source, f"/palm/rewards/{source}") for index, source in enumerate(code)}
    for volume, (source, folder) in folders.items():
        volumes.append({"name": volume, "configMap": {"name": source}})
        mounts.append({"name": volume, "mountPath": folder, "readOnly": True})

    identity = Identity(name=owner.name, namespace=owner.namespace)
    env = pods.hub_token(spec) + pods.variables({OWNER_VARIABLE: identity.path})
    if spec.storage.model_cache:
        env += pods.variables({"HF_HUB_CACHE": pods.HUB_CACHE})
    for number, objective in enumerate(spec.objectives, 1):
        env += pods.from_secret(f"PALM_REWARD_TOKEN_{number}", objective.token_secret)
    endpoints = [each for part in task.parts if isinstance(part, PolicyTask) for each in part.recipe.endpoints(spec)]
    secrets = {secret_variable(each.token_secret): each.token_secret for each in endpoints if each.token_secret}
    for variable, secret in secrets.items():
        env += pods.from_secret(variable, secret)
    fields: Object = {"restartPolicy": "Never", "terminationGracePeriodSeconds": _GRACE_SECONDS, "volumes": volumes}
    if (nodes := node_count(spec, task)) > 1:
        fields["subdomain"] = peers = peers_service(owner)["metadata"]["name"]
        env += pods.variables({"PALM_NODES": str(nodes), "PALM_MASTER_ADDR": f"{name}-0.{peers}"})
        own_fields = {
            "PALM_NODE_RANK": f"metadata.annotations['{INDEX}']",
            "PALM_RUN": f"metadata.labels['{_JOB_UID}']",
        }
        env += [{"name": key, "valueFrom": {"fieldRef": {"fieldPath": path}}} for key, path in own_fields.items()]

    options = {
        "spec": f"{_SPEC_FOLDER}/spec.json",
        "store": spec.storage.url or pods.STORE_FOLDER,
        "root": pods.STORE_FOLDER,
        "report": "/dev/termination-log",
    }
    text = encode_task(task)
    arguments = [f"--{option}={value}" for option, value in options.items()]
    arguments += [f"--task={text[at : at + _ARGUMENT_LENGTH]}" for at in range(0, len(text), _ARGUMENT_LENGTH)]
    pod, gpus = placement(spec, task)
    image = _image(spec, task, pod, settings)
    main = pods.container(
        MAIN,
        image,
        settings.pull_policy,
        ["python", "-m", "palm_engine.worker"],
        args=[argument.replace("$", "$$") for argument in arguments],
        env=env,
        envFrom=pods.credentials(spec.storage),
        volumeMounts=mounts,
    )
    annotations = {objects.GPUS: str(gpus), **_batch(task)}
    defaults = settings.pod_defaults
    if spec.jobs.queue:
        # Kueue admits no Job that requests a resource for which its queue has no quota.
        defaults = pods.Defaults(fixed_user=defaults.fixed_user)
    return pods.template(pod, {"labels": labels, "annotations": annotations}, main, gpus, defaults, **fields)
