"""The plan from a measured pool on: selection, further rounds of evaluation, and making the survivors servable."""

from collections.abc import Iterator
from dataclasses import replace

from palm_engine.compat.ledgers import may_need_a_merge
from palm_engine.core.digests import digest
from palm_engine.plan.progress import Plan, explain, unfinished
from palm_engine.plan.runs import Run, Runs
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Assessment, Choice, Failure, Measurement, vllm_copy_of
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.base import Affects
from palm_engine.spec.search import BASE_ID
from palm_engine.tasks import Merge, Select
from palm_engine.tasks.select import Member


def plan_survivors(
    spec: PortfolioSpec, ledger: Ledger, all_runs: Runs, runs: list[Run], stop_reason: str | None
) -> Plan:
    # SciPy is slow to import, and only needed from here on.
    from palm_engine.plan.outcome import describe, headline
    from palm_engine.plan.pool import Pool, better_ones

    recipes = all_runs.recipes
    # The gap is that of what is served, which for some policies is trained only once they survive.
    trained = {run.id: all_runs.of(recipe) for run in runs if (recipe := run.recipe.replacement(recipes))}
    excluded = set(spec.selection.exclude)
    excluded |= {policy for policy, run in trained.items() if run.id in excluded}
    base = all_runs.base()
    if base and base.measurement and spec.selection.include_base:
        base = replace(base, name=BASE_ID, report=base.recipe.located(base.measurement, spec, recipes.sources))

    def usable(candidates: list[Run]) -> list[Run]:
        candidates = [*candidates, base] if base and spec.selection.include_base else candidates
        return [run for run in candidates if run.measurement and run.id not in excluded]

    key, choice = _choice_key(spec, usable(runs)), ledger.choice
    prompts = choice.prompts if choice and choice.key == key else {}
    runs = [all_runs.continued(run, prompts.get(run.id)) for run in runs]
    base = base and all_runs.continued(base, prompts.get(base.id))
    if choice and prompts and (waiting := _in_round(spec, ledger, choice, runs, base)):
        return waiting
    if not (members := usable(runs)):
        return Plan("Failed", "selection.exclude leaves no policy; shorten it", ledger, len(runs), runs=runs)
    select = _select_task(all_runs, key, members, base, choice)
    if choice is None or choice.key != key or choice.seen not in ("", select.results_key):
        return _selecting(ledger, select, runs)
    if choice.assessment and choice.assessment.refusal and not choice.assessment.key:
        return _refused(ledger, choice.assessment.refusal, runs)

    picked = [run for run in members if run.id in choice.survivors]
    served = [all_runs.continued(trained[r.id], r.evaluation.prompt_count) if r.id in trained else r for r in picked]
    replacements = [run for run, pick in zip(served, picked, strict=True) if run is not pick]
    runs = runs + replacements
    if waiting := unfinished(spec, ledger, runs, len(runs)):
        return waiting
    failures = [run for run in runs if run.failure]
    warnings = [
        f"The pool lacks {len(failures)} failed runs. Mend and retry. {explain(spec, run)}" for run in failures[:1]
    ]

    further = {
        run.id: all_runs.continued(all_runs.of(recipe), run.evaluation.prompt_count)
        for run in picked
        if (recipe := run.recipe.refinement(recipes))
    }
    runs = runs + list(further.values())
    if due := list({run.due.id: run.due for run in further.values() if run.due}.values()):
        message = f"Training {len(further)} survivors further, each at its own weight"
        return Plan("Training", message, ledger, len(runs), due, runs, failures)
    if failed := [run for run in further.values() if run.failure]:
        failures = failures + failed
        warnings.append(
            f"{len(failed)} of the survivors could not be trained further. Mend and retry. {explain(spec, failed[0])}"
        )
    if further:
        unfit = choice.assessment.disqualified if choice.assessment else []
        served = better_ones(picked, further, [r for r in usable(runs) if r.id not in unfit], spec.selection.scale)

    done = Plan("Selected", "", ledger, len(runs), [], runs, failures)
    if not (survivors := [run.id for run in served if run.measurement]):
        return replace(done, phase="Failed", message="The GRPO run of every MOD survivor failed")
    if lost := {run.id: each for run in served if run.task.policy in all_runs.lost and (each := all_runs.unmade(run))}:
        return _remaking(all_runs, done, lost)

    members, assessment = usable(runs), choice.assessment
    select = _select_task(all_runs, key, members, base, choice)
    if not assessment or assessment.key != select.assessment_key(survivors):
        waiting = _selecting(ledger, select.assessing(choice, survivors), runs)
        if assessment:
            return waiting
        # A choice from before there were bounds is served meanwhile, and also if the task fails.
        done, assessment = replace(done, due=waiting.due), Assessment(key="")
        warnings += [] if waiting.due else [f"The gap has no bound until a retry succeeds. {waiting.message}"]
    if assessment.refusal:
        return _refused(ledger, assessment.refusal, runs)
    is_proven = choice.proven and not (replacements or further)
    choice = choice.model_copy(update={"survivors": survivors, "proven": is_proven, "assessment": assessment})
    warnings += _on_the_listing(all_runs, runs)
    outcome = describe(recipes, base, Pool.of(members, spec.selection.scale, assessment), choice, stop_reason, warnings)
    for policy in outcome.portfolio:
        if policy.name != policy.id and policy.name in spec.selection.exclude:
            message = (
                f"selection.exclude takes ids, since a name moves to the next survivor: {policy.name} is {policy.id}"
            )
            return Plan("Failed", message, ledger, len(runs), runs=runs)
    merging = [each for run in served if spec.serving.enabled and (each := _merge(all_runs, ledger, run))]
    return _made_servable(spec, replace(done, message=headline(outcome)), outcome, merging)


