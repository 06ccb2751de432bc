"""From a policy's scored responses to the few numbers that selection needs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.skipped import filled, scores_of
from palm_engine.portfolio.groups import Groups
from palm_engine.records.reports import Measurement, Response, Sample

_MAX_BLOCKS = 16
# With their digits, this many numbers leave room in a 4 KiB report for the rest.
_MAX_BLOCK_NUMBERS = 128
_SAMPLES = 2


def is_empty(text: str) -> bool:
    return not any(character.isalnum() for character in text)


def is_repetitive(token_ids: Sequence[int] | Sequence[str]) -> bool:
    """Over half of its runs of three tokens have come before."""
    triples = list(zip(token_ids, token_ids[1:], token_ids[2:], strict=False))
    return len(triples) >= 4 and 2 * len(set(triples)) < len(triples)


def by_prompt(
    responses: list[Response], per_prompt: int, calibration: Calibration, beta: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The rewards and the value vectors, with a row for each prompt, whose `per_prompt` responses follow each other.

    Responses to one prompt are not independent, so they count as one in every error.
    """
    shape = (-1, per_prompt, len(calibration.units))
    scores = scores_of(responses)
    values = calibration.scaled(scores).reshape(shape).mean(axis=1)
    return filled(scores).reshape(shape).mean(axis=1), values - beta * kl_by_prompt(responses, per_prompt)[:, None]


def kl_by_prompt(responses: list[Response], per_prompt: int) -> NDArray[np.float64]:
    return np.asarray(np.array([response.kl or 0.0 for response in responses]).reshape(-1, per_prompt).mean(axis=1))


def measure(responses: list[Response], per_prompt: int, calibration: Calibration, beta: float) -> Measurement:
    objectives = len(calibration.units)
    rewards, values = by_prompt(responses, per_prompt, calibration, beta)
    groups = Groups.of(response.group for response in responses[::per_prompt])
    if groups.count == 1:
        # One group shows no error at all, so the figures are for other prompts of that group.
        groups = Groups.independent(len(values))
    blocks = min(groups.count, _MAX_BLOCKS, _MAX_BLOCK_NUMBERS // objectives)
    return Measurement(
        rewards=_rounded(rewards.mean(axis=0), 9),
        errors=_rounded(np.linalg.norm(groups.residuals(rewards[None])[0], axis=0), 4),
        kl=None if responses[0].kl is None else _mean([response.kl or 0.0 for response in responses]),
        values=_rounded(values.mean(axis=0), 9),
        blocks=[_rounded(values[groups.labels % blocks == block].mean(axis=0), 6) for block in range(blocks)],
        mean_tokens=_mean([response.tokens for response in responses]),
        empty=_mean([is_empty(response.response) for response in responses]),
        repetitive=_mean([response.repetitive for response in responses]),
        truncated=_mean([response.truncated for response in responses]),
        samples=[Sample(prompt=each.prompt, response=each.response) for each in responses[::per_prompt][:_SAMPLES]],
    )


def _rounded(numbers: ArrayLike, digits: int) -> list[float]:
    return [float(f"{number:.{digits}g}") for number in np.ravel(numbers)]


def _mean(numbers: ArrayLike) -> float:
    return _rounded(np.asarray(numbers, dtype=float).mean(), 6)[0]
