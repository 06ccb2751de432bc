"""The runs that a spec asks for: which weights, and which task turns each into a policy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from palm_engine.core.digests import digest
from palm_engine.core.oracles import making, oracle_named
from palm_engine.core.tasks import Task
from palm_engine.plan.naming import Namer, canonical, on_first_prompts, shorter_runs
from palm_engine.portfolio.weights import grid_weights, random_weights, uniform_weights
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Failure, Inventory, Measurement, Pin, Sources
from palm_engine.spec import Model, PortfolioSpec


@dataclass(frozen=True)
class Run:
    task: Task
    """The evaluation of its policy, which is its last task."""
    report: Measurement | Failure | None
    name: str = ""
    """The user's name for a policy that they gave."""
    due: Task | None = None
    """Its next task; None once it has a report, and while it waits for the experts."""

    @property
    def id(self) -> str:
        return self.name or self.task.policy or self.task.id

    @property
    def measurement(self) -> Measurement | None:
        return self.report if isinstance(self.report, Measurement) else None

    @property
    def failure(self) -> Failure | None:
        return self.report if isinstance(self.report, Failure) else None

    @property
    def awaits_evaluation(self) -> bool:
        return self.due is not None and self.due.kind == "evaluate"


def fixed_weights(spec: PortfolioSpec) -> list[list[float]]:
    """The distinct weights of every strategy but `adaptive`, which has none in advance."""
    search, count = spec.search, len(spec.objectives)
    weights: Iterable[Sequence[float]]
    match search.strategy:
        case "grid":
            weights = grid_weights(count, search.mu, search.alpha).tolist()
        case "uniform":
            weights = uniform_weights(count, search.max_runs, search.seed).tolist()
        case "random":
            weights = random_weights(count, search.max_runs, search.seed).tolist()
        case _:
            weights = search.weights
    return distinct(weights)


def distinct(weights: Iterable[Sequence[float]]) -> list[list[float]]:
    return list({tuple(canonical(weight)): list(weight) for weight in weights}.values())


def sole_objective(weight: Sequence[float]) -> int | None:
    used = [index for index, share in enumerate(weight) if share > 0]
    return used[0] if len(used) == 1 else None


class Runs:
    """The run for each weight, made as `training.oracle` says, and how far the ledger has it."""

    def __init__(
        self,
        spec: PortfolioSpec,
        sources: Sources,
        ledger: Ledger,
        inventory: Inventory | None,
        first_prompts: int | None = None,
    ) -> None:
        """With `first_prompts`, policies are evaluated in rounds, and a run ends with the first."""
        self.first_prompts = first_prompts
        self._spec, self._sources, self._reports = spec, sources, ledger.reports
        self._namer = Namer(spec, sources, inventory.names if inventory else None)
        self.names = self._namer.names
        self._shorter_setups = inventory.shorter_setups if inventory else {}
        # A policy that was evaluated with any settings is in the store.
        measured = (task for task, report in ledger.reports.items() if isinstance(report, Measurement))
        self._stored = {*ledger.policies, *(task.partition("-")[0] for task in measured)}
        self.joint = self._resuming(self._namer.joint()) if oracle_named(spec.training.oracle).is_joint else None
        """The task that trains the joint run, if the oracle has one."""
        self.expert_weights: list[list[float]] = np.eye(len(spec.objectives)).tolist()
        self._experts = [self._expert(index, weight) for index, weight in enumerate(self.expert_weights)]
        self._has_experts = all(expert.measurement or expert.awaits_evaluation for expert in self._experts)
        self.key = digest(spec.training.oracle, [expert.task.policy for expert in self._experts])

    def base(self) -> Run:
        return self._run(self._namer.base())

    def trained(self, weight: Sequence[float]) -> Run:
        return self._run(self._namer.trained(weight))

    def refined(self, run: Run) -> Run | None:
        """What is trained further from this policy if it survives."""
        wanted = run.task.joint_run and self._spec.training.joint.refine_steps
        return self._run(self._namer.refined(run.task)) if wanted else None

    def at(self, weight: Sequence[float]) -> Run:
        if (objective := sole_objective(weight)) is not None:
            return self._experts[objective]
        if not oracle_named(self._spec.training.oracle).uses_experts:
            return self._learnt(weight)
        run = self._run(self._namer.mixed(self._spec.training.oracle, weight, [each.task for each in self._experts]))
        return run if self._has_experts else replace(run, due=None)

    def pool(self, weights: list[list[float]]) -> list[Run]:
        """The weights' runs, with the experts that they need and the policies that the user gave."""
        runs = [self.at(weight) for weight in weights]
        experts = self._experts if any(run.task.experts for run in runs) else []
        given = [
            replace(self._given(index, policy.model, pin), name=policy.name)
            for index, (policy, pin) in enumerate(zip(self._spec.policies, self._sources.policies, strict=True))
        ]
        return list({run.task.id: run for run in experts + runs + given}.values())

    def continued(self, run: Run, prompts: int | None) -> Run:
        """A measured run in a later round of evaluation."""
        if not (prompts and run.measurement) or prompts == self.first_prompts:
            return run
        reason = "the gap bound is above its target, and the policy still matters"
        task = on_first_prompts(run.task, self.names, prompts).model_copy(update={"kind": "evaluate", "reason": reason})
        report = self._reports.get(task.id)
        if isinstance(report, Measurement):
            report = report.model_copy(update={"artifact": run.measurement.artifact})
        return (
            Run(task, report, run.name)
            if isinstance(report, Measurement | Failure)
            else Run(task, None, run.name, task)
        )

    def _expert(self, objective: int, weight: list[float]) -> Run:
        model, pin = self._spec.objectives[objective].expert, self._sources.experts[objective]
        return self._given(objective, model, pin, weight) if model and pin else self._learnt(weight)

    def _learnt(self, weight: Sequence[float]) -> Run:
        """By a run of its own, or by the joint run, which is then its next task until the store has that."""
        if not self.joint:
            return self.trained(weight)
        run = self._run(self._namer.from_joint(weight))
        if not run.due or run.due.kind != "derive" or self.joint.id in self._stored:
            return run
        failure = self._reports.get(self.joint.id)
        return Run(run.task, failure) if isinstance(failure, Failure) else replace(run, due=self.joint)

    def _given(self, index: int, model: Model, pin: Pin, weight: Sequence[float] | None = None) -> Run:
        """Its result is named by its content, so the place that the result gives may be an earlier one."""
        run = self._run(self._namer.given(index, pin, weight))
        if not (run.measurement and run.measurement.artifact and not run.measurement.artifact.stored):
            return run
        artifact = run.measurement.artifact.model_copy(update={"location": model.name})
        return replace(run, report=run.measurement.model_copy(update={"artifact": artifact}))

    def _run(self, task: Task) -> Run:
        if self.first_prompts:
            task = on_first_prompts(task, self.names, self.first_prompts)
        for report in (self._reports.get(task.id), self._reports.get(task.policy)):
            if isinstance(report, Measurement | Failure):
                return Run(task, report)
        due = None if task.policy in self._stored else making(task)
        return Run(task, None, due=self._resuming(due) if due else task)

    def _resuming(self, task: Task) -> Task:
        shorter = task.kind == "train" and shorter_runs(task, self._spec, self._shorter_setups)
        return task.model_copy(update={"shorter_runs": shorter}) if shorter else task
