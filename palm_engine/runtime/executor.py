"""Carries out the plan with worker processes until nothing is due."""

import queue
import tempfile
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.core.hardware import usable_cores, visible_gpus
from palm_engine.core.processes import PYTHON
from palm_engine.inputs.configs import read_config
from palm_engine.inputs.feasibility import serving_notes
from palm_engine.inputs.fields import naming
from palm_engine.plan import Plan
from palm_engine.plan.releasing import plan_comparison
from palm_engine.records.comparison import Comparison
from palm_engine.records.ledger import Ledger
from palm_engine.records.release import Release
from palm_engine.records.reports import Deferral, Failure, Measurement
from palm_engine.releases.answering import answers_for
from palm_engine.releases.served import Lineup, spec_of
from palm_engine.releases.stored import identities_named
from palm_engine.runtime.project import Project
from palm_engine.runtime.slots import share_out
from palm_engine.runtime.worker_process import Advanced, Reported, Worker, stop_workers
from palm_engine.spec.serving import Serving
from palm_engine.store import result_key
from palm_engine.store.needs import OWNER_VARIABLE, Needed, record_needs
from palm_engine.tasks import Needs

_WORKER = (*PYTHON, "-m", "palm_engine.worker")
# A plan costs time in proportion to the runs. So where many quick tasks are due, a sweep makes about this many plans
# for each kind of task, and one at least this often.
_PLANS, _PLAN_SECONDS = 25, 10

Replan = Callable[[Ledger], Plan]


class Display(Protocol):
    def note(self, text: str) -> None: ...
    def planned(self, planned: Plan) -> None: ...
    def advanced(self, event: Advanced) -> None: ...
    def reported(self, event: Reported, will_retry: bool) -> None: ...


def execute(project: Project, display: Display, refresh: bool = False, worker: Sequence[str] = _WORKER) -> Plan:
    """The last plan, which has the outcome or the failures. Whatever failed in an earlier call is tried again."""
    with _locked(project, display) as lock:
        ledger = project.adopted(project.read_ledger().without_failures())
        if (others := identities_named(project.store, project.name)) and project.identity not in others:
            theirs = ", ".join(each.path for each in others)
            display.note(f"Note: this starts releases of its own, which are not compared with those of {theirs}.")
        if refresh:
            ledger = ledger.model_copy(update={"refresh": uuid.uuid4().hex})
        planned = _replan(project, project.pinned(ledger))
        if not planned.due:
            return planned
        if not planned.outcome:
            if planned.estimate and (planned.estimate.changes or planned.estimate.stored.evaluations):
                display.note(str(planned.estimate))
            for note in serving_notes(project.portfolio.spec, partial(read_config, project.root)):
                display.note(f"Note: {note}.")
            _check_keys(project, planned)
        if worker is _WORKER and project.portfolio.spec.needs_torch:
            require_extra("train", "palm run", "torch", "trl", "peft")
        return _carry_out(project, planned, partial(_replan, project), display, lock, worker)


def compare(
    project: Project, old: Release, new: Release, display: Display, worker: Sequence[str] = _WORKER
) -> Comparison:
    """The old one's survivors first answer whichever of the new one's prompts they have not."""
    if stored := project.releases.comparison(old.number, new.number):
        return stored
    spec = spec_of(new, project.portfolio.spec).model_copy(update={"serving": Serving()})
    project = replace(project, portfolio=project.portfolio.model_copy(update={"spec": spec}))

    def replan(ledger: Ledger) -> Plan:
        while (due := plan_comparison(project.identity, old, new, ledger).due) and due[0].needs is Needs.STORE:
            ledger = ledger.finished(due[0].id, project.perform(due[0]))
        waiting = f"Comparing release {new.number} with release {old.number}"
        return Plan("Selected", "", ledger, 0, due, lineup=Lineup(waiting=waiting))

    asked = [each.result for each in answers_for(old, new)]
    record_needs(project.store, "compare", Needed(items=[f"results/{result}" for result in asked]))
    results = {*asked, *(each.task for each in project.releases.whole(new).outcome.pool)}
    found = {result: project.store.read_if_whole(result_key(result), Measurement) for result in results}
    planned = replan(Ledger(reports={result: measured for result, measured in found.items() if measured}))
    if planned.due:
        with _locked(project, display) as lock:
            planned = _carry_out(project, planned, replan, display, lock, worker)
    _, comparison, failure = plan_comparison(project.identity, old, new, planned.ledger)
    record_needs(project.store, "compare", Needed())
    if comparison is None:
        raise RunError("ComparisonFailed", f"releases {old.number} and {new.number} cannot be compared: {failure}")
    # The ledger keeps it without its answers.
    return project.releases.comparison(old.number, new.number) or comparison


