"""The router's side of HTTP/1.1. llhttp parses; this keeps order, limits and time-outs, and frames the answers.

It uses no library's server, because aiohttp, uvicorn and granian each took over three times the CPU for a request.
"""

import asyncio
import logging
from collections import deque
from email.utils import formatdate
from http import HTTPStatus
from typing import Protocol, cast

import httptools

from palm_engine.serving.router.refusal import Refusal

JSON = b"content-type: application/json\r\n"

_MAX_HEAD_BYTES = 64 * 1024
# Longer than load balancers keep an idle connection, so that it is they who close it.
_QUIET_SECONDS = 120
_LINGER_SECONDS = 5
# The room for all bodies together is that of so many of the largest allowed, and no less than the default limit gives.
_BODIES, _LEAST_ROOM = 5, 20 * 2**20
_STATUS_LINES = {status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus}

_log = logging.getLogger(__name__)


class Request:
    __slots__ = (
        "address", "answer_headers", "body", "headers", "keep_alive", "key", "legacy", "method", "path", "refusal",
        "release_header", "target",
    )  # fmt: skip

    def __init__(self, method: bytes, target: bytes, headers: dict[bytes, bytes], address: bytes = b"") -> None:
        self.method, self.target, self.headers, self.address = method, target, headers, address
        self.body = b""
        # The application sets these when it admits the request.
        self.path = self.answer_headers = self.release_header = self.key = b""
        self.keep_alive = False
        self.legacy = False  # HTTP/1.0 knows no chunks.
        self.refusal: Refusal | None = None


class Application(Protocol):
    def admit(self, request: Request) -> int:
        """From the head alone: the most bytes that the body may have, or a Refusal."""

    def handle(self, request: Request, client: "Client") -> None:
        """Answer through the client, now or later, or raise a Refusal."""

    def refused(self, refusal: Refusal) -> None: ...


class Producer(Protocol):
    """Whatever is making an answer that takes time."""

    def pause(self) -> None: ...
    def resume(self) -> None: ...
    def abandon(self) -> None: ...


class HttpServer:
    """What the connections share."""

    def __init__(self, app: Application) -> None:
        self.app = app
        self.clients: set[Client] = set()
        self.held_bytes = 0
        """Of the bodies that are arriving, or may have to be sent again."""
        self.closing = False
        self.date = b""
        self.tick()

    def tick(self) -> None:
        """Call once a second. One sweep costs less than a timer for each request."""
        self.date = f"date: {formatdate(usegmt=True)}\r\n".encode()
        for client in list(self.clients):
            client.tick()


