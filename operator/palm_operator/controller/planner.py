"""Asks the plan, in a process of its own.

Adaptive search and the gaps of a large pool take seconds. Here they hold neither the event loop nor its interpreter
lock, and as each request gets a thread, none queues behind another Portfolio's.
One process serves all, as each would load SciPy again.
"""

import asyncio
import gc
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing.managers import BaseManager

from palm_engine.core.errors import InputError, RunError
from palm_engine.plan import Run, plan
from palm_engine.records import shards
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Identity
from palm_engine.records.reports import TaskReport
from palm_engine.records.verdict import Verdict
from palm_engine.releases.served import Lineup
from palm_engine.releases.verdict import Place, verdict_on_release
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks import Task
from palm_operator.kube.objects import Problem

_PLANS_AT_ONCE = 16


@dataclass(frozen=True)
class Progress:
    """A plan without its bulk, which is kept until the spec or the ledger changes."""

    phase: str
    message: str
    store: str = ""
    total: int = 0
    due: list[Task] = field(default_factory=list)
    awaited: set[str] | None = None
    """The ids of the evaluations that the runs lack, and of the policies that they need; None while it is not
    known which runs there are."""
    evaluating: int = 0
    estimate: str = ""
    failures: list[Run] = field(default_factory=list)
    durations: list[float] = field(default_factory=list)
    """Seconds, for each finished run."""
    outcome: Outcome | None = None
    """Its pool is cut down to the survivors."""
    warnings: list[str] = field(default_factory=list)
    reason: str = ""
    lineup: Lineup = field(default_factory=Lineup)
    verdict: Verdict | None = None


@dataclass(frozen=True)
class PlanRequest:
    spec: PortfolioSpec
    pieces: list[bytes]
    reports: dict[str, TaskReport]
    retry: bool
    refresh: str
    is_adopted: bool = False
    identity: Identity | None = None


def answer(request: PlanRequest) -> tuple[Progress, list[bytes]] | Problem:
    """The plan once the new reports are in, and the ledger to save."""
    try:
        ledger = shards.decode(request.pieces)
    except RunError as error:
        return unreadable(error)
    for task, report in request.reports.items():
        ledger = ledger.finished(task, report)
    if request.is_adopted:
        # A backup may be older than the store, which is therefore asked again before any Job takes a GPU.
        ledger = ledger.with_releases_unchecked().model_copy(update={"inventory": None, "policies": []})
    try:
        ledger = ledger.without_failures() if request.retry else ledger
        planned = plan(request.spec, ledger, request.refresh, request.identity)
    except (InputError, RunError) as error:
        return Problem(getattr(error, "reason", "InvalidSpec"), str(error))
    outcome, unfinished = planned.outcome, [run for run in planned.runs if run.report is None]
    verdict = None
    if (selection := planned.lineup.selection) and (identity := request.identity):
        place = Place.on_a_cluster(identity.name, identity.namespace)
        verdict = verdict_on_release(selection, place, planned.lineup.standing, planned.ledger.comparison)
    progress = Progress(
        phase=planned.phase,
        message=planned.message,
        store=planned.ledger.store,
        total=planned.total,
        due=planned.due,
        awaited={task for run in unfinished for task in (run.task.id, *(need.id for need in run.recipe.needs))}
        if planned.estimate
        else None,
        evaluating=sum(run.awaits_evaluation for run in planned.runs),
        estimate=planned.ledger.estimate,
        failures=planned.failures,
        durations=[run.measurement.seconds for run in planned.runs if run.measurement],
        outcome=outcome and outcome.model_copy(update={"pool": outcome.portfolio}),
        warnings=planned.warnings,
        reason=planned.reason,
        lineup=_cut_down(planned.lineup),
        verdict=verdict,
    )
    return progress, shards.encode(planned.ledger, request.pieces)


def _cut_down(lineup: Lineup) -> Lineup:
    serving, canary, selection = (
        each and each.cut_down() for each in (lineup.serving, lineup.canary, lineup.selection)
    )
    return replace(lineup, serving=serving, canary=canary, selection=selection)


def unreadable(error: RunError) -> Problem:
    if error.reason == "NewerFormat":
        return Problem(error.reason, str(error))
    fix = "Delete the Portfolio's ledger ConfigMaps: the results are then read again from the store"
    return Problem("LedgerDamaged", f"{error}. {fix}")


class _Service:
    answer = staticmethod(answer)


class _Manager(BaseManager):
    pass


_Manager.register("Service", _Service, exposed=["answer"])


class Planner:
    def __init__(self) -> None:
        """Make it before any thread starts: the process is forked, and so shares what is already imported."""
        # A collection would write to every shared object, and so copy its page.
        gc.freeze()
        self._manager = _Manager(ctx=multiprocessing.get_context("fork"))
        self._manager.start(_prepare)
        self._service: _Service = self._manager.Service()  # type: ignore[attr-defined]
        self._threads = ThreadPoolExecutor(_PLANS_AT_ONCE, "plan")

    async def ask(self, request: PlanRequest) -> tuple[Progress, list[bytes]] | Problem:
        return await asyncio.get_running_loop().run_in_executor(self._threads, self._service.answer, request)

    @property
    def is_alive(self) -> bool:
        return bool(multiprocessing.active_children())

    def close(self) -> None:
        for process in multiprocessing.active_children():
            process.kill()


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(0)
