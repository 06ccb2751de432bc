"""Many prompts in about as much memory as their text takes."""

import marshal
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import overload

from palm_engine.inputs.prompts.prompt import Prompt


class PackedPrompts(Sequence[Prompt]):
    """A list of prompts in one buffer. As objects, each would cost some 500 bytes more."""

    def __init__(self, prompts: Iterable[Prompt] = ()) -> None:
        self._buffer = bytearray()
        self._offsets = array("Q", [0])
        for prompt in prompts:
            self.append(prompt)

    @staticmethod
    def joined(parts: Sequence["PackedPrompts"]) -> "PackedPrompts":
        return parts[0] if len(parts) == 1 else PackedPrompts(prompt for part in parts for prompt in part)

    def append(self, prompt: Prompt) -> None:
        first = prompt.messages[0]
        is_one_question = len(prompt.messages) == 1 and first["role"] == "user"
        messages = first["content"] if is_one_question else prompt.messages
        self._buffer += marshal.dumps(
            (messages, prompt.answer, prompt.tools, prompt.columns, prompt.text, prompt.group)
        )
        self._offsets.append(len(self._buffer))

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __iter__(self) -> Iterator[Prompt]:
        return (self._between(start, end) for start, end in pairwise(self._offsets))

    @overload
    def __getitem__(self, index: int) -> Prompt: ...
    @overload
    def __getitem__(self, index: slice) -> list[Prompt]: ...
    def __getitem__(self, index: int | slice) -> Prompt | list[Prompt]:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        return self._between(self._offsets[row], self._offsets[row + 1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def _between(self, start: int, end: int) -> Prompt:
        messages, *rest = marshal.loads(self._buffer[start:end])
        return Prompt([{"role": "user", "content": messages}] if isinstance(messages, str) else messages, *rest)
