"""How far the ledger has each policy of a spec, and which task comes next for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from palm_engine.core.digests import digest
from palm_engine.policies import Recipe, Recipes, Trained
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import weight_name
from palm_engine.records.reports import Failure, Inventory, Measurement, Sources, policy_of
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks import Calibrate, Derive, Evaluate, Task, Train
from palm_engine.tasks.inventory import shorter_recipes, shorter_runs


@dataclass(frozen=True)
class Run:
    task: Task
    """The evaluation of its policy, which is its last task. Among a plan's failures, any task."""
    report: Measurement | Failure | None
    name: str = ""
    """The user's name for a policy that they listed."""
    due: Task | None = None
    """Its next task; None once it has a report, and while an expert that it needs has failed."""

    @property
    def id(self) -> str:
        return self.name or self.task.policy or self.task.id

    def label(self, objectives: Sequence[str]) -> str:
        """What people read, with the id that names its logs."""
        if self.task.origin == "base":
            return f"base model ({self.id})"
        return f"{weight_name(objectives, self.task.weight)} ({self.id})" if self.task.weight else self.id

    @property
    def evaluation(self) -> Evaluate:
        assert isinstance(self.task, Evaluate)
        return self.task

    @property
    def recipe(self) -> Recipe:
        return self.evaluation.recipe

    @property
    def measurement(self) -> Measurement | None:
        return self.report if isinstance(self.report, Measurement) else None

    @property
    def failure(self) -> Failure | None:
        return self.report if isinstance(self.report, Failure) else None

    @property
    def awaits_evaluation(self) -> bool:
        return self.due is not None and self.due.kind == "evaluate"


class Runs:
    def __init__(
        self,
        spec: PortfolioSpec,
        sources: Sources,
        ledger: Ledger,
        inventory: Inventory | None,
        first_prompts: int | None = None,
    ) -> None:
        """With `first_prompts`, policies are evaluated in rounds, and a run ends with the first."""
        self.first_prompts, self._reports = first_prompts, ledger.reports
        self.lost = set(inventory.lost if inventory else ())
        self.resumes = inventory.resumes if inventory else {}
        # A policy that was evaluated with any settings is in the store, unless the store says otherwise.
        measured = (policy_of(task) for task, report in ledger.reports.items() if isinstance(report, Measurement))
        known = {*ledger.policies, *measured}
        self._stored = known - self.lost
        names = inventory.names if inventory else None
        self.recipes = Recipes(spec, sources, names, known | self.lost | self.resumes.keys())
        self._shorter = shorter_recipes(self.recipes, inventory.shorter_setups if inventory else {})
        self._making: dict[str, Task] = {}
        self.key = digest(spec.training.oracle, [expert.id for expert in self.recipes.experts])

    def base(self) -> Run | None:
        base = self.recipes.base
        return self._reported(Calibrate.of(self.recipes, base, self.first_prompts)) if base else None

    def at(self, weight: list[float]) -> Run:
        return self.of(self.recipes.at(weight))

    def is_measured(self, weight: list[float]) -> bool:
        result = self.recipes.names.result(self.recipes.at(weight).id, self.first_prompts)
        return isinstance(self._reports.get(result), Measurement)

    def pool(self, weights: list[list[float]]) -> list[Run]:
        return [self.of(recipe, name) for recipe, name in self.recipes.pool(weights)]

    def of(self, recipe: Recipe, name: str = "") -> Run:
        run = self._reported(Evaluate.of(self.recipes, recipe, self.first_prompts), name)
        if recipe.id in self.lost and isinstance(failure := self._reports.get(recipe.id), Failure):
            return Run(run.task, failure, name)
        if run.measurement:
            return replace(run, report=recipe.located(run.measurement, self.recipes.spec, self.recipes.sources))
        return run if run.report else self.unmade(run) or run

    def continued(self, run: Run, prompts: int | None) -> Run:
        """A measured run in a later round of evaluation."""
        if not (prompts and run.measurement) or prompts == self.first_prompts:
            return run
        reason = "the gap bound is above its target, and the policy still matters"
        later = self._reported(Evaluate.of(self.recipes, run.recipe, prompts, reason), run.name)
        if later.measurement:
            return replace(later, report=later.measurement.model_copy(update={"artifact": run.measurement.artifact}))
        return (later.due and self.unmade(later)) or later

    def unmade(self, run: Run) -> Run | None:
        """The run as one that waits for its parameters; None if the store has all that it needs."""
        if not (lacking := self.lacking(run.recipe)):
            return None
        for recipe in lacking:
            if isinstance(failure := self._reports.get(recipe.id), Failure):
                # An expert is in the pool, where its failure is counted once.
                return Run(run.task, failure if recipe is run.recipe or not recipe.weight else None, run.name)
        results = (self.recipes.names.result(need.id, self.first_prompts) for need in run.recipe.needs)
        if any(isinstance(self._reports.get(result), Failure) for result in results):
            return Run(run.task, None, run.name)
        return Run(run.task, None, run.name, self._task_that_makes(lacking[0]))

    def lacking(self, recipe: Recipe) -> list[Recipe]:
        """What must be stored before this policy can answer, in the order in which it is made."""
        if recipe.made_by and recipe.id in self._stored:
            return []
        return [each for need in recipe.needs for each in self.lacking(need)] + ([recipe] if recipe.made_by else [])

    def _reported(self, evaluation: Evaluate, name: str = "") -> Run:
        report, spec = self._reports.get(evaluation.id), self.recipes.spec
        if isinstance(report, Measurement):
            return Run(evaluation, report if spec.compares_kl else report.without_kl(spec.training.beta), name)
        return Run(evaluation, report, name) if isinstance(report, Failure) else Run(evaluation, None, name, evaluation)

    def _task_that_makes(self, recipe: Recipe) -> Task:
        if recipe.id not in self._making:
            names, is_lost = self.recipes.names, recipe.id in self.lost
            reason = "the store has no policy for this weight"
            fields: dict[str, object] = {
                "id": recipe.id,
                "reason": reason if recipe.weight else "every weight's policy is derived from this run",
                "sources": self.recipes.sources,
                "recipe": recipe,
                "names": names,
                "result": names.result(recipe.id, self.first_prompts) if recipe.weight else "",
            }
            if is_lost:
                fields |= {"is_lost": True, "reason": "its parameters in the store are missing or damaged"}
            if isinstance(recipe, Trained):
                fields["shorter_runs"] = shorter_runs(recipe, self._shorter)
            self._making[recipe.id] = (Train if recipe.made_by == "train" else Derive).model_validate(fields)
        return self._making[recipe.id]
