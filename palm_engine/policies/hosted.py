"""A model behind an OpenAI-compatible API, with or without a system message."""

from typing import TYPE_CHECKING, Any, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.policies.recipe import Recipe
from palm_engine.records.reports import Measurement
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.endpoints import Endpoint

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class Hosted(Recipe):
    kind: Literal["hosted"] = "hosted"
    index: int
    """In `spec.policies`. The endpoint's address and key can change while the policy stays the same."""

    is_trained = False
    is_local = False

    @classmethod
    def of(cls, recipes: "Recipes", index: int) -> Self:
        policy = recipes.spec.policies[index]
        assert policy.endpoint
        name = digest("hosted", recipes.names.calibration, policy.endpoint.identity(), policy.system)
        return cls(id=f"p{name}", index=index)

    def evaluate(self, evaluator: "Evaluator") -> Measurement:
        from palm_engine.evaluation.hosted import measure_hosted

        spec = evaluator.workspace.spec
        if not spec.has_model:
            return measure_hosted(evaluator, spec.policies[self.index])
        return super().evaluate(evaluator)

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        """Beside a base model, it answers the prompts that fit that, and its answers are counted in those tokens."""
        from palm_engine.evaluation.hosted import measure_hosted

        models.calibrate(evaluator)
        policy = models.workspace.spec.policies[self.index]
        return measure_hosted(evaluator, policy, models.evaluation_prompts(), models.base.tokenizer)

    def endpoints(self, spec: PortfolioSpec) -> list[Endpoint]:
        return [policy.endpoint for policy in spec.policies if policy.endpoint]

    def serving_fields(self, spec: PortfolioSpec) -> dict[str, Any]:
        policy = spec.policies[self.index]
        return {"system": policy.system, "endpoint": policy.endpoint and policy.endpoint.changed()}
