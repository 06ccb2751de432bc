import json
import re

import pytest

from palm_engine.compat.task_format import decode_tasks
from palm_engine.core.errors import InputError
from palm_engine.serving.vllm import servers_for
from palm_engine.spec import parse_spec
from palm_engine.tasks.select import Member
from palm_operator.controller.admission import admit
from palm_operator.kube import objects
from palm_operator.kube.objects import child_name
from palm_operator.serving import servers
from palm_operator.tasks import jobs
from tests.manifests import spec_document
from tests.operator_unit.scenes import OWNER, SETTINGS, progress_before, spec_with

KINDS = ("pin", "inventory", "calibrate", "train", "derive", "evaluate", "select")
SOUP = spec_with(training={"oracle": "soup"})
TASKS = {kind: task for kind in KINDS for task in progress_before(SOUP, kind).due if task.kind == kind}
OUTCOME = progress_before(spec_with()).outcome


def job(kind="train", **sections):
    return jobs.job(OWNER, spec_with(**sections), TASKS[kind], "store", "spec", SETTINGS)["spec"]


def server(**sections):
    spec = spec_with(**sections)
    return servers.server_deployment(OWNER, spec, servers_for(spec, OUTCOME)[0], SETTINGS)


def router(**sections):
    return servers.router_deployment(OWNER, spec_with(**sections), SETTINGS)


def main_of(workload):
    return workload["template"]["spec"]["containers"][0]


def named(items):
    return {item["name"]: item for item in items}


@pytest.mark.parametrize(
    "storage", [{}, {"url": "s3://bucket/prefix/", "credentialsSecret": "aws"}], ids=["claim", "s3"]
)
def test_only_the_logs_writer_reaches_the_store_and_a_new_rate_restarts_nothing(storage):
    def digest(**serving):
        return router(serving=serving, storage=storage)["metadata"]["annotations"][objects.POD_DIGEST]

    pod = router(serving={"log": {"rate": 0.1}}, storage=storage)["spec"]["template"]["spec"]
    assert not pod["shareProcessNamespace"]
    [main], [writer], key = pod["containers"], pod["initContainers"], f"traffic/{OWNER.namespace}/{OWNER.name}"
    assert ("palm-store" in named(main["volumeMounts"]), "envFrom" in main) == (False, False)
    if storage:
        assert f"--into=s3://bucket/prefix/{key}" in writer["command"]
        assert writer["envFrom"] == [{"secretRef": {"name": "aws", "optional": True}}]
    else:
        assert named(writer["volumeMounts"])["palm-store"]["subPath"] == key
    assert "initContainers" not in router(storage=storage)["spec"]["template"]["spec"]
    assert (
        digest() != digest(log={"rate": 0.1}) == digest(log={"rate": 1}) != digest(log={"rate": 1, "retentionDays": 1})
    )


@pytest.mark.parametrize("workload", [job(), server()["spec"], router()["spec"]], ids=["worker", "vllm", "router"])
def test_every_pod_is_confined_and_has_what_libraries_need(workload):
    pod, main = workload["template"]["spec"], main_of(workload)
    assert (pod["automountServiceAccountToken"], pod["enableServiceLinks"]) == (False, False)
    assert main["securityContext"]["readOnlyRootFilesystem"]
    assert {"HOME", "USER"} <= named(main["env"]).keys()
    volumes = {m["mountPath"]: named(pod["volumes"])[m["name"]] for m in main["volumeMounts"]}
    assert (volumes["/tmp"]["emptyDir"], volumes["/dev/shm"]["emptyDir"]) == ({}, {"medium": "Memory"})


@pytest.mark.parametrize(
    ("kind", "gpus", "pods"),
    [
        ("train", "4", 2),
        ("calibrate", "1", None),
        ("evaluate", "1", None),
        *((kind, None, None) for kind in ("pin", "inventory", "derive", "select")),
    ],
)
def test_only_training_takes_several_pods_and_gpus(kind, gpus, pods):
    resources = {"limits": {"memory": "9Gi", "amd.com/gpu": 8}}
    body = job(kind, jobs={"gpus": 4, "nodes": 2, "pod": {"gpuResource": "amd.com/gpu", "resources": resources}})
    limits = main_of(body)["resources"]["limits"]
    assert (limits.get("amd.com/gpu"), limits["memory"], body.get("completions")) == (gpus, "9Gi", pods)


