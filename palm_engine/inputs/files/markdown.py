"""The first table in a Markdown text."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise

from palm_engine.inputs.files import grid
from palm_engine.inputs.files.grid import Line
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Sheet
from palm_engine.inputs.files.text import Text

_BAR = re.compile(r"(?<!\\)\|")
_RULE_CELL = re.compile(r":?-+:?")
_EMPHASIS = re.compile(r"(\*{1,3}|__|`)(.+)\1")
_LINK = re.compile(r"\[([^\]]+)\]\([^)]*\)")
_SEARCHED_LINES = 1000


def markdown_header(head: str) -> Line | None:
    """A table's header is the line above a rule such as `|---|--:|`."""
    for number, (line, following) in enumerate(pairwise(head.split("\n", _SEARCHED_LINES)[:_SEARCHED_LINES]), 1):
        if "|" in line and _is_rule(following) and any(cells := _cells(line, plain=True)):
            return Line(number, cells) if len(cells) == len(_cells(following, plain=False)) else None
    return None


def parse_markdown(text: Text, header: Line, reading: Reading, notes: Notes) -> Sheet:
    lines = _lines(text, header, reading, notes)
    return Sheet(grid.named_rows(lines, reading, notes.name, r"write a bar inside a cell as \|"), "|")


def _lines(text: Text, header: Line, reading: Reading, notes: Notes) -> Iterator[Line]:
    yield header
    rest = islice(enumerate(text.lines(), 1), header.number + 1, None)
    for number, line in rest:
        if "|" in line:
            if not _is_rule(line) and any(cells := _cells(line, plain=reading.numeric)):
                yield Line(number, cells)
        elif line.strip() or (number := next((n for n, later in rest if later.strip()), 0)):
            notes.warn(
                f"only the first table was read, and not what follows it from line {number} on; "
                "give each table a file of its own"
            )
            return


def _is_rule(line: str) -> bool:
    return "|" in line and "-" in line and all(map(_RULE_CELL.fullmatch, _cells(line, plain=False)))


def _cells(line: str, plain: bool) -> list[str]:
    """`plain` drops the markup around a whole cell, such as the bold of a best score."""
    cells = [cell.strip().replace("\\|", "|") for cell in _BAR.split(line.strip())]
    cells = cells[not cells[0] : len(cells) - (not cells[-1])] or [""]
    return list(map(_without_markup, cells)) if plain else cells


def _without_markup(cell: str) -> str:
    if emphasis := _EMPHASIS.fullmatch(cell):
        cell = emphasis[2]
    link = _LINK.fullmatch(cell)
    return link[1] if link else cell
