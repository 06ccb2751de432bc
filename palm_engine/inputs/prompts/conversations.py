"""From the ways that data sets write a conversation to messages that end where the model is to speak."""

import json
import re
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, column_key, quoted, structure_in
from palm_engine.inputs.prompts.cells import as_json, by_key, clean, is_given
from palm_engine.inputs.prompts.tools import tool_calls


class Turn(NamedTuple):
    role: str
    content: Any
    """As the source gave it."""
    fields: dict[str, Any] | None = None
    """The whole message, if the source gave one."""


ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bot", "model", "ai", "bard", "bing"), "assistant"),
}
TOOL_ROLES = ("tool", "function", "observation", "ipython", "tool_response", "function_response")
ROLE_FIELDS = ("role", "from", "speaker")
CONTENT_FIELDS = ("content", "value", "text", "parts")
KEEP_TOOLS = "keep them with 'tools: true' under spec.prompts (--tools)"
KEEP_WHOLE = "to use the text as it is, name its column in promptTemplate (--prompt-template)"
ANSWER_CUT = (
    f"the text reads as a conversation, so what follows the user's last turn was cut as an answer; {KEEP_WHOLE}"
)

# ShareGPT gives a call a turn of its own.
_CALL_ROLES = ("function_call", "tool_call")
# Each captures the speaker: hh-rlhf, Guanaco, ChatML and a transcript typed by hand.
_TRANSCRIPTS = (
    re.compile(r"(?:\A|\n\n)(Human|Assistant):"),
    re.compile(r"### (Human|Assistant):"),
    re.compile(r"(?:<\|im_end\|>\s*)?<\|im_start\|>(system|user|assistant)\b"),
    re.compile(r"(?:\A|\n)(System|User|Human|Assistant):"),
)
_ANY_TRANSCRIPT = re.compile("|".join(speakers.pattern for speakers in _TRANSCRIPTS))
_RENDERED_ANSWER = re.compile(r"(\[/INST\]|### Response:|<\|assistant\|>|assistant<\|end_header_id\|>)\s*\S")
_RENDERED_START = re.compile(r"<s>|\[INST\]|<\||###|Below is an instruction")
_OTHER_ANSWER_MARKS = (
    "<start_of_turn>model",
    "<|im_start|>assistant",
    "<\uff5cAssistant\uff5c>",
    "### Assistant:",
    "### Answer:",
    "ASSISTANT:",
    "\nAssistant:",
)
_ANY_OTHER_MARK = re.compile("|".join(map(re.escape, _OTHER_ANSWER_MARKS)))
# HelpSteer's prompts and others in NeMo's form, where the first speaker may go unnamed.
_NEMO_SPEAKERS = re.compile(r"<extra_id_[01]>(System|User|Assistant)\b")
_TEMPLATE_MARK = re.compile(
    r"<\|(im_start|im_end|start_header_id|eot_id|start|system|user|assistant)\|>|\[/?INST\]|<start_of_turn>"
    r"|<\uff5c(User|Assistant)\uff5c>|<extra_id_[01]>(System|User|Assistant)\b"
)
_SERIALISED = re.compile(r"""\[\s*\{\s*["'](role|from|content|value)["']\s*:""")


def turns_of(value: Any, notes: Notes) -> list[Turn]:
    """The turns of a text, a transcript or a list of messages."""
    if isinstance(value, str):
        text = clean(value)
        if not starts_like_messages(text):
            return _nemo_transcript(text, notes) or transcript(text) or _plain(text, notes)
        value = structure_in(text)
        if not isinstance(value, list):
            raise InputError(f"{quoted(text)} starts like a list of messages but is not valid JSON; correct it")
    if isinstance(value, list):
        return [turn for message in value for turn in _unrendered(_turn(message), notes)]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return [Turn("user", str(value))]
    raise InputError(f"{quoted(value)} is not a prompt; give text or a list of messages")


