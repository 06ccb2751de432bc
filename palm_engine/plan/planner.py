"""From a spec and the results so far to the tasks that are due, or to the portfolio."""

from dataclasses import replace

from palm_engine.compat.ledgers import upgraded
from palm_engine.core.digests import digest
from palm_engine.evaluation.reward_checks import warnings_about, why_stopped
from palm_engine.plan.cost import estimate
from palm_engine.plan.progress import Plan, unfinished
from palm_engine.plan.releasing import with_releases
from palm_engine.plan.runs import Run, Runs
from palm_engine.plan.searching import search
from palm_engine.plan.survivors import plan_survivors
from palm_engine.policies.changes import changes_between, settings_of
from palm_engine.policies.names import names_of
from palm_engine.policies.recipes import fixed_weights
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Identity
from palm_engine.records.reports import Failure, Inventory, Sources
from palm_engine.releases.served import Lineup, Served
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks import PinSources, PrepareQuiz, TakeInventory, Task, Train
from palm_engine.tasks.evaluate import rounds_of


def plan(spec: PortfolioSpec, ledger: Ledger, refresh: str = "", identity: Identity | None = None) -> Plan:
    """Without an `identity`, it ends with the selection, and knows of no releases."""
    planned = _plan_selection(spec, ledger, refresh)
    sources = planned.ledger.reports.get(PinSources.of(spec, refresh).id)
    if planned.outcome and isinstance(sources, Sources):
        planned = replace(planned, lineup=Lineup(Served(None, spec, sources, planned.outcome)))
    return with_releases(spec, planned, identity) if identity else planned


def _plan_selection(spec: PortfolioSpec, ledger: Ledger, refresh: str) -> Plan:
    pin = PinSources.of(spec, refresh)
    ledger = upgraded(_for_this_store(spec, ledger), spec, pin)
    sources = ledger.reports.get(pin.id)
    if not isinstance(sources, Sources):
        return _preparing(spec, ledger, pin, "Pinning the model, rewards and prompts")

    inventory_id = f"i{digest(_inventory_content(spec, sources))}"
    inventory = ledger.inventory if ledger.inventory and ledger.inventory.task == inventory_id else None
    rounds = rounds_of(spec, sources)
    runs = Runs(spec, sources, ledger, inventory, rounds.first if rounds else None)
    planned = _plan_runs(spec, sources, ledger, runs, inventory)
    if spec.serving.quiz and spec.serving.enabled and planned.outcome:
        quiz = PrepareQuiz.of(planned.outcome, sources, runs.recipes.names.calibration)
        planned = _with_quiz(planned, planned.outcome, quiz)
    if inventory and ledger.has_recorded_needs:
        return planned
    task = TakeInventory(
        id=inventory_id,
        reason="the store may have some of the work already",
        sources=sources,
        weights=ledger.weights.get(runs.key, []),
        rounds=rounds.sizes if rounds else [],
        doubts=ledger.is_unchecked or ledger.inventory is not None,
    )
    # After an edit, the ledger may hold results of an earlier manifest that `palm gc` has removed since.
    if not inventory and (ledger.inventory or any(not due.needs.is_light for due in planned.due)):
        return _preparing(spec, ledger, task, "Looking for finished work in the store")
    # The task also tells the store an adaptive search's weights, which may be in the ledger alone.
    if (inventory or spec.is_adaptive or ledger.is_unchecked) and task.id not in ledger.reports:
        return replace(planned, due=[*planned.due, task])
    return planned


def _with_quiz(planned: Plan, outcome: Outcome, task: Task) -> Plan:
    """The outcome is held back until the quiz is ready, but not if that fails."""
    ledger = planned.ledger
    if ledger.quiz and ledger.quiz.task == task.id:
        return replace(planned, outcome=outcome.model_copy(update={"quiz": ledger.quiz.questions}))
    if isinstance(failure := ledger.reports.get(task.id), Failure):
        remedy = "Retry once that is mended, or turn serving.quiz off."
        warnings = [f"There is no quiz: {failure.message.rstrip('.')}. {remedy}", *outcome.warnings]
        return replace(planned, outcome=outcome.model_copy(update={"warnings": warnings}))
    return replace(planned, phase="Training", message="Preparing the quiz", due=[*planned.due, task], outcome=None)


