"""What shows about a reward that will not run, or not as its author meant. Each message names the remedy."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards.arguments import PALM_ARGUMENTS, RESPONSE_ARGUMENTS, trl_arguments
from palm_engine.rewards.base import Batch
from palm_engine.rewards.code import Code, find_code
from palm_engine.rewards.imports import shadowed, syntax_tree
from palm_engine.rewards.neighbours import own_path
from palm_engine.rewards.python import AS_IN_TRL
from palm_engine.rewards.thoughts import count_thoughts
from palm_engine.spec import Objective, PythonReward

_CROSS_ENCODER = re.compile(r"cross.?encoder|rerank|ms.?marco", re.IGNORECASE)


def setting_warnings(objective: Objective, root: Path) -> list[str]:
    """What shows before any run, without running the user's code."""
    name, python, model = objective.name, objective.python, objective.model
    if model and model.format == "pair" and _CROSS_ENCODER.search(model.name):
        return [f"{name}: format pair adds 'Human:' and 'Assistant:'; for a cross-encoder set format: question-answer"]
    if not python:
        return []
    code = find_code(python, root)
    hidden = [
        f"{name}: 'import {module}' finds an installed module, not {file}; rename that file if the reward means it"
        for module, file in shadowed(code.files, [*own_path(), *code.folders], code.folders[0]).items()
    ]
    return hidden + ([] if python.follows_trl else _argument_warnings(name, python, code))


def check_columns(python: PythonReward, root: Path, prompts: Iterable[Prompt]) -> None:
    """Refuse a function that requires a column which no prompt has, where its source leaves no doubt of that."""
    code = find_code(python, root)
    given = {*trl_arguments((), 0, always_messages=False), *PALM_ARGUMENTS.keys() - {"solution"}, *python.options}
    missing, columns = _surely_required(code) - given, dict[str, object]()
    for prompt in prompts if missing else ():
        columns |= prompt.columns or {}
        if missing <= columns.keys():
            return
    if missing:
        raise InputError(
            f"python.function: {code.function} requires {', '.join(sorted(missing - columns.keys()))}, but the prompts "
            f"have no such column (they have {', '.join(list(columns)[:30]) or 'none'}); add it to the prompts or to "
            "python.options, or give the argument a default"
        )


def _argument_warnings(name: str, python: PythonReward, code: Code) -> list[str]:
    read = _arguments_read(code)
    if "solution" in read:
        return [f"{name}: solution holds only the final answer, which math-verify misreads; {AS_IN_TRL} (or trl-chat)"]
    if missing := sorted(read - {*PALM_ARGUMENTS, *python.options}):
        return [f"{name}: the function reads {', '.join(missing[:3])}, which it is not given; {AS_IN_TRL}"]
    if code.module.startswith("trl.") and "completion_ids" in read:
        return [f"{name}: completion_ids lack the end token that TRL counts; {AS_IN_TRL}"]
    return []


def score_warnings(objectives: Sequence[Objective], batch: Batch, scores: Sequence[Sequence[float]]) -> list[str]:
    """What shows in the base model's responses. `scores` has a list for each objective."""
    found, thoughts = [], count_thoughts(batch)
    for objective, column in zip(objectives, scores, strict=True):
        name, python = objective.name, objective.python
        if thoughts and objective.reads == "response" and not python and not _is_about_form(objective):
            found.append(
                f"{name} scores the thought along with the answer ({thoughts} of {len(batch)} responses have one). "
                "Set reads: answer on the objective to score the answer alone."
            )
        if python and not python.follows_trl and len(set(column)) == 1:
            found.append(f"{name} is given messages, never plain text, and no columns; {AS_IN_TRL}.")
        if skipped := sum(map(math.isnan, column)):
            found.append(
                f"{name} does not apply to {skipped} of {len(column)} responses. Its mean and its scale come from "
                "the others, and these count as 0 in the training scale. If that is not meant, give them a score "
                "in place of None."
            )
    return found


def blocked_warnings(objectives: Sequence[Objective], blocked: Iterable[int], among: str) -> list[str]:
    """`blocked` has an objective's place for each response that its judge was not allowed to read."""
    return [
        f"The content filter of {objectives[place].name}'s judge blocked {count:,} of {among}, and each scored "
        "judge.blockedScore. If they are harmless, loosen that filter and change judge.version."
        for place, count in sorted(Counter(blocked).items())
    ]


def _is_about_form(objective: Objective) -> bool:
    """These are as often meant for the thought as for the answer."""
    return objective.builtin is not None and objective.builtin.name in ("length", "regex")


def _arguments_read(code: Code) -> set[str]:
    """The arguments that the reward requires, or looks up in its `**kwargs`, as far as its source shows."""
    trees = [syntax_tree(file) for file in code.files]
    defined = {
        node.name: node
        for tree in reversed(trees)
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)
    }
    if code.function not in defined:
        return set()
    # A factory's function is inside it, or in a class that it names.
    nodes = list(ast.walk(defined[code.function]))
    classes = [defined.get(node.id) for node in nodes if isinstance(node, ast.Name)]
    nodes += [node for each in classes if isinstance(each, ast.ClassDef) for node in ast.walk(each)]
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            required = _required(node.args)
            if {"completions", "completion_ids"} & required:
                return required - {"self"} | _looked_up(node)
    return set()


def _surely_required(code: Code) -> set[str]:
    """A decorator may supply arguments, and a name that is bound twice may be either, so those show nothing."""
    tree = syntax_tree(code.file)
    bound, skipped = [node for node in ast.walk(tree) if _name_bound(node) == code.function], 0
    if len(bound) != 1 or bound[0] not in tree.body:
        return set()
    if isinstance(bound[0], ast.ClassDef) and not bound[0].decorator_list:
        bound, skipped = [node for node in bound[0].body if _name_bound(node) == "__call__"], 1
    match bound:
        case [ast.FunctionDef(decorator_list=[], args=args) | ast.AsyncFunctionDef(decorator_list=[], args=args)]:
            required = _required(args) - {each.arg for each in args.args[:skipped]}
            # A function without these is a factory.
            return required if required.intersection(RESPONSE_ARGUMENTS) else set()
    return set()


def _name_bound(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id if isinstance(node.ctx, ast.Store) else None
    return getattr(node, "asname", None) or getattr(node, "name", None)


def _required(arguments: ast.arguments) -> set[str]:
    positional = arguments.args[: len(arguments.args) - len(arguments.defaults)]
    keywords = [each for each, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True) if not default]
    return {each.arg for each in (*positional, *keywords)}


def _looked_up(function: ast.FunctionDef | ast.AsyncFunctionDef) -> set[str]:
    if not function.args.kwarg:
        return set()
    return set(re.findall(rf"\b{function.args.kwarg.arg}(?:\[|\.get\()'(\w+)'", ast.unparse(function)))
