"""Keeps vLLM and the router running on this machine, as the operator does on a cluster."""

import http.client
import json
import os
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.core.processes import Child, free_port, stop
from palm_engine.records.outcome import Outcome
from palm_engine.serving.allotment import Machine, Placement, place
from palm_engine.serving.fetch import fetch
from palm_engine.serving.routes import ASLEEP_FILE, Asleep, RouterReport, Routes, routes_for
from palm_engine.serving.sleep import Scaling, next_scaling
from palm_engine.serving.vllm import DRAIN_SECONDS, Folders, servers_for, vllm_command
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.25
_REMINDER_SECONDS = 60
_STOP_SECONDS = 10


@dataclass
class _Vllm:
    placement: Placement
    folders: Folders
    port: int
    child: Child | None = None
    ready: bool = False
    asleep: bool = False

    @property
    def policies(self) -> tuple[str, ...]:
        return self.placement.server.policies

    @property
    def name(self) -> str:
        return f"vLLM for {', '.join(self.policies)}"

    def command(self, port: int) -> list[str]:
        return vllm_command(self.placement.server, self.placement.spec, self.folders, _LOOPBACK, port, sys.executable)

    def stop(self, seconds: float) -> None:
        stop(_children([self]), seconds)
        self.child, self.ready = None, False

    @property
    def identity(self) -> object:
        """A server with the same is left running. More or fewer threads are not worth a restart."""
        return self.placement.server.key, self.placement.gpus, self.command(0)


