"""Reads a team's own verdicts on responses, in TRL's shapes: pairs, or thumbs up and down."""

import random
from dataclasses import dataclass
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Reading, Row, listed, open_sheet, quoted
from palm_engine.inputs.prompts import Prompt
from palm_engine.inputs.prompts.cells import by_key, clean, is_given
from palm_engine.inputs.prompts.conversations import text_of, turns_of
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import MAX_BYTES, MAX_ROWS
from palm_engine.inputs.prompts.rows import RowReader
from palm_engine.inputs.prompts.shapes import recognise
from palm_engine.spec import PromptSource

# This many give an agreement to about two points, and a judge is paid for each.
MOST_LABELS = 2000

_PAIR, _THUMB = ("chosen", "rejected"), ("completion", "label")
_COLUMNS = frozenset(("prompt", *_PAIR, *_THUMB))
_SHAPES = "give the columns prompt, chosen and rejected; or prompt, completion and label"
_VERDICTS = {
    **dict.fromkeys(("true", "1", "+1", "1.0", "yes", "up", "good", "👍"), True),
    **dict.fromkeys(("false", "0", "-1", "0.0", "-1.0", "no", "down", "bad", "👎"), False),
}


class Label(NamedTuple):
    """A pair has both responses, and a thumb has one."""

    place: str
    prompt: Prompt
    good: str | None
    bad: str | None


@dataclass(frozen=True)
class Labels:
    rows: list[Label]
    warnings: list[str]

    @property
    def are_pairs(self) -> bool:
        return self.rows[0].good is not None and self.rows[0].bad is not None

    @property
    def responses(self) -> list[tuple[Prompt, str]]:
        """In the order of the rows, a pair's chosen response first."""
        return [(row.prompt, text) for row in self.rows for text in (row.good, row.bad) if text is not None]


def read_labels(location: str, options: Options, system: str | None = None) -> Labels:
    """The prompts are read as a Portfolio's are, with their reference answers and, for `options`, their columns."""
    notes = Notes(location)
    reader, kept, count, draw = _LabelReader(options, notes), list[Label](), 0, random.Random(0)
    with open_sheet(location, Reading(MAX_BYTES, MAX_ROWS, columns=_COLUMNS, hints=_COLUMNS), notes) as sheet:
        for row in sheet.rows:
            if label := reader.label_at(row, untyped=sheet.delimiter is not None):
                count += 1
                # Reservoir sampling keeps every row with the same chance, so a sorted file gives a fair sample.
                if len(kept) < MOST_LABELS:
                    kept.append(label)
                elif (place := draw.randrange(count)) < MOST_LABELS:
                    kept[place] = label
    if not kept:
        raise InputError("\n".join([f"{location} holds no labels", *notes.warnings[:1]]))
    if count > len(kept):
        notes.warn(f"a random {len(kept):,} of its {count:,} labels are used; to choose which, give no more than that")
    labels = Labels([label._replace(prompt=label.prompt.with_system(system)) for label in kept], notes.warnings)
    if not labels.are_pairs and len({label.good is None for label in kept}) == 1:
        verdict = "false" if kept[0].good is None else "true"
        problem = f"{location}: every label is {verdict}, and agreement needs both kinds; add some of the other"
        raise InputError("\n".join([problem, *notes.warnings[:1]]))
    return labels


class _LabelReader:
    def __init__(self, options: Options, notes: Notes) -> None:
        self._options, self._notes = options, notes
        self._columns: tuple[str, str] | None = None
        self._readers: dict[tuple[str, ...], RowReader] = {}

    def label_at(self, row: Row, untyped: bool) -> Label | None:
        """None, with a note, if the row says nothing about a response."""
        with self._notes.at(row.place):
            cells = by_key(row.value) if isinstance(row.value, dict) else {}
            first, second = (cells[key] for key in self._columns_of(cells))
            good, bad = (
                self._pair(first, second, "prompt" in cells) if self._columns == _PAIR else self._thumb(first, second)
            )
        if good is None and bad is None:
            return None
        if (names := tuple(row.value)) not in self._readers:
            column = "prompt" if "prompt" in cells else "chosen"
            shape = recognise(
                names, PromptSource.model_validate({"file": self._notes.name[:99], "promptColumn": column})
            )
            self._readers[names] = RowReader(shape, self._options, self._notes, untyped)
        prompt = self._readers[names].prompt_at(row)
        return Label(row.place, prompt, good, bad) if prompt else None

    def _columns_of(self, cells: dict[str, Any]) -> tuple[str, str]:
        columns = _PAIR if cells.keys() >= {*_PAIR} else _THUMB
        if columns == _THUMB and not cells.keys() >= {"prompt", *_THUMB}:
            raise InputError(f"the row has {listed(cells) or 'no columns'}; {_SHAPES}")
        if self._columns not in (None, columns):
            raise InputError("the file mixes pairs and thumbs; give each kind a file of its own")
        self._columns = columns
        return columns

    def _pair(self, chosen: Any, rejected: Any, has_prompt: bool) -> tuple[str | None, str | None]:
        good, bad = self._response(chosen, not has_prompt), self._response(rejected, not has_prompt)
        if good is None or bad is None:
            return None, None
        if good == bad:
            self._notes.warn("the row was left out, as its two responses are the same; correct or remove it")
            return None, None
        return good, bad

    def _thumb(self, completion: Any, label: Any) -> tuple[str | None, str | None]:
        if not is_given(label):
            self._notes.warn("the row has no label, and was left out; give it one or remove it")
            return None, None
        if (verdict := _VERDICTS.get(str(label).strip().casefold())) is None:
            raise InputError(f"the label {quoted(label)} is not a thumb up or down; give true or false")
        response = self._response(completion, False)
        return (response, None) if verdict else (None, response)

    def _response(self, cell: Any, with_prompt: bool) -> str | None:
        """TRL gives text, or messages that end with the assistant's. Without a `prompt`, both start with that."""
        if not is_given(cell):
            self._notes.warn("the row lacks a response, and was left out; give it one or remove it")
            return None
        if isinstance(cell, str) and not with_prompt and not cell.lstrip().startswith("[{"):
            return clean(cell)
        if not isinstance(cell, str | list | dict):
            return text_of(cell)
        turns = turns_of([cell] if isinstance(cell, dict) else cell, self._notes)
        if isinstance(cell, str) and not with_prompt and not (turns and turns[-1].fields):
            return clean(cell)
        if not turns or turns[-1].role != "assistant":
            fix = "add a column 'prompt'" if with_prompt else "end it with the response"
            raise InputError(f"{quoted(cell)} does not end with a message of the assistant's; {fix}")
        return text_of(turns[-1].content)
