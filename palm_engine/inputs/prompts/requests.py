"""A cell that holds a whole request, as batch files, gateways and tracing tools save it."""

from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, listed, opened, paths_in, quoted
from palm_engine.inputs.prompts.cells import by_key, is_given
from palm_engine.inputs.prompts.conversations import KEEP_WHOLE, is_conversation, starts_like_messages

_FIRST_FIELDS = ("messages", "prompt", "input")
_FIELDS = (*_FIRST_FIELDS, "contents", "question", "query", "message", "text")
_EMPTY = ("the prompt is an empty value in JSON", "leave it out")
_NAME_IT = "with promptColumn (--prompt-column)"


def request_in(cell: Any, column: str, notes: Notes) -> Any:
    """The cell, with any request or conversation that was saved as text opened. None if that is empty."""
    if cell == {}:
        notes.requires(*_EMPTY, 3)
        return None
    if not isinstance(cell, str) or cell.lstrip()[:1] not in '"[{':
        return cell
    value = opened(cell)
    if cell.strip() in ('""', "[]", "{}"):
        return None if notes.corrects(*_EMPTY, 3) else cell
    if isinstance(value, dict) and _field_of(value) is None:
        notes.warn(f"the prompt is an object, braces included; {_advice(value, column)}, or {KEEP_WHOLE}")
    elif isinstance(value, dict):
        return value if notes.corrects("the prompt is a request saved as text", "read its prompt", 3) else cell
    elif is_conversation(value) and not starts_like_messages(cell):
        return value if notes.corrects("the prompt is a conversation saved as text", "read its turns", 3) else cell
    return cell


def parts_of(request: dict[Any, Any], column: str, notes: Notes) -> tuple[Any, Any]:
    """The system message and the prompt."""
    field = next((key for key in _FIRST_FIELDS if key in request), None)
    if field is None or not (column == "body" or field == "messages"):
        if (field := _field_of(request)) is None:
            raise InputError(f"{quoted(request)} is not a prompt; {_advice(request, column)}")
        notes.requires("the prompt is inside an object", f"read its {quoted(field)}", 3)
    prompt, system = request[field], request.get("instructions")
    if system is None and is_given(request.get("system")):
        is_read = notes.corrects("the request has its system message in 'system'", "keep it", 3)
        system = request["system"] if is_read else None
    # Beside a model's name or a conversation, the other fields are settings.
    if not ("model" in request or column == "body" or is_conversation(prompt)):
        others = listed(f"{column}.{key}" for key in request if key not in (field, "instructions", "system"))
        if others:
            notes.warn(
                f"the prompt is {quoted(f'{column}.{field}')}, without {others}; name it {_NAME_IT}, "
                "or join what the model needs with promptTemplate (--prompt-template)"
            )
    return system, prompt


def holds_messages(cell: Any) -> bool:
    value = opened(cell)
    return is_conversation(opened(by_key(value).get("messages")) if isinstance(value, dict) else value)


def _field_of(request: dict[Any, Any]) -> str | None:
    return next((key for key in _FIELDS if key in request), None)


def _advice(value: dict[Any, Any], column: str) -> str:
    return f"name one of {listed(paths_in(value, column))} {_NAME_IT}" if column else "give each row a 'prompt'"
