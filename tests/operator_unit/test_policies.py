"""How pods and objects fit a namespace's rules. tests/cluster/test_policies.py has the API server's side."""

import asyncio
import json
from dataclasses import replace

import pytest

from palm_engine.core.errors import InputError
from palm_engine.records.shards import Head
from palm_engine.serving.vllm import servers_for
from palm_engine.spec import parse_spec
from palm_operator.controller.admission import admit
from palm_operator.controller.namespace import NamespaceRules, namespace_rules
from palm_operator.controller.settings import Settings
from palm_operator.kube import api, objects
from palm_operator.kube.api import ApiError
from palm_operator.kube.dry_run import answer_of
from palm_operator.kube.metadata import metadata_actions, owner_of
from palm_operator.kube.objects import Kind, Problem
from palm_operator.kube.pods import Defaults
from palm_operator.kube.quotas import excesses
from palm_operator.kube.tolerations import toleration_actions
from palm_operator.serving import servers
from palm_operator.serving.preflight import Findings, check_serving
from palm_operator.tasks import jobs
from palm_operator.tasks.dispatch import job_actions
from tests.manifests import spec_document
from tests.operator_unit.scenes import (
    NOW,
    OWNER,
    SETTINGS,
    job_for,
    observed,
    pod_of,
    progress_before,
    scene,
    spec_with,
    told,
)
from tests.operator_unit.test_manifests import OUTCOME, TASKS, main_of
from tests.operator_unit.test_rollout import Stage, outcome_of

LARGE, SMALL = {"cpu": "1", "memory": "4Gi", "ephemeral-storage": "8Gi"}, {"cpu": "100m", "ephemeral-storage": "1Gi"}
DEFAULTS = replace(SETTINGS, pod_defaults=Defaults(LARGE, SMALL))
TRAINING = progress_before(spec_with(), "train")
GPU_TAINT = {"key": "nvidia.com/gpu", "operator": "Exists", "effect": "NoSchedule"}


def workloads(owner=OWNER, settings=DEFAULTS, kind="train", **sections):
    spec = spec_with(**sections)
    return (
        jobs.job(owner, spec, TASKS[kind], "store", "spec", settings),
        servers.server_deployment(owner, spec, servers_for(spec, OUTCOME)[0], settings),
        servers.router_deployment(owner, spec, settings),
    )


def requests_of(workload):
    return main_of(workload["spec"])["resources"].get("requests", {})


def owner_with(own, **common):
    metadata = {"namespace": OWNER.namespace, "name": OWNER.name, "uid": OWNER.uid, "labels": own}
    return owner_of({"metadata": metadata, "spec": {"commonMetadata": common}})


def test_default_requests_follow_the_gpus():
    router = {"cpu": "50m", "memory": "96Mi", "ephemeral-storage": "1Gi"}
    assert [requests_of(each) for each in workloads()] == [LARGE, LARGE, router]
    assert requests_of(workloads(kind="pin")[0]) == SMALL
    (fetch,) = workloads(storage={"url": "s3://bucket/x"})[1]["spec"]["template"]["spec"]["initContainers"]
    assert fetch["resources"] == {"requests": LARGE}


@pytest.mark.parametrize(
    "settings",
    [
        {"pod": {"resources": {"limits": {"memory": "1Gi"}}}},
        {"pod": {"override": {"spec": {"containers": [{"name": "main", "resources": {"limits": {"cpu": "1m"}}}]}}}},
        {"pod": {"override": {"spec": {"resources": {"limits": {"memory": "1Gi"}}}}}},
        {"queue": "team"},
    ],
)
def test_no_default_request_can_exceed_a_written_limit_or_keep_a_job_out_of_its_queue(settings):
    assert requests_of(workloads(jobs=settings)[0]) == {}


