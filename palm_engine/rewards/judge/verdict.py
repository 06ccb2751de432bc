"""From the judge's reply to a score: 0 for the first choice, 1 for the last, and even steps between."""

import math
import re
from collections.abc import Sequence
from string import ascii_uppercase

from palm_engine.hosted.replies import Reply, Token
from palm_engine.rewards.thoughts import without_thought

_MARKS = " \t\r\n*_`\"'()[].:!-"
_LEAD_IN = re.compile(r"[\W_]*(?:(?:the |my |final )*(?:answer|verdict|choice)(?: is\b|[*_]*:)[\W_]*)?", re.IGNORECASE)


def score_of(reply: Reply, choices: Sequence[str]) -> float | None:
    """The mean over the choices' probabilities where the reply has them. None unless it clearly gives one choice."""
    lines = without_thought(reply.message.text).strip().splitlines(keepends=True) or [""]
    # The last line of a reply that was cut off is the middle of something else.
    places = {0} if reply.truncated else {0, len(lines) - 1}
    verdicts = {place: found for place in places if (found := _verdict(lines[place], choices))}
    if len({index for index, _ in verdicts.values()}) != 1:
        return None
    place, (index, column) = min(verdicts.items())
    shares = {index: 1.0}
    if column is not None and reply.logprobs and reply.logprobs.content:
        token = _token_at(reply.logprobs.content, "".join(lines[place:])[column:])
        shares = _shares(token, len(choices), index) or shares
    return sum(choice * share for choice, share in shares.items()) / sum(shares.values()) / (len(choices) - 1)


def _verdict(line: str, choices: Sequence[str]) -> tuple[int, int | None] | None:
    """The choice that a line gives, and the column of its letter. "A polite reply" gives none."""
    lead_in = _LEAD_IN.match(line)
    column = lead_in.end() if lead_in else 0
    letter, rest = line[column : column + 1], line[column + 1 :]
    texts = [_plain(choice) for choice in choices]
    if letter and letter in ascii_uppercase[: len(choices)] and not rest[:1].isalnum():
        index = ascii_uppercase.index(letter)
        if _plain(rest) in ("", texts[index]):
            return index, column
    for said in filter(None, (_plain(line), _plain(line[column:]))):
        if texts.count(said) == 1:
            return texts.index(said), None
    return None


def _plain(text: str) -> str:
    # A minus sign belongs to a choice such as "-1".
    return " ".join(text.casefold().split()).lstrip(_MARKS.replace("-", "")).rstrip(_MARKS)


def _token_at(tokens: list[Token], ending: str) -> Token | None:
    """The token in which the reply's `ending` begins. Servers list a thought's tokens first, even if they hide it."""
    # The token that ends the turn may be listed too, and may hold the letter.
    while tokens and re.fullmatch(r"<.+>", tokens[-1].token):
        tokens = tokens[:-1]
    offset = "".join(token.token for token in tokens).rfind(ending)
    for token in tokens if offset >= 0 else ():
        offset -= len(token.token)
        if offset < 0:
            return token
    return None


def _shares(token: Token | None, count: int, chosen: int) -> dict[int, float]:
    """The probability of each choice's letter, however it is spaced or marked."""
    letters = list(ascii_uppercase[:count])
    if token is None or token.token.strip(_MARKS) != letters[chosen]:
        return {}
    candidates = list(token.top_logprobs or ())
    if all(candidate.token != token.token for candidate in candidates):
        candidates.append(token)
    shares: dict[int, float] = {}
    for candidate in candidates:
        letter, log_prob = candidate.token.strip(_MARKS), candidate.logprob
        if letter in letters and log_prob is not None and not math.isnan(log_prob):
            index = letters.index(letter)
            shares[index] = shares.get(index, 0.0) + math.exp(min(0.0, log_prob))
    return shares if shares.get(chosen) else {}
