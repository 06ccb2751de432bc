import os

import pytest

from palm_engine.core.hardware import usable_cores
from palm_engine.runtime.slots import share_out
from palm_engine.spec import Jobs


@pytest.mark.parametrize(
    ("jobs", "gpus", "devices", "rollouts"),
    [
        ({"parallelism": 4}, [], ["", ""], "transformers"),
        ({"parallelism": 4, "gpus": 2}, list("01234"), ["0,1", "2,3"], "transformers"),
        ({"gpus": 0}, ["0"], [""], "transformers"),
        ({"gpus": 4, "rollouts": "vllm-server"}, ["3", "5"], ["3,5"], "vllm-server"),
        ({"gpus": 4, "rollouts": "vllm-server"}, ["0"], ["0"], "transformers"),
        ({"rollouts": "vllm-colocate", "nodes": 3}, [], [""], "transformers"),
        ({"rollouts": "auto"}, [], [""], "auto"),
    ],
)
def test_workers_get_what_the_machine_has(jobs, gpus, devices, rollouts, monkeypatch):
    monkeypatch.setattr("palm_engine.runtime.slots.has_cpu_vllm", lambda: False)
    slots = share_out(Jobs(**jobs), gpus, cores=2)
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment in slots.environments] == devices
    assert (slots.jobs.rollouts, slots.jobs.nodes) == (rollouts, 1)


@pytest.mark.parametrize(("stated", "threads"), [("6", "3"), ("", "8"), ("0", "8"), ("many", "8")])
def test_workers_share_the_threads_that_the_user_allows(stated, threads, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)))
    monkeypatch.setenv("OMP_NUM_THREADS", stated)
    slots = share_out(Jobs(parallelism=2), [], usable_cores())
    assert [environment["OMP_NUM_THREADS"] for environment in slots.environments] == [threads] * 2
