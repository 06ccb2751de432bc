"""The measured policies, in the one scale that selection, reports and routing share."""

from dataclasses import dataclass

import numpy as np

from palm_engine.plan.runs import Run
from palm_engine.portfolio.scale import Scale, ScaleOver
from palm_engine.records.reports import Assessment, Measurement


@dataclass(frozen=True)
class Pool:
    runs: list[Run]
    """Those that meet the floors. The rows of every array are theirs."""
    disqualified: list[Run]
    measurements: list[Measurement]
    values: np.ndarray
    scale: Scale
    scaled: np.ndarray
    trained_rows: list[int]
    """The rows of policies that were made for a weight."""
    trained_weights: np.ndarray
    """Those weights, in the pool's scale."""

    @classmethod
    def of(cls, members: list[Run], over: ScaleOver, assessment: Assessment) -> "Pool":
        missing = set(assessment.disqualified)
        runs, disqualified = [r for r in members if r.id not in missing], [r for r in members if r.id in missing]
        measurements = [run.measurement for run in runs if run.measurement]
        values = np.array([assessment.corrected.get(r.id, m.values) for r, m in zip(runs, measurements, strict=True)])
        scale = Scale.of(values, over)
        rows = [row for row, run in enumerate(runs) if run.task.weight]
        weights = np.array([scale.from_training(np.array(runs[row].task.weight)) for row in rows])
        weights = weights.reshape(-1, values.shape[1])
        return cls(runs, disqualified, measurements, values, scale, scale.apply(values), rows, weights)

    def rows(self, ids: list[str]) -> list[int]:
        """The rows of those ids that are in the pool."""
        row_of = {run.id: row for row, run in enumerate(self.runs)}
        return [row_of[policy] for policy in ids if policy in row_of]