def _locked(project: Project, display: Display) -> AbstractContextManager[int]:
    return project.lock(lambda: display.note(f"Waiting for another 'palm run' of {project.name} to end."))


def _carry_out(
    project: Project, planned: Plan, replan: Replan, display: Display, lock: int, worker: Sequence[str]
) -> Plan:
    with tempfile.TemporaryDirectory(prefix="palm-") as scratch:
        events: queue.SimpleQueue[Advanced | Reported] = queue.SimpleQueue()
        workers = _workers(project, worker, Path(scratch), lock, events, display)
        try:
            return _sweep(project, planned, replan, workers, events, display)
        finally:
            stop_workers(workers, display.note)


def _check_keys(project: Project, planned: Plan) -> None:
    """A missing key would otherwise show only after the calibration."""
    unmeasured = {run.name for run in planned.runs if not run.measurement}
    for index, policy in enumerate(project.portfolio.spec.policies):
        if policy.endpoint and policy.name in unmeasured:
            from palm_engine.hosted.service import read_token

            with naming(f"spec.policies[{index}]"):
                read_token("endpoint", policy.endpoint)


def _workers(
    project: Project,
    command: Sequence[str],
    scratch: Path,
    lock: int,
    events: "queue.SimpleQueue[Advanced | Reported]",
    display: Display,
) -> list[Worker]:
    spec = project.portfolio.spec
    slots = share_out(spec.jobs, visible_gpus(), usable_cores())
    for note in slots.notes if spec.needs_torch else ():
        display.note(note)
    spec_file = scratch / "spec.json"
    spec_file.write_text(spec.model_copy(update={"jobs": slots.jobs}).model_dump_json(), encoding="utf-8")
    options = {"spec": spec_file, "store": project.store.url, "root": project.root, "task": "-"}
    arguments = [*command, *(f"--{name}={value}" for name, value in options.items())]
    owner = {OWNER_VARIABLE: project.identity.path}
    return [
        Worker(arguments, {**environment, **owner}, project.folder / f"worker-{slot}.log", lock, events.put)
        for slot, environment in enumerate(slots.environments, 1)
    ]


def _sweep(
    project: Project,
    planned: Plan,
    replan: Replan,
    workers: list[Worker],
    events: "queue.SimpleQueue[Advanced | Reported]",
    display: Display,
) -> Plan:
    failures: Counter[str] = Counter()
    deferrals: Counter[str] = Counter()
    ledger, waiting, reports, planned_at = planned.ledger, None, 0, time.monotonic()
    while planned.due:
        if waiting is None:
            display.planned(planned)
            running = {worker.task.id for worker in workers if worker.task}
            # What another process is doing comes last. Evaluations come first: they are short, and show results early.
            due = sorted(planned.due, key=lambda task: (deferrals[task.id], task.kind != "evaluate"))
            waiting = deque(task for task in due if task.id not in running)
        for worker in workers:
            if waiting and not worker.task:
                worker.start(waiting.popleft())

        while isinstance(event := events.get(), Advanced):
            display.advanced(event)
        next(worker for worker in workers if worker.task == event.task).task = None

        will_retry = isinstance(event.report, Deferral)
        deferrals[event.task.id] += will_retry
        if isinstance(event.report, Failure) and not event.report.permanent:
            failures[event.task.id] += 1
            will_retry = failures[event.task.id] <= project.portfolio.spec.jobs.retries
        display.reported(event, will_retry)
        if not will_retry:
            ledger, reports = ledger.finished(event.task.id, event.report), reports + 1
        is_recent = reports * _PLANS < planned.total and time.monotonic() - planned_at < _PLAN_SECONDS
        if will_retry or not (waiting and is_recent):
            planned = replan(ledger) if reports else planned
            ledger, waiting, reports, planned_at = planned.ledger, None, 0, time.monotonic()
    return planned


def _replan(project: Project, ledger: Ledger) -> Plan:
    planned = project.plan(ledger)
    if problem := planned.lineup.problem:
        raise InputError(problem.message) if problem.permanent else RunError(problem.reason, problem.message)
    project.write_ledger(planned.ledger)
    return planned
