"""A table's columns, and what kind of cells each holds."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Row, column_key, listed, opened, quoted, structure_in
from palm_engine.inputs.files.grid import UNNAMED
from palm_engine.inputs.files.numbers import is_decorated, is_no_value, parse_number
from palm_engine.inputs.files.structures import MAX_DEPTH, named_parts, part_of

MAX_COLUMNS = 1000
MAX_CELLS = 16_000_000

NAMES_ROWS = re.compile(r"(.*_)?(id|name)|policy|model|run|label|checkpoint")
_INDEX = re.compile(rf"{UNNAMED}0(\.\d+)?|__index_level_0__")
_MEAN_AND_SPREAD = re.compile(r"([-+\u2212]?[\d.,]+) ?(?:(?:±|\+/?-) ?[\d.,]+|\(±? ?[\d.,]+\))")
_PLACEHOLDER = re.compile(r"[-?\u2013\u2014]+|n/?a|none|null", re.IGNORECASE)
_TRUTH = {"true": 1, "false": 0}
_PLAIN_CHARACTERS = re.compile(r"[-+0-9.e]*")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}(e.*)?")
_BLOCK = 512
_MAX_COMMAS_IN_NAME = 8


class Column:
    def __init__(self, name: str, cells: list[Any], typed: bool, is_origin: bool = False) -> None:
        """In `typed` formats such as JSON, "7" in quotes may be meant as text. The origin names each row's file."""
        self.name, self.cells, self.typed, self.is_origin = name, cells, typed, is_origin
        self.key = column_key(name)

    @cached_property
    def texts(self) -> list[str]:
        return ["" if cell is None else plain_text(cell) for cell in self.cells]

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        """For each cell, its value with a point and with a comma as the decimal mark; NaN where it has none."""
        cells: list[Any] = self.cells
        if self._all_given(lambda text: text.endswith("%")):
            cells = [text[:-1] for text in self.texts]
        elif self.has_spread:
            cells = [found and found[1] for found in map(_MEAN_AND_SPREAD.fullmatch, self.texts)]
        elif self.is_true_or_false:
            cells = [_TRUTH.get(text.lower()) for text in self.texts]
        return np.concatenate([_parsed(cells[start : start + _BLOCK]) for start in range(0, len(cells), _BLOCK)])

    @cached_property
    def is_number(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.numbers).all(axis=1))

    @cached_property
    def has_spread(self) -> bool:
        """Every cell is a mean with its spread, such as `0.91 ± 0.02`."""
        return not self.names_rows and self._all_given(_MEAN_AND_SPREAD.fullmatch)

    @cached_property
    def is_true_or_false(self) -> bool:
        return self._all_given(lambda text: text.lower() in _TRUTH)

    @cached_property
    def is_empty(self) -> bool:
        """It has only blanks and placeholders. NaN is none: it is what a failed measurement gives."""
        return all(is_blank(cell) or _PLACEHOLDER.fullmatch(str(cell).strip()) for cell in self.cells)

    @property
    def varies(self) -> bool:
        return any(cell != self.cells[0] for cell in self.cells)

    @property
    def first_given(self) -> Any:
        return next((cell for cell in self.cells if not is_blank(cell)), None)

    @property
    def is_index(self) -> bool:
        return bool(_INDEX.fullmatch(self.name))

    @property
    def names_rows(self) -> bool:
        return bool(NAMES_ROWS.fullmatch(self.key))

    @cached_property
    def is_numeric(self) -> bool:
        """At least half of it is meant as numbers; the rest are then mistakes, and not a sign of text."""
        if self.is_origin or self.is_empty or self.is_true_or_false:
            return False
        numbers = int(self.is_number.sum())
        cells = (self.cells[row] for row in np.flatnonzero(~self.is_number))
        others = Counter(cell if isinstance(cell, str | float) else "…" for cell in cells if not is_blank(cell))
        if self.names_rows:
            return not others and not (self.typed and all(isinstance(cell, str) for cell in self.cells))
        meant = sum(count for cell, count in others.items() if is_no_value(cell) or is_decorated(cell))
        return numbers + others.total() <= 2 * (numbers + meant)

    def _all_given(self, holds: Any) -> bool:
        given = (str(cell).strip() for cell in self.cells if not is_missing(cell))
        first = next(given, None)
        return first is not None and bool(holds(first)) and all(map(holds, given))


