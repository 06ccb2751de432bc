"""What the routers have been told, and how they are made to read it soon."""

from collections.abc import Callable
from contextlib import suppress

from palm_engine.core.errors import RunError
from palm_engine.serving.routes import ASLEEP_FILE, Asleep, EndpointKey, RouterReport, Routes, file_digest
from palm_operator.kube import objects
from palm_operator.kube.actions import Action, Patch
from palm_operator.kube.snapshot import Snapshot
from palm_operator.serving.servers import ROUTES_KEY

_RELOAD_SECONDS = 5


def routes_digest(seen: Snapshot) -> str:
    return file_digest(seen.routes.data.get(ROUTES_KEY, "").encode()) if seen.routes else ""


def routed_servers(seen: Snapshot) -> set[str]:
    return set(seen.routes.annotations.get(objects.SERVERS, "").split(",")) if seen.routes else set()


def routed_keys(seen: Snapshot) -> list[EndpointKey]:
    """Those of the hosted policies in the routes."""
    with suppress(RunError):
        if seen.routes and '"hosted":{' in (text := seen.routes.data.get(ROUTES_KEY, "")):
            return Routes.parse(text, ROUTES_KEY).endpoint_keys
    return []


def asleep_policies(seen: Snapshot) -> set[str]:
    """Empty if the list cannot be read, so that every server is started."""
    with suppress(RunError):
        if seen.routes and ASLEEP_FILE in seen.routes.data:
            return set(Asleep.parse(seen.routes.data[ASLEEP_FILE], ASLEEP_FILE).policies)
    return set()


def reloads(seen: Snapshot, is_behind: Callable[[RouterReport], bool]) -> list[Action]:
    """A change to a pod makes its kubelet refresh its volumes now, not within a minute or two."""
    behind = [pod for pod in seen.pods_of("router") if (report := seen.reports.get(pod.name)) and is_behind(report)]
    if not (behind and seen.routes):
        return []
    mark = f"{file_digest(str(sorted(seen.routes.data.items())).encode())}-{int(seen.now // _RELOAD_SECONDS)}"
    return [
        Patch(pod, {"metadata": {"annotations": {objects.RELOAD: mark}}})
        for pod in behind
        if pod.annotations.get(objects.RELOAD) != mark and not pod.deleted
    ]
