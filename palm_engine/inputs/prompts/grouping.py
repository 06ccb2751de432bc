"""Gives each prompt of a source its group or, where no column is named for that, looks for signs of groups."""

import json
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, column_key, quoted, value_at
from palm_engine.inputs.group_signs import groups_warning, may_name_groups, sign_of_groups
from palm_engine.inputs.prompts.cells import as_json, clean, is_given
from palm_engine.inputs.prompts.prompt import Prompt

# A column may hold a whole passage, which need not be kept twice.
_LONGEST_LABEL = 64
_SAMPLE_PROMPTS, _SAMPLE_CHARACTERS = 10_000, 20_000_000

_may_name_groups = lru_cache(maxsize=1024)(may_name_groups)


class Grouping:
    def __init__(self, column: str | None, notes: Notes) -> None:
        self._column, self._notes = column, notes
        self._has_groups = False
        self._sample: dict[tuple[str, ...], None] = {}
        self._characters = 0
        self._cells: defaultdict[str, list[int]] = defaultdict(list)

    def with_group(self, prompt: Prompt, row: dict[str, Any]) -> Prompt:
        if self._column is None:
            if len(self._sample) < _SAMPLE_PROMPTS and self._characters < _SAMPLE_CHARACTERS:
                self._look_at(prompt, row)
            return prompt
        if not is_given(cell := value_at(row, column_key(self._column))):
            self._notes.warn(f"{quoted(self._column)} is blank, so the prompt is in no group; fill it in if it has one")
            return prompt
        self._has_groups = True
        return replace(prompt, group=_label(cell))

    def finish(self) -> None:
        if self._column is None:
            if sign := sign_of_groups(self._cells, list(self._sample)):
                self._notes.warn(groups_warning(sign, "groupColumn (--group-column)"))
        elif not self._has_groups:
            raise InputError(
                f"{self._notes.name}: no row has a value for groupColumn {quoted(self._column)}; correct it"
            )

    def _look_at(self, prompt: Prompt, row: dict[str, Any]) -> None:
        turns = tuple(message["content"] for message in prompt.messages)
        if turns in self._sample:
            return
        self._sample[turns] = None
        self._characters += sum(map(len, turns))
        for key, cell in row.items():
            parts = {f"{key}.{name}": part for name, part in cell.items()} if isinstance(cell, dict) else {key: cell}
            for name, part in parts.items():
                if isinstance(part, str | int | float) and _may_name_groups(name) and is_given(part):
                    self._cells[name].append(hash(part))


def _label(cell: Any) -> str:
    """The same for 7, 7.0 and "7", as each format writes an id in its own way."""
    value = as_json(cell)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = clean(value) if isinstance(value, str) else json.dumps(value, sort_keys=True)
    return text if len(text) <= _LONGEST_LABEL else digest(text)
