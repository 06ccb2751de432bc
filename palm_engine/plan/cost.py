"""What a spec costs in all, and how much of that is left."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from palm_engine.plan.runs import Run, Runs
from palm_engine.policies import Recipe, Recipes
from palm_engine.policies.recipes import corners, fixed_weights
from palm_engine.records.reports import Pin, Sources
from palm_engine.spec import PortfolioSpec


@dataclass(frozen=True)
class Cost:
    runs: int
    evaluations: int
    exact: bool
    """Otherwise these are upper limits."""


class Training(NamedTuple):
    steps: int
    weight: list[float] | None
    """None for a joint run, and for a survivor that is not chosen yet."""


@dataclass(frozen=True)
class Workload:
    trainings: list[Training]
    evaluations: int
    hosted: int
    """How many of the evaluations are of hosted models."""
    stored: int
    """How many sets of parameters the store gets."""
    exact: bool
    """Otherwise these are upper limits."""


def cost(spec: PortfolioSpec) -> Cost:
    work = workload(spec)
    return Cost(len(work.trainings), work.evaluations, work.exact)


def workload(spec: PortfolioSpec) -> Workload:
    recipes, count = Recipes(spec, _unpinned(spec)), len(spec.objectives)
    # Any different weights cost what those of an adaptive search will.
    inner = ([1.0 + number, *[1.0] * (count - 1)] for number in range(spec.search.max_runs - count))
    pool = [recipe for recipe, _ in recipes.pool([*corners(spec), *inner] if spec.is_adaptive else fixed_weights(spec))]
    made = {each.id: each for recipe in pool for each in recipe.lineage() if each.made_by}.values()
    steps, most = spec.training.steps, spec.selection.max_policies
    survivors = [Training(steps, None) for recipe in pool if recipe.replacement(recipes)][:most]
    survivors += [Training(spec.training.joint.refine_steps, None) for recipe in pool if recipe.refinement(recipes)][
        :most
    ]
    return Workload(
        trainings=[Training(steps, each.weight) for each in made if each.made_by == "train"] + survivors,
        evaluations=spec.has_model + len(pool) + len(survivors),
        hosted=sum(not recipe.is_local for recipe in pool),
        stored=len(made) + len(survivors),
        exact=not spec.is_adaptive and not survivors,
    )


def _unpinned(spec: PortfolioSpec) -> Sources:
    """As if each of the user's models had a content of its own."""
    return Sources(
        model=Pin(digest=""),
        rewards=[Pin(digest="")] * len(spec.objectives),
        experts=[objective.expert and Pin(digest=objective.name) for objective in spec.objectives],
        policies=[Pin(digest=policy.name) for policy in spec.policies],
        train_prompts="",
        evaluation_prompts="",
        train_count=0,
        evaluation_count=0,
    )


def _training_runs(recipes: Iterable[Recipe]) -> set[str]:
    return {each.id for recipe in recipes for each in recipe.lineage() if each.made_by == "train"}


@dataclass(frozen=True)
class Estimate:
    stored: Cost
    left: Cost
    resumed_steps: list[int]
    """For each of the runs left that has a start in the store, the steps that it is spared."""
    changes: list[str]

    def __str__(self) -> str:
        stored, left = self.stored, self.left
        usable = f"{_count(stored.runs, 'trained policy')} and {_count(stored.evaluations, 'evaluation')}"
        has = f"For this manifest, the store has {usable}."
        if not (stored.runs or stored.evaluations):
            has = "None of the store's work can be used for this manifest."
        if not (left.runs or left.evaluations):
            return f"{has} Nothing is left to train or evaluate."
        limit = "" if left.exact else "at most "
        text = f"{has} Left to do: {limit}{_count(left.runs, 'training run')}"
        if steps := sorted(self.resumed_steps):
            span = f"step {steps[0]}" if steps[0] == steps[-1] else f"steps {steps[0]} to {steps[-1]}"
            text += f" ({len(steps)} resuming from {span})"
        text += f" and {limit}{_count(left.evaluations, 'evaluation')}."
        return f"{text} Changed: {'; '.join(self.changes)}." if self.changes else text


def estimate(all_runs: Runs, runs: list[Run], is_whole: bool, changes: list[str]) -> Estimate:
    """`runs` include the base model's. Unless they are whole, the search or the selection may add more."""
    lacking = [each for run in runs if not run.measurement for each in all_runs.lacking(run.recipe)]
    untrained = dict.fromkeys(each.id for each in lacking if each.made_by == "train")
    trained = _training_runs(run.recipe for run in runs) - untrained.keys()
    stored = Cost(len(trained), sum(run.measurement is not None for run in runs), exact=True)
    left = Cost(len(untrained), len(runs) - stored.evaluations, exact=True)
    if not is_whole:
        total = cost(all_runs.recipes.spec)
        more = (total.runs - stored.runs, total.evaluations - stored.evaluations)
        left = Cost(max(left.runs, more[0]), max(left.evaluations, more[1]), exact=False)
    return Estimate(stored, left, [step for policy in untrained if (step := all_runs.resumes.get(policy))], changes)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun if number == 1 else (noun + 's').replace('ys', 'ies')}"
