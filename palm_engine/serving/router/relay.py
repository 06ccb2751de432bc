"""One request: to the right policy's server, and its answer back as it comes.

Until the caller has been sent a byte, a request that fails can go again, to the same policy or to the next best. So
nothing is sent before it is known to be the start of an answer. Whatever a canary cannot answer goes to the main
release at once.
"""

import asyncio
from contextlib import suppress
from time import monotonic

from palm_engine.serving.router.answers import AnswerReader, asking_for_usage
from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.backend import Backend, VllmBackend
from palm_engine.serving.router.downstream import JSON, Client, Request
from palm_engine.serving.router.failures import (
    LONGEST_MARK,
    Cause,
    UpstreamFailure,
    marks_of_failure,
    start_of_stream,
)
from palm_engine.serving.router.feedback import new_answer_id
from palm_engine.serving.router.fleet import Fleet
from palm_engine.serving.router.log import TrafficLog
from palm_engine.serving.router.payload import read_payload
from palm_engine.serving.router.prometheus import Metrics
from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.router.releases import Choice, Target, choose, named_caller
from palm_engine.serving.router.upstream import Upstream, header_lines
from palm_engine.serving.router.waiting import decide
from palm_engine.serving.routes import BASE_NAME

_RESPONSE_HEADERS = (b"content-type", b"content-encoding", b"x-request-id", b"retry-after")
_UNBUFFERED = b"cache-control: no-cache\r\nx-accel-buffering: no\r\n"
_RETRY_SECONDS = 0.05
# After a 500, how long a request waits to learn whether the engine fails for others too.
_TEST_SECONDS = 2.0
# The events that announce an answer are held for this long, as the next one may say that there is none.
_HOLD_SECONDS = 0.25
_MAX_HELD_BYTES = 2**20
_CLIENT_LEFT = 499
# vLLM's answers give the first of a model's names, whichever was asked for.
_ANSWERED_AS_BASE = b'"model":"%b"' % BASE_NAME.encode()


def requested_preference(request: Request, model: object, preference: object) -> tuple[object, str]:
    """What decides the route, and its name for error messages. An empty text counts as absent."""
    if preference is not None and (not isinstance(preference, str) or preference.strip()):
        return preference, "preference"
    if header := request.headers.get(b"x-palm-preference"):
        return header.decode("latin-1"), "x-palm-preference"
    return model, "model"


