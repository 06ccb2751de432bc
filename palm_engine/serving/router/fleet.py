"""The routes in force, and the servers behind them."""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.backend import Backend, VllmBackend
from palm_engine.serving.router.bodies import Bodies
from palm_engine.serving.router.hosted import HostedBackend, KeyReader
from palm_engine.serving.router.interview import Quiz
from palm_engine.serving.router.origins import Origins
from palm_engine.serving.router.table import Table
from palm_engine.serving.routes import CHECK_SECONDS, Route, RouterReport, Routes

_Address = str | None

_log = logging.getLogger(__name__)


class Target(NamedTuple):
    route: Route
    backend: Backend
    name: str
    headers: bytes
    """They name the policy in an answer."""
    bodies: dict[bytes, Bodies]
    """By path."""

    @property
    def up(self) -> bool:
        return self.backend.serves(self.route)

    @property
    def asleep(self) -> bool:
        return self.backend.asleep and not self.up


def _address(route: Route) -> _Address:
    """Policies with the same share a back end."""
    return route.hosted.model_dump_json() if route.hosted else route.endpoint


class Fleet:
    table: Table
    digest: str
    origins: Origins
    quiz: Quiz | None

    def __init__(self, read_key: KeyReader) -> None:
        self._read_key = read_key
        self.targets: dict[str, Target] = {}
        self.has_been_ready = False
        self._backends: dict[_Address, Backend] = {}
        self._asleep: Collection[str] = ()
        self._changed = asyncio.Event()

    async def load(self, routes: Routes, digest: str) -> None:
        """New servers are probed first, so that no request takes them for down. Open requests are left alone."""
        survivors = [route.scaled for route in routes.policies]
        quiz = None if routes.quiz is None else await asyncio.to_thread(Quiz, routes.quiz, survivors)
        groups: dict[_Address, list[Route]] = {}
        for route in routes.policies:
            groups.setdefault(_address(route), []).append(route)
        for address, policies in groups.items():
            if address not in self._backends:
                self._backends[address] = self._new_backend(policies[0])
            self._backends[address].expect(policies, routes)
        try:
            async with asyncio.timeout(CHECK_SECONDS):
                await asyncio.gather(*(self._backends[address].checked() for address in groups))
        except TimeoutError:
            _log.warning("a probe is unanswered after %d s; its policy counts as down until it passes", CHECK_SECONDS)
        self.table, self.digest, self.quiz = Table(routes), digest, quiz
        self.origins = Origins(routes.allowed_origins)
        self.targets = {route.id: self._target(route) for route in routes.policies}
        self.mark_asleep(self._asleep)

    def mark_asleep(self, policies: Collection[str]) -> None:
        self._asleep = policies
        for policy, target in self.targets.items():
            target.backend.asleep = policy in policies and not target.route.hosted
            if policy not in policies:
                target.backend.wanted_until = 0.0
        self._announce()

    def wake(self, target: Target) -> None:
        """Whoever runs the servers reads this at /status."""
        if scaling := self.table.routes.scale_to_zero:
            target.backend.wanted_until = monotonic() + max(scaling.idle_seconds, scaling.wake_seconds)

    @property
    def ready(self) -> bool:
        return bool(self.targets) and all(target.up or target.asleep for target in self.targets.values())

    def report(self) -> RouterReport:
        backends = {policy: target.backend for policy, target in self.targets.items()}
        local = {policy: backend for policy, backend in backends.items() if isinstance(backend, VllmBackend)}
        return RouterReport(
            routes=self.digest,
            ready=self.ready,
            policies={policy: target.up for policy, target in self.targets.items()},
            # Requests still open on servers that the routes no longer name.
            draining=sum(self._backends[endpoint].requests for endpoint in self._retired()),
            mismatched={p: why for p, b in local.items() if (why := b.policy_check.problems.get(p))},
            awaited={p: t.backend.why_not(t.route) for p, t in self.targets.items() if not (t.up or t.asleep)},
            unreachable=[p for p, target in self.targets.items() if target.route.hosted and not target.up],
            names=self.table.names,
            frozen=[policy for policy, backend in local.items() if backend.engine.needs_restart],
            idle=[policy for policy, backend in local.items() if self._is_idle(backend)],
            asleep=[policy for policy, backend in backends.items() if backend.asleep],
            wanted=[p for p, b in backends.items() if b.wanted or (b.asleep and not self._may_sleep(b))],
        )

    def forget_drained(self) -> None:
        for endpoint in self._retired():
            if not self._backends[endpoint].requests:
                self._backends.pop(endpoint).close()

    async def wait_for_change(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), seconds)

    def _target(self, route: Route) -> Target:
        name = self.table.names[route.id]
        headers = f"x-palm-policy: {route.id}\r\nx-palm-policy-name: {name}\r\n"
        bodies = {path: Bodies(self.table.routes, route, api) for path, api in APIS.items()}
        return Target(route, self._backends[_address(route)], name, headers.encode(), bodies)

    def _new_backend(self, route: Route) -> Backend:
        if route.hosted:
            return HostedBackend(route.hosted, self._read_key, self._announce)
        assert route.endpoint
        return VllmBackend(route.endpoint, self._announce)

    def _may_sleep(self, backend: Backend) -> bool:
        scaling = self.table.routes.scale_to_zero
        default = self.targets[self.table.choose(None, "model").order[0]]
        return scaling is not None and not (scaling.keep_default and backend is default.backend)

    def _is_idle(self, backend: Backend) -> bool:
        scaling = self.table.routes.scale_to_zero
        if scaling is None or backend.requests or backend.wanted or not self._may_sleep(backend):
            return False
        return monotonic() - backend.last_used >= scaling.idle_seconds

    def _retired(self) -> set[_Address]:
        return self._backends.keys() - {_address(target.route) for target in self.targets.values()}

    def _announce(self) -> None:
        self.has_been_ready = self.has_been_ready or self.ready
        self._changed.set()
        self._changed = asyncio.Event()
