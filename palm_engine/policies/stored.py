"""Recipes in the store: beside each policy, and under `setups/`, where a spec finds work that it spells otherwise."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

from palm_engine.core.digests import digest
from palm_engine.evaluation.calibration import calibration_key
from palm_engine.policies.names import names_of, reward_identity
from palm_engine.policies.recipe import AnyRecipe, Recipe
from palm_engine.records.base import Record
from palm_engine.records.reports import Names, Sources
from palm_engine.spec import Objective, PortfolioSpec
from palm_engine.spec.base import Affects
from palm_engine.store import Store


class StoredRecipe(Record):
    recipe: AnyRecipe
    names: Names
    spec: dict[str, Any]
    """The base model, the objectives, the prompts' sources and the training, where they differ from the defaults.
    Inline prompts are only counted."""
    sources: Sources
    """What those were pinned to, and how many prompts there were."""
    date: datetime


class Setup(Record):
    """One way to train, within a *family*: all that shares a base model, rewards, prompts and a reward scale."""

    names: Names
    optimiser: str
    """A hash of the other training settings but `steps`, in one spelling."""
    steps: int
    prompt_limit: int


class _Calibrated(Record):
    prompt_limit: int
    longest_prompt: int | None
    """Among the training prompts, in tokens. None if some were left out for their length."""


class Kin(NamedTuple):
    """What the store's set-ups say about one spec."""

    names: Names | None
    """Those of the work that it can use, if there is any."""
    shorter: dict[str, int]
    """The set-ups that differ from it only in having fewer steps, and those steps."""
    is_complete: bool
    """Otherwise an earlier release may have stored such work with no set-up."""


def recipe_key(policy: str) -> str:
    return f"policies/{policy}/recipe.json"


def note_recipe(store: Store, spec: PortfolioSpec, sources: Sources, names: Names, recipe: Recipe) -> None:
    """Before the policy is made, so that an interrupted run is found too."""
    settings = spec.changed(*(set(PortfolioSpec.model_fields) - {"base_model", "objectives", "prompts", "training"}))
    for source in (*settings["prompts"].get("train", ()), *settings["prompts"].get("evaluation", ())):
        if "inline" in source:
            source["inline"] = len(source["inline"])
    date = datetime.now(UTC).replace(microsecond=0)
    stored = StoredRecipe(recipe=recipe, names=names, spec=settings, sources=sources, date=date)
    store.write(recipe_key(recipe.id), stored)
    note_setup(store, spec, sources, names)
    # A policy's name is a hash, so without this a search that has lost its ledger could not find its runs.
    if recipe.weight:
        note_weight(store, names.setup, recipe.weight)


def note_setup(store: Store, spec: PortfolioSpec, sources: Sources, names: Names) -> None:
    if not store.exists(key := f"{_family(spec, sources)}/{names.setup}.json"):
        limit, steps = spec.prompts.max_tokens, spec.training.steps
        store.write(key, Setup(names=names, optimiser=optimiser_of(spec), steps=steps, prompt_limit=limit))


def note_calibration(store: Store, spec: PortfolioSpec, sources: Sources, names: Names, longest: int | None) -> None:
    """From here on, every run with this calibration has its set-up in the store."""
    calibrated = _Calibrated(prompt_limit=spec.prompts.max_tokens, longest_prompt=longest)
    store.write(f"{_family(spec, sources)}/calibrations/{names.calibration}.json", calibrated)
    note_setup(store, spec, sources, names)


def kin_of(store: Store, spec: PortfolioSpec, sources: Sources) -> Kin:
    folder, limit, written = _family(spec, sources), spec.prompts.max_tokens, names_of(spec, sources)
    stored = [store.read_if_whole(f"{folder}/{name}", Setup) for name in store.names(folder) if name.endswith(".json")]
    calibrations = {
        name.removesuffix(".json"): store.read_if_whole(f"{folder}/calibrations/{name}", _Calibrated)
        for name in store.names(f"{folder}/calibrations")
    }

    # Work without recipes under this very limit comes before any that was begun since under another.
    is_older = written.calibration not in calibrations and store.exists(calibration_key(written.calibration))

    def has_the_same_prompts(setup: Setup) -> bool:
        made = None if is_older else calibrations.get(setup.names.calibration)
        return setup.prompt_limit == limit or bool(made and made.longest_prompt and made.longest_prompt <= limit)

    setups = [setup for setup in stored if setup and has_the_same_prompts(setup)]
    setups.sort(key=lambda setup: (setup.names.setup != written.setup, setup.prompt_limit != limit))
    is_complete = bool(setups) and all(calibrations.get(setup.names.calibration) for setup in setups)
    optimiser, steps = optimiser_of(spec), spec.training.steps
    alike = [setup for setup in setups if setup.optimiser == optimiser]
    same = next((setup for setup in alike if setup.steps == steps), None)
    # Under any other schedule, the rate at every step depends on the number of steps.
    resumable = alike if spec.training.schedule == "constant" else []
    shorter = {setup.names.setup: setup.steps for setup in resumable if setup.steps < steps}
    if not (same or is_complete):
        return Kin(None, shorter, is_complete)
    calibration = (same or (alike or setups)[0]).names.calibration
    made = calibrations.get(calibration)
    # Another limit leaves the training prompts as they were, but perhaps not the evaluation's.
    evaluation = digest(written.evaluation, limit)[:8] if made and made.prompt_limit != limit else written.evaluation
    names = Names(setup=same.names.setup if same else written.setup, calibration=calibration, evaluation=evaluation)
    return Kin(names, shorter, is_complete)


def optimiser_of(spec: PortfolioSpec) -> str:
    training = spec.training
    lora = training.lora.model_copy(update={"target_modules": sorted(set(training.lora.target_modules))})
    return digest(training.affecting(Affects.RUNS, "steps", "lora"), training.method == "lora" and lora.changed())


class _Tried(Record):
    weight: list[float]


def note_weight(store: Store, setup: str, weight: list[float]) -> None:
    if not store.exists(key := f"weights/{setup}/{digest(weight)}.json"):
        store.write(key, _Tried(weight=weight))


def noted_weight(store: Store, key: str) -> list[float] | None:
    tried = store.read_if_whole(key, _Tried)
    return tried.weight if tried else None


def _family(spec: PortfolioSpec, sources: Sources) -> str:
    pinned = zip(map(_without_default_options, spec.objectives), sources.rewards, strict=True)
    rewards = [reward_identity(objective, pin) for objective, pin in pinned]
    settings = spec.prompts.affecting(Affects.RUNS, "max_tokens"), spec.training.affecting(Affects.SCALE)
    return f"setups/{digest(sources.model.digest, rewards, sources.train_prompts, settings)}"


def _without_default_options(objective: Objective) -> Objective:
    if not objective.builtin:
        return objective
    from palm_engine.rewards.builtin import builtin_scorer

    builtin = objective.builtin.model_copy(update={"options": builtin_scorer(objective.builtin).changed()})
    return objective.model_copy(update={"builtin": builtin})
