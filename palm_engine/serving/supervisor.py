"""Keeps vLLM and the router running on this machine, as the operator does on a cluster."""

import http.client
import json
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.core.hardware import gpu_memory
from palm_engine.core.processes import PYTHON, Child, free_port, stop
from palm_engine.serving.allotment import Machine, Placement, place, with_free_memory
from palm_engine.serving.fetch import fetch
from palm_engine.serving.lineup import Deployed
from palm_engine.serving.routes import ASLEEP_FILE, CHECK_SECONDS, Asleep, RouterReport, Routes
from palm_engine.serving.sleep import Scaling, next_scaling
from palm_engine.serving.vllm import DRAIN_SECONDS, Folders, vllm_command
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store
from palm_engine.store.traffic import log_key

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.25
_NOTICE_SECONDS, _REMINDER_SECONDS = 2, 60
_READY_SECONDS = 600
_STOP_SECONDS = 10
# vLLM logs this on SIGTERM and SIGINT, and then ends with code 0, as it also does when its engine has died.
_SIGNALLED = b"API server: shutdown triggered"
# A VLLM_LOGGING_LEVEL can hide that. Uvicorn's line stays, and a dead engine logs an error before it.
_SHUTTING_DOWN, _ERROR = b"INFO:     Shutting down", b"ERROR"


@dataclass
class _Vllm:
    placement: Placement
    folders: Folders
    log: Path
    port: int = 0
    name: str = "vLLM"
    child: Child | None = None
    log_start: int = 0
    ready: bool = False
    asleep: bool = False
    last_listening: float = 0.0

    @property
    def policies(self) -> tuple[str, ...]:
        return self.placement.server.policies

    def command(self, spec: PortfolioSpec, port: int) -> list[str]:
        return vllm_command(self.placement.server, spec, self.folders, _LOOPBACK, port, sys.executable)

    @property
    def was_signalled(self) -> bool:
        with suppress(OSError), self.log.open("rb") as log:
            log.seek(self.log_start)
            found = {sign for line in log for sign in (_SIGNALLED, _SHUTTING_DOWN, _ERROR) if sign in line}
            return _SIGNALLED in found or found == {_SHUTTING_DOWN}
        return False

    def why_it_stopped(self) -> str:
        assert self.child
        if self.was_signalled:
            return f"{self.name} stopped: it was sent SIGTERM or SIGINT"
        return self.child.why_it_stopped()

    def stop(self, seconds: float) -> None:
        stop(_children([self]), seconds)
        self.child, self.ready = None, False

    @property
    def identity(self) -> object:
        """A server with the same is left running. More or fewer threads are not worth a restart."""
        return (
            self.placement.server.key,
            self.placement.gpus,
            self.placement.sharers,
            self.command(self.placement.spec, 0),
        )


