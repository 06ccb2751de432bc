"""A Portfolio's status. Every list has a bound, so it stays small however many runs there are."""

from typing import Literal

from pydantic import ConfigDict, Field

from palm_engine.spec.base import Section

Phase = Literal["Invalid", "Preparing", "Training", "Suspended", "Failed", "Selected", "Deploying", "Serving"]


class _Reported(Section):
    # A newer operator may report more than this release knows.
    model_config = ConfigDict(validate_by_name=True, extra="ignore")


class Condition(_Reported):
    """One aspect of the Portfolio's state."""

    type: str
    """`Ready`: the router answers for every survivor of the release that the spec has serve. `Selected`: the runs are
    finished and the survivors chosen. `ReleaseHeld`: the newest release is kept from serving.
    `Available`: the router answers for what it serves, which may be an earlier portfolio.
    `Stalled`: something needs attention. `Degraded`: a run failed or a survivor has collapsed."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """The cause, in one word."""
    message: str
    """The cause, and what to do about it."""
    observed_generation: int
    """The generation of the spec that this is about."""
    last_transition_time: str
    """When `status` last changed."""


class RunCounts(_Reported):
    """The runs by state."""

    total: int = 0
    """The runs expected; for an unfinished adaptive search, its budget."""
    finished: int = 0
    """Trained and evaluated."""
    running: int = 0
    """With a Job that trains, whose pod may still be waiting for a node."""
    evaluating: int = 0
    """Trained, and waiting for their evaluation or in it."""
    pending: int = 0
    """Not started."""
    failed: int = 0
    """Failed, with no retries left."""


class FailedRun(_Reported):
    """A run whose retries are spent."""

    id: str
    """The policy that it was to make, or the step before the runs that failed."""
    label: str | None = None
    """What people read for it, such as `67% brevity + 33% detail`, with its id."""
    weight: list[float] | None = None
    """What it was to be trained for."""
    reason: str
    """The cause, in one word."""
    message: str
    """What the worker or Kubernetes said."""


class Survivor(_Reported):
    """A policy of the portfolio."""

    id: str
    """Always means the same parameters. Callers can give it as `model`."""
    name: str | None = None
    """What it is good at, such as `mostly-brevity`. Callers can give this as `model` too."""
    weight: list[float] | None = None
    """What it was trained for, in the order of the objectives."""
    rewards: dict[str, float]
    """Its mean reward on each objective, on the evaluation prompts."""
    kl: float | None = None
    """Its mean KL from the base model, in nats per response."""
    share: float
    """The part of all preferences for which it is the best survivor."""
    collapse: str | None = None
    """What is wrong with its answers, if they have collapsed."""
    endpoint: str | None = None
    """The URL of its vLLM, behind the router."""
    ready: bool = False
    """Whether every router reaches it."""
    asleep: bool = False
    """Its vLLM is scaled to zero for lack of requests, or is starting again."""


class Gaps(_Reported):
    """What the worst-served preference loses, with values min-max scaled as `selection.scale` says."""

    delta_bound: float | None = None
    """The gap bound: with `confidence`, no preference loses more than this on new prompts, additively, against the best
    policy of the pool. The verdict says why it is missing."""
    confidence: float | None = None
    """0.95, over the choice of prompts and the sampling of answers."""
    prompts: int | None = None
    """How many prompts the survivors have answered."""
    target: float | None = None
    """`selection.bound.target`."""
    prompts_needed: int | None = None
    """About how many prompts a missed target needs; absent if the measured gap is above it too."""
    pool_epsilon: float
    """The multiplicative gap against the best of all measured policies."""
    pool_delta: float
    """The additive gap against the best of all measured policies."""
    worst_weight: list[float]
    """The preference at which the multiplicative pool gap is largest."""
    proven: bool
    """Whether it is proven that no other choice from this pool does better."""
    certified_epsilon: float | None = None
    """The multiplicative gap against any policy, if each run found its optimum."""
    certified_delta: float | None = None
    """The additive gap against any policy, if each run found its optimum."""
    certified_is_estimate: bool = False
    """True if the runs cannot have found their optimum, so that the certified gap is only an estimate.
    `palm status --details` says why."""
    contradiction: float = 0.0
    """The most by which another policy beats a run at that run's own weight. The certified gap assumes that this is
    0."""
    by_size: list[float] = Field(default_factory=list)
    """The smallest multiplicative pool gap found for one survivor, for two, and so on."""


class Interval(_Reported):
    """A measured gain, in the scale of the gaps, with its 95% interval."""

    value: float
    """As measured."""
    low: float
    """The interval's lower end."""
    high: float
    """The interval's upper end."""


