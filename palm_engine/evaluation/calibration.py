"""The fixed scale in which rewards are weighed against each other and against KL."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from palm_engine.records.base import Record
from palm_engine.spec import PortfolioSpec

# Less spread than this, relative to the scores' size, is rounding.
_FLAT = 1e-6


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
    def fit(cls, scores: ArrayLike, signs: list[float], min_max: bool) -> Self:
        """From the base model's scores, a row for each response."""
        signed = np.asarray(scores, dtype=float) * signs
        offsets = np.nanmin(signed, axis=0) if min_max else np.nanmean(signed, axis=0)
        spreads = np.nanmax(signed, axis=0) - offsets if min_max else np.nanstd(signed, axis=0, ddof=1)
        flat = spreads <= _FLAT * np.nanmax(np.abs(signed), axis=0)
        return cls(
            offsets=(offsets * signs).tolist(),
            units=(np.where(flat, 1.0, spreads) * signs).tolist(),
            flat=tuple(np.flatnonzero(flat).tolist()),
        )

    def scaled(self, scores: ArrayLike) -> NDArray[np.float64]:
        """An objective that does not apply to a response adds nothing to its value."""
        scaled = (np.asarray(scores, dtype=float) - self.offsets) / self.units
        return np.where(np.isnan(scaled), 0.0, scaled)

    def warnings(self, spec: PortfolioSpec) -> list[str]:
        return [
            f"{spec.objectives[index].name} gave all of the base model's responses the same score "
            f"({self.offsets[index]:g}), so it keeps its raw scale and may teach nothing. "
            "Check the reward, or raise training.calibrationPrompts."
            for index in self.flat
        ]
