"""Separates a reasoning model's answer from the thought before it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from palm_engine.rewards.base import Batch, Sampled

Markers = Sequence[Sequence[str]]
"""Pairs of what opens a thought and what closes it."""

KNOWN_MARKERS: Markers = (
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),
    ("<seed:think>", "</seed:think>"),
    ("<|channel>thought", "<channel|>"),
    ("<|channel|>analysis", "<|channel|>final<|message|>"),
)
# Enough of a prompt to hold an opening marker and the white space after it.
_PROMPT_TAIL_TOKENS = 32


def answers_of(batch: Batch, markers: Markers) -> Batch:
    """The batch with each response's thought removed. A thought that never ends leaves an empty answer."""
    responses, token_ids, sampled = [], [], []
    for row, (text, ids) in enumerate(zip(batch.responses, batch.token_ids, strict=True)):
        whole = batch.sampled[row]
        characters, tokens = _thought_length(batch.tokenizer, whole, markers)
        responses.append(text[characters:].lstrip() if tokens else text)
        token_ids.append(ids[tokens:])
        rest = whole.text[characters:].lstrip() if tokens else whole.text
        sampled.append(Sampled(whole.prompt_ids, whole.completion_ids[tokens:], rest))
    # Without the tokenizer, nothing parses the answer as if it were a whole response.
    return replace(batch, responses=responses, token_ids=token_ids, sampled=sampled, tokenizer=None)


def count_thoughts(batch: Batch) -> int:
    return sum(_closing_marker(batch.tokenizer, each, KNOWN_MARKERS) is not None for each in batch.sampled)


def without_thought(text: str) -> str:
    """For a text whose prompt is not known, such as a judge's reply."""
    for opening, closing in KNOWN_MARKERS:
        if opening in text or closing in text:
            return text.partition(closing)[2]
    return text


def _closing_marker(tokenizer: Any, sampled: Sampled, markers: Markers) -> str | None:
    """What will end the response's thought, if it has one. Some chat templates open the thought in the prompt."""
    if tokenizer is None:
        # The prompt's end is not known, so a closing marker alone must count.
        return next((pair[1] for pair in markers if any(marker in sampled.text for marker in pair)), None)
    # Markers may be special tokens, which the text that rewards read lacks.
    before = tokenizer.decode(list(sampled.prompt_ids[-_PROMPT_TAIL_TOKENS:])).rstrip()
    written = tokenizer.decode(list(sampled.completion_ids))
    return next((closing for opening, closing in markers if before.endswith(opening) or opening in written), None)


def _thought_length(tokenizer: Any, sampled: Sampled, markers: Markers) -> tuple[int, int]:
    """In characters and in tokens. As in vLLM, the first closing marker ends it, so nothing can hide behind another."""
    closing, ids = _closing_marker(tokenizer, sampled, markers), list(sampled.completion_ids)
    if closing is None:
        return 0, 0
    if tokenizer is None:
        characters = len(sampled.text) - len(sampled.text.partition(closing)[2])
        return characters, max(1, len(ids) * characters // len(sampled.text))
    tokens = bisect_left(range(len(ids)), True, key=lambda count: closing in tokenizer.decode(ids[:count]))
    if closing in sampled.text:
        return sampled.text.index(closing) + len(closing), tokens
    return len(tokenizer.decode(ids[:tokens], skip_special_tokens=True)), tokens
