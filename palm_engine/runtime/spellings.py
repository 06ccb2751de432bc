"""Finds stored work whose settings mean the same as a spec's, or differ only in the number of steps.

Names hash settings as they are written, and stored names can never change. So the other ways to write the same
settings are tried against the names that the store has.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, combinations, islice, permutations, product
from typing import Any, NamedTuple

from palm_engine.core.oracles import oracle_named
from palm_engine.plan.naming import Namer, joint_run, names_of, trained_policy
from palm_engine.records.reports import Sources
from palm_engine.rewards.builtin import builtin_scorer
from palm_engine.spec import Objective, PortfolioSpec

# Every order of a transformer block's seven linear layers.
_MOST_SPELLINGS = 5040
_MOST_ORDERED = 7
_WEIGHTS_TRIED = 6


class StoredNames(NamedTuple):
    calibrations: set[str]
    policies: set[str]
    results: set[str]


def as_stored(spec: PortfolioSpec, sources: Sources, weights: list[list[float]], stored: StoredNames) -> PortfolioSpec:
    """The spec in the spelling that the store has work for; as it is written, if the store has that or none."""

    def is_calibrated(candidate: PortfolioSpec) -> bool:
        return f"{names_of(candidate, sources).calibration}.json" in stored.calibrations

    def is_trained(candidate: PortfolioSpec) -> bool:
        return _has_runs(candidate, sources, weights, stored)

    def is_evaluated(candidate: PortfolioSpec) -> bool:
        return Namer(candidate, sources).base().id in stored.results

    spec = _first(is_calibrated, spec, _reward_spellings(spec)) or spec
    modules = spec.training.lora.target_modules
    # The orders of a longer list are too many to try, so its runs are stored under the sorted one.
    untrained = _with_modules(spec, sorted(modules)) if len(modules) > _MOST_ORDERED else spec
    orders = permutations(sorted(set(modules))) if is_calibrated(spec) and stored.policies else ()
    spec = _first(is_trained, spec, (_with_modules(spec, order) for order in orders)) or untrained
    return _first(is_evaluated, spec, _evaluation_spellings(spec)) or spec


def shorter_setups(
    spec: PortfolioSpec, sources: Sources, weights: list[list[float]], stored: StoredNames
) -> dict[str, int]:
    """Under any other schedule, the rate at every step depends on the number of steps."""
    if spec.training.schedule != "constant" or not stored.policies:
        return {}
    shorter = (_with(spec, "training", steps=steps) for steps in range(1, spec.training.steps))
    return {
        names_of(each, sources).setup: each.training.steps
        for each in shorter
        if _has_runs(each, sources, weights, stored)
    }


def _first(
    holds: Callable[[PortfolioSpec], bool], written: PortfolioSpec, others: Iterable[PortfolioSpec]
) -> PortfolioSpec | None:
    return next(filter(holds, chain([written], islice(others, _MOST_SPELLINGS))), None)


def _has_runs(spec: PortfolioSpec, sources: Sources, weights: list[list[float]], stored: StoredNames) -> bool:
    count, setup = len(spec.objectives), names_of(spec, sources).setup
    if oracle_named(spec.training.oracle).is_joint:
        return joint_run(setup, spec) in stored.policies
    experts = [[float(index == objective) for index in range(count)] for objective in range(count)]
    return any(trained_policy(setup, weight) in stored.policies for weight in experts + weights[:_WEIGHTS_TRIED])


def _reward_spellings(spec: PortfolioSpec) -> Iterator[PortfolioSpec]:
    for objectives in product(*map(_with_and_without_defaults, spec.objectives)):
        yield spec.model_copy(update={"objectives": list(objectives)})


def _with_and_without_defaults(objective: Objective) -> list[Objective]:
    if not objective.builtin:
        return [objective]
    scorer = builtin_scorer(objective.builtin)
    needed = {name: objective.builtin.options[name] for name in scorer.changed()}
    defaults = [item for item in scorer.model_dump(mode="json", exclude_none=True).items() if item[0] not in needed]
    subsets = chain.from_iterable(combinations(defaults, size) for size in range(len(defaults) + 1))
    builtins = (objective.builtin.model_copy(update={"options": needed | dict(subset)}) for subset in subsets)
    return [objective.model_copy(update={"builtin": builtin}) for builtin in builtins]


def _evaluation_spellings(spec: PortfolioSpec) -> Iterator[PortfolioSpec]:
    """Two fields of the evaluation default to the training's."""

    def same(field: str) -> list[Any]:
        own, default = getattr(spec.evaluation, field), getattr(spec.training, field)
        return [None, default] if own in (None, default) else [own]

    for max_tokens, temperature in product(same("max_tokens"), same("temperature")):
        yield _with(spec, "evaluation", max_tokens=max_tokens, temperature=temperature)


def _with_modules(spec: PortfolioSpec, modules: Iterable[str]) -> PortfolioSpec:
    return _with(spec, "training", lora=spec.training.lora.model_copy(update={"target_modules": list(modules)}))


def _with(spec: PortfolioSpec, section: str, **fields: Any) -> PortfolioSpec:
    return spec.model_copy(update={section: getattr(spec, section).model_copy(update=fields)})
