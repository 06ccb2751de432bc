"""The cells of a row of prompts: finding them, and the text or structure that they hold."""

import datetime
import math
import unicodedata
from decimal import Decimal
from typing import Any
from uuid import UUID

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, column_key, quoted, value_at

_MAX_DEPTH = 50


def by_key(record: dict[Any, Any]) -> dict[str, Any]:
    return {column_key(name): cell for name, cell in record.items()}


def cell_at(row: dict[str, Any], key: str, notes: Notes) -> Any:
    """The column of that name, or else what lies at that path."""
    if (cell := field_at(row, key)) is not None or "." not in key:
        return cell
    if not is_given(cell := value_at(row, key)):
        return None
    return cell if notes.corrects(f"{quoted(key)} is in a list, or in JSON saved as text", "read it", 3) else None


def field_at(row: dict[str, Any], key: str) -> Any:
    """As far as every parser follows a path: through objects alone."""
    if key in row:
        return row[key]
    outer, _, inner = key.partition(".")
    return field_at(by_key(row[outer]), inner) if isinstance(row.get(outer), dict) else None


def is_given(cell: Any) -> bool:
    # A data frame writes a missing value as NaN, which alone differs from itself.
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None and cell != [] and cell == cell


def clean(text: str) -> str:
    """The same text, whichever system saved it."""
    text = text.replace("\r\n", "\n").replace("\0", "").strip()
    return text if text.isascii() else unicodedata.normalize("NFC", _whole(text))


def as_json(cell: Any, depth: int = 0) -> Any:
    """A cell in JSON's types, which the store can keep. NaN is a missing value, and a date becomes ISO text."""
    if depth > _MAX_DEPTH:
        raise InputError("the row is nested too deeply")
    match cell:
        case str():
            return _whole(cell)
        case None | bool() | int():
            return cell
        case float() | Decimal():
            return None if math.isnan(cell) else float(cell)
        case dict():
            return {_whole(str(key)): as_json(item, depth + 1) for key, item in cell.items()}
        case list() | tuple():
            return [as_json(item, depth + 1) for item in cell]
        case datetime.date() | datetime.time():
            return cell.isoformat()
        case datetime.timedelta() | UUID():
            return str(cell)
    raise InputError(f"{quoted(cell)} is not text, a number, a list or an object, so it cannot be kept; remove it")


def _whole(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise InputError(f"{text[error.start]!a} is half of a character; correct or remove it") from None
    return text
