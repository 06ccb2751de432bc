"""The plan from a finished selection on: publishing it, comparing it with what serves, and promoting it."""

from dataclasses import replace
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any, NamedTuple

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.plan.progress import Plan
from palm_engine.policies.changes import flat
from palm_engine.policies.names import reward_identity
from palm_engine.records.comparison import Comparison
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Policy
from palm_engine.records.release import Identity, Release
from palm_engine.records.reports import Failure, Measurement, Names
from palm_engine.records.standing import Catalog, Review, Standing
from palm_engine.releases.answering import answers_for, prompt_count
from palm_engine.releases.promotion import Wanted, standing_after, unknown
from palm_engine.releases.served import Lineup, Served
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.base import Affects
from palm_engine.spec.endpoints import Endpoint
from palm_engine.tasks import CompareReleases, Evaluate, PrepareQuiz, SyncReleases, Task


class Comparing(NamedTuple):
    """Either the tasks that are due, or what was found, or why nothing can be."""

    due: list[Task]
    comparison: Comparison | None = None
    failure: str | None = None


def with_releases(spec: PortfolioSpec, planned: Plan, identity: Identity, publishes: bool = True) -> Plan:
    """Without `publishes`, it only finds what serves, and nothing new is published or compared."""
    ledger, selection, wanted = planned.ledger, planned.lineup.serving, Wanted.of(spec.serving)
    catalog, releases = ledger.catalog or Catalog(asked=[]), {release.number: release for release in ledger.releases}
    newest = releases.get(max(catalog.numbers, default=0))
    current = newest if selection and newest and newest.key == release_key(selection) else None
    selection = replace(selection, number=current.number) if selection and current else selection
    # Nothing moves to a release that the manifest names until the store has said that it still has it whole.
    is_checked = catalog.asked == sorted(wanted.named.values())

    standing, comparing, review, problem = catalog.standing, Comparing([]), None, None
    if is_checked:
        standing = standing_after(catalog.standing, wanted, catalog.numbers, None, catalog.damaged)
        # Also where a person decides, who then needs to know.
        is_on_trial = current and wanted.promotion != "always" and (standing.hold or standing.canary == current.number)
        if publishes and current and is_on_trial and (old := releases.get(standing.serving or 0)):
            comparing = plan_comparison(identity, old, current, ledger)
            review = None if comparing.due else _review(old, current, comparing)
            standing = standing_after(catalog.standing, wanted, catalog.numbers, review, catalog.damaged)
        problem = _problem(wanted, catalog, standing, may_be_next=current is None)

    # A mistake in what the manifest names is found before anything is published.
    is_finished = publishes and not current and not planned.due and (is_checked or not wanted.named)
    draft = _draft(selection, planned.names, ledger.settings) if is_finished and selection and planned.names else None
    sync = SyncReleases.of(identity, wanted, review, draft, standing)
    # A hold that lasts only until the comparison ends need not be written down.
    has_moved = _unheld(standing) != _unheld(catalog.standing) if comparing.due else standing != catalog.standing
    is_due = not is_checked or (sync.id != catalog.task and (has_moved or draft is not None))
    if is_due and isinstance(failure := ledger.reports.get(sync.id), Failure):
        message = f"The releases in the store could not be updated: {failure.message}"
        is_due, problem = False, failure.model_copy(update={"reason": "ReleaseFailed", "message": message})

    def served(number: int | None) -> Served | None:
        if current and number == current.number:
            return selection
        return _served(releases[number], spec, ledger) if number in releases else None

    serving, canary = served(standing.serving), served(standing.canary)
    if catalog.asked is None:
        # The ledger may be from a backup, and older than what is routed.
        serving, canary = None, None
    is_the_first = ledger.catalog is not None and is_checked and not catalog.numbers
    if selection and not current and not wanted.named and (wanted.promotion == "always" or is_the_first):
        serving, canary = selection, None
    waiting = "Publishing the release" if draft else "Updating the releases in the store"
    if comparing.due and current:
        waiting = f"Comparing release {current.number} with release {standing.serving}"
    due = [*[sync] * is_due, *comparing.due]
    objectives, waiting = tuple(spec.objective_names), waiting if due else ""
    lineup = Lineup(serving, canary, standing, selection, waiting, comparing.comparison, problem, objectives)
    return replace(planned, due=[*planned.due, *due], lineup=lineup)


