"""TRL's rollouts with the real vLLM, on its CPU build. See cpu_vllm/sitecustomize.py for what that takes."""

import importlib.util
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from palm_engine.core.errors import RunError
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.spec import parse_spec
from palm_engine.training.layout import Layout
from tests.tasks import making
from tests.tools import unavailable
from tests.training.families import with_family

pytestmark = pytest.mark.slow


@pytest.fixture
def train_with_vllm(monkeypatch):
    """Past the checks that ask for GPUs, straight to torchrun."""
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    from trl.scripts import vllm_serve

    from palm_engine.generation.base import base_model
    from palm_engine.training.launch import launch
    from tests.training.cpu_vllm import sitecustomize

    monkeypatch.setenv("PYTHONPATH", str(Path(sitecustomize.__file__).parent), prepend=os.pathsep)
    settings = {"TORCH_COMPILE_DISABLE": "1", "VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(vllm_serve, "build_command", vllm_serve.build_command)
    sitecustomize.leave_out_nccl(vllm_serve)

    def train(runs, mode, steps, processes=1):
        training = {"steps": steps, "learningRate": 0.03, "beta": 0.001, "lora": {"lastLayers": None}}
        runs = runs.changed(training=training)
        runs.do(runs.tasks.base())
        workspace = runs.changed(jobs={"rollouts": mode, "gpus": 2}).workspace()
        task = runs.tasks.joint() if workspace.spec.training.oracle == "joint" else runs.tasks.trained((1, 1))
        launch(workspace, making(task).run, base_model(workspace, task.sources.model), Layout(processes=processes))

    return train


def logged(capfd):
    """For each step: how far vLLM's log-probabilities were from the trainer's, and the KL from the base model."""
    log = capfd.readouterr().out
    return ([float(each) for each in re.findall(f"{name}': '(.+?)'", log)] for name in ("logp_difference/max", "'kl"))


def test_the_rollout_server_gets_each_steps_weights(runs, train_with_vllm, capfd):
    train_with_vllm(runs, "vllm-server", steps=4)

    apart, kls = logged(capfd)
    assert len(apart) == 4
    assert max(apart) < 1e-3
    assert kls[-1] > 0.1


@pytest.mark.parametrize(("mode", "processes"), [("vllm-server", 2), ("vllm-colocate", 1)])
def test_in_a_joint_run_vllm_samples_each_group_at_its_own_weight(runs, train_with_vllm, capfd, mode, processes):
    """Of the two processes, each has a weight that the other lacks, and they share a third."""
    train_with_vllm(runs.changed(training={"oracle": "joint", "promptsPerStep": 3}), mode, 3, processes)

    apart, kls = logged(capfd)
    assert len(apart) == 3
    assert max(apart) < 1e-3
    assert kls[-1] > 0.1


def test_a_colocated_vllm_gets_each_steps_weights_or_the_run_fails(runs, train_with_vllm, capfd, monkeypatch):
    """With a wrapped text model, whose weights vLLM knows only by the names of the whole model's."""
    monkeypatch.setenv("PALM_TEST_LAST_TRANSFER", "3")

    with pytest.raises(RunError, match="vLLM is not sampling from the policy in training"):
        train_with_vllm(with_family(runs, "qwen3-vl"), "vllm-colocate", steps=19)

    apart, kls = logged(capfd)
    assert max(apart[:3]) < 1e-3 < apart[3]
    assert kls[2] > 0.1


def test_a_colocated_vllm_gets_the_pinned_commit_and_the_runs_seed(runs, monkeypatch):
    import_trl_without_vllm()
    from trl.generation import vllm_generation

    from palm_engine.generation.base import base_model
    from palm_engine.training.merged_rollouts import colocated_vllm

    base = base_model(runs.workspace(), runs.sources.model)
    monkeypatch.setattr(base, "source", replace(base.source, revision="abc"))
    monkeypatch.setattr(vllm_generation, "LLM", dict, raising=False)
    asked = []
    for seed, process in ((0, 0), (0, 1), (1, 0)):
        spec = parse_spec(runs.changed(jobs={"rollouts": "vllm-colocate"}, training={"seed": seed}).document)
        with colocated_vllm(spec, base):
            asked.append(vllm_generation.LLM(seed=process))

    assert {(each["revision"], each["dtype"]) for each in asked} == {("abc", base.dtype)}
    assert len({each["seed"] for each in asked}) == 3


def test_the_rollout_server_takes_the_last_gpu_and_listens_where_the_trainer_asks(runs):
    from trl import GRPOConfig

    from palm_engine.generation.base import base_model
    from palm_engine.training.launch import server_command, server_environment
    from palm_engine.training.settings import rollout_settings

    base = base_model(runs.workspace(), runs.sources.model)
    spec = parse_spec(runs.changed(jobs={"rollouts": "vllm-server", "gpus": 3}, training={"topK": 5}).document)
    layout = Layout.of(spec.jobs, visible_gpus=4)

    command = " ".join(server_command(spec, base, 8123))

    assert all(option in command for option in ("--host 127.0.0.1", "--port 8123", "--return-sampling-mask"))
    assert rollout_settings(spec, base.context, 8123)["vllm_server_base_url"] == "http://127.0.0.1:8123"
    assert rollout_settings(spec, base.context, 8123)["vllm_group_port"] != GRPOConfig.vllm_group_port
    assert layout.processes == 2
    assert server_environment(layout, "4,5,6,7")["CUDA_VISIBLE_DEVICES"] == "6"
    assert server_environment(replace(layout, gpus=2), None)["CUDA_VISIBLE_DEVICES"] == "1"
