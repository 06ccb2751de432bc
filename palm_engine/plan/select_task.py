"""The select task as the plan asks for it, and the hashes that tell whether its answer still stands."""

from palm_engine.core.digests import digest
from palm_engine.core.tasks import Member, SelectionRequest, Task
from palm_engine.plan.runs import Run
from palm_engine.portfolio.selection import DEFAULT_EPSILON
from palm_engine.records.reports import Choice, Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.base import Affects


def choice_key(spec: PortfolioSpec, runs: list[Run]) -> str:
    """A choice stands while this stays the same. Released ledgers hold it, and their survivors must stay."""
    members = [(run.id, run.measurement and run.measurement.values) for run in runs]
    settings = spec.selection.affecting(Affects.SELECTION)
    key = digest(members, settings, target_epsilon(spec), spec.search.target_gap)
    # A floor means what its objective's name means.
    return digest(key, spec.objective_names) if spec.selection.floors else key


def member_of(run: Run) -> Member:
    return Member(id=run.id, result=run.task.id, weight=run.task.weight, prompts=run.task.prompt_count)


def results_key(members: list[Member], base: Member) -> str:
    return digest([(member.id, member.result) for member in members], base.result)


def assessment_key(members: list[Member], base: Member, survivors: list[str]) -> str:
    return digest(results_key(members, base), sorted(survivors))


def select_task(
    spec: PortfolioSpec, sources: Sources, key: str, runs: list[Run], base: Run, last: Choice | None
) -> Task:
    request = SelectionRequest(
        key=key,
        settings=spec.selection.changed("exclude"),
        members=[member_of(run) for run in runs],
        base=member_of(base),
        keep=last.survivors if last else [],
        prompts=last.prompts if last and last.key == key else {},
    )
    name = digest(key, spec.search.strategy == "adaptive", results_key(request.members, request.base), request.prompts)
    return Task(
        id=f"c{name}",
        kind="select",
        reason="no survivors were chosen from these results with these settings",
        sources=sources,
        calibration=base.task.calibration,
        selection=request,
    )


def assessing(task: Task, decided: Choice, served: list[str]) -> Task:
    """The same task for survivors that are already decided."""
    assert task.selection
    decided = decided.model_copy(update={"assessment": None})
    request = task.selection.model_copy(update={"decided": decided, "keep": served})
    name = digest(task.id, decided.model_dump(), served)
    return task.model_copy(
        update={"id": f"c{name}", "reason": "the survivors have no gap bound yet", "selection": request}
    )


def target_epsilon(spec: PortfolioSpec) -> float | None:
    settings = spec.selection
    if settings.epsilon is not None or settings.max_policies is not None:
        return settings.epsilon
    return spec.search.mu if settings.method == "greedy" else spec.search.target_gap or DEFAULT_EPSILON
