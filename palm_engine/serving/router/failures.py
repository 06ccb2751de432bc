"""Whether what vLLM sent is an answer, and if not, whose fault that is. No I/O.

The status alone does not tell. A stream has the status 200 before the engine has seen the request, and an engine that
is stopping ends a new request with 200 and no tokens.
"""

from enum import Enum, auto
from typing import NamedTuple

import msgspec

_ABORTED = b'{"error":{"message":"vLLM ended the request without an answer.","type":"InternalServerError","code":500}}'
# JSON escapes quotes and line ends within text, so nothing that a model writes can match these.
_STREAM_FAILURES = {
    "chat": (b'data: {"error"', b'"finish_reason":"abort"'),
    "responses": (b"\nevent: error\n", b"\nevent: response.failed\n"),
    "messages": (b"\nevent: error\n",),
}
_NO_TOKENS = {"chat": b'"abort"', "responses": b'"output_tokens":0', "messages": b'"output_tokens":0'}
_OPENING_EVENTS = ("response.created", "response.in_progress", "message_start")

LONGEST_MARK = max(len(mark) for marks in _STREAM_FAILURES.values() for mark in marks)


class Cause(Enum):
    ABSENT = auto()
    """The policy is not there."""
    OVERLOAD = auto()
    SERVER = auto()
    """Of this request, or of all: only another request can tell."""
    REQUEST = auto()
    NO_API = auto()
    """A hosted model's endpoint has nothing at this path."""


class UpstreamFailure(NamedTuple):
    cause: Cause
    status: int
    body: bytes
    message: str = ""


class _Error(msgspec.Struct):
    message: str = ""
    param: object = None
    code: object = None


class _Choice(msgspec.Struct):
    finish_reason: str | None = None
    delta: dict[str, object] | None = None


class _Usage(msgspec.Struct):
    output_tokens: int | None = None


class _Document(msgspec.Struct):
    """What matters here of an answer, an error or an event of any API."""

    type: str = ""
    error: _Error | None = None
    choices: list[_Choice] = []
    usage: _Usage | None = None
    response: "_Document | None" = None


_decode = msgspec.json.Decoder(_Document).decode


def failure_of_answer(form: str, status: int, body: bytes) -> UpstreamFailure | None:
    """For a whole answer that is no stream."""
    if status >= 400:
        return _failure(status, body, _read(body).error)
    if _NO_TOKENS[form] in body and _was_aborted(_read(body)):
        return UpstreamFailure(Cause.SERVER, 500, _ABORTED)
    return None


def failure_of_hosted(status: int, kind: bytes, body: bytes) -> UpstreamFailure | None:
    """The same for a hosted model, whose `kind` of content may be anything. Gateways put errors inside a 200."""
    error = _read(body).error if b'"error"' in body else None
    if status == 200 and error:
        status = error.code if isinstance(error.code, int) and 400 <= error.code < 600 else 502
    if status == 200:
        is_json = b"json" in kind and body.lstrip().startswith(b"{")
        return None if is_json else UpstreamFailure(Cause.ABSENT, 502, b"", "with something that is no JSON object")
    if status in (429, 529) or (status == 503 and error):
        return UpstreamFailure(Cause.OVERLOAD, status, body, error.message if error else f"status {status}")
    if status in (404, 405, 501) and not (error and error.param not in (None, "model")):
        return UpstreamFailure(Cause.NO_API, status, body)
    return UpstreamFailure(
        Cause.REQUEST if 400 <= status < 500 else Cause.ABSENT, status, body, f"with status {status}"
    )


def start_of_stream(events: bytes) -> UpstreamFailure | bool:
    """True once the stream holds part of the answer, and False while it holds only the events that announce one."""
    for event in events.split(b"\n\n")[:-1]:
        data = event.partition(b"data:")[2].strip()
        document = _read(data)
        if error := document.error:
            return _failure(error.code if isinstance(error.code, int) and error.code >= 400 else 500, data, error)
        if _was_aborted(document.response or document):
            return UpstreamFailure(Cause.SERVER, 500, _ABORTED)
        if not (document.type in _OPENING_EVENTS or _names_only_the_role(document)):
            return True
    return False


def marks_of_failure(form: str) -> tuple[bytes, ...]:
    """A stream that holds one of these has failed."""
    return _STREAM_FAILURES[form]


def _failure(status: int, body: bytes, error: _Error | None) -> UpstreamFailure:
    if status == 503 and error:
        # A proxy in between, such as a service mesh, writes no such JSON.
        cause = Cause.OVERLOAD
    elif status in (502, 503) or (status == 404 and not (error and error.param not in (None, "model"))):
        cause = Cause.ABSENT
    else:
        cause = Cause.SERVER if status == 500 else Cause.REQUEST
    return UpstreamFailure(cause, status, body, error.message if error else "")


def _read(data: bytes) -> _Document:
    try:
        return _decode(data)
    except (ValueError, RecursionError):
        return _Document()


def _was_aborted(document: _Document) -> bool:
    # The other two APIs hide the reason, but every real answer has a token, if only the one that ends it.
    no_tokens = document.usage is not None and document.usage.output_tokens == 0
    return no_tokens or any(choice.finish_reason == "abort" for choice in document.choices)


def _names_only_the_role(document: _Document) -> bool:
    return bool(document.choices) and all(
        choice.finish_reason is None and choice.delta and {k for k, v in choice.delta.items() if v} == {"role"}
        for choice in document.choices
    )
