"""Namespaces with admission policies, quotas and limits, and nodes with taints."""

import contextlib
import json

from tests.cluster.namespaces import portfolio
from tests.cluster.test_faults import ONE, ask, core
from tests.cluster.trials import Trial, holds, quick_spec, running_scenarios, side_by_side  # noqa: F401

GPU = "nvidia.com/gpu"
ASSIGNED_UID = 1000700000
# PALM's pods are `restricted` already, and a probe must be too.
_PROBE = {
    "securityContext": {"runAsNonRoot": True, "runAsUser": 10001, "seccompProfile": {"type": "RuntimeDefault"}},
    "containers": [
        {
            "name": "main",
            "image": "none",
            "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        }
    ],
}


@contextlib.contextmanager
def policy(trial, way, resources, **spec):
    """An admission policy for the trial's namespace. `way` is Validating or Mutating."""
    namespace = trial.namespace
    name, kind = f"{namespace.name}-{way.lower()}", f"{way}AdmissionPolicy"
    match = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}},
        "resourceRules": [
            {"apiGroups": ["*"], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": resources}
        ],
    }
    binding = {"policyName": name} | ({"validationActions": ["Deny"]} if way == "Validating" else {})
    version = "v1" if way == "Validating" else "v1beta1"
    shared = {"apiVersion": f"admissionregistration.k8s.io/{version}", "metadata": {"name": name}}
    namespace.cluster.apply(
        shared | {"kind": kind, "spec": {"matchConstraints": match, **spec}},
        shared | {"kind": f"{kind}Binding", "spec": binding},
    )
    try:
        yield
    finally:
        namespace.cluster.kubectl("delete", f"{kind},{kind}Binding", name)


def await_answer(trial, text, spec=_PROBE):
    """A policy or a quota takes effect a moment after it is created."""

    def answer():
        words = ("create", "--dry-run=server", "-o", "json", "-f", "-")
        done = trial.namespace.kubectl(*words, input=json.dumps(core("Pod", "probe", spec=spec)), check=False)
        return done.stdout + done.stderr

    trial.wait(lambda: text in answer(), f"the API server to answer {text}")


def set_quota(trial, hard):
    trial.namespace.apply(core("ResourceQuota", "team", spec={"hard": hard}))
    trial.wait(lambda: trial.namespace.get("quota", "team").get("status", {}).get("hard") == hard, "the quota")


def resources_of(pod):
    return pod["spec"]["containers"][0]["resources"]


@side_by_side
def test_a_required_label_reaches_every_object_and_a_new_label_restarts_nothing(trial, release):
    kinds = "jobs,deployments,services,configmaps"
    rule = {"expression": "object.metadata.?labels.?team.hasValue()", "message": "a team label is required"}
    with policy(trial, "Validating", [*kinds.split(","), "pods"], validations=[rule]):
        await_answer(trial, rule["message"])
        item = portfolio(trial.name, quick_spec(trial.image, search=ONE, serving={"enabled": True}))
        item["metadata"]["labels"] = {"team": "a", "app.kubernetes.io/instance": "their-release"}
        trial.namespace.apply(item)
        # The Portfolio's label is enough for Deployments and Services, so it is their pods that are refused.
        message = trial.stalled("ServingRefused")
        assert "The Pod of a model server" in message
        assert "The Pod of the router" in message
        trial.edit(commonMetadata={"labels": {"team": "a"}, "annotations": {"example.com/owner": "ml"}})
        trial.ready()

    for child in trial.children("deployments,services,pods") + trial.children("jobs", task_kind="train"):
        assert child["metadata"]["annotations"]["example.com/owner"] == "ml"
        assert "app.kubernetes.io/instance" not in child["metadata"]["labels"]

    def labelled():
        return ["cost" in child["metadata"]["labels"] for child in trial.children("deployments,services,configmaps")]

    pods = trial.uids("pods")
    trial.namespace.kubectl("label", "portfolio", trial.name, "cost=7")
    trial.wait(lambda: all(labelled()), "the label to arrive")
    trial.namespace.kubectl("label", "portfolio", trial.name, "cost-")
    trial.wait(lambda: not any(labelled()), "the label to go")
    assert trial.uids("pods") == pods


