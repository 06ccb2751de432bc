"""One training process under torchrun: `python -m palm_engine.training.rank FOLDER`. See launch.py."""

import json
import os
import sys
import time
from pathlib import Path

import torch
from transformers.utils import logging

from palm_engine.generation.base import base_model
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.generation.machine import keep_freed_memory
from palm_engine.records.reporting import failure_of
from palm_engine.spec import parse_spec
from palm_engine.store import Store, naming_a_full_disk
from palm_engine.store.workspace import Stopped, Workspace
from palm_engine.training.launch import FAILURE, ORDER, PROGRESS, STOP, STOPPED, Order


def main(folder: Path) -> int:
    order = Order.parse((folder / ORDER).read_bytes(), "the order")
    local_rank = int(os.environ["LOCAL_RANK"])

    def progress(stage: str, done: int, total: int) -> None:
        # Any rank may be the one that waits for a reward.
        if local_rank == 0 or not total:
            with (folder / PROGRESS).open("a", encoding="utf-8") as file:
                file.write(json.dumps([stage, done, total]) + "\n")

    try:
        logging.disable_progress_bar()
        keep_freed_memory()
        if order.layout.gpus:
            torch.cuda.set_device(local_rank)
        workspace = Workspace(parse_spec(order.spec), Store(order.store, order.lease), order.root, folder, progress)
        if not order.rollouts.merges:
            import_trl_without_vllm()
        from palm_engine.training.grpo import train_draft

        if workspace.spec.jobs.zero_stage and not order.layout.gpus:
            _leave_out_deepspeeds_extension()
        with naming_a_full_disk(f"{order.store} or {folder}"):
            base = base_model(workspace, order.run.sources.model)
            train_draft(workspace, order.run, base, order.layout, (folder / STOP).exists, order.rollouts)
    except Stopped:
        (folder / STOPPED).touch()
    except Exception as error:
        file = folder / f"{FAILURE}{time.monotonic_ns():020}"
        file.write_text(failure_of(error, "RankFailed").model_dump_json(), encoding="utf-8")
        return 1
    return 0


def _leave_out_deepspeeds_extension() -> None:
    """On a CPU, DeepSpeed would spend a minute compiling an all-reduce that only its inference uses."""
    import deepspeed.ops

    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False


if __name__ == "__main__":
    code = main(Path(sys.argv[1]))
    sys.stdout.flush()
    sys.stderr.flush()
    # Tearing down process groups and vLLM can wait for ever on a peer that has gone; all is stored by now.
    os._exit(code)
