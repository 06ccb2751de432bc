"""The router's paths. Only those in `APIS` ever reach vLLM."""

import json
import re
import time
from collections.abc import Callable
from importlib.resources import files
from urllib.parse import parse_qs, unquote

from palm_engine.serving.router import documents
from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.downstream import JSON, Client, Request
from palm_engine.serving.router.feedback import read_rating
from palm_engine.serving.router.fleet import Fleet
from palm_engine.serving.router.keys import Keys, accepted_key
from palm_engine.serving.router.log import TrafficLog
from palm_engine.serving.router.origins import preflight_headers, refuse_post_without_preflight
from palm_engine.serving.router.payload import Fields, read_payload, value_of
from palm_engine.serving.router.prometheus import Metrics
from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.router.relay import Relay, requested_preference
from palm_engine.serving.router.releases import Release, choose

_ONE_MODEL = b"/v1/models/"
_PAGES = {
    b"/": ("index.html", b"text/html"),
    b"/playground.css": ("playground.css", b"text/css"),
    b"/playground.js": ("playground.js", b"text/javascript"),
    b"/conversation.js": ("conversation.js", b"text/javascript"),
    b"/quiz.js": ("quiz.js", b"text/javascript"),
}
_PAGE_HEADERS = (
    b"content-security-policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    b"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'\r\n"
    b"x-content-type-options: nosniff\r\ncache-control: no-cache\r\n"
)
_WITHOUT_KEY = {b"/health", b"/healthz", b"/readyz", b"/status", b"/metrics", *_PAGES}
_METHODS = {b"/v1/route": (b"GET", b"HEAD", b"POST"), b"/v1/quiz": (b"POST",), b"/v1/feedback": (b"POST",)}
# Some clients put a character set in Content-Encoding, which is no reason to refuse them.
_COMPRESSED = re.compile(rb"\b(gzip|deflate|br|zstd|compress)\b", re.IGNORECASE)

_Answer = tuple[int, bytes, bytes]


