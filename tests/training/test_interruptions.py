"""Stops, kills, damaged checkpoints, a full disk, and a store on S3."""

import errno
import os
import signal
from dataclasses import replace

import pytest

from palm_engine.store import checkpoints_key, model_key, result_key
from palm_engine.store.workspace import Stopped
from palm_engine.training.checkpoints import Effort, effort_key
from tests.training.runs import distance, wait_for_step

pytestmark = pytest.mark.slow


def stop_at(runs, step):
    task = runs.tasks.trained((1, 1))

    def progress(stage, done, _):
        if (stage, done) == ("training", step):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped):
        runs.do(task, progress)
    return task


def uninterrupted(runs):
    calm = runs.elsewhere()
    return calm.parameters(calm.train()[0])


@pytest.mark.parametrize("method", ["lora", "full"])
def test_sigterm_stores_a_checkpoint_and_the_run_ends_as_a_calm_one_would(runs, method):
    runs = runs.changed(training={"method": method, "steps": 5, "schedule": "linear"}, jobs={"microBatchSize": 4})
    handler = signal.getsignal(signal.SIGTERM)

    task = stop_at(runs, 2)

    assert signal.getsignal(signal.SIGTERM) is handler
    assert runs.store.names(checkpoints_key(task.policy)) == ["plain-2"]
    assert not runs.store.has_folder(model_key(task.policy))
    runs.train()
    assert runs.steps_trained() == [2, 3, 4, 5]
    assert distance(runs.parameters(task), uninterrupted(runs)) < 1e-4
    assert not runs.store.exists(checkpoints_key(task.policy))


def lengthened(runs, shorter, steps):
    """The runs with more steps, which carry on from `shorter`, and their task."""
    shorter_runs = {shorter.policy: runs.document["training"]["steps"]}
    longer = replace(runs.changed(training={"steps": steps}), shorter_runs=shorter_runs)
    return longer, longer.tasks.trained((1, 1))


@pytest.mark.parametrize(("method", "stopped"), [("lora", False), ("lora", True), ("full", False)])
def test_a_longer_run_carries_on_and_ends_as_one_from_the_start_would(runs, method, stopped):
    jobs = {"keepLastCheckpoint": True} if method == "full" else {}
    runs = runs.changed(training={"method": method, "steps": 4, "warmupSteps": 2}, jobs=jobs)
    longer, task = lengthened(runs, stop_at(runs, 2) if stopped else runs.train()[0], 7)

    longer.do(task)

    assert longer.steps_trained() == list(range(2 if stopped else 4, 8))
    assert distance(longer.parameters(task), uninterrupted(longer)) < 1e-4


@pytest.mark.parametrize("method", ["lora", "full"])
def test_without_its_optimiser_state_a_finished_run_carries_on_from_its_parameters(runs, method):
    runs = runs.changed(training={"method": method, "steps": 12}, jobs={"keepLastCheckpoint": False})
    shorter, _ = runs.train()
    longer, task = lengthened(runs, shorter, 13)

    longer.do(task)

    assert longer.steps_trained() == [12, 13]
    assert longer.store.read(effort_key(task.policy), Effort).optimizer_resets == [12]
    # Adam's first step moves each parameter by the learning rate at most.
    before, after = runs.parameters(shorter), longer.parameters(task)
    assert 0 < max(float((after[name] - before[name]).abs().max()) for name in before) < 0.0101


def test_sigterm_in_the_last_step_keeps_the_policy(runs):
    stop_at(runs, 3)
    runs.train()

    assert runs.steps_trained() == []


def test_a_killed_worker_is_resumed_from_its_last_checkpoint(runs):
    runs = runs.changed(training={"steps": 20}, jobs={"checkpointSeconds": 0.0})
    task = runs.tasks.trained((1, 1))
    log = runs.root / "imports.log"
    with log.open("w") as errors:
        worker = runs.start_worker(task, stderr=errors, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    with worker:
        wait_for_step(worker, 4)
        worker.kill()
    imported = {line.rpartition("|")[2].strip() for line in log.read_text().splitlines()}
    assert "trl.generation.vllm_generation" in imported
    assert "vllm.envs" not in imported

    runs.changed(jobs={"checkpointSeconds": 600.0}).do(task, lambda *event: runs.stages.append(event))

    assert 3 <= runs.steps_trained()[0] < 20
    assert distance(runs.parameters(task), uninterrupted(runs)) < 1e-3


@pytest.mark.parametrize("fault", ["half-written", "cut short"])
def test_a_broken_checkpoint_is_passed_over_for_the_one_before(runs, fault):
    import shutil

    runs = runs.changed(training={"steps": 5})
    task = stop_at(runs, 1)
    folder = runs.store.folder / checkpoints_key(task.policy)
    shutil.copytree(folder / "plain-1", runs.root / "older")
    stop_at(runs, 3)
    shutil.move(runs.root / "older", folder / "plain-1")
    (folder / "plain-3/0/optimizer.pt").write_bytes(b"PK")
    if fault == "half-written":
        (folder / "plain-3/0/COMPLETE").unlink()

    runs.train()

    assert runs.steps_trained() == [1, 2, 3, 4, 5]
    assert distance(runs.parameters(task), uninterrupted(runs)) < 1e-4


@pytest.mark.parametrize("file", ["optimizer.pt", "adapter_model.safetensors", "sync"])
def test_a_full_disk_is_named_and_damages_nothing(runs, monkeypatch, file):
    import torch
    from peft import peft_model

    # A full disk also keeps the lease from being released.
    monkeypatch.setattr("palm_engine.store.leases.EXPIRY_SECONDS", 0.2)
    finished, _ = runs.train((1, 0))
    before = runs.store.read_bytes(result_key(finished.id)), runs.parameters(finished)
    task = stop_at(runs, 1)
    runs = runs.changed(jobs={"checkpointSeconds": 0.0})

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        if file == "optimizer.pt":
            # torch has words of its own for a failed write, so this one is real.
            save = torch.save
            patch.setattr(torch, "save", lambda value, _: save(value, "/dev/full"))
        else:
            patch.setattr(*((os, "fsync") if file == "sync" else (peft_model, "safe_save_file")), full)
        failure = runs.do(task)

    assert (failure.reason, failure.permanent) == ("DiskFull", False)
    assert runs.store.read_bytes(result_key(finished.id)) == before[0]
    assert distance(runs.parameters(finished), before[1]) == 0
    runs.stages.clear()
    runs.train()
    assert runs.steps_trained() == [1, 2, 3]


def test_a_run_on_s3_stops_resumes_and_goes_into_a_soup(runs, bucket):
    calm = uninterrupted(runs)
    runs = replace(runs, url=bucket)

    task = stop_at(runs, 1)
    runs.train()

    assert runs.steps_trained() == [1, 2, 3]
    assert distance(runs.parameters(task), calm) < 1e-4
    assert runs.store.names(checkpoints_key(task.policy)) == []
    other, _ = runs.train((0, 1))
    soup = runs.tasks.mixed("soup", (1, 1), [task, other])
    assert runs.do(soup).artifact.rank == 8
    assert (runs.folder(soup) / "adapter_model.safetensors").is_file()
