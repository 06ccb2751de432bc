"""Several policies' answers to the same prompts."""

from collections.abc import Sequence
from typing import NamedTuple

from palm_engine.records.reports import Measurement, Responses
from palm_engine.store import Store, responses_key

_PROMPTS_SHOWN = 6


class Answer(NamedTuple):
    prompt: str
    text: str
    rewards: list[float | None] | None


class Comparison(NamedTuple):
    prompt: str
    answers: list[Answer | None]
    """One for each policy; None where its answer is not at hand."""


def compare(policies: Sequence[tuple[str | None, Measurement]], store: Store | None) -> list[Comparison]:
    """Each policy is given as its task's id and its measurement."""
    columns = [_answers(task, measurement, store) for task, measurement in policies]
    leading = max(columns, key=lambda column: (len(column), sum(len(answer.prompt) for answer in column)))
    return [
        Comparison(lead.prompt, [_to(lead.prompt, i, column) for column in columns]) for i, lead in enumerate(leading)
    ]


def _answers(task: str | None, measurement: Measurement, store: Store | None) -> list[Answer]:
    stored = store.read_if_whole(responses_key(task), Responses) if store and task else None
    answers = [Answer(one.prompt, one.response, one.rewards) for one in stored.responses] if stored else []
    first: dict[str, Answer] = {}
    for answer in answers or [Answer(sample.prompt, sample.response, None) for sample in measurement.samples]:
        first.setdefault(answer.prompt, answer)
    return list(first.values())[:_PROMPTS_SHOWN]


def _to(prompt: str, index: int, column: list[Answer]) -> Answer | None:
    """A sample's prompt may have been cut short, and to another length for each policy."""
    if index >= len(column):
        return None
    shorter, longer = sorted((prompt, column[index].prompt), key=len)
    return column[index] if longer.startswith(shorter.removesuffix("…")) else None
