"""A finished selection that never changes."""

from datetime import datetime
from typing import Any, NamedTuple, Self

from palm_engine.core.errors import InputError
from palm_engine.records.base import Part, Record
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Names, Sources
from palm_engine.records.standing import ReleaseSummary


class Identity(Part):
    """Which Portfolio of those that share a store."""

    name: str
    namespace: str = "default"
    is_local: bool = False
    """It is run by `palm run`, which must not move the releases of the same manifest on a cluster."""

    @classmethod
    def at(cls, path: str) -> Self:
        scope, _, name = path.partition("/")
        return cls(name=name, namespace=scope.removeprefix("_"), is_local=scope.startswith("_"))

    @property
    def path(self) -> str:
        """No namespace can start with an underscore."""
        return f"{'_' * self.is_local}{self.namespace}/{self.name}"


class SharedObjective(NamedTuple):
    name: str
    old: int
    new: int
    has_its_reward: bool


class Release(Record):
    number: int
    key: str
    """A hash of what callers get from it. The same selection is not published twice in a row."""
    date: datetime
    spec: dict[str, Any]
    """The manifest's work and selection, where they differ from v1alpha1's defaults. Inline prompts are left out."""
    sources: Sources
    names: Names
    rewards: list[str]
    """For each objective, a hash of what determines its scores."""
    units: list[float] | None = None
    """The calibration's; None if the store had none."""
    settings: dict[str, str] = {}
    """By field, its value or a hash of its content, from which the next release's `changes` are found."""
    changes: list[str] = []
    """How those differ from the release before it."""
    outcome: Outcome

    @property
    def summary(self) -> ReleaseSummary:
        sources, outcome, prompts = self.sources, self.outcome, self.spec["prompts"]

        def of_prompts(use: str, count: int, digest: str) -> dict[str, Any]:
            places = [source.get("file") or source.get("dataset") or "(inline)" for source in prompts.get(use, ())]
            return {"sources": places, "count": count, "digest": digest}

        return ReleaseSummary(
            number=self.number,
            date=self.date.replace(microsecond=0),
            survivors=outcome.survivors,
            names=[policy.label for policy in outcome.portfolio],
            objectives=outcome.objectives,
            changes=self.changes,
            trained_from={
                "model": {"name": self.spec.get("model", {}).get("name"), "digest": sources.model.digest},
                "train": of_prompts("train", sources.train_count, sources.train_prompts),
                "evaluation": of_prompts("evaluation", sources.evaluation_count, sources.evaluation_prompts),
            },
        )

    def objectives_shared_with(self, old: "Release") -> list[SharedObjective]:
        """By name or, where one was renamed, by its reward."""
        old_names, names = ([name.lower() for name in each.outcome.objectives] for each in (old, self))
        renamed = {reward: at for at, reward in enumerate(old.rewards) if old_names[at] not in names}
        shared = []
        for at, name in enumerate(self.outcome.objectives):
            was = old_names.index(names[at]) if names[at] in old_names else renamed.pop(self.rewards[at], None)
            if was is not None:
                shared.append(SharedObjective(name, was, at, old.rewards[was] == self.rewards[at]))
        if not shared:
            raise InputError("they have no objective in common")
        return shared

    def cut_down(self) -> Self:
        """With no more of the pool than its survivors."""
        return self.model_copy(update={"outcome": self.outcome.model_copy(update={"pool": self.outcome.portfolio})})
