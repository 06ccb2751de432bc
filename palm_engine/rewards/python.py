"""A user's Python reward, written as for TRL: a function, or a class or factory that makes one."""

import asyncio
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.rewards.arguments import PALM_ARGUMENTS, RESPONSE_ARGUMENTS, Arguments
from palm_engine.rewards.base import Batch, Scorer
from palm_engine.rewards.code import Code, find_code
from palm_engine.spec import PythonReward

AS_IN_TRL = "for a function written for TRL, set python.arguments: trl"


def check_function(reward: PythonReward, root: Path) -> None:
    """All that can be told without running the user's code."""
    reserved = RESPONSE_ARGUMENTS if reward.follows_trl else PALM_ARGUMENTS
    if taken := [name for name in reward.options if name in reserved]:
        raise InputError(f"python.options.{taken[0]}: PALM passes an argument of this name; rename the option")
    code = find_code(reward, root)
    if code.file.suffix == ".py":
        try:
            compile(code.content, code.file.name, "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            raise InputError(f"python.function: {code.file} is not valid Python: {error}") from None


def function_scorer(reward: PythonReward, code: Code, offered: Arguments = PALM_ARGUMENTS) -> Scorer:
    with code.in_force():
        found = getattr(code.load(), code.function, None)
        if not callable(found):
            raise InputError(f"python.function: {code.file} defines no function named {code.function}")
        function, options = _made(found, reward)
    wanted = _wanted(function, options, offered, reward)
    # One loop for all calls, as an async function may keep a client that is bound to it.
    runner = asyncio.Runner()

    def score(batch: Batch) -> Any:
        given = {name: make(batch) for name, make in wanted.items()}
        try:
            with code.in_force():
                scores = function(**given, **options)
                return runner.run(scores) if inspect.iscoroutine(scores) else scores
        except (AttributeError, KeyError, TypeError) as error:
            if not reward.follows_trl:
                error.add_note(AS_IN_TRL)
            elif any(isinstance(each, str) for each in given.get("completions", ())):
                error.add_note("these prompts are text, so it was given text; for messages set arguments: trl-chat")
            raise

    return score


def _made(found: Callable[..., Any], reward: PythonReward) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function to call, and the options that are left for it: a class or a factory takes them all."""
    signature, options = inspect.signature(found), reward.options
    if inspect.isclass(found):
        if problem := _mismatch(signature, options):
            raise InputError(f"python.options: cannot make {reward.function}: {problem}")
    elif _takes_responses(signature) or _mismatch(signature, options) or inspect.iscoroutinefunction(found):
        return found, options
    made = found(**options)
    if inspect.isclass(found) and not callable(made):
        raise InputError(f"python.function: the class {reward.function} has no __call__; add one that scores")
    return (made, {}) if callable(made) else (found, options)


def _wanted(
    function: Callable[..., Any], options: dict[str, Any], offered: Arguments, reward: PythonReward
) -> Arguments:
    signature = inspect.signature(function)
    named = {name: make for name, make in (PALM_ARGUMENTS | offered).items() if name in signature.parameters}
    # What the column holds is the point of TRL's arguments; a shortened answer must not pass for it.
    if "solution" not in offered:
        named.pop("solution", None)
    wanted = (offered | named) if _takes_all(signature) else named
    if taken := [name for name in options if name in wanted and name in offered]:
        raise InputError(f"python.options.{taken[0]}: the prompts have a column of this name; rename the option")
    wanted = {name: make for name, make in wanted.items() if name not in options}
    if problem := _mismatch(signature, dict.fromkeys(wanted) | options):
        fix = "" if reward.follows_trl else f"; {AS_IN_TRL}, which passes every column of the prompts"
        raise InputError(
            f"python.function: cannot call {reward.function}: {problem}; "
            f"it is given its options and {', '.join(list(offered)[-30:])}{fix}"
        )
    return wanted


def _takes_all(signature: inspect.Signature) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())


def _takes_responses(signature: inspect.Signature) -> bool:
    return _takes_all(signature) or any(name in signature.parameters for name in (*RESPONSE_ARGUMENTS, "truncated"))


def _mismatch(signature: inspect.Signature, arguments: dict[str, Any]) -> str | None:
    try:
        signature.bind(**arguments)
    except TypeError as error:
        return str(error)
    return None
