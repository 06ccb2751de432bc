"""The pin task, and the same checks without a store."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from palm_engine import rewards
from palm_engine.hosted.chat import check_endpoint
from palm_engine.inputs import hub
from palm_engine.inputs.adapters import why_merged
from palm_engine.inputs.configs import read_config
from palm_engine.inputs.feasibility import serving_notes
from palm_engine.inputs.fields import naming
from palm_engine.inputs.fingerprints import fingerprint
from palm_engine.inputs.model_checks import model_warnings
from palm_engine.inputs.model_shape import longrope_switch
from palm_engine.inputs.models import Use, check_folder, check_snapshot, folder_of
from palm_engine.inputs.prompt_sets import (
    check_settings,
    pin_prompts,
    prompt_sources,
    read_checked,
    read_source,
    read_split,
)
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.reward_bases import with_base
from palm_engine.inputs.scorers import scorer_digest
from palm_engine.inputs.starting_adapter import check_start_folder, check_start_snapshot, start_pin
from palm_engine.records.reports import Pin, Sources
from palm_engine.spec import Model, Objective, PortfolioSpec
from palm_engine.store.workspace import Workspace

_START = "spec.model.name"


class Checked(NamedTuple):
    notes: list[str]
    """Warnings, and what was not checked."""
    longest_prompt: int | None
    """In tokens, roughly; None unless every prompt is on this machine."""


def pin_sources(workspace: Workspace, refresh: str = "") -> Sources:
    """Needs no network for what this store has pinned under `refresh`. Cheap checks come before slow hashes."""
    spec, root, store = workspace.spec, workspace.root, workspace.store
    folders = _check_here(spec, root)
    pins: dict[tuple[str, str | None], Pin] = {}
    warnings = []
    for field, model, use in _models(spec):
        if field not in folders:
            with naming(field):
                is_start = field == _START
                check = (
                    partial(check_start_snapshot, use=use, store=store)
                    if is_start
                    else partial(check_snapshot, use=use)
                )
                pin = hub.pin(store, "model", model.name, model.revision, refresh, use, check)
            pins[model.name, model.revision] = Pin(digest=pin.commit, hub=True)
            warnings += pin.warnings
    prompts = pin_prompts(spec.prompts, root, store, refresh, needing_answers(spec), rewards.needs_columns(spec))
    digests = (prompts.train, prompts.evaluation)
    _check_prompts(spec, root, lambda: (prompt for name in digests if name for prompt in stored_prompts(store, name)))
    for field, model, _ in _models(spec):
        if field in folders:
            with naming(field):
                pins[model.name, model.revision] = Pin(digest=fingerprint(folders[field], store))

    def pin_of(model: Model) -> Pin:
        return pins[model.name, model.revision]

    def reward_pin(place: int, objective: Objective) -> Pin:
        if objective.http and objective.http.version:
            name, doubts = scorer_digest(store, objective, place)
            warnings.extend(doubts)
            return Pin(digest=name)
        if objective.model:
            with naming(f"spec.objectives[{place}].model.name"):
                return with_base(objective.model, pin_of(objective.model), root, store, refresh)
        return Pin(digest=rewards.code_digest(objective, root, store))

    def read(model: Model, file: str) -> dict[str, Any] | None:
        pin = pin_of(model)
        return read_config(root, model.model_copy(update={"revision": pin.digest}) if pin.hub else model, file)

    start, config = Pin(digest=""), None
    if spec.has_model:
        with naming(_START):
            start = start_pin(spec.model, pin_of(spec.model), _start_use(spec), root, store, refresh)
        config = read(spec.model, "config.json")
    warnings += model_warnings(spec, root, pin_of, start)
    return Sources(
        plain_lora=None if config is None else "text_config" not in config and not why_merged(config, {}),
        longrope_switch=longrope_switch(config or {}),
        model=start,
        rewards=[reward_pin(place, objective) for place, objective in enumerate(spec.objectives)],
        experts=[pin_of(objective.expert) if objective.expert else None for objective in spec.objectives],
        policies=[pin_of(policy.model) if policy.model else Pin(digest="") for policy in spec.policies],
        train_prompts=prompts.train,
        evaluation_prompts=prompts.evaluation,
        train_count=prompts.train_count,
        evaluation_count=prompts.evaluation_count,
        warnings=warnings + _reward_warnings(spec, root) + prompts.warnings + serving_notes(spec, read),
    )


def check_sources(spec: PortfolioSpec, root: Path) -> Checked:
    """Raise what `pin_sources` would about anything on this machine."""
    folders = _check_here(spec, root)
    remote = [model.name for field, model, _ in _models(spec) if field not in folders]
    here, longest = [], None
    for field, source in prompt_sources(spec.prompts):
        with naming(field):
            check_settings(source)
        if source.dataset or (source.file or "").startswith("s3://"):
            remote.append(source.dataset or str(source.file))
        else:
            here.append((field, source))
    read, needed_by = partial(read_source, root=root), needing_answers(spec)
    notes, keep_columns = _reward_warnings(spec, root), rewards.needs_columns(spec)
    if len(here) == len(spec.prompts.train) + len(spec.prompts.evaluation):
        split = read_split(spec.prompts, read, needed_by, keep_columns)
        _check_prompts(spec, root, lambda: chain(split.train, split.evaluation))
        notes, longest = notes + split.warnings, max(map(_rough_tokens, chain(split.train, split.evaluation)))
    else:
        options = Options.of(spec.prompts, keep_columns)
        notes += [note for place in here for note in read_checked(*place, read, needed_by, options).warnings]
    if remote:
        notes.append(f"not on this machine, so checked only when the run starts: {', '.join(dict.fromkeys(remote))}")
    return Checked(notes, longest)


def _rough_tokens(prompt: Prompt) -> int:
    """On the high side for English, with room for the chat template's own text."""
    size = sum(len(message["content"].encode()) + 24 for message in prompt.messages)
    return (size + len(str(prompt.tools or ""))) // 3 + 32


