"""The prompts on which the survivors' answers differ most, with those answers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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


def compare(
    policies: Sequence[tuple[str | None, Measurement]], survivors: int, store: Store | None
) -> list[Comparison]:
    """Each policy is given as its task's id and its measurement. The survivors come first."""
    columns = [_answers(task, measurement, store) for task, measurement in policies]
    leading = max(columns, key=lambda column: (len(column), sum(len(answer.prompt) for answer in column)))
    rows = [
        Comparison(lead.prompt, [_to(lead.prompt, i, column) for column in columns]) for i, lead in enumerate(leading)
    ]
    # A lone survivor has only the base model to differ from.
    differences = _differences([row.answers[: max(survivors, 2)] for row in rows], len(policies[0][1].rewards))
    return [rows[place] for place in np.argsort(-differences, kind="stable")[:_PROMPTS_SHOWN]]


def _differences(rows: list[list[Answer | None]], objectives: int) -> np.ndarray:
    """For each prompt, how far apart its answers' rewards lie, summed over the objectives beside what is usual."""
    if not rows:
        return np.empty(0)
    unknown = [None] * objectives
    rewards = np.array([[(answer and answer.rewards) or unknown for answer in row] for row in rows], dtype=float)
    spreads = np.nan_to_num(np.fmax.reduce(rewards, axis=1) - np.fmin.reduce(rewards, axis=1))
    usual = spreads.mean(axis=0)
    return np.asarray((spreads / np.where(usual > 0, usual, 1.0)).sum(axis=1))


def _answers(task: str | None, measurement: Measurement, store: Store | None) -> list[Answer]:
    stored = store.read_if_whole(responses_key(task), Responses) if store and task else None
    answers = [Answer(one.prompt, one.response, one.rewards) for one in stored.responses] if stored else []
    first: dict[str, Answer] = {}
    for answer in answers or [Answer(sample.prompt, sample.response, None) for sample in measurement.samples]:
        first.setdefault(answer.prompt, answer)
    return list(first.values())


def _to(prompt: str, index: int, column: list[Answer]) -> Answer | None:
    """A sample's prompt may have been cut short, and to another length for each policy."""
    if index >= len(column):
        return None
    shorter, longer = sorted((prompt, column[index].prompt), key=len)
    return column[index] if longer.startswith(shorter.removesuffix("…")) else None
