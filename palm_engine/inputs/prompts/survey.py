"""Mistakes that show only across prompts: the wrong column was read, or a setting reaches none."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from palm_engine.inputs.files import Notes, heads, listed, paths_in, quoted, value_at
from palm_engine.inputs.prompts.cells import is_given
from palm_engine.inputs.prompts.prompt import Prompt
from palm_engine.inputs.prompts.requests import holds_messages
from palm_engine.inputs.prompts.shapes import QUESTION_COLUMNS, VAGUE_COLUMNS, Shape

_SAMPLE_ROWS = 1000
_ROWS_OPENED = 20


class Survey:
    def __init__(self, shape: Shape) -> None:
        named = [*(shape.prompts if shape.prompt_named else ()), *(shape.answers if shape.answer_named else ())]
        self._unfound: dict[str, str] = {key: "" for key in named if key not in shape.names}
        """The paths that the user named and no row has had, each with the paths that there are."""
        self._count = 0
        self._first: list[dict[str, Any]] = []
        self._varies = False
        self._prompts: set[int] = set()
        self._texts: defaultdict[str, set[int]] = defaultdict(set)
        self._conversations: dict[str, None] = {}

    def look_for_paths(self, row: dict[str, Any]) -> None:
        for key, others in list(self._unfound.items()):
            if value_at(row, key) is not None:
                del self._unfound[key]
            elif not others and (head := next((h for h in heads(key) if is_given(value_at(row, h))), None)):
                self._unfound[key] = listed(paths_in(value_at(row, head), head))

    def add(self, messages: list[dict[str, Any]], row: dict[str, Any]) -> None:
        self._count += 1
        self._first = self._first or messages
        self._varies = self._varies or messages != self._first
        if self._count <= _SAMPLE_ROWS:
            self._prompts.add(hash(repr(messages)))
            for key, cell in row.items():
                if isinstance(cell, str):
                    self._texts[key].add(hash(cell))
        if self._count <= _ROWS_OPENED:
            self._conversations |= {key: None for key, cell in row.items() if holds_messages(cell)}

    def missing_paths(self) -> Iterator[str]:
        for key, others in self._unfound.items():
            yield f"{quoted(key)} was not found in any row" + f"; name one of {others}" * bool(others)

    def warn(self, shape: Shape, used: Collection[str], notes: Notes) -> None:
        """`used` are the keys of the columns that went into the prompts or their answers."""
        for message in self.missing_paths():
            notes.warn(message)
        varying = [key for key, texts in self._texts.items() if key not in used and len(texts) > len(self._prompts)]
        questions = [key for key in varying if key in QUESTION_COLUMNS]
        conversations = list(self._conversations) if self._conversations.keys().isdisjoint(used) else []
        if self._count > 1 and not self._varies:
            notes.warn(f"all {self._count:,} prompts are the same{_advice(questions or varying, shape)}")
        elif shape.prompt_named:
            return
        elif questions := [key for key in questions if len(self._texts[key]) >= 2 * len(self._prompts)]:
            notes.warn(f"the prompts repeat{_advice(questions, shape)}")
        elif conversations and shape.prompts[0] in VAGUE_COLUMNS:
            notes.warn(
                f"the prompts come from {quoted(shape.names[shape.prompts[0]])}, but there is a conversation in "
                f"{listed(shape.names[key] for key in conversations)}; name one with promptColumn (--prompt-column)"
            )


def unused_system(system: str | None, train: Sequence[Prompt], evaluation: Sequence[Prompt]) -> list[str]:
    """A warning if `prompts.system` reached no prompt of a set, as each has a system message of its own."""
    unreached = [
        name
        for name, prompts in (("training", train), ("evaluation", evaluation))
        if system and prompts and not any(prompt.messages[0]["content"] == system for prompt in prompts)
    ]
    if not unreached:
        return []
    return [
        f"spec.prompts.system reaches no prompt for {' or '.join(unreached)}, as each has a system message of its "
        "own; to put it in their place, set 'keepSystemMessages: false' under spec.prompts"
    ]


def _advice(varying: list[str], shape: Shape) -> str:
    if not varying:
        return "; give different ones"
    names = [shape.names[key] for key in varying]
    both = f"{{{shape.names.get(shape.prompts[0], shape.prompts[0])}}} {{{names[0]}}}"
    return (
        f", while {listed(names)} {'vary' if names[1:] else 'varies'}; name the right column with promptColumn "
        f"(--prompt-column), or set promptTemplate (--prompt-template), such as {both!r}"
    )
