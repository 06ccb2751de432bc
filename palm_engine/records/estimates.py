"""What the evaluation prompts say about prompts that were never seen. Every figure is in the pool's scale."""

import math
from dataclasses import dataclass

CONFIDENCE = 0.95
RISK = 1 - CONFIDENCE
# For a bound. Where prompts come in groups, it takes as many groups.
FEWEST_PROMPTS = 10


@dataclass(frozen=True)
class Bound:
    """With `confidence`, no preference loses more than `delta`, additively, against the best policy of the pool."""

    delta: float | None
    """None where the scores allow no bound; `missing` then says why."""
    prompts: int
    confidence: float = CONFIDENCE
    missing: str | None = None
    target: float | None = None
    prompts_needed: int | None = None
    """About how many prompts a target that was missed needs; None if the measured gap is already above it."""
    groups: int | None = None
    """How many groups the prompts come in; None if each is independent."""

    def __str__(self) -> str:
        if self.delta is None:
            return f"none, as {self.missing}"
        if self.promises_nothing:
            return f"{self.rounded_up}, from {self.sample}. That promises nothing, as the whole scale is 1"
        return (
            f"{self.rounded_up}. With {self.confidence:.0%} confidence from {self.sample}, no preference "
            "loses more on new ones against the pool's best"
        )

    @property
    def sample(self) -> str:
        return f"{self.prompts:,} prompts" + (f" in {self.groups:,} groups" if self.groups else "")

    @property
    def rounded_up(self) -> str:
        """For display, and never less than the bound."""
        if not self.delta:
            return "none" if self.delta is None else "0"
        places = max(3, 1 - math.floor(math.log10(self.delta)))
        return f"{math.ceil(self.delta * 10**places - 1e-9) / 10**places:.{places}f}" if places < 12 else "<1e-10"

    @property
    def promises_nothing(self) -> bool:
        """In the pool's scale, no choice of policies could lose more."""
        return self.delta is not None and self.delta >= 1

    @property
    def misses_target(self) -> bool:
        return self.target is not None and (self.delta is None or self.delta > self.target)


@dataclass(frozen=True)
class Interval:
    """A measured value, and where the true one lies."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:+z.3f} ({self.low:+z.3f} to {self.high:+z.3f})"


@dataclass(frozen=True)
class Gain:
    """What preferences gain when the portfolio serves them in place of a reference policy."""

    worst: Interval
    """For the preference that gains least."""
    average: Interval
    best: Interval
    """For the preference that gains most, which is the one that the reference serves worst by comparison."""

    @property
    def is_shown(self) -> bool:
        """Whether any gain stands out from the noise."""
        return self.average.low > 0 or self.best.low > 0

    def __str__(self) -> str:
        figures = f"{self.average} on average; at worst {self.worst}, at best {self.best}"
        return figures if self.is_shown else f"none that stands out from the noise: {figures}"


@dataclass(frozen=True)
class Wins:
    """How often, over all preferences and the evaluation prompts, the rewards favour a survivor's answer over a
    reference's. The rest are ties."""

    won: float
    lost: float


@dataclass(frozen=True)
class Estimates:
    """The bound and the gains of one portfolio. The gains are None where the scores allow no intervals."""

    bound: Bound
    over_base: Gain | None = None
    over_best_single: Gain | None = None
    best_single: str | None = None
    """The id of the policy that is best for the average preference."""
    over_untrained: Gain | None = None
    """Over whichever untrained policy is best for each preference, the base model included."""
    wins_over_base: Wins | None = None
    """Like the next two, this is None where its gain is, and in what earlier versions stored."""
    wins_over_best_single: Wins | None = None
    wins_over_untrained: Wins | None = None
