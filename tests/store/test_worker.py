from dataclasses import replace

import pytest

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError, RunError
from palm_engine.records.reporting import fitted
from palm_engine.records.reports import MAX_REPORT_BYTES, Deferral, Measurement, Sample
from palm_engine.runtime.performing import report_on
from palm_engine.store import Store, leases, result_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import TakeInventory
from tests.manifests import make_spec, on_the_sphere
from tests.plans import pins
from tests.tasks import Tasks

TASK = Tasks(make_spec(), pins(make_spec())).trained((1, 1))


@pytest.fixture
def workspace(tmp_path):
    return Workspace(make_spec(), Store(tmp_path), tmp_path, tmp_path)


def raising(error):
    def perform(workspace, task):
        raise error

    return perform


def test_a_stored_result_is_reported_again_without_work(workspace):
    first = report_on(workspace, TASK, lambda _, task: on_the_sphere(task))
    assert isinstance(first, Measurement)
    assert report_on(workspace, TASK, raising(AssertionError("worked twice"))) == first


@pytest.mark.parametrize(
    ("perform", "reason", "permanent"),
    [
        (raising(InputError("no such file")), "InvalidInput", True),
        (raising(RunError("RewardFailed", "it raised")), "RewardFailed", False),
        (raising(MemoryError()), "OutOfMemory", False),
        (raising(RuntimeError("I/O error: No space left on device (os error 28)")), "DiskFull", False),
        (lambda _, task: on_the_sphere(task, kl=float("nan")), "WorkerError", False),
    ],
)
def test_a_failure_is_named_and_stores_no_result(workspace, perform, reason, permanent):
    report = report_on(workspace, TASK, perform)
    assert (report.reason, report.permanent) == (reason, permanent)
    assert not workspace.store.exists(result_key(TASK.id))


def test_a_report_is_cut_to_fit_with_its_numbers_whole():
    long = on_the_sphere(TASK, samples=[Sample(prompt="問" * 9000, response="答" * 9000)] * 9, warnings=["w" * 900] * 9)
    short = fitted(long)
    assert len(short.model_dump_json().encode()) <= MAX_REPORT_BYTES
    assert (short.values, short.blocks) == (long.values, long.blocks)
    assert short.samples[0].response.startswith("答答")


def test_a_task_that_a_live_worker_holds_is_deferred(workspace, monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.05)
    with leases.leased(workspace.store, TASK.id):
        assert report_on(workspace, TASK, raising(AssertionError("worked twice"))) == Deferral()


@pytest.mark.parametrize("count", [2, 9])
def test_the_runs_of_one_order_of_target_modules_are_found_under_another(workspace, count):
    def names(modules):
        spec = make_spec(training={"lora": {"targetModules": modules}})
        task = TakeInventory(id="i", sources=pins(spec))
        return report_on(replace(workspace, spec=spec), task).names

    modules = [f"layer_{number}" for number in reversed(range(count))]
    first = names(modules)
    workspace.store.write_bytes(f"calibrations/{first.calibration}.json", b"")
    workspace.store.write_bytes(f"policies/p{digest(first.setup, [1, 0])}/started", b"")

    assert names(modules[1:] + modules[:1]) == first != names(modules[1:])
