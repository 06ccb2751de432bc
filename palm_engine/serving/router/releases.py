"""Which release answers a request: who the caller is, and which release understands what it asks for. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

from palm_engine.serving.router.backend import Backend
from palm_engine.serving.router.bodies import Bodies
from palm_engine.serving.router.downstream import Request
from palm_engine.serving.router.interview import Quiz
from palm_engine.serving.router.payload import Fields, value_of
from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.router.table import Routing, Table
from palm_engine.serving.routes import Route


class Target(NamedTuple):
    route: Route
    backend: Backend
    name: str
    headers: bytes
    """They name the policy in an answer."""
    bodies: dict[bytes, Bodies]
    """By path."""

    @property
    def up(self) -> bool:
        return self.backend.serves(self.route)

    @property
    def asleep(self) -> bool:
        return self.backend.asleep and not self.up


@dataclass
class Release:
    """One that the router serves."""

    table: Table
    targets: dict[str, Target]
    quiz: Quiz | None
    is_canary: bool

    def __post_init__(self) -> None:
        self.number = self.table.routes.release
        self.label = str(self.number or "")
        self.header = b"x-palm-release: %d\r\n" % self.number if self.number else b""

    @property
    def ready(self) -> bool:
        return all(target.up or target.asleep for target in self.targets.values())


class Choice(NamedTuple):
    release: Release
    routing: Routing

    @property
    def best(self) -> Target:
        return self.release.targets[self.routing.order[0]]


def named_caller(request: Request, fields: Fields) -> bytes:
    """The person whom the request names, if any."""
    for field in ("safety_identifier", "user", "metadata"):
        if field in fields:
            # The usual case needs no parser.
            if field != "metadata" and (text := bytes(fields[field]))[:1] == b'"' and b"\\" not in text and text[2:]:
                return text[1:-1]
            name = value_of(fields, field)
            if field == "metadata":
                name = name.get("user_id") if isinstance(name, dict) else None
            if name and isinstance(name, str | int):
                return str(name).encode(errors="surrogatepass")
    return request.headers.get(b"x-palm-caller", b"").strip()


def caller_of(request: Request, fields: Fields) -> bytes:
    if known := named_caller(request, fields) or request.key:
        return known
    return request.headers.get(b"x-forwarded-for", b"").partition(b",")[0].strip() or request.address


def place_of(caller: bytes, canary: int | None) -> float:
    """From 0 to below 100, on every router alike. Each canary draws anew, so that it is not always the same callers."""
    return int.from_bytes(blake2b(b"%d:%b" % (canary or 0, caller), digest_size=4).digest()) * 100 / 2**32


def choose(releases: Sequence[Release], requested: object, param: str, is_plain: bool = False) -> Choice:
    """In the first release that understands all of the request, or else in the first that understands some of it.

    `is_plain` is for a plain completion, which has no place for a system message.
    """
    partial, refusal = None, None
    for release in releases:
        try:
            routing = release.table.choose(requested, param)
            choice = Choice(release, _unprompted(routing, release.targets) if is_plain else routing)
        except Refusal as error:
            refusal = refusal or error
            continue
        if not routing.ignored:
            return choice
        partial = partial or choice
    if partial:
        return partial
    assert refusal
    raise refusal


def _unprompted(routing: Routing, targets: dict[str, Target]) -> Routing:
    if (best := targets[routing.order[0]]).route.system:
        message = f"Policy {best.name} needs its system message, which a plain completion cannot carry. "
        raise Refusal(400, "unsupported_api", message + "Use /v1/chat/completions.", headers=best.headers)
    return routing._replace(order=tuple(policy for policy in routing.order if not targets[policy].route.system))