def transcript(text: str) -> list[Turn]:
    """The turns of a text that starts with a speaker and lets the assistant speak; otherwise none."""
    for speakers in _TRANSCRIPTS if _ANY_TRANSCRIPT.match(text) else ():
        if speakers.match(text):
            parts = speakers.split(text.removesuffix("<|im_end|>"))
            turns = [Turn(ROLES[role.lower()], said) for role, said in zip(parts[1::2], parts[2::2], strict=True)]
            if {"user", "assistant"} <= {turn.role for turn in turns}:
                return turns
    return []


def starts_like_messages(text: str) -> bool:
    return bool(_SERIALISED.match(text.lstrip()))


def is_conversation(value: Any) -> bool:
    return bool(value) and isinstance(value, list) and all(map(_is_message, value))


def warn_of_template(messages: list[dict[str, Any]], notes: Notes) -> None:
    """A message that holds a chat template's own markers would get the template twice."""
    for message in messages:
        text = message["content"]
        if ("<" in text or "[" in text) and (mark := _TEMPLATE_MARK.search(text)) and not notes.has_warned_here:
            notes.warn(
                f"a message holds {mark[0]!r}, so a chat template would be applied to it twice; give the messages "
                f"without a template, or {KEEP_WHOLE}"
            )


def messages_of(turns: list[Turn], tools: bool, notes: Notes) -> list[dict[str, Any]]:
    """The conversation up to the user's last message, or with `tools` a tool's last result: what follows is an answer.

    Empty if the user says nothing.
    """
    if len(turns) == 1 and turns[0].role == "user" and turns[0].fields is None:
        return list(filter(None, [_spoken(turns[0])]))
    last = max((index for index, turn in enumerate(turns) if turn.role == "user"), default=-1)
    if last < 0 or not text_of(turns[last].content):
        return []
    if tools:
        last = max([last, *(index for index, turn in enumerate(turns) if turn.role in TOOL_ROLES)])
    messages: list[dict[str, Any]] = []
    for turn in turns[: last + 1]:
        message = _message_with_tools(turn) if tools else _message(turn, notes)
        if message is None:
            continue
        # Many chat templates refuse two turns in a row by one speaker.
        if messages and messages[-1]["role"] == message["role"] != "tool":
            _join(messages[-1], message)
        else:
            messages.append(message)
    return messages


def text_of(content: Any) -> str:
    if isinstance(content, list):
        return "\n".join(filter(None, map(text_of, content)))
    if isinstance(content, dict):
        kind = content.get("type", "text")
        text = content.get("text") or content.get("value")
        if kind not in ("text", "input_text", "output_text") or not {"text", "value"} & set(content):
            raise InputError(f"a message has a part of type {quoted(kind)} with no text; only text is supported")
        return text_of(text)
    return "" if content is None else clean(str(content))


def _message(turn: Turn, notes: Notes) -> dict[str, Any] | None:
    if turn.role in TOOL_ROLES + _CALL_ROLES:
        raise InputError(f"the role {quoted(turn.role)} is not supported without tools; {KEEP_TOOLS}")
    if is_given(_calls_in(turn)):
        notes.warn(f"tool calls were left out of the conversation; {KEEP_TOOLS}")
    return _spoken(turn)


def _message_with_tools(turn: Turn) -> dict[str, Any] | None:
    if turn.role in _CALL_ROLES:
        return {"role": "assistant", "content": "", "tool_calls": tool_calls(turn.content)}
    if turn.role in TOOL_ROLES:
        fields = turn.fields or {}
        names = {key: clean(str(fields[key])) for key in ("name", "tool_call_id") if is_given(fields.get(key))}
        return {"role": "tool", "content": _result(turn.content), **names}
    if turn.role == "assistant" and (calls := tool_calls(_calls_in(turn))):
        return {"role": "assistant", "content": text_of(turn.content), "tool_calls": calls}
    return _spoken(turn)


def _calls_in(turn: Turn) -> Any:
    return (turn.fields.get("tool_calls") or turn.fields.get("function_call")) if turn.fields else None


