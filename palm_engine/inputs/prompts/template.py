"""`promptTemplate`: a prompt made of several columns."""

import re
import string
from collections.abc import Iterator
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, column_key, listed, paths_in, quoted, structure_in
from palm_engine.inputs.prompts.cells import cell_at, is_given
from palm_engine.inputs.prompts.conversations import is_conversation

_LABELS = ("", "A", "0", "1")
_FORGOTTEN_ESCAPE = re.compile(r"\}\\n|\\n(\\n|\{|$)")


class Template:
    """Text with `{column}` in it. A list gives a line for each item, lettered by `:A` or numbered by `:0` or `:1`."""

    def __init__(self, text: str) -> None:
        try:
            parts = list(string.Formatter().parse(text))
        except ValueError:
            raise InputError("promptTemplate has a brace that is not paired; write {{ or }} for a brace") from None
        for _, name, label, conversion in parts:
            if name is not None and (not name.strip() or conversion or label not in _LABELS):
                raise InputError("promptTemplate takes {column}, {column:A}, {column:0}, {column:1}, {{ and }}")
        self._parts = [(literal, name and column_key(name), label) for literal, name, label, _ in parts]
        self.columns = [name for _, name, _, _ in parts if name]
        if not self.columns:
            raise InputError("promptTemplate names no column; write one in braces, such as {question}")
        if _FORGOTTEN_ESCAPE.search(text):
            raise InputError(
                r"promptTemplate holds \n as two characters; for a line break, write "
                r""""...\n..." in double quotes in YAML, or $'...\n...' in a shell"""
            )

    def fill(self, row: dict[str, Any], notes: Notes) -> tuple[str, list[str]]:
        """The row's text, and the keys of the columns that were blank."""
        texts, blank = [], []
        for literal, key, label in self._parts:
            texts.append(literal)
            if key and is_given(cell := cell_at(row, key, notes)):
                texts.append("\n".join(_lines(key, cell, label)))
            elif key:
                blank.append(key)
        return "".join(texts), blank


def _lines(key: str, cell: Any, label: str | None) -> Iterator[str]:
    items = structure_in(cell) if label and isinstance(cell, str) else cell
    if label and not isinstance(items, list):
        raise InputError(f"{{{key}:{label}}} needs a list, not {quoted(cell)}")
    for index, item in enumerate(items if isinstance(items, list) else [items]):
        if isinstance(item, dict | list | bytes):
            raise InputError(f"{quoted(key)} holds {quoted(item)}, not text; {_advice(key, items)}")
        if label == "A" and index >= len(string.ascii_uppercase):
            raise InputError(f"{quoted(key)} has more items than there are letters; number them with {{{key}:1}}")
        mark = f"{string.ascii_uppercase[index] if label == 'A' else index + int(label)}. " if label else ""
        yield f"{mark}{'' if item is None else item}"


def _advice(key: str, cell: Any) -> str:
    fields = listed(f"{{{path}}}" for path in paths_in(cell, key) if path != key)
    advice = f"name one of its fields: {fields}" if fields else "name another column"
    if is_conversation(cell):
        return f"to keep the conversation, name it with promptColumn (--prompt-column) instead, or {advice}"
    return advice