def plan_comparison(identity: Identity, old: Release, new: Release, ledger: Ledger) -> Comparing:
    if ledger.comparison and (ledger.comparison.old, ledger.comparison.new) == (old.number, new.number):
        return Comparing([], ledger.comparison)
    measured = {result for result, report in ledger.reports.items() if isinstance(report, Measurement)}
    try:
        new.objectives_shared_with(old)
        answers = answers_for(old, new, measured)
    except InputError as error:
        return Comparing([], failure=str(error))
    reason = f"release {old.number}'s survivors have not answered release {new.number}'s prompts"
    shared: dict[str, Any] = {"sources": new.sources, "names": new.names, "prompt_count": prompt_count(new)}
    due: list[Task] = []
    for result, recipe in answers:
        if recipe and isinstance(failure := ledger.reports.get(result), Failure):
            return Comparing([], failure=f"{recipe.label} could not answer: {failure.message}")
        if recipe and result not in measured:
            due.append(Evaluate(id=result, reason=reason, recipe=recipe, **shared))
    task = CompareReleases(
        id=f"d{digest(identity.path, old.number, old.key, new.number, new.key)}",
        reason=f"release {new.number} has not been compared with release {old.number}",
        identity=identity,
        old=old.number,
        new=new.number,
        results=[each.result for each in answers],
    )
    if isinstance(failure := ledger.reports.get(task.id), Failure):
        return Comparing([], failure=failure.message)
    return Comparing(due or [task])


def release_key(selection: Served) -> str:
    """What a later look at the same results may add, such as the bound, a warning or the quiz, is left out."""

    def of(policy: Policy) -> object:
        served, endpoint = policy.measurement.served, policy.endpoint and Endpoint.model_validate(policy.endpoint)
        place = [served.location, served.revision] if served else endpoint and endpoint.identity()
        return policy.id, policy.measurement.rewards, [round(value, 6) + 0.0 for value in policy.scaled], place

    spec, outcome = selection.spec, selection.outcome
    pool, base = sorted(policy.task for policy in outcome.pool), spec.base_model and spec.base_model.name
    return digest(
        outcome.objectives, base, pool, [of(policy) for policy in sorted(outcome.portfolio, key=attrgetter("id"))]
    )


def release_of(selection: Served, names: Names, settings: dict[str, str]) -> Release:
    """It gets its number and its date when it is published."""
    spec, sources = selection.spec, selection.sources
    written = spec.affecting(Affects.WORK | Affects.SELECTION)
    for source in (*written["prompts"].get("train", ()), *written["prompts"].get("evaluation", ())):
        if source.pop("inline", None):
            source["file"] = "(inline)"
    chosen_by = flat(spec.selection.model_dump(mode="json", exclude={"bound"}), "selection.")
    return Release(
        number=0,
        key=release_key(selection),
        date=datetime.min.replace(tzinfo=UTC),
        spec=written,
        sources=sources,
        names=names,
        rewards=[digest(reward_identity(*each)) for each in zip(spec.objectives, sources.rewards, strict=True)],
        settings=settings | chosen_by,
        outcome=selection.outcome,
    )


def _draft(selection: Served, names: Names, settings: dict[str, str]) -> dict[str, Any]:
    outcome = selection.outcome
    others = {at: {"measurement"} for at, policy in enumerate(outcome.pool) if policy.id not in outcome.survivors}
    left_out: Any = {"outcome": {"pool": others}}
    return release_of(selection, names, settings).model_dump(mode="json", exclude=left_out)


def _review(old: Release, new: Release, comparing: Comparing) -> Review:
    found, collapsed = comparing.comparison, [policy for policy in new.outcome.portfolio if policy.collapse]
    objections = {"Worse": found and found.is_worse, "SurvivorCollapsed": collapsed, "ComparisonFailed": not found}
    sentences = [found.finding if found else f"They cannot be compared: {comparing.failure}"]
    sentences += [f"Its survivor {policy.label} has collapsed: {policy.collapse}" for policy in collapsed[:1]]
    return Review(
        old=old.number,
        new=new.number,
        objection=next(filter(objections.get, objections), None),
        gain=found.gain if found else None,
        message=" ".join(f"{sentence.rstrip('.')}." for sentence in sentences),
    )


def _problem(wanted: Wanted, catalog: Catalog, standing: Standing, may_be_next: bool) -> Failure | None:
    """One edit may start a release and name it."""
    known = [*catalog.numbers, *[catalog.standing.newest + 1] * may_be_next]
    for field, number in wanted.named.items():
        if number in catalog.damaged:
            return Failure(reason="ReleaseDamaged", message=f"{field}: {catalog.damaged[number]}", permanent=True)
        if number not in known:
            message = f"{field}: {unknown(number, catalog.numbers)}"
            return Failure(reason="UnknownRelease", message=message, permanent=True)
    if len(catalog.numbers) > 1 and not (standing.serving or wanted.release):
        message = "The store does not say which release serves; set serving.release to one that `palm releases` lists"
        return Failure(reason="UnknownRelease", message=message, permanent=True)
    return None


def _served(release: Release, spec: PortfolioSpec, ledger: Ledger) -> Served:
    """The quiz may have been turned on, or off, after the release was published."""
    served, quiz = Served.of(release, spec), None
    if spec.serving.quiz:
        task = PrepareQuiz.of(served.outcome, served.sources, release.names.calibration)
        quiz = ledger.quiz.questions if ledger.quiz and ledger.quiz.task == task.id else served.outcome.quiz
    return replace(served, outcome=served.outcome.model_copy(update={"quiz": quiz}))


def _unheld(standing: Standing) -> Standing:
    return standing.model_copy(update={"hold": None})
