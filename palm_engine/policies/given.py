"""A model or an adapter that the user already has."""

from typing import TYPE_CHECKING, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.policies.recipe import Recipe
from palm_engine.records.reports import Measurement, Sources
from palm_engine.spec import Model, PortfolioSpec

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.generation.policies import Parameters
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Given(Recipe):
    kind: Literal["given"] = "given"
    index: int
    """In `spec.policies` or, when there is a weight, of the objective whose expert it is."""

    is_trained = False

    @classmethod
    def of(cls, recipes: "Recipes", index: int, weight: list[float] | None = None) -> Self:
        pin = recipes.sources.experts[index] if weight else recipes.sources.policies[index]
        assert pin
        return cls(id=f"p{digest(recipes.names.setup, pin.digest, weight)}", weight=weight, index=index)

    def parameters(self, models: "Models") -> "Parameters":
        pin = (models.sources.experts if self.weight else models.sources.policies)[self.index]
        assert pin
        return models.given(self.model(models.workspace.spec), pin)

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        parameters = self.parameters(models)
        measured = models.measure(evaluator, [(1.0, parameters)])
        return models.with_artifact(measured, parameters, self.model(models.workspace.spec))

    def located(self, measured: Measurement, spec: PortfolioSpec, sources: Sources) -> Measurement:
        if not measured.artifact or measured.artifact.stored:
            return measured
        artifact = measured.artifact.model_copy(update={"location": self.model(spec).name})
        return measured.model_copy(update={"artifact": artifact})

    def model(self, spec: PortfolioSpec) -> Model:
        model = spec.objectives[self.index].expert if self.weight else spec.policies[self.index].model
        assert model
        return model
