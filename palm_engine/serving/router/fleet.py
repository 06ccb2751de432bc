"""The routes in force, and the servers behind them."""

import asyncio
import logging
from collections.abc import Collection
from contextlib import suppress
from time import monotonic

from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.backend import Backend, VllmBackend
from palm_engine.serving.router.bodies import Bodies
from palm_engine.serving.router.downstream import Request
from palm_engine.serving.router.hosted import HostedBackend, KeyReader
from palm_engine.serving.router.interview import Quiz
from palm_engine.serving.router.origins import Origins
from palm_engine.serving.router.payload import Fields
from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.router.releases import Choice, Release, Target, caller_of, choose, place_of
from palm_engine.serving.router.table import Table
from palm_engine.serving.routes import CHECK_SECONDS, CanaryReport, Route, RouterReport, Routes

_Address = str | None

_log = logging.getLogger(__name__)


def _address(route: Route) -> _Address:
    """Policies with the same share a back end."""
    return route.hosted.model_dump_json() if route.hosted else route.endpoint


async def _quiz_of(routes: Routes) -> Quiz | None:
    survivors = [route.scaled for route in routes.policies]
    return None if routes.quiz is None else await asyncio.to_thread(Quiz, routes.quiz, survivors)


class Fleet:
    main: Release
    routes: Routes
    digest: str
    origins: Origins

    def __init__(self, read_key: KeyReader) -> None:
        self._read_key = read_key
        self.canary: Release | None = None
        self.releases: tuple[Release, ...] = ()
        """The main one first."""
        self.targets: dict[str, Target] = {}
        """Of both."""
        self.ever_served: set[tuple[int | None, str]] = set()
        """Each a release and a policy of it."""
        self.has_been_ready = False
        self._backends: dict[_Address, Backend] = {}
        self._asleep: Collection[str] = ()
        self._changed = asyncio.Event()

    async def load(self, routes: Routes, digest: str) -> None:
        """The main release's new servers are probed first, so that no request takes them for down.

        The canary's are not waited for, as its callers have the main release meanwhile. Open requests are left alone.
        """
        both = [routes, routes.canary.routes] if routes.canary else [routes]
        quizzes = [await _quiz_of(each) for each in both]
        groups: dict[_Address, list[Route]] = {}
        # Of two probes for one policy, the last counts.
        for each in reversed(both):
            for route in each.policies:
                groups.setdefault(_address(route), []).append(route)
        for address, policies in groups.items():
            if address not in self._backends:
                self._backends[address] = self._new_backend(policies[0])
            self._backends[address].expect(policies, routes)
        try:
            async with asyncio.timeout(CHECK_SECONDS):
                await asyncio.gather(*(self._backends[each].checked() for each in set(map(_address, routes.policies))))
        except TimeoutError:
            _log.warning("a probe is unanswered after %d s; its policy counts as down until it passes", CHECK_SECONDS)
        self.routes, self.digest, self.origins = routes, digest, Origins(routes.allowed_origins)
        pairs = zip(both, quizzes, strict=True)
        self.releases = tuple(self._release(each, quiz, is_canary=each is not routes) for each, quiz in pairs)
        self.main, self.canary = self.releases[0], self.releases[1] if routes.canary else None
        self.targets = self.main.targets | self.releases[-1].targets | self.main.targets
        self.ever_served |= {(each.number, policy) for each in self.releases for policy in each.targets}
        self.mark_asleep(self._asleep)

    def releases_for(self, request: Request, fields: Fields) -> tuple[Release, ...]:
        """The one that the request names, or else all, with the caller's own first."""
        if named := request.headers.get(b"x-palm-release", b"").strip():
            return (self._named(named.decode("latin-1")),)
        if self.canary and place_of(caller_of(request, fields), self.canary.number) < self.percent:
            return self.releases[::-1]
        return self.releases

    def instead_of_canary(
        self, request: Request, requested: tuple[object, str], is_plain: bool = False
    ) -> Choice | None:
        """None if only the canary will do."""
        if not request.headers.get(b"x-palm-release", b"").strip():
            with suppress(Refusal):
                return choose([self.main], *requested, is_plain)
        return None

    def mark_asleep(self, policies: Collection[str]) -> None:
        self._asleep = policies
        for policy, target in self.targets.items():
            target.backend.asleep = policy in policies and not target.route.hosted
            if policy not in policies:
                target.backend.wanted_until = 0.0
        self._announce()

    def wake(self, target: Target) -> None:
        """Whoever runs the servers reads this at /status."""
        if scaling := self.routes.scale_to_zero:
            target.backend.wanted_until = monotonic() + max(scaling.idle_seconds, scaling.wake_seconds)

    @property
    def ready(self) -> bool:
        return bool(self.releases) and self.main.ready

    @property
    def percent(self) -> float:
        """Of the callers, who get the canary."""
        return self.routes.canary.percent if self.routes.canary else 0.0

    def report(self) -> RouterReport:
        backends = {policy: target.backend for policy, target in self.targets.items()}
        local = {policy: backend for policy, backend in backends.items() if isinstance(backend, VllmBackend)}
        return RouterReport(
            routes=self.digest,
            release=self.main.number,
            canary=self._canary_report(),
            ready=self.ready,
            policies={policy: target.up for policy, target in self.targets.items()},
            # Requests still open on servers that the routes no longer name.
            draining=sum(self._backends[endpoint].requests for endpoint in self._retired()),
            mismatched={p: why for p, b in local.items() if (why := b.policy_check.problems.get(p))},
            awaited={p: t.backend.why_not(t.route) for p, t in self.targets.items() if not (t.up or t.asleep)},
            unreachable=[p for p, target in self.main.targets.items() if target.route.hosted and not target.up],
            names={policy: target.name for policy, target in self.targets.items()},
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

    def _named(self, number: str) -> Release:
        if release := next((each for each in self.releases if each.label == number), None):
            return release
        served = " or ".join(each.label for each in self.releases)
        fix = f"give {served}, or leave the header out" if self.main.number else "leave the header out"
        message = f"x-palm-release: release {number!r:.40} is not served; {fix}."
        raise Refusal(400, "release_not_served", message, "x-palm-release")

    def _canary_report(self) -> CanaryReport | None:
        if (canary := self.canary) is None:
            return None
        own = [policy for policy in canary.targets if policy not in self.main.targets]
        return CanaryReport(release=canary.number, percent=self.percent, ready=canary.ready, policies=own)

    def _release(self, routes: Routes, quiz: Quiz | None, is_canary: bool) -> Release:
        table = Table(routes)
        return Release(table, {route.id: self._target(table, route) for route in routes.policies}, quiz, is_canary)

    def _target(self, table: Table, route: Route) -> Target:
        name = table.names[route.id]
        headers = f"x-palm-policy: {route.id}\r\nx-palm-policy-name: {name}\r\n"
        bodies = {path: Bodies(table.routes, route, api) for path, api in APIS.items()}
        return Target(route, self._backends[_address(route)], name, headers.encode(), bodies)

    def _new_backend(self, route: Route) -> Backend:
        if route.hosted:
            return HostedBackend(route.hosted, self._read_key, self._announce)
        assert route.endpoint
        return VllmBackend(route.endpoint, self._announce)

    def _may_sleep(self, backend: Backend) -> bool:
        scaling, default = self.routes.scale_to_zero, choose([self.main], None, "model").best
        return scaling is not None and not (scaling.keep_default and backend is default.backend)

    def _is_idle(self, backend: Backend) -> bool:
        scaling = self.routes.scale_to_zero
        if scaling is None or backend.requests or backend.wanted or not self._may_sleep(backend):
            return False
        return monotonic() - backend.last_used >= scaling.idle_seconds

    def _retired(self) -> set[_Address]:
        return self._backends.keys() - {_address(t.route) for each in self.releases for t in each.targets.values()}

    def _announce(self) -> None:
        self.has_been_ready = self.has_been_ready or self.ready
        self._changed.set()
        self._changed = asyncio.Event()
