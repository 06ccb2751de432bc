"""Lists a Portfolio and its children from the API server. No cache decides anything."""

import asyncio
import time
from dataclasses import replace
from functools import partial
from typing import TypeVar

import aiohttp

from palm_engine.records.pod_logs import TAIL_LINES, report_in
from palm_engine.records.shards import Head
from palm_engine.serving.routes import RouterReport
from palm_operator.controller import ledgers
from palm_operator.controller.ledgers import Saved
from palm_operator.kube.api import Api
from palm_operator.kube.metadata import owner_of
from palm_operator.kube.objects import MANAGED_BY, MANAGER, PORT, PORTFOLIO, Key, Kind, Object
from palm_operator.kube.snapshot import MAIN, Child, ConfigMap, Deployment, Job, Pod, Snapshot
from palm_operator.serving.servers import routes_name
from palm_operator.status.stalls import unexplained
from palm_operator.tasks.results import with_cut_reports

_ROUTER_TIMEOUT = aiohttp.ClientTimeout(total=3)
_MAX_REPORT_BYTES = 2**20
_QUIET_SECONDS = 20
_Seen = TypeVar("_Seen", bound=Child)


async def take_snapshot(
    api: Api, http: aiohttp.ClientSession, key: Key, known: Saved
) -> tuple[Object, Snapshot, Saved] | None:
    """None once the Portfolio is gone or going.

    The order matters when two operators run: workloads, then the ledger, then the Portfolio. Whatever is seen was then
    made from a ledger and a spec no newer than the ones that judge it.
    """

    async def children(kind: Kind, reduced: type[_Seen]) -> list[_Seen]:
        selector = f"{PORTFOLIO}={key.name},{MANAGED_BY}={MANAGER}"
        reduce = partial(reduced.of, kind)
        return await api.find(kind, key.namespace, reduce, metadata_only=reduced is Child, labelSelector=selector)

    jobs, deployments, services, policies = await asyncio.gather(
        children(Kind.Job, Job),
        children(Kind.Deployment, Deployment),
        children(Kind.Service, Child),
        children(Kind.NetworkPolicy, Child),
    )
    # After the Jobs, so that an ended Job's pods are seen as ended.
    pods, config_maps = await asyncio.gather(children(Kind.Pod, Pod), children(Kind.ConfigMap, Child))
    routes = None
    if any(child.name == routes_name(key.name) for child in config_maps):
        found = await api.get(Kind.ConfigMap, key.namespace, routes_name(key.name))
        routes = ConfigMap.of(Kind.ConfigMap, found) if found else None
    saved = await ledgers.load(api, key, config_maps, known)
    portfolio = await api.get(Kind.Portfolio, key.namespace, key.name)
    if portfolio is None or portfolio["metadata"].get("deletionTimestamp"):
        return None

    owner = owner_of(portfolio)

    def owned(found: list[_Seen]) -> list[_Seen]:
        return [child for child in found if child.controller == owner.uid]

    seen = Snapshot(
        owner=owner,
        now=time.time(),
        jobs=owned(jobs),
        pods=pods,
        deployments=owned(deployments),
        others=owned([*services, *policies, *config_maps]),
        routes=routes if routes and routes.controller == owner.uid else None,
        orphans=[
            child
            for child in (*config_maps, *services, *policies, *deployments, *jobs)
            if not (child.controller or child.deleted)
        ],
    )
    saved = saved if saved.controller == owner.uid else Saved()
    seen = replace(seen, pods=await _with_whole_reports(api, seen, saved.head))
    return portfolio, replace(seen, reports=await ask_routers(http, seen)), saved


async def _with_whole_reports(api: Api, seen: Snapshot, head: Head) -> list[Pod]:
    """A report that its termination message does not hold whole is read from the end of the pod's log."""
    whole = {}
    for pod in with_cut_reports(seen, head):
        assert pod.exit
        if report := report_in(await api.log(seen.owner.namespace, pod.name, MAIN, TAIL_LINES)):
            whole[pod.uid] = replace(pod, exit=replace(pod.exit, message=report))
    return [whole.get(pod.uid, pod) for pod in seen.pods]


async def ask_routers(http: aiohttp.ClientSession, seen: Snapshot) -> dict[str, RouterReport]:
    async def ask(pod: Pod) -> RouterReport | None:
        host = f"[{pod.address}]" if ":" in pod.address else pod.address
        try:
            async with http.get(
                f"http://{host}:{PORT}/status", timeout=_ROUTER_TIMEOUT, allow_redirects=False
            ) as answer:
                if answer.status != 200 or not 0 < (answer.content_length or 0) <= _MAX_REPORT_BYTES:
                    return None
                return RouterReport.model_validate_json(await answer.read())
        except (aiohttp.ClientError, TimeoutError, ValueError):
            return None

    pods = [pod for pod in seen.pods_of("router") if pod.phase == "Running" and pod.address]
    reports = await asyncio.gather(*map(ask, pods))
    return {pod.name: report for pod, report in zip(pods, reports, strict=True) if report}


async def with_warnings(api: Api, seen: Snapshot, quiet_since: float) -> tuple[Snapshot, float]:
    """A refused pod and a volume that cannot be mounted show in events alone. Also gives when they last showed none.

    The API server keeps no cache of events, and reads all of a namespace's for each question. So once they have had
    nothing to say, they are left alone for a while.
    """
    if not (late := unexplained(seen)[:3]) or seen.now - quiet_since < _QUIET_SECONDS:
        return seen, quiet_since
    warnings = {}
    for child in late:
        selector = f"involvedObject.uid={child.uid}"
        events = await api.find(Kind.Event, seen.owner.namespace, lambda event: event, fieldSelector=selector)
        # Any later event, such as the start of an image's pull, means that the trouble is over.
        last = max(
            events, key=lambda event: (event.get("lastTimestamp") or "", event.get("type") == "Normal"), default={}
        )
        if last.get("reason", "").startswith("Failed") and last["reason"] != "FailedScheduling":
            warnings[child.uid] = last.get("message", "")
    return replace(seen, warnings=warnings), 0.0 if warnings else seen.now
