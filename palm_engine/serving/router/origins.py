"""What web pages of other sites may do (CORS)."""

from collections.abc import Iterable

from palm_engine.serving.router.downstream import Request
from palm_engine.serving.router.refusal import Refusal

_VARY = b"vary: origin\r\n"
_READABLE = (
    b"x-palm-policy, x-palm-policy-name, x-palm-fallback-from, x-palm-release, x-palm-answer, x-palm-ignored, "
    b"x-request-id, retry-after"
)
_DEFAULT_PORTS = {b"http": b":80", b"https": b":443"}


class Origins:
    def __init__(self, allowed: Iterable[str]) -> None:
        template = b"access-control-allow-origin: %b\r\naccess-control-expose-headers: %b\r\n%b"
        self._headers = {origin: template % (origin, _READABLE, _VARY) for origin in map(_as_browsers_send, allowed)}
        self._otherwise = _VARY if self._headers else b""

    def headers_for(self, origin: bytes | None) -> bytes:
        """For every answer to a request with this `Origin`, errors too."""
        return self._otherwise if origin is None else self._headers.get(origin, self._otherwise)

    def allows_preflight(self, request: Request) -> bool:
        """A browser asks this way before the real request, and never with the key."""
        headers = request.headers
        asks = request.method == b"OPTIONS" and b"access-control-request-method" in headers
        return asks and headers.get(b"origin") in self._headers


def preflight_headers(request: Request) -> bytes:
    # Each SDK sends headers of its own, so whichever are asked for are allowed.
    asked = request.headers.get(b"access-control-request-headers")
    allowed = b"access-control-allow-headers: %b\r\n" % asked if asked else b""
    return allowed + b"access-control-allow-methods: GET, HEAD, POST\r\naccess-control-max-age: 600\r\n"


def refuse_post_without_preflight(request: Request) -> None:
    """A browser lets any page post a form or plain text anywhere; it asks the server first only for JSON."""
    headers = request.headers
    if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() == b"application/json":
        return
    is_same_host = headers[b"origin"].partition(b"://")[2] == headers.get(b"host")
    if not (is_same_host or headers.get(b"sec-fetch-site") == b"same-origin"):
        raise Refusal(415, "not_json", "A page of another origin must send 'Content-Type: application/json'.")


def _as_browsers_send(origin: str) -> bytes:
    plain = origin.lower().rstrip("/").encode()
    return plain.removesuffix(_DEFAULT_PORTS.get(plain.partition(b":")[0], b""))