def needing_answers(spec: PortfolioSpec) -> str | None:
    """The first objective that needs reference answers."""
    return next((objective.name for objective in spec.objectives if rewards.needs_answers(objective)), None)


def _reward_warnings(spec: PortfolioSpec, root: Path) -> list[str]:
    return [warning for objective in spec.objectives for warning in rewards.setting_warnings(objective, root)]


def _check_prompts(spec: PortfolioSpec, root: Path, prompts: Callable[[], Iterator[Prompt]]) -> None:
    for index, objective in enumerate(spec.objectives):
        with naming(f"spec.objectives[{index}]"):
            rewards.check_prompts(objective, root, prompts())


def _check_here(spec: PortfolioSpec, root: Path) -> dict[str, Path]:
    """Check the rewards and the model folders; give those folders by field."""
    for index, objective in enumerate(spec.objectives):
        with naming(f"spec.objectives[{index}]"):
            rewards.check_objective(objective, root)
    for index, policy in enumerate(spec.policies):
        if policy.endpoint:
            with naming(f"spec.policies[{index}]"):
                check_endpoint(policy.endpoint)
    folders = {}
    for field, model, use in _models(spec):
        with naming(field):
            if folder := folder_of(model, root):
                if field == _START:
                    check_start_folder(folder, use, root)
                else:
                    check_folder(folder, use)
                folders[field] = folder
    return folders


def _start_use(spec: PortfolioSpec) -> Use:
    return "plain base" if spec.prompts.chat_template else "base"


def _models(spec: PortfolioSpec) -> Iterator[tuple[str, Model, Use]]:
    if spec.has_model:
        yield _START, spec.model, _start_use(spec)
    for index, objective in enumerate(spec.objectives):
        if objective.model:
            yield f"spec.objectives[{index}].model.name", objective.model, "reward"
        if objective.expert:
            yield f"spec.objectives[{index}].expert.name", objective.expert, "policy"
    for index, policy in enumerate(spec.policies):
        if policy.model:
            yield f"spec.policies[{index}].model.name", policy.model, "policy"
