"""When each Portfolio is reconciled: one task for each, woken by the watches and by time, and never twice at once."""

import asyncio
import logging
import random
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from palm_operator.controller.demand import watch_demand
from palm_operator.controller.reconcile import AlreadyReported, ReconcileCache, Reconciler
from palm_operator.kube.api import ApiError
from palm_operator.kube.objects import PORTFOLIO, REFRESH, RETRY, Key, Kind, Object, Problem
from palm_operator.kube.snapshot import Job, Pod
from palm_operator.status import metrics
from palm_operator.tasks.results import is_routine_deletion

_log = logging.getLogger(__name__)

# The first wait and the longest, in seconds.
_BACK_OFF = {"Conflict": (0.05, 5), "Unavailable": (0.5, 15), "Refused": (2, 60), "Internal": (2, 300)}


def back_off(category: str, failures: int, retry_after: float = 0.0) -> float:
    first, longest = _BACK_OFF[category]
    return max(min(first * 2.0 ** min(failures - 1, 20), longest), retry_after)


class WatchMonitor:
    """Notices a dead watch: fresh listings keep showing a Portfolio in a state of which the watch has not told."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._heard: dict[Key, object] = {}
        self._unheard_since: dict[Key, float] = {}
        self.is_dead = False

    def record(self, key: Key, state: object) -> bool:
        """Whether this is news."""
        self._unheard_since.pop(key, None)
        is_news, self._heard[key] = self._heard.get(key) != state, state
        return is_news

    def compare(self, listed: dict[Key, object], now: float) -> list[Key]:
        """The Portfolios about which the listing knows better."""
        unheard = [key for key, state in listed.items() if self._heard.get(key) != state]
        self._heard = {key: state for key, state in self._heard.items() if key in listed}
        self._unheard_since = {key: self._unheard_since.get(key, now) for key in unheard}
        self.is_dead = any(now - since > self._patience for since in self._unheard_since.values())
        return unheard


class ResyncLimiter:
    """Periodic reconciles begin `gap` seconds apart, so that no crowd of them holds up the next Job."""

    def __init__(self, gap: float) -> None:
        self._gap, self._turn = gap, asyncio.Lock()

    async def wait(self, seconds: float, news: asyncio.Event) -> None:
        waits = [asyncio.create_task(news.wait()), asyncio.create_task(self._take_after(seconds))]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for each in waits:
                each.cancel()

    async def _take_after(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        await self._turn.acquire()
        asyncio.get_running_loop().call_later(self._gap, self._turn.release)


@dataclass
class _Loop:
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    cache: ReconcileCache = field(default_factory=ReconcileCache)
    task: asyncio.Task[None] | None = None


class Controller:
    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler, self._settings = reconciler, reconciler.settings
        self._loops: dict[Key, _Loop] = {}
        self.watch_monitor = WatchMonitor(patience=2.5 * self._settings.resync_seconds)
        self._resync_limiter = ResyncLimiter(gap=0.3)
        self.has_listed = asyncio.Event()
        self.served: tuple[str, ...] = ()
        """Those of the settings' namespaces that could be listed at the start; empty for all namespaces."""
        self.must_restart = asyncio.Event()

    def on_portfolio_event(self, item: Object, gone: bool) -> None:
        # A change of status alone wakes nobody, or two operators that disagree would answer each other without end.
        key, state = _identify(item)
        if self.watch_monitor.record(key, state) or gone:
            self._wake(key)

    def on_child_event(self, kind: Kind, item: Object, gone: bool) -> None:
        key = Key(item["metadata"]["namespace"], item["metadata"].get("labels", {}).get(PORTFOLIO, ""))
        if not (loop := self._loops.get(key)):
            return
        if kind is Kind.Pod and (pod := Pod.of(kind, item)).component == "worker":
            if is_routine_deletion(pod):
                return
            loop.cache.history.note_pod(pod, gone)
        elif kind is Kind.Job:
            # The operator has cleared it away itself, as it does for every Job that ends in a long sweep.
            if loop.cache.is_done_with(job := Job.of(kind, item)) and gone:
                return
            loop.cache.history.note_job(job)
        loop.wake.set()

    async def resync(self) -> None:
        """Finds the Portfolios that the watch did not tell of. Each of them then schedules its own reconciles."""
        while True:
            try:
                listed, served = await self._list_portfolios()
            except ApiError as error:
                _log.warning("cannot list Portfolios: %s", error)
                await asyncio.sleep(max(2, error.retry_after))
                continue
            if self.has_listed.is_set() and served != self.served:
                # kopf can neither add a namespace to its watches nor drop one.
                _log.warning("restarting, to watch %s", ", ".join(served))
                return self.must_restart.set()
            self.served = served
            for key in self.watch_monitor.compare(listed, time.monotonic()):
                self._wake(key)
            self.has_listed.set()
            await asyncio.sleep(self._settings.resync_seconds)

    async def _list_portfolios(self) -> tuple[dict[Key, object], tuple[str, ...]]:
        """A namespace that is deleted takes the operator's Role with it. That stops no other, unless none is left."""
        find = partial(self._reconciler.api.find, Kind.Portfolio, reduce=_identify, metadata_only=True)
        if not self._settings.namespaces:
            return dict(await find(None)), ()
        listed: dict[Key, object] = {}
        refusals: dict[str, ApiError] = {}
        for namespace in self._settings.namespaces:
            try:
                listed |= await find(namespace)
            except ApiError as error:
                if error.code != 403:
                    raise
                _log.warning("namespace %s is not served: %s", namespace, error)
                refusals[namespace] = error
            metrics.NAMESPACE_SERVED.labels(namespace).set(namespace not in refusals)
        if not (served := tuple(name for name in self._settings.namespaces if name not in refusals)):
            raise refusals[self._settings.namespaces[0]]
        return listed, served

    def _wake(self, key: Key) -> None:
        if key not in self._loops:
            self._loops[key] = loop = _Loop()
            loop.task = asyncio.create_task(self._run_loop(key, loop), name=f"reconcile {key}")
        self._loops[key].wake.set()

    async def _run_loop(self, key: Key, loop: _Loop) -> None:
        failures = 0
        while True:
            loop.wake.clear()
            try:
                with metrics.RECONCILE_SECONDS.time():
                    wait = await self._reconciler.reconcile(key, loop.cache)
                failures, loop.cache.failing_since = 0, None
            except Exception as error:
                failures += 1
                loop.cache.failing_since = loop.cache.failing_since or time.monotonic()
                wait = await self._after_failure(key, loop.cache, error, failures)
            if wait is None and not loop.wake.is_set():
                del self._loops[key]
                return
            seen = loop.cache.scaling
            demand = seen and asyncio.create_task(watch_demand(self._reconciler.http, seen, loop.wake))
            if failures:
                # Spread out, so that Portfolios that failed together do not try together for ever.
                with suppress(TimeoutError):
                    await asyncio.wait_for(loop.wake.wait(), (wait or 0) * random.uniform(1, 1.2))
            else:
                await self._resync_limiter.wait(wait or 0, loop.wake)
            if demand:
                demand.cancel()

    async def _after_failure(self, key: Key, cache: ReconcileCache, error: Exception, failures: int) -> float:
        """Seconds to wait. An event cuts the wait short, except where the API server is the trouble."""
        cause = error.error if isinstance(error, AlreadyReported) else error
        if not isinstance(cause, ApiError):
            metrics.ERRORS.labels("Internal").inc()
            _log.error("%s: the reconcile failed", key, exc_info=error)
            message = f"{type(error).__name__}: {error}. The operator's log has more."[-1000:]
            await self._reconciler.report(key, Problem("InternalError", message), cache)
            return back_off("Internal", failures)
        metrics.ERRORS.labels(cause.category).inc()
        _log.log(
            logging.DEBUG if cause.category == "Conflict" and failures < 5 else logging.WARNING, "%s: %s", key, cause
        )
        if cause is error and (cause.category == "Refused" or cache.keeps_failing):
            await self._reconciler.report(key, cause.problem, cache)
        wait = back_off(cause.category, failures, cause.retry_after)
        if cause.category != "Unavailable":
            return wait
        await asyncio.sleep(wait)
        return 0.0


def _identify(portfolio: Object) -> tuple[Key, object]:
    """Its key, and all about it that calls for a reconcile when it changes."""
    metadata = portfolio["metadata"]
    annotations = metadata.get("annotations", {})
    asked = (annotations.get(RETRY), annotations.get(REFRESH), metadata.get("labels"))
    state = (metadata["uid"], metadata.get("generation"), *asked)
    return Key(metadata["namespace"], metadata["name"]), state