def _for_this_store(spec: PortfolioSpec, ledger: Ledger) -> Ledger:
    """Reports describe one store. In another, workers report again what it has, and make what it lacks."""
    store = digest(spec.storage.url or spec.storage.claim_name or "palm-store")
    if ledger.store == store:
        return ledger
    kept_there = ("reports", "policies", "inventory", "catalog", "releases", "comparison") if ledger.store else ()
    return ledger.model_copy(update={"store": store, **{field: getattr(Ledger(), field) for field in kept_there}})


def _inventory_content(spec: PortfolioSpec, sources: Sources) -> object:
    given = [pin and pin.digest for pin in (*sources.experts, *sources.policies)]
    rounds = rounds_of(spec, sources)
    searched = spec.training.oracle, spec.search.changed() | spec.training.joint.changed()
    given += [digest(p.system, p.endpoint and p.endpoint.identity()) for p in spec.policies if p.system or p.endpoint]
    given += spec.starting_systems if any(spec.starting_systems) else []
    return names_of(spec, sources).model_dump(), *searched, given, rounds.sizes if rounds else None


def _expected_runs(spec: PortfolioSpec) -> int:
    weights = spec.search.max_runs if spec.is_adaptive else len(fixed_weights(spec))
    return weights + len(spec.policies)


def _preparing(spec: PortfolioSpec, ledger: Ledger, task: Task, doing: str) -> Plan:
    if isinstance(failure := ledger.reports.get(task.id), Failure):
        return Plan("Failed", failure.message, ledger, _expected_runs(spec), failures=[Run(task, failure)])
    return Plan("Preparing", doing, ledger, _expected_runs(spec), due=[task])


def _plan_runs(spec: PortfolioSpec, sources: Sources, ledger: Ledger, runs: Runs, inventory: Inventory | None) -> Plan:
    """The plan of the runs, with what is left to do and which edits caused it."""
    searched = search(spec, runs, ledger, inventory.weights if inventory else [])
    pool, base = runs.pool(searched.weights), runs.base()
    is_open = spec.is_adaptive and not searched.stop_reason
    if base and not base.measurement:
        planned = _preparing(spec, searched.ledger, base.task, "Calibrating the rewards on the base model")
        planned = replace(planned, runs=pool)
    else:
        total = max(len(pool), _expected_runs(spec)) if is_open else len(pool)
        planned = unfinished(spec, searched.ledger, pool, total) or plan_survivors(
            spec, searched.ledger, runs, pool, searched.stop_reason
        )

    if spec.trains and base and base.measurement and (findings := base.measurement.findings):
        planned = replace(planned, warnings=warnings_about(findings, spec))
        # Until the inventory is in, the store may have the runs already.
        weights = [task.weight for task in planned.due if isinstance(task, Train) and inventory]
        if stopped := why_stopped(findings, spec, weights):
            planned = replace(planned, phase="Failed", message=stopped, reason="IdleObjective", due=[])

    settings = settings_of(spec, sources)
    is_edited = settings != ledger.settings
    changes = changes_between(ledger.settings, settings) if is_edited else ledger.changes
    has_survivors = planned.outcome is not None or len(planned.runs) > len(pool)
    trains_survivors = any(r.recipe.replacement(runs.recipes) or r.recipe.refinement(runs.recipes) for r in pool)
    is_whole = not is_open and (has_survivors or not trains_survivors)
    left = estimate(runs, [base, *planned.runs] if base else planned.runs, is_whole, changes)
    update: dict[str, object] = {"settings": settings, "changes": changes}
    if is_edited and (ledger.settings or planned.due):
        update["estimate"] = str(left)
    return replace(planned, estimate=left, names=runs.recipes.names, ledger=planned.ledger.model_copy(update=update))
