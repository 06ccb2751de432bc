"""Answers' ids, and the ratings that name them. An id says whose answer it is, so any router can take its rating."""

import re
from random import getrandbits
from typing import NamedTuple
from zlib import crc32

from palm_engine.serving.router.payload import read_payload, value_of
from palm_engine.serving.router.refusal import Refusal

RATINGS = ("good", "bad")

# vLLM puts a word before it.
_ID = re.compile(r"(?:[a-z]+-)?((palm\.([0-9]{1,9})\.([\w.-]+)\.([0-9a-f]{0,5})\.[0-9a-f]{16})\.([0-9a-f]{8}))")
_EXAMPLE = """Send {"id": ID, "rating": "good" or "bad"}, where ID is the answer's header x-palm-answer."""


class Rating(NamedTuple):
    id: str
    release: int | None
    policy: str
    caller: str | None
    """One of a million groups, in which all of a named caller's answers are."""
    rating: str


def new_answer_id(portfolio: str, release: int | None, policy: str, caller: bytes) -> str:
    group = f"{crc32(caller) & 0xFFFFF:x}" if caller else ""
    text = f"palm.{release or 0}.{policy}.{group}.{getrandbits(64):016x}"
    return f"{text}.{_check(portfolio, text)}"


def read_rating(body: bytes, portfolio: str) -> Rating:
    fields = read_payload(body)[0]
    if unknown := fields.keys() - {"id", "rating"}:
        raise _invalid(f"Unknown field {min(unknown)!r:.40}", None)
    answer, rating = value_of(fields, "id"), value_of(fields, "rating")
    found = _ID.fullmatch(answer) if isinstance(answer, str) and answer.isascii() and len(answer) < 400 else None
    if not found or found[6] != _check(portfolio, found[2]):
        raise _invalid(f"id: {answer!r:.80} is not the id of an answer of {portfolio}", "id")
    if not isinstance(rating, str) or rating not in RATINGS:
        raise _invalid(f"rating: {rating!r:.40} is neither good nor bad", "rating")
    return Rating(found[1], int(found[3]) or None, found[4], found[5] or None, rating)


def _check(portfolio: str, text: str) -> str:
    """It finds a damaged id, or another Portfolio's. It is no signature: the API key says who may rate."""
    return f"{crc32((portfolio + text).encode()):08x}"


def _invalid(problem: str, param: str | None) -> Refusal:
    return Refusal(400, "invalid_feedback", f"{problem}. {_EXAMPLE}", param)
