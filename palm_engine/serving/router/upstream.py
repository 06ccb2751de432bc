"""Kept-alive connections to one vLLM, or to a hosted model's endpoint."""

import asyncio
import math
import socket
import ssl
from collections import deque
from collections.abc import Iterable
from functools import cache
from time import monotonic
from typing import Protocol, cast
from urllib.parse import urlsplit

import httptools

_CONNECT_SECONDS = 3
# vLLM closes a connection that has been idle for 5 s.
_IDLE_SECONDS = 3
# A Service balances connections, not requests: without an end to them a new replica would get no work.
_LIFE_SECONDS = 30
# A pod whose node is lost closes nothing.
_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}


def header_lines(headers: dict[bytes, bytes], names: Iterable[bytes]) -> bytes:
    """Those of these names that are there."""
    lines = b""
    for name in names:
        if name in headers:
            lines += b"%b: %b\r\n" % (name, headers[name])
    return lines


@cache
def _trust() -> ssl.SSLContext:
    """The system's authorities, or those in SSL_CERT_FILE."""
    return ssl.create_default_context()


class Receiver(Protocol):
    def received(self, upstream: "Upstream", data: bytes, last: bool) -> None:
        """All of the body that one read brought."""

    def broken(self, stale: bool, why: str = "") -> None:
        """`stale`: a reused connection ended without a byte, as when the server closed it for being idle."""


class _WholeAnswer:
    def __init__(self) -> None:
        self.body, self.is_complete, self.ended = b"", False, asyncio.Event()

    def received(self, upstream: "Upstream", data: bytes, last: bool) -> None:
        self.body += data
        if last:
            # Now, or it would join the pool.
            upstream.close()
            self.is_complete = True
            self.ended.set()

    def broken(self, stale: bool, why: str = "") -> None:
        self.ended.set()


class Connections:
    def __init__(
        self,
        url: str,
        connect_seconds: float = _CONNECT_SECONDS,
        idle_seconds: float = _IDLE_SECONDS,
        stale_seconds: float = math.inf,
    ) -> None:
        """A reused connection that ends later than `stale_seconds` after a request did not merely cross it."""
        self.stale_seconds = stale_seconds
        parts = urlsplit(url)
        self.host_header = b"host: %b\r\n" % parts.netloc.encode("idna")
        self.idle: deque[Upstream] = deque()
        self.busy: set[Upstream] = set()
        self.idle_seconds, self._connect_seconds = idle_seconds, connect_seconds
        self._tls = _trust() if parts.scheme == "https" else None
        self._host, self._port = parts.hostname or "", parts.port or (443 if self._tls else 80)

    def take(self, now: float) -> "Upstream | None":
        while self.idle:
            upstream = self.idle.pop()
            if upstream.usable(now):
                return upstream
            upstream.close()
        return None

    async def connect(self) -> "Upstream":
        """Raises OSError, of which TimeoutError is one."""
        async with asyncio.timeout(self._connect_seconds):
            loop = asyncio.get_running_loop()
            return (await loop.create_connection(lambda: Upstream(self), self._host, self._port, ssl=self._tls))[1]

    def post(self, path: bytes, headers: bytes, body: bytes) -> bytes:
        """A whole request, for `Upstream.ask`."""
        template = b"POST %b HTTP/1.1\r\n%b%bcontent-type: application/json\r\ncontent-length: %d\r\n\r\n%b"
        return template % (path, self.host_header, headers, len(body), body)

    async def fetch(self, path: bytes, seconds: float, body: bytes | None = None) -> tuple[int, bytes]:
        """The status and body of an answer, on a connection of its own. Raises OSError, such as TimeoutError."""
        return await (await self.connect()).fetch(path, seconds, body)

    def close_idle(self, now: float = math.inf) -> None:
        """Those that have expired by then."""
        while self.idle and not self.idle[0].usable(now):
            self.idle.popleft().close()


class Upstream(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, pool: Connections) -> None:
        self.status = 0
        self.headers: dict[bytes, bytes] = {}
        self.last_heard = monotonic()
        self._pool = pool
        self._parser: httptools.HttpResponseParser | None = None
        self._receiver: Receiver | None = None
        self._parts: list[bytes] = []
        self.on_body = self._parts.append
        self._end_of_life = self.last_heard + _LIFE_SECONDS
        self._complete = self._reusable = self._answered = self.paused = False

    def usable(self, now: float) -> bool:
        return now - self.last_heard < self._pool.idle_seconds and not self._transport.is_closing()

    def ask(self, message: bytes, receiver: Receiver) -> None:
        if self._transport.is_closing():
            return receiver.broken(False)
        self._receiver, self.status, self.headers = receiver, 0, {}
        self._complete = self._answered = False
        self.last_heard = monotonic()
        self._pool.busy.add(self)
        return self._transport.write(message)

    async def fetch(self, path: bytes, seconds: float, body: bytes | None, headers: bytes = b"") -> tuple[int, bytes]:
        """As `Connections.fetch`. It closes this connection."""
        answer, headers = _WholeAnswer(), headers + b"connection: close\r\n"
        get = b"GET %b HTTP/1.1\r\n%b%b\r\n" % (path, self._pool.host_header, headers)
        try:
            self.ask(get if body is None else self._pool.post(path, headers, body), answer)
            async with asyncio.timeout(seconds):
                await answer.ended.wait()
        finally:
            self.close()
        if not answer.is_complete:
            raise ConnectionResetError
        return self.status, answer.body

    def set_paused(self, paused: bool) -> None:
        if paused != self.paused and not self._transport.is_closing():
            self.paused, self.last_heard = paused, monotonic()
            (self._transport.pause_reading if paused else self._transport.resume_reading)()

    def close(self) -> None:
        """Without a word to the receiver. vLLM stops generating when it sees this."""
        self._receiver = None
        self._pool.busy.discard(self)
        self._transport.abort()

    def fail(self, why: str = "") -> None:
        receiver = self._receiver
        self.close()
        if receiver:
            receiver.broken(False, why)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._parser = httptools.HttpResponseParser(self)
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def connection_lost(self, exc: Exception | None) -> None:
        receiver, self._receiver, self._parser = self._receiver, None, None
        self._pool.busy.discard(self)
        if receiver is None:
            return
        framed = b"content-length" in self.headers or b"transfer-encoding" in self.headers
        if self.status and not framed and exc is None:
            receiver.received(self, b"", True)
        else:
            is_soon = monotonic() - self.last_heard < self._pool.stale_seconds
            receiver.broken(self._reusable and not self._answered and is_soon)

    def data_received(self, data: bytes) -> None:
        receiver, parts = self._receiver, self._parts
        if receiver is None or self._parser is None:
            return self.close()
        self._answered = True
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            return self.fail()
        body = b"".join(parts)
        parts.clear()
        # A comment only keeps a stream open.
        if body[:1] != b":":
            self.last_heard = monotonic()
        if self._complete:
            receiver.received(self, body, True)
            self._release()
        elif body:
            receiver.received(self, body, False)
        return None

    def _release(self) -> None:
        if self._receiver is None or not self._reusable or self.last_heard > self._end_of_life:
            return self.close()
        if self.paused:
            self.set_paused(False)
        self._receiver = None
        self._pool.busy.discard(self)
        return self._pool.idle.append(self)

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        assert self._parser
        if self._complete:
            raise ValueError("two answers to one request")
        self.status = self._parser.get_status_code()

    def on_message_complete(self) -> None:
        assert self._parser
        if self.status < 200:
            self.status, self.headers = 0, {}
        else:
            self._complete, self._reusable = True, self._parser.should_keep_alive()
