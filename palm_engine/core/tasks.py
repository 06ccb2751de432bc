"""What the plan asks a worker to do."""

from typing import Any, Literal

from palm_engine.records.base import Part
from palm_engine.records.reports import Choice, Sources

TaskKind = Literal["pin", "inventory", "calibrate", "train", "derive", "evaluate", "select", "quiz", "merge"]

# These need nothing but the store.
STORE_KINDS = ("inventory", "select", "quiz")
# These load no model: they need no GPU and take none of `jobs.parallelism`.
LIGHT_KINDS = ("pin", *STORE_KINDS)


class Member(Part):
    """A policy of the pool, as the select task finds it in the store."""

    id: str
    result: str
    weight: list[float] | None = None
    prompts: int | None = None
    """For rounds: how many it was asked to answer."""


class SelectionRequest(Part):
    key: str
    settings: dict[str, Any]
    """`spec.selection`, which is not in the spec that workers get."""
    members: list[Member]
    keep: list[str] = []
    """The survivors so far, which win ties."""
    base: Member
    prompts: dict[str, int] = {}
    """As in the last round's choice."""
    decided: Choice | None = None
    """A choice that stands, and needs only an assessment of `keep`, which are the policies that it serves."""


class QuizRequest(Part):
    results: list[str]
    """The survivors' evaluations."""
    value_range: list[float]


class Task(Part):
    """One piece of work for one worker: a process here, a Job on a cluster.

    pin        pins the models, the rewards' code and the prompts
    inventory  finds what the store already has
    calibrate  measures the reward scale, and evaluates the base model
    train      makes a policy with GRPO or, without a weight, a joint run
    derive     makes a policy from the experts, or from a joint run
    evaluate   scores a policy's responses to the evaluation prompts
    select     chooses the survivors
    quiz       chooses pairs of their answers for the quiz
    merge      makes a copy that vLLM can serve of a survivor that it cannot
    """

    id: str
    """Names the outcome by its content. At most 24 lower-case letters, digits and dashes."""
    kind: TaskKind
    reason: str = ""
    """Why it is due, for people."""
    sources: Sources | None = None
    refresh: str = ""
    """For `pin`: a new token looks at the hub again instead of keeping the pinned commits."""
    weights: list[list[float]] | None = None
    """For `inventory`: those that the ledger knows."""
    rounds: list[int] | None = None
    """For `inventory`: the prompts of each round of evaluation, if there are rounds."""
    selection: SelectionRequest | None = None
    quiz: QuizRequest | None = None
    batch: "list[Task] | None" = None
    """Tasks of this kind, without their sources, that share one worker and its loaded models."""

    policy: str = ""
    """Names the parameters, whatever the evaluation; the store keeps them under `policies/<policy>/`."""
    origin: str = ""
    """`base`, `given`, or the oracle that makes the policy."""
    weight: list[float] | None = None
    setup: str = ""
    calibration: str = ""
    """Names the reward scale."""
    experts: list[str | None] | None = None
    """For a policy made from the experts: each objective's trained policy, or None where the user gave one."""
    joint_run: str = ""
    """For a policy made from a joint run: that run, which the store keeps as it does a policy."""
    start: str = ""
    """For a survivor of a joint run that is trained further: its policy."""
    given: int | None = None
    """For `given`: the index in `spec.policies` or, when there is a weight, of the objective whose expert it is."""
    result: str = ""
    """For `train` and `derive`: the id of the evaluation that follows. For `merge`: of the one before."""
    shorter_runs: dict[str, int] | None = None
    """For `train`: the policies of this run with fewer steps, which it can resume from, and those steps."""
    prompt_count: int | None = None
    """For rounds: only this many prompts, from the first in a fixed random order. Stored scores cost nothing."""

    @property
    def parts(self) -> "list[Task]":
        """The tasks of its batch, or itself."""
        return [part.model_copy(update={"sources": self.sources}) for part in self.batch] if self.batch else [self]
