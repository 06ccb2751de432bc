"""The client of an OpenAI-compatible API, for judges and hosted policies alike."""

import json
import re
import sys
from typing import Any
from urllib.parse import urlsplit

from palm_engine.core.errors import InputError
from palm_engine.hosted.replies import BLOCKED, Reply, is_filtered, reply_in, status_in
from palm_engine.hosted.service import Field, Refused, Service, checked_address
from palm_engine.spec import Endpoint

_ROUTE = "/chat/completions"
_LIMIT, _NEWER_LIMIT = "max_tokens", "max_completion_tokens"
# Providers word a refusal in many ways, so naming the setting is enough. An error about the context's length names
# the limit too, so that one needs more.
_REFUSALS = {
    "logprobs": re.compile(r"log.?prob", re.I),
    _LIMIT: re.compile(
        r"^(?=.*max_tokens).*(unsupported|not support|not allowed|not permitted|unknown|unrecogni|deprecated|instead)",
        re.I | re.S,
    ),
    "top_p": re.compile(r"top.?p\b", re.I),
    "temperature": re.compile(r"temperature", re.I),
}


def check_endpoint(endpoint: Endpoint, field: Field = "endpoint") -> None:
    """Refuse what is wrong on sight."""
    checked_address(endpoint.url, field)
    if taken := sorted({"messages", "model", "n", "stream"} & set(endpoint.options)):
        raise InputError(f"{field}.options.{taken[0]}: PALM decides this field of the request; remove it")


class Chat:
    def __init__(self, endpoint: Endpoint, field: Field, settings: dict[str, Any], other_variable: str = "") -> None:
        """`settings` are PALM's own fields for each request. The user's options replace them."""
        self._endpoint, self._field = endpoint, field
        base = urlsplit(endpoint.url)
        url = base._replace(path=base.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE).geturl()
        self.service = Service(field, url, endpoint, other_variable)
        if endpoint.options.get(_NEWER_LIMIT):
            settings = settings | {_LIMIT: None}
        self.settings = {name: value for name, value in (settings | endpoint.options).items() if value is not None}
        self.refused: list[str] = []
        """The settings that the endpoint does not take. They have left `settings`."""
        if not self.settings.get("logprobs"):
            self._leave_out("logprobs", "top_logprobs")

    async def ask(self, messages: list[dict[str, Any]], **changes: Any) -> Reply:
        """Call this within `service.for_each`. `changes` are for this request alone."""
        while True:
            body = self.settings | {name: value for name, value in changes.items() if name not in self.refused}
            body |= {"model": self._endpoint.model, "messages": messages}
            try:
                text = await self.service.post(json.dumps(body).encode(), status_in)
            except Refused as refusal:
                if is_filtered(refusal.text):
                    return BLOCKED
                self._do_without(refusal, body)
                continue
            if reply := reply_in(text):
                return reply
            raise self.service.failure(
                f"answered {self.service.quoted(text)!r}, not a chat completion; "
                f"set {self._field}.url to the base of an OpenAI-compatible API, such as https://api.example.com/v1"
            )

    def _do_without(self, refusal: Refused, sent: dict[str, Any]) -> None:
        """Leave out from now on the setting of PALM's that the endpoint named, or else fail."""
        words = refusal.text[:2000] if refusal.status in (400, 403, 422) else ""
        named = [name for name, pattern in _REFUSALS.items() if name in sent and pattern.search(words)]
        name = next((name for name in named if name not in self._endpoint.options), None)
        if name is None:
            if named:
                fix = f"remove {self._field}.options.{named[0]}, or change it"
                raise self.service.failure(f"answered {self.service.quoted(refusal.text)}; {fix}") from None
            raise refusal
        if name not in self.refused:
            self.refused.append(name)
            self._leave_out(name, f"top_{name}")
            if name == _LIMIT:
                self.settings.setdefault(_NEWER_LIMIT, sent[name])
            instead = f"with {_NEWER_LIMIT}" if name == _LIMIT else "without it"
            print(f"{self.service.address} does not take {name}; going on {instead}", file=sys.stderr)

    def _leave_out(self, *names: str) -> None:
        self.settings = {name: value for name, value in self.settings.items() if name not in names}