def _choice_key(spec: PortfolioSpec, runs: list[Run]) -> str:
    """A choice stands while this stays the same. Released ledgers hold it, and their survivors must stay."""
    members = [(run.id, run.measurement and run.measurement.values) for run in runs]
    key = digest(members, spec.selection.affecting(Affects.SELECTION), spec.target_epsilon, spec.search.target_gap)
    # A floor means what its objective's name means.
    return digest(key, spec.objective_names) if spec.selection.floors else key


def _select_task(all_runs: Runs, key: str, runs: list[Run], base: Run | None, last: Choice | None) -> Select:
    def member(run: Run) -> Member:
        task, recipe = run.evaluation, run.recipe
        return Member(
            id=run.id, result=task.id, weight=task.weight, prompts=task.prompt_count, is_trained=recipe.is_trained
        )

    recipes = all_runs.recipes
    task = Select(
        id="",
        reason="no survivors were chosen from these results with these settings",
        sources=recipes.sources,
        key=key,
        calibration=recipes.names.calibration,
        settings=recipes.spec.selection.changed("exclude"),
        members=list(map(member, runs)),
        base=base and member(base),
        keep=last.survivors if last else [],
        prompts=last.prompts if last and last.key == key else {},
    )
    return task.model_copy(update={"id": f"c{digest(key, recipes.spec.is_adaptive, task.results_key, task.prompts)}"})


def _on_the_listing(all_runs: Runs, runs: list[Run]) -> Iterator[str]:
    """What the manifest names, and the pool does not have under that name."""
    recipes, ids = all_runs.recipes, {run.id for run in runs}
    kept = {recipe.id: name for recipe, name in recipes.listed}
    for recipe, name in recipes.listed:
        if kept[recipe.id] != name:
            yield f"policies: {name} is the same as {kept[recipe.id]}, and is left out. Remove one, or check it."
    for run in runs:
        ids |= {each.id for each in (run.recipe.replacement(recipes), run.recipe.refinement(recipes)) if each}
    if unknown := [entry for entry in recipes.spec.selection.exclude if entry not in ids and entry != BASE_ID]:
        yield (
            f"selection.exclude lists {', '.join(unknown[:5])}, which no policy of this pool has as its id, so nothing "
            "is left out for that. `palm run -o json` and `palm status` list the ids."
        )


