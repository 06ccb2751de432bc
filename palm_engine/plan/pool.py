"""The measured policies, in the one scale that selection, reports and routing share."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from palm_engine.plan.runs import Run
from palm_engine.portfolio.gaps import TOLERANCE, pool_gap
from palm_engine.portfolio.scale import Scale, ScaleOver, constant_objectives, levelled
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
        values = levelled(values, assessment.constant)
        scale = Scale.of(values, over)
        rows = [row for row, run in enumerate(runs) if run.task.weight]
        weights = np.array([scale.from_training(np.array(runs[row].task.weight)) for row in rows])
        weights = weights.reshape(-1, values.shape[1])
        return cls(runs, disqualified, measurements, values, scale, scale.apply(values), rows, weights)

    def rows(self, ids: list[str]) -> list[int]:
        """The rows of those ids that are in the pool."""
        row_of = {run.id: row for row, run in enumerate(self.runs)}
        return [row_of[policy] for policy in ids if policy in row_of]


def better_ones(survivors: list[Run], refined: Mapping[str, Run], pool: list[Run], over: ScaleOver) -> list[Run]:
    """Which of a joint run's survivors give way to the policies that were trained further from them.

    One does if the other measures better at their weight, and the pool gap does not grow: a survivor also serves the
    preferences around its weight, which further training can trade away. `refined` is by survivor, and `pool` holds
    every measured policy that may survive.
    """
    # Policies that left the rounds early were measured on other prompts.
    peers = [
        run for run in pool if run.evaluation.prompt_count == survivors[0].evaluation.prompt_count or run in survivors
    ]
    row_of = {run.id: row for row, run in enumerate(peers)}
    values = np.array([run.measurement.values for run in peers if run.measurement])
    level = levelled(values, constant_objectives([run.measurement.rewards for run in peers if run.measurement]))
    scaled, kept = Scale.of(level, over).apply(level), list(survivors)

    def gap(runs: list[Run]) -> float:
        return pool_gap(scaled, [row_of[run.id] for run in runs]).epsilon

    for place, survivor in enumerate(survivors):
        if (candidate := refined.get(survivor.id)) and candidate.id in row_of:
            gain = (values[row_of[candidate.id]] - values[row_of[survivor.id]]) @ np.array(survivor.task.weight)
            swapped = [*kept[:place], candidate, *kept[place + 1 :]]
            if gain > 0 and gap(swapped) <= gap(kept) + TOLERANCE:
                kept = swapped
    return kept
