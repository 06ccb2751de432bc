"""JSON and JSON Lines, told apart by their content, in the layouts that people and data frames write."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from palm_engine.inputs.files.json_values import JsonValues
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Row, Sheet, column_key, listed, quoted
from palm_engine.inputs.files.structures import value_at
from palm_engine.inputs.files.text import Text

_RECORD_LINE = re.compile(r'\n\{"')


def parse_json(text: Text, reading: Reading, notes: Notes) -> Sheet:
    if not reading.partial:
        reading.check_rows(notes.name, text.count(_RECORD_LINE))
    values = JsonValues(text, notes)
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
    if all(isinstance(value, dict) for value in document.values()) and "body" not in document:
        return _of_objects(document, reading, notes)
    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    if {"columns", "data"} <= set(lists) and all(isinstance(cells, list) for cells in lists["data"]):
        return _of_split_frame(lists, reading, notes)
    flat = [value for value in lists.values() if not any(isinstance(item, dict | list) for item in value)]
    if len(flat) == len(document) and len(set(map(len, flat))) == 1 and "turns" not in document:
        return (dict(zip(document, cells, strict=True)) for cells in zip(*flat, strict=True))
    if reading.columns.intersection(map(column_key, document)):
        return None
    nested = [key for key, value in lists.items() if value and isinstance(value[0], dict)] or list(lists)
    if len(nested) != 1:
        return None
    if others := listed(key for key in document if key != nested[0]):
        notes.warn(f"only the list under {quoted(nested[0])} was read, and not {others}")
    return lists[nested[0]]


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
        notes.warn("some rows have more cells than there are columns, and those cells were left out")
    is_named = reading.numeric and len(index) == len(lists["data"]) and all(isinstance(name, str) for name in index)
    for row, cells in enumerate(lists["data"]):
        yield ({"index": index[row]} if is_named else {}) | dict(zip(columns, cells, strict=False))
