"""Fills in what a request leaves out with the evaluation's settings. No I/O."""

from typing import Any

from palm_engine.serving.router.apis import Api
from palm_engine.serving.router.conversations import SystemMessages
from palm_engine.serving.router.payload import Fields, as_field, encode, value_of
from palm_engine.serving.routes import Route, Routes

_NULL, _TRUE = as_field(None), as_field(True)
_TEMPLATE = "chat_template_kwargs"
# Few requests have any of these, and they change what is filled in.
_SPECIAL = frozenset({"n", "ignore_eos", "use_beam_search", "stop_token_ids", _TEMPLATE})


class Bodies:
    """For one policy and one API."""

    def __init__(self, routes: Routes, route: Route, api: Api) -> None:
        self._values = _defaults(routes, route, api)
        self._fields = {name: as_field(value) for name, value in self._values.items()}
        self._route, self._model = route, route.hosted.model if route.hosted else route.id
        self._renames_length = bool(route.hosted and route.hosted.wants_max_completion_tokens and api.format == "chat")
        default = routes.system if routes.add_system else None
        has_system = api.has_conversation and (default or route.system)
        self._system = SystemMessages(api.format, default, route.system) if has_system else None
        self._examined = _SPECIAL.union(self._fields, ["max_tokens"] if self._renames_length else [])
        # All that follows the caller's fields in a request that has none of those.
        self._ending = b"," + self._filled({})[1:]

    def body_for(self, given: Fields) -> bytes:
        """What the policy's server is sent. A null counts as left out."""
        if self._system:
            # The request may yet go to another policy.
            given = dict(given)
            self._system.add_to(given)
        if given and self._examined.isdisjoint(given):
            return encode(given)[:-1] + self._ending
        return self._filled(given)

    def _filled(self, given: Fields) -> bytes:
        fields = self._fields | given
        for name in self._fields.keys() & given:
            if given[name] == _NULL:
                fields[name] = self._fields[name]
        if self._route.has_own_stop_tokens and "stop_token_ids" in self._fields:
            fields.setdefault("ignore_eos", _TRUE)
        if not _SPECIAL.isdisjoint(given):
            self._combine(given, fields)
        if self._renames_length and "max_tokens" in fields:
            fields.setdefault("max_completion_tokens", fields.pop("max_tokens"))
        return encode({**fields, "model": self._model})

    def _combine(self, given: Fields, fields: Fields) -> None:
        def leave_to_the_caller(*names: str) -> None:
            for name in names:
                if given.get(name, _NULL) == _NULL:
                    fields.pop(name, None)

        if isinstance(arguments := value_of(given, _TEMPLATE), dict) and _TEMPLATE in self._values:
            fields[_TEMPLATE] = as_field(self._values[_TEMPLATE] | arguments)
        if "stop_token_ids" in self._values:
            if value_of(given, "ignore_eos") or value_of(given, "use_beam_search"):
                leave_to_the_caller("stop_token_ids", "ignore_eos")
            elif isinstance(more := value_of(given, "stop_token_ids"), list):
                # As in vLLM, a caller's stop tokens come on top of the model's.
                fields["stop_token_ids"] = as_field([*more, *self._values["stop_token_ids"]])
        # vLLM refuses to decode several answers greedily.
        if self._values.get("temperature") == 0 and value_of(given, "n") not in (None, 1):
            leave_to_the_caller("temperature")


def _defaults(routes: Routes, route: Route, api: Api) -> dict[str, Any]:
    values = dict(route.hosted.request_defaults if route.hosted else routes.request_defaults)
    if routes.stop_token_ids and not route.hosted:
        values["stop_token_ids"] = routes.stop_token_ids
    if not api.has_conversation:
        values.pop(_TEMPLATE, None)
    if api.fields is None:
        return values
    if route.hosted and api.generates:
        # What it does not take, it must refuse, rather than answer otherwise than it did in its evaluation.
        return {api.fields.get(name, name): value for name, value in values.items()}
    return {api.fields[name]: value for name, value in values.items() if name in api.fields}
