"""The portfolio that `palm run` chose, for the commands that show or serve it."""

from dataclasses import dataclass
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.records.outcome import Outcome
from palm_engine.runtime.project import Project
from palm_engine.spec import Portfolio
from palm_engine.store import Store


@dataclass(frozen=True)
class Finished:
    portfolio: Portfolio
    outcome: Outcome
    store: Store
    root: Path


def load(manifest: Path, store: str | None) -> Finished:
    """Planned afresh from the ledger, so that it is the portfolio of the manifest as it is now."""
    project = Project.open(manifest, store)
    planned = project.draft().plan(project.read_ledger())
    if planned.outcome is None:
        where = f" --store {store}" if store else ""
        why = f" ({planned.message})" if planned.phase == "Failed" else ""
        raise InputError(
            f"{manifest} has no finished portfolio in {project.store.url}{why}; run: palm run {manifest}{where}"
        )
    return Finished(project.portfolio, planned.outcome, project.store, project.root)