def test_new_defaults_restart_no_server_and_replace_only_a_job_whose_pods_are_refused():
    changed = replace(SETTINGS, pod_defaults=Defaults(LARGE, SMALL, fixed_user=False))
    assert Stage().step(outcome_of(1), changed).actions == []
    spec = spec_with()
    job = job_for(spec, TRAINING, TRAINING.due[0])

    def on_jobs(settings, *pods, refused=False):
        seen = scene(job, *pods, warnings={job.uid: "forbidden"} if refused else {})
        return told(job_actions(seen, spec, TRAINING, Head(), settings), "Job")

    assert on_jobs(changed) == on_jobs(changed, pod_of(job, phase="Running"), refused=True) == []
    assert on_jobs(SETTINGS, refused=True) == []
    assert on_jobs(changed, refused=True) == [("Delete", job.name)]


def test_the_charts_default_requests_are_read():
    images = dict.fromkeys(("PALM_TRAINER_IMAGE", "PALM_ROUTER_IMAGE", "PALM_VLLM_IMAGE"), "i")

    def read(value):
        return Settings.read(images | {"PALM_DEFAULT_REQUESTS": json.dumps(value)}).pod_defaults

    assert read({"withGpus": {"cpu": 2, "memory": None}}) == Defaults({"cpu": "2"}, {})
    assert read(None) == Defaults()
    with pytest.raises(InputError, match="PALM_DEFAULT_REQUESTS"):
        read(["cpu"])


def test_the_portfolios_labels_reach_objects_and_common_metadata_reaches_pods_too():
    tools = ("app.kubernetes.io/instance", "helm.sh/chart", "kustomize.toolkit.fluxcd.io/name", objects.QUEUE)
    own = {"app": "bot", "app.kubernetes.io/part-of": "shop", "notk8s.io/team": "a"}
    owner = owner_with(own | dict.fromkeys(tools, "x"), labels={"cost": "7"}, annotations={"owner": "ml"})
    for workload, plain in zip(workloads(owner), workloads(), strict=True):
        assert workload["metadata"]["labels"] == plain["metadata"]["labels"] | own | {"cost": "7"}
        pod, plain_pod = (each["spec"]["template"]["metadata"] for each in (workload, plain))
        assert pod["labels"] == plain_pod["labels"] | {"cost": "7"}
        assert workload["metadata"]["annotations"]["owner"] == pod["annotations"]["owner"] == "ml"


def test_existing_objects_gain_and_lose_labels_and_keep_those_of_others():
    old, new = owner_with({"team": "a", "gone": "x"}), owner_with({"team": "b"})
    service = observed(servers.router_service(old))
    service = replace(service, labels=service.labels | {"theirs": "y"})
    assert metadata_actions(scene(service, owner=old)) == []
    (patch,) = metadata_actions(scene(service, owner=new))
    assert patch.change["metadata"]["labels"] == {"team": "b", "gone": None}
    (patch,) = metadata_actions(scene(service, owner=owner_with({})))
    assert patch.change["metadata"] == {
        "labels": {"team": None, "gone": None},
        "annotations": {objects.INHERITED: None},
    }


def test_a_change_of_common_metadata_replaces_pods_and_is_unknown_to_workers():
    common = {"commonMetadata": {"labels": {"team": "a"}}}
    for before, after in zip(workloads(), workloads(**common), strict=True):
        assert before["metadata"]["annotations"][objects.DIGEST] != after["metadata"]["annotations"][objects.DIGEST]
    assert jobs.worker_spec(spec_with(**common)) == jobs.worker_spec(spec_with())


@pytest.mark.parametrize("key", [objects.PORTFOLIO, objects.COMPONENT, "app.kubernetes.io/name"])
def test_palms_own_labels_cannot_be_set(key):
    with pytest.raises(InputError, match=f"spec.commonMetadata.labels.{key}"):
        admit({"spec": spec_document(commonMetadata={"labels": {key: "x"}})})


TAINTED = "0/3 nodes are available: 3 node(s) had untolerated taint(s). preemption: Insufficient anything"


