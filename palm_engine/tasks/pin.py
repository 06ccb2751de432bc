"""Pins the models, the rewards' code and the prompts."""

from typing import Any, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.records.reports import Sources
from palm_engine.spec import Objective, PortfolioSpec
from palm_engine.spec.base import Affects
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, Task


class PinSources(Task):
    kind: Literal["pin"] = "pin"
    refresh: str = ""
    """A new token looks at the hub again instead of keeping the pinned commits."""

    runs_on = Needs.INPUTS
    reports = Sources

    @classmethod
    def of(cls, spec: PortfolioSpec, refresh: str) -> Self:
        name = pin_id(spec, [_pinned_part(objective) for objective in spec.objectives], refresh)
        return cls(id=name, refresh=refresh, reason="the model, rewards and prompts are not pinned yet")

    def perform(self, workspace: Workspace) -> Sources:
        from palm_engine.inputs.model_cache import download_models
        from palm_engine.inputs.pinning import pin_sources

        sources = pin_sources(workspace, self.refresh)
        if workspace.spec.storage.model_cache:
            download_models(workspace.spec, sources)
        if sources.model.adapter:
            # Otherwise the first task that loads the model would merge it, while holding a GPU.
            from palm_engine.generation.base import store_starting_model

            store_starting_model(workspace, sources.model)
        return sources


def pin_id(spec: PortfolioSpec, objectives: list[dict[str, Any]], refresh: str) -> str:
    base, *policies = (model and model.changed() for model in (spec.base_model, *(p.model for p in spec.policies)))
    return f"s{digest(base, objectives, spec.prompts.affecting(Affects.INPUTS), policies, refresh)}"


def _pinned_part(objective: Objective) -> dict[str, Any]:
    part = {field: getattr(objective, field).affecting(Affects.INPUTS) for field in objective.affecting(Affects.INPUTS)}
    # Pinning tells scorers of one version apart by their objectives' names.
    return part | {"name": objective.name} if objective.http and objective.http.version else part
