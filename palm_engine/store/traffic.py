"""Where a Portfolio's traffic log lies, and when its files expire.

    traffic/<namespace>/<name>/answers/<start>-<writer>-<days>d.jsonl    sampled requests, each with its answer
    traffic/<namespace>/<name>/feedback/<start>-<writer>-<days>d.jsonl   ratings

A file's name has the time of its first entry and the retention that was asked for then, so nothing has to be read to
tell whether it has expired, even after the log has been turned off.
"""

import re
import uuid
from datetime import UTC, datetime
from typing import NamedTuple

from palm_engine.store.store import Store

PARTS = ("answers", "feedback")
DAY_SECONDS = 86400
FILE_SECONDS = 3600
"""The longest time between a file's first entry and its last."""

_NAME = re.compile(r"([0-9]{8}T[0-9]{6}Z)-[0-9a-f]+-([0-9]+)d\.jsonl")


class LogFile(NamedTuple):
    key: str
    start: float
    retention_days: int

    def has_expired(self, retention_days: int | None, now: float) -> bool:
        """By the Portfolio's retention or, if it has no log now, by the file's own."""
        return now - self.start >= (retention_days or self.retention_days) * DAY_SECONDS


def log_key(owner: str) -> str:
    """`owner` is the Portfolio's path, as under releases/."""
    return f"traffic/{owner}"


def new_file_name(now: float, retention_days: int) -> str:
    return f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:12]}-{retention_days}d.jsonl"


def log_files(store: Store, folder: str) -> list[LogFile]:
    """Those of one part of a log, oldest first. Whatever else has been put there is not the log's."""
    found = filter(None, map(_NAME.fullmatch, store.names(folder)))
    return [LogFile(f"{folder}/{each[0]}", datetime.fromisoformat(each[1]).timestamp(), int(each[2])) for each in found]


def expired_log_files(store: Store, owner: str, retention_days: int | None, now: float) -> list[str]:
    """Their keys. `retention_days` is None if the Portfolio has no log now."""
    files = (file for part in PARTS for file in log_files(store, f"{log_key(owner)}/{part}"))
    return [file.key for file in files if file.has_expired(retention_days, now)]