def _remaking(all_runs: Runs, done: Plan, lost: dict[str, Run]) -> Plan:
    """Only survivors are made again. Users may well remove the other policies' parameters."""
    runs = [lost.get(run.id, run) for run in done.runs]
    failed = [run for run in lost.values() if run.failure]
    due = list({run.due.id: run.due for run in lost.values() if run.due}.values())
    labels = [run.label(all_runs.recipes.spec.objective_names) for run in lost.values()]
    lack = f"The store has lost the parameters of {', '.join(labels)}"
    if due:
        # The tasks remove these results from the store, and nothing may be selected from them meanwhile.
        ledger = done.ledger.without_results([each.id for r in lost.values() for each in all_runs.lacking(r.recipe)])
        return replace(
            done, phase="Training", message=f"{lack}, which are made again", due=due, runs=runs, ledger=ledger
        )
    why = explain(all_runs.recipes.spec, failed[0]) if failed else "An expert that they need has failed; retry"
    return replace(done, phase="Failed", message=f"{lack}. {why}", runs=runs, failures=[*failed, *done.failures])


def _merge(all_runs: Runs, ledger: Ledger, run: Run) -> Run | None:
    """Of a survivor whose adapter vLLM may not be able to load."""
    measured, recipes = run.measurement, all_runs.recipes
    if not (measured and measured.artifact and measured.artifact.format == "lora"):
        return None
    if not (measured.needs_merge if measured.probe else may_need_a_merge(recipes.spec, recipes.sources)):
        return None
    task = Merge(
        id=vllm_copy_of(run.task.policy),
        reason="vLLM may not be able to load this survivor's adapter",
        sources=recipes.sources,
        recipe=run.recipe,
        names=recipes.names,
        result=run.task.id,
    )
    found = ledger.reports.get(task.id)
    if isinstance(found, Failure) or (isinstance(found, Measurement) and task.id not in all_runs.lost):
        return Run(task, found, run.id)
    return Run(task, None, run.id, task)


def _made_servable(spec: PortfolioSpec, done: Plan, outcome: Outcome, merging: list[Run]) -> Plan:
    """The outcome is held back until vLLM can load every survivor."""
    if due := [run.due for run in merging if run.due]:
        return replace(done, phase="Training", message="Preparing the survivors for vLLM", due=[*done.due, *due])
    if failed := [run for run in merging if run.failure]:
        message = f"A survivor could not be prepared for vLLM. {explain(spec, failed[0])}"
        return replace(done, phase="Failed", message=message, failures=[*failed, *done.failures])
    copies = {run.id: {"servable": m.servable, "probe": m.probe} for run in merging if (m := run.measurement)}
    pool = [
        policy.model_copy(update={"measurement": policy.measurement.model_copy(update=copies[policy.id])})
        if policy.id in copies
        else policy
        for policy in outcome.pool
    ]
    return replace(done, outcome=outcome.model_copy(update={"pool": pool}))


def _in_round(spec: PortfolioSpec, ledger: Ledger, choice: Choice, runs: list[Run], base: Run | None) -> Plan | None:
    """The plan while a later round of evaluation is unfinished."""
    models = [*runs, base] if base else runs
    if due := list({run.due.id: run.due for run in models if run.due}.values()):
        estimates = choice.assessment and choice.assessment.estimates
        so_far = f"; the gap bound so far is {estimates.bound.rounded_up}" if estimates else ""
        prompts = max(run.evaluation.prompt_count or 0 for run in models if run.due)
        message = f"Evaluating on up to {prompts:,} prompts, with {len(due)} of {len(models)} models to go{so_far}"
        return Plan("Training", message, ledger, len(runs), due, runs, [run for run in runs if run.failure])
    if base and base.failure:
        return Plan("Failed", explain(spec, base), ledger, len(runs), [], runs, [base])
    return unfinished(spec, ledger, runs, len(runs))


def _selecting(ledger: Ledger, task: Select, runs: list[Run]) -> Plan:
    failures = [run for run in runs if run.failure]
    if isinstance(failure := ledger.reports.get(task.id), Failure):
        message = f"The selection failed: {failure.message}"
        return Plan("Failed", message, ledger, len(runs), [], runs, [Run(task, failure), *failures])
    message = f"Selecting from {len(task.members)} policies"
    return Plan("Training", message, ledger, len(runs), [task], runs, failures)


def _refused(ledger: Ledger, refusal: str, runs: list[Run]) -> Plan:
    return Plan("Failed", f"selection.floors: {refusal}", ledger, len(runs), runs=runs)
