"""Whether one vLLM serves each policy as it was evaluated. It says nothing when it passes over an adapter's layers."""

import asyncio
import json
import logging
from collections.abc import Callable, Collection, Iterable

from palm_engine.records.probe import Probe
from palm_engine.serving.router.engine import EngineMonitor
from palm_engine.serving.router.upstream import Connections
from palm_engine.serving.routes import Route

# A probe waits its turn behind callers' requests.
_ANSWER_SECONDS = 300
_RETRY_SECONDS = 1
_log = logging.getLogger(__name__)


class PolicyCheck:
    def __init__(self, pool: Connections, engine: EngineMonitor, on_change: Callable[[], None]) -> None:
        self.problems: dict[str, str] = {}
        """By policy, how vLLM's answer to its probe is wrong."""
        self.setback = ""
        """Why the last probe has to be sent again."""
        self._pool, self._engine, self._on_change = pool, engine, on_change
        self._probes: dict[str, Probe] = {}
        self._survivors: dict[str, Probe] = {}
        self._passed: set[str] = set()
        self._listed: Collection[str] = ()
        self._asking: asyncio.Task[None] | None = None

    def allows(self, route: Route) -> bool:
        return route.probe is None or route.id in self._passed

    def expect(self, routes: Iterable[Route], survivors: Iterable[Route]) -> None:
        """`routes` are this server's. It may have been given the files of any of the `survivors`."""
        self._survivors = {route.name or route.id: route.probe for route in survivors if route.probe}
        self._probes = {route.id: route.probe for route in routes if route.probe}
        self.problems = {policy: problem for policy, problem in self.problems.items() if policy in self._probes}
        self._ask_the_rest()

    def note_listed(self, models: Collection[str], is_only_slow: bool) -> None:
        """A server that comes back has loaded its files anew, so what it passed or failed no longer counts."""
        self._listed = models
        self.problems = {policy: problem for policy, problem in self.problems.items() if policy in models}
        if not is_only_slow:
            self._passed.intersection_update(models)
        self._ask_the_rest()

    async def finished(self) -> None:
        if self._asking:
            await asyncio.wait([self._asking])

    def close(self) -> None:
        if self._asking:
            self._asking.cancel()

    def _unchecked(self) -> dict[str, Probe]:
        checked = self._passed | self.problems.keys()
        return {
            policy: probe for policy, probe in self._probes.items() if policy in self._listed and policy not in checked
        }

    def _ask_the_rest(self) -> None:
        if self._unchecked() and (self._asking is None or self._asking.done()):
            self._asking = asyncio.create_task(self._check())

    async def _check(self) -> None:
        """With adapters, vLLM's CPU build crashes if a request for a prompt's log-probabilities shares its batch.

        So probes go one at a time, after the engine's test, and no policy gets requests before the last is answered.
        """
        while probes := self._unchecked():
            answers = {policy: await self._ask(policy, probe) for policy, probe in probes.items()}
            for policy, answer in answers.items():
                if answer is not None and policy in self._unchecked():
                    self._judge(policy, probes[policy], answer)
            self._on_change()
            if None in answers.values():
                await asyncio.sleep(_RETRY_SECONDS)
        self.setback = ""

    async def _ask(self, policy: str, probe: Probe) -> bytes | None:
        """None if it is worth asking again."""
        if not self._engine.is_settled:
            return None
        request = {"model": policy, "prompt": probe.tokens, "max_tokens": 1, "prompt_logprobs": 0}
        try:
            status, body = await self._pool.fetch(b"/v1/completions", _ANSWER_SECONDS, json.dumps(request).encode())
        except OSError:
            self.setback = "vLLM gave no answer"
            return None
        if status >= 500 or status in (404, 429):
            self.setback = f"vLLM answered {status}"
            return None
        return body

    def _judge(self, policy: str, probe: Probe, answer: bytes) -> None:
        try:
            places = json.loads(answer)["choices"][0]["prompt_logprobs"][1:]
            served = [float(at[str(token)]["logprob"]) for token, at in zip(probe.tokens[1:], places, strict=True)]
        except (LookupError, TypeError, ValueError):
            _log.warning("%s is served unchecked, as vLLM gave no log-probabilities: %r", policy, answer[:200])
            problem = None
        else:
            if not (problem := probe.mismatch(served, self._survivors)):
                alike = ", ".join(probe.lookalikes(self._survivors))
                _log.info("%s answers its probe as evaluated%s", policy, alike and f", but so may {alike}")
        if problem:
            _log.error("%s is not served: %s", policy, problem)
            self.problems[policy] = problem
        else:
            self._passed.add(policy)
