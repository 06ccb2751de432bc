"""The next step from what is serving to the portfolio that should be.

start-first:  start the new servers -> they are available -> move the routes -> every router has them -> remove the old
stop-first:   move the routes -> every router has them -> remove the old -> their pods are gone -> start the new
"""

from dataclasses import dataclass, field, replace
from itertools import chain

from palm_engine.core.errors import RunError
from palm_engine.records.reports import Failure
from palm_engine.records.standing import Standing
from palm_engine.releases.served import Lineup
from palm_engine.serving.lineup import Deployed
from palm_engine.serving.routes import EndpointKey, Routes
from palm_engine.serving.vllm import Server
from palm_engine.spec import PortfolioSpec
from palm_operator.controller.settings import Settings
from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Apply, Patch, ensure, remove
from palm_operator.kube.objects import Kind, Object
from palm_operator.kube.snapshot import Child, Deployment, Pod, Snapshot
from palm_operator.serving import servers, succession
from palm_operator.serving.routers import reloads, routed_keys, routed_servers, routes_digest
from palm_operator.serving.scaling import asleep_servers, restored_replicas

# The longest that an old server is kept for requests that are still open on it.
DRAIN_LIMIT_SECONDS = 300


@dataclass(frozen=True)
class ServingRollout:
    actions: list[Action] = field(default_factory=list)
    waiting: str = ""
    """What stands between here and Ready."""
    endpoints: dict[str, str] = field(default_factory=dict)
    """By survivor."""
    warning: str | None = None

    @property
    def changes_servers(self) -> bool:
        """What the routers reported before these actions may no longer hold."""
        return any(isinstance(action, Apply) for action in self.actions)


def serving_actions(seen: Snapshot, spec: PortfolioSpec, lineup: Lineup, settings: Settings) -> ServingRollout:
    children = [child for child in (*seen.deployments, *seen.others) if child.component in ("vllm", "router")]
    if not spec.serving.enabled:
        return ServingRollout(remove(children))
    if lineup.serving is None:
        # Whatever is routed goes on serving until a new portfolio is chosen.
        unrouted = [child for child in children if child.server and child.server not in routed_servers(seen)]
        actions = remove(unrouted) if _routers_have_moved(seen) else []
        routed = {key: name for key, name in succession.recorded_names(seen).items() if key in routed_servers(seen)}
        actions += chain(*succession.renames(seen, routed).values())
        if seen.routes:
            actions += _network_policy(seen, spec) + _router(seen, spec, settings, routed_keys(seen)) + _reloads(seen)
        return ServingRollout(actions + restored_replicas(seen, spec.serving))

    deployed = Deployed.of(lineup)
    owner, wanted = seen.owner, [server for server, _ in deployed.servers]
    keys = {server.key for server in wanted}
    endpoints = {p: owner.address(servers.server_name(owner.name, s.key)) for s in wanted for p in s.policies}
    routes = deployed.routes(owner.name, endpoints)
    existing = {deployment.server: deployment for deployment in seen.deployments if deployment.server}
    old = [child for child in children if child.server and child.server not in keys]
    stop_first = spec.serving.rollout == "stop-first"

    places = succession.places_for(seen, wanted, routes)
    renames = succession.renames(seen, {key: place.name for key, place in places.items()})
    actions = _network_policy(seen, spec) + succession.records(seen, places)
    actions += ensure(seen, [servers.server_service(owner, s, places[s.key].annotations) for s in wanted])
    old_pods = [pod for pod in seen.pods_of("vllm") if pod.is_live and pod.server not in keys]
    held_back = stop_first and bool(old_pods or existing.keys() - keys)
    for server, its_spec in deployed.servers:
        if server.key in renames:
            actions += renames[server.key]
        elif server.key in existing or not held_back:
            actions += _server(seen, its_spec, server, places[server.key], settings)

    moved = routes_digest(seen) == routes.digest
    down = {key for key in keys - routed_servers(seen) if not _is_up(existing.get(key), _inherited(spec, places[key]))}
    # The routers get a new policy's key before its route, and keep an old one's for as long as that is routed to.
    router = _router(seen, spec, settings, [*routed_keys(seen), *routes.endpoint_keys])
    lacks_keys = bool(seen.routes and set(routes.endpoint_keys) - set(routed_keys(seen)))
    lacks_keys = lacks_keys and (bool(router) or not _router_has_started(seen))
    routable, its_routes = wanted, routes
    if down and seen.routes and not stop_first:
        # A canary whose servers are still starting holds up no rollback.
        alone = replace(deployed, canary=None)
        routable, its_routes = [server for server, _ in alone.servers], alone.routes(owner.name, endpoints)
    can_move = stop_first or not seen.routes or down.isdisjoint(server.key for server in routable)
    if can_move and not lacks_keys and routes_digest(seen) != its_routes.digest:
        actions.append(Apply(servers.routes_config_map(owner, its_routes, routable, seen.now), seen.routes))
    actions += router + restored_replicas(seen, spec.serving)

    retired: list[Child] = []
    if _routers_have_moved(seen):
        retired = [child for child in old if child.server not in routed_servers(seen)]
    # A server that has no ready pod and is not asleep answers nobody, and may hold the GPU that its successor needs.
    answering = {pod.server for pod in old_pods if pod.ready} | {key for key, d in existing.items() if d.available}
    answering |= asleep_servers(seen)
    retired += [child for child in old if child.kind is Kind.Deployment and child.server not in answering]
    # First, so that a refusal of something new, as by a quota, does not keep the old in its way.
    actions = remove({(child.kind, child.name): child for child in retired}.values()) + actions

    waiting = "Giving the router the hosted models' keys" if lacks_keys else ""
    waiting = waiting or _waiting_for(seen, keys, moved, held_back, bool(old))
    waiting = waiting or ("Applying the changes" if actions or renames else "")
    # A URL's query may hold a key.
    endpoints |= {route.id: route.hosted.url.partition("?")[0] for route in routes.all_policies if route.hosted}
    warning = None if spec.serving.api_key_secret else routes.spending_warning("set serving.apiKeySecret")
    return ServingRollout(actions + _reloads(seen), waiting, endpoints, warning and warning[0].upper() + warning[1:])