def test_evaluation_has_resources_of_its_own_and_keeps_the_rest_of_the_pod():
    pod = {"nodeSelector": {"pool": "h100"}, "priorityClassName": "low"}
    settings = {"gpus": 8, "pod": pod, "evaluation": {"gpus": 2, "pod": {"nodeSelector": {"pool": "l4"}}}}
    body = job("evaluate", jobs=settings)
    assert (body["template"]["spec"]["nodeSelector"], body["template"]["spec"]["priorityClassName"]) == (
        {"pool": "l4"},
        "low",
    )
    assert main_of(body)["resources"]["limits"] == {"nvidia.com/gpu": "2"}
    assert job("train", jobs=settings)["template"]["spec"]["nodeSelector"] == {"pool": "h100"}
    assert main_of(job("evaluate", jobs={"gpus": 0}))["resources"] == {}


def test_the_selection_of_the_largest_pool_fits_a_command_line():
    member = Member(id="p" * 13, result="p" * 22, weight=[0.0123456] * 16)
    task = TASKS["select"].model_copy(update={"members": [member] * 2000})
    main = main_of(jobs.job(OWNER, spec_with(), task, "store", "spec", SETTINGS)["spec"])
    assert max(map(len, main["args"])) < 2**17
    text = "".join(word.removeprefix("--task=") for word in main["args"] if word.startswith("--task="))
    assert (decode_tasks(text)[0], main["image"]) == ([task], SETTINGS.router_image)


def test_placement_and_an_override_are_merged_in():
    containers = [{"name": "main", "workingDir": "/w"}, {"name": "helper", "image": "h"}]
    pod = {
        "nodeSelector": {"pool": "a100"},
        "tolerations": [{"key": "gpu"}],
        "priorityClassName": "low",
        "imagePullSecrets": [{"name": "registry"}],
        "env": [{"name": "HOME", "valueFrom": {"configMapKeyRef": {"name": "c", "key": "k"}}}],
        "volumes": [{"name": "palm-tmp", "persistentVolumeClaim": {"claimName": "scratch"}}],
        "override": {"metadata": {"labels": {"team": "x"}}, "spec": {"containers": containers}},
    }
    template = job(jobs={"pod": pod})["template"]
    spec, (main, helper) = template["spec"], template["spec"]["containers"]
    for field in ("nodeSelector", "tolerations", "priorityClassName", "imagePullSecrets"):
        assert spec[field] == pod[field]
    assert (named(main["env"])["HOME"], named(spec["volumes"])["palm-tmp"]) == (*pod["env"], *pod["volumes"])
    assert (main["workingDir"], main["image"]) == ("/w", "trainer:1")
    assert helper["securityContext"] == {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    assert {"team", objects.TASK} <= template["metadata"]["labels"].keys()


def test_tokens_and_reward_code_reach_the_worker():
    objectives = [
        {"name": "a", "python": {"function": "a.py:score", "configMap": "code"}},
        {"name": "b", "http": {"url": "http://scorer", "tokenSecret": {"name": "scorer"}}},
        {"name": "c", "judge": {"url": "http://j", "model": "m", "criterion": "Kind?", "tokenSecret": {"name": "j"}}},
    ]
    main = main_of(job(objectives=objectives, search={"strategy": "adaptive"}, hubTokenSecret={"name": "hub"}))
    secrets = {
        name: each["valueFrom"]["secretKeyRef"]["name"]
        for name, each in named(main["env"]).items()
        if "valueFrom" in each
    }
    assert secrets == {"HF_TOKEN": "hub", "PALM_REWARD_TOKEN_2": "scorer", "PALM_REWARD_TOKEN_3": "j"}
    assert "/palm/rewards/code" in [mount["mountPath"] for mount in main["volumeMounts"]]


def test_from_s3_an_init_container_fetches_and_vllm_gets_no_credentials():
    pod = server(storage={"url": "s3://bucket/x", "credentialsSecret": "s3"})["spec"]["template"]["spec"]
    (fetch,), (main,) = pod["initContainers"], pod["containers"]
    assert (fetch["envFrom"], main.get("envFrom")) == ([{"secretRef": {"name": "s3"}}], None)
    assert f"/palm/fetched/{fetch['args'][0]}" in main["command"][-1]
    assert "palm-store" not in named(pod["volumes"])


def test_workers_read_back_the_same_spec():
    spec = spec_with(training={"steps": 7}, jobs={"gpus": 0}, prompts={"train": [{"inline": ["Warum? 💡 $(HOME)"]}]})
    assert parse_spec(json.loads(jobs.spec_config_map(OWNER, spec)["data"]["spec.json"])) == spec


def test_the_digest_that_restarts_model_servers_does_not_change_between_releases():
    deployment = server(serving={"gpus": 2, "extraArgs": ["--seed=1"], "pod": {"nodeSelector": {"pool": "a100"}}})
    assert deployment["metadata"]["annotations"][objects.POD_DIGEST] == "d4457b60bdbc"


def test_long_names_stay_valid_and_apart():
    names = {
        child_name(name, "p0123456789ab-01234567", 59)
        for n in range(20, 63)
        for name in ("a" * n, "a" * (n - 2) + "-b")
    }
    assert len(names) == 2 * 43
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,57}[a-z0-9]", name) for name in names)