class Places:
    """Where the user finds each row."""

    def __init__(self, name: str, places: list[str], numbered: bool = True) -> None:
        """Rows are not `numbered` where they come from several files, or some were joined."""
        self.name, self._places, self._numbered = name, places, numbered

    def __getitem__(self, row: int) -> str:
        return f"{self.name}, {self.short(row)}"

    def only(self, rows: Iterable[int]) -> "Places":
        return Places(self.name, [self._places[row] for row in rows], numbered=False)

    def short(self, row: int) -> str:
        if not self._numbered:
            return self._places[row]
        return f"row {row + 1}" + f" ({self._places[row]})" * (not self._places[row].startswith("record"))


def gather(rows: Iterable[Row], name: str) -> tuple[dict[str, list[Any]], list[str]]:
    """The cells of each column, and the place of each row."""
    cells: dict[str, list[Any]] = {}
    keys: list[str] = []
    places: list[str] = []
    for row in rows:
        record = dict(enumerate(row.value, 1)) if isinstance(row.value, list) else row.value
        if not isinstance(record, dict):
            raise InputError(
                f"{name}, {row.place}: {quoted(record)} is not a row; give an object with a key per column"
            )
        record = _unpacked(record)
        # Most rows have just the columns of the rows before them.
        if list(record) == keys and dict not in map(type, record.values()):
            for column, cell in zip(cells.values(), record.values(), strict=True):
                column.append(cell)
        else:
            _add_row(cells, len(places), record, f"{name}, {row.place}")
            keys = list(cells)
        places.append(row.place)
        if len(places) * len(cells) > MAX_CELLS:
            raise InputError(f"{name} has more than the limit of {MAX_CELLS:,} cells; remove the columns not needed")
    return cells, places


def with_paths(columns: Sequence[Column], paths: Collection[str], name: str) -> list[Column]:
    """A list, or JSON saved as text, becomes columns only where a path leads into it: most hold no results."""
    keys = {column.key for column in columns}
    paths = [path for path in paths if path not in keys]
    result = []
    for column in columns:
        if not any(path.startswith(f"{column.key}.") for path in paths):
            result.append(column)
            continue
        rows = (
            Row(f"row {number}", {column.name: _as_objects(cell, column.key, paths)})
            for number, cell in enumerate(column.cells, 1)
        )
        parts = [Column(key, cells, column.typed) for key, cells in gather(rows, name)[0].items()]
        new = [part for part in parts if part.key not in keys]
        result += new or [column]
    return result


def _as_objects(cell: Any, key: str, paths: Collection[str], depth: int = 0) -> Any:
    value = opened(cell)
    steps = [path.removeprefix(f"{key}.").partition(".")[0] for path in paths if path.startswith(f"{key}.")]
    parts = named_parts(value)
    known = set(map(column_key, parts))
    parts = parts | {step: part for step in steps if step not in known and (part := part_of(value, step)) is not None}
    if not parts or depth == MAX_DEPTH:
        return cell
    return {name: _as_objects(part, f"{key}.{column_key(name)}", paths, depth + 1) for name, part in parts.items()}


