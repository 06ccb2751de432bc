"""Reads what an OpenAI-compatible API sends back, in the forms that providers give it."""

import json
import re
from typing import Any, Self

from pydantic import BaseModel, model_validator

_FILTERED_ENDINGS = re.compile(r"content.?filter|refusal|safety|sensitive|prohibited|blocklist|guardrail", re.I)
_FILTERED_ERRORS = re.compile(
    r"content.?(filter|policy|management policy|moderation|exists risk)|ResponsibleAIPolicy|data.?inspection.?failed"
    r"|prohibited.?content|\b(prompt|input|content) (was|is|has been) flagged",
    re.I,
)


class _Candidate(BaseModel):
    token: str
    logprob: float | None = None


class Token(_Candidate):
    top_logprobs: list[_Candidate] | None = None


class _LogProbs(BaseModel):
    content: list[Token] | None = None


class _Part(BaseModel):
    type: str = "text"
    text: str | None = None
    refusal: str | None = None
    thinking: "str | list[_Part] | None" = None


class _Message(BaseModel):
    content: str | list[_Part] | None = None
    refusal: str | None = None
    reasoning: Any = None
    reasoning_content: Any = None
    tool_calls: list[dict[str, Any]] | None = None

    @property
    def text(self) -> str:
        return _text_of(self.content)

    @property
    def said(self) -> str:
        """The text or, where the model declined to answer, its words for that."""
        return self.text or self.refusal or "".join(part.refusal or "" for part in self._parts)

    @property
    def thought(self) -> str:
        apart = [each for each in (self.reasoning, self.reasoning_content) if each and isinstance(each, str)]
        return apart[0] if apart else "".join(_text_of(part.thinking) for part in self._parts)

    @property
    def _parts(self) -> list[_Part]:
        return self.content if isinstance(self.content, list) else []


class Reply(BaseModel):
    """One choice of a chat completion."""

    message: _Message = _Message()
    logprobs: _LogProbs | None = None
    finish_reason: str | None = None
    tokens: int | None = None
    """As the completion counts them, with any thought."""

    @property
    def truncated(self) -> bool:
        return (self.finish_reason or "").lower() in ("length", "max_tokens", "model_length")

    @property
    def blocked(self) -> bool:
        """Whether a content filter stopped the request or the reply."""
        return bool(_FILTERED_ENDINGS.search(self.finish_reason or ""))

    @model_validator(mode="after")
    def _has_a_message(self) -> Self:
        if "message" not in self.model_fields_set and not (self.blocked or self.truncated):
            raise ValueError("it has no message")
        return self


BLOCKED = Reply(finish_reason="content_filter")


def reply_in(text: str) -> Reply | None:
    """None unless the text is a chat completion."""
    document = _document(text)
    usage = document.get("usage")
    tokens = usage.get("completion_tokens") if isinstance(usage, dict) else None
    choice = _first_choice(document) | {"tokens": tokens if isinstance(tokens, int) and tokens >= 0 else None}
    try:
        # A reply that was cut off may end in half of a character, which could not be stored.
        return Reply.model_validate_json(json.dumps(choice, ensure_ascii=False).encode(errors="replace"))
    except ValueError:
        return None


def status_in(text: str) -> int:
    """A gateway sends its 200 before the provider has answered, and so reports that one's errors in the body."""
    document = _document(text)
    choice = _first_choice(document)
    error = _error_in(document)
    if not error and choice.get("finish_reason") != "error":
        return 200
    codes = [str(error.get(name)) for name in ("code", "status", "status_code")]
    unstated = 400 if is_filtered(text) else 502
    return next((int(code) for code in codes if re.fullmatch(r"[45]\d\d", code)), unstated)


def is_filtered(text: str) -> bool:
    """Whether an error is a content filter's. The rest of the body may repeat the request, so it is not read."""
    document = _document(text)
    error = _error_in(document) or document
    words = [error.get(name) for name in ("code", "type", "message")]
    return any(_FILTERED_ERRORS.search(each) for each in words if isinstance(each, str))


def _document(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    # Gemini puts an error in a list.
    document = document[0] if isinstance(document, list) and document else document
    return document if isinstance(document, dict) else {}


def _first_choice(document: dict[str, Any]) -> dict[str, Any]:
    choices = document.get("choices")
    return choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}


def _error_in(document: dict[str, Any]) -> dict[str, Any]:
    error = document.get("error") or _first_choice(document).get("error") or {}
    return error if isinstance(error, dict) else {"message": error}


def _text_of(content: str | list[_Part] | None) -> str:
    if isinstance(content, list):
        return "".join(part.text or "" for part in content if part.type in ("text", "output_text"))
    return content or ""