def beside_what_is_routed(lineup: Lineup, seen: Snapshot, spec: PortfolioSpec) -> Lineup:
    """Without a release to serve, where the routes are to stay as they are."""
    try:
        routes = Routes.parse(seen.routes.data.get(servers.ROUTES_KEY, "") if seen.routes else "", servers.ROUTES_KEY)
    except RunError:
        return lineup
    canary = (routes.canary.routes.release, routes.canary.percent) if routes.canary else (None, 0)
    is_the_same = lineup.numbers == (routes.release, *canary) and bool(routes.log) == bool(spec.serving.log)
    if not lineup.serving or (is_the_same and not lineup.selection):
        # Other serving settings that come with an edit are meant for the next release, so they wait for it.
        return replace(lineup, serving=None, canary=None)
    # An earlier operator kept no manifest for what it routed, so that is no release if the spec had moved on.
    is_another = not routes.release and {route.id for route in routes.policies} != {*lineup.serving.outcome.survivors}
    is_chosen = spec.serving.promotion == "always" or spec.serving.release or len(lineup.standing.served) > 1
    if is_another and not is_chosen:
        message = (
            "What an earlier version of PALM deployed goes on serving, as it cannot be compared with the new "
            f"release. To serve that, set serving.release: {lineup.standing.serving or 1}"
        )
        problem = Failure(reason="NotCompared", message=message, permanent=True)
        return replace(lineup, serving=None, canary=None, standing=Standing(), problem=problem)
    return lineup


def answering_policies(seen: Snapshot) -> set[str]:
    """Those that every router in service reaches."""
    reports = [seen.reports.get(pod.name) for pod in _routers_in_service(seen)]
    reached = [set(report.answering) if report else set() for report in reports]
    return set.intersection(*reached) if reached else set()


def is_available(seen: Snapshot) -> bool:
    """Every router in service answers for every policy of the routes that it has, old or new."""
    reports = [seen.reports.get(pod.name) for pod in _routers_in_service(seen)]
    return bool(reports) and all(report and report.ready for report in reports)


def silent_routers(seen: Snapshot) -> list[Pod]:
    return [pod for pod in _routers_in_service(seen) if pod.name not in seen.reports]