@side_by_side
def test_pods_run_under_the_uid_that_the_namespace_assigns(trial, release):
    """Two policies stand in for OpenShift's restricted-v2: one fills in a missing uid, and one refuses any other."""
    fields = ("runAsUser", "fsGroup")
    patches = [
        f'JSONPatch{{op: "add", path: "/spec/securityContext/{each}", value: {ASSIGNED_UID}}}' for each in fields
    ]
    assigning = {
        "reinvocationPolicy": "Never",
        "matchConditions": [{"name": "none", "expression": "!has(object.spec.securityContext.runAsUser)"}],
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": f"[{', '.join(patches)}]"}}],
    }
    message = "the uid is outside the namespace's range"
    rules = [{"expression": f"object.spec.securityContext.{f} == {ASSIGNED_UID}", "message": message} for f in fields]
    with policy(trial, "Mutating", ["pods"], **assigning), policy(trial, "Validating", ["pods"], validations=rules):
        await_answer(trial, message)
        unassigned = {key: value for key, value in _PROBE["securityContext"].items() if key != "runAsUser"}
        await_answer(trial, str(ASSIGNED_UID), _PROBE | {"securityContext": unassigned})
        trial.create(search=ONE, serving={"enabled": True, "log": {"rate": 1}})
        trial.ready()
    answer = ask(trial.namespace.url(trial.name), "a=1").raise_for_status().headers["x-palm-answer"]
    log = trial.namespace.store / f"traffic/{trial.namespace.name}/{trial.name}/answers"
    [file] = trial.wait(lambda: list(log.glob("[0-9]*.jsonl")), "the log's first file")
    assert (json.loads(file.read_text())["id"], file.stat().st_uid) == (answer, ASSIGNED_UID)
    assert {path.stat().st_uid for path in trial.namespace.store.glob("results/**/*")} == {ASSIGNED_UID}


@side_by_side
def test_what_a_quota_will_refuse_at_serving_is_found_before_any_training(trial, release):
    set_quota(trial, {"limits.memory": "20Gi", f"requests.{GPU}": "1"})
    limited = {"resources": {"requests": {"memory": "1Mi"}, "limits": {"memory": "512Mi"}}}
    trial.order({"*": "hold"})
    trial.create(jobs={"pod": limited}, serving={"enabled": True, "gpus": 1, "replicas": 2})
    trial.until(lambda status: "estimate" in status, "the inventory")
    message = trial.stalled("ServingRefused")
    assert message.count("must specify limits.memory") == 2
    assert "(serving.pod)" in message
    assert "(serving.router.pod)" in message

    trial.edit(serving={"pod": limited, "router": {"pod": limited}})
    assert f"allows requests.{GPU}=1, and 2 is needed" in trial.stalled("ServingRefused")
    assert {job["metadata"]["labels"]["palm.dev/kind"] for job in trial.children("jobs")} == {"pin", "inventory"}

    # With no edit of the Portfolio. One survivor now fits, and two do not.
    set_quota(trial, {"limits.memory": "20Gi", f"requests.{GPU}": "2"})
    status = trial.until(lambda status: status["phase"] == "Training" and not holds(status, "Stalled"), "training")
    assert "If 2 policies survive" in status["warnings"][0]
    assert trial.wait(lambda: trial.events("ServingAtRisk"), "the event") == status["warnings"]
    assert trial.children("deployments,services") == []


@side_by_side
def test_default_requests_leave_to_a_limit_range_what_it_sets(trial, release):
    # The release's default request of memory is above this limit, so with it every pod would be refused.
    limits = {"type": "Container", "default": {"memory": "512Ki"}, "defaultRequest": {"memory": "256Ki"}}
    trial.namespace.apply(core("LimitRange", "team", spec={"limits": [limits]}))
    await_answer(trial, "256Ki")
    trial.create(jobs={"pod": {"nodeSelector": {"no": "node"}}})
    (pod,) = trial.wait(lambda: trial.children("pods"), "the first pod")
    assert resources_of(pod) == {"requests": {"cpu": "1m", "memory": "256Ki"}, "limits": {"memory": "512Ki"}}


def test_pods_without_a_gpu_run_where_every_node_has_the_gpu_taint(cluster, namespace, operator_image):
    """This comes last, as the taint keeps out the pods of every other test."""
    trial = Trial(namespace, operator_image)
    cluster.kubectl("taint", "nodes", "--all", f"{GPU}=present:NoSchedule")
    try:
        trial.create(search=ONE, jobs={"gpus": 1}, serving={"enabled": True, "gpus": 1})
        trial.ready()
    finally:
        cluster.kubectl("taint", "nodes", "--all", f"{GPU}-")
    for pod in trial.children("pods", task_kind="pin") + trial.children("pods", component="router"):
        assert GPU not in resources_of(pod).get("limits", {})
