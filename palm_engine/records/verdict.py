"""What to serve, what it gains, how sure that is, and what to do next. Every summary of a portfolio starts with it."""

from dataclasses import asdict, dataclass

from palm_engine.core.digests import digest
from palm_engine.records.estimates import Wins


@dataclass(frozen=True)
class Change:
    """An objective's mean reward, in its own units, for a caller who asks for that objective alone."""

    objective: str
    before: float
    after: float


@dataclass(frozen=True)
class Advantage:
    """What the portfolio gains over one alternative."""

    over: str
    finding: str
    """Whether it is better. It claims only what holds with 95% confidence."""
    detail: str
    """`changes` and `wins`, in words."""
    changes: list[Change]
    wins: Wins | None

    def __str__(self) -> str:
        return f"Over {self.over}: {self.finding}. {self.detail}".rstrip()


@dataclass(frozen=True)
class Step:
    action: str
    """A sentence that `setting` ends."""
    setting: str
    """A command, a field or a file."""

    def __str__(self) -> str:
        return f"{self.action} {self.setting}"


@dataclass(frozen=True)
class Verdict:
    is_ready: bool
    """Whether the advice is to serve the survivors."""
    headline: str
    scope: str
    """What the headline leaves out, such as the floors. It may be empty."""
    gains: list[Advantage]
    certainty: str
    next_step: Step
    warnings: list[str]
    """Those that the rest has not said."""

    @property
    def digest(self) -> str:
        return digest(asdict(self))

    @property
    def opening(self) -> str:
        return f"{self.headline} {self.scope}".rstrip()