def _waiting_for(seen: Snapshot, keys: set[str], moved: bool, held_back: bool, has_old: bool) -> str:
    serving = keys & ({d.server for d in seen.deployments if d.available and d.rolled_out} | asleep_servers(seen))
    if mismatch := next((report.mismatch for report in seen.reports.values() if report.mismatch), None):
        return mismatch
    if held_back:
        return "Stopping the old model servers first"
    if len(serving) < len(keys):
        return f"{len(serving)} of {len(keys)} model servers are ready"
    if not moved:
        return "Waiting for all replicas of the new model servers before the routes move"
    if not _router_has_started(seen):
        return "Waiting for the router to start"
    if not _routers_have_loaded(seen):
        return "Waiting for every router to load the new routes"
    if not is_available(seen):
        awaited = next((report.first_awaited for report in seen.reports.values() if report.awaited), None)
        return f"Waiting for {awaited or 'the router to reach every survivor'}"
    if awaited := next((report.canary_awaited for report in seen.reports.values() if report.canary_awaited), None):
        return f"Waiting for the canary's {awaited}"
    return "Waiting for requests to the old model servers to end" if has_old else ""


def _server(
    seen: Snapshot, spec: PortfolioSpec, server: Server, place: succession.Place, settings: Settings
) -> list[Action]:
    name, replicas = succession.name_for_now(seen, server.key, place), _inherited(spec, place)
    manifest = servers.server_deployment(seen.owner, spec, server, settings, name)
    if not isinstance(current := seen.find(manifest), Deployment):
        return [Apply(manifest, None, replicas)]
    # It follows the old server's autoscaler for as long as that one gets the requests.
    follow = [Patch(current, {"spec": {"replicas": replicas}})] if replicas not in (None, current.wanted) else []
    return [*_keep_or_apply(seen, manifest), *follow]


def _inherited(spec: PortfolioSpec, place: succession.Place) -> int | None:
    return None if spec.serving.replicas else place.replicas


def _keep_or_apply(seen: Snapshot, manifest: Object) -> list[Action]:
    """A Deployment's pods change when the user's settings for them do. Only the router follows the chart's image."""
    current = seen.find(manifest)
    if not isinstance(current, Deployment):
        return [Apply(manifest, None)]
    has, wants = current.annotations, manifest["metadata"]["annotations"]
    newer = has.get(objects.OPERATOR_STARTED, "") < wants.get(objects.OPERATOR_STARTED, "")
    new_image = newer and has.get(objects.DEFAULT_IMAGE) != wants.get(objects.DEFAULT_IMAGE)
    has_moved = servers.loaded_paths(current.template) != servers.loaded_paths(manifest["spec"]["template"])
    if new_image or has_moved or has.get(objects.POD_DIGEST) != wants[objects.POD_DIGEST]:
        return [Apply(manifest, current)]
    kept = {key: has[key] for key in (objects.DEFAULT_IMAGE, objects.OPERATOR_STARTED) if key in has}
    metadata = {**manifest["metadata"], "annotations": {**wants, **kept}}
    return ensure(
        seen, [{**manifest, "metadata": metadata, "spec": {**manifest["spec"], "template": current.template}}]
    )


def _router_has_started(seen: Snapshot) -> bool:
    return any(d.component == "router" and d.available and d.rolled_out for d in seen.deployments)


def _router(seen: Snapshot, spec: PortfolioSpec, settings: Settings, keys: list[EndpointKey]) -> list[Action]:
    deployment = servers.router_deployment(seen.owner, spec, settings, keys)
    return ensure(seen, [servers.router_service(seen.owner)]) + _keep_or_apply(seen, deployment)


def _network_policy(seen: Snapshot, spec: PortfolioSpec) -> list[Action]:
    if spec.serving.network_policy:
        return ensure(seen, [servers.network_policy(seen.owner)])
    return remove(child for child in seen.others if child.kind is Kind.NetworkPolicy)


def _is_up(deployment: Deployment | None, inherited: int | None) -> bool:
    return deployment is not None and deployment.available >= (inherited or deployment.wanted or 1)


def _routers_in_service(seen: Snapshot) -> list[Pod]:
    return [pod for pod in seen.pods_of("router") if pod.ready and not pod.deleted]


def _routers_have_loaded(seen: Snapshot) -> bool:
    """A router that is silent and out of service sends nothing, and reads the routes when it starts."""
    wanted = routes_digest(seen)
    return not silent_routers(seen) and all(report.routes == wanted for report in seen.reports.values())


def _routers_have_moved(seen: Snapshot) -> bool:
    if not seen.routes or not _routers_have_loaded(seen):
        return False
    overdue = seen.now - objects.seconds(seen.routes.annotations.get(objects.CHANGED)) > DRAIN_LIMIT_SECONDS
    return overdue or not any(report.draining for report in seen.reports.values())


def _reloads(seen: Snapshot) -> list[Action]:
    wanted = routes_digest(seen)
    return reloads(seen, lambda report: report.routes != wanted)
