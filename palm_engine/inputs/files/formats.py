"""Chooses a file's format, by its content where that is plain and else by its name."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath

from palm_engine.core.errors import InputError
from palm_engine.inputs.files.arrow import parse_arrow
from palm_engine.inputs.files.content import PACKED_SUFFIX, Content, open_content
from palm_engine.inputs.files.delimited import parse_delimited
from palm_engine.inputs.files.grid import Line
from palm_engine.inputs.files.json_rows import parse_json
from palm_engine.inputs.files.lines import looks_like_table, parse_lines, starts_with_header
from palm_engine.inputs.files.markdown import markdown_header, parse_markdown
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Row, Sheet
from palm_engine.inputs.files.text import Text
from palm_engine.inputs.files.workbooks import parse_workbook

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[\[{"])')
_RECORDS_START = re.compile(r'\s*+(\[\s*+)?\{\s*+"')
_WEB_PAGE = re.compile(r"\s*+<(!doctype html|html[\s>]|\?xml\s)", re.IGNORECASE)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office file; save it as .xlsx or CSV, without a password",
    b"%PDF-": "a PDF; give CSV, JSON, JSON Lines, Parquet or text",
    b"{\\rtf": "rich text; save it as plain text",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run 'git lfs pull'",
    b"SQLite format 3\0": "a database; export its rows as CSV",
}


@contextmanager
def open_sheet(location: str, reading: Reading, notes: Notes) -> Iterator[Sheet]:
    """The rows of a file at a path or an `s3://` URL; there is at least one."""
    with open_content(location, reading) as content:
        sheet = _parse(content, suffix_of(location), reading, notes)
        yield sheet._replace(rows=_counted(sheet.rows, reading, notes.name))


def suffix_of(location: str) -> str:
    """The suffix of the file once it is unpacked."""
    return PurePosixPath(PACKED_SUFFIX.sub("", location.lower())).suffix


def _parse(content: Content, suffix: str, reading: Reading, notes: Notes) -> Sheet:
    head = content.head
    for start, what in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise InputError(f"{notes.name} is {what}")
    if head.startswith(b"PK\x03\x04") and suffix == ".eval":
        raise InputError(f"{notes.name} is a packed log of Inspect; convert it with 'inspect log convert --to json'")
    if reading.rows is not None and suffix not in _JSON_SUFFIXES and not head.lstrip().startswith((b"{", b"[")):
        raise InputError(f"{notes.name} is not JSON, so it has no nested rows; remove --rows")
    if head.startswith(b"PK\x03\x04"):
        return parse_workbook(content.seekable(), reading, notes)
    if reading.sheet:
        raise InputError(f"{notes.name} is not an .xlsx workbook, so it has no sheets; remove sheet (--sheet)")
    if head.startswith(b"PAR1\x15") or (head and suffix == ".parquet"):
        return parse_arrow(content.seekable(), "Parquet", notes.name, reading)
    if head.startswith((b"ARROW1\0\0", b"\xff\xff\xff\xff")):
        return parse_arrow(content.seekable(), "Arrow", notes.name, reading)
    return _parse_text(Text.decoded(content.chunks(), reading.encoding, notes), suffix, reading, notes)


def _parse_text(text: Text, suffix: str, reading: Reading, notes: Notes) -> Sheet:
    if _WEB_PAGE.match(text.head):
        notes.refuse("this is a web page or XML, not data; a download that needs a login often gives one")
    if suffix in _JSON_SUFFIXES or _RECORDS_START.match(text.head):
        return parse_json(text, reading, notes)
    if _JSON_START.match(text.head):
        chunks = list(text.chunks())
        with suppress(InputError):
            return Sheet(iter(list(parse_json(Text(chunks), reading, notes).rows)))
        text = Text(chunks)
    header = _markdown_table(text.head, suffix, reading)
    is_delimited = suffix in (".csv", ".tsv") or starts_with_header(text.head, reading)
    if header and (not (is_delimited or reading.lines) or notes.corrects("this is a Markdown table", "read it as one")):
        return parse_markdown(text, header, reading, notes)
    if is_delimited or not reading.lines:
        return parse_delimited(text, reading, notes)
    is_table = not header and looks_like_table(text.head, reading)
    if is_table and notes.corrects("this looks like a table, not a prompt on each line", "read it as a table"):
        return parse_delimited(text, reading, notes)
    return parse_lines(text, reading, notes)


def _markdown_table(head: str, suffix: str, reading: Reading) -> Line | None:
    """The header of the table that the text is about. A table inside a prompt or a quoted cell does not count."""
    header = markdown_header(head)
    if header is None:
        return None
    above = "".join(head.split("\n", header.number)[: header.number - 1])
    if suffix not in (".md", ".markdown") and '"' in above:
        return None
    return header if reading.numeric or header.names_any(reading.columns) or not above.strip() else None


def _counted(rows: Iterator[Row], reading: Reading, name: str) -> Iterator[Row]:
    count = 0
    for count, row in enumerate(rows, 1):
        reading.check_rows(name, count)
        yield row
    if not count:
        raise InputError(f"{name} is empty: it has no rows of data")
