"""Finds the work of earlier releases, which stored names without the settings behind them.

A name hashes the settings as they were written. So the other ways to write the same settings, and smaller numbers of
steps, are tried against the names that the store has.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from itertools import chain, combinations, islice, permutations, product

from palm_engine.core.digests import digest_of_text, text_of
from palm_engine.policies.names import canonical, names_of, setup_parts
from palm_engine.policies.recipes import corners
from palm_engine.records.reports import Sources
from palm_engine.rewards.builtin import builtin_scorer
from palm_engine.spec import Objective, PortfolioSpec, Training
from palm_engine.spec.base import Affects

# Every order of a transformer block's seven linear layers.
_MOST_SPELLINGS = 5040
_MOST_ORDERED = 7
_WEIGHTS_TRIED = 6
# Above this only multiples of 100 are tried, and as many of them at most.
_EVERY_STEP = 20_000
_GAP = "\0"


def guess(
    spec: PortfolioSpec, sources: Sources, weights: list[list[float]], calibrations: Container[str], policies: set[str]
) -> tuple[PortfolioSpec, dict[str, int]]:
    """The spec in the spelling that the store has work for, and the set-ups with fewer steps that it has."""

    def is_calibrated(candidate: PortfolioSpec) -> bool:
        return f"{names_of(candidate, sources).calibration}.json" in calibrations

    found = _first(is_calibrated, spec, _reward_spellings(spec))
    spec, modules = found or spec, spec.training.lora.target_modules
    # The orders of a longer list are too many to try, so its runs are stored under the sorted one.
    untrained = _with_modules(spec, sorted(modules)) if len(modules) > _MOST_ORDERED else spec
    if not policies:
        return untrained, {}
    has_runs = _has_runs(spec, weights, policies)
    orders = (_with_modules(spec, order) for order in (permutations(sorted(set(modules))) if found else ()))
    spec = _first(lambda each: has_runs(names_of(each, sources).setup), spec, orders) or untrained
    setups = _shorter_setups(spec, sources) if spec.training.schedule == "constant" else ()
    return spec, {setup: steps for setup, steps in setups if has_runs(setup)}


def _shorter_setups(spec: PortfolioSpec, sources: Sources) -> Iterator[tuple[str, int]]:
    (inputs, training), most = setup_parts(spec, sources), spec.training.steps
    named = _with_a_gap(inputs, training | {"steps": _GAP})
    by_default = digest_of_text(text_of(inputs, {key: value for key, value in training.items() if key != "steps"}))
    for steps in chain(range(1, min(most, _EVERY_STEP)), range(_EVERY_STEP, min(most, 100 * _EVERY_STEP), 100)):
        yield by_default if steps == Training.model_fields["steps"].default else named(str(steps)), steps


def _has_runs(spec: PortfolioSpec, weights: list[list[float]], policies: set[str]) -> Callable[[str], bool]:
    runs = [("p", _with_a_gap(_GAP, canonical(weight))) for weight in corners(spec) + weights[:_WEIGHTS_TRIED]]
    if spec.training.oracle == "joint":
        runs = [("j", _with_a_gap(_GAP, spec.training.joint.affecting(Affects.RUNS)))]
    return lambda setup: any(letter + named(f'"{setup}"') in policies for letter, named in runs)


def _with_a_gap(*parts: object) -> Callable[[str], str]:
    """The digest of these parts with some JSON in the gap. The text is written only once, for speed."""
    before, _, after = text_of(*parts).rpartition(text_of(_GAP)[1:-1])
    return lambda filling: digest_of_text(before + filling + after)


def _first(
    holds: Callable[[PortfolioSpec], bool], written: PortfolioSpec, others: Iterable[PortfolioSpec]
) -> PortfolioSpec | None:
    return next(filter(holds, chain([written], islice(others, _MOST_SPELLINGS))), None)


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


def _with_modules(spec: PortfolioSpec, modules: Iterable[str]) -> PortfolioSpec:
    lora = spec.training.lora.model_copy(update={"target_modules": list(modules)})
    return spec.model_copy(update={"training": spec.training.model_copy(update={"lora": lora})})
