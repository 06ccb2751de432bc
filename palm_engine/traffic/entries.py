"""Reads a traffic log, a few files at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import msgspec

from palm_engine.store import Store
from palm_engine.store.traffic import FILE_SECONDS, log_files, log_key

_FILES_AT_ONCE = 16


class _Entry(msgspec.Struct):
    id: str
    time: float
    release: int | None
    policy: str


class LoggedAnswer(_Entry):
    policy_name: str
    preference: dict[str, float] | None
    source: str
    stated: bool
    request: dict[str, Any]
    answer: str
    finish: str | None
    completion_tokens: int | None


class LoggedRating(_Entry):
    caller: str | None
    rating: Literal["good", "bad"]


_Read = TypeVar("_Read", bound=_Entry)


@dataclass
class StoredLog:
    store: Store
    owner: str
    retention_days: int | None
    now: float
    since: float = 0.0
    unreadable: int = 0
    """The lines that were passed over so far."""

    def answers(self) -> Iterator[LoggedAnswer]:
        return self._entries("answers", LoggedAnswer)

    def ratings(self) -> Iterator[LoggedRating]:
        return self._entries("feedback", LoggedRating)

    def _entries(self, part: str, kind: type[_Read]) -> Iterator[_Read]:
        """A file that has expired is not read, though nobody may have removed it yet."""
        files = log_files(self.store, f"{log_key(self.owner)}/{part}")
        files = [file for file in files if file.start + 2 * FILE_SECONDS >= self.since]
        keys = [file.key for file in files if not file.has_expired(self.retention_days, self.now)]
        decode = msgspec.json.Decoder(kind).decode
        with ThreadPoolExecutor(_FILES_AT_ONCE) as threads:
            for start in range(0, len(keys), _FILES_AT_ONCE):
                for content in threads.map(self.store.read_bytes, keys[start : start + _FILES_AT_ONCE]):
                    for line in (content or b"").splitlines():
                        try:
                            entry = decode(line)
                        except (ValueError, RecursionError):
                            self.unreadable += 1
                            continue
                        if entry.time >= self.since:
                            yield entry
