"""PALM's trainer on the study's task, in this process. A policy is its update to each layer's weights."""

import contextlib
import copy
import functools
import gc
import io
import itertools
import tempfile
from pathlib import Path

import accelerate.utils.other
import numpy as np
import peft
import torch
from safetensors.torch import save_file
from transformers import TrainerCallback

from benchmarks.study_task import BETA, HELD_OUT, PROMPTS, TRAIN, written
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.generation.base import base_model
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.inputs.pinning import pin_sources
from palm_engine.records import factors
from palm_engine.spec import parse_spec
from palm_engine.store import Store, model_key
from palm_engine.store.workspace import Workspace
from palm_engine.training.layout import Layout
from tests.tasks import Tasks, making

RANK, SCALING = 4, 2

# It reads a package's metadata from the disk twice in each step, which is a tenth of a step this small.
accelerate.utils.other.is_deepspeed_available = functools.cache(accelerate.utils.other.is_deepspeed_available)
# This walks through every module before each pass of the reference, and always finds the adapter switched on.
peft.PeftModel.get_model_status = functools.lru_cache(1)(peft.PeftModel.get_model_status)
_pinned = {}


def train(problem, weight, stops, start=None, rank=RANK, **training):
    """The adapter after each number of steps in `stops`. Without a weight the run is a joint one.

    The rate is constant, so each is what a run of that length gives. `start` is a joint run's adapter.
    """
    import_trl_without_vllm()
    from palm_engine.training.grpo import build_trainer

    # Each run starts with a collection, which would otherwise walk through all the imported modules.
    if not gc.get_freeze_count():
        gc.freeze()
    is_joint = weight is None or start is not None
    training |= {} if start is None else {"joint": training.get("joint", {}) | {"refineSteps": max(stops)}}
    spec = _spec(problem, rank, training | {"steps": max(stops), "oracle": "joint" if is_joint else "grpo"})
    kept = {}

    class Keep(TrainerCallback):
        def on_step_end(self, args, state, control, model, **_):
            if state.global_step in stops:
                trained = ((name, each) for name, each in model.named_parameters() if each.requires_grad)
                kept[state.global_step] = {name.replace(".default", ""): each.data.clone() for name, each in trained}

    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        store = Store(str(problem.folder / "store"))
        workspace = Workspace(spec, store, problem.folder, Path(scratch), lambda *_: None)
        if problem not in _pinned:
            _pinned[problem] = pin_sources(workspace)
        tasks = Tasks(spec, _pinned[problem])
        task = tasks.joint() if weight is None else tasks.trained(weight)
        if start is not None:
            task = tasks.refined(tasks.from_joint(weight))
            (folder := Path(scratch, "survivor")).mkdir()
            save_file(at_weight(start, weight), folder / "adapter_model.safetensors")
            store.remove(model_key(task.recipe.start))
            store.put_folder(model_key(task.recipe.start), folder)
        store.write(calibration_key(task.calibration), Calibration.raw([1.0] * problem.objectives))
        trainer = build_trainer(
            workspace, making(task).run, base_model(workspace, task.sources.model), Layout(), Path(scratch)
        )
        trainer.add_callback(Keep())
        trainer.train()
    return kept


def _spec(problem, rank, training):
    reward = {"function": "benchmarks.study_task:Lookup", "arguments": "trl-chat"}
    settings = {"maxTokens": 2, "beta": BETA, "rewardScale": "raw", "lora": {"rank": rank, "alpha": SCALING * rank}}
    return parse_spec(
        {
            "model": {"name": "./model"},
            "objectives": [
                {"name": f"r{index}", "python": reward | {"options": {"file": str(problem.file), "objective": index}}}
                for index in range(problem.objectives)
            ],
            "prompts": {
                use: [{"inline": [written(prompt) for prompt in PROMPTS[rows]]}]
                for use, rows in (("train", TRAIN), ("evaluation", HELD_OUT))
            },
            "search": {"strategy": "adaptive"},
            "training": settings | training,
            "jobs": {"gpus": 0, "microBatchSize": 64},
        }
    )


def at_weight(adapter, weight):
    """What a derive task makes of a joint run."""
    gates = torch.tensor(factors.gates(weight))
    return {
        name: each * gates.repeat_interleave(each.shape[1] // len(gates)) if ".lora_B." in name else each
        for name, each in adapter.items()
    }


def merged(problem, parts):
    """The base model with these adapters, each with its share. Several make a soup."""
    model = copy.deepcopy(problem.model)
    for share, adapter in parts:
        for name in (name for name in adapter if ".lora_A." in name):
            layer = model.get_submodule(name.removeprefix("base_model.model.").removesuffix(".lora_A.weight"))
            layer.weight += share * SCALING * adapter[name.replace(".lora_A.", ".lora_B.")] @ adapter[name]
    return model


def lattice(objectives, parts):
    shares = itertools.product(range(parts + 1), repeat=objectives)
    return np.array([each for each in shares if sum(each) == parts]) / parts
