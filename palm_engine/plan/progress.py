"""A plan, and what it says while runs are due or have failed."""

from dataclasses import dataclass, field
from typing import Literal

from palm_engine.plan.cost import Estimate
from palm_engine.plan.runs import Run
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Names
from palm_engine.releases.served import Lineup
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks import Task


@dataclass(frozen=True)
class Plan:
    phase: Literal["Preparing", "Training", "Selected", "Failed"]
    message: str
    ledger: Ledger
    """Save it, if it changed, before starting anything."""
    total: int
    """The runs expected; for an unfinished adaptive search, its budget."""
    due: list[Task] = field(default_factory=list)
    """Every unfinished task that can run now, those already running included."""
    runs: list[Run] = field(default_factory=list)
    failures: list[Run] = field(default_factory=list)
    outcome: Outcome | None = None
    """The selection for the spec as it is now, which need not be the one that serves."""
    names: Names | None = None
    lineup: Lineup = field(default_factory=Lineup)
    estimate: Estimate | None = None
    """None until the runs are known. Till then an executor cannot tell what is needless, and stops nothing."""
    warnings: list[str] = field(default_factory=list)
    """What calibration found, to be shown before the first run. The outcome has these too."""
    reason: str = ""
    """For a failure that is no task's and not the selection's, its cause in one word."""


def unfinished(spec: PortfolioSpec, ledger: Ledger, runs: list[Run], total: int) -> Plan | None:
    """The plan while runs are due or failures stand in the way; None when the portfolio can be chosen."""
    # All policies of a joint run wait for the same task.
    due = list({run.due.id: run.due for run in runs if run.due}.values())
    failures = [run for run in runs if run.failure]
    finished = sum(run.measurement is not None for run in runs)
    if due:
        others = {"more to evaluate": sum(run.awaits_evaluation for run in runs), "failed": len(failures)}
        message = f"{finished} of {total} runs are finished"
        message += "".join(f"; {count} {state}" for state, count in others.items() if count)
        if any(task.kind == "train" and not task.weight for task in due):
            message = "Training the joint run, from which every weight's policy is derived"
        return Plan("Training", message, ledger, total, due, runs, failures)
    if failures and not (spec.selection.allow_partial and finished):
        fix = "Retry, or set selection.allowPartial to go on without them" if finished else "Fix the cause and retry"
        message = f"{len(failures)} of {total} runs failed. {fix}. {explain(spec, failures[0])}"
        return Plan("Failed", message, ledger, total, [], runs, failures)
    return None


def explain(spec: PortfolioSpec, run: Run) -> str:
    assert run.failure
    return f"Run {run.label(spec.objective_names)}: {run.failure.reason}: {run.failure.message}"
