"""What the page shows, whether it comes from a run or from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from palm_engine.inputs.tables import Table
from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.prune import PruneResult
from palm_engine.portfolio.scale import ScaleOver
from palm_engine.portfolio.selection import Selection
from palm_engine.records.estimates import Estimates
from palm_engine.records.outcome import Gap, Outcome
from palm_engine.records.reports import SizeGap
from palm_engine.report.answers import Comparison, compare
from palm_engine.report.curves import Run, runs_with_curves
from palm_engine.store import Store

_ANSWERS_SIDE_BY_SIDE = 12


@dataclass(frozen=True)
class View:
    title: str
    objectives: Sequence[str]
    minimized: Sequence[bool]
    ids: Sequence[str]
    """As shown: a run's survivors go by their readable names."""
    rewards: Floats
    """As measured, one row for each id."""
    errors: Floats | None
    """The rewards' standard errors, where there are scores for each prompt."""
    scaled: Floats
    survivors: list[int]
    """Rows, in the order in which the page numbers them."""
    shares: list[float]
    """One for each survivor."""
    gap: Gap
    proven: bool
    gap_by_size: list[SizeGap]
    warnings: list[str]
    estimates: Estimates | None = None
    scale: ScaleOver = "pool"
    below_floors: frozenset[int] = frozenset()
    outcome: Outcome | None = None
    """Only a run has KL, a base model and a certificate."""
    comparisons: list[Comparison] = field(default_factory=list)
    """The first survivors' answers, then the base model's if it was measured."""
    runs: list[Run] = field(default_factory=list)
    """Those whose training curves are in the store."""

    @property
    def pruned(self) -> list[int]:
        kept = set(self.survivors)
        return [row for row in range(len(self.ids)) if row not in kept]


def view_of_outcome(title: str, outcome: Outcome, store: Store | None) -> View:
    ids = [policy.id for policy in outcome.pool]
    scaled = np.array([policy.scaled for policy in outcome.pool])
    share_of = {ids.index(policy.id): policy.share for policy in outcome.portfolio}
    survivors = _in_order(share_of, scaled)
    shown = [outcome.pool[row] for row in survivors[:_ANSWERS_SIDE_BY_SIDE]]
    base = [(outcome.base_task, outcome.base)] if outcome.base else []
    return View(
        title=title,
        objectives=outcome.objectives,
        minimized=outcome.minimized,
        ids=[policy.label for policy in outcome.pool],
        rewards=np.array([policy.measurement.rewards for policy in outcome.pool]),
        errors=np.array([policy.measurement.errors for policy in outcome.pool]),
        scaled=scaled,
        survivors=survivors,
        shares=[share_of[row] for row in survivors],
        below_floors=frozenset(row for row, policy in enumerate(outcome.pool) if policy.misses_floor),
        scale=outcome.scale,
        estimates=outcome.estimates,
        gap=outcome.pool_gap,
        proven=outcome.proven,
        gap_by_size=outcome.gap_by_size,
        warnings=outcome.warnings,
        outcome=outcome,
        runs=runs_with_curves(outcome, survivors, store) if store else [],
        comparisons=compare([*((policy.task, policy.measurement) for policy in shown), *base], store),
    )


def view_of_table(title: str, table: Table, result: PruneResult, by_size: list[Selection], scale: ScaleOver) -> View:
    share_of = dict(zip(result.chosen, result.shares.tolist(), strict=True))
    survivors = _in_order(share_of, result.scaled)
    scores, errors = table.by_prompt, None
    if scores is not None and scores.shape[1] > 1:
        errors = scores.std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
    return View(
        title=title,
        objectives=table.objectives,
        minimized=table.minimized,
        ids=table.ids,
        rewards=table.values,
        errors=errors,
        scaled=result.scaled,
        scale=scale,
        survivors=survivors,
        shares=[share_of[row] for row in survivors],
        below_floors=frozenset(range(len(table.ids))) - set(result.qualified),
        gap=Gap(epsilon=result.epsilon, delta=result.delta, worst_weight=list(result.worst_weight)),
        estimates=result.estimates,
        proven=result.proven,
        gap_by_size=[
            SizeGap(size=n, epsilon=best.gap.epsilon, proven=best.proven) for n, best in enumerate(by_size, 1)
        ],
        warnings=list(result.warnings),
    )


def _in_order(share_of: dict[int, float], scaled: Floats) -> list[int]:
    """Along the front for two objectives; otherwise the most used first."""
    if scaled.shape[1] == 2:
        return sorted(share_of, key=lambda row: scaled[row, 0] - scaled[row, 1])
    return sorted(share_of, key=lambda row: -share_of[row])
