"""Which weights are trained, and which policies survive."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import Affects, Name, Rule, Section, Text, Weight, check, one_given

MAX_RUNS = 2000
# The id of the base model as a member of the pool.
BASE_ID = "base"

_WEIGHTS_GO_WITH_LIST = Rule(
    "self.strategy == 'list' || !has(self.weights) || size(self.weights) == 0",
    "weights are used only with strategy: list; set that, or remove them",
)


class Search(Section):
    """Which weights (weightings of the objectives) are trained. A weight that was trained before is never trained
    again."""

    affects = Affects.POOL

    strategy: Literal["grid", "adaptive", "uniform", "random", "list"] = "grid"
    """`grid` trains a fixed grid, set by `mu` and `alpha`. `adaptive` chooses each weight from the results so far.
    `uniform` spaces the weights evenly, `random` draws them, and `list` trains `weights`."""
    mu: float = Field(0.5, gt=0, le=1)
    """The grid's spacing: neighbouring shares differ by a factor of 1 + mu. A smaller value gives more weights."""
    alpha: float = Field(0.2, gt=0, le=1)
    """The grid's smallest share above zero, relative to the largest."""
    max_runs: int = Field(32, ge=1, le=MAX_RUNS)
    """The most weights to try. A larger grid or list is refused; `uniform` and `random` take exactly this many;
    `adaptive` stops here at the latest."""
    target_gap: float | None = Field(None, gt=0, lt=1)
    """`adaptive` stops once the certified gap is this small. Without `selection.epsilon` and `maxPolicies`, the
    survivors are also chosen to keep it."""
    weights: list[Weight] = Field(default_factory=list, max_length=MAX_RUNS)
    """One number per objective, in their order; they need not sum to 1."""
    seed: int = Field(0, ge=0, le=2**31 - 1)
    """Seeds `uniform` and `random`."""

    rules = (_WEIGHTS_GO_WITH_LIST,)

    @model_validator(mode="after")
    def _weights_are_used(self) -> Self:
        check(self.strategy == "list" or not self.weights, _WEIGHTS_GO_WITH_LIST)
        return self


_VALUE_OR_BASE = Rule("has(self.value) != self.base", "give either value, or base: true")


class Floor(Section):
    """The worst mean reward that a survivor may have on one objective."""

    objective: Name
    """The objective's name."""
    value: float | None = None
    """In the reward's own units: the least, or for an objective that is minimised, the most."""
    base: bool = False
    """The floor is the base model's mean reward on the same prompts."""

    rules = (_VALUE_OR_BASE,)

    @model_validator(mode="after")
    def _value_or_base(self) -> Self:
        check(one_given(self.value, self.base or None), _VALUE_OR_BASE)
        return self


class BoundTarget(Section):
    """Evaluate in rounds that double the prompts, for the policies that still matter, until the gap bound is known."""

    target: float = Field(gt=0, le=1)
    """The gap bound to reach: an additive loss, in the scale where each objective runs from 0 to 1."""
    first_prompts: int = Field(64, ge=10)
    """The prompts of the first round, which every policy answers. Adaptive search sees only these."""
    max_prompts: int | None = Field(None, ge=10)
    """The budget: the most prompts that a policy answers. By default, all evaluation prompts."""


_GREEDY_HAS_NO_SIZE = Rule(
    "self.method != 'greedy' || !has(self.maxPolicies)",
    "the greedy cover cannot keep to maxPolicies; remove it, or use method: exact",
)


class Selection(Section):
    """Which policies survive, that is, are kept and served. Changing it trains nothing, except that `oracle: mod`
    and `training.joint.refineSteps` train any new survivor."""

    affects = Affects.SELECTION

    method: Literal["exact", "greedy"] = "exact"
    """`exact` considers every preference. `greedy` is the paper's method, which considers only the trained weights."""
    max_policies: int | None = Field(None, ge=1)
    """The most survivors. Without `epsilon`, the gap is made as small as this many allow."""
    epsilon: float | None = Field(None, ge=0, le=1)
    """Keep the fewest survivors with which no preference loses more than this fraction of the best policy's measured
    value. If neither this nor `maxPolicies` is set, it is 0.05 for `exact` and `search.mu` for `greedy`."""
    delta: float = Field(0.0, ge=0, le=1)
    """A loss that is allowed on top of `epsilon`, in the scale where each objective runs from 0 to 1."""
    scale: Literal["pool", "front"] = "pool"
    """The policies over which each objective is scaled from 0 to 1. `front` uses only the Pareto front, so that one
    very bad run cannot stretch the scale and hide a gap."""
    floors: list[Floor] = Field(default_factory=list, max_length=32)
    """Limits on mean rewards. A policy that misses one cannot survive, and counts in no gap. If every policy misses
    one, the Portfolio fails."""
    include_base: bool = False
    """The base model joins the pool, with the id `base`. If it survives, it gets a vLLM of its own."""
    bound: BoundTarget | None = None
    """Evaluate in rounds of more and more prompts, until the gap bound meets a target. Without this, every policy
    answers every evaluation prompt."""
    time_limit_seconds: float = Field(10.0, gt=0, le=600)
    """After this, the best portfolio found is used, and reported as not proven best."""
    exclude: Annotated[list[Text], Affects.NOTHING] = Field(default_factory=list, max_length=MAX_RUNS)
    """Ids of policies to leave out of the pool, such as collapsed ones."""
    allow_partial: Annotated[bool, Affects.NOTHING] = False
    """Select and serve even though some runs failed permanently."""

    rules = (_GREEDY_HAS_NO_SIZE,)

    @model_validator(mode="after")
    def _greedy_has_no_size(self) -> Self:
        check(self.method != "greedy" or self.max_policies is None, _GREEDY_HAS_NO_SIZE)
        return self
