"""A chosen portfolio, as it is stored, shown and served."""

from collections.abc import Sequence
from typing import Any, Literal

from palm_engine.records.base import Part, Record
from palm_engine.records.estimates import Estimates
from palm_engine.records.reports import Measurement, QuizQuestion, SizeGap

_UNTRAINED = ("base", "given", "prompted", "hosted")
_SHARES_NAMED = 3


def weight_name(objectives: Sequence[str], weight: Sequence[float]) -> str:
    """What people read for a trained policy that has no name of its own, such as `67% brevity + 33% detail`."""
    shares = sorted(zip(weight, objectives, strict=True), key=lambda pair: -pair[0])
    parts = [f"{share:.0%} {name}" for share, name in shares if share >= 0.005]
    return " + ".join(parts if len(parts) <= _SHARES_NAMED else [*parts[: _SHARES_NAMED - 1], "others"])


class Policy(Part):
    """A member of the pool."""

    id: str
    task: str
    origin: str
    weight: list[float] | None
    """What it was trained for, in the training scale."""
    scaled: list[float]
    """Its value vector, min-max scaled: what selection and routing compare."""
    share: float = 0.0
    """The part of all preferences for which it is the best survivor."""
    collapse: str | None = None
    """What is wrong with its answers, if they have collapsed."""
    misses_floor: bool = False
    measurement: Measurement
    name: str | None = None
    """A survivor's readable name, such as `mostly-brevity`."""
    system: str | None = None
    """The system message that it was evaluated with, and must be served with."""
    endpoint: dict[str, Any] | None = None
    """For a hosted model, the spec's `endpoint`. Its measurement has no artifact."""

    @property
    def label(self) -> str:
        return self.name or self.id

    @property
    def is_trained(self) -> bool:
        return self.origin not in _UNTRAINED


class StatedFloor(Part):
    objective: str
    value: float | None
    """None stands for the base model's mean."""


class Gap(Part):
    epsilon: float
    delta: float
    worst_weight: list[float]


class PaperBounds(Part):
    size: float
    epsilon: float
    delta: float

    @property
    def promises_nothing(self) -> bool:
        return self.epsilon >= 1 or self.delta >= 1


class Outcome(Record):
    """A chosen portfolio with all that is known about it. The CLI, status, routes and the report all start here."""

    objectives: list[str]
    minimized: list[bool]
    pool: list[Policy]
    survivors: list[str]
    base: Measurement | None = None
    base_name: str | None = None
    base_task: str | None = None
    base_scaled: list[float] | None = None
    compares_kl: bool = True
    """False where a hosted model, which has no KL, has the whole pool compared on rewards alone."""
    value_range: list[float]
    """What min-max scaling divided by."""
    scale: Literal["pool", "front"] = "pool"
    floors: list[StatedFloor] = []
    estimates: Estimates | None = None
    """The gap bound and the gains; None until a choice of the first release has been assessed."""
    pool_gap: Gap
    proven: bool
    """No portfolio of this size from this pool has a smaller gap, or none smaller reaches the target."""
    certified_gap: Gap | None = None
    certified_is_estimate: bool = False
    why_not_certified: list[str] = []
    """A clause for each reason why the certified gap is only an estimate."""
    contradiction: float = 0.0
    """How far the pool beats a run at the run's own weight; the certificate assumes 0."""
    perplexity: float
    gap_by_size: list[SizeGap] = []
    paper_bounds: PaperBounds | None = None
    stop_reason: str | None = None
    warnings: list[str] = []
    model_revision: str | None = None
    """The base model's pinned commit, for serving."""
    stored_model: str | None = None
    """The base model's key in the store, if it was merged from an adapter."""
    quiz: list[QuizQuestion] | None = None
    joint_run: str | None = None
    """The run that the pool was derived from, with `oracle: joint`."""

    @property
    def stop_token_ids(self) -> list[int]:
        """Those of the evaluation. Empty if every survivor was evaluated by the first release."""
        return max((policy.measurement.stop_token_ids for policy in self.portfolio), key=len)

    @property
    def labels(self) -> dict[str, str]:
        """What people read for each id. Only survivors have names, so the others go by what they were trained for."""
        return {p.id: p.name or (weight_name(self.objectives, p.weight) if p.weight else p.id) for p in self.pool}

    @property
    def portfolio(self) -> list[Policy]:
        by_id = {policy.id: policy for policy in self.pool}
        return [by_id[survivor] for survivor in self.survivors]
