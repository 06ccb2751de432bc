"""What a verdict is drawn from, whether the portfolio comes from a run or from a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

from palm_engine.portfolio.floors import Floor
from palm_engine.records.estimates import Estimates

if TYPE_CHECKING:
    from palm_engine.records.outcome import Outcome


class Terms(NamedTuple):
    """How one way of using PALM spells the settings that remedies name."""

    size: str
    set_size: str
    front_scale: str
    prompts: str


MANIFEST = Terms("selection.maxPolicies", "selection.maxPolicies: {}", "selection.scale: front", "prompts.evaluation")
COMMAND = Terms("--max-policies", "--max-policies {}", "--scale front", "the table")
PYTHON = Terms("max_policies", "max_policies={}", "scale='front'", "values")


@dataclass(frozen=True)
class Contender:
    id: str
    name: str
    rewards: Sequence[float]
    """Means, in their own units."""
    scaled: Sequence[float]
    is_trained: bool = False
    misses_floor: bool = False
    collapse: str | None = None


@dataclass(frozen=True)
class Facts:
    objectives: Sequence[str]
    minimized: Sequence[bool]
    pool: Sequence[Contender]
    survivors: Sequence[Contender]
    base: Contender | None
    """It is the same object as in `pool`, if it was a candidate."""
    floors: Sequence[Floor]
    measured_gap: float
    """Additive."""
    estimates: Estimates | None
    terms: Terms
    base_name: str | None = None
    is_scaled: bool = True
    """Gaps are parts of each objective's range, and not in its own units."""

    @classmethod
    def of(cls, outcome: "Outcome") -> Self:
        labels = outcome.labels
        pool = {
            p.id: Contender(
                p.id, labels[p.id], p.measurement.rewards, p.scaled, p.is_trained, p.misses_floor, p.collapse
            )
            for p in outcome.pool
        }
        places = [outcome.objectives.index(floor.objective) for floor in outcome.floors]
        floors = [Floor(at, each.value, outcome.minimized[at]) for at, each in zip(places, outcome.floors, strict=True)]
        base = next((pool[policy.id] for policy in outcome.pool if policy.origin == "base"), None)
        if outcome.base and not base:
            rewards = outcome.base.rewards
            misses = any(
                (rewards[each.objective] - each.value) * (-1 if each.minimized else 1) < 0
                for each in floors
                if each.value is not None
            )
            base = Contender("", "the base model", rewards, outcome.base_scaled or (), misses_floor=misses)
        return cls(
            objectives=outcome.objectives,
            minimized=outcome.minimized,
            pool=list(pool.values()),
            survivors=[pool[policy] for policy in outcome.survivors],
            base=base,
            floors=floors,
            measured_gap=outcome.pool_gap.delta,
            estimates=outcome.estimates,
            terms=MANIFEST,
            base_name=outcome.base_name,
        )

    @property
    def is_trained(self) -> bool:
        return any(policy.is_trained for policy in self.pool)

    @property
    def untrained_rivals(self) -> list[Contender]:
        """The team's own policies, where PALM trained others."""
        return [each for each in self.pool if not each.is_trained and each is not self.base] if self.is_trained else []

    @property
    def best_single(self) -> Contender:
        """The policy that is best for the average preference."""
        named = self.estimates and self.estimates.best_single
        qualified = [each for each in self.pool if not each.misses_floor]
        return max(qualified, key=lambda each: (each.id == named, sum(each.scaled)))
