"""Which of a Portfolio's releases serve, and why the newest does not."""

from datetime import datetime
from typing import Any, Literal

from palm_engine.records.base import Part, Record
from palm_engine.records.estimates import Gain


class Review(Part):
    """Whether a release may take another's place."""

    old: int
    new: int
    objection: str | None = None
    """`Worse`, `SurvivorCollapsed` or `ComparisonFailed`."""
    gain: Gain | None = None
    """None where they could not be compared."""
    message: str = ""


class Hold(Part):
    """Why the newest release does not serve."""

    release: int
    serving: int
    reason: str
    """`Pinned`, `Manual`, `NotCompared`, or else the review's objection."""
    review: Review | None = None

    @property
    def headline(self) -> str:
        return f"Release {self.release} is held, and release {self.serving} goes on serving."

    @property
    def cause(self) -> str | None:
        """Where it is not the review's objection."""
        causes = {
            "Pinned": f"serving.release pins release {self.serving}.",
            "Manual": "serving.promotion is manual.",
            "NotCompared": "They have not been compared yet.",
        }
        return causes.get(self.reason)

    def __str__(self) -> str:
        anyway = " all the same" if self.review and self.review.objection else ""
        sentences = (
            self.headline,
            self.cause,
            self.review.message if self.review else None,
            f"To serve it{anyway}, set serving.release: {self.release}; to try it on some callers, set serving.canary.",
        )
        return " ".join(filter(None, sentences))


class Standing(Record):
    """Which of a Portfolio's releases serve."""

    serving: int | None = None
    canary: int | None = None
    percent: float = 0.0
    served: list[int] = []
    """Those that have ever been the serving one, with the latest last."""
    newest: int = 0
    """The highest number that was given out."""
    hold: Hold | None = None

    def __str__(self) -> str:
        canary = f"release {self.canary} gets {self.percent:g}% of the callers" if self.canary else ""
        if self.hold:
            return f"{self.hold} Meanwhile {canary}." if canary else str(self.hold)
        return f"Release {self.serving} is serving{canary and f', and {canary}'}."


class ReleaseSummary(Part):
    number: int
    date: datetime
    survivors: list[str]
    names: list[str]
    """The survivors' readable names."""
    objectives: list[str]
    changes: list[str]
    trained_from: dict[str, Any]
    """The base model, and the prompts' sources, counts and digests."""


class Catalog(Record):
    """What the store has of a Portfolio's releases."""

    kind: Literal["catalog"] = "catalog"
    task: str = ""
    listing: list[ReleaseSummary] = []
    standing: Standing = Standing()
    asked: list[int] | None = None
    """The releases that the manifest named at the time. None when the store is to be looked at again."""
    damaged: dict[int, str] = {}
    """Why these cannot be served as they were published."""
    absent: list[str] = []
    """The results that the next comparison needs, and the store lacks."""
    releases: list[dict[str, Any]] = []
    """Those that serve or may be about to, as `Release` records with only their survivors."""

    @property
    def numbers(self) -> list[int]:
        return [release.number for release in self.listing]
