"""A GRPO run for one weight."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from palm_engine.core.digests import digest
from palm_engine.policies.recipe import AnyRecipe, Recipe

if TYPE_CHECKING:
    from palm_engine.generation.sampling import Mixture
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Trained(Recipe):
    kind: str = "grpo"

    made_by = "train"

    @classmethod
    def at(cls, recipes: "Recipes", weight: list[float]) -> Recipe:
        system = [message] if (message := recipes.spec.system_at(weight)) else []
        return cls(id=f"p{digest(recipes.names.setup, weight, *system)}", weight=weight)

    def under(self, recipes: "Recipes") -> Recipe | None:
        """The same run under another set-up, from which this one can resume if that has fewer steps."""
        assert self.weight
        return Trained.at(recipes, self.weight)

    @property
    def start(self) -> str:
        """The policy whose parameters the run starts from, if not the base model's."""
        return ""


class OfExperts(Recipe):
    """For the oracles that train only each objective alone, and make the other policies from those *experts*."""

    experts: list[AnyRecipe]

    @classmethod
    def at(cls, recipes: "Recipes", weight: list[float]) -> Recipe:
        if sum(share > 0 for share in weight) == 1:
            return Trained.at(recipes, weight)
        kind = cls.model_fields["kind"].default
        name = digest(kind, [expert.id for expert in recipes.experts], weight)
        return cls(kind=kind, id=f"p{name}", weight=weight, experts=recipes.experts)

    @property
    def needs(self) -> Sequence[Recipe]:
        return self.experts

    def mixture(self, models: "Models") -> "Mixture":
        """The experts that the weight gives a share."""
        assert self.weight
        pairs = zip(self.weight, self.experts, strict=True)
        return [(share / sum(self.weight), expert.parameters(models)) for share, expert in pairs if share > 0]
