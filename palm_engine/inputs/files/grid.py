"""Cells in rows, from whichever format: finds the header under any titles, and names the cells after it."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median_high, median_low
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.numbers import parse_number
from palm_engine.inputs.files.sheet import Reading, Row, column_key, quoted

SAMPLE_ROWS = 200
MAX_TITLE_ROWS = 30
UNNAMED = "Unnamed: "
"""What pandas calls a column without a name, before its index."""
_SHORT_NAME = re.compile(r"[\w ]{0,24}")
_SAMPLE_CELLS = 2000


class Line(NamedTuple):
    """A row that holds anything."""

    number: int
    cells: list[Any]
    """An empty one is an empty string."""
    after_gap: bool = False

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def numbers(self) -> int:
        cells = (cell.removesuffix("%") if isinstance(cell, str) else cell for cell in self.cells[:_SAMPLE_CELLS])
        return sum(cell != "" and parse_number(cell) is not None for cell in cells)

    def names_any(self, keys: frozenset[str]) -> bool:
        return bool(keys) and not keys.isdisjoint(map(column_key, filter(None, self.cells)))

    @property
    def has_short_names(self) -> bool:
        return all(_SHORT_NAME.fullmatch(str(cell)) for cell in self.cells)


def known_headers(lines: list[Line], known: frozenset[str]) -> list[int]:
    """The places of the rows that name a column which the caller knows, and have only titles above them."""
    rows = enumerate(lines[:MAX_TITLE_ROWS])
    return [index for index, line in rows if line.names_any(known) and _only_titles_above(lines, index)]


def likeliest_header(lines: list[Line], reading: Reading) -> int:
    """The header's place, by how full the rows are and where the numbers start."""
    if not agreement(lines):
        return 0
    body = lines[len(lines) // 2 :]
    filled, numbers = median_low(line.filled for line in body), median_high(line.numbers for line in body)
    # A data frame's index column has no name.
    full = [i for i, line in enumerate(lines) if line.filled + (line.cells[0] == "") >= max(filled, 2)] or [0]
    first_data = next((i for i in full if numbers and lines[i].numbers >= numbers), 0)
    # Details of an export may be as wide as the table, but an empty row sets them apart.
    set_apart = [i for i in full if i < first_data and lines[i].after_gap and not lines[i].numbers]
    start = set_apart[-1] if set_apart else full[0]
    # A header with too few names is still the header.
    if start and start == first_data and lines[start - 1].filled > 1:
        start -= 1
    # A title with commas in it can be as wide as the header, and then only the names tell them apart.
    hinted = (i for i in range(start, first_data) if reading.numeric and lines[i].names_any(reading.hints))
    return next(hinted, start)


def header_under_full_titles(lines: list[Line], start: int, reading: Reading) -> int | None:
    """Where the row at `start` names no known column, a later one that does, though the rows above it are as full."""
    usable = reading.columns | {key.partition(".")[0] for key in reading.columns} | {"prompts"}
    if not lines or lines[start].names_any(usable):
        return None
    rows = enumerate(lines[:MAX_TITLE_ROWS])
    return next((i for i, line in rows if i > start and line.names_any(reading.columns) and line.has_short_names), None)


def warn_of_titles(lines: list[Line], start: int, notes: Notes, unit: str = "line") -> None:
    notes.warn(
        f"{unit} {lines[start].number} was taken for the header, and what stands above it was left out; "
        "if the header is above it, remove what lies between"
    )


def agreement(lines: list[Line]) -> int:
    """How many rows have the same number of cells, above one."""
    return max(Counter(len(line.cells) for line in lines if len(line.cells) > 1).values(), default=0)


def named_rows(lines: Iterator[Line], reading: Reading, name: str, advice: str, unit: str = "line") -> Iterator[Row]:
    """The first line is the header. `advice` is for a row with too many cells."""
    start = list(islice(lines, 2))
    if not start:
        return
    header = start[0]
    names = _column_names(header, start[1] if start[1:] else None, reading, f"{name}, {unit} {header.number}")
    # A spreadsheet may add thousands of empty columns.
    pairs = enumerate(zip(header.cells, names, strict=True), 1)
    named = max(index for index, (cell, key) in pairs if cell != "" or column_key(key) in reading.columns)
    blank = dict.fromkeys(names[:named], "")
    for line in chain(start[1:], lines):
        cells = line.cells
        if len(cells) > len(names) and any(cell != "" for cell in cells[len(names) :]):
            raise InputError(
                f"{name}, {unit} {line.number}: {len(cells)} cells, but the header on {unit} {header.number} has "
                f"{len(names)}; {advice}"
            )
        # Files that were joined repeat their header.
        if cells != header.cells:
            record = dict(zip(blank, cells, strict=False))
            if len(cells) < named:
                record = blank | record
            elif len(cells) > named:
                record |= {key: cell for key, cell in zip(names[named:], cells[named:], strict=False) if cell != ""}
            yield Row(f"{unit} {line.number}", record)


def with_row_names(lines: Iterator[Line], reading: Reading, notes: Notes) -> Iterator[Line]:
    """R and pandas print no name over the column of row names, so every row has one cell more than the header."""
    sample = list(islice(lines, SAMPLE_ROWS))
    if len(sample) > 1 and all(len(line.cells) == len(sample[0].cells) + 1 for line in sample[1:]):
        is_last_used = any(line.cells[-1] != "" for line in sample[1:])
        if reading.numeric and is_last_used:
            notes.warn(
                "every row has one cell more than the header, so each first cell was taken for the row's name; "
                "add a heading for that column"
            )
            sample[0] = sample[0]._replace(cells=["", *sample[0].cells])
    return chain(sample, lines)


def _only_titles_above(lines: list[Line], index: int) -> bool:
    """False of a row of data in which a cell happens to say `question`: the rows above it are as full."""
    line = lines[index]
    is_under_one_title = index == 1 and lines[0].filled == 1
    return line.after_gap or is_under_one_title or all(above.filled < line.filled for above in lines[:index])


def _column_names(header: Line, first: Line | None, reading: Reading, where: str) -> list[str]:
    is_named = header.cells[0] == "" or (reading.numeric and column_key(header.cells[0]) in reading.hints)
    if not is_named and header.numbers and (first is None or header.numbers >= first.numbers):
        advice = ", or if this is one, name its first column with --id" if reading.numeric else ""
        raise InputError(f"{where}: numbers where the column names belong; add a header row{advice}")
    keys = Counter(column_key(cell) for cell in header.cells if cell != "")
    key, count = keys.most_common(1)[0]
    if count > 1:
        raise InputError(f"{where}: {count} columns are named {quoted(key)}; rename one")
    names = [f"{UNNAMED}{index}" if cell == "" else str(cell) for index, cell in enumerate(header.cells)]
    # A data frame that was saved twice has both an unnamed column and one that pandas named so.
    is_taken = [cell == "" and column_key(name) in keys for cell, name in zip(header.cells, names, strict=True)]
    return [f"{name}.{len(names)}" if taken else name for name, taken in zip(names, is_taken, strict=True)]