class App:
    def __init__(self, fleet: Fleet, metrics: Metrics, log: TrafficLog, keys: Keys | None) -> None:
        self.keys = keys
        """None lets everyone in."""
        self.stopping = False
        self._fleet, self._metrics, self._log = fleet, metrics, log
        self._created = int(time.time())
        self._own_paths: dict[bytes, Callable[[Request], _Answer]] = {
            b"/v1/models": self._models,
            b"/v1/route": self._route,
            b"/v1/portfolio": lambda request: _json(documents.portfolio(self._release(request, {}))),
            b"/v1/quiz": self._quiz,
            b"/v1/feedback": self._feedback,
            b"/healthz": lambda _: _json({"alive": True}),
            b"/readyz": self._readiness,
            b"/health": self._readiness,
            b"/status": lambda _: _json(fleet.report().model_dump()),
            b"/metrics": lambda _: (200, b"content-type: text/plain; version=0.0.4\r\n", metrics.exposition()),
            **dict.fromkeys(_PAGES, _page),
        }

    def admit(self, request: Request) -> int:
        origins, origin = self._fleet.origins, request.headers.get(b"origin")
        request.path = request.target if request.target in APIS else _path(request.target)
        request.answer_headers = origins.headers_for(origin)
        request.release_header = self._fleet.main.header
        is_open = request.path in _WITHOUT_KEY or (origin is not None and origins.allows_preflight(request))
        if self.keys is not None and not is_open:
            request.key = accepted_key(request.headers, self.keys)
            if not request.key:
                message = "Give a valid API key in the header 'Authorization: Bearer KEY' or 'x-api-key: KEY'."
                raise Refusal(401, "invalid_api_key", message, headers=b"www-authenticate: Bearer\r\n")
        return self._fleet.routes.max_body_bytes

    def handle(self, request: Request, client: Client) -> None:
        path, headers = request.path, request.headers
        if b"origin" in headers:
            if self._fleet.origins.allows_preflight(request):
                return client.respond(200, preflight_headers(request), b"")
            if request.method == b"POST":
                refuse_post_without_preflight(request)
        if path in APIS:
            _allow(request, b"POST")
            if b"content-encoding" in headers and _COMPRESSED.search(headers[b"content-encoding"]):
                raise Refusal(415, "compressed_body", "Send the body without compression.")
            return Relay(self._fleet, self._metrics, self._log, request, client).start()
        answer = self._model if path.startswith(_ONE_MODEL) else self._own_paths.get(path)
        if answer is None:
            known = ", ".join(name.decode() for name in (*APIS, *self._own_paths) if name not in _WITHOUT_KEY)
            raise Refusal(404, "unknown_path", f"There is no path {path.decode('latin-1')!r:.80}; the API has {known}.")
        _allow(request, *_METHODS.get(path, (b"GET", b"HEAD")))
        return client.respond(*answer(request))

    def refused(self, refusal: Refusal) -> None:
        # Waiting for /v1/models is how callers learn that the portfolio is ready; it is no error.
        if refusal.code != "not_ready":
            unrouted = self._metrics.of("")
            unrouted.codes[refusal.status] += 1
            unrouted.errors[refusal.code] += 1

    def _readiness(self, _: Request) -> _Answer:
        return _json({"stopping": self.stopping}, 503 if self.stopping else 200)

    def _release(self, request: Request, fields: Fields) -> Release:
        """The caller's own, unless that is a canary that is not ready."""
        releases = self._fleet.releases_for(request, fields)
        release = releases[-1] if releases[0].is_canary and not releases[0].ready else releases[0]
        request.release_header = release.header
        return release

    def _models(self, request: Request) -> _Answer:
        # Once ready, the list stays: front ends need it also while a policy is down and others stand in.
        if not self._fleet.has_been_ready:
            waiting = ", ".join(t.name for t in self._fleet.main.targets.values() if not (t.up or t.asleep))
            raise Refusal(503, "not_ready", f"Still waiting for {waiting}.", headers=b"retry-after: 1\r\n")
        # Front ends keep the list, and a canary may be gone tomorrow.
        release = min(self._fleet.releases_for(request, {}), key=lambda each: each.is_canary)
        request.release_header = release.header
        return _json(documents.model_list(release, self._created))

    def _model(self, request: Request) -> _Answer:
        name = unquote(request.path.removeprefix(_ONE_MODEL).decode("latin-1"))
        release = choose(self._fleet.releases_for(request, {}), name, "model").release
        request.release_header = release.header
        return _json(documents.model_card(release, name, self._created))

    def _route(self, request: Request) -> _Answer:
        fields: Fields = {}
        if request.method == b"POST":
            fields, model, preference = read_payload(request.body)
        else:
            query = parse_qs(request.target.partition(b"?")[2].decode("latin-1"), keep_blank_values=True)
            if unknown := query.keys() - {"model", "preference"}:
                message = f"Unknown parameter {min(unknown)!r:.40}; ask as in /v1/route?model=NAME=0.7,NAME=0.3."
                raise Refusal(400, "invalid_preference", message)
            model, preference = (query[name][-1] if name in query else None for name in ("model", "preference"))
        requested = requested_preference(request, model, preference)
        choice = choose(self._fleet.releases_for(request, fields), *requested)
        if choice.release.is_canary and not choice.best.up:
            choice = self._fleet.instead_of_canary(request, requested) or choice
        request.release_header = choice.release.header
        return _json(documents.route(*choice))

    def _quiz(self, request: Request) -> _Answer:
        release = self._release(request, {})
        if release.quiz is None:
            raise Refusal(404, "quiz_off", "This portfolio has no quiz: serving.quiz is off, or its warnings say why.")
        fields = read_payload(request.body or b"{}")[0]
        if unknown := fields.keys() - {"choices"}:
            raise Refusal(400, "invalid_choices", f"Unknown field {min(unknown)!r:.40}; send the picks as 'choices'.")
        return _json(documents.quiz_step(release, release.quiz, value_of(fields, "choices") if fields else []))

    def _feedback(self, request: Request) -> _Answer:
        rating = read_rating(request.body, self._fleet.routes.name)
        self._metrics.rated(rating)
        self._log.add_rating(rating)
        return _json({"id": rating.id, "rating": rating.rating, "release": rating.release, "policy": rating.policy})


def _path(target: bytes) -> bytes:
    """Without the doubled and trailing slashes that come from joining a base URL to a path."""
    parts = target.partition(b"?")[0].split(b"/")
    # A request that came through a proxy may name the host too.
    return b"/" + b"/".join(filter(None, parts[3:] if target.startswith(b"http://") else parts))


def _allow(request: Request, *methods: bytes) -> None:
    if request.method not in methods:
        allowed = b", ".join(methods)
        raise Refusal(405, "wrong_method", f"This path takes {allowed.decode()}.", headers=b"allow: %b\r\n" % allowed)


def _json(document: object, status: int = 200) -> _Answer:
    return status, JSON, json.dumps(document).encode()


def _page(request: Request) -> _Answer:
    name, kind = _PAGES[request.path]
    content = files("palm_engine.serving").joinpath("playground", name).read_bytes()
    return 200, b"content-type: %b; charset=utf-8\r\n%b" % (kind, _PAGE_HEADERS), content
