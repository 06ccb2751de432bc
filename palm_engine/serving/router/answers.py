"""Reads an answer as it passes: its tokens for the metrics and, if it is to be logged, its text. No I/O."""

import re

import msgspec

from palm_engine.serving.router.payload import Fields, as_field

_ASK_FOR_USAGE = as_field({"include_usage": True})
_USAGE = b'"usage"'
_USAGE_EVENT = re.compile(rb'^data: ?\{[^\n]*"choices": ?\[\][^\n]*"usage": ?\{[^\n]*\n\n?', re.MULTILINE)
_MAX_LINE_BYTES = 2**20


class _Usage(msgspec.Struct):
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None


class _Counted(msgspec.Struct):
    """An answer or an event of any API."""

    usage: _Usage | None = None
    message: "_Counted | None" = None
    response: "_Counted | None" = None


class _Part(msgspec.Struct):
    """A message, a piece of one, or a block of its content."""

    type: str = ""
    text: str | None = None
    content: "str | list[_Part] | None" = None
    stop_reason: str | None = None


class _Choice(msgspec.Struct):
    index: int = 0
    text: str | None = None
    message: _Part | None = None
    delta: _Part | None = None
    finish_reason: str | None = None


class _Written(msgspec.Struct):
    """An answer or an event of any API."""

    type: str = ""
    choices: list[_Choice] = []
    content: list[_Part] = []
    output: list[_Part] = []
    delta: str | _Part | None = None
    stop_reason: str | None = None
    status: str | None = None


_read_counted = msgspec.json.Decoder(_Counted).decode
_read_written = msgspec.json.Decoder(_Written).decode
_RESPONSE_ENDINGS = {"response.completed": "completed", "response.incomplete": "incomplete"}


def asking_for_usage(fields: Fields) -> Fields | None:
    """A streamed completion gives its tokens only when asked. None where the caller has decided that."""
    if "stream" in fields and bytes(fields["stream"]) == b"true" and "stream_options" not in fields:
        return fields | {"stream_options": _ASK_FOR_USAGE}
    return None


class AnswerReader:
    __slots__ = (
        "_hides_usage", "_is_stream", "_texts", "_unread", "completion_tokens", "finish", "has_several",
        "prompt_tokens",
    )  # fmt: skip

    def __init__(self, is_stream: bool, hides_usage: bool, keeps_text: bool) -> None:
        """`hides_usage`: the router asked for the event with the tokens, and the caller does not expect it."""
        self.prompt_tokens: int | None = None
        self.completion_tokens: int | None = None
        self.finish: str | None = None
        """Why the answer ended, in its API's words."""
        self.has_several = False
        """The tokens are then those of all its choices."""
        self._is_stream, self._hides_usage = is_stream, hides_usage
        self._texts: list[str] | None = [] if keeps_text else None
        self._unread = b""

    @property
    def text(self) -> str:
        """Of the first choice, without its reasoning and its calls of tools."""
        return "".join(self._texts or ())

    def read(self, data: bytes, last: bool) -> bytes:
        """Returns what the caller is to be sent."""
        if not self._is_stream:
            self._unread += data
            return data
        if self._texts is None and not self._unread and data.endswith(b"\n") and _USAGE not in data:
            return data
        lines = self._unread + data
        end = len(lines) if last or len(lines) > _MAX_LINE_BYTES else lines.rfind(b"\n") + 1
        lines, self._unread = lines[:end], lines[end:]
        for line in lines.split(b"\n"):
            if line.startswith(b"data:"):
                self._read_document(line[5:])
        if not self._hides_usage:
            return data
        return _USAGE_EVENT.sub(b"", lines) if _USAGE in lines else lines

    def end(self) -> None:
        """An answer that is no stream is read only now."""
        if not self._is_stream:
            self._read_document(self._unread)

    def _read_document(self, document: bytes) -> None:
        try:
            if _USAGE in document:
                self._count(_read_counted(document))
            if self._texts is not None:
                self._keep(_read_written(document), self._texts)
        except (ValueError, RecursionError):
            # Such as the [DONE] that ends a stream.
            return

    def _count(self, document: _Counted) -> None:
        if usage := (document.message or document.response or document).usage:
            self.prompt_tokens = usage.prompt_tokens or usage.input_tokens or self.prompt_tokens
            self.completion_tokens = usage.completion_tokens or usage.output_tokens or self.completion_tokens

    def _keep(self, document: _Written, texts: list[str]) -> None:
        finish = document.stop_reason or document.status or _RESPONSE_ENDINGS.get(document.type)
        for choice in document.choices:
            self.has_several |= choice.index > 0
            if choice.index == 0:
                part = choice.delta or choice.message
                texts.append(_text_of(part) if part else choice.text or "")
                finish = choice.finish_reason
        texts += map(_text_of, document.content + document.output)
        if isinstance(delta := document.delta, _Part):
            texts.append(_text_of(delta))
            finish = delta.stop_reason
        elif delta and document.type == "response.output_text.delta":
            texts.append(delta)
        self.finish = finish or self.finish


def _text_of(part: _Part) -> str:
    if part.type == "reasoning":
        return ""
    return "".join(map(_text_of, part.content)) if isinstance(part.content, list) else part.content or part.text or ""
