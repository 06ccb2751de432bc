"""Scores a policy's responses to the evaluation prompts. For the base model, it first measures the reward scale."""

from typing import Self

from palm_engine.policies import Recipe, Recipes
from palm_engine.portfolio.rounds import Rounds
from palm_engine.records.reports import Measurement, Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, PolicyTask, import_models


class Evaluate(PolicyTask):
    kind: str = "evaluate"
    prompt_count: int | None = None
    """For rounds: only this many prompts, from the first in a fixed random order. Stored scores cost nothing."""

    runs_on = Needs.EVALUATION
    shares_jobs = True

    @classmethod
    def of(cls, recipes: Recipes, recipe: Recipe, prompt_count: int | None = None, reason: str = "") -> Self:
        return cls(
            id=recipes.names.result(recipe.id, prompt_count),
            reason=reason or "the policy has no result on these prompts and settings",
            sources=recipes.sources,
            recipe=recipe,
            names=recipes.names,
            prompt_count=prompt_count,
        )

    def loads_a_model(self, spec: PortfolioSpec) -> bool:
        return self.recipe.is_local or any(objective.model for objective in spec.objectives)

    def perform(self, workspace: Workspace) -> Measurement:
        if workspace.spec.needs_torch or self.recipe.is_local:
            import_models(workspace)
        from palm_engine.evaluation.evaluator import Evaluator

        evaluator = Evaluator(workspace, self.pinned, self.names, self.policy, self.id, self.prompt_count)
        return self.recipe.evaluate(evaluator)


class Calibrate(Evaluate):
    kind: str = "calibrate"

    shares_jobs = False

    @property
    def lease(self) -> str:
        """Portfolios with different evaluations share one calibration."""
        return self.policy


def rounds_of(spec: PortfolioSpec, sources: Sources) -> Rounds | None:
    if (bound := spec.selection.bound) is None:
        return None
    most = min(bound.max_prompts or sources.evaluation_count, sources.evaluation_count)
    return Rounds(min(bound.first_prompts, most), most)
