"""The base model, or a model that the user gave, with a system message. Its KL is from the bare base model."""

from typing import TYPE_CHECKING, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.policies.base import Base
from palm_engine.policies.given import Given
from palm_engine.policies.recipe import Recipe
from palm_engine.records.reports import Measurement, Sources
from palm_engine.spec import PortfolioSpec

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.generation.policies import Parameters
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Prompted(Recipe):
    kind: Literal["prompted"] = "prompted"
    on: Base | Given
    system: str

    is_trained = False

    @classmethod
    def of(cls, recipes: "Recipes", on: Base | Given, system: str) -> Self:
        # Its value holds the KL penalty, which the base model's name leaves out.
        return cls(id=f"p{digest('prompted', on.id, system, recipes.spec.training.beta)}", on=on, system=system)

    def parameters(self, models: "Models") -> "Parameters":
        return self.on.parameters(models)

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        if isinstance(self.on, Base):
            return models.measure(evaluator, [], self.system)
        parameters = self.on.parameters(models)
        measured = models.measure(evaluator, [(1.0, parameters)], self.system)
        return models.with_artifact(measured, parameters, self.on.model(models.workspace.spec))

    def located(self, measured: Measurement, spec: PortfolioSpec, sources: Sources) -> Measurement:
        return self.on.located(measured, spec, sources)

    def system_in(self, spec: PortfolioSpec) -> str:
        return self.system
