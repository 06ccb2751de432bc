"""The hashes by which work is named.

Stores hold results under these names for ever: nothing that goes into a hash may change its meaning or its default.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from palm_engine.core.digests import digest
from palm_engine.records.reports import Names, Pin, Sources
from palm_engine.spec import Objective, PortfolioSpec
from palm_engine.spec.base import Affects


def names_of(spec: PortfolioSpec, sources: Sources) -> Names:
    """For the spec as it is written."""
    inputs, training = setup_parts(spec, sources)
    return Names(
        setup=digest(inputs, training),
        calibration=digest(inputs, spec.training.affecting(Affects.SCALE)),
        evaluation=digest(sources.evaluation_prompts, spec.evaluation.affecting(Affects.RESULTS))[:8],
    )


def setup_parts(spec: PortfolioSpec, sources: Sources) -> tuple[object, dict[str, Any]]:
    rewards = [reward_identity(objective, pin) for objective, pin in zip(spec.objectives, sources.rewards, strict=True)]
    inputs = (sources.model.digest, rewards, sources.train_prompts, spec.prompts.affecting(Affects.RUNS))
    unused = ["lora"] if spec.training.method == "full" else []
    return inputs, spec.training.affecting(Affects.RUNS, *unused)


def canonical(weight: Sequence[float]) -> list[float]:
    """One spelling for each weight, so that (2, 1) from a list and (2/3, 1/3) from a grid are the same run.

    Rounding the result again can change it, so a recipe's weight is hashed as it is.
    """
    return list(_canonical(tuple(weight)))


# Every plan asks for each of its weights several times.
@lru_cache(maxsize=8192)
def _canonical(weight: tuple[float, ...]) -> tuple[float, ...]:
    shares = [share / max(weight) for share in weight]
    return tuple(float(f"{share / sum(shares):.6g}") + 0.0 for share in shares)


def reward_identity(objective: Objective, pin: Pin) -> list[Any]:
    """What determines an objective's scores: not its name, nor where or in what batches it is computed."""
    settings: Any
    if objective.builtin:
        settings = ["builtin", objective.builtin.affecting(Affects.RUNS)]
    elif objective.model:
        settings = ["model", objective.model.affecting(Affects.RUNS)]
        settings += [pin.base.digest] if pin.base else []
    elif objective.python:
        settings = ["python", objective.python.function.partition(":")[2], objective.python.options]
        settings += [objective.python.arguments] if objective.python.follows_trl else []
    elif objective.judge:
        # Work without a blockedScore met no blocked response, so it can stand for work with one value of it.
        left_out = ["blocked_score"] if objective.judge.blocked_score == objective.worst_verdict else []
        settings = ["judge", *objective.judge.identity(*left_out)]
    else:
        assert objective.http
        settings = ["http", objective.http.version or objective.http.url]
    if objective.reads == "answer":
        settings += [{"answer after": objective.thought_markers}]
    return [objective.direction, pin.digest, settings]
