"""What answers for policies, and the usual kind: one vLLM."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic

import msgspec

from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.engine import EngineMonitor
from palm_engine.serving.router.failures import UpstreamFailure, failure_of_answer
from palm_engine.serving.router.policy_check import PolicyCheck
from palm_engine.serving.router.upstream import Connections, Upstream, header_lines
from palm_engine.serving.routes import Route, Routes

_UP_INTERVAL = 1.0
_DOWN_INTERVAL = 0.2
_PROBE_SECONDS = 5.0
_FIRST_PROBE_SECONDS = 3
_PASSED_ON = frozenset({b"x-request-id", b"traceparent", b"tracestate", b"x-session-id", b"x-vllm-priority"})

_log = logging.getLogger(__name__)


class _Model(msgspec.Struct):
    id: str
    parent: str | None = ""
    """vLLM gives null for a full model, and the base model's name for an adapter."""
    max_model_len: int | None = None
    """Only full models have one."""


class _Models(msgspec.Struct):
    data: list[_Model]


class Backend(ABC):
    tries = 3
    """How often one request may fail here."""

    def __init__(self, pool: Connections) -> None:
        self.pool = pool
        self.requests = 0
        self.last_used = monotonic()
        """When a request last ended here, or the server came up."""
        self.asleep = False
        self.wanted_until = 0.0
        self.context_length: int | None = None
        """As last listed."""

    @property
    def wanted(self) -> bool:
        return self.asleep and monotonic() < self.wanted_until

    @abstractmethod
    def serves(self, route: Route) -> bool: ...

    @abstractmethod
    def why_not(self, route: Route) -> str:
        """For a policy that it does not serve."""

    @abstractmethod
    def expect(self, policies: Sequence[Route], routes: Routes) -> None:
        """These are its policies in new routes."""

    @abstractmethod
    async def checked(self) -> None:
        """Returns once it knows whether it serves them."""

    @abstractmethod
    def request(self, path: bytes, headers: dict[bytes, bytes], body: bytes, answer_id: str) -> bytes:
        """What to send it for a caller's request with this path and these headers."""

    @abstractmethod
    def failure_of(self, path: bytes, upstream: Upstream, body: bytes) -> UpstreamFailure | None:
        """For a whole answer that is no stream."""

    @abstractmethod
    def probe_now(self) -> None:
        """A request has failed."""

    @abstractmethod
    def close(self) -> None: ...


class VllmBackend(Backend):
    def __init__(self, endpoint: str, on_change: Callable[[], None]) -> None:
        super().__init__(Connections(endpoint))
        self._probes, self._probed = Connections(endpoint), asyncio.Event()
        self.engine = EngineMonitor(self.pool, self._probes, self._engine_changed)
        self.policy_check = PolicyCheck(self._probes, self.engine, on_change)
        self._endpoint, self._on_change = endpoint, on_change
        self._is_adapter: dict[str, bool] = {}
        self._probe_asked = asyncio.Event()
        watches = (self._watch(), self.engine.watch(), self.engine.end_stranded_requests())
        self._tasks = [asyncio.create_task(watch) for watch in watches]

    def serves(self, route: Route) -> bool:
        return self._lists(route) and self.engine.works and self.policy_check.allows(route)

    def why_not(self, route: Route) -> str:
        if not self._lists(route):
            return "its vLLM has not loaded it" if self._is_adapter else "its vLLM does not answer"
        if not self.engine.works:
            return "its vLLM's engine does not work"
        if setback := self.policy_check.setback:
            return f"its probe is sent again, as {setback}"
        return self.policy_check.problems.get(route.id, "its probe is not answered yet; the first can take a minute")

    def _lists(self, route: Route) -> bool:
        """The base model under an adapter's name does not count."""
        is_adapter = self._is_adapter.get(route.id)
        return is_adapter is not None and (is_adapter or not route.adapter)

    def expect(self, policies: Sequence[Route], routes: Routes) -> None:
        self.engine.frozen_seconds = routes.frozen_seconds
        self.policy_check.expect(policies, routes.policies)

    async def checked(self) -> None:
        # A server that has not started may leave the question unanswered. Its policies are down until it answers.
        with suppress(TimeoutError):
            await asyncio.wait_for(self._probed.wait(), _FIRST_PROBE_SECONDS)
        await self.policy_check.finished()

    def request(self, path: bytes, headers: dict[bytes, bytes], body: bytes, answer_id: str) -> bytes:
        lines = b"" if _PASSED_ON.isdisjoint(headers) else header_lines(headers, _PASSED_ON)
        if answer_id and b"x-request-id" not in headers:
            # vLLM makes a completion's `id` from it, so a client that shows no headers can rate the answer too.
            lines += b"x-request-id: %b\r\n" % answer_id.encode()
        return self.pool.post(path, lines, body)

    def failure_of(self, path: bytes, upstream: Upstream, body: bytes) -> UpstreamFailure | None:
        return failure_of_answer(APIS[path].format, upstream.status, body)

    def probe_now(self) -> None:
        """One failed request proves little: the endpoint may be a Service with other pods."""
        self._probe_asked.set()

    def note_stopped(self) -> None:
        """A probe of a pod that has vanished hangs, and would take seconds to find this out."""
        self._adopt([])

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self.policy_check.close()
        self.pool.close_idle()

    def _engine_changed(self) -> None:
        _log.info("the engine of %s %s", self._endpoint, "works again" if self.engine.works else "does not work")
        self._on_change()

    async def _watch(self) -> None:
        last_answer = monotonic()
        while True:
            self._probe_asked.clear()
            try:
                self._adopt(await self._list_models())
                last_answer = monotonic()
            except TimeoutError:
                # A busy server may miss one probe.
                if self._is_adapter and monotonic() - last_answer >= 2 * _PROBE_SECONDS:
                    self._adopt([], is_only_slow=True)
                    self.engine.test_soon()
            self._probed.set()
            self.pool.close_idle(monotonic())
            # However many requests fail, probes keep this far apart.
            await asyncio.sleep(0.02)
            is_expected_back = not self._is_adapter and (self.wanted or not self.asleep)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._probe_asked.wait(), _DOWN_INTERVAL if is_expected_back else _UP_INTERVAL)

    def _adopt(self, models: list[_Model], is_only_slow: bool = False) -> None:
        is_adapter = {model.id: model.parent is not None for model in models}
        if models:
            self.engine.model, self.context_length = models[0].id, models[0].max_model_len
        if is_adapter != self._is_adapter:
            _log.info("%s serves %s", self._endpoint, ", ".join(is_adapter) or "nothing")
            self._is_adapter = is_adapter
            self.policy_check.note_listed(is_adapter, is_only_slow)
            if models:
                self.last_used = monotonic()
            if models and not self.engine.works:
                self.engine.test_soon()
            self._on_change()

    async def _list_models(self) -> list[_Model]:
        try:
            status, body = await self._probes.fetch(b"/v1/models", _PROBE_SECONDS)
            return msgspec.json.decode(body, type=_Models).data if status == 200 else []
        except TimeoutError:
            raise
        except (OSError, ValueError):
            return []
