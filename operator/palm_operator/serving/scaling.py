"""Scales the routed vLLM servers to zero and back; `palm_engine.serving.sleep` has the steps.

It reads nothing but the cluster, so a sleeping policy also wakes while a new portfolio trains, or the spec is invalid.
"""

from palm_engine.serving.routes import ASLEEP_FILE, Asleep
from palm_engine.serving.sleep import Scaling, next_scaling
from palm_engine.spec.serving import Serving
from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Patch
from palm_operator.kube.snapshot import Deployment, Snapshot
from palm_operator.serving.routers import asleep_policies, reloads, routed_servers


def scaling_actions(seen: Snapshot, replicas: int | None) -> list[Action]:
    """A server wakes with `replicas` pods, or with one."""
    if not seen.routes:
        return []
    marked, asleep = asleep_policies(seen), set()
    # A router that is stopping may still hold a request, and one that is starting holds none.
    routers = [pod for pod in seen.pods_of("router") if pod.name in seen.reports or (pod.ready and not pod.deleted)]
    reports = [seen.reports.get(pod.name) for pod in routers]
    actions: list[Action] = []
    for deployment in _routed_deployments(seen):
        policies = _policies_of(deployment)
        is_marked_stopped = objects.SCALED_TO_ZERO in deployment.annotations
        now = Scaling(asleep=policies <= marked, stopped=is_marked_stopped and deployment.wanted == 0)
        has_pod = any(pod.ready and not pod.deleted and pod.server == deployment.server for pod in seen.pods)
        then = next_scaling(policies, now, has_pod and deployment.available > 0, reports)
        asleep |= policies if then.asleep else set()
        if then.stopped != now.stopped or then.stopped != is_marked_stopped:
            metadata = {"annotations": {objects.SCALED_TO_ZERO: "true" if then.stopped else None}}
            # Where somebody else has started it, their number of pods stands.
            count = 0 if then.stopped else deployment.wanted or replicas or 1
            actions.append(Patch(deployment, {"metadata": metadata, "spec": {"replicas": count}}))
    if asleep != marked:
        actions.append(Patch(seen.routes, {"data": {ASLEEP_FILE: Asleep(policies=sorted(asleep)).model_dump_json()}}))
    return actions + reloads(seen, lambda report: set(report.asleep) != marked & report.policies.keys())


def restored_replicas(seen: Snapshot, serving: Serving) -> list[Action]:
    """A Deployment that was scaled below the number in the spec gets it back. Pods beyond that number are left."""
    asleep = asleep_servers(seen)
    awake = [
        d for d in _routed_deployments(seen) if d.server not in asleep and objects.SCALED_TO_ZERO not in d.annotations
    ]
    counts = [(deployment, serving.replicas) for deployment in awake]
    counts += [(d, serving.router.replicas) for d in seen.deployments if d.component == "router" and not d.deleted]
    return [Patch(d, {"spec": {"replicas": count}}) for d, count in counts if count and d.wanted < count]


def asleep_servers(seen: Snapshot) -> set[str]:
    marked = asleep_policies(seen)
    return {deployment.server for deployment in _routed_deployments(seen) if _policies_of(deployment) <= marked}


def _routed_deployments(seen: Snapshot) -> list[Deployment]:
    routed = routed_servers(seen)
    present = [d for d in seen.deployments if d.server and d.server in routed and not d.deleted]
    # A copy counts once its original has gone; see succession.py.
    names = {deployment.name for deployment in present}
    return [d for d in present if d.annotations.get(objects.RENAMED_FROM) not in names]


def _policies_of(deployment: Deployment) -> set[str]:
    return set(deployment.annotations.get(objects.POLICIES, "").split(","))
