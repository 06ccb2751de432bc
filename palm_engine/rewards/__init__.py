"""How answers are scored. Importing this loads no torch; a reward model does, when it is loaded."""

from collections.abc import Iterable
from pathlib import Path

from palm_engine.core.errors import RunError
from palm_engine.inputs.fingerprints import locate
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.records.reports import Pin, Sources
from palm_engine.rewards.arguments import trl_arguments
from palm_engine.rewards.base import Batch, Blocked, Reward, Sampled, Scorer, naming
from palm_engine.rewards.builtin import builtin_scorer
from palm_engine.rewards.cautions import blocked_warnings, check_columns, score_warnings, setting_warnings
from palm_engine.rewards.code import find_code
from palm_engine.rewards.python import check_function, function_scorer
from palm_engine.rewards.thoughts import KNOWN_MARKERS, answers_of
from palm_engine.spec import Model, Objective, PortfolioSpec, PythonReward
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace

__all__ = [
    "Batch", "Blocked", "Reward", "Sampled", "blocked_warnings", "check_objective", "check_prompts", "code_digest",
    "load_rewards", "needs_answers", "needs_columns", "release_rewards", "score_warnings", "setting_warnings",
]  # fmt: skip

_loaded: dict[tuple[object, ...], Reward] = {}


def load_rewards(workspace: Workspace, sources: Sources) -> list[Reward]:
    """One reward for each objective. They stay loaded for the process's next task, and any others are let go."""
    spec = workspace.spec
    pinned = list(enumerate(zip(spec.objectives, sources.rewards, strict=True), 1))
    # A function that follows TRL is also told the prompts' columns and the number of steps.
    context = (sources.train_prompts, sources.evaluation_prompts, spec.training.steps) if needs_columns(spec) else ()
    keys = [(number, objective.model_dump_json(), pin, workspace.root, context) for number, (objective, pin) in pinned]
    for stale in _loaded.keys() - set(keys):
        del _loaded[stale]
    for key, (number, (objective, pin)) in zip(keys, pinned, strict=True):
        if key not in _loaded:
            with naming(objective.name):
                scorer = _reading(objective, _scorer(workspace, sources, objective, pin, number))
            _loaded[key] = Reward(objective.name, scorer, may_skip=_follows_trl(objective))
        _loaded[key].progress = workspace.progress
    return [_loaded[key] for key in keys]


def release_rewards() -> None:
    """Let the loaded rewards go, before other processes need their memory."""
    _loaded.clear()


def check_objective(objective: Objective, root: Path) -> None:
    """Refuse what is wrong on sight. It loads no model, runs none of the user's code and calls no service."""
    with naming(objective.name):
        if objective.builtin:
            builtin_scorer(objective.builtin)
        if objective.python:
            check_function(objective.python, root)
        if objective.http:
            from palm_engine.hosted.service import checked_address

            checked_address(objective.http.url, "http")
        if objective.judge:
            from palm_engine.rewards.judge.scorer import check_judge

            check_judge(objective.judge)


def check_prompts(objective: Objective, root: Path, prompts: Iterable[Prompt]) -> None:
    """Refuse prompts that lack what the reward needs. They are read only as far as it takes."""
    if objective.python and objective.python.follows_trl:
        with naming(objective.name):
            check_columns(objective.python, root, prompts)


def code_digest(objective: Objective, root: Path, store: Store) -> str:
    """Names a Python reward's file and the user's own modules that it imports; empty for the other kinds."""
    with naming(objective.name):
        return find_code(objective.python, root).digest(store) if objective.python else ""


def needs_answers(objective: Objective) -> bool:
    """Whether every prompt must have a reference answer."""
    with naming(objective.name):
        if objective.judge:
            return objective.judge.use_reference
        return objective.builtin is not None and builtin_scorer(objective.builtin).needs_answers


def needs_columns(spec: PortfolioSpec) -> bool:
    """Whether the prompts must keep their sources' rows."""
    return any(map(_follows_trl, spec.objectives))


def _follows_trl(objective: Objective) -> bool:
    return objective.python is not None and objective.python.follows_trl


def _reading(objective: Objective, scorer: Scorer) -> Scorer:
    if objective.reads == "response":
        return scorer
    markers = [objective.thought_markers] if objective.thought_markers else KNOWN_MARKERS
    return lambda batch: scorer(answers_of(batch, markers))


def _scorer(workspace: Workspace, sources: Sources, objective: Objective, pin: Pin, number: int) -> Scorer:
    token_variable = f"PALM_REWARD_TOKEN_{number}"
    if objective.builtin:
        return builtin_scorer(objective.builtin)
    if objective.python:
        return _python_scorer(workspace, sources, objective.python, pin)
    if objective.http:
        from palm_engine.rewards.http import HttpScorer

        return HttpScorer(objective.http, token_variable)
    if objective.judge:
        from palm_engine.rewards.judge.scorer import JudgeScorer

        return JudgeScorer(objective.judge, token_variable, objective.worst_verdict)
    from palm_engine.rewards.model import ModelScorer

    assert objective.model
    base = locate(workspace, Model(name=pin.base.name), pin.base) if pin.base else None
    place = locate(workspace, objective.model, pin)
    return ModelScorer(objective.model, *place, base=base, may_use_gpu=workspace.spec.jobs.gpus > 0)


def _python_scorer(workspace: Workspace, sources: Sources, reward: PythonReward, pin: Pin) -> Scorer:
    code = find_code(reward, workspace.root)
    if code.digest(workspace.store) != pin.digest:
        raise RunError(
            "SourceChanged",
            f"{code.file} has changed since this Portfolio's runs began, or a module that it imports has; "
            "restore it, or start again with the new code",
        )
    if not reward.follows_trl:
        return function_scorer(reward, code)
    sets = (stored_prompts(workspace.store, digest) for digest in (sources.train_prompts, sources.evaluation_prompts))
    columns = dict.fromkeys(name for prompts in sets for prompt in prompts for name in prompt.columns or ())
    offered = trl_arguments(columns, workspace.spec.training.steps, always_messages=reward.arguments == "trl-chat")
    return function_scorer(reward, code, offered)
