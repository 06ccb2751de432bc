"""Floors: the worst mean reward that a survivor may have on an objective.

`rewards` has the shape (policies, prompts, objectives), with NaN where a policy was left out of later rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.bound import answered
from palm_engine.portfolio.groups import Groups
from palm_engine.records.estimates import RISK


@dataclass(frozen=True)
class Floor:
    objective: int
    value: float | None
    """In the reward's own units; None stands for the base model's mean."""
    minimized: bool = False


@dataclass(frozen=True, eq=False)
class Clearance:
    """By how much each policy (rows) is better than each floor (columns), and the standard error of that."""

    margins: Floats
    errors: Floats
    freedom: Floats
    """For each policy, the degrees of freedom of its errors."""

    @property
    def qualifies(self) -> NDArray[np.bool_]:
        return np.asarray((self.margins >= 0).all(axis=1))

    def may_qualify(self, risk: float) -> NDArray[np.bool_]:
        """The policies that more prompts could still show to meet every floor."""
        return np.asarray((self.margins + self._noise(risk) >= 0).all(axis=1))

    def doubtful(self, risk: float = RISK) -> NDArray[np.bool_]:
        """Where the prompts do not show that the policy meets the floor."""
        return np.asarray(self.margins < self._noise(risk))

    def _noise(self, risk: float) -> Floats:
        from scipy.special import stdtrit

        return np.asarray(-stdtrit(np.maximum(self.freedom, 1), risk)[:, None] * self.errors)


def clearance(
    rewards: Floats, floors: Sequence[Floor], base: Floats | None = None, groups: Groups | None = None
) -> Clearance:
    """`base` has the base model's rewards on every prompt. A policy is compared with it on the prompts it answered."""
    prompts = answered(rewards)
    groups = groups or Groups.independent(rewards.shape[1])
    answered_groups = {count: groups.first(count) for count in np.unique(prompts).tolist()}
    margins, errors = np.zeros((2, len(rewards), len(floors)))
    for column, floor in enumerate(floors):
        own = rewards[:, :, floor.objective]
        if floor.value is None:
            assert base is not None
            ahead = own - base[: own.shape[1], floor.objective]
        else:
            ahead = own - floor.value
        mean = np.nanmean(ahead, axis=1) * (-1 if floor.minimized else 1)
        # A mean that equals the floor must not fail by a rounding error.
        margins[:, column] = np.where(np.abs(mean) <= 1e-12 * np.nanmax(np.abs(own), axis=1), 0.0, mean)
        for count, first in answered_groups.items():
            residuals = first.residuals(ahead[prompts == count, :count, None])
            errors[prompts == count, column] = np.linalg.norm(residuals[:, :, 0], axis=1)
    return Clearance(margins, errors, np.array([answered_groups[count].freedom for count in prompts.tolist()]))


def why_none_qualifies(floors: Sequence[Floor], found: Clearance, objectives: Sequence[str]) -> str:
    closest = found.margins.max(axis=0)
    missed = [
        f"the best policy misses the floor on {describe_floor(floor, objectives)} by {-margin:.3g}"
        for floor, margin in zip(floors, closest, strict=True)
        if margin < 0
    ]
    return f"no policy meets the floors: {'; '.join(missed) or 'each is met by some policy, but not all by one'}"


def describe_floor(floor: Floor, objectives: Sequence[str]) -> str:
    value = "the base model's" if floor.value is None else f"{floor.value:g}"
    return f"{objectives[floor.objective]} (at {'most' if floor.minimized else 'least'} {value})"
