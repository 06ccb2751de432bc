"""Turns the rows of a source into prompts, and keeps track of the columns that went into them."""

import re
from itertools import takewhile
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Row, column_key, heads, listed, quoted
from palm_engine.inputs.prompts import conversations
from palm_engine.inputs.prompts.answers import Answers
from palm_engine.inputs.prompts.cells import as_json, by_key, cell_at, clean, is_given
from palm_engine.inputs.prompts.conversations import Turn, messages_of, text_of, transcript, turns_of
from palm_engine.inputs.prompts.grouping import Grouping
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.prompt import Prompt
from palm_engine.inputs.prompts.requests import parts_of, request_in
from palm_engine.inputs.prompts.shapes import Shape
from palm_engine.inputs.prompts.survey import Survey
from palm_engine.inputs.prompts.tools import tool_definitions

_SYSTEMS = ("system", "system_prompt")
_TOOLS = ("tools", "functions")
_MEDIA = re.compile(r"(image|video|audio)(s|_urls?|_paths?|_\d)?")
# Columns without which a question often cannot be answered.
_MATERIAL = re.compile(
    r"(answer_)?(choice|option|ending)s?(_?[a-j\d])?|[a-e]|mc\d_targets|(passage|context|document|paragraph|input)s?"
    r"|article|story|table|schema|premise|hypothesis|ctx|starter_code|history"
)


