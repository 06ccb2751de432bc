"""One self-contained HTML page about a portfolio."""

from pathlib import Path

from palm_engine.records.outcome import Outcome
from palm_engine.records.verdict import Verdict
from palm_engine.report.page import write_page
from palm_engine.report.view import view_of_outcome
from palm_engine.store import Store

__all__ = ["write_report"]


def write_report(
    path: Path, title: str, outcome: Outcome, store: Store | None = None, verdict: Verdict | None = None
) -> None:
    """With a store, the page shows whole answers; without, the samples that the outcome carries."""
    write_page(path, view_of_outcome(title, outcome, store, verdict))
