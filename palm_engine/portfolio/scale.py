"""The one scale of selection, reports and routing: each objective min-max scaled over the pool, or over its front."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from palm_engine.core.errors import InputError
from palm_engine.portfolio.arrays import Floats, as_values, on_simplex, undominated

ScaleOver = Literal["pool", "front"]

_ROUNDING_NOISE = 1e-13
_STORED_DIGITS = 1e-9
_NOTABLE_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class Scale:
    low: Floats
    range: Floats
    """Never zero: a flat objective has a range of 1."""
    flat: tuple[int, ...] = ()
    """The objectives on which the whole pool is equal. They scale to 0."""

    @classmethod
    def of(cls, values: ArrayLike, over: ScaleOver = "pool") -> Self:
        """Over the `front`, dominated policies play no part, and may scale to less than 0.

        An objective on which the front has no spread keeps its own unit, with the front at 1 so that ratios exist.
        """
        pool = as_values(values)
        if over == "front":
            front = cls.of(pool[undominated(pool)])
            flat = cls.of(pool).flat
            unspread = np.isin(np.arange(pool.shape[1]), list(set(front.flat) - set(flat)))
            return cls(front.low - unspread, front.range, flat)
        low = pool.min(axis=0)
        with np.errstate(over="ignore"):
            spread = pool.max(axis=0) - low
        if not np.isfinite(spread).all():
            raise InputError(f"the values of objective {np.argmax(spread) + 1} are too large to compare; rescale them")
        flat = spread <= _ROUNDING_NOISE * np.abs(pool).max(axis=0)
        return cls(low, np.where(flat, 1.0, spread), tuple(np.flatnonzero(flat).tolist()))

    @classmethod
    def identity(cls, d: int) -> Self:
        return cls(np.zeros(d), np.ones(d))

    def apply(self, values: ArrayLike) -> Floats:
        scaled = self.apply_to_scores(values)
        scaled[..., list(self.flat)] = 0.0
        return scaled

    def apply_to_scores(self, scores: ArrayLike) -> Floats:
        """Scores on single prompts keep their noise, even where the means are flat."""
        return (np.asarray(scores, dtype=np.float64) - self.low) / self.range

    def to_training(self, weights: ArrayLike) -> Floats:
        """The weights on unscaled values that have the same best policy as `weights` on scaled ones."""
        return on_simplex(np.asarray(weights, dtype=np.float64) / self.range)

    def from_training(self, weights: ArrayLike) -> Floats:
        """The inverse of `to_training`."""
        return on_simplex(np.asarray(weights, dtype=np.float64) * self.range)


def scale_of(values: Floats, over: ScaleOver | None) -> Scale:
    """Without `over`, the values keep their own units."""
    return Scale.of(values, over) if over else Scale.identity(values.shape[1])


def constant_objectives(rewards: ArrayLike) -> list[int]:
    """Those on which two or more policies, one in each row, all have the same mean reward."""
    means = np.asarray(rewards, dtype=np.float64)
    if len(means) < 2:
        return []
    return [int(at) for at in np.flatnonzero(np.ptp(means, axis=0) <= _STORED_DIGITS * np.abs(means).max(axis=0))]


def levelled(values: Floats, constant: Sequence[int]) -> Floats:
    """Every value holds its policy's KL penalty, which alone would stretch a constant objective from 0 to 1."""
    return np.where(np.isin(np.arange(values.shape[1]), constant), values.max(axis=0, initial=-np.inf), values)


def stretched(values: Floats) -> dict[int, float]:
    """The objectives whose range dominated policies make notably wider than the front's, and by what factor."""
    front = Scale.of(values[undominated(values)])
    factors = (Scale.of(values).range / front.range).tolist()
    return {at: factor for at, factor in enumerate(factors) if factor >= _NOTABLE_STRETCH and at not in front.flat}
