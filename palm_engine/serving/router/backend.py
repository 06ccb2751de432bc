"""One vLLM, and which policies it can answer for."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import msgspec

from palm_engine.serving.router.engine import EngineMonitor
from palm_engine.serving.router.policy_check import PolicyCheck
from palm_engine.serving.router.upstream import Pool
from palm_engine.serving.routes import Route

_UP_INTERVAL = 1.0
_DOWN_INTERVAL = 0.2
_PROBE_SECONDS = 5.0

_log = logging.getLogger(__name__)


class _Model(msgspec.Struct):
    id: str
    parent: str | None = ""
    """vLLM gives null for a full model, and the base model's name for an adapter."""
    max_model_len: int | None = None
    """Only full models have one."""


class _Models(msgspec.Struct):
    data: list[_Model]


class Backend:
    def __init__(self, endpoint: str, on_change: Callable[[], None]) -> None:
        self.pool, self._probes = Pool(endpoint), Pool(endpoint)
        self.engine = EngineMonitor(self.pool, self._probes, self._engine_changed)
        self.policy_check = PolicyCheck(self._probes, on_change)
        self.probed = asyncio.Event()
        self.requests = 0
        self.last_used = monotonic()
        """When a request last ended here, or the server came up."""
        self.asleep = False
        self.wanted_until = 0.0
        self.context_length: int | None = None
        """As last listed."""
        self._endpoint, self._on_change = endpoint, on_change
        self._is_adapter: dict[str, bool] = {}
        self._probe_asked = asyncio.Event()
        watches = (self._watch(), self.engine.watch(), self.engine.end_stranded_requests())
        self._tasks = [asyncio.create_task(watch) for watch in watches]

    def serves(self, route: Route) -> bool:
        return self._lists(route) and self.engine.works and self.policy_check.allows(route)

    def why_not(self, route: Route) -> str:
        """For a policy that it does not serve."""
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

    @property
    def wanted(self) -> bool:
        return self.asleep and monotonic() < self.wanted_until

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
                    self._adopt([])
                    self.engine.test_soon()
            self.probed.set()
            self.pool.close_idle(monotonic())
            # However many requests fail, probes keep this far apart.
            await asyncio.sleep(0.02)
            is_expected_back = not self._is_adapter and (self.wanted or not self.asleep)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._probe_asked.wait(), _DOWN_INTERVAL if is_expected_back else _UP_INTERVAL)

    def _adopt(self, models: list[_Model]) -> None:
        is_adapter = {model.id: model.parent is not None for model in models}
        if models:
            self.engine.model, self.context_length = models[0].id, models[0].max_model_len
        if is_adapter != self._is_adapter:
            _log.info("%s serves %s", self._endpoint, ", ".join(is_adapter) or "nothing")
            self._is_adapter = is_adapter
            self.policy_check.note_listed(is_adapter)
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
