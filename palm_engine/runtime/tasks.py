"""One task, done at most once: its stored outcome if there is one, and otherwise the work, under a lease."""

import os
import time
from collections.abc import Callable
from dataclasses import replace

from palm_engine.core.errors import RunError, require_extra
from palm_engine.core.tasks import STORE_KINDS, Task
from palm_engine.records.reporting import failure_of, fitted
from palm_engine.records.reports import Completion, Deferral, Measurement, Sources, TaskReport
from palm_engine.runtime.inventory import note_weight, take_inventory
from palm_engine.store import Store, checkpoints_key, model_key, naming_a_full_disk, result_key
from palm_engine.store.leases import LeaseHeld, is_held_by, leased
from palm_engine.store.workspace import Workspace

Perform = Callable[[Workspace, Task], Sources | Measurement | None]
"""Does a task that reads the user's inputs or loads a model. One that only stores a policy gives None."""


def perform(workspace: Workspace, task: Task) -> Sources | Measurement | None:
    if task.kind == "pin":
        from palm_engine.inputs.model_cache import download_models
        from palm_engine.inputs.pinning import pin_sources

        sources = pin_sources(workspace, task)
        if workspace.spec.storage.model_cache:
            download_models(workspace.spec, sources)
        if sources.model.adapter:
            # Otherwise the first task that loads the model would merge it, while holding a GPU.
            from palm_engine.generation.base import store_starting_model

            store_starting_model(workspace, sources.model)
        return sources
    require_extra("train", "Training", "torch", "trl", "peft")
    from palm_engine.generation.imports import import_models

    workspace.progress("loading", 0, 1)
    import_models()
    from palm_engine.training.tasks import carry_out

    return carry_out(workspace, task)


def report_on(workspace: Workspace, task: Task, perform: Perform = perform) -> TaskReport | None:
    """None in the pods of a run that only help the first to train."""
    try:
        with naming_a_full_disk(workspace.store.url):
            if task.kind == "pin":
                # The first lease would find this out too, but with a GPU held.
                workspace.store.require_exclusive_writes()
                sources = perform(workspace, task)
                return sources and fitted(sources)
            if task.kind in STORE_KINDS:
                return look_up(workspace, task)
            if os.environ.get("PALM_NODE_RANK", "0") != "0":
                if task.kind == "train" and _first_pod_trains(workspace.store, task):
                    perform(workspace, task)
                return None
            return _stored_report(workspace.store, task) or _under_lease(workspace, task, perform)
    except Exception as error:
        return failure_of(error)


def look_up(workspace: Workspace, task: Task) -> TaskReport:
    """The tasks that need nothing but the store."""
    if task.kind == "inventory":
        return take_inventory(workspace, task)
    if task.kind == "quiz":
        from palm_engine.runtime.quiz import prepare_quiz

        return prepare_quiz(workspace.store, task)
    # SciPy is slow to import.
    from palm_engine.runtime.selecting import select

    return select(workspace, task)


def _stored_report(store: Store, task: Task) -> Completion | Measurement | None:
    if task.kind not in ("train", "derive"):
        return store.read(result_key(task.id), Measurement)
    if not store.has_folder(model_key(task.policy)):
        return None
    # A worker may have died between publishing the policy and tidying up.
    store.remove(checkpoints_key(task.policy))
    return Completion()


def _under_lease(workspace: Workspace, task: Task, perform: Perform) -> TaskReport:
    # Portfolios with different evaluations share one calibration.
    name = task.policy if task.kind == "calibrate" else task.id
    try:
        with leased(workspace.store, name, _run_name()) as store:
            if stored := _stored_report(store, task):
                return stored
            note_weight(store, task)
            started = time.monotonic()
            if isinstance(report := perform(replace(workspace, store=store), task), Measurement):
                seconds = round(report.seconds or time.monotonic() - started, 1)
                store.write(result_key(task.id), fitted(report.model_copy(update={"seconds": seconds})))
            if stored := _stored_report(store, task):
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
        if store.has_folder(model_key(task.policy)) or store.exists(_deferral_key(task)):
            return False
        time.sleep(0.5)
    return True


def _run_name() -> str:
    """The same in all pods of one Job that has several."""
    return os.environ.get("PALM_RUN") or os.environ.get("PALM_MASTER_ADDR", "")


def _deferral_key(task: Task) -> str:
    return f"leases/{task.id}/deferred-{_run_name()}"
