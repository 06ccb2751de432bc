"""The releases that serve, as today's manifest serves them."""

from dataclasses import dataclass, field, replace
from typing import Self

from palm_engine.core.digests import digest
from palm_engine.records.comparison import Comparison
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.release import Release
from palm_engine.records.reports import Failure, Sources
from palm_engine.records.standing import Standing
from palm_engine.spec import PortfolioSpec, parse_spec
from palm_engine.spec.base import Affects
from palm_engine.spec.endpoints import Endpoint


@dataclass(frozen=True)
class Served:
    number: int | None
    """None for a selection that is not published yet."""
    spec: PortfolioSpec
    sources: Sources
    outcome: Outcome

    @classmethod
    def of(cls, release: Release, today: PortfolioSpec) -> Self:
        """A hosted model that the manifest still lists is reached as it says now, such as with a new Secret."""
        listed = {digest(each.endpoint.identity()): each.endpoint.changed() for each in today.policies if each.endpoint}

        def reached(policy: Policy) -> Policy:
            endpoint = policy.endpoint and listed.get(digest(Endpoint.model_validate(policy.endpoint).identity()))
            return policy.model_copy(update={"endpoint": endpoint}) if endpoint else policy

        outcome = release.outcome.model_copy(update={"pool": list(map(reached, release.outcome.pool))})
        return cls(release.number, spec_of(release, today), release.sources, outcome)

    def cut_down(self) -> Self:
        """With no more of the pool than its survivors."""
        return replace(self, outcome=self.outcome.model_copy(update={"pool": self.outcome.portfolio}))


@dataclass(frozen=True)
class Lineup:
    """What is to be served."""

    serving: Served | None = None
    """None while that is not known. Whatever is routed then stays as it is."""
    canary: Served | None = None
    standing: Standing = field(default_factory=Standing)
    selection: Served | None = None
    """The plan's outcome, which may be held."""
    waiting: str = ""
    """What is being done before the lineup is settled."""
    comparison: Comparison | None = None
    """Of the selection with the release that serves, until the selection takes its place."""
    problem: Failure | None = None
    """Why the manifest cannot be followed, such as a release that does not exist."""
    objectives: tuple[str, ...] = ()
    """The manifest's."""

    @property
    def served(self) -> list[Served]:
        return [each for each in (self.serving, self.canary) if each]

    @property
    def numbers(self) -> tuple[int | None, int | None, float]:
        """Of the release that serves and of the canary, and the canary's share."""
        return self.serving.number if self.serving else None, self.canary.number if self.canary else None, self.percent

    @property
    def current(self) -> int | None:
        """The release of the plan's outcome, once it is published."""
        return self.selection.number if self.selection else None

    @property
    def percent(self) -> float:
        """Of the callers, for the canary."""
        return self.standing.percent


def spec_of(release: Release, today: PortfolioSpec) -> PortfolioSpec:
    """The release's own model, prompts and training, with today's `serving`, `jobs` and `storage`."""
    own = parse_spec(release.spec)
    fields = {name: getattr(today, name) for name in PortfolioSpec.not_affecting(Affects.WORK | Affects.SELECTION)}
    serving = today.serving
    fitted = {
        "add_system_message": serving.add_system_message and own.prompts.system is not None,
        "mode": serving.mode if own.training.method == "lora" else "dedicated",
    }
    return own.model_copy(update={**fields, "serving": serving.model_copy(update=fitted)})
