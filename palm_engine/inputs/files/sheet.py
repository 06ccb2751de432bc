"""What every format is read into."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError


@dataclass(frozen=True)
class Reading:
    """What the caller expects of a file."""

    max_bytes: int
    max_rows: int
    encoding: str | None = None
    sheet: str | None = None
    """Which sheet of a workbook."""
    columns: frozenset[str] = frozenset()
    """Keys (see `column_key`) of columns that mark a header, or a JSON object as one record."""
    hints: frozenset[str] = frozenset()
    """Keys of likely columns, which count only where a file can be read in two ways."""
    lines: bool = False
    """A file of no known format has one text a line; otherwise it is a table."""
    numeric: bool = False
    """The cells are numbers and names and not prose, so spaces may separate them."""
    partial: bool = False
    """The caller may stop early, so the limits apply only to the part that it reads."""
    named: frozenset[str] = frozenset()
    """Keys of the columns that the user named, which show where in a JSON object its rows are."""
    rows: str | None = None
    """The path of the rows in a JSON object, if the user gave it."""
    is_record: Callable[[Any], object] = field(default=lambda _: False)
    """Whether a JSON object is known to be one row, whatever lists it holds."""
    one_of_several: bool = False
    """Other files add rows, so this one may well be a single row."""

    def check_size(self, name: str, size: int) -> None:
        if size > self.max_bytes:
            raise InputError(f"{name} holds more than the limit of {self.max_bytes / 2**20:g} MiB; {self._advice}")

    def check_rows(self, name: str, count: int) -> None:
        if count > self.max_rows:
            raise InputError(f"{name} has more than the limit of {self.max_rows:,} rows; {self._advice}")

    @property
    def _advice(self) -> str:
        return "give a part of it" + ("" if self.numeric or self.partial else ", or set limit (--limit)")


class Row(NamedTuple):
    place: str
    """Where the user finds it, such as `line 7`."""
    value: Any
    """Cells by column name, or whatever else JSON or plain text gave."""


class Sheet(NamedTuple):
    rows: Iterator[Row]
    """Read as they are asked for."""
    delimiter: str | None = None
    """Set where the cells came from delimited text, and so have no types."""


@lru_cache(maxsize=4096, typed=True)
def column_key(name: object) -> str:
    """Column names match whatever their letter case, and with spaces for underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", str(name)).strip().casefold())


def quoted(value: object) -> str:
    """A user's value, short and on one line, for a message."""
    text = repr(value)
    return text if len(text) <= 50 else f"{text[:48]}…{text[-1]}"


def listed(values: Iterable[object]) -> str:
    """The first few of a user's names, for a message."""
    shown = list(islice(values, 13))
    return ", ".join(map(quoted, shown[:12])) + ", …" * (len(shown) > 12)
