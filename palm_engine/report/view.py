"""What the page shows, whether it comes from a run or from a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from palm_engine.inputs.tables import Table
from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.facts import Facts
from palm_engine.portfolio.prune import PruneResult
from palm_engine.portfolio.scale import ScaleOver
from palm_engine.portfolio.selection import Selection
from palm_engine.portfolio.verdict import verdict_on, verdict_on_a_table
from palm_engine.portfolio.wording import shortened
from palm_engine.records.outcome import Gap, Outcome
from palm_engine.records.reports import SizeGap
from palm_engine.records.verdict import Verdict
from palm_engine.report.answers import Comparison, compare
from palm_engine.report.canvas import MOST_MARKED, marks_for
from palm_engine.report.curves import Run, runs_with_curves
from palm_engine.store import Store


class Base(NamedTuple):
    label: str
    rewards: Floats
    errors: Floats | None


@dataclass(frozen=True)
class View:
    title: str
    verdict: Verdict
    facts: Facts
    errors: Floats | None
    """The rewards' standard errors, where there are scores for each prompt."""
    survivors: list[int]
    """Rows, in the page's order."""
    shares: list[float]
    """One for each survivor."""
    gap: Gap
    proven: bool
    gap_by_size: list[SizeGap]
    scale: ScaleOver
    outcome: Outcome | None = None
    """Only a run has KL and a certificate."""
    comparisons: list[Comparison] = field(default_factory=list)
    """The marked survivors' answers, then the base model's if it is not one of them."""
    runs: list[Run] = field(default_factory=list)
    """Those whose training curves are in the store."""

    @property
    def objectives(self) -> Sequence[str]:
        return self.facts.objectives

    @property
    def minimized(self) -> Sequence[bool]:
        return self.facts.minimized

    @cached_property
    def ids(self) -> list[str]:
        """As people read them."""
        return [policy.name for policy in self.facts.pool]

    @cached_property
    def rewards(self) -> Floats:
        return np.array([policy.rewards for policy in self.facts.pool])

    @cached_property
    def scaled(self) -> Floats:
        return np.array([policy.scaled for policy in self.facts.pool])

    @cached_property
    def below_floors(self) -> set[int]:
        return {row for row, policy in enumerate(self.facts.pool) if policy.misses_floor}

    @cached_property
    def marks(self) -> Sequence[str]:
        return marks_for([self.ids[row] for row in self.survivors])

    @cached_property
    def base_row(self) -> int | None:
        return next((row for row, policy in enumerate(self.facts.pool) if policy is self.facts.base), None)

    @property
    def base(self) -> Base | None:
        if (base := self.facts.base) is None:
            return None
        if self.outcome and self.outcome.base:
            return Base("base model", np.array(base.rewards), np.array(self.outcome.base.errors))
        errors = None if self.errors is None else self.errors[self.base_row]
        return Base(f"{shortened([base.name], 24)[0]} (base model)", np.array(base.rewards), errors)

    @property
    def pruned(self) -> list[int]:
        kept = set(self.survivors)
        return [row for row in range(len(self.ids)) if row not in kept]


def view_of_outcome(title: str, outcome: Outcome, store: Store | None, verdict: Verdict | None = None) -> View:
    ids = [policy.id for policy in outcome.pool]
    share_of = {ids.index(policy.id): policy.share for policy in outcome.portfolio}
    survivors = _in_order(share_of, np.array([policy.scaled for policy in outcome.pool]))
    shown = [(outcome.pool[row].task, outcome.pool[row].measurement) for row in survivors[:MOST_MARKED]]
    base = [(outcome.base_task, outcome.base)] if outcome.base and outcome.base_task not in dict(shown) else []
    return View(
        title=title,
        verdict=verdict or verdict_on(outcome),
        facts=Facts.of(outcome),
        errors=np.array([policy.measurement.errors for policy in outcome.pool]),
        survivors=survivors,
        shares=[share_of[row] for row in survivors],
        gap=outcome.pool_gap,
        proven=outcome.proven,
        gap_by_size=outcome.gap_by_size,
        scale=outcome.scale,
        outcome=outcome,
        comparisons=compare([*shown, *base], len(shown), store),
        runs=runs_with_curves(outcome, survivors, store) if store else [],
    )


def view_of_table(title: str, table: Table, result: PruneResult, by_size: list[Selection], scale: ScaleOver) -> View:
    share_of = dict(zip(result.chosen, result.shares.tolist(), strict=True))
    survivors = _in_order(share_of, result.scaled)
    scores, errors = table.by_prompt, None
    if scores is not None and scores.shape[1] > 1:
        errors = scores.std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
    assert result.facts
    return View(
        title=title,
        verdict=verdict_on_a_table(result.facts, result.warnings),
        facts=result.facts,
        errors=errors,
        survivors=survivors,
        shares=[share_of[row] for row in survivors],
        gap=Gap(epsilon=result.epsilon, delta=result.delta, worst_weight=list(result.worst_weight)),
        proven=result.proven,
        gap_by_size=[
            SizeGap(size=n, epsilon=best.gap.epsilon, proven=best.proven) for n, best in enumerate(by_size, 1)
        ],
        scale=scale,
    )


def _in_order(share_of: dict[int, float], scaled: Floats) -> list[int]:
    """Along the front for two objectives, if each has a mark; otherwise the most used first."""
    if scaled.shape[1] == 2 and len(share_of) <= MOST_MARKED:
        return sorted(share_of, key=lambda row: scaled[row, 0] - scaled[row, 1])
    return sorted(share_of, key=lambda row: -share_of[row])