class Supervisor:
    def __init__(self, host: str, port: int, folder: Path, machine: Machine, say: Callable[[str], None]) -> None:
        """`folder` gets the logs, the routes and what is fetched from an object store."""
        self.port = _router_port(host, port)
        self.address = {"0.0.0.0": _LOOPBACK, "::": "::1"}.get(host, host)
        if not _can_write(folder / f"serve-{self.port}"):
            unwritable, folder = folder, Path(tempfile.mkdtemp(prefix="palm-"))
            say(f"The logs are in {folder}, as {unwritable} cannot be written to.")
        self.folder = folder / f"serve-{self.port}"
        self.folder.mkdir(exist_ok=True)
        self._host, self._downloads, self._machine, self._say = host, folder / "downloads", machine, say
        self._router: Child | None = None
        self._serving: list[_Vllm] = []
        self._starting: list[_Vllm] = []
        self._asleep: Asleep | None = None
        self._routes: Routes | None = None
        self._problems: list[str] = []

    def serve(self, name: str, deployed: Deployed, store: Store, root: Path) -> Routes:
        """Returns once the router answers for every survivor. After an error, what was left serving serves on."""
        spec, keys = deployed.main.spec, [key for server, _ in deployed.servers for key in server.stored_keys]
        folders = Folders(str(root), str(fetch(store, keys, self._downloads)))
        wanted = []
        servers = [server for server, _ in deployed.servers]
        for at, (_, its_spec) in enumerate(deployed.servers):
            placement = place(servers, its_spec, self._machine)[at]
            new = _Vllm(placement, folders, self.folder / f"vllm-{placement.server.policies[0]}.log")
            wanted.append(next((old for old in self._serving if old.identity == new.identity), new))
        self._starting = [vllm for vllm in wanted if vllm not in self._serving]
        for vllm in self._starting:
            vllm.port = free_port(_LOOPBACK)
        endpoints = {policy: f"http://{_LOOPBACK}:{v.port}" for v in wanted for policy in v.policies}
        routes = deployed.routes(name, endpoints, f"{store.url}/{log_key(store.owner)}")
        names = {policy.id: policy.name for policy in routes.all_policies}
        for vllm in wanted:
            vllm.name = f"vLLM for {', '.join(names.get(policy) or policy for policy in vllm.policies)}"
        if self._router is None:
            self._start_router(routes)
            # Before any time is spent on vLLM.
            self._await(_reachability, _READY_SECONDS)
        # The old servers hold all of the GPUs' memory.
        if self._starting and (spec.serving.rollout == "stop-first" or any(v.placement.gpus for v in self._starting)):
            self._retire(keep=wanted)
        try:
            self._bring_up(self._starting)
            self._publish(routes, wanted)
            self._publish_asleep(wanted)
            self._await(_readiness, _READY_SECONDS, wanted)
        except RunError:
            self._go_back()
            raise
        self._serving, self._starting, self._routes = self._serving + self._starting, [], routes
        try:
            self._await(lambda report: report.canary_awaited, CHECK_SECONDS)
        except _Overdue as overdue:
            self._say(f"Warning: the main release answers the canary's callers for now: {overdue}.")
        try:
            self._await(_drainage, DRAIN_SECONDS)
        except _Overdue as overdue:
            self._say(f"Cutting off the old servers' answers: {overdue}.")
        self._retire(keep=wanted)
        return routes

    @property
    def has_servers(self) -> bool:
        return bool(self._serving) or any(
            policy.hosted for policy in (self._routes.all_policies if self._routes else [])
        )

    def check(self) -> None:
        """Start a dead, frozen or wanted vLLM, while the router falls back on the others. Raises if it cannot start."""
        self._check_router()
        report = self._report()
        if report:
            problems = [f"{mismatch}; see serving.probe" for mismatch in report.mismatches] + report.endpoint_problems
            for problem in problems:
                if problem not in self._problems:
                    self._say(f"Warning: {problem}.")
            self._problems = problems
        for vllm in self._serving:
            if fault := self._fault_of(vllm, report):
                self._say(fault)
                vllm.stop(0)
            was_running = vllm.child is not None
            self._scale(vllm, report)
            self._publish_asleep(self._serving)
            if was_running != (vllm.child is not None):
                report = self._report()

    def _fault_of(self, vllm: _Vllm, report: RouterReport | None) -> str | None:
        if vllm.child is None:
            return None
        if not vllm.child.alive:
            return vllm.why_it_stopped()
        if report and vllm.policies[0] in report.frozen:
            return f"{vllm.name} is frozen: its engine has work and makes no progress (serving.frozenSeconds)."
        if not (report and vllm.policies[0] in report.awaited) or _listens(vllm.port):
            vllm.last_listening = time.monotonic()
        # At the end of its shutdown, vLLM waits for as long as anybody keeps a connection open.
        if self._routes and time.monotonic() - vllm.last_listening > 2 * self._routes.frozen_seconds:
            return vllm.why_it_stopped() if vllm.was_signalled else f"{vllm.name} no longer listens; see {vllm.log}"
        return None

    def close(self) -> None:
        """The router goes first, and lets open requests finish."""
        try:
            stop([self._router] if self._router else [], _STOP_SECONDS)
        finally:
            # Nothing is left to answer, and vLLM has nothing to save.
            stop(_children(self._serving + self._starting), 0)
            # `palm gc` keeps the releases that are routed to.
            (self.folder / "routes.json").unlink(missing_ok=True)

    def _go_back(self) -> None:
        """To the routes that were in force, if any. Their servers still run, unless they had to make room."""
        try:
            if self._routes:
                self._publish_asleep(self._serving)
                self._publish(self._routes)
        finally:
            stop(_children(self._starting), 0)
            self._starting = []

    def _retire(self, keep: list[_Vllm]) -> None:
        for vllm in [vllm for vllm in self._serving if vllm not in keep]:
            self._say(f"Stopping {vllm.name}.")
            vllm.stop(_STOP_SECONDS)
            self._serving.remove(vllm)

    def _bring_up(self, group: list[_Vllm]) -> None:
        began = reminded = time.monotonic()
        while pending := [vllm for vllm in group if not vllm.ready]:
            for index, vllm in enumerate(pending):
                if vllm.child is None:
                    # vLLM measures a GPU's free memory while it starts, so those that share one take turns.
                    if not any(set(vllm.placement.gpus) & set(other.placement.gpus) for other in pending[:index]):
                        self._launch(vllm, sum(other.placement.gpus == vllm.placement.gpus for other in pending))
                elif not vllm.child.alive:
                    raise RunError("ServerDied", vllm.why_it_stopped())
                elif _get(_LOOPBACK, vllm.port, "/v1/models") is not None:
                    vllm.ready = True
                    vllm.last_listening = reminded = time.monotonic()
                    self._say(f"{vllm.name} is ready after {reminded - began:.0f} s.")
            if time.monotonic() - reminded > _REMINDER_SECONDS:
                reminded = time.monotonic()
                self._say(f"Still starting after {reminded - began:.0f} s; the logs are in {self.folder}")
            self._check_router()
            time.sleep(_POLL_SECONDS)

    def _launch(self, vllm: _Vllm, still_to_start: int) -> None:
        gpus = vllm.placement.gpus
        placement = with_free_memory(vllm.placement, gpu_memory(gpus) if gpus else [], still_to_start)
        self._say(f"Starting {vllm.name} on {placement.description}.")
        local = {"VLLM_HOST_IP": _LOOPBACK, **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})}
        environment = {**placement.environment, **local, **os.environ, "CUDA_VISIBLE_DEVICES": ",".join(placement.gpus)}
        # A file in the current folder must not stand in for a library, in vLLM or in what it starts.
        environment["PYTHONSAFEPATH"] = "1"
        # The router checks keys, and sends none on.
        environment.pop("VLLM_API_KEY", None)
        vllm.log_start = vllm.log.stat().st_size if vllm.log.exists() else 0
        vllm.child = Child(vllm.name, vllm.command(placement.spec, vllm.port), environment, vllm.log)

    def _scale(self, vllm: _Vllm, report: RouterReport | None) -> None:
        scaling = next_scaling(vllm.policies, Scaling(vllm.asleep, vllm.child is None), vllm.ready, [report])
        vllm.asleep = scaling.asleep
        if scaling.stopped and vllm.child:
            self._say(f"Stopping {vllm.name} until a request wants it.")
            vllm.stop(_STOP_SECONDS)
        elif not scaling.stopped and not vllm.child:
            self._bring_up([vllm])

    def _publish_asleep(self, group: list[_Vllm]) -> None:
        asleep = Asleep(policies=[policy for vllm in group if vllm.asleep for policy in vllm.policies])
        if asleep != self._asleep:
            Store(self.folder).write(ASLEEP_FILE, asleep)
            self._asleep = asleep

    def _start_router(self, routes: Routes) -> None:
        self._publish_asleep([])
        Store(self.folder).write("routes.json", routes)
        command = [*PYTHON, "-m", "palm_engine.serving.router", "--routes", str(self.folder / "routes.json")]
        command += ["--host", self._host, "--port", str(self.port)]
        self._router = Child("the router", command, os.environ, self.folder / "router.log")
        self._publish(routes)

    def _publish(self, routes: Routes, needed: Sequence[_Vllm] = ()) -> None:
        digest, loading = routes.digest, "the router to probe the survivors and load its routes"
        Store(self.folder).write("routes.json", routes)
        self._await(lambda report: None if report.routes == digest else loading, 2 * CHECK_SECONDS + 30, needed)

    def _await(
        self, missing: Callable[[RouterReport], str | None], seconds: float, needed: Sequence[_Vllm] = ()
    ) -> None:
        """Returns once nothing is missing, and says meanwhile what is. Raises if it is late or a server dies."""
        began = said_at = time.monotonic()
        said = None
        while awaited := missing(report) if (report := self._report()) else "the router to answer":
            self._check_router()
            if dead := next((vllm for vllm in needed if vllm.child and not vllm.child.alive), None):
                raise RunError("ServerDied", dead.why_it_stopped())
            if (now := time.monotonic()) - began > seconds:
                raise _Overdue("NotReady", f"waited {seconds:.0f} s for {awaited}; the logs are in {self.folder}")
            if now - said_at > (_REMINDER_SECONDS if awaited == said else _NOTICE_SECONDS):
                said, said_at = awaited, now
                self._say(f"Waiting for {awaited}.")
            time.sleep(_POLL_SECONDS)

    def _report(self) -> RouterReport | None:
        status = _get(self.address, self.port, "/status")
        return RouterReport.model_validate(status) if status else None

    def _check_router(self) -> None:
        if self._router and not self._router.alive:
            raise RunError("RouterDied", self._router.why_it_stopped())


