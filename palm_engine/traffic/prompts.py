"""Logged requests as prompts, and the file that hands them to the next release.

The log itself is no source: it grows and expires, and each change would be a reason to train again.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Row
from palm_engine.inputs.prompts import Prompt
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.rows import RowReader
from palm_engine.inputs.prompts.shapes import recognise
from palm_engine.spec import PromptSource
from palm_engine.traffic.entries import LoggedAnswer

_NAME = "the log"
_SHAPE = recognise(["messages", "tools"], PromptSource(file=_NAME))


class PromptFile(NamedTuple):
    content: bytes
    prompts: int
    repeated: int
    unusable: int


def prompt_of(request: dict[str, Any], options: Options) -> Prompt | None:
    """As a file's row would be read. None where that would fail, as for an image, or for tools that are not kept."""
    turns = request.get("messages") or request.get("input") or request.get("prompt")
    turns = turns if isinstance(turns, list) else [{"role": "user", "content": turns}]
    if system := request.get("system") or request.get("instructions"):
        turns = [{"role": "system", "content": system}, *turns]
    if request.get("tools") and not options.tools:
        return None
    row = Row("a request", {"messages": turns, "tools": request.get("tools")})
    try:
        return RowReader(_SHAPE, options, Notes(_NAME, options.parser)).prompt_at(row)
    except InputError:
        return None


def prompt_file(answers: Iterable[LoggedAnswer], options: Options) -> PromptFile:
    """JSON Lines with each prompt once. Turns of one conversation start alike, and so share an id."""
    lines: dict[str, None] = {}
    usable = unusable = 0
    for entry in answers:
        if (prompt := prompt_of(entry.request, options)) is None:
            unusable += 1
            continue
        usable += 1
        opening = next(message["content"] for message in prompt.messages if message["role"] == "user")
        row = {"messages": prompt.messages, "conversation_id": digest(opening)}
        lines[json.dumps(row | ({"tools": prompt.tools} if prompt.tools else {}), ensure_ascii=False) + "\n"] = None
    return PromptFile("".join(lines).encode(), len(lines), usable - len(lines), unusable)
