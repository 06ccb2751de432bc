"""CSV and its kin: finds the separator, and splits each row as people really quote it."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import grid
from palm_engine.inputs.files.aligned import parse_aligned
from palm_engine.inputs.files.grid import Line
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Sheet
from palm_engine.inputs.files.text import HEAD_CHARACTERS, Text

# The likelier to occur inside a cell, the later.
_DELIMITERS = "\t;,|"
WHOLE_LINE = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)', re.IGNORECASE)
_FILLED_LINE = re.compile(r"\n[^\w\n]*+\w")
_QUOTE = re.compile('"')
# In `"Yes" or "no"`, the first quote inside closes a quotation, and the last one opens another.
_QUOTATIONS = re.compile(r'[^"]*[^"\s(\[]"[\s,.;:](.*[\s(\[])?"[^"]+')

Samples = dict[str, list[Line]]
"""The first rows, as each separator would split them."""


def parse_delimited(text: Text, reading: Reading, notes: Notes) -> Sheet:
    csv.field_size_limit(max(csv.field_size_limit(), reading.max_bytes))
    hint = _EXCEL_HINT.match(text.head)
    text.head = text.head[hint.end() :] if hint else text.head
    samples = samples_of(text.head, hint[1] if hint else _DELIMITERS)
    if reading.numeric and not hint and (sheet := parse_aligned(text, samples.values(), reading, notes)):
        return sheet
    delimiter, start = known_header(samples, reading.columns) or _other_header(samples, reading, notes)
    # Without quotes, no row spans several lines.
    if not reading.partial and (filled := text.count(_FILLED_LINE) - start - 1) > reading.max_rows:
        reading.check_rows(notes.name, 0 if text.count(_QUOTE) else filled)
    lines: Iterator[Line] = islice(_lines(text.lines(), delimiter, notes), start, None)
    # Between commas, a cell too many is more likely a decimal comma; R would have quoted the names.
    if delimiter != "," or text.head.startswith('"'):
        lines = grid.with_row_names(lines, reading, notes)
    rows = grid.named_rows(lines, reading, notes.name, f"put quotes around a cell that holds {delimiter!r}")
    is_json = _is_all_json(samples.get(delimiter, [])[start + 1 :])
    if is_json and notes.corrects("every cell is written as JSON", "take the quotes off its texts", parser=3):
        rows = (row._replace(value={key: _json_text(cell) for key, cell in row.value.items()}) for row in rows)
    return Sheet(rows, delimiter)


def samples_of(head: str, delimiters: str = _DELIMITERS) -> Samples:
    samples: Samples = {delimiter: [] for delimiter in delimiters}
    for delimiter, lines in samples.items():
        with suppress(InputError):
            source = io.StringIO(head[:HEAD_CHARACTERS])
            lines.extend(islice(_lines(source, delimiter, Notes("", parser=1)), grid.SAMPLE_ROWS))
    return samples


def known_header(samples: Samples, known: frozenset[str]) -> tuple[str, int] | None:
    """The separator and the header's index, where a row names a column that the caller knows."""
    found = [
        (index, -len(lines[index].cells), delimiter)
        for delimiter, lines in samples.items()
        for index in grid.known_headers(lines, known)
    ]
    if not found:
        return None
    index, width, delimiter = min(found)
    # A lone name may be a title over the real header.
    wide = [header for header in found if header[1] < -1 and header[0] == index + 1]
    if width == -1 and wide:
        index, width, delimiter = min(wide)
    # With one column, no character separates anything.
    return WHOLE_LINE if width == -1 else delimiter, index


def _other_header(samples: Samples, reading: Reading, notes: Notes) -> tuple[str, int]:
    delimiter = max(samples, key=lambda d: (grid.agreement(samples[d]), sum(line.numbers for line in samples[d][:40])))
    lines = samples[delimiter]
    start = grid.likeliest_header(lines, reading)
    if (later := grid.header_under_full_titles(lines, start, reading)) is not None:
        grid.warn_of_titles(lines, later, notes)
        return delimiter if len(lines[later].cells) > 1 else WHOLE_LINE, later
    if any(line.numbers and line.filled > 1 for line in lines[:start]):
        grid.warn_of_titles(lines, start, notes)
    return delimiter if grid.agreement(lines) else WHOLE_LINE, start


def _is_all_json(lines: list[Line]) -> bool:
    """Some tools write each value as JSON, and then the row as CSV. One column of quotations proves nothing."""
    cells = [cell for line in lines for cell in line.cells if cell]
    try:
        values: list[Any] = list(map(json.loads, cells))
    except (ValueError, RecursionError):
        return False
    return any(isinstance(value, str) for value in values) and max(line.filled for line in lines) > 1


def _json_text(cell: str) -> str:
    """Numbers, lists and objects stay as they are written, as in any other CSV file."""
    if cell.startswith('"'):
        with suppress(ValueError):
            return str(json.loads(cell))
    return "" if cell == "null" else cell


def _lines(source: Iterable[str], delimiter: str, notes: Notes) -> Iterator[Line]:
    # Only strict reading notices a quote left open, which would swallow the rows after it. But it also refuses the
    # undoubled quotes that people type inside a cell, so such a row is read again.
    consumed: list[str] = []

    def remembered() -> Iterator[str]:
        for text in source:
            consumed.append(text)
            yield text

    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True, strict=True)
    number, after_gap = 1, False
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            with notes.at(f"line {number}"):
                cells = _loosely_quoted("".join(consumed), delimiter, notes)
        cells = list(map(str.strip, cells))
        if is_filled := any(cells):
            yield Line(number, cells, after_gap)
        number, after_gap = number + len(consumed), not is_filled
        consumed.clear()


def _loosely_quoted(row: str, delimiter: str, notes: Notes) -> list[str]:
    row = row.removesuffix("\n")
    if "\n" in row or row.count('"') % 2:
        raise InputError('a quote is not closed; close it, and write a quote inside a cell as ""')
    # A quoted cell ends at the first quote that a separator follows; any other quote is part of the text.
    mark = re.escape(delimiter)
    # Past the last such quote, looking for one again from every cell would take quadratic time.
    end = max((found.end() for found in re.finditer(rf'" *(?={mark}|$)', row)), default=0)
    if not end:
        return row.split(delimiter)
    cells = []
    for inside, bare in re.findall(rf'(?:^|{mark}) *(?:"(.*?)" *(?={mark}|$)|([^{mark}]*))', row[:end]):
        is_quotation = _QUOTATIONS.fullmatch(inside)
        if is_quotation and notes.corrects("a cell starts with one quotation and ends with another", "keep its quotes"):
            cells.append(f'"{inside}"')
        else:
            cells.append(inside.replace('""', '"') or bare)
    return cells + row[end:].split(delimiter)[1:]