@pytest.mark.parametrize(
    ("why", "gpus", "had", "gets"),
    [
        (TAINTED, 1, [{"key": "old"}], [{"key": "old"}, GPU_TAINT]),
        (TAINTED, 1, [GPU_TAINT], None),
        (TAINTED, 0, [], None),
        ("0/3 nodes are available: 1 Insufficient cpu, 2 node(s) had untolerated taint(s).", 1, [], None),
        ("", 1, [], None),
    ],
)
def test_a_pod_tolerates_gpu_nodes_only_where_there_are_no_others(why, gpus, had, gets):
    pod = pod_of(observed(workloads(kind="pin")[0]), unschedulable=why, tolerations=tuple(had))
    actions = toleration_actions(scene(pod), spec_with(jobs={"gpus": gpus}))
    assert [action.change["spec"]["tolerations"] for action in actions] == ([gets] if gets else [])


def test_a_router_that_finds_no_node_gets_the_servers_tolerations():
    pod = pod_of(observed(workloads()[2]), unschedulable=TAINTED)
    (action,) = toleration_actions(scene(pod), spec_with(serving={"pod": {"tolerations": [{"key": "team"}]}}))
    assert action.change["spec"]["tolerations"] == [GPU_TAINT, {"key": "team"}]


def quota(**spec):
    return {"metadata": {"name": "team"}, "spec": spec}


def test_a_pod_counts_in_a_quota_as_kubernetes_counts_it():
    def container(memory, **fields):
        return {"resources": {"limits": {"memory": memory}}, **fields}

    first = [container("1Gi", restartPolicy="Always"), container("2Gi")]
    pod = {"kind": "Pod", "spec": {"containers": [container("1Gi"), container("512Mi")], "initContainers": first}}
    hard = {"memory": "4Gi", "limits.memory": "5Gi", "pods": "1", "count/deployments.apps": "2", "secrets": "0"}
    assert excesses(
        [quota(hard=hard), quota(hard=hard, scopes=["BestEffort"])], [(pod, 2), ({"kind": "Deployment"}, 3)]
    ) == [
        "ResourceQuota team allows memory=4Gi, and 5Gi is needed",
        "ResourceQuota team allows pods=1, and 2 is needed",
        "ResourceQuota team allows count/deployments.apps=2, and 3 is needed",
    ]


@pytest.mark.parametrize(
    ("code", "message", "verdict"),
    [
        (403, "exceeded quota: q, requested: cpu=2,pods=1, used: cpu=0,pods=9, limited: cpu=1500m,pods=9", "refusal"),
        (403, "exceeded quota: q, requested: cpu=1,pods=1, used: cpu=1,pods=9, limited: cpu=1500m,pods=9", None),
        (403, "failed quota: q: must specify limits.cpu for: main", "refusal"),
        (409, "already exists", None),
        (403, 'User "u" cannot create resource "pods" in API group ""', "unknown"),
        (500, "failed calling webhook", "unknown"),
    ],
)
def test_only_a_lasting_refusal_counts(code, message, verdict):
    answer = answer_of({}, ApiError(code, message))
    assert [name for name in ("refusal", "unknown") if getattr(answer, name)] == ([verdict] if verdict else [])


class Namespace:
    """Holds the objects that are given by kind, and admits everything."""

    def __init__(self, forbidden=False, **items):
        self.items, self.forbidden, self.requests = items, forbidden, 0

    async def find(self, kind, namespace, reduce):
        self.requests += 1
        if self.forbidden:
            raise ApiError(403, f"cannot list resource {kind.plural}")
        return [reduce(item) for item in self.items.get(kind.name, [])]

    async def get(self, kind, namespace, name):
        return next(iter(await self.find(kind, namespace, lambda item: item)), None)

    async def write(self, method, path, body, **query):
        assert query == {"dryRun": "All"}
        return body

    def rules(self, known=None, now=NOW, **sections):
        seen, spec = scene(now=now), spec_with(**sections)
        return asyncio.run(namespace_rules(self, seen, spec, TRAINING, DEFAULTS, known or NamespaceRules()))