class _Overdue(RunError):
    """What was awaited did not come in time."""


def _readiness(report: RouterReport) -> str | None:
    if report.mismatch:
        raise RunError("WrongModel", f"{report.mismatch}; see serving.probe")
    return _reachability(report) or report.first_awaited


def _reachability(report: RouterReport) -> str | None:
    if report.unreachable:
        raise RunError("EndpointFailed", report.endpoint_problems[0])
    return None


def _drainage(report: RouterReport) -> str | None:
    return "requests that are open on the old servers" if report.draining else None


def _can_write(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _listens(port: int) -> bool:
    """A busy server may be slow to accept, so only a refusal counts."""
    try:
        socket.create_connection((_LOOPBACK, port), timeout=2).close()
    except OSError as error:
        return not isinstance(error, ConnectionRefusedError)
    return True


def _router_port(host: str, port: int) -> int:
    try:
        return free_port(host, port)
    except OSError as error:
        reason = error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        raise RunError("CannotListen", f"cannot listen on {host}:{port}: {reason}; change --port or --host") from None


def _children(group: list[_Vllm]) -> list[Child]:
    return [vllm.child for vllm in group if vllm.child]


def _get(host: str, port: int, path: str) -> Any:
    """The JSON answer, or None."""
    connection = http.client.HTTPConnection(host, port, timeout=2)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return json.load(response) if response.status == 200 else None
    except (OSError, ValueError, http.client.HTTPException):
        return None
    finally:
        connection.close()
