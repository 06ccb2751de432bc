"""Multi-objective decoding: the experts' logits are mixed by the weight at every token."""

from typing import TYPE_CHECKING, Literal

from palm_engine.policies.recipe import Recipe
from palm_engine.policies.trained import OfExperts, Trained
from palm_engine.records.reports import Measurement

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Mixed(OfExperts):
    kind: Literal["mod"] = "mod"

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        return models.measure(evaluator, self.mixture(models))

    def replacement(self, recipes: "Recipes") -> Recipe:
        """It has no parameters to serve, so GRPO trains its weight."""
        assert self.weight
        return recipes.stored_or_new(Trained, self.weight)
