"""A pool's scores on each prompt, lined up so that policies can be compared prompt by prompt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palm_engine.portfolio.arrays import Floats
from palm_engine.records.reports import Measurement


@dataclass(frozen=True)
class PromptScores:
    """One policy's, with a row for each prompt."""

    prompts: list[int]
    """A hash of each prompt."""
    rewards: Floats
    values: Floats


@dataclass(frozen=True)
class Evidence:
    """Arrays have the shape (policies, prompts, objectives), with NaN where a policy was left out of later rounds."""

    rewards: Floats
    values: Floats
    base_rewards: Floats
    base_values: Floats
    missing: str | None = None
    """Why there are no scores for each prompt. The arrays then hold the means, as if of one prompt."""

    @classmethod
    def of(cls, measurements: Sequence[Measurement], scores: Sequence[PromptScores | None]) -> "Evidence":
        """The last of each is the base model's."""
        found = [each for each in scores if each]
        if len(found) < len(scores):
            return cls._of_means(measurements, "the store lacks the scores of some policies on each prompt")
        if any(each.prompts != found[-1].prompts[: len(each.prompts)] for each in found):
            return cls._of_means(measurements, "the policies did not answer the same prompts")
        prompts = max(len(each.prompts) for each in found[:-1])
        rewards, values = np.full((2, len(found), prompts, found[-1].values.shape[1]), np.nan)
        for row, each in enumerate(found):
            rewards[row, : len(each.prompts)] = each.rewards[:prompts]
            values[row, : len(each.prompts)] = each.values[:prompts]
        return cls(rewards[:-1], values[:-1], rewards[-1], values[-1])

    @classmethod
    def _of_means(cls, measurements: Sequence[Measurement], missing: str) -> "Evidence":
        rewards, values = np.array([[[each.rewards], [each.values]] for each in measurements]).swapaxes(0, 1)
        return cls(rewards[:-1], values[:-1], rewards[-1], values[-1], missing)
