"""Rollouts with the real vLLM, on its CPU build."""

import importlib.util
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import RunError
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.records.curves import Curves, curves_key
from palm_engine.runtime import finished
from palm_engine.runtime.performing import report_on
from palm_engine.spec import Training, parse_spec
from palm_engine.store import Store
from palm_engine.training.layout import Layout
from tests.manifests import write_manifest
from tests.tasks import making
from tests.tools import unavailable
from tests.training.families import with_family
from tests.training.runs import DIGITS, VOWELS

pytestmark = pytest.mark.slow

QUICKLY = {"learningRate": 0.03, "beta": 0.001, "lora": {"lastLayers": None}}


@pytest.fixture
def vllm(monkeypatch):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")


@pytest.fixture
def trls_vllm(vllm, monkeypatch):
    """See cpu_vllm/sitecustomize.py."""
    from tests.training.cpu_vllm import sitecustomize

    monkeypatch.setenv("PYTHONPATH", str(Path(sitecustomize.__file__).parent), prepend=os.pathsep)
    return sitecustomize


def logged(store, run, name):
    return [step.logged[name] for step in store.read(curves_key(run), Curves).steps]


def apart(store, run, how="max"):
    """For each step, how far vLLM's log-probabilities were from the trainer's."""
    return logged(store, run, f"sampling/sampling_logp_difference/{how}")


def save_cancelling_model(source, folder):
    """Its last layer has large weights that cancel, so a step at the default rate moves the answers and no weight."""
    import torch
    from safetensors.torch import load_file, save_file

    shutil.copytree(source, folder)
    weights = load_file(folder / "model.safetensors")
    gate, up, down = (weights[f"model.layers.2.mlp.{name}_proj.weight"] for name in ("gate", "up", "down"))
    gate[64:], up[64:] = gate[:64], up[:64]
    up *= 4096
    down[:, :64] = down[:, :64].sign()
    down[:, 64:] = -down[:, :64]
    save_file({name: each.to(torch.bfloat16) for name, each in weights.items()}, folder / "model.safetensors")
    return down.to(torch.bfloat16)


def test_at_the_default_rate_in_bfloat16_vllm_samples_from_the_policy_that_a_merge_would_round_away(
    runs, vllm, chat_model, monkeypatch
):
    import torch

    from palm_engine.generation import base as bases
    from palm_engine.generation.vllm_engine import Engine

    weight = save_cancelling_model(chat_model, runs.root / "cancelling")
    monkeypatch.setattr(bases, "number_type", lambda device: torch.bfloat16)
    batches, answer = [], Engine.answer
    monkeypatch.setattr(Engine, "answer", lambda *given: batches.append(given[-1]) or answer(*given))
    training = {"oracle": "joint", "steps": 5, "promptsPerStep": 4, "lora": {"targetModules": ["down_proj"]}}
    runs = runs.changed(model={"name": "cancelling"}, training=training, jobs={"rollouts": "vllm-colocate"})
    runs = runs.changed(prompts={"stop": ["the"]}, training={"learningRate": Training().learning_rate})
    task = runs.tasks.joint()

    assert report_on(runs.workspace(), task).kind == "completion"

    down, up = runs.parameters(task).values()
    assert torch.equal((weight + 8 * up @ down).to(torch.bfloat16), weight)
    # The first step is the base model's, so its difference is the rounding alone.
    rounding, *later = apart(runs.store, task.policy, "mean")
    from_the_base = (2 * logged(runs.store, task.policy, "kl")[-1]) ** 0.5
    assert max(later) < min(3 * rounding, from_the_base / 10)
    # After the trial at the start, one batch a step holds all four weights.
    assert [(len(gates), len(set(map(tuple, gates)))) for gates in batches[1:]] == [(16, 4)] * 5


def test_palm_run_shares_one_vllm_among_processes_and_it_samples_each_group_at_its_own_weight(runs, vllm):
    """With a wrapped text model, whose layers vLLM knows by other names. One group is cut in two by the processes."""
    runs = with_family(runs, "qwen3-vl").changed(
        objectives=[VOWELS | {"startFrom": "brief"}, DIGITS],
        policies=[{"name": "brief", "system": "Be brief."}],
        search={"strategy": "list", "weights": [[1, 0]]},
        training=QUICKLY | {"oracle": "joint", "steps": 3, "promptsPerStep": 3, "temperature": 0.8},
        jobs={"rollouts": "vllm-server", "processes": 2, "zeroStage": 3, "retries": 0},
    )
    manifest = write_manifest(runs.root / "demo.yaml", runs.document)

    assert main(["run", str(manifest)]) == 0

    outcome, store = finished.load(manifest, None).outcome, Store(str(runs.root / ".palm"))
    assert (outcome.pool[0].measurement.rollouts, outcome.pool[0].system) == (["vllm-server"], "Be brief.")
    assert len(apart(store, outcome.joint_run)) == 3
    assert max(apart(store, outcome.joint_run)) < 1e-3
    assert logged(store, outcome.joint_run, "kl")[-1] > 0.1


