"""The CPU time of a joint step and of a plain one, taken in turns in one process, with the quickstart's settings.

    python -m benchmarks.joint_step FOLDER [--steps 2]

A plain run at equal shares scores every objective, as a joint run does.
"""

import argparse
import contextlib
import io
import time
from pathlib import Path

import numpy as np
import yaml
from transformers import TrainerCallback

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.generation.base import base_model
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.inputs.pinning import pin_sources
from palm_engine.spec import parse_spec
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace
from palm_engine.training.layout import Layout
from tests.tasks import Tasks, making

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# The default adapter is on every linear layer, which is where a joint run's extra factors cost most.
ADAPTERS = {"The quickstart's": None, "The default": {}}


class Clock(TrainerCallback):
    def __init__(self):
        self.seconds = []

    def on_step_begin(self, *_, **__):
        self._began = time.process_time()

    def on_step_end(self, *_, **__):
        self.seconds.append(time.process_time() - self._began)


def step_seconds(folder, oracle, lora, seed):
    """A run's first step, in which both kinds of run sample the same responses for the same seed."""
    import_trl_without_vllm()
    from palm_engine.training.grpo import build_trainer

    document = yaml.safe_load((EXAMPLES / "quickstart.yaml").read_text())["spec"]
    document["training"] |= {"oracle": oracle, "steps": 1, "seed": seed}
    document["training"] |= {} if lora is None else {"lora": lora}
    spec, store = parse_spec(document), Store(str(folder / "store"))
    workspace = Workspace(spec, store, EXAMPLES, folder, lambda *_: None)
    tasks, equal = Tasks(spec, pin_sources(workspace)), [1.0] * len(spec.objectives)
    task = tasks.joint() if oracle == "joint" else tasks.trained(equal)
    store.write(calibration_key(task.calibration), Calibration.raw(equal))
    with contextlib.redirect_stdout(io.StringIO()):
        trainer = build_trainer(
            workspace, making(task).run, base_model(workspace, task.sources.model), Layout(), folder
        )
        trainer.add_callback(clock := Clock())
        trainer.train()
    return clock.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--steps", type=int, default=2, help="of each kind, with each adapter")
    args = parser.parse_args()
    (folder := args.folder.absolute()).mkdir(parents=True, exist_ok=True)
    # The first step loads the reward model and prepares kernels.
    step_seconds(folder, "grpo", None, 0)
    print("| Adapter | Plain step | Joint step | Ratio | Range over the pairs |\n|---|--:|--:|--:|--:|")
    for name, lora in ADAPTERS.items():
        seconds = {"grpo": [], "joint": []}
        for seed in range(args.steps):
            for oracle in sorted(seconds, reverse=seed % 2 == 1):
                seconds[oracle] += step_seconds(folder, oracle, lora, seed)
        plain, joint = map(np.array, seconds.values())
        times, ratios = f"{plain.mean():.1f} s | {joint.mean():.1f} s", joint / plain
        ratio = f"{joint.sum() / plain.sum():.2f} | {ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {name} | {times} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
