"""Ledgers and results of earlier releases, brought up to date as the plan reads them."""

import re
from collections.abc import Callable

from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks.pin import PinSources, pin_id

_LONGROPE_WARNING = re.compile(r"; set serving\.maxModelLength to (\d+) or less")
# The first release named the layers of these families' adapters so that vLLM finds none.
_MISNAMED_FAMILIES = re.compile(r"qwen-?3[._][5-9]|llama-?4|llama-?3\.2.*vision", re.IGNORECASE)


def first_release_pin_id(spec: PortfolioSpec, refresh: str) -> str:
    return pin_id(spec, [objective.changed("name", "direction") for objective in spec.objectives], refresh)


def upgraded(ledger: Ledger, spec: PortfolioSpec, pin: PinSources) -> Ledger:
    reports, old = ledger.reports, first_release_pin_id(spec, pin.refresh)
    # To pin again after an upgrade could find changed files, and so train again.
    if old != pin.id and old in reports:
        reports = dict(reports)
        reports.setdefault(pin.id, reports.pop(old))
    # This warning was stored as text, which no edit of `serving` could clear.
    if isinstance(sources := reports.get(pin.id), Sources):
        for warning in sources.warnings:
            if found := _LONGROPE_WARNING.search(warning):
                update = {"longrope_switch": int(found[1]), "warnings": [w for w in sources.warnings if w != warning]}
                reports = {**reports, pin.id: sources.model_copy(update=update)}
    return ledger if reports is ledger.reports else ledger.model_copy(update={"reports": reports})


def with_settings(ledger: Ledger, spec: PortfolioSpec, settings_of: Callable[[Sources], dict[str, str]]) -> Ledger:
    """The first release recorded no settings, but its pins tell which files have changed."""
    before = ledger.reports.get(first_release_pin_id(spec, ledger.refresh))
    if ledger.settings or not isinstance(before, Sources):
        return ledger
    return ledger.model_copy(update={"settings": settings_of(before)})


def with_search_renamed(ledger: Ledger, old: str, key: str, is_pending: bool) -> Ledger:
    """The first release's key for a finished search left out the evaluation."""
    finished = dict(ledger.finished_searches)
    if not (reason := finished.pop(old, None)):
        return ledger
    return ledger.model_copy(update={"finished_searches": finished if is_pending else finished | {key: reason}})


def may_need_a_merge(spec: PortfolioSpec, sources: Sources) -> bool:
    """For an adapter that the first release evaluated, which did not look. A needless yes costs one short Job."""
    return bool(_MISNAMED_FAMILIES.search(spec.model.name)) if sources.plain_lora is None else not sources.plain_lora
