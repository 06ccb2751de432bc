"""Decides which columns name the policies, where the user has not said."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, listed, quoted
from palm_engine.inputs.tables.columns import Column, Places, is_blank
from palm_engine.inputs.tables.trackers import Tracker
from palm_engine.inputs.tables.values import Rows

ID_NAMES = frozenset(("id", "name", "policy", "model", "run", "label", "checkpoint", "system", "method", "variant"))
_NUMBERS_ROWS = re.compile(r"(.*_)?id|number|trial|no\.?|#")
_TELLS_RUNS_APART = re.compile(r"(.*[_/.])?(seed|step|epoch|version)")
_NAMES_PROMPTS = re.compile(r"(prompt|question|segment|example|item|doc|query|instruction)(_?(id|idx|index))?")
_TIME = re.compile(
    r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?|\d\d?[./]\d\d?[./]\d{2,4}( \d\d?:\d\d.*)?|(\d+ days? )?\d+:\d\d:\d\d.*"
)
_MAX_JOINED = 4


def is_time(column: Column) -> bool:
    return not column.is_empty and all(_TIME.fullmatch(text) for text in column.texts if text)


def text_columns(columns: Sequence[Column]) -> list[Column]:
    """Those that could name rows, in their order, but with dates and times last."""
    texts = [
        column
        for column in columns
        if not column.is_numeric and not column.is_empty and any(isinstance(cell, str) for cell in column.cells)
    ]
    return sorted(texts, key=is_time)


def label_columns(columns: Sequence[Column]) -> list[Column]:
    """Those in which a row of totals would say so."""
    return [column for index, column in enumerate(text_columns(columns)) if not index or _is_id_name(column)]


def likely_name(columns: Sequence[Column], tracker: Tracker | None) -> list[Column]:
    """The column by which a policy is known in each of several files."""
    texts = [column for column in text_columns(columns) if not column.is_origin]
    tracked = [column for key in (tracker.ids if tracker else ()) for column in texts if column.key == key]
    return [*tracked, *sorted(filter(_is_id_name, texts), key=_preference), *texts][:1]


def names_with_units(columns: Sequence[Column]) -> list[Column]:
    """A first column of `4 bit`, `8 bit` and so on, in a table that has no other names."""
    first = next((column for column in columns if not column.is_index), None)
    if first is None or not first.is_numeric or first.is_number.any() or len(columns) < 3:
        return []
    has_names = any(_tells_apart([column], np.arange(len(column.cells))) for column in text_columns(columns))
    return [first] if _tells_apart([first], np.arange(len(first.cells))) and not has_names else []


def likely_ids(
    columns: Sequence[Column], objectives: Sequence[Column], rows: Rows, tracker: Tracker | None, notes: Notes
) -> list[Column]:
    """The first text column if it tells the rows apart, and otherwise what else does. Without any, none."""
    others = [column for column in columns if column not in objectives]
    texts = text_columns(others)
    named = sorted((c for c in columns if _is_id_name(c) and (c in others or c.is_numeric)), key=_preference)
    tracked = [column for key in (tracker.ids if tracker else ()) for column in others if column.key == key]
    first = [column for column in texts[:1] if not is_time(column)]
    rows = _without_copies(columns, rows)
    if tracked[1:] and not _tells_apart(tracked[:1], rows) and _tells_apart(tracked[:2], rows):
        return tracked[:2]
    for column in [*tracked, *first]:
        if _tells_apart([column], rows):
            return [column]
    origins = [column for column in texts if column.is_origin and _tells_apart([column], rows)]
    if texts and not origins and any(_NAMES_PROMPTS.fullmatch(column.key) for column in columns):
        return texts[:1]
    for column in [*named, *origins, *texts[:1]]:
        if _tells_apart([column], rows):
            return [column]
    if not texts:
        return []
    joined = [next((column for column in named if column in texts), texts[0])]
    if not all(joined[0].texts[row] for row in rows):
        return joined
    for column in [*texts, *(column for column in others if _TELLS_RUNS_APART.fullmatch(column.key))]:
        if len(joined) < _MAX_JOINED and _count([*joined, column], rows) > _count(joined, rows):
            joined.append(column)
    if len(joined) == 1 or not _tells_apart(joined, rows):
        return joined[:1]
    notes.warn(
        f"{quoted(joined[0].name)} repeats, so the ids join {listed(column.name for column in joined)}; "
        "choose others with --id, or give --by-prompt if each policy has a row for each prompt"
    )
    return joined


def likely_ids_by_prompt(columns: Sequence[Column], prompts: Column, name: str) -> list[Column]:
    """The first column, by its name or else as text, of which every value goes with every prompt."""
    named = sorted((column for column in columns if _is_id_name(column)), key=_preference)
    rows = np.arange(len(prompts.cells))
    prompt_count = _count([prompts], rows)
    fitting: list[tuple[bool, bool, int, Column]] = []
    origins = [column for column in columns if column.is_origin]
    for column in dict.fromkeys([*named, *origins, *text_columns(columns)]):
        count, pairs = _count([column], rows), _count([column, prompts], rows)
        if count > 1 and pairs == count * prompt_count:
            return [column]
        # A column that follows from the prompt, or differs in every row, names no policy.
        fitting.append((count == len(rows) or (count > 1 and pairs == prompt_count), count == 1, len(fitting), column))
    if not fitting:
        raise InputError(f"{name}: no column is known to name the policies; name one with --id")
    return [min(fitting)[-1]]


def ids_of(columns: Sequence[Column], rows: Rows, places: Places, what: str = "the policy an id") -> list[str]:
    """Several columns are joined by slashes; with none, the ids are row numbers from 1."""
    if not columns:
        return [str(row + 1) for row in rows]
    ids = _joined(columns, rows)
    if "" in ids:
        row = int(rows[ids.index("")])
        raise InputError(f"{places[row]}, column {quoted(columns[0].name)}: the cell is empty; give {what}")
    return ids


def first_of_each(ids: list[str], rows: Rows, values: NDArray[np.float64], places: Places, notes: Notes) -> list[int]:
    """A row that is repeated counts once."""
    first: dict[str, int] = {}
    for index, policy in enumerate(ids):
        earlier = first.setdefault(policy, index)
        if earlier == index:
            continue
        if not np.array_equal(values[earlier], values[index]):
            raise InputError(
                f"{places[int(rows[index])]}: the id {quoted(policy)} is also that of "
                f"{places.short(int(rows[earlier]))}, with other values; name the columns that tell policies apart "
                "with --id, or give --by-prompt COLUMN if each policy has a row for each prompt"
            )
        with notes.at(places.short(int(rows[index]))):
            notes.warn(
                "the row repeats the id and the values of an earlier one, and counts once; "
                "remove it, or give it an id of its own"
            )
    return list(first.values())


def _is_id_name(column: Column) -> bool:
    return column.key in ID_NAMES or column.names_rows or bool(_NUMBERS_ROWS.fullmatch(column.key))


def _preference(column: Column) -> bool:
    """A name reads better than a serial number."""
    return bool(_NUMBERS_ROWS.fullmatch(column.key))


def _joined(columns: Sequence[Column], rows: Rows) -> list[str]:
    cells = [[column.texts[row] for row in rows.tolist()] for column in columns]
    return cells[0] if len(cells) == 1 else ["/".join(filter(None, parts)) for parts in zip(*cells, strict=True)]


def _count(columns: Sequence[Column], rows: Rows) -> int:
    return len(set(_joined(columns, rows)))


def _tells_apart(columns: Sequence[Column], rows: Rows) -> bool:
    return _count(columns, rows) == len(rows) and not any(is_blank(columns[0].cells[row]) for row in rows)


def _without_copies(columns: Sequence[Column], rows: Rows) -> Rows:
    """A row that is repeated whole needs no id of its own."""
    cells = [column.cells for column in columns if not (column.is_index or column.is_origin)]
    first: dict[str, int] = {}
    for row in rows.tolist():
        first.setdefault(repr([column[row] for column in cells]), row)
    return np.array(list(first.values()), dtype=np.intp)