class Gain(_Reported):
    """What preferences gain when the portfolio serves them in place of one policy."""

    worst: Interval
    """For the preference that gains least."""
    average: Interval
    """Over all preferences."""
    best: Interval
    """For the preference that gains most."""


class Gains(_Reported):
    """What the portfolio gains over the base model, the untrained policies and the best single policy."""

    over_base: Gain | None = None
    """The gain over the base model, with 95% intervals."""
    over_untrained: Gain | None = None
    """What training bought: the gain over the best untrained policy for each preference, with 95% intervals."""
    over_best_single: Gain | None = None
    """The gain over `bestSingle`, with 95% intervals."""
    best_single: str | None = None
    """The policy that is best for the average preference."""


class Releases(_Reported):
    """Which releases serve. `palm releases portfolio/NAME` lists them all."""

    serving: int | None = None
    """The one that gets the callers."""
    canary: int | None = None
    """The one that gets `canaryPercent` of them instead."""
    canary_percent: float | None = None
    """As in `serving.canary.percent`."""
    held: int | None = None
    """The newest, if it is kept from serving. The condition `ReleaseHeld` says why."""
    newest: int | None = None
    """The last that was published."""


class Verdict(_Reported):
    """What `palm status` and the report start with. It is about the newest selection, which may be held."""

    advice: str
    """What to serve."""
    ready: bool
    """Whether that is this selection."""
    gains: list[str] = Field(default_factory=list)
    """What it gains over the base model, the untrained policies and the release before it."""
    how_sure: str
    """What holds on new prompts."""
    next_step: str
    """With its command or field."""


class Status(_Reported):
    """What the operator is doing, and what it has found. `palm status` adds every run's rewards."""

    verdict: Verdict | None = None
    phase: Phase | None = None
    """A summary for people; programs should read the conditions."""
    reason: str | None = None
    """In one word: why it is `Stalled`, or else the reason of `Ready`."""
    message: str = ""
    """What is going on, or what is wrong."""
    observed_generation: int | None = None
    """The generation of the spec that this is about."""
    release: str | None = None
    """The releases in a few words, such as `2`, `1 (2 held)` or `1 (2 at 10%)`."""
    releases: Releases | None = None
    trained: str | None = None
    """Finished runs and expected runs, such as `17/17`."""
    policies: int | None = None
    """The number of survivors."""
    bound: str | None = None
    """The gap bound, rounded up: with 95% confidence, no preference loses more on new prompts. `none` where the scores
    allow no bound."""
    gap: str | None = None
    """The multiplicative pool gap: the largest fraction of the best policy's measured value that any preference loses.
    The certified gap is under `gaps`."""
    endpoint: str | None = None
    """The router's OpenAI-compatible base URL inside the cluster."""
    runs: RunCounts | None = None
    estimate: str | None = None
    """The cost of the last edit that needed a GPU: what the store had, what was left to do, and which fields caused
    that."""
    failures: list[FailedRun] = Field(default_factory=list)
    """The first 10 failed runs."""
    survivors: list[Survivor] = Field(default_factory=list)
    """The survivors of the release that serves; of more than 64, those that serve most."""
    gaps: Gaps | None = None
    gains: Gains | None = None
    perplexity: float | None = None
    """The effective number of survivors: the exponential of the entropy of their shares."""
    stop_reason: str | None = None
    """Why an adaptive search stopped."""
    gpu_seconds: int = 0
    """GPUs times running time, over this Portfolio's ended training pods, failed and evicted ones included."""
    warnings: list[str] = Field(default_factory=list)
    """The first 10 warnings. Read them before you rely on the portfolio."""
    conditions: list[Condition] = Field(default_factory=list)
    """`Ready`, `Selected`, `Available`, `Stalled`, `Degraded` and `ReleaseHeld`."""