def container(**fields):
    return {"override": {"spec": {"initContainers": [{"name": "extra", **fields}]}}}


@pytest.mark.parametrize(
    ("pod", "named_field"),
    [
        ({"priorityClassName": "system-node-critical"}, "priorityClassName"),
        ({"volumes": [{"name": "v", "hostPath": {"path": "/data"}}]}, "volumes[0].hostPath"),
        ({"volumes": [{"name": "v", "projected": {"sources": [{"serviceAccountToken": {}}]}}]}, "serviceAccountToken"),
        *(
            ({"override": {"spec": {key: "other"}}}, key)
            for key in ("serviceAccountName", "serviceAccount", "nodeName")
        ),
        *(
            ({"override": {"spec": {key: True}}}, key)
            for key in ("automountServiceAccountToken", "hostNetwork", "hostPID")
        ),
        ({"override": {"spec": {"securityContext": {"sysctls": []}}}}, "securityContext.sysctls"),
        ({"override": {"metadata": {"labels": {"palm.dev/portfolio": "other"}}}}, "labels.palm.dev/portfolio"),
        ({"override": {"metadata": {"finalizers": ["x"]}}}, "metadata.finalizers"),
        (container(securityContext={"privileged": True}), "privileged"),
        (container(securityContext={"runAsUser": 0}), "runAsUser"),
        (container(securityContext={"capabilities": {"add": ["SYS_ADMIN"]}}), "capabilities"),
        (container(securityContext={"capabilities": {"drop": []}}), "capabilities"),
        (container(securityContext={"seccompProfile": {"type": "Unconfined"}}), "seccompProfile"),
        (container(ports=[{"containerPort": 1, "hostPort": 1}]), "ports[0].hostPort"),
        (container(lifecycle={"preStop": {"httpGet": {"host": "example.com"}}}), "preStop.httpGet.host"),
        ({"override": {"containers": []}}, "override.containers: unknown field"),
        ({"override": {"spec": {"containers": "main"}}}, "containers: should be a list"),
        ({"override": {"spec": {"containers": [{"image": "x"}]}}}, "containers[0].name"),
        ({"resources": {"limits": 3}}, "resources.limits: should be a block"),
    ],
)
def test_a_privileged_or_malformed_pod_is_refused_by_its_field(pod, named_field):
    for sections in ({"jobs": {"pod": pod}}, {"serving": {"pod": pod}}, {"serving": {"router": {"pod": pod}}}):
        with pytest.raises(InputError, match=re.escape(named_field)):
            admit({"spec": spec_document(**sections)})


def test_ordinary_overrides_are_admitted():
    spec = {"affinity": {}, "runtimeClassName": "nvidia", "hostNetwork": False, "securityContext": {"runAsUser": 1000}}
    pod = {"override": {"spec": spec}, "volumes": [{"name": "v", "secret": {"secretName": "s"}}]}
    assert admit({"spec": spec_document(jobs={"pod": pod})}).jobs.pod.override == pod["override"]


@pytest.mark.parametrize(
    ("sections", "fix"),
    [
        ({"prompts": {"train": [{"inline": ["x" * 300] * 4000}]}}, "move inline prompts"),
        ({"storage": {"url": "/tmp"}}, "s3://"),
    ],
)
def test_what_cannot_work_on_a_cluster_is_refused(sections, fix):
    with pytest.raises(InputError, match=fix):
        admit({"spec": spec_document(**sections)})


def test_jobs_and_new_servers_share_the_model_cache_and_running_servers_are_left_alone():
    cached = {"storage": {"modelCache": True}}
    for kind in ("pin", "train", "evaluate"):
        assert named(main_of(job(kind, **cached))["env"])["HF_HUB_CACHE"]["value"] == "/palm/store/hub"
    assert "HF_HUB_CACHE" not in named(main_of(job())["env"])
    command, plain = (main_of(each["spec"])["command"] for each in (server(**cached), server()))
    assert command[3:] == ["/palm/store/hub", "/tmp/hub", *plain[1:]]
    assert server(**cached)["metadata"] == server()["metadata"]
    with pytest.raises(InputError, match="give claimName beside url"):
        spec_with(storage={"modelCache": True, "url": "s3://bucket/prefix"})
