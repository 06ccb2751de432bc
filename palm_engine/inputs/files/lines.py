"""Plain text with one prompt on each line, and the signs that a text is something else."""

import re
from collections.abc import Iterator

from palm_engine.inputs.files import grid
from palm_engine.inputs.files.delimited import WHOLE_LINE, known_header, samples_of
from palm_engine.inputs.files.grid import Line
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Reading, Row, Sheet, column_key
from palm_engine.inputs.files.text import Text

_FILLED_LINE = re.compile(r"\n[^\S\n]*+\S")
_ANSWER_LINE = re.compile(r"(A|Answer|Assistant|Response|Output):\s*\S")
_HEADING = re.compile(r"#+ ")
_SAMPLE_CHARACTERS = 100_000


def parse_lines(text: Text, reading: Reading, notes: Notes) -> Sheet:
    if not reading.partial:
        reading.check_rows(notes.name, text.count(_FILLED_LINE))
    paragraphs = re.split(r"\n[^\S\n]*+\n", text.head[:_SAMPLE_CHARACTERS].strip())
    if sum("\n" in paragraph.strip() for paragraph in paragraphs) > 1:
        notes.warn("each line is one prompt, though empty lines group them; for prompts of several lines, use JSON")
    return Sheet(_rows(text, notes))


def starts_with_header(head: str, reading: Reading) -> bool:
    """Excel's "Unicode Text" is a table named .txt. A sentence that happens to start with "Question," is not."""
    first = re.split("[\t;,]", head.lstrip().partition("\n")[0])
    is_header = all(re.fullmatch(r'"?[\w ]{0,24}"?', cell) and cell[:1] != " " for cell in first)
    return is_header and not reading.columns.isdisjoint(column_key(cell.strip('"')) for cell in first)


def looks_like_table(head: str, reading: Reading) -> bool:
    """Whether the lines split evenly: at tabs, or under a row of names."""
    samples = samples_of(head[:_SAMPLE_CHARACTERS])
    if found := known_header(samples, reading.columns):
        delimiter, start = found
        if delimiter == WHOLE_LINE:
            return start <= 2
        header, *rows = samples[delimiter][start:]
        if _is_even(header, rows) and all(len(cell) <= 40 and not cell.endswith(("?", ".")) for cell in header.cells):
            return True
    for delimiter, lines in samples.items():
        if len(lines) < 2 or grid.agreement(lines) < 2:
            continue
        header, *rows = lines[grid.likeliest_header(lines, reading) :]
        # Sentences have commas too, but with a space after them.
        is_header = delimiter == "\t" or (header.has_short_names and delimiter.join(header.cells) in head)
        if is_header and header.filled > 1 and 2 * len(rows) >= len(lines) - 1 and _is_even(header, rows):
            return True
    return False


def _is_even(header: Line, rows: list[Line]) -> bool:
    return bool(rows) and sum(len(row.cells) == len(header.cells) for row in rows) >= 0.8 * len(rows)


def _rows(text: Text, notes: Notes) -> Iterator[Row]:
    for number, line in enumerate(text.lines(), 1):
        if line := line.strip():
            if _ANSWER_LINE.match(line):
                with notes.at(f"line {number}"):
                    notes.warn("the line looks like an answer, but is a prompt; put answers in a column of a table")
            elif _HEADING.match(line):
                with notes.at(f"line {number}"):
                    notes.warn(
                        "the line looks like a heading or a comment, but is a prompt like any other; "
                        "remove it if it is none"
                    )
            yield Row(f"line {number}", line)