class Supervisor:
    def __init__(self, host: str, port: int, folder: Path, machine: Machine, say: Callable[[str], None]) -> None:
        """`folder` gets the logs, the routes and what is fetched from an object store."""
        self.port = _router_port(host, port)
        self.address = {"0.0.0.0": _LOOPBACK, "::": "::1"}.get(host, host)
        self.folder = folder / f"serve-{self.port}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._host, self._downloads, self._machine, self._say = host, folder / "downloads", machine, say
        self._router: Child | None = None
        self._serving: list[_Vllm] = []
        self._starting: list[_Vllm] = []
        self._asleep: Asleep | None = None

    def serve(self, name: str, spec: PortfolioSpec, outcome: Outcome, store: Store, root: Path) -> Routes:
        """Returns once the router answers for every survivor. After an error, what was left serving serves on."""
        servers = servers_for(spec, outcome)
        keys = [key for server in servers for key in server.stored_keys]
        folders = Folders(str(root), str(fetch(store, keys, self._downloads)))
        wanted = []
        for placement in place(servers, spec, self._machine):
            new = _Vllm(placement, folders, 0)
            wanted.append(next((old for old in self._serving if old.identity == new.identity), new))
        self._starting = [vllm for vllm in wanted if vllm not in self._serving]
        for vllm in self._starting:
            vllm.port = free_port(_LOOPBACK)
        endpoints = {policy: f"http://{_LOOPBACK}:{v.port}" for v in wanted for policy in v.policies}
        routes = routes_for(name, spec, outcome, endpoints)
        if self._router is None:
            self._start_router(routes)
        # The old servers hold all of the GPUs' memory.
        if self._starting and (spec.serving.rollout == "stop-first" or any(v.placement.gpus for v in self._starting)):
            self._retire(keep=wanted)
        try:
            self._bring_up(self._starting)
        except RunError:
            stop(_children(self._starting), 0)
            self._starting = []
            raise
        self._serving, self._starting = self._serving + self._starting, []
        self._publish(routes)
        self._wait_for_router(lambda report: not report.draining, DRAIN_SECONDS)
        self._retire(keep=wanted)
        self._publish_asleep()
        self._wait_for_router(lambda report: report.ready or bool(report.mismatched), _STOP_SECONDS)
        if (report := self._report()) and report.mismatch:
            raise RunError("WrongModel", f"{report.mismatch}; see serving.probe")
        return routes

    @property
    def has_servers(self) -> bool:
        return bool(self._serving)

    def check(self) -> None:
        """Start a dead, frozen or wanted vLLM, while the router falls back on the others. Raises if it cannot start."""
        self._check_router()
        for vllm in self._serving:
            report = self._report()
            if vllm.child and not vllm.child.alive:
                self._say(vllm.child.why_it_stopped())
                vllm.stop(0)
            elif vllm.child and report and vllm.policies[0] in report.frozen:
                self._say(f"{vllm.name} is frozen: its engine has work and makes no progress (serving.frozenSeconds).")
                vllm.stop(0)
            self._scale(vllm, report)
            self._publish_asleep()

    def close(self) -> None:
        """The router goes first, and lets open requests finish."""
        try:
            stop([self._router] if self._router else [], _STOP_SECONDS)
        finally:
            # Nothing is left to answer, and vLLM has nothing to save.
            stop(_children(self._serving + self._starting), 0)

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
                        self._launch(vllm)
                elif not vllm.child.alive:
                    raise RunError("ServerDied", vllm.child.why_it_stopped())
                elif _get(_LOOPBACK, vllm.port, "/v1/models") is not None:
                    vllm.ready, reminded = True, time.monotonic()
                    self._say(f"{vllm.name} is ready after {reminded - began:.0f} s.")
            if time.monotonic() - reminded > _REMINDER_SECONDS:
                reminded = time.monotonic()
                self._say(f"Still starting after {reminded - began:.0f} s; the logs are in {self.folder}")
            self._check_router()
            time.sleep(_POLL_SECONDS)

    def _launch(self, vllm: _Vllm) -> None:
        placement = vllm.placement
        self._say(f"Starting {vllm.name} on {placement.description}.")
        local = {"VLLM_HOST_IP": _LOOPBACK, **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})}
        environment = {**placement.environment, **local, **os.environ, "CUDA_VISIBLE_DEVICES": ",".join(placement.gpus)}
        # The router checks keys, and sends none on.
        environment.pop("VLLM_API_KEY", None)
        log = self.folder / f"vllm-{vllm.policies[0]}.log"
        vllm.child = Child(vllm.name, vllm.command(vllm.port), environment, log)

    def _scale(self, vllm: _Vllm, report: RouterReport | None) -> None:
        scaling = next_scaling(vllm.policies, Scaling(vllm.asleep, vllm.child is None), vllm.ready, [report])
        vllm.asleep = scaling.asleep
        if scaling.stopped and vllm.child:
            self._say(f"Stopping {vllm.name} until a request wants it.")
            vllm.stop(_STOP_SECONDS)
        elif not scaling.stopped and not vllm.child:
            self._bring_up([vllm])

    def _publish_asleep(self) -> None:
        asleep = Asleep(policies=[policy for vllm in self._serving if vllm.asleep for policy in vllm.policies])
        if asleep != self._asleep:
            Store(self.folder).write(ASLEEP_FILE, asleep)
            self._asleep = asleep

    def _start_router(self, routes: Routes) -> None:
        self._publish_asleep()
        Store(self.folder).write("routes.json", routes)
        command = [sys.executable, "-m", "palm_engine.serving.router", "--routes", str(self.folder / "routes.json")]
        command += ["--host", self._host, "--port", str(self.port)]
        self._router = Child("the router", command, os.environ, self.folder / "router.log")
        self._publish(routes)

    def _publish(self, routes: Routes) -> None:
        Store(self.folder).write("routes.json", routes)
        if not self._wait_for_router(lambda report: report.routes == routes.digest, DRAIN_SECONDS):
            raise RunError("RouterStuck", f"the router did not load its routes; see {self.folder / 'router.log'}")

    def _wait_for_router(self, holds: Callable[[RouterReport], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._check_router()
            if (report := self._report()) and holds(report):
                return True
            time.sleep(_POLL_SECONDS)
        return False

    def _report(self) -> RouterReport | None:
        status = _get(self.address, self.port, "/status")
        return RouterReport.model_validate(status) if status else None

    def _check_router(self) -> None:
        if self._router and not self._router.alive:
            raise RunError("RouterDied", self._router.why_it_stopped())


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