def _add_row(cells: dict[str, list[Any]], count: int, record: dict[Any, Any], where: str) -> None:
    """Add the row after `count` others, with new columns for what they lack and empty cells for what it lacks."""
    for name, cell in _flat(record):
        if name not in cells:
            if len(cells) == MAX_COLUMNS:
                raise InputError(f"{where}: more than the limit of {MAX_COLUMNS:,} columns; give one row to a policy")
            cells[name] = [None] * count
        if len(cells[name]) > count:
            raise InputError(f"{where}: two columns are named {quoted(name)}; rename one")
        cells[name].append(cell)
    for column in cells.values():
        if len(column) == count:
            column.append(None)


def find(wanted: str, columns: Sequence[Column], option: str, name: str, kind: str = "column") -> Column:
    if found := _named(wanted, columns):
        return found
    names = [column.name for column in columns]
    close = difflib.get_close_matches(wanted, names, n=1)
    advice = f"did you mean {quoted(close[0])}?" if close else f"choose from {listed(names)}"
    raise InputError(f"{option}: {name} has no {kind} {quoted(wanted)}; {advice}")


def find_all(parts: Sequence[str], columns: Sequence[Column], option: str, name: str) -> list[Column]:
    """The parts come from a list that was split at commas, so several in a row may be one column's name."""
    readings: dict[int, list[Column]] = {0: []}
    for start in range(len(parts)):
        for end in range(start + 1, min(start + _MAX_COMMAS_IN_NAME, len(parts)) + 1) if start in readings else ():
            spellings = (_named(comma.join(parts[start:end]), columns) for comma in (",", ", "))
            if found := next(filter(None, spellings), None):
                readings[end] = [*readings[start], found]
    if len(parts) not in readings:
        find(parts[max(readings)], columns, option, name)
    chosen = readings[len(parts)]
    if repeated := [column.name for column, count in Counter(chosen).items() if count > 1]:
        raise InputError(f"{option}: {quoted(repeated[0])} is named twice; remove one")
    return chosen


def plain_text(cell: object) -> str:
    text = str(cell)
    return (text if text.isascii() else unicodedata.normalize("NFC", text).encode(errors="replace").decode()).strip()


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: object) -> bool:
    return is_blank(cell) or is_no_value(cell)


def _parsed(cells: list[Any]) -> NDArray[np.float64]:
    """What `parse_number` gives for each cell, but many times faster where all are written as programs write them."""
    with suppress(TypeError, ValueError):
        if _PLAIN_CHARACTERS.fullmatch("".join(cells)):
            point = np.array(list(map(float, cells)))
            comma = np.where(["." in cell for cell in cells], np.nan, point)
            for row in compress(range(len(cells)), map(_MAY_BE_THOUSANDS.fullmatch, cells)):
                comma[row] = float(cells[row].replace(".", ""))
            numbers = np.column_stack([point, comma])
            return np.where(np.isfinite(numbers), numbers, np.nan)
    # Exports put an apostrophe before a minus sign, which a spreadsheet would take for the start of a formula.
    cells = [cell.removeprefix("'") if isinstance(cell, str) else cell for cell in cells]
    return np.array([parse_number(cell) or (None, None) for cell in cells], dtype=np.float64)


def _named(wanted: str, columns: Sequence[Column]) -> Column | None:
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if column.key == column_key(wanted)]
    return found[0] if len(found) == 1 else None


def _unpacked(record: dict[Any, Any]) -> dict[Any, Any]:
    """An export through the API of Weights & Biases has two objects saved as text."""
    if not (isinstance(record.get("summary"), str) and isinstance(record.get("config"), str)):
        return record
    objects = {key: structure_in(record[key]) for key in ("summary", "config") if record[key].startswith("{")}
    return record | {key: value for key, value in objects.items() if isinstance(value, dict)}


def _flat(record: dict[Any, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """`{"rewards": {"help": 1}}` has the column `rewards.help`."""
    for key, cell in record.items():
        name = prefix + plain_text(key)
        if isinstance(cell, dict) and depth < MAX_DEPTH:
            yield from _flat(cell, f"{name}.", depth + 1)
        else:
            yield name, cell
