"""Lasting names for the vLLM Deployments, so that an autoscaler keeps its target when the survivors change.

A new server takes the name and the replicas of the old one that is most like it. While that one still serves, the new
Deployment has another name. Then it is renamed, and no pod restarts:

    make a paused copy with the name -> delete the original but not its ReplicaSet -> the copy adopts that -> resume it

A server's Service records the name, as it exists before the Deployment does.
"""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from palm_engine.serving.routes import Routes
from palm_engine.serving.vllm import Server
from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Copy, Delete, Patch, remove
from palm_operator.kube.objects import Kind, child_name
from palm_operator.kube.snapshot import Child, Deployment, Snapshot
from palm_operator.serving.routers import routed_servers
from palm_operator.serving.servers import ROUTES_KEY


class Place(NamedTuple):
    name: str
    replicas: int | None = None
    """Those of the server that it replaces, until it has taken over."""

    @property
    def annotations(self) -> dict[str, str]:
        """For the Service."""
        return {objects.DEPLOYMENT: self.name} | ({objects.REPLICAS: str(self.replicas)} if self.replicas else {})


def recorded_names(seen: Snapshot) -> dict[str, str]:
    """By server. The first release named a Deployment as it named the Service."""
    names = {d.server: d.name for d in seen.deployments if d.server and not d.deleted}
    return names | {key: s.annotations.get(objects.DEPLOYMENT, s.name) for key, s in _services(seen).items()}


def places_for(seen: Snapshot, wanted: list[Server], routes: Routes) -> dict[str, Place]:
    """By server."""
    recorded, keys = recorded_names(seen), [server.key for server in wanted]
    holders = {deployment.name: deployment.server for deployment in seen.deployments}
    names: dict[str, str] = {}
    # Where two have recorded one name, it is that of the one whose Deployment has it.
    for key in sorted(recorded.keys() & keys, key=lambda key: (holders.get(recorded[key]) != key, key)):
        if recorded[key] not in names.values():
            names[key] = recorded[key]
    if unnamed := [server for server in wanted if server.key not in names]:
        for new, old in _by_likeness(seen, unnamed, sorted(recorded.keys() - keys), routes):
            if new not in names and recorded[old] not in names.values():
                names[new] = recorded[old]
    taken = {*recorded.values(), *holders}
    free = (name for number in count(1) if (name := child_name(seen.owner.name, f"vllm-{number}")) not in taken)
    names = {key: names.get(key) or next(free) for key in keys}
    return {key: Place(name, _inherited_replicas(seen, key, name)) for key, name in names.items()}


def name_for_now(seen: Snapshot, key: str, place: Place) -> str:
    """That of the server's Deployment, or the one to create it with."""
    if own := _deployments_of(seen, key):
        return own[0].name
    is_taken = any(deployment.name == place.name for deployment in seen.deployments)
    return child_name(seen.owner.name, f"{key}-next") if is_taken else place.name


def records(seen: Snapshot, places: Mapping[str, Place]) -> list[Action]:
    """Brings the Services' annotations up to date."""
    recorded, actions = recorded_names(seen), list[Action]()
    for key, service in _services(seen).items():
        if place := places.get(key):
            has = Place(recorded[key], _recorded_replicas(service))
            if has != place:
                actions.append(
                    Patch(service, {"metadata": {"annotations": {objects.REPLICAS: None} | place.annotations}})
                )
    return actions


def renames(seen: Snapshot, names: Mapping[str, str]) -> dict[str, list[Action]]:
    """The next step for each server that is being renamed; none while Kubernetes carries out the last."""
    steps = {key: _rename_step(seen, key, name) for key, name in names.items()}
    return {key: step for key, step in steps.items() if step is not None}


def _rename_step(seen: Snapshot, key: str, name: str) -> list[Action] | None:
    own = _deployments_of(seen, key)
    copy = next((d for d in own if objects.RENAMED_FROM in d.annotations), None)
    original = next((d for d in own if d is not copy), None)
    if copy and original:
        if original.deleted:
            return []
        mark = {objects.SCALED_TO_ZERO: original.annotations.get(objects.SCALED_TO_ZERO)}
        scaled = Patch(copy, {"metadata": {"annotations": mark}, "spec": {"replicas": original.wanted}})
        return [scaled, Delete(original, keep_pods=True)]
    if copy:
        # Resumed before it has found the ReplicaSet, it would make another.
        if not copy.available and any(pod.server == key and pod.ready and not pod.deleted for pod in seen.pods):
            return []
        return [Patch(copy, {"metadata": {"annotations": {objects.RENAMED_FROM: None}}, "spec": {"paused": None}})]
    named = next((d for d in seen.deployments if d.name == name), None)
    if original and not (named or original.deleted):
        return [Copy(original, name)]
    # After a rollback, the first release has made a second Deployment with its own kind of name.
    if named in own and len(own) > 1 and named.available:
        return remove(d for d in own if d is not named)
    return None


def _inherited_replicas(seen: Snapshot, key: str, name: str) -> int | None:
    has_deployment = bool(_deployments_of(seen, key))
    if has_deployment and key in routed_servers(seen):
        return None
    recorded = recorded_names(seen)
    if holders := [d for d in seen.deployments if d.server != key and recorded.get(d.server) == name]:
        return min(holders, key=lambda holder: holder.server not in routed_servers(seen)).wanted or None
    service = _services(seen).get(key)
    return _recorded_replicas(service) if service and not has_deployment else None


def _by_likeness(seen: Snapshot, new: list[Server], old: list[str], routes: Routes) -> list[tuple[str, str]]:
    """All pairs of a new and an old server, first those whose policies score alike, and so get the same requests."""
    scores = {policy.id: policy.scaled for policy in routes.all_policies}
    old_scores: dict[str, list[float]] = {}
    with suppress(ValueError, KeyError, TypeError):
        text = seen.routes.data[ROUTES_KEY] if seen.routes else ""
        old_scores = {policy["id"]: policy["scaled"] for policy in json.loads(text)["policies"]}
    served = {c.server: c.annotations.get(objects.POLICIES, "").split(",") for c in (*seen.deployments, *seen.others)}

    def distance(policies: Iterable[str], key: str) -> float:
        pairs = [(scores[policy], old_scores.get(other, [])) for policy in policies for other in served[key]]
        return min((math.dist(a, b) for a, b in pairs if len(a) == len(b)), default=math.inf)

    ranked = sorted((distance(server.policies, key), server.key, key) for server in new for key in old)
    return [(new_key, old_key) for _, new_key, old_key in ranked]


def _deployments_of(seen: Snapshot, key: str) -> list[Deployment]:
    return [deployment for deployment in seen.deployments if deployment.server == key]


def _services(seen: Snapshot) -> dict[str, Child]:
    return {child.server: child for child in seen.others if child.kind is Kind.Service and child.server}


def _recorded_replicas(service: Child) -> int | None:
    text = service.annotations.get(objects.REPLICAS, "")
    return int(text) if text.isdecimal() else None
