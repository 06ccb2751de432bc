"""A hosted model's endpoint, and whether it can be reached with the router's key."""

import asyncio
import json
import logging
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic
from urllib.parse import quote, urlsplit

from palm_engine.serving.router.backend import Backend
from palm_engine.serving.router.failures import Cause, UpstreamFailure, failure_of_hosted
from palm_engine.serving.router.upstream import Connections, Upstream
from palm_engine.serving.routes import Hosted, Route, Routes

KeyReader = Callable[[str], bytes]
"""From a key's variable to its value, which is empty if there is none."""

_CHAT = b"/v1/chat/completions"
_ANTHROPIC_VERSION = b"2023-06-01"
_TICK_SECONDS = 1.0
_RECHECK_SECONDS = 5.0
_CHECK_SECONDS = 10.0
# A new connection costs several round trips over the internet.
_CONNECT_SECONDS, _IDLE_SECONDS = 10, 30
# A round trip. After that, the provider had the request when it closed the connection, and may charge for it.
_STALE_SECONDS = 0.3

_log = logging.getLogger(__name__)


class HostedBackend(Backend):
    """It is checked at first, after a failure and when its key changes, with requests that cost nothing."""

    # A request that broke may have been paid for.
    tries = 1

    def __init__(self, hosted: Hosted, read_key: KeyReader, on_change: Callable[[], None]) -> None:
        url = urlsplit(hosted.url)
        super().__init__(Connections(hosted.url, _CONNECT_SECONDS, _IDLE_SECONDS, _STALE_SECONDS))
        self.host = url.netloc
        self.problem = f"{self.host} has not been asked yet"
        """Empty while it can answer."""
        self._hosted, self._read_key, self._on_change = hosted, read_key, on_change
        self._base = quote(url.path.rstrip("/").removesuffix("/chat/completions"), safe="/%:@").encode()
        self._query = b"?" + quote(url.query, safe="/%:@=&+,").encode() if url.query else b""
        self._key = b""
        self._has_failed = False
        self._checked = asyncio.Event()
        self._task = asyncio.create_task(self._watch())

    def serves(self, route: Route) -> bool:
        return not self.problem

    def why_not(self, route: Route) -> str:
        return self.problem

    def expect(self, policies: Sequence[Route], routes: Routes) -> None:
        """All that it needs was given when it was made."""

    async def checked(self) -> None:
        await self._checked.wait()

    def request(self, path: bytes, headers: dict[bytes, bytes], body: bytes, answer_id: str) -> bytes:
        """Of the caller's headers, which may hold its key or name its user, only the API's version is passed on."""
        lines = self._authorization()
        if path.startswith(b"/v1/messages"):
            lines += b"anthropic-version: %b\r\n" % headers.get(b"anthropic-version", _ANTHROPIC_VERSION)
            lines += b"x-api-key: %b\r\n" % self._key if self._key else b""
        return self.pool.post(self._target(path), lines, body)

    def failure_of(self, path: bytes, upstream: Upstream, body: bytes) -> UpstreamFailure | None:
        if self._key and upstream.status != 200:
            body = body.replace(self._key, b"[key]")
        failure = failure_of_hosted(upstream.status, upstream.headers.get(b"content-type", b""), body)
        if failure is None:
            return None
        if failure.status == 401:
            return failure._replace(cause=Cause.ABSENT, message=self._refused_key)
        if failure.cause is Cause.NO_API and path == _CHAT:
            return failure._replace(cause=Cause.ABSENT, message=self._no_model)
        if failure.cause is Cause.ABSENT:
            return failure._replace(message=f"{self.host} answered {failure.message}")
        return failure

    def probe_now(self) -> None:
        self._has_failed = True

    def close(self) -> None:
        self._task.cancel()
        self.pool.close_idle()

    @property
    def _refused_key(self) -> str:
        key = self._hosted.key
        if key is None:
            return f"{self.host} wants a key; set the endpoint's tokenSecret"
        return f"{self.host} refuses the key; mend {key.where}"

    @property
    def _no_model(self) -> str:
        return f"{self.host} has no model {self._hosted.model}, or no chat completions at that URL"

    def _authorization(self) -> bytes:
        return b"authorization: Bearer %b\r\n" % self._key if self._key else b""

    def _target(self, path: bytes) -> bytes:
        """The endpoint's URL stands for /v1. vLLM's tokenizer is beside that."""
        base = self._base if path.startswith(b"/v1/") else self._base.removesuffix(b"/v1")
        return base + path.removeprefix(b"/v1") + self._query

    async def _watch(self) -> None:
        checked_at = None
        while True:
            key = self._read_key(self._hosted.key.variable).strip() if self._hosted.key else b""
            is_due = checked_at is None or (self.problem and monotonic() - checked_at >= _RECHECK_SECONDS)
            if is_due or self._has_failed or self._usable(key) != self._key:
                is_suspect = checked_at is not None
                self._key, self._has_failed = self._usable(key), False
                self._set_problem(await self._check(is_suspect))
                checked_at = monotonic()
                self._checked.set()
            for upstream in list(self.pool.busy):
                if not upstream.paused and monotonic() - upstream.last_heard > self._hosted.timeout_seconds:
                    upstream.fail(f"{self.host} sent nothing for {self._hosted.timeout_seconds:g} s")
            self.pool.close_idle(monotonic())
            await asyncio.sleep(_TICK_SECONDS)

    @staticmethod
    def _usable(key: bytes) -> bytes:
        return key if key.isascii() and key.decode().isprintable() else b""

    async def _check(self, is_suspect: bool) -> str:
        """The list of models is often open to all, or closed to a good key, so a doubt is put to the chat API."""
        if self._hosted.key and not self._key:
            return f"its key is missing; put it, as one line of ASCII, in {self._hosted.key.where}"
        try:
            status = await self._status_of(b"/v1/models", None)
            if status != 200 or is_suspect:
                # Without messages, it is refused before anything is generated.
                status = await self._status_of(_CHAT, json.dumps({"model": self._hosted.model}).encode())
        except ssl.SSLCertVerificationError as error:
            return f"the certificate of {self.host} is not trusted: {error.verify_message}; see SSL_CERT_FILE"
        except OSError as error:
            return f"{self.host} cannot be reached: {error.strerror or type(error).__name__}"
        return {401: self._refused_key, 403: self._refused_key, 404: self._no_model}.get(status, "")

    async def _status_of(self, path: bytes, body: bytes | None) -> int:
        """0 if it takes the connection and does not answer, which only a real request can explain."""
        upstream = await self.pool.connect()
        with suppress(OSError):
            return (await upstream.fetch(self._target(path), _CHECK_SECONDS, body, self._authorization()))[0]
        return 0

    def _set_problem(self, problem: str) -> None:
        if problem != self.problem:
            _log.info("%s: %s", self._hosted.model, problem or f"{self.host} can be reached")
            self.problem = problem
            self._on_change()
