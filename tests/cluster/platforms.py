"""What a platform's own tools do to a Portfolio's objects."""

import json
from contextlib import contextmanager

from tests.cluster.namespaces import condition


def evict(namespace, pod, grace_seconds=None):
    """As a drain or a preemption does. With a short grace period the pod is killed before it can stop."""
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
    eviction["deleteOptions"] = {"gracePeriodSeconds": grace_seconds}
    path = f"/api/v1/namespaces/{namespace.name}/pods/{pod}/eviction"
    return namespace.cluster.kubectl("create", "--raw", path, "-f", "-", input=json.dumps(eviction), check=False)


def pod_of_rank(namespace, portfolio, rank):
    selector = f"palm.dev/portfolio={portfolio},batch.kubernetes.io/job-completion-index={rank}"
    (pod,) = [pod for pod in namespace.list("pods", selector) if pod["status"]["phase"] in ("Pending", "Running")]
    return pod["metadata"]


def backup_of(*items):
    """As a backup tool restores them: with no uid, owner, status or address."""

    def bare(item):
        metadata = {key: value for key, value in item["metadata"].items() if key in ("name", "labels", "annotations")}
        item = {key: value for key, value in item.items() if key != "status"} | {"metadata": metadata}
        if item["kind"] == "Service":
            item["spec"] = {key: value for key, value in item["spec"].items() if not key.startswith("clusterIP")}
        return item

    return [bare(item) for item in items]


def restore(namespace, items):
    text = json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    namespace.kubectl("create", "--field-manager=backup-tool", "-f", "-", input=text)


def orphan(trial):
    """Deletes the Portfolio and none of its objects. Gives its backup."""
    saved = backup_of(trial.namespace.get("portfolio", trial.name))
    trial.namespace.delete("portfolio", trial.name, "--cascade=orphan")
    return saved


def autoscale(trial, name, replicas):
    """The cluster has no metrics, so the autoscaler keeps whatever number of pods it finds."""
    trial.namespace.kubectl("autoscale", "deployment", name, "--name=servers", "--min=1", "--max=5")
    trial.namespace.kubectl("scale", "deployment", name, f"--replicas={replicas}")


def await_autoscaler(trial, replicas):
    def has_target():
        autoscaler = trial.namespace.get("hpa", "servers")
        is_able = condition(autoscaler, "AbleToScale").get("status") == "True"
        return is_able and autoscaler["status"].get("currentReplicas") == replicas

    trial.wait(has_target, f"the autoscaler to find {replicas} replicas")


@contextmanager
def deleting_ended_jobs(namespace, *operations):
    """A cluster policy that sets ttlSecondsAfterFinished to 0 on these operations."""
    rule = {"apiGroups": ["batch"], "apiVersions": ["v1"], "operations": operations, "resources": ["jobs"]}
    match = {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}}}
    patch = {"expression": '[JSONPatch{op: "add", path: "/spec/ttlSecondsAfterFinished", value: 0}]'}
    policy = {
        "matchConstraints": match | {"resourceRules": [rule]},
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": patch}],
        "reinvocationPolicy": "Never",
    }
    name, kind = f"{namespace.name}-ttl-{len(operations)}", "MutatingAdmissionPolicy"
    shared = {"apiVersion": "admissionregistration.k8s.io/v1beta1", "metadata": {"name": name}}
    namespace.cluster.apply(
        shared | {"kind": kind, "spec": policy}, shared | {"kind": f"{kind}Binding", "spec": {"policyName": name}}
    )
    try:
        probe = ("create", "job", "probe", "--image=none", "--dry-run=server", "-o", "json")
        namespace.wait(lambda: "ttlSecondsAfterFinished" in namespace.kubectl(*probe).stdout, "the policy")
        yield
    finally:
        namespace.cluster.kubectl("delete", f"{kind},{kind}Binding", name)