def test_trls_server_is_sent_each_weights_merged_model_in_turn(runs, trls_vllm, monkeypatch):
    """Of the two processes, each has a weight that the other lacks, and they share a third."""
    from trl.scripts import vllm_serve

    from palm_engine.generation.base import base_model
    from palm_engine.training.launch import launch
    from palm_engine.training.rollout_plan import RolloutPlan

    for name, value in {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(vllm_serve, "build_command", vllm_serve.build_command)
    trls_vllm.leave_out_nccl(vllm_serve)
    runs = runs.changed(training=QUICKLY | {"oracle": "joint", "promptsPerStep": 3})
    runs.do(runs.tasks.base())
    workspace, task, plan = runs.workspace(), runs.tasks.joint(), RolloutPlan(sampler="vllm-server", merges=True)

    launch(workspace, making(task).run, base_model(workspace, task.sources.model), Layout(processes=2), plan)

    assert len(apart(runs.store, task.policy)) == 3
    assert max(apart(runs.store, task.policy)) < 1e-3
    assert logged(runs.store, task.policy, "kl")[-1] > 0.1


def test_in_full_fine_tuning_a_colocated_vllm_gets_each_steps_weights_or_the_run_fails(runs, trls_vllm, monkeypatch):
    """With a wrapped text model, whose weights vLLM knows only by the names of the whole model's."""
    monkeypatch.setenv("PALM_TEST_LAST_TRANSFER", "3")
    runs = with_family(runs, "qwen3-vl").changed(
        training={"method": "full", "steps": 19, "learningRate": 0.003, "beta": 0.001},
        jobs={"rollouts": "vllm-colocate", "checkpointSeconds": 0},
    )
    task = runs.tasks.trained((1, 1))

    failure = runs.do(task)

    assert "vLLM is not sampling from the policy in training" in failure.message
    differences = apart(runs.store, task.policy)
    assert max(differences[:3]) < 1e-3 < differences[3]
    assert logged(runs.store, task.policy, "kl")[2] > 0.1


def planned(runs, monkeypatch, gpus=1, build="gpu", float32=False):
    """Only the answers about the hardware are made up."""
    import torch

    from palm_engine.generation.base import base_model
    from palm_engine.training import rollout_plan

    workspace = runs.workspace()
    base = base_model(workspace, runs.sources.model)
    monkeypatch.setattr(rollout_plan, "has_cpu_vllm", lambda: build == "cpu")
    monkeypatch.setattr(base, "device", torch.device("cuda" if gpus else "cpu"))
    monkeypatch.setattr(base, "dtype", torch.float32 if float32 else torch.bfloat16)
    return rollout_plan.plan_rollouts(workspace.spec, base, Layout(gpus=gpus))


@pytest.mark.parametrize(
    ("rollouts", "family", "training", "machine", "gets", "words"),
    [
        ("auto", None, {}, {}, "adapters", None),
        ("auto", None, {}, {"gpus": 0, "build": "cpu"}, "transformers", None),
        ("auto", None, {}, {"build": "cpu"}, "transformers", "build for GPUs is not installed"),
        ("auto", None, {}, {"float32": True}, "transformers", "this GPU has no bfloat16"),
        ("auto", None, {"method": "full"}, {}, "transformers", "full fine-tuning uses vLLM only with"),
        ("auto", "gpt2", {}, {}, "transformers", "no LoRA for GPT2LMHeadModel"),
        ("vllm-colocate", "gpt2", {}, {}, "the model", "merged into the model for vLLM's rollouts, as vLLM has no"),
        ("vllm-server", "qwen3-moe", {"lora": {"targetModules": ["down_proj"]}}, {}, "the model", "adapted experts"),
        ("vllm-server", "qwen3-moe", {"lora": {"targetModules": ["o_proj"]}}, {}, "adapters", None),
        ("vllm-server", None, {"method": "full"}, {}, "the model", None),
        ("vllm-server", None, {"method": "full"}, {"gpus": 0, "build": "cpu"}, "transformers", "over NCCL"),
    ],
)
def test_what_vllm_gets_and_what_the_user_is_told(
    runs, vllm, monkeypatch, rollouts, family, training, machine, gets, words
):
    runs = (with_family(runs, family) if family else runs).changed(training=training, jobs={"rollouts": rollouts})

    plan = planned(runs, monkeypatch, **machine)

    assert ("adapters" if plan.sends_adapters else "the model" if plan.merges else plan.sampler) == gets
    assert plan.note is None if words is None else words in plan.note


def trained_with_auto(runs, monkeypatch, free):
    """As on a GPU with this many GiB free."""
    import torch

    from palm_engine.training import launch
    from palm_engine.training.rollout_plan import RolloutPlan

    monkeypatch.setattr(launch, "plan_rollouts", lambda *_: RolloutPlan(sampler="vllm-colocate", is_auto=True))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free * 2**30, 80 * 2**30))
    return runs.changed(training={"steps": 1}).train()[1]