class Client(asyncio.Protocol):
    """One caller's connection."""

    _transport: asyncio.Transport

    def __init__(self, server: HttpServer) -> None:
        self.producer: Producer | None = None
        self._server = server
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._target = self._address = b""
        self._headers: dict[bytes, bytes] = {}
        self._arriving: Request | None = None
        self._body = bytearray()
        self._limit = self._head_bytes = self._held_bytes = 0
        self._waiting: deque[Request] = deque()
        self._current: Request | None = None
        self._chunked = self._advancing = self._owes_continue = self._reading_paused = self.writing_paused = False
        self._seconds_left = _QUIET_SECONDS

    # The transport's events.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if peer := transport.get_extra_info("peername"):
            self._address = peer[0].encode()
        self._server.clients.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.clients.discard(self)
        self._stop_serving()

    def eof_received(self) -> None:
        self._stop_serving()

    def data_received(self, data: bytes) -> None:
        if self._parser is None:
            return
        self._head_bytes += len(data)
        try:
            self._feed(data)
            if self._head_bytes > _MAX_HEAD_BYTES:
                raise Refusal(431, "headers_too_large", f"The headers are over {_MAX_HEAD_BYTES} bytes.")
        except Refusal as refusal:
            self._refuse_unread(refusal)
        self._advance()

    def pause_writing(self) -> None:
        self.writing_paused = True
        if self.producer:
            self.producer.pause()

    def resume_writing(self) -> None:
        self.writing_paused = False
        if self.producer:
            self._seconds_left = _QUIET_SECONDS
            self.producer.resume()
        self._advance()

    def tick(self) -> None:
        if self._current is None or self.writing_paused:
            self._seconds_left -= 1
            if self._seconds_left <= 0:
                self._transport.abort()

    # Reading requests.

    def _feed(self, data: bytes) -> None:
        while self._parser:
            try:
                return self._parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserCallbackError as error:
                raise error.__context__ or error from None
            except httptools.HttpParserError as error:
                raise Refusal(400, "invalid_http", f"This is not valid HTTP/1.1: {error}.") from None
        return None

    def _without_upgrade(self) -> bytes:
        """Java's client and `curl --http2` offer an upgrade with a POST, and the parser then skips its body."""
        assert self._parser
        method, version = self._parser.get_method(), self._parser.get_http_version().encode()
        if self._headers.pop(b"upgrade", None) is None or method == b"CONNECT":
            raise Refusal(400, "invalid_http", "The router opens no tunnels.")
        lines = [b"%b %b HTTP/%b" % (method, self._target, version), *map(b": ".join, self._headers.items()), b"\r\n"]
        self._parser, self._target, self._headers = httptools.HttpRequestParser(self), b"", {}
        return b"\r\n".join(lines)

    def on_url(self, url: bytes) -> None:
        self._target += url

    def on_header(self, name: bytes, value: bytes) -> None:
        name, headers = name.lower(), self._headers
        headers[name] = headers[name] + b"," + value if name in headers else value

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        assert parser
        if parser.should_upgrade():
            return
        request = self._arriving = Request(parser.get_method(), self._target, headers, self._address)
        request.legacy = parser.get_http_version() != "1.1"
        request.keep_alive = parser.should_keep_alive() and not request.legacy
        self._target, self._headers, self._head_bytes = b"", {}, 0
        self._limit = self._server.app.admit(request)
        # The parser has checked that it is a number of 64 bits, but allows any run of leading zeros.
        if length := int(headers.get(b"content-length", b"").lstrip(b"0").strip() or 0):
            self._check_room(length, more=length)
        self._owes_continue = b"expect" in headers and not request.legacy

    def on_body(self, body: bytes) -> None:
        # Only what has arrived takes room, so a caller that announces a body and stalls keeps nobody out.
        self._check_room(len(self._body) + len(body), more=len(body))
        self._body += body
        self._hold(len(body))
        self._head_bytes, self._seconds_left = 0, _QUIET_SECONDS

    def on_message_complete(self) -> None:
        if (request := self._arriving) is None:
            return
        request.body = bytes(self._body)
        self._body.clear()
        self._headers.clear()  # Trailers.
        self._arriving, self._head_bytes, self._owes_continue = None, 0, False
        self._waiting.append(request)

    def _check_room(self, size: int, more: int) -> None:
        """For `more` bytes of a body of this size. It must leave as much free, so that small ones still get in."""
        if size > self._limit:
            raise Refusal(413, "body_too_large", f"The body is over {self._limit} bytes (serving.router.maxBodyBytes).")
        needed = self._server.held_bytes + more + size
        if needed > _LEAST_ROOM and needed > _BODIES * self._limit:
            message = "The router is overloaded with waiting requests' bodies; ask again shortly. "
            message += "More routers, or a higher serving.router.maxBodyBytes, make room for more."
            raise Refusal(503, "overloaded", message, headers=b"retry-after: 1\r\n")

    def _hold(self, size: int) -> None:
        self._held_bytes += size
        self._server.held_bytes += size

    def _refuse_unread(self, refusal: Refusal) -> None:
        request = self._arriving or Request(b"", b"", {})
        # Its frames and its cause hold what was read, for as long as the connection lingers.
        refusal.__traceback__ = refusal.__context__ = None
        request.refusal, request.keep_alive = refusal, False
        self._parser, self._owes_continue = None, False
        self._hold(-len(self._body))
        self._body.clear()
        self._waiting.append(request)

    def _advance(self) -> None:
        """Start the requests that have arrived, one at a time."""
        if self._advancing:
            return
        self._advancing = True
        while self._waiting and self._current is None and not self.writing_paused:
            request = self._current = self._waiting.popleft()
            try:
                if request.refusal:
                    self._turn_away(request.refusal)
                else:
                    self._server.app.handle(request, self)
            except Refusal as refusal:
                self._turn_away(refusal)
            except Exception as error:
                # The message could quote a prompt.
                _log.error(
                    "a request failed with %s",
                    type(error).__name__,
                    exc_info=(Exception, Exception(), error.__traceback__),
                )
                self.cut_off()
        self._advancing = False
        if self._owes_continue and self._current is None and not self._waiting:
            self._owes_continue = False
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if self._reading_paused != bool(self._waiting) and not self._transport.is_closing():
            self._reading_paused = not self._reading_paused
            (self._transport.pause_reading if self._reading_paused else self._transport.resume_reading)()

    def _turn_away(self, refusal: Refusal) -> None:
        self._server.app.refused(refusal)
        self.refuse(refusal)

    # Writing answers.

    def respond(self, status: int, headers: bytes, body: bytes) -> None:
        assert self._current
        head = self.head(status, headers, len(body))
        self.send(head, b"" if self._current.method == b"HEAD" else body, last=True)

    def refuse(self, refusal: Refusal) -> None:
        assert self._current
        self.respond(refusal.status, JSON + refusal.headers, refusal.body(self._current.path))

    def head(self, status: int, headers: bytes, length: int | None) -> bytes:
        """The start of an answer, to give to `send` with its first bytes."""
        request = self._current
        assert request
        self._hold(-len(request.body))
        request.body = b""
        headers += request.answer_headers + request.release_header
        self._chunked = length is None and not request.legacy
        if length is not None:
            headers += b"content-length: %d\r\n" % length
        elif self._chunked:
            headers += b"transfer-encoding: chunked\r\n"
        if self._server.closing or not request.keep_alive:
            request.keep_alive = False
            headers += b"connection: close\r\n"
        return b"%b%b%b\r\n" % (_STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status, self._server.date, headers)

    def send(self, head: bytes, data: bytes, last: bool) -> None:
        if self._chunked:
            data = (b"%x\r\n%b\r\n" % (len(data), data) if data else b"") + (b"0\r\n\r\n" if last else b"")
        self._write(head + data)
        if last and (request := self._current):
            self._current = self.producer = None
            self._seconds_left = _QUIET_SECONDS
            if request.refusal:
                self._linger()
            elif not request.keep_alive:
                self.cut_off()
            elif self._waiting or self._owes_continue:
                self._advance()

    def cut_off(self) -> None:
        """Close once all that was sent has left; an unfinished answer is then visibly unfinished."""
        self._stop_serving()
        self._transport.close()

    def close_if_idle(self) -> None:
        if self._parser and not (self._current or self._waiting or self._arriving or self._head_bytes):
            self.cut_off()

    def _linger(self) -> None:
        """Closing on unread bytes would reset the connection, and the caller might never see why it was refused."""
        self._seconds_left = _LINGER_SECONDS
        if not self._transport.is_closing():
            self._transport.write_eof()

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def _stop_serving(self) -> None:
        producer = self.producer
        self._parser = self._current = self.producer = None
        self._waiting.clear()
        self._body.clear()
        self._hold(-self._held_bytes)
        if producer:
            producer.abandon()
