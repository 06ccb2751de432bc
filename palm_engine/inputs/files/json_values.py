"""Reads one JSON value after another from a text that is never held whole."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs.files.notes import Notes
from palm_engine.inputs.files.sheet import Row, quoted
from palm_engine.inputs.files.text import HEAD_CHARACTERS, Text

_BETWEEN_VALUES = re.compile(r"(?:[\s,]++|(?://|#)[^\n]*+)*+")
_SPEAKER = re.compile(r'"\s*(role|from|speaker)\s*"\s*:', re.IGNORECASE)
# So close to the end of a piece, a number, a word or an escape may be cut short.
_MARGIN = 16
_CUT_SHORT = "the file ends in the middle of it; was it cut short?"


class JsonValues:
    def __init__(self, text: Text, notes: Notes) -> None:
        self._notes = notes
        self._chunks = text.chunks()
        self._buffer = next(self._chunks)
        self._position = 0
        self._line = 1
        self._dropped_of_line = 0
        self._has_repeated_key = False
        # Not strict: a tab or a line break typed inside a string means itself.
        self._decoder = json.JSONDecoder(strict=False, object_pairs_hook=self._object)

    def rows(self) -> Iterator[Row]:
        while self._next_character():
            yield Row(f"line {self._line}", self._value())

    def starts_long_list(self) -> bool:
        """Whether the text opens a list of records that is better read an item at a time."""
        if self._next_character() != "[" or len(self._buffer) <= HEAD_CHARACTERS:
            return False
        try:
            self._decoder.raw_decode(self._buffer, self._position)
        except json.JSONDecodeError as error:
            if not self._may_be_cut(error):
                return False
        except (RecursionError, ValueError):
            return False
        else:
            return False
        # A list of messages is one conversation. In a record, the messages come after a second brace.
        start = self._buffer[self._position : self._position + HEAD_CHARACTERS].split("{", 2)
        return not (len(start) > 1 and start[0].strip() == "[" and _SPEAKER.search(start[1]))

    def items(self) -> Iterator[Any]:
        self._advance(self._position + 1)
        while (character := self._next_character()) != "]":
            if not character:
                raise InputError(f"{self._where}: not valid JSON: {_CUT_SHORT}")
            yield self._value()
        self._advance(self._position + 1)
        if self._next_character():
            raise InputError(f"{self._where}: more follows the list of records; give one list, or a record a line")

    @property
    def _where(self) -> str:
        return f"{self._notes.name}, line {self._line}"

    def _next_character(self) -> str:
        """Move to the start of the next value. Empty at the end of the text."""
        while True:
            between = _BETWEEN_VALUES.match(self._buffer, self._position)
            end = between.end() if between else self._position
            if end + _MARGIN < len(self._buffer) or not self._read_more():
                self._advance(end)
                return self._buffer[end : end + 1]

    def _value(self) -> Any:
        while True:
            try:
                value, end = self._decoder.raw_decode(self._buffer, self._position)
            except json.JSONDecodeError as error:
                if not (self._may_be_cut(error) and self._read_more()):
                    raise InputError(self._describe(error)) from None
            except (RecursionError, ValueError):
                raise InputError(f"{self._where}: JSON that is nested too deeply or has too long a number") from None
            else:
                if end + _MARGIN < len(self._buffer) or not self._read_more():
                    self._advance(end)
                    return value

    def _may_be_cut(self, error: json.JSONDecodeError) -> bool:
        return error.pos + _MARGIN >= len(self._buffer) or error.msg.startswith("Unterminated string")

    def _advance(self, position: int) -> None:
        self._line += self._buffer.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """At least double what is left to parse, so that a long value is tried only a few times."""
        more, wanted = [], len(self._buffer) - self._position
        for chunk in self._chunks:
            more.append(chunk)
            if (wanted := wanted - len(chunk)) < 0:
                break
        if more:
            self._dropped_of_line = self._column(self._position) - 1
            self._buffer, self._position = "".join([self._buffer[self._position :], *more]), 0
        return bool(more)

    def _column(self, position: int) -> int:
        line_end = self._buffer.rfind("\n", 0, position)
        return position - line_end + (self._dropped_of_line if line_end < 0 else 0)

    def _object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs) and not self._has_repeated_key:
            self._has_repeated_key = True
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            self._notes.warn(
                f"the value on line {self._line} repeats the key {quoted(key)}; only the last one counts; "
                "remove or rename the others"
            )
        return fields

    def _describe(self, error: json.JSONDecodeError) -> str:
        found = self._buffer[error.pos : error.pos + 1]
        if not found:
            problem = _CUT_SHORT
        elif found in "]}" and self._buffer[max(error.pos - 200, 0) : error.pos].rstrip().endswith(","):
            problem = f"remove the comma before {found}"
        elif found in "'“”":
            problem = 'write text in straight double quotes (")'
        else:
            problem = f"{error.msg.removesuffix(' at').lower()} at character {self._column(error.pos)}"
        line = self._line + self._buffer.count("\n", self._position, error.pos)
        begun = f" (in the value that starts on line {self._line})" if line != self._line else ""
        return f"{self._notes.name}, line {line}: not valid JSON{begun}: {problem}"
