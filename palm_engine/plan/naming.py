"""Tasks, named by their content.

Stores hold results under these names for ever: nothing that goes into a hash may change its meaning or its default.
"""

from collections.abc import Sequence
from typing import Any

from palm_engine.core.digests import digest
from palm_engine.core.tasks import Task
from palm_engine.portfolio.rounds import Rounds
from palm_engine.records.reports import Names, Pin, Sources
from palm_engine.spec import Objective, PortfolioSpec
from palm_engine.spec.base import Affects


def pin_task(spec: PortfolioSpec, refresh: str) -> Task:
    name = _pin_name(spec, [_pinned_part(objective) for objective in spec.objectives], refresh)
    return Task(id=name, kind="pin", refresh=refresh, reason="the model, rewards and prompts are not pinned yet")


def first_release_pin_id(spec: PortfolioSpec, refresh: str) -> str:
    return _pin_name(spec, [objective.changed("name", "direction") for objective in spec.objectives], refresh)


def _pin_name(spec: PortfolioSpec, objectives: list[dict[str, Any]], refresh: str) -> str:
    policies = [policy.model.changed() for policy in spec.policies]
    return f"s{digest(spec.model.changed(), objectives, spec.prompts.changed(), policies, refresh)}"


def _pinned_part(objective: Objective) -> dict[str, Any]:
    part = {field: getattr(objective, field).affecting(Affects.INPUTS) for field in objective.affecting(Affects.INPUTS)}
    # Pinning tells scorers of one version apart by their objectives' names.
    return part | {"name": objective.name} if objective.http and objective.http.version else part


def names_of(spec: PortfolioSpec, sources: Sources) -> Names:
    """For the spec as it is written."""
    rewards = [reward_identity(objective, pin) for objective, pin in zip(spec.objectives, sources.rewards, strict=True)]
    inputs = (sources.model.digest, rewards, sources.train_prompts, spec.prompts.affecting(Affects.RUNS))
    unused = ["lora"] if spec.training.method == "full" else []
    return Names(
        setup=digest(inputs, spec.training.affecting(Affects.RUNS, *unused)),
        calibration=digest(inputs, spec.training.affecting(Affects.SCALE)),
        evaluation=digest(sources.evaluation_prompts, spec.evaluation.affecting(Affects.RESULTS))[:8],
    )


def trained_policy(setup: str, weight: Sequence[float]) -> str:
    return f"p{digest(setup, canonical(weight))}"


def joint_run(setup: str, spec: PortfolioSpec) -> str:
    return f"j{digest(setup, spec.training.joint.affecting(Affects.RUNS))}"


def shorter_runs(training: Task, spec: PortfolioSpec, setups: dict[str, int]) -> dict[str, int]:
    """The same run under each of these set-ups, which have fewer steps, and those steps."""
    if training.start:
        return {}
    weight = training.weight
    return {trained_policy(each, weight) if weight else joint_run(each, spec): steps for each, steps in setups.items()}


def canonical(weight: Sequence[float]) -> list[float]:
    """One spelling for each weight, so that (2, 1) from a list and (2/3, 1/3) from a grid are the same run."""
    shares = [share / max(weight) for share in weight]
    return [float(f"{share / sum(shares):.6g}") + 0.0 for share in shares]


class Namer:
    """Gives each policy of one spec as the task that evaluates it."""

    def __init__(self, spec: PortfolioSpec, sources: Sources, names: Names | None = None) -> None:
        self._sources, self.names = sources, names or names_of(spec, sources)
        self._joint_run, self._refine_steps = joint_run(self.names.setup, spec), spec.training.joint.refine_steps

    def base(self) -> Task:
        return self._task("base", f"b{self.names.calibration}").model_copy(update={"kind": "calibrate"})

    def trained(self, weight: Sequence[float]) -> Task:
        return self._task("grpo", trained_policy(self.names.setup, weight), weight=canonical(weight))

    def mixed(self, oracle: str, weight: Sequence[float], experts: list[Task]) -> Task:
        weight = canonical(weight)
        name = digest(oracle, [expert.policy for expert in experts], weight)
        stored = [None if expert.origin == "given" else expert.policy for expert in experts]
        return self._task(oracle, f"p{name}", weight=weight, experts=stored)

    def joint(self) -> Task:
        """The joint run, which is trained and never evaluated."""
        fields = {"id": self._joint_run, "kind": "train", "reason": "every weight's policy is derived from this run"}
        return self._task("joint", self._joint_run).model_copy(update=fields)

    def from_joint(self, weight: Sequence[float]) -> Task:
        weight = canonical(weight)
        return self._task("joint", f"p{digest(self._joint_run, weight)}", weight=weight, joint_run=self._joint_run)

    def refined(self, survivor: Task) -> Task:
        name = digest("refined", survivor.policy, self._refine_steps)
        return self._task("grpo", f"p{name}", weight=survivor.weight, start=survivor.policy)

    def given(self, index: int, pin: Pin, weight: Sequence[float] | None = None) -> Task:
        weight = canonical(weight) if weight else None
        return self._task("given", f"p{digest(self.names.setup, pin.digest, weight)}", weight=weight, given=index)

    def _task(self, origin: str, policy: str, **fields: Any) -> Task:
        return Task(
            id=f"{policy}-{self.names.evaluation}",
            kind="evaluate",
            reason="the policy has no result on these prompts and settings",
            policy=policy,
            origin=origin,
            sources=self._sources,
            setup=self.names.setup,
            calibration=self.names.calibration,
            **fields,
        )


def on_first_prompts(evaluation: Task, names: Names, count: int) -> Task:
    """The same evaluation on a slice of the prompts, with a result of its own."""
    name = f"{evaluation.policy}-{digest(names.evaluation, count)[:8]}"
    return evaluation.model_copy(update={"id": name, "prompt_count": count})


def rounds_of(spec: PortfolioSpec, sources: Sources) -> Rounds | None:
    if (bound := spec.selection.bound) is None:
        return None
    most = min(bound.max_prompts or sources.evaluation_count, sources.evaluation_count)
    return Rounds(min(bound.first_prompts, most), most)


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
