"""The plan from a measured pool on: selection, further rounds of evaluation, and making the survivors servable."""

from dataclasses import replace

from palm_engine.core.oracles import oracle_named
from palm_engine.core.tasks import Task
from palm_engine.plan.progress import Plan, explain, unfinished
from palm_engine.plan.runs import Run, Runs
from palm_engine.plan.servable import merges, with_merges
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Artifact, Assessment, Choice, Failure, Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.search import BASE_ID


def plan_survivors(
    spec: PortfolioSpec, ledger: Ledger, all_runs: Runs, sources: Sources, runs: list[Run], stop_reason: str | None
) -> Plan:
    # SciPy is slow to import, and only needed from here on.
    from palm_engine.plan.outcome import describe, headline
    from palm_engine.plan.pool import Pool
    from palm_engine.plan.refining import better_ones
    from palm_engine.plan.select_task import assessing, assessment_key, choice_key, member_of, results_key, select_task

    # A MOD policy has no parameters to serve: GRPO trains its weight, and the gap is that of the result.
    is_servable = oracle_named(spec.training.oracle).is_servable
    trained = {
        r.id: all_runs.trained(r.task.weight) for r in runs if not is_servable and r.task.experts and r.task.weight
    }
    excluded = set(spec.selection.exclude)
    excluded |= {policy for policy, run in trained.items() if run.id in excluded}
    base = _base_as_candidate(spec, sources, all_runs.base()) if spec.selection.include_base else all_runs.base()

    def usable(candidates: list[Run]) -> list[Run]:
        candidates = [*candidates, base] if spec.selection.include_base else candidates
        return [run for run in candidates if run.measurement and run.id not in excluded]

    key, choice = choice_key(spec, usable(runs)), ledger.choice
    prompts = choice.prompts if choice and choice.key == key else {}
    runs = [all_runs.continued(run, prompts.get(run.id)) for run in runs]
    base = all_runs.continued(base, prompts.get(base.id))
    if choice and prompts and (waiting := _in_round(spec, ledger, choice, runs, base)):
        return waiting
    if not (members := usable(runs)):
        return Plan("Failed", "selection.exclude leaves no policy; shorten it", ledger, len(runs), runs=runs)
    seen = results_key([member_of(run) for run in members], member_of(base))
    if choice is None or choice.key != key or choice.seen not in ("", seen):
        return _selecting(ledger, select_task(spec, sources, key, members, base, choice), runs)
    if choice.assessment and choice.assessment.refusal and not choice.assessment.key:
        return _refused(ledger, choice.assessment.refusal, runs)

    picked = [run for run in members if run.id in choice.survivors]
    served = [
        all_runs.continued(trained[run.id], run.task.prompt_count) if run.id in trained else run for run in picked
    ]
    replacements = [run for run, pick in zip(served, picked, strict=True) if run is not pick]
    runs = runs + replacements
    if waiting := unfinished(spec, ledger, runs, len(runs)):
        return waiting
    failures = [run for run in runs if run.failure]
    warnings = [f"The pool lacks {len(failures)} failed runs. {explain(failures[0])}"] if failures else []

    further = {r.id: all_runs.continued(f, r.task.prompt_count) for r in picked if (f := all_runs.refined(r))}
    runs = runs + list(further.values())
    if due := [run.due for run in further.values() if run.due]:
        message = f"Training {len(further)} survivors further, each at its own weight"
        return Plan("Training", message, ledger, len(runs), due, runs, failures)
    if failed := [run for run in further.values() if run.failure]:
        failures = failures + failed
        warnings.append(f"{len(failed)} of the survivors could not be trained further. {explain(failed[0])}")
    if further:
        unfit = choice.assessment.disqualified if choice.assessment else []
        served = better_ones(picked, further, [r for r in usable(runs) if r.id not in unfit], spec.selection.scale)

    done = Plan("Selected", "", ledger, len(runs), [], runs, failures)
    if not (survivors := [run.id for run in served if run.measurement]):
        return replace(done, phase="Failed", message="The GRPO run of every MOD survivor failed")

    members, assessment = usable(runs), choice.assessment
    if not assessment or assessment.key != assessment_key([member_of(r) for r in members], member_of(base), survivors):
        task = assessing(select_task(spec, sources, key, members, base, choice), choice, survivors)
        waiting = _selecting(ledger, task, runs)
        if assessment:
            return waiting
        # The first release made this choice. Its survivors are served meanwhile, and also if the task fails.
        done, assessment = replace(done, due=waiting.due), Assessment(key="")
        warnings += [] if waiting.due else [f"The gap has no bound. {waiting.message}"]
    if assessment.refusal:
        return _refused(ledger, assessment.refusal, runs)
    is_proven = choice.proven and not (replacements or further)
    update = {"survivors": survivors, "proven": is_proven, "assessment": assessment}
    pool = Pool.of(members, spec.selection.scale, assessment)
    outcome = describe(spec, sources, base, pool, choice.model_copy(update=update), stop_reason, warnings)
    return _made_servable(replace(done, message=headline(outcome)), outcome, merges(spec, sources, ledger, served))


def _made_servable(done: Plan, outcome: Outcome, merging: list[Run]) -> Plan:
    """The outcome is held back until vLLM can load every survivor."""
    if due := [run.due for run in merging if run.due]:
        return replace(done, phase="Training", message="Preparing the survivors for vLLM", due=[*done.due, *due])
    if failed := [run for run in merging if run.failure]:
        message = f"A survivor could not be prepared for vLLM. {explain(failed[0])}"
        return replace(done, phase="Failed", message=message, failures=[*failed, *done.failures])
    return replace(done, outcome=with_merges(outcome, merging))


def _base_as_candidate(spec: PortfolioSpec, sources: Sources, base: Run) -> Run:
    assert base.measurement
    revision, key = sources.model.digest if sources.model.hub else None, sources.model.stored
    artifact = Artifact(format="full", stored=bool(key), location=key or spec.model.name, revision=revision)
    return replace(base, name=BASE_ID, report=base.measurement.model_copy(update={"artifact": artifact}))


def _in_round(spec: PortfolioSpec, ledger: Ledger, choice: Choice, runs: list[Run], base: Run) -> Plan | None:
    """The plan while a later round of evaluation is unfinished."""
    if due := [run.due for run in (*runs, base) if run.due]:
        estimates = choice.assessment and choice.assessment.estimates
        so_far = f"; the gap bound so far is {estimates.bound.rounded_up}" if estimates else ""
        prompts = max(task.prompt_count or 0 for task in due)
        message = f"Evaluating on up to {prompts:,} prompts, with {len(due)} of {len(runs) + 1} models to go{so_far}"
        return Plan("Training", message, ledger, len(runs), due, runs, [run for run in runs if run.failure])
    if base.failure:
        return Plan("Failed", explain(base), ledger, len(runs), [], runs, [base])
    return unfinished(spec, ledger, runs, len(runs))


def _selecting(ledger: Ledger, task: Task, runs: list[Run]) -> Plan:
    assert task.selection
    failures = [run for run in runs if run.failure]
    if isinstance(failure := ledger.reports.get(task.id), Failure):
        message = f"The selection failed: {failure.message}"
        return Plan("Failed", message, ledger, len(runs), [], runs, [Run(task, failure), *failures])
    message = f"Selecting from {len(task.selection.members)} policies"
    return Plan("Training", message, ledger, len(runs), [task], runs, failures)


def _refused(ledger: Ledger, refusal: str, runs: list[Run]) -> Plan:
    return Plan("Failed", f"selection.floors: {refusal}", ledger, len(runs), runs=runs)