def test_auto_trains_with_vllm_where_it_fits(runs, vllm, monkeypatch):
    measured = trained_with_auto(runs, monkeypatch, free=80)

    assert (measured.rollouts, measured.warnings) == (["vllm-colocate"], [])


@pytest.mark.parametrize(("free", "words"), [(2, "does not fit beside training in the 2 GiB"), (80, "no kernel image")])
def test_auto_trains_with_transformers_and_says_so_where_vllm_does_not_fit_or_start(runs, monkeypatch, free, words):
    (package := runs.root / "broken/vllm").mkdir(parents=True)
    (package / "__init__.py").write_text("raise RuntimeError('no kernel image is available')")
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)

    measured = trained_with_auto(runs, monkeypatch, free)

    assert measured.rollouts == ["transformers"]
    assert [words in each for each in measured.warnings] == [True]


@pytest.mark.parametrize(("cause", "merges"), [("Some does not support LoRA yet", True), ("No memory is left", False)])
def test_a_run_starts_again_with_its_adapter_merged_only_if_vllm_refuses_that(runs, vllm, monkeypatch, cause, merges):
    from palm_engine.training import launch

    (package := runs.root / "broken/vllm").mkdir(parents=True)
    (package / "__init__.py").write_text(f"raise ValueError({cause!r})")
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)

    def launched(*given):
        raise RunError("Merged" if given[-1].merges else "Unmerged", given[-1].note)

    monkeypatch.setattr(launch, "launch", launched)
    runs = runs.changed(jobs={"rollouts": "vllm-colocate"})

    failure = runs.do(runs.tasks.trained((1, 1)))

    assert (failure.reason, cause in failure.message) == ("Merged" if merges else "RolloutServerDied", True)


def test_a_colocated_vllm_gets_the_pinned_commit_and_the_runs_seed(runs, monkeypatch):
    import_trl_without_vllm()
    from trl.generation import vllm_generation

    from palm_engine.generation.base import base_model
    from palm_engine.training.merged_rollouts import colocated_vllm
    from palm_engine.training.rollout_plan import RolloutPlan

    base = base_model(runs.workspace(), runs.sources.model)
    monkeypatch.setattr(base, "source", replace(base.source, revision="abc"))
    monkeypatch.setattr(vllm_generation, "LLM", dict, raising=False)
    monkeypatch.setattr("palm_engine.training.merged_rollouts._keep_plain_weights", lambda: None)
    asked = []
    for seed, process in ((0, 0), (0, 1), (1, 0)):
        spec = parse_spec(runs.changed(jobs={"rollouts": "vllm-colocate"}, training={"seed": seed}).document)
        with colocated_vllm(spec, base, RolloutPlan(sampler="vllm-colocate", merges=True)):
            asked.append(vllm_generation.LLM(seed=process))

    assert {(each["revision"], each["dtype"]) for each in asked} == {("abc", base.dtype)}
    assert len({each["seed"] for each in asked}) == 3


def test_the_rollout_server_takes_the_last_gpu_and_listens_where_the_trainer_asks(runs, monkeypatch):
    from trl import GRPOConfig

    from palm_engine.generation.base import base_model
    from palm_engine.training.launch import server_command, server_environment
    from palm_engine.training.rollout_plan import RolloutPlan
    from palm_engine.training.settings import rollout_settings

    base = base_model(runs.workspace(), runs.sources.model)
    spec = parse_spec(runs.changed(jobs={"rollouts": "vllm-server", "gpus": 3}, training={"topK": 5}).document)
    layout = Layout.of(spec.jobs, visible_gpus=4)

    command = " ".join(server_command(spec, base, 8123))

    assert all(option in command for option in ("--host 127.0.0.1", "--port 8123", "--return-sampling-mask"))
    settings = rollout_settings(spec, base.context, RolloutPlan(sampler="vllm-server", merges=True, server_port=8123))
    assert settings["vllm_server_base_url"] == "http://127.0.0.1:8123"
    assert settings["vllm_group_port"] != GRPOConfig.vllm_group_port
    assert layout.processes == 2
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    assert server_environment(layout)["CUDA_VISIBLE_DEVICES"] == "6"
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert server_environment(replace(layout, gpus=2))["CUDA_VISIBLE_DEVICES"] == "1"
