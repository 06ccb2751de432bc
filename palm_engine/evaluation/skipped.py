"""Responses that an objective does not apply to. Their score is None in the store, and NaN in an array."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.records.reports import Response


def scores_of(responses: Sequence[Response]) -> NDArray[np.float64]:
    return np.array([response.rewards for response in responses], dtype=float)


def require_scores(names: Sequence[str], responses: Sequence[Response], per_prompt: int, use: str, fix: str) -> None:
    """A scale and a standard error each need two prompts."""
    applies = ~np.isnan(scores_of(responses)).reshape(-1, per_prompt, len(names)).all(axis=1)
    prompts = len(responses) // per_prompt
    for name, count in zip(names, applies.sum(axis=0), strict=True):
        if count < min(2, prompts):
            raise InputError(
                f"objective {name!r} applies to {count} of the {prompts} {use} prompts, and gave None for the "
                f"others; it needs two, so check the reward or {fix}"
            )


def filled(scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """Scores without gaps, whose mean over all rows and its standard error are those of the rows that were scored.

    A skipped row gets the mean, and the others lie further from it by the share that they stand for. This is the delta
    method for a ratio of means.
    """
    applies = ~np.isnan(scores)
    if applies.all():
        return scores
    mean = np.nanmean(scores, axis=0)
    return np.asarray(mean + np.where(applies, scores - mean, 0) / applies.mean(axis=0))


def skipping_warnings(
    policy: str, names: Sequence[str], responses: Sequence[Response], of_the_base: Mapping[str, Response]
) -> list[str]:
    pairs = [(each.rewards, of_the_base[each.key].rewards) for each in responses if each.key in of_the_base]
    counts = [sum((own[i] is None) != (base[i] is None) for own, base in pairs) for i in range(len(names))]
    return [
        f"{name} gave None for only one of {policy} and the base model on {count} of {len(pairs)} responses. A policy "
        "can escape a low score that way, so decide None by the prompt alone."
        for name, count in zip(names, counts, strict=True)
        if count
    ]