def test_a_namespaces_own_defaults_come_first():
    limits = {"spec": {"limits": [{"type": "Container", "default": {"memory": "1Gi"}, "max": {"cpu": "2"}}]}}
    assert Namespace().rules().defaults == DEFAULTS.pod_defaults
    assert Namespace(LimitRange=[limits]).rules().defaults.with_gpus == {"ephemeral-storage": "8Gi"}
    assert Namespace(LocalQueue=[{"kind": Kind.LocalQueue.name}]).rules().defaults == Defaults()


def test_with_the_rights_of_the_first_release_nothing_changes_and_a_warning_says_so():
    rules = Namespace(forbidden=True).rules()
    assert (rules.defaults, rules.findings.problem) == (Defaults(), None)
    assert "cannot list resource resourcequotas" in rules.findings.warning


@pytest.mark.parametrize(
    ("sections", "problem", "warning"),
    [
        ({"serving": {"replicas": 3}}, "requests.nvidia.com/gpu=2, and 3 is needed", ""),
        ({"serving": {"replicas": 3, "dryRun": False}}, "", ""),
        ({}, "", "If 3 policies survive, ResourceQuota team allows requests.nvidia.com/gpu=2, and 3 is needed"),
        ({"selection": {"maxPolicies": 2}}, "", ""),
        ({"serving": {"mode": "shared"}}, "", ""),
    ],
)
def test_a_quota_too_small_for_one_server_stalls_and_one_too_small_for_all_warns(sections, problem, warning):
    findings = Namespace(ResourceQuota=[quota(hard={"requests.nvidia.com/gpu": "2"})]).rules(**sections).findings
    message = findings.problem.message if findings.problem else ""
    assert (bool(message), bool(findings.warning)) == (bool(problem), bool(warning))
    assert problem in message
    assert warning in findings.warning


@pytest.mark.parametrize(("hosted", "gpus"), [(True, "0"), (False, "1")])
def test_a_quota_needs_no_gpu_for_hosted_policies_and_one_for_all_prompted_ones(hosted, gpus):
    endpoint = {"endpoint": {"url": "https://acme.invalid/v1", "model": "large"}} if hosted else {}
    document = spec_document(training={"oracle": "none"})
    document["policies"] = [{"name": name, "system": name, **endpoint} for name in ("terse", "kind", "dry")]
    spec = parse_spec({name: section for name, section in document.items() if not (hosted and name == "model")})
    namespace = Namespace(ResourceQuota=[quota(hard={"requests.nvidia.com/gpu": gpus})])
    assert asyncio.run(check_serving(namespace, OWNER, spec, DEFAULTS, 3)) == Findings()


def test_the_namespace_is_asked_again_only_after_an_edit_or_a_while():
    namespace = Namespace()
    known = namespace.rules()
    assert namespace.rules(known, NOW + 60) is known
    assert namespace.rules(known, NOW + 600) is not known
    assert namespace.rules(known, serving={"gpus": 2}) is not known


def test_a_refusal_holds_back_the_first_gpu_and_stops_nothing_that_has_begun():
    rules, spec = NamespaceRules(findings=Findings(Problem("ServingRefused", ""))), spec_with()
    pinning = progress_before(spec, "pin")
    assert rules.allowed(pinning, scene()).due == pinning.due
    assert rules.allowed(TRAINING, scene()).due == []
    assert rules.allowed(TRAINING, scene(job_for(spec, TRAINING, TRAINING.due[0]))) == TRAINING


def test_in_a_pod_the_operator_reaches_the_api_server_without_the_clusters_proxy(monkeypatch):
    monkeypatch.setenv("https_proxy", "http://proxy.invalid:3128")
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setattr(api.config, "load_incluster_config", lambda own: setattr(own, "host", "https://api.invalid"))
    assert api.client.Configuration(host="https://api.invalid").proxy
    assert api._log_in().configuration.proxy is None
