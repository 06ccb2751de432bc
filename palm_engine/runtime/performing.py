"""One task, done at most once: its stored outcome if there is one, and otherwise the work, under a lease."""

import os
import time
from collections.abc import Callable
from dataclasses import replace

from palm_engine.core.errors import RunError
from palm_engine.records.reporting import failure_of, fitted
from palm_engine.records.reports import Deferral, Measurement, Sources, TaskReport
from palm_engine.store import Store, model_key, naming_a_full_disk, result_key
from palm_engine.store.leases import LeaseHeld, is_held_by, leased
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Needs, PolicyTask, Task

Perform = Callable[[Workspace, Task], TaskReport | None]
"""Does a task that reads the user's inputs or loads a model. One that only stores a policy gives None."""


def perform(workspace: Workspace, task: Task) -> TaskReport | None:
    return task.perform(workspace)


def report_on(workspace: Workspace, task: Task, perform: Perform = perform) -> TaskReport | None:
    """None in the pods of a run that only help the first to train."""
    try:
        with naming_a_full_disk(workspace.store.url):
            if task.needs is Needs.STORE:
                return task.perform(workspace)
            if not isinstance(task, PolicyTask):
                # The first lease would find this out too, but with a GPU held.
                workspace.store.require_exclusive_writes()
                report = perform(workspace, task)
                return fitted(report) if isinstance(report, Sources) else report
            if os.environ.get("PALM_NODE_RANK", "0") != "0":
                if task.needs is Needs.TRAINING and _first_pod_trains(workspace.store, task):
                    perform(workspace, task)
                return None
            return task.stored_report(workspace.store) or _under_lease(workspace, task, perform)
    except Exception as error:
        return failure_of(error)


def _under_lease(workspace: Workspace, task: PolicyTask, perform: Perform) -> TaskReport:
    try:
        with leased(workspace.store, task.lease, _run_name()) as store:
            if stored := task.stored_report(store):
                return stored
            task.prepare(replace(workspace, store=store))
            started = time.monotonic()
            if isinstance(report := perform(replace(workspace, store=store), task), Measurement):
                seconds = round(report.seconds or time.monotonic() - started, 1)
                store.write(result_key(task.id), fitted(report.model_copy(update={"seconds": seconds})))
            if stored := task.stored_report(store):
                return stored
            raise RunError("NoResult", f"the {task.kind} task ended without storing its outcome")
    except (LeaseHeld, RunError) as error:
        if isinstance(error, RunError) and error.reason != "LeaseLost":
            raise
    if os.environ.get("PALM_RUN"):
        workspace.store.write_bytes(_deferral_key(task), b"")
    return Deferral()


def _first_pod_trains(store: Store, task: Task) -> bool:
    """Waits until the run's first pod has the lease, or has no use for it."""
    while not is_held_by(store, task.id, _run_name()):
        if store.has_whole_folder(model_key(task.policy)) or store.exists(_deferral_key(task)):
            return False
        time.sleep(0.5)
    return True


def _run_name() -> str:
    """The same in all pods of one Job that has several."""
    return os.environ.get("PALM_RUN") or os.environ.get("PALM_MASTER_ADDR", "")


def _deferral_key(task: Task) -> str:
    return f"leases/{task.id}/deferred-{_run_name()}"
