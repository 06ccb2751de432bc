"""What every kind of policy can say about itself. The defaults are those of one whose parameters are in the store."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, SerializeAsAny

from palm_engine.records.base import Kinded
from palm_engine.records.reports import Measurement, Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.endpoints import Endpoint

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.generation.policies import Parameters
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Recipe(Kinded):
    id: str
    """A hash of all that determines the policy. The store keeps it under `policies/<id>/`."""
    weight: list[float] | None = None
    """What it is made for."""

    made_by: ClassVar[Literal["train", "derive"] | None] = None
    """The kind of task that stores its parameters, if any does."""
    is_trained: ClassVar[bool] = True
    """It exists only because this Portfolio trains."""
    is_local: ClassVar[bool] = True
    """PALM runs the model itself."""

    @classmethod
    def at(cls, recipes: "Recipes", weight: list[float]) -> "Recipe":
        """The policy for a canonical weight, where this kind is `training.oracle`."""
        raise NotImplementedError

    @property
    def origin(self) -> str:
        """As the outcome and the status call it."""
        return self.kind

    @property
    def needs(self) -> Sequence["Recipe"]:
        """Those whose parameters must be there first."""
        return ()

    @property
    def run(self) -> str:
        """The training run whose curves and effort are this policy's."""
        return self.id

    def lineage(self) -> Iterator["Recipe"]:
        """Itself, and all that it is made from."""
        yield self
        for need in self.needs:
            yield from need.lineage()

    def replacement(self, recipes: "Recipes") -> "Recipe | None":
        """What is served in its place if it survives."""
        return None

    def refinement(self, recipes: "Recipes") -> "Recipe | None":
        """What is made from it if it survives, and served if that measures better."""
        return None

    def system_in(self, spec: PortfolioSpec) -> str | None:
        """The system message that is part of the policy."""
        return spec.system_at(self.weight) if self.weight else None

    def derive(self, models: "Models", folder: Path) -> None:
        raise NotImplementedError

    def parameters(self, models: "Models") -> "Parameters":
        return models.stored(self.id)

    def evaluate(self, evaluator: "Evaluator") -> Measurement:
        from palm_engine.policies.models import loaded

        with loaded(evaluator.workspace, evaluator.sources) as models:
            return self.measure(models, evaluator)

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        parameters = self.parameters(models)
        measured = models.measure(evaluator, [(1.0, parameters)], self.system_in(models.workspace.spec))
        return models.with_effort(models.with_artifact(measured, parameters, self.id), self.id, self.run)

    def located(self, measured: Measurement, spec: PortfolioSpec, sources: Sources) -> Measurement:
        """A result is named by content, so the place that it gives for the user's own model may be an earlier one."""
        return measured

    def endpoints(self, spec: PortfolioSpec) -> list[Endpoint]:
        """The hosted models that it calls, whose keys its Job needs."""
        return []

    def serving_fields(self, spec: PortfolioSpec) -> dict[str, Any]:
        """What the outcome's policy needs, besides its measurement, to be served."""
        return {"system": self.system_in(spec)}


AnyRecipe = Annotated[SerializeAsAny[Recipe], BeforeValidator(Recipe.of_its_kind)]
