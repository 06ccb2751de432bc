"""Whether one vLLM's engine works. Its API goes on answering /health and /v1/models while the engine does not."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from palm_engine.serving.liveness import QUESTION_SECONDS, one_token_request, progress_in
from palm_engine.serving.router.failures import Cause, failure_of_answer
from palm_engine.serving.router.upstream import Connections

# As parts of `frozen_seconds`, for how long an engine is without progress before each step.
_TICK, _TEST_AFTER, _DOWN_AFTER, _RESEND_AFTER, _RESTART_AFTER = 1 / 30, 1 / 6, 1 / 3, 1, 2


class EngineMonitor:
    """Tests the engine with a request for one token, when callers' requests fail or get nothing for a while."""

    def __init__(self, requests: Connections, probes: Connections, on_change: Callable[[], None]) -> None:
        self.frozen_seconds = 30.0
        self.model = ""
        """A name that the server lists."""
        self.has_generated = False
        """Set by every piece of an answer."""
        self.works = True
        self.needs_restart = self._is_testing = False
        self._requests, self._probes, self._on_change = requests, probes, on_change
        self._test_asked, self._tested = asyncio.Event(), asyncio.Event()

    @property
    def is_settled(self) -> bool:
        """It works, and no test is running or due."""
        return self.works and not (self._is_testing or self._test_asked.is_set())

    def test_soon(self) -> asyncio.Event:
        """The event is set once that test has ended."""
        self._test_asked.set()
        return self._tested

    async def watch(self) -> None:
        while True:
            silent_since = await self._wait_for_a_reason()
            self._test_asked.clear()
            tested, self._tested = self._tested, asyncio.Event()
            self._is_testing = True
            works = await self._test(silent_since)
            self._is_testing = self.needs_restart = False
            self._set_works(works)
            tested.set()

    async def end_stranded_requests(self) -> None:
        """A vLLM that is stopping fails every test, but goes on with the answers that it has begun.

        When its time for that is over it ends its engine, and then waits for their connections without a word.
        """
        counters, moved = None, 0.0
        while True:
            await asyncio.sleep(min(1.0, _TICK * self.frozen_seconds))
            if self.works or not self._requests.busy:
                counters = None
                continue
            latest = await self._read_counters()
            if latest is not None and (not latest or latest != counters):
                counters, moved = latest, monotonic()
            for upstream in list(self._requests.busy):
                if not upstream.paused and monotonic() - max(upstream.last_heard, moved) >= self.frozen_seconds:
                    upstream.fail()

    async def _wait_for_a_reason(self) -> float:
        """Since when there has been no sign of progress."""
        silent_since = None
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._test_asked.wait(), min(1.0, _TICK * self.frozen_seconds))
            if self._test_asked.is_set() or not self.works:
                return monotonic()
            if self.has_generated:
                self.has_generated, silent_since = False, None
            elif silent_since is None:
                # It stays set when these callers give up, or an engine whose callers are impatient would pass.
                silent_since = monotonic() if self._requests.busy else None
            elif monotonic() - silent_since >= _TEST_AFTER * self.frozen_seconds:
                return silent_since

    async def _test(self, silent_since: float) -> bool:
        """A busy engine may keep the test waiting, but then it answers others, or its token counters move."""
        self.has_generated, counters = False, None
        test = asyncio.create_task(self._ask_for_a_token())
        try:
            while not (await asyncio.wait([test], timeout=_TICK * self.frozen_seconds))[0]:
                latest = await self._read_counters()
                if self.has_generated or (counters and latest and latest != counters):
                    return True
                silence = (monotonic() - silent_since) / self.frozen_seconds
                if latest == []:
                    # Without counters a busy engine looks the same, so no work is thrown away.
                    self._act_on_silence(min(silence, _DOWN_AFTER))
                elif counters or latest is None:
                    self._act_on_silence(silence)
                counters = latest or counters
            return test.result()
        finally:
            test.cancel()

    def _act_on_silence(self, part: float) -> None:
        if part >= _DOWN_AFTER:
            self._set_works(False)
        if part >= _RESEND_AFTER:
            for upstream in list(self._requests.busy):
                upstream.fail()
        self.needs_restart = part >= _RESTART_AFTER

    async def _ask_for_a_token(self) -> bool:
        """A full queue and a time-out tell nothing, so it asks again."""
        while True:
            try:
                answer = await self._probes.fetch(
                    b"/v1/completions", self.frozen_seconds, one_token_request(self.model)
                )
            except TimeoutError:
                continue
            except OSError:
                return False
            failure = failure_of_answer("chat", *answer)
            if failure is None or failure.cause is not Cause.OVERLOAD:
                return failure is None or failure.status < 500
            await asyncio.sleep(_TICK * self.frozen_seconds)

    async def _read_counters(self) -> list[bytes] | None:
        """None if the server does not answer."""
        try:
            status, body = await self._probes.fetch(b"/metrics", min(QUESTION_SECONDS, self.frozen_seconds / 3))
        except OSError:
            return None
        return progress_in(body) if status == 200 else None

    def _set_works(self, works: bool) -> None:
        if works != self.works:
            self.works = works
            self._on_change()
