"""Finds a row's reference answer."""

import json
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, listed, paths_in, quoted, structure_in
from palm_engine.inputs.prompts.cells import as_json, by_key, cell_at, clean, field_at, is_given

# verl scores with this, whatever else a row holds.
_REWARDED = "reward_model.ground_truth"
ANSWER_COLUMNS = (
    "ground_truth",
    "final_answer",
    "answer",
    "reference_answer",
    "reference",
    "solution",
    "target",
    _REWARDED,
)
_FINAL_LINE = re.compile(r"(?:####|\nA:)([^\n#]+)\Z")
# A list of numbers may be an interval or a vector, so only a list of texts counts.
_LIST_OF_TEXTS = re.compile(r"""\[\s*["'].*["']\s*\]""", re.DOTALL)


class Answers(NamedTuple):
    """How a source's answers are read."""

    untyped: bool
    """In rows such as those of a CSV file, a list or an object has been saved as text."""
    named: bool
    """The user named their column."""
    rows_kept: bool
    """Rewards read the rows themselves, so an answer need not be text."""
    notes: Notes

    def find(self, row: dict[str, Any], keys: Sequence[str]) -> tuple[str, str] | None:
        """The key of the row's answer, and its text."""
        found = next(((key, cell) for key in keys if is_given(cell := self._cell(row, key))), None)
        if found is None:
            return None
        key, cell = found
        if key != _REWARDED and _REWARDED in keys:
            # What this row's other answer makes needless must not draw a warning.
            rewarded = cell_at(row, _REWARDED, Notes(""))
            differs = is_given(rewarded) and _first_label(rewarded) != _first_label(cell)
            if differs and self.notes.corrects(f"{quoted(_REWARDED)} differs from {quoted(key)}", "prefer it", 3):
                key, cell = _REWARDED, rewarded
        # MT-Bench has an answer for each of its turns, and the prompt is the first.
        label = self._label(key, cell[:1] if "turns" in row and _is_texts(cell) else cell)
        return None if label is None else (key, label)

    def _cell(self, row: dict[str, Any], key: str) -> Any:
        outer, _, inner = key.partition(".")
        if self.untyped and inner and key not in row and str(row.get(outer)).startswith("{"):
            fields = structure_in(row[outer])
            found = field_at(by_key(fields), inner) if isinstance(fields, dict) else None
            if is_given(found):
                is_read = self.notes.corrects(f"{quoted(outer)} is an object saved as text", f"read {quoted(key)}")
                return found if is_read else None
        cell = cell_at(row, key, self.notes)
        if self.untyped and isinstance(cell, str) and _LIST_OF_TEXTS.fullmatch(cell):
            items = structure_in(cell)
            problem = f"{quoted(key)} is a list saved as text"
            if isinstance(items, list) and self.notes.corrects(problem, "take its first item"):
                return items
        return cell

    def _label(self, key: str, cell: Any) -> str | None:
        first = cell[0] if isinstance(cell, list) else cell
        if isinstance(first, dict | list):
            if self.rows_kept:
                return None
            advice = f"name another answerColumn (--answer-column), such as {listed(islice(paths_in(cell, key), 3))}"
            if self.named:
                raise InputError(f"the answer {quoted(first)} is not text or a number; {advice}")
            self.notes.warn(f"{quoted(key)} is not text or a number, so the prompt has no answer; {advice}")
            return None
        if isinstance(cell, list) and len(cell) > 1:
            if not _is_texts(cell):
                if self.notes.corrects(f"{quoted(key)} is a list, but not of spellings", "keep it whole", 3):
                    return json.dumps(as_json(cell), ensure_ascii=False)
            elif len({item.strip().casefold() for item in cell if item}) > 1:
                self.notes.warn(
                    f"only the first item of {quoted(key)} is the answer; to choose it, or another, "
                    f"set answerColumn (--answer-column) to {quoted(f'{key}.0')} or the like"
                )
        return _first_label(cell)


def _is_texts(cell: Any) -> bool:
    return isinstance(cell, list) and all(isinstance(item, str | None) for item in cell)


def _first_label(cell: Any) -> str | None:
    answer = cell[0] if isinstance(cell, list) else cell
    if isinstance(answer, float) and answer.is_integer():
        answer = int(answer)
    return None if isinstance(answer, dict | list | None) else _final_answer(clean(str(answer))) or None


def _final_answer(solution: str) -> str:
    """The label at the end of a worked solution: after GSM8K's `####`, or in MATH's last box."""
    if final := _FINAL_LINE.search(solution):
        return final[1].strip()
    _, box, rest = solution.rpartition("\\boxed{")
    depth = 1
    for index, character in enumerate(rest if box else ""):
        depth += (character == "{") - (character == "}")
        if not depth:
            return rest[:index].strip()
    return solution
