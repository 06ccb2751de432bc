"""JSON and JSON Lines, told apart by their content, in the layouts that people and data frames write."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files.json_values import JsonValues
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Row, Sheet, column_key, listed, quoted
from palm_engine.inputs.files.structures import MAX_DEPTH, opened, value_at
from palm_engine.inputs.files.text import Text

_RECORD_LINE = re.compile(r'\n\{"')
_SAMPLE_ROWS = 20


def parse_json(text: Text, reading: Reading, notes: Notes) -> Sheet:
    if not reading.partial:
        reading.check_rows(notes.name, text.count(_RECORD_LINE))
    values = JsonValues(text, notes)
    if (path := reading.rows) is not None:
        return Sheet(_numbered(record for row in values.rows() for record in _at(path, row.value, reading, notes)))
    if values.starts_long_list():
        return Sheet(_numbered(values.items()))
    rows = values.rows()
    first = list(islice(rows, 2))
    records = _records(first[0].value, reading, notes) if len(first) == 1 else None
    return Sheet(chain(first, rows) if records is None else _numbered(records))


def _numbered(records: Iterable[Any]) -> Iterator[Row]:
    return (Row(f"record {number}", record) for number, record in enumerate(records, 1))


def _records(document: Any, reading: Reading, notes: Notes) -> Iterable[Any] | None:
    """The records of a file that holds one value; None if that value is the only record."""
    if isinstance(document, list):
        is_conversation = document and all(
            isinstance(item, dict) and {"role", "content"} == set(item) for item in document
        )
        return None if is_conversation else document
    if not isinstance(document, dict) or not document:
        return None
    paths = reading.columns.difference(map(column_key, document))
    if any(value_at(document, path) is not None for path in paths):
        return None
    if (path := (_path_of_results if reading.numeric else _path_of_prompts)(document, reading, notes)) is not None:
        return _at(path, document, reading, notes)
    if reading.is_record(document) or (reading.one_of_several and len(document) > 1 and _are_unlike(document)):
        return None
    if _has_only_objects(document) and "body" not in document:
        return _of_objects(document, reading, notes)
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    if _is_split_frame(document):
        return _of_split_frame(lists, reading, notes)
    flat = [value for value in lists.values() if not any(isinstance(item, dict | list) for item in value)]
    if len(flat) == len(document) and len(set(map(len, flat))) == 1 and "turns" not in document:
        return (dict(zip(document, cells, strict=True)) for cells in zip(*flat, strict=True))
    if reading.numeric or reading.columns.intersection(map(column_key, document)):
        return None
    nested = [key for key, value in lists.items() if value and isinstance(value[0], dict)] or list(lists)
    if len(nested) != 1:
        return None
    _warn_of_rest(document, nested[0], notes)
    return lists[nested[0]]


def _at(path: str, document: Any, reading: Reading, notes: Notes) -> Iterable[Any]:
    value = opened(value_at(document, column_key(path)))
    if isinstance(value, list):
        return value
    if not isinstance(value, dict):
        advice = f"choose from {tables}" if (tables := listed(dict(_tables_in(document)))) else "remove --rows"
        raise InputError(f"--rows: {notes.name} has no list or object at {quoted(path)}; {advice}")
    return _of_objects(value, reading, notes) if value and _has_only_objects(value) else [value]


def _path_of_results(document: dict[str, Any], reading: Reading, notes: Notes) -> str | None:
    """Where a table is nested: where most of the named columns are, or else in the only place with rows."""
    if _is_split_frame(document):
        return None
    tables = dict(_tables_in(document))
    fits = {path: _fit(rows, reading.named) for path, rows in tables.items()}
    best, own = max(fits.values(), default=0), _fit([document], reading.named)
    if _has_only_objects(document) and not _are_unlike(document):
        is_enough = best <= max(own, _fit(document.values(), reading.named))
    else:
        is_likely_row = reading.is_record(document) or (own and reading.one_of_several)
        is_enough = best <= own if is_likely_row else best < own
    paths = [path for path in tables if fits[path] == best]
    if not best:
        # One of several files may have an object for each of its scores.
        paths = [path for path in paths if isinstance(tables[path], list) or not reading.one_of_several]
    is_a_guess = not best or len(paths) > 1
    paths = [path for path in paths if isinstance(document.get(path), list)] or paths
    if is_enough or not paths:
        return None
    if paths[1:]:
        raise InputError(f"{notes.name} has rows under {listed(paths)}; choose one with --rows")
    if is_a_guess:
        _warn_of_rest(document, paths[0], notes)
    return paths[0]


def _path_of_prompts(document: dict[str, Any], reading: Reading, notes: Notes) -> str | None:
    """The only nested rows with a column of prompts, where there is none further out."""
    outer = [document, *document.values()]
    if _fit(outer, reading.columns) or any(isinstance(value, list) for value in outer):
        return None
    paths = [path for path, rows in _tables_in(document) if _fit(rows, reading.columns) and not _fit(rows, {"role"})]
    is_found = len(paths) == 1 and notes.corrects(f"the rows are under {quoted(paths[0])}", "read those", parser=3)
    return paths[0] if is_found else None


def _tables_in(document: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Collection[Any]]]:
    """The path and the rows of each list of rows, and of each object of rows that are alike."""
    for key, value in document.items() if isinstance(document, dict) and depth < MAX_DEPTH else ():
        if isinstance(value, list) and value and isinstance(value[0], dict if depth else dict | list):
            yield prefix + key, value
        elif isinstance(value, dict) and _has_only_objects(value) and not _are_unlike(value):
            yield prefix + key, value.values()
        else:
            yield from _tables_in(value, f"{prefix}{key}.", depth + 1)


def _fit(rows: Iterable[Any], keys: Collection[str]) -> int:
    """How many of the columns the first rows have."""
    sample = [row for row in islice(rows, _SAMPLE_ROWS) if isinstance(row, dict)]
    return sum(any(value_at(row, key) is not None for row in sample) for key in keys)


def _has_only_objects(document: dict[str, Any]) -> bool:
    return all(isinstance(value, dict) for value in document.values())


def _are_unlike(document: dict[str, Any]) -> bool:
    """Its values are objects, but no two of them share a key."""
    keys = [key for value in document.values() for key in value] if _has_only_objects(document) else None
    return keys is not None and len(keys) == len(set(keys))


def _is_split_frame(document: dict[str, Any]) -> bool:
    columns, data = document.get("columns"), document.get("data")
    return isinstance(columns, list) and isinstance(data, list) and all(isinstance(cells, list) for cells in data)


def _warn_of_rest(document: dict[str, Any], path: str, notes: Notes) -> None:
    if others := listed(key for key in document if key != path and not path.startswith(f"{key}.")):
        kind = "list" if isinstance(value_at(document, column_key(path)), list) else "object"
        notes.warn(
            f"only the {kind} under {quoted(path)} was read, and not {others}; "
            "to read another, give it a file of its own"
        )


def _of_objects(document: dict[str, dict[str, Any]], reading: Reading, notes: Notes) -> Iterator[dict[str, Any]]:
    """An object of rows by id, or of columns, which pandas writes. Only the names tell the two apart."""
    inner = dict.fromkeys(key for value in document.values() for key in value)
    is_numbered = all(key.isdigit() for key in inner)
    outer_named, inner_named = (reading.hints.intersection(map(column_key, keys)) for keys in (document, inner))
    if is_numbered or (outer_named and not inner_named):
        return (
            ({} if is_numbered else {"id": key}) | {column: cells.get(key) for column, cells in document.items()}
            for key in inner
        )
    if reading.numeric and not inner_named and len(inner) >= len(document):
        notes.warn(
            f"rows and columns cannot be told apart, so {listed(document)} were taken for the policies; "
            "if they are the objectives, name them with --objectives"
        )
    return ({"id": key} | value for key, value in document.items())


def _of_split_frame(lists: dict[str, list[Any]], reading: Reading, notes: Notes) -> Iterator[dict[str, Any]]:
    """What pandas writes with `orient="split"`. An index of names holds the rows' ids."""
    columns, index = list(map(str, lists["columns"])), lists.get("index", [])
    if any(len(cells) > len(columns) for cells in lists["data"]):
        notes.warn(
            "some rows have more cells than there are columns, and those cells were left out; name a column for each"
        )
    is_named = reading.numeric and len(index) == len(lists["data"]) and all(isinstance(name, str) for name in index)
    for row, cells in enumerate(lists["data"]):
        yield ({"index": index[row]} if is_named else {}) | dict(zip(columns, cells, strict=False))