class Relay:
    def __init__(self, fleet: Fleet, metrics: Metrics, log: TrafficLog, request: Request, client: Client) -> None:
        self._started = monotonic()
        self._fleet, self._metrics, self._log, self._request, self._client = fleet, metrics, log, request, client
        self._api = APIS[request.path]
        self._fields, model, preference = read_payload(request.body)
        self._requested = requested_preference(request, model, preference)
        self._is_plain = self._api.generates and not self._api.has_conversation
        self._canary_policy: str | None = None
        """The one that was to answer, once the request has left the canary."""
        self._choose()

        self._target: Target | None = None
        self._upstream: Upstream | None = None
        self._task: asyncio.Task[None] | None = None
        self._failed_on: tuple[tuple[str, Backend], ...] = ()
        self._server_errors: tuple[tuple[Target, UpstreamFailure], ...] = ()
        self._waiting_since: float | None = None
        self._causes: dict[str, str] = {}
        """By policy, why this request failed there."""

        self._held = b""
        self._timer: asyncio.TimerHandle | None = None
        self._status = 0
        """Set once the caller has been sent something."""
        self._marks: tuple[bytes, ...] = ()
        """For a stream: what would show that it has failed."""
        self._tail = b"\n"
        self._stream_failed = False

        self._answer_id = ""
        self._hides_usage = False
        self._reader: AnswerReader | None = None
        self._logged_prompt: bytes | None = None

    def start(self) -> None:
        self._client.producer = self
        self._send_or_wait(self._started)
        if self._api.generates:
            self._metrics.chosen(self._choice)

    def _choose(self) -> None:
        fleet, request, requested = self._fleet, self._request, self._requested
        instead = fleet.instead_of_canary(request, requested, self._is_plain) if self._canary_policy else None
        self._adopt(instead or choose(fleet.releases_for(request, self._fields), *requested, self._is_plain))

    def _adopt(self, choice: Choice) -> None:
        self._choice, self._request.release_header = choice, choice.release.header

    def _instead_of_canary(self) -> Choice | None:
        if not self._choice.release.is_canary:
            return None
        return self._fleet.instead_of_canary(self._request, self._requested, self._is_plain)

    def _leave_canary(self, reason: str) -> bool:
        """False if the request is not the canary's, or only the canary will do."""
        if (instead := self._instead_of_canary()) is None:
            return False
        if (best := self._choice.best).asleep:
            self._fleet.wake(best)
        self._canary_policy = best.route.id
        self._metrics.canary_fallbacks[self._choice.release.label, reason] += 1
        self._adopt(instead)
        return True

    def _failures_at(self, target: Target) -> int:
        return self._failed_on.count((target.route.id, target.backend))

    def _send_or_wait(self, now: float) -> None:
        if (target := self._choice.best).up and not self._failed_on:
            self._send(target, now)
        else:
            self._task = asyncio.create_task(self._wait_for_a_policy())

    def _send(self, target: Target, now: float | None) -> None:
        """Without `now`, on a new connection."""
        self._target = target
        target.backend.requests += 1
        self._metrics.of(target.route.id).in_flight += 1
        if now is not None and (upstream := target.backend.pool.take(now)):
            self._ask(target, upstream)
        else:
            self._task = asyncio.create_task(self._connect(target))

    async def _connect(self, target: Target) -> None:
        try:
            upstream = await target.backend.pool.connect()
        except OSError:
            self._task = None
            self.broken(False, "no connection could be made")
        else:
            self._task = None
            self._ask(target, upstream)

    def _ask(self, target: Target, upstream: Upstream) -> None:
        self._upstream, path = upstream, self._request.path
        counting = None
        if self._api.generates:
            caller = named_caller(self._request, self._fields) if self._log.settings else b""
            number = self._choice.release.number
            self._answer_id = new_answer_id(self._fleet.routes.name, number, target.route.id, caller)
            # Not every hosted model's endpoint takes the option.
            if self._api.format == "chat" and not (target.route.hosted or self._fleet.routes.streams_usage):
                counting = asking_for_usage(self._fields)
        self._hides_usage = counting is not None
        body = target.bodies[path].body_for(counting or self._fields)
        # The header would override the caller's own id.
        answer_id = "" if "request_id" in self._fields else self._answer_id
        upstream.ask(target.backend.request(path, self._request.headers, body, answer_id), self)

    # From the policy's server.

    def received(self, upstream: Upstream, data: bytes, last: bool) -> None:
        target = self._target
        assert target
        if not self._status:
            data = self._held + data
        if not target.route.adapter:
            data = data.replace(_ANSWERED_AS_BASE, b'"model":"%b"' % target.route.id.encode())
        if self._status:
            return self._pass_on(b"", self._reader.read(data, last) if self._reader else data, last)
        form = self._api.format
        is_stream = upstream.headers.get(b"content-type", b"").startswith(b"text/event-stream")
        if is_stream and upstream.status == 200:
            found = start_of_stream(data)
        else:
            found = last and (target.backend.failure_of(self._request.path, upstream, data) or True)
        if found is True:
            return self._begin(upstream, data, last, is_stream)
        if isinstance(found, UpstreamFailure) and (
            is_stream or target.route.hosted or found.cause is not Cause.REQUEST or self._instead_of_canary()
        ):
            return self._failed(upstream, found)
        if last or len(data) > _MAX_HELD_BYTES:
            return self._begin(upstream, data, last, is_stream)
        self._held = data
        # /v1/responses announces an answer before the engine has begun one, so its next event may take any time.
        if is_stream and not self._timer and form != "responses":
            self._timer = asyncio.get_running_loop().call_later(_HOLD_SECONDS, self._release, upstream)
        return None

    def _release(self, upstream: Upstream) -> None:
        self._begin(upstream, self._held, last=False, is_stream=True)

    def _begin(self, upstream: Upstream, data: bytes, last: bool, is_stream: bool) -> None:
        assert self._target
        policy = self._target.route.id
        self._status = upstream.status
        headers = self._policy_headers(self._target) + header_lines(upstream.headers, _RESPONSE_HEADERS)
        if is_stream:
            self._marks = marks_of_failure(self._api.format)
            headers += _UNBUFFERED
            self._metrics.of(policy).first_token.observe(monotonic() - self._started)
        if self._held:
            self._drop_held()
        if self._status == 200 and self._api.generates:
            headers += b"x-palm-answer: %b\r\n" % self._answer_id.encode()
            self._logged_prompt = self._log.sample(self._fields)
            self._reader = AnswerReader(is_stream, self._hides_usage, keeps_text=self._logged_prompt is not None)
            data = self._reader.read(data, last)
        # It can no longer be sent again, and a stream may last long.
        self._fields = {}
        self._pass_on(self._client.head(self._status, headers, len(data) if last else None), data, last)

    def _pass_on(self, head: bytes, data: bytes, last: bool) -> None:
        assert self._target
        backend = self._target.backend
        # vLLM writes the comments that keep a stream open without its engine.
        if self._status == 200 and self._api.generates and data[:1] != b":" and isinstance(backend, VllmBackend):
            backend.engine.has_generated = True
        if self._marks:
            recent = self._tail + data
            self._tail = recent[-LONGEST_MARK:]
            for mark in self._marks:
                if mark in recent:
                    self._count_failed_stream()
        # The caller need not wait for the counting and the log.
        self._client.send(head, data, last)
        if last:
            policy = self._leave().route.id
            if not self._stream_failed:
                self._count(policy, self._status)

    def _failed(self, upstream: Upstream, failure: UpstreamFailure) -> None:
        """Before anything was sent to the caller."""
        # Through a Service, a new connection may lead to a pod that does better.
        upstream.close()
        assert self._target
        backend = self._target.backend
        if failure.cause is Cause.ABSENT or (failure.cause is Cause.SERVER and not isinstance(backend, VllmBackend)):
            return self.broken(False, failure.message if self._target.route.hosted else "")
        target = self._leave()
        if self._leave_canary("refused" if failure.cause in (Cause.REQUEST, Cause.NO_API) else "failed"):
            if failure.cause is Cause.SERVER and isinstance(backend, VllmBackend):
                self._server_errors += ((target, failure),)
                backend.engine.test_soon()
            return self._send_or_wait(monotonic())
        if failure.cause is Cause.NO_API:
            message = f"Policy {target.name} is a hosted model whose endpoint has no {self._request.path.decode()}. "
            refusal = Refusal(400, "unsupported_api", message + "Use /v1/chat/completions.", headers=target.headers)
            return self._refuse(target.route.id, refusal)
        if failure.cause is Cause.OVERLOAD:
            headers = target.headers + b"retry-after: %b\r\n" % upstream.headers.get(b"retry-after", b"1")
            message = f"Policy {target.name} is overloaded; ask again shortly. Its server says: {failure.message}"
            return self._refuse(target.route.id, Refusal(503, "overloaded", message, headers=headers))
        if failure.cause is Cause.REQUEST or not isinstance(backend, VllmBackend):
            return self._pass_on_failure(target, failure)
        # They may lead to the same stopping pod.
        target.backend.pool.close_idle()
        self._server_errors += ((target, failure),)
        self._task = asyncio.create_task(self._find_the_cause(target, backend, failure))
        return None

    async def _find_the_cause(self, target: Target, backend: VllmBackend, failure: UpstreamFailure) -> None:
        """A 500 is the request's own if it comes twice from an engine that works for others."""
        self._waiting_since = self._waiting_since or monotonic()
        with suppress(TimeoutError):
            await asyncio.wait_for(backend.engine.test_soon().wait(), _TEST_SECONDS)
        errors_here = sum(failed is target for failed, _ in self._server_errors)
        # A request that kills engines must not get to kill them all.
        dead_engines = {failed.backend for failed, error in self._server_errors if "EngineCore" in error.message}
        if (errors_here >= 2 and target.up) or len(dead_engines) >= 2:
            return self._pass_on_failure(target, failure)
        self._failed_on += ((target.route.id, backend),)
        return await self._wait_for_a_policy()

    def broken(self, stale: bool, why: str = "") -> None:
        target = self._leave()
        if stale:
            return self._send(target, None)
        target.backend.probe_now()
        if not self._status:
            self._causes[target.route.id] = why
            if isinstance(target.backend, VllmBackend) and target.backend.asleep:
                # It was meant to stop, so the request keeps its tries for when it has woken.
                target.backend.note_stopped()
            else:
                self._failed_on += ((target.route.id, target.backend),)
            self._task = asyncio.create_task(self._wait_for_a_policy())
            return None
        message = f"Policy {target.name} went away before it finished{f' ({why})' if why else ''}. Ask again."
        refusal = Refusal(502, "answer_cut_off", message)
        if not self._stream_failed:
            self._count(target.route.id, refusal.status, refusal.code)
        if self._marks:
            self._client.send(b"", refusal.event(self._request.path), last=False)
        self._client.producer = None
        return self._client.cut_off()

    async def _wait_for_a_policy(self) -> None:
        fleet = self._fleet
        self._waiting_since = self._waiting_since or monotonic()
        if self._failed_on:
            await asyncio.sleep(_RETRY_SECONDS)
        try:
            while True:
                # The routes may have changed meanwhile.
                self._choose()
                if (has_failed := self._failures_at(self._choice.best)) or not self._choice.best.up:
                    self._leave_canary("failed" if has_failed else "down")
                (release, routing), best = self._choice, self._choice.best
                targets, routes = release.targets, fleet.routes
                up = {
                    p for p, target in targets.items() if target.up and self._failures_at(target) < target.backend.tries
                }
                asleep = {policy for policy, target in targets.items() if target.asleep}
                waited = monotonic() - self._waiting_since
                if best.route.hosted and self._failures_at(best):
                    # It is not asked again, so there is nothing to wait for.
                    waited = max(waited, routes.wait_seconds)
                decision = decide(routing.order, up, asleep, routes, waited)
                if decision.wake:
                    fleet.wake(targets[decision.wake])
                if decision.send_to:
                    self._task = None
                    return self._send(targets[decision.send_to], None if self._failed_on else monotonic())
                if decision.wait_seconds <= 0:
                    raise self._unavailable()
                await fleet.wait_for_change(decision.wait_seconds)
        except Refusal as refusal:
            self._refuse(self._choice.best.route.id, refusal)

    def _unavailable(self) -> Refusal:
        target = self._choice.best
        state = "is still waking" if target.asleep else "is not available"
        why = self._causes.get(target.route.id) if target.asleep or target.up else target.backend.why_not(target.route)
        others = "no other can answer" if self._fleet.routes.fallback else "serving.router.fallback is off"
        message = f"Policy {target.name} {state}{f' ({why})' if why else ''}, and {others}. Ask again shortly."
        return Refusal(503, "policy_unavailable", message, None, b"retry-after: 1\r\n")

    # From the caller's connection.

    def pause(self) -> None:
        if self._upstream:
            self._upstream.set_paused(True)

    def resume(self) -> None:
        if self._upstream:
            self._upstream.set_paused(False)

    def abandon(self) -> None:
        if self._task:
            self._task.cancel()
        if self._upstream:
            self._upstream.close()
        policy = self._leave().route.id if self._target else self._choice.best.route.id
        if not self._stream_failed:
            self._count(policy, _CLIENT_LEFT)

    # Ending.

    def _leave(self) -> Target:
        target = self._target
        assert target
        target.backend.requests -= 1
        target.backend.last_used = monotonic()
        self._metrics.of(target.route.id).in_flight -= 1
        self._target = self._upstream = None
        if self._reader:
            self._record(target, self._reader)
        if self._held:
            self._drop_held()
        return target

    def _record(self, target: Target, answer: AnswerReader) -> None:
        answer.end()
        counted = self._metrics.by_release[self._choice.release.label, target.route.id]
        counted.prompt_tokens += answer.prompt_tokens or 0
        counted.completion_tokens += answer.completion_tokens or 0
        counted.uncounted += answer.completion_tokens is None
        if self._logged_prompt:
            self._log.add_answer(self._answer_id, self._choice, target, self._logged_prompt, answer)

    def _drop_held(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._held, self._timer = b"", None

    def _policy_headers(self, target: Target) -> bytes:
        """Also counts a fall-back."""
        routing, policy, headers = self._choice.routing, target.route.id, target.headers
        if routing.ignored:
            headers += f"x-palm-ignored: {', '.join(routing.ignored)}\r\n".encode()
        if policy == (wanted := self._canary_policy or routing.order[0]):
            return headers
        self._metrics.fallbacks[wanted, policy] += 1
        return headers + f"x-palm-fallback-from: {wanted}\r\n".encode()

    def _pass_on_failure(self, target: Target, failure: UpstreamFailure) -> None:
        self._count(target.route.id, failure.status)
        kind = JSON if failure.body.startswith(b"{") else b"content-type: text/plain\r\n"
        self._client.respond(failure.status, self._policy_headers(target) + kind, failure.body)

    def _refuse(self, policy: str, refusal: Refusal) -> None:
        self._count(policy, refusal.status, refusal.code)
        self._client.refuse(refusal)

    def _count_failed_stream(self) -> None:
        """At once, because a client hangs up when it reads the error, which would count as having left."""
        assert self._target
        if not self._stream_failed:
            self._stream_failed = True
            self._count(self._target.route.id, 502)

    def _count(self, policy: str, status: int, reason: str | None = None) -> None:
        counted = self._metrics.of(policy)
        counted.finished(status, monotonic() - self._started)
        self._metrics.by_release[self._choice.release.label, policy].codes[status] += 1
        if status >= 400 and status != _CLIENT_LEFT:
            counted.errors[reason or ("upstream_refused" if status < 500 else "upstream_failed")] += 1
