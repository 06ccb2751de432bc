"""The real worker command, with made-up parameters and made-up scores on each prompt."""

import sys
from pathlib import Path

import numpy as np

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.measurement import measure
from palm_engine.records.reports import Artifact, Response, Responses
from palm_engine.runtime import worker
from palm_engine.store import model_key, responses_key
from palm_engine.tasks import Make

COMMAND = [sys.executable, str(Path(__file__))]


def perform(workspace, task):
    store, count = workspace.store, len(workspace.spec.objectives)
    with (workspace.root / "performed").open("a") as log:
        log.write(f"{task.kind} {task.policy}\n")
    if isinstance(task, Make):
        with store.new_folder(model_key(task.policy)) as folder:
            (folder / "adapter_model.safetensors").write_text("parameters")
        return None
    calibration = Calibration.raw([1.0] * count)
    if task.kind == "calibrate":
        store.write(calibration_key(task.calibration), calibration)
    mean = np.array(task.weight) / np.linalg.norm(task.weight) if task.weight else np.zeros(count)
    prompts = task.prompt_count or task.sources.evaluation_count
    scores = mean + np.random.default_rng(list(task.policy.encode())).normal(0, 0.1, (prompts, count))
    responses = [
        Response(prompt=f"Why {number}?", response="Because.", rewards=row, kl=0, tokens=2)
        for number, row in enumerate(scores.tolist())
    ]
    store.write(responses_key(task.id), Responses(responses=responses, sampling="made up"))
    artifact = Artifact(format="lora", location=model_key(task.policy), rank=4) if task.weight else None
    return measure(responses, 1, calibration, 0).model_copy(update={"artifact": artifact})


if __name__ == "__main__":
    raise SystemExit(worker.main(perform=perform))
