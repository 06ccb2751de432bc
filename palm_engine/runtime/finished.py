"""The release that a command shows or serves."""

from dataclasses import dataclass, replace
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.releases.served import Lineup, Served
from palm_engine.releases.stored import StoredReleases
from palm_engine.runtime.project import Project
from palm_engine.spec import Portfolio
from palm_engine.store import Store


@dataclass(frozen=True)
class Finished:
    portfolio: Portfolio
    """With the spec that the release is served with."""
    outcome: Outcome
    store: Store
    root: Path
    lineup: Lineup


def load(manifest: Path, store: str | None) -> Finished:
    """The one that serves. It is planned afresh from the ledger, so it follows the manifest as it is now."""
    project = Project.open(manifest, store)
    return of_project(project, project.read_ledger(), True, str(manifest), store)


def of_project(project: Project, ledger: Ledger, needs_parameters: bool, manifest: str, store: str | None) -> Finished:
    draft = project.draft()
    planned = draft.plan(draft.adopted(ledger))
    if (lineup := planned.lineup).problem:
        raise InputError(lineup.problem.message)
    if (served := lineup.serving) is None:
        where = f" --store {store}" if store else ""
        why = f" ({planned.message})" if planned.phase == "Failed" else ""
        raise InputError(
            f"{manifest} has no finished portfolio in {project.store.url}{why}; run: palm run {manifest}{where}"
        )
    if served.number and served.number != lineup.current:
        whole = stored(draft.releases, served.number, project.portfolio, needs_parameters).outcome
        served = replace(served, outcome=whole.model_copy(update={"quiz": served.outcome.quiz}))
        lineup = replace(lineup, serving=served)
    portfolio = project.portfolio.model_copy(update={"spec": served.spec})
    return Finished(portfolio, served.outcome, project.store, project.root, lineup)


def stored(releases: StoredReleases, number: int, today: Portfolio, needs_parameters: bool) -> Served:
    """With its whole pool."""
    release = releases.read(number)
    if needs_parameters and (why := releases.why_damaged(release)):
        raise InputError(why)
    return Served.of(releases.whole(release), today.spec)
