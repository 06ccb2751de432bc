"""Puts a system message into a request, wherever its API keeps one. No I/O."""

from typing import Any

import msgspec

from palm_engine.records.system_messages import joined_system
from palm_engine.serving.router.payload import Fields, as_field, value_of

_CONVERSATION = {"chat": "messages", "responses": "input", "messages": "messages"}
_SYSTEM_FIELD = {"chat": "", "responses": "instructions", "messages": "system"}
_SYSTEM_ROLES = ("system", "developer")
# vLLM drops a block of Anthropic's API that begins so.
_DROPPED = "x-anthropic-billing-header"


class _Message(msgspec.Struct):
    role: str = ""


_read_roles = msgspec.json.Decoder(list[_Message] | str).decode
_split_turns = msgspec.json.Decoder(list[msgspec.Raw]).decode
_decode = msgspec.json.Decoder().decode


class SystemMessages:
    """For one policy and one API's format."""

    def __init__(self, form: str, default: str | None, of_the_policy: str | None) -> None:
        """`default` is for requests that have no system message. The policy's follows either."""
        self._form, self._policy = form, of_the_policy
        self._conversation, self._field = _CONVERSATION[form], _SYSTEM_FIELD[form]
        alone = joined_system(default, of_the_policy) if of_the_policy else default
        self._alone = as_field(alone if self._field else {"role": "system", "content": alone})
        self._policy_alone = as_field(of_the_policy if self._field else {"role": "system", "content": of_the_policy})

    def add_to(self, fields: Fields) -> None:
        # /v1/responses can go on from an earlier answer without new input.
        if self._conversation not in fields and not (self._policy and self._form == "responses"):
            return
        roles = self._roles(fields)
        own = value_of(fields, self._field) if self._field else None
        if own is None and not any(role in _SYSTEM_ROLES for role in roles):
            self._put_first(fields, self._alone)
        elif not self._policy:
            return
        elif own:
            fields[self._field] = as_field(self._joined(own, self._policy))
        elif roles and roles[0] in _SYSTEM_ROLES:
            self._join_first_turn(fields, self._policy)
        else:
            self._put_first(fields, self._policy_alone)

    def _roles(self, fields: Fields) -> list[object]:
        try:
            turns = _read_roles(fields.get(self._conversation, b"[]"))
            return [] if isinstance(turns, str) else [turn.role for turn in turns]
        except (ValueError, RecursionError):
            # JSON that only the lenient parser reads.
            value = value_of(fields, self._conversation)
            return [isinstance(turn, dict) and turn.get("role") for turn in value] if isinstance(value, list) else []

    def _put_first(self, fields: Fields, message: msgspec.Raw) -> None:
        if self._field:
            fields[self._field] = message
        elif (turns := bytes(fields[self._conversation])).startswith(b"[") and turns[1:].strip() != b"]":
            fields[self._conversation] = msgspec.Raw(b"[%b,%b" % (message, turns[1:]))

    def _join_first_turn(self, fields: Fields, system: str) -> None:
        try:
            turns: Any = _split_turns(fields[self._conversation])
            first = _decode(turns[0])
        except (ValueError, RecursionError):
            if not isinstance(values := value_of(fields, self._conversation), list):
                return
            first, turns = values[0], [as_field(turn) for turn in values]
        turns[0] = as_field(first | {"content": self._joined(first.get("content"), system)})
        fields[self._conversation] = msgspec.Raw(b"[%b]" % b",".join(turns))

    def _joined(self, own: Any, system: str) -> object:
        """Content of another shape is left for the server to refuse."""
        if not own or isinstance(own, str):
            return joined_system(own or None, system)
        if not isinstance(own, list):
            return own
        texts = [part.get("text") if isinstance(part, dict) else None for part in own]
        if self._form == "messages":
            # Its blocks are joined with nothing between them, and the caller's may be cached as they are.
            kept = "".join(text for text in texts if isinstance(text, str) and not text.startswith(_DROPPED))
            return [*own, {"type": "text", "text": joined_system(kept, system)[len(kept) :]}]
        if isinstance(texts[-1], str):
            return [*own[:-1], own[-1] | {"text": joined_system(texts[-1], system)}]
        return [*own, {"type": "input_text" if self._form == "responses" else "text", "text": system}]