class RowReader:
    def __init__(self, shape: Shape, options: Options, notes: Notes, untyped: bool = False) -> None:
        """`untyped` rows, such as those of a CSV file, hold only text."""
        self._options, self._notes = options, notes
        self._answers = Answers(untyped, shape.answer_named, options.keep_columns, notes)
        self.survey = Survey(shape)
        self._used: dict[str, dict[str, None]] = {"prompt": {}, "system message": {}, "tools": {}, "answer": {}}
        self._grouping = Grouping(shape.group, notes)
        if shape.group:
            self._used["group"] = {column_key(shape.group): None}
        self._material_left_out: dict[str, None] = {}
        self.shape = shape
        self.adopt(shape, "")

    def adopt(self, shape: Shape, place: str) -> None:
        """Read the rows from `place` on in this shape; JSON may bring new columns in any row."""
        if self._used["prompt"] and not set(self.shape.prompts) <= set(shape.prompts):
            raise InputError(
                f"{self._notes.name}, {place}: the row has {quoted(shape.prompts[0])}, where earlier rows had their "
                f"prompt in {quoted(self.shape.prompts[0])}; name one with promptColumn (--prompt-column)"
            )
        self.shape = shape
        self._outer_keys = {head for key in shape.prompts for head in heads(key)}
        # Whoever names the prompt's columns has decided about the others.
        others = [] if shape.prompt_named else [key for key in shape.names if key not in shape.answers]
        self._media = [key for key in others if _MEDIA.fullmatch(key)]
        self._material = [key for key in others if _MATERIAL.fullmatch(key)]

    def prompt_at(self, row: Row) -> Prompt | None:
        """None, with a note, if the row has no prompt."""
        with self._notes.at(row.place):
            try:
                return self._prompt_of(row.value)
            except RecursionError:
                raise InputError("the row is nested too deeply") from None

    def _prompt_of(self, value: Any) -> Prompt | None:
        if not isinstance(value, dict):
            turns, text = self._turns_of_request(request_in(value, "", self._notes), "")
            if not (messages := self._messages(turns)):
                return None
            self.survey.add(messages, {})
            return self._grouping.with_group(Prompt(messages, None, None, *self._kept({}, text)), {})
        row = by_key(value)
        self.survey.look_for_paths(row)
        if self._outer_keys.isdisjoint(row):
            missing = self.shape.prompts[0] if self.shape.prompts else "prompt"
            raise InputError(f"{quoted(missing)} is missing; add it, or remove the row")
        column = next((key for key in self.shape.prompts if is_given(cell_at(row, key, self._notes))), None)
        if column is None:
            self._messages([Turn("user", None)])
            return None
        if self._is_another_speaker(row, column):
            return None
        cell = cell_at(row, column, self._notes)
        if not self.shape.template:
            cell = request_in(cell, column, self._notes)
        turns, text, used = self._turns(row, column, cell)
        if not (messages := self._messages(turns)):
            return None
        self._note_left_out(row, used)
        prompt = Prompt(messages, self._answer(row), self._tools(row, column, cell), *self._kept(value, text))
        if not self._options.drop_system:
            prompt = prompt.with_system(self._system(row, used))
        self.survey.add(prompt.messages, row)
        return self._grouping.with_group(prompt, row)

    def finish(self) -> str:
        """Warn of columns that the prompts seem to need, and say in one line what was read."""
        if left_out := [self.shape.names[key] for key in self._material_left_out]:
            parts = [self.shape.names.get(key, key) for key in self._used["prompt"]] + left_out
            self._notes.warn(
                f"the prompts do not include {listed(left_out)}; if the model needs that, set promptTemplate "
                f"(--prompt-template), such as {' '.join(f'{{{name}}}' for name in parts[:8])!r}"
            )
        names = self.shape.names
        uses = [f"the {use} from {listed(names.get(k, k) for k in keys)}" for use, keys in self._used.items() if keys]
        used = {head for keys in self._used.values() for key in keys for head in heads(key)}
        self.survey.warn(self.shape, used, self._notes)
        self._grouping.finish()
        unused = listed(name for key, name in names.items() if key not in used)
        if not uses:
            return "no columns, so each line or item is a prompt"
        return "; ".join([*uses, *([f"not used: {unused}"] if unused else [])])

    def _messages(self, turns: list[Turn]) -> list[dict[str, Any]]:
        if self._options.drop_system and any(turn.role != "system" for turn in turns):
            turns = [turn for turn in turns if turn.role != "system"]
        messages = messages_of(turns, self._options.tools, self._notes)
        if not self.shape.template:
            conversations.warn_of_template(messages, self._notes)
        # Without any turn, the reason has been noted already.
        if turns and not messages:
            known = (*conversations.ROLES, *conversations.TOOL_ROLES)
            others = listed(dict.fromkeys(turn.role for turn in turns if turn.role not in known))
            cause = f"the role must be 'user', not {others}" if others else "fill it in or remove it"
            self._notes.warn(f"the row has no words from the user, and was left out; {cause}")
        return messages

    def _turns(self, row: dict[str, Any], column: str, cell: Any) -> tuple[list[Turn], str | None, list[str]]:
        """The turns, their text if the source gave plain text, and the keys of the columns that they came from."""
        if self.shape.template:
            text, blank = self.shape.template.fill(row, self._notes)
            for key in blank:
                self._notes.warn(
                    f"{quoted(key)} is blank, which leaves a gap in promptTemplate; fill it in, or remove the row"
                )
            return [Turn("user", text)], text, list(self.shape.prompts)
        if column == "turns" and isinstance(cell, list) and (first := _first_of_turns(cell)) is not None:
            return *self._turns_of_cell(first), [column]
        if column == "chosen" and not isinstance(cell, dict | None):
            return self._shared_turns(cell, row.get("rejected")), None, [column, *{"rejected"} & row.keys()]
        if column in ("instruction", "question") and isinstance(cell, str) and not self.shape.prompt_named:
            return self._with_material(row, cell, column)
        return *self._turns_of_request(cell, column), [column]

    def _turns_of_request(self, cell: Any, column: str) -> tuple[list[Turn], str | None]:
        if not isinstance(cell, dict):
            return self._turns_of_cell(cell)
        system, prompt = parts_of(cell, column, self._notes)
        turns, text = self._turns_of_cell(prompt)
        return [Turn("system", system), *turns] if turns else [], text

    def _turns_of_cell(self, cell: Any) -> tuple[list[Turn], str | None]:
        if cell is None or cell == []:
            return [Turn("user", None)], None
        turns = turns_of(cell, self._notes)
        if not isinstance(cell, str) or not turns or turns[-1].fields is not None:
            return turns, None
        if turns[-1].role != "user" and turns[-1].content.strip():
            self._notes.warn(conversations.ANSWER_CUT)
            return turns, None
        return turns, cell

    def _shared_turns(self, chosen: Any, rejected: Any) -> list[Turn]:
        """What comes before the two answers of a preference pair. An answer may itself imitate further turns."""
        turns = turns_of(chosen, self._notes)
        if isinstance(chosen, str) and len(turns) == 1 and not transcript(clean(chosen)):
            raise InputError("'chosen' holds an answer with no conversation; name the prompts with promptColumn")
        if not turns or not is_given(rejected):
            return turns
        pairs = zip(turns, turns_of(rejected, self._notes), strict=False)
        return [pair[0] for pair in takewhile(lambda pair: pair[0][:2] == pair[1][:2], pairs)] or [Turn("user", None)]

    def _with_material(self, row: dict[str, Any], task: str, column: str) -> tuple[list[Turn], str | None, list[str]]:
        """Alpaca's `input` and `history`, and the `context` of Dolly and SQuAD."""
        keys = ("input", "context") if column == "instruction" else ("context",)
        used = [key for key in keys if key not in self.shape.answers and is_given(row.get(key))]
        for key in used:
            if isinstance(row[key], dict | list):
                self._notes.warn(f"{quoted(key)} is not text, so the prompt shows its brackets; set promptTemplate")
        whole = "\n\n".join([task.strip(), *(str(row[key]).strip() for key in used)]) if used else task
        turns, text = self._turns_of_cell(whole)
        history = row.get("history")
        pairs = [pair for pair in history if isinstance(pair, list)] if isinstance(history, list) else []
        earlier = [Turn(*turn) for pair in pairs for turn in zip(("user", "assistant"), pair, strict=False)]
        if earlier and turns:
            return earlier + turns, None, [column, *used, "history"]
        return turns, text, [column, *used]

    def _is_another_speaker(self, row: dict[str, Any], column: str) -> bool:
        """A log has one message in each row, and only the user's are prompts."""
        if column not in (*conversations.CONTENT_FIELDS, "message"):
            return False
        role = next((column_key(row[key]) for key in conversations.ROLE_FIELDS if isinstance(row.get(key), str)), "")
        if conversations.ROLES.get(role, "user") == "user" and role not in conversations.TOOL_ROLES:
            return False
        if self._notes.corrects("the row is a message that the user did not write", "leave such rows out"):
            self._notes.warn(
                "the row was left out, as only the user's messages are prompts, each on its own; "
                "give a conversation's messages in one row to keep them"
            )
            return True
        return False

    def _note_left_out(self, row: dict[str, Any], used: list[str]) -> None:
        for key in used:
            self._used["prompt"][key] = None
        for key in self._media:
            if _holds_something(row.get(key)):
                self._notes.refuse(
                    f"{quoted(self.shape.names[key])} holds an image, a video or a sound, and only text is supported; "
                    "to train on the text alone, name its column with promptColumn (--prompt-column)"
                )
        for key in self._material:
            if key not in used and _holds_something(row.get(key)):
                self._material_left_out[key] = None

    def _system(self, row: dict[str, Any], used: list[str]) -> str | None:
        for key in _SYSTEMS:
            if key not in used and isinstance(row.get(key), str):
                self._used["system message"][key] = None
                return clean(row[key])
        return None

    def _answer(self, row: dict[str, Any]) -> str | None:
        if (found := self._answers.find(row, self.shape.answers)) is None:
            return None
        self._used["answer"][found[0]] = None
        return found[1]

    def _tools(self, row: dict[str, Any], column: str, cell: Any) -> list[dict[str, Any]] | None:
        cells = {key: row.get(key) for key in _TOOLS}
        if isinstance(cell, dict):
            key, tools = f"{column}.tools", by_key(cell).get("tools")
            is_nested = column not in row and _holds_something(tools)
            if not is_nested or self._notes.corrects(f"{quoted(key)} holds tool definitions", "read them", 3):
                cells[key] = tools
        found = next((key for key, tools in cells.items() if _holds_something(tools)), None)
        if found is None or (self.shape.template and found in self.shape.prompts):
            return None
        if not self._options.tools:
            self._notes.warn(f"the definitions in {quoted(found)} were left out; {conversations.KEEP_TOOLS}")
            return None
        self._used["tools"][found] = None
        return tool_definitions(cells[found])

    def _kept(self, record: dict[Any, Any], text: str | None) -> tuple[dict[str, Any] | None, str | None]:
        return (as_json(record), text) if self._options.keep_columns else (None, None)


def _first_of_turns(turns: list[Any]) -> str | None:
    """MT-Bench and Arena-Hard list the user's turns alone. The later ones follow up on answers that are not there."""
    first = turns[0]
    if isinstance(first, dict) and "content" in first and not by_key(first).keys() & set(conversations.ROLE_FIELDS):
        return text_of(first["content"])
    return first if isinstance(first, str) else None


def _holds_something(cell: Any) -> bool:
    return is_given(cell) and cell not in ("[]", "null", {})