def _result(content: Any) -> str:
    """A tool may return any value, and not only parts of text."""
    parts = content if isinstance(content, list) else [content]
    is_text = all(isinstance(part, dict) and part.get("type") == "text" for part in parts)
    if isinstance(content, dict | list) and not (parts and is_text):
        return json.dumps(as_json(content), ensure_ascii=False)
    return text_of(content)


def _spoken(turn: Turn) -> dict[str, Any] | None:
    if turn.role not in ROLES:
        raise InputError(f"the role {quoted(turn.role)} is not supported; use system, user and assistant")
    return {"role": turn.role, "content": text} if (text := text_of(turn.content)) else None


def _join(message: dict[str, Any], following: dict[str, Any]) -> None:
    message["content"] = "\n\n".join(filter(None, (message["content"], following["content"])))
    if calls := following.get("tool_calls"):
        message["tool_calls"] = [*message.get("tool_calls", ()), *calls]


def _plain(text: str, notes: Notes) -> list[Turn]:
    if rendered := _RENDERED_ANSWER.search(text):
        if _RENDERED_START.match(text):
            raise InputError(
                f"the text holds an answer after {rendered[1]!r}; give the prompt alone, or a list of messages"
            )
        notes.warn(f"the row was left out, as what follows {rendered[1]!r} may be an answer; {KEEP_WHOLE}")
        return []
    _warn_of_answer(text, notes)
    return [Turn("user", text)]


def _warn_of_answer(text: str, notes: Notes) -> None:
    if marks := list(_ANY_OTHER_MARK.finditer(text)):
        last = marks[-1]
        if text[last.end() :].strip():
            notes.warn(
                f"what follows {last[0].strip()!r} may be an answer, and the model will see it; remove it if it is one"
            )


def _nemo_transcript(text: str, notes: Notes) -> list[Turn]:
    mark = _NEMO_SPEAKERS.search(text) if "<extra_id_" in text else None
    if not (mark and notes.corrects(f"{mark[0]!r} starts a turn of a conversation", "split the text into turns", 3)):
        return []
    parts = ["user", *_NEMO_SPEAKERS.split(text)]
    return [Turn(role.lower(), said) for role, said in zip(parts[::2], parts[1::2], strict=True) if said.strip()]


def _unrendered(turn: Turn, notes: Notes) -> list[Turn]:
    """The turns of a user's message that is a rendered conversation. A mere `User:` may be a quotation."""
    parts = turn.content if isinstance(turn.content, list) and len(turn.content) == 1 else [turn.content]
    text = parts[0].get("text") if isinstance(parts[0], dict) else parts[0]
    if turn.role != "user" or not isinstance(text, str):
        return [turn]
    turns = transcript(clean(text)) if text.lstrip().startswith("<|im_start|>") else []
    if turns and not notes.corrects("a message holds a whole conversation in ChatML", "split it into turns", 3):
        return [turn]
    if not (turns := turns or _nemo_transcript(text, notes)):
        _warn_of_answer(text, notes)
        return [turn]
    if turns[-1].role != "user" and turns[-1].content.strip():
        notes.warn(ANSWER_CUT)
    return [inner._replace(fields={}) for inner in turns]


def _is_message(item: Any) -> bool:
    keys = by_key(item).keys() if isinstance(item, dict) else set()
    return not keys.isdisjoint(ROLE_FIELDS) and not keys.isdisjoint((*CONTENT_FIELDS, "tool_calls"))


def _turn(message: Any) -> Turn:
    fields = by_key(message) if isinstance(message, dict) else {}
    role = next((fields[key] for key in ROLE_FIELDS if fields.get(key)), None)
    content = [fields[key] for key in CONTENT_FIELDS if key in fields]
    if not isinstance(role, str) or not (content or "tool_calls" in fields or "function_call" in fields):
        raise InputError(f"{quoted(message)} is not a message; give each a role and a content")
    key = column_key(role)
    if key in TOOL_ROLES:
        # A tool may well return 0 or an empty list.
        return Turn(key, next((part for part in content if part is not None), None), fields)
    return Turn(ROLES.get(key, key if key in _CALL_ROLES else role), next(filter(None, content), None), fields)
