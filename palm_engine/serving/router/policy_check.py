"""Whether one vLLM serves each policy as it was evaluated. It says nothing when it passes over an adapter's layers."""

import asyncio
import json
import logging
from collections.abc import Callable, Collection, Iterable

from palm_engine.records.probe import Probe
from palm_engine.serving.router.upstream import Pool
from palm_engine.serving.routes import Route

# A probe waits its turn behind callers' requests.
_ANSWER_SECONDS = 300
_RETRY_SECONDS = 1
_log = logging.getLogger(__name__)


class PolicyCheck:
    def __init__(self, pool: Pool, on_change: Callable[[], None]) -> None:
        self.problems: dict[str, str] = {}
        """By policy, how vLLM's answer to its probe is wrong."""
        self._pool, self._on_change = pool, on_change
        self._probes: dict[str, Probe] = {}
        self._passed: set[str] = set()
        self._listed: Collection[str] = ()
        self._asking: dict[str, asyncio.Task[None]] = {}
        # With adapters, vLLM's CPU build crashes if a request for a prompt's log-probabilities shares its batch.
        self._one_at_a_time = asyncio.Lock()

    def allows(self, route: Route) -> bool:
        return route.probe is None or route.id in self._passed

    def expect(self, routes: Iterable[Route]) -> None:
        self._probes = {route.id: route.probe for route in routes if route.probe}
        self.problems = {policy: problem for policy, problem in self.problems.items() if policy in self._probes}
        self._ask_the_rest()

    def note_listed(self, models: Collection[str]) -> None:
        """A server that comes back may have been fixed, so what failed is tried again."""
        self._listed = models
        self.problems = {policy: problem for policy, problem in self.problems.items() if policy in models}
        self._ask_the_rest()

    async def finished(self) -> None:
        if self._asking:
            await asyncio.wait(self._asking.values())

    def close(self) -> None:
        for task in self._asking.values():
            task.cancel()

    def _ask_the_rest(self) -> None:
        for policy in self._probes.keys() - self._passed - self.problems.keys() - self._asking.keys():
            if policy in self._listed:
                self._asking[policy] = asyncio.create_task(self._check(policy))

    async def _check(self, policy: str) -> None:
        try:
            while policy in self._listed and (probe := self._probes.get(policy)):
                if (answer := await self._ask(policy, probe)) is not None:
                    self._judge(policy, probe, answer)
                    return
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            del self._asking[policy]

    async def _ask(self, policy: str, probe: Probe) -> bytes | None:
        """None if it is worth asking again."""
        request = {"model": policy, "prompt": probe.tokens, "max_tokens": 1, "prompt_logprobs": 0}
        try:
            async with self._one_at_a_time:
                status, body = await self._pool.fetch(b"/v1/completions", _ANSWER_SECONDS, json.dumps(request).encode())
        except OSError:
            return None
        return None if status >= 500 or status in (404, 429) else body

    def _judge(self, policy: str, probe: Probe, answer: bytes) -> None:
        try:
            places = json.loads(answer)["choices"][0]["prompt_logprobs"][1:]
            served = [float(at[str(token)]["logprob"]) for token, at in zip(probe.tokens[1:], places, strict=True)]
        except (LookupError, TypeError, ValueError):
            _log.warning("%s is served unchecked, as vLLM gave no log-probabilities: %r", policy, answer[:200])
            problem = None
        else:
            if not (problem := probe.mismatch(served)):
                _log.info("%s answers its probe as evaluated", policy)
        if problem:
            _log.error("%s is not served: %s", policy, problem)
            self.problems[policy] = problem
        else:
            self._passed.add(policy)
        self._on_change()
