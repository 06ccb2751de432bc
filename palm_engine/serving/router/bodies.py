"""Fills in what a request leaves out with the evaluation's settings. No I/O."""

from typing import Any

import msgspec

from palm_engine.serving.router.apis import Api
from palm_engine.serving.router.payload import Fields, as_field, encode, value_of
from palm_engine.serving.routes import Route, Routes

_NULL, _TRUE = as_field(None), as_field(True)
_TEMPLATE = "chat_template_kwargs"
# Few requests have any of these, and they change what is filled in.
_SPECIAL = frozenset({"n", "ignore_eos", "use_beam_search", "stop_token_ids", _TEMPLATE})


class _Message(msgspec.Struct):
    role: str = ""


_read_roles = msgspec.json.Decoder(list[_Message] | str).decode


class Defaults:
    """For one API."""

    def __init__(self, routes: Routes, api: Api) -> None:
        values = dict(routes.request_defaults)
        if routes.stop_token_ids:
            values["stop_token_ids"] = routes.stop_token_ids
        if not api.has_conversation:
            values.pop(_TEMPLATE, None)
        if api.fields is not None:
            values = {api.fields[name]: value for name, value in values.items() if name in api.fields}
        self._values: dict[str, Any] = values
        self._fields = {name: as_field(value) for name, value in values.items()}
        self._format = api.format
        self._system = routes.system if routes.add_system and api.has_conversation else None
        self._examined = _SPECIAL.union(self._fields)
        # For each policy, all that follows the caller's fields in a request that has none of those.
        self._endings = {route.id: b"," + self._filled({}, route)[1:] for route in routes.policies}

    def body_for(self, route: Route, given: Fields) -> bytes:
        """What this policy's vLLM is sent. A null counts as left out."""
        # The routes may have changed since the request chose its policy.
        ending = self._endings.get(route.id)
        if given and not self._system and self._examined.isdisjoint(given) and ending:
            return encode(given)[:-1] + ending
        return self._filled(given, route)

    def _filled(self, given: Fields, route: Route) -> bytes:
        fields = self._fields | given
        for name in self._fields.keys() & given:
            if given[name] == _NULL:
                fields[name] = self._fields[name]
        if route.has_own_stop_tokens and "stop_token_ids" in self._fields:
            fields.setdefault("ignore_eos", _TRUE)
        if not _SPECIAL.isdisjoint(given):
            self._combine(given, fields)
        if self._system:
            self._add_system(fields)
        return encode({**fields, "model": route.id})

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

    def _add_system(self, fields: Fields) -> None:
        conversation = "input" if self._format == "responses" else "messages"
        if conversation not in fields or _has_system_message(fields, conversation):
            return
        if self._format != "chat":
            name = "instructions" if self._format == "responses" else "system"
            if fields.get(name, _NULL) == _NULL:
                fields[name] = as_field(self._system)
        elif (turns := bytes(fields[conversation])).startswith(b"[") and turns[1:].strip() != b"]":
            first = bytes(as_field({"role": "system", "content": self._system}))
            fields[conversation] = msgspec.Raw(b"[%b,%b" % (first, turns[1:]))


def _has_system_message(fields: Fields, conversation: str) -> bool:
    try:
        turns = _read_roles(fields[conversation])
        roles = [] if isinstance(turns, str) else [turn.role for turn in turns]
    except (ValueError, RecursionError):
        # JSON that only the lenient parser reads.
        value = value_of(fields, conversation)
        roles = [turn.get("role", "") for turn in value if isinstance(turn, dict)] if isinstance(value, list) else []
    return "system" in roles or "developer" in roles
