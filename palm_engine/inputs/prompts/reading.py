"""Reads the prompts of one source."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Reading, Row, column_key, content_digest, heads, open_sheet
from palm_engine.inputs.prompts.cells import clean
from palm_engine.inputs.prompts.options import DEFAULTS, Options
from palm_engine.inputs.prompts.packed import PackedPrompts
from palm_engine.inputs.prompts.prompt import Prompt
from palm_engine.inputs.prompts.rows import RowReader
from palm_engine.inputs.prompts.shapes import Shape, deciding_columns, header_columns, named_columns, recognise
from palm_engine.spec import PromptSource

MAX_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
_FIRST_ROWS = 1000
# Past this many, a new column is looked at only if it may hold a prompt or an answer.
_TRACKED_COLUMNS = 200


class Found(NamedTuple):
    prompts: PackedPrompts
    warnings: list[str]
    summary: str = ""
    """One line on which columns were read as what."""
    corrections: Sequence[str] = ()
    """Where an earlier parser would have read the source otherwise."""


def file_location(file: str, root: Path) -> str:
    return file if "://" in file else str(root / Path(file).expanduser())


def file_digest(source: PromptSource, root: Path) -> str:
    assert source.file is not None
    return content_digest(file_location(source.file, root), _reading(source))


def read_file(source: PromptSource, root: Path, options: Options = DEFAULTS) -> Found:
    assert source.file is not None
    notes = Notes(source.file, options.parser)
    with open_sheet(file_location(source.file, root), _reading(source), notes) as sheet:
        return prompts_in(sheet.rows, None, source, options, notes, untyped=sheet.delimiter is not None)


def read_inline(source: PromptSource, options: Options = DEFAULTS) -> Found:
    """Each text is one user turn, whatever it looks like."""
    assert source.inline is not None
    prompts = PackedPrompts()
    for number, text in enumerate(source.inline[: source.limit], 1):
        if not (content := clean(text)):
            raise InputError(f"prompt {number} is blank; remove it")
        messages = [{"role": "user", "content": content}]
        prompts.append(Prompt(messages, columns={}, text=text) if options.keep_columns else Prompt(messages))
    is_repeated = len(prompts) > 1 and all(prompt.messages == prompts[0].messages for prompt in prompts)
    return Found(prompts, [f"all {len(prompts):,} inline prompts are the same; give different ones"] * is_repeated)


def prompts_in(
    rows: Iterator[Row],
    columns: Iterable[str] | None,
    source: PromptSource,
    options: Options,
    notes: Notes,
    untyped: bool = False,
) -> Found:
    """A blank prompt is left out and counted, as large public data sets have a few; any other fault is an error.

    Without `columns`, they are learnt from the rows, any of which may bring new ones.
    """
    name = notes.name
    known = dict.fromkeys(columns or ())
    if columns is None:
        known, rows = _first_columns(rows, source)
    reader = RowReader(_shape(known, source, notes), options, notes, untyped)
    deciding = deciding_columns(source)
    prompts = PackedPrompts()
    for row in rows:
        if columns is None and isinstance(row.value, dict) and not row.value.keys() <= known.keys():
            new = [key for key in row.value if key not in known]
            known.update(dict.fromkeys(row.value))
            if len(known) <= _TRACKED_COLUMNS or not deciding.isdisjoint(map(column_key, new)):
                reader.adopt(_shape(known, source, notes), row.place)
        if (prompt := reader.prompt_at(row)) is None:
            continue
        prompts.append(prompt)
        if len(prompts) == source.limit:
            break
        if len(prompts) > MAX_ROWS:
            raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} prompts; set limit")
    if not prompts:
        raise InputError(
            "\n".join([f"{name} holds no prompts", *(list(reader.survey.missing_paths()) or notes.warnings[:2])])
        )
    summary = f"Read {name}: {reader.finish()}."
    return Found(prompts, notes.warnings, summary, notes.corrections)


def _reading(source: PromptSource) -> Reading:
    columns = header_columns(source)
    has_columns = bool(source.prompt_column or source.prompt_template or source.answer_column or source.group_column)
    return Reading(
        MAX_BYTES,
        MAX_ROWS,
        source.encoding,
        source.sheet,
        columns,
        hints=columns,
        lines=not has_columns,
        partial=source.limit is not None,
    )


def _first_columns(rows: Iterator[Row], source: PromptSource) -> tuple[dict[str, None], Iterator[Row]]:
    """The columns of the first rows, and of as many more as it takes to meet those that the user named."""
    columns: dict[str, None] = {}
    missing = {column_key(name) for name in named_columns(source)}
    seen = []
    for row in rows:
        seen.append(row)
        if isinstance(row.value, dict) and not row.value.keys() <= columns.keys():
            columns.update(dict.fromkeys(row.value))
            keys = set(map(column_key, row.value))
            missing = {key for key in missing if keys.isdisjoint(heads(key))}
        if not missing and len(seen) >= min(source.limit or _FIRST_ROWS, _FIRST_ROWS):
            break
    return columns, chain(seen, rows)


def _shape(columns: Iterable[str], source: PromptSource, notes: Notes) -> Shape:
    try:
        return recognise(columns, source)
    except InputError as error:
        raise InputError("\n".join([f"{notes.name}: {error}", *notes.warnings[:1]])) from None
