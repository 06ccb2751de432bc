"""The fixed scale in which rewards are weighed against each other and against KL."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from palm_engine.core.errors import InputError
from palm_engine.records.base import Record

# Less spread than this, relative to the scores' size, is rounding.
ROUNDING = 1e-6
# The squares of larger scores overflow.
_LARGEST = 1e150


def calibration_key(name: str) -> str:
    return f"calibrations/{name}.json"


class Calibration(Record):
    """A reward `r` counts as `(r − offset) / unit`. The unit is negative for a cost, so higher is always better."""

    offsets: list[float]
    units: list[float]
    flat: tuple[int, ...] = ()
    """The objectives that gave all of the base model's responses the same score."""

    @classmethod
    def raw(cls, signs: list[float]) -> Self:
        return cls(offsets=[0.0] * len(signs), units=signs)

    @classmethod
    def fit(cls, scores: ArrayLike, signs: list[float], min_max: bool, names: Sequence[str] = ()) -> Self:
        """From the base model's scores, a row for each response."""
        signed = np.asarray(scores, dtype=float) * signs
        for row, objective in np.argwhere(np.abs(signed) > _LARGEST)[:1]:
            raise InputError(
                f"objective {names[objective] if names else int(objective) + 1!r} gave the score "
                f"{signed[row, objective] * signs[objective]:g}, which is too large to scale; clip the reward"
            )
        offsets = np.nanmin(signed, axis=0) if min_max else np.nanmean(signed, axis=0)
        spreads = np.nanmax(signed, axis=0) - offsets if min_max else np.nanstd(signed, axis=0, ddof=1)
        flat = spreads <= ROUNDING * np.nanmax(np.abs(signed), axis=0)
        return cls(
            offsets=(offsets * signs).tolist(),
            units=(np.where(flat, 1.0, spreads) * signs).tolist(),
            flat=tuple(np.flatnonzero(flat).tolist()),
        )

    def scaled(self, scores: ArrayLike) -> NDArray[np.float64]:
        """An objective that does not apply to a response adds nothing to its value."""
        scaled = (np.asarray(scores, dtype=float) - self.offsets) / self.units
        return np.where(np.isnan(scaled), 0.0, scaled)
