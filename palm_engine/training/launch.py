"""Runs training in processes of its own under torchrun, and TRL's vLLM server beside them if the run needs it.

The worker and its ranks talk through files in the scratch folder: the order, progress, a stop, and failures.
"""

import json
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.core.hardware import usable_cores
from palm_engine.core.processes import PYTHON, Child, free_port, stop
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.generation.models import FrozenBase, is_wrapped
from palm_engine.generation.vllm_engine import only_gpu, vllm_environment
from palm_engine.generation.vllm_sampler import release_engine
from palm_engine.records.base import Record
from palm_engine.records.reports import Failure
from palm_engine.rewards import release_rewards
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Lease
from palm_engine.store.workspace import Stopped, Workspace
from palm_engine.training.layout import Layout, TrainingRun, longest_sequence
from palm_engine.training.publishing import draft_file, publish
from palm_engine.training.rollout_plan import ADAPTER_REFUSED, RolloutPlan, plan_rollouts
from palm_engine.training.stopping import noting_sigterm

ORDER, PROGRESS, STOP, STOPPED, FAILURE = "order.json", "progress", "stop", "stopped", "failure-"

_MASTER_PORT = 29500
_POLL_SECONDS = 0.2
_EXIT_SECONDS = 40


class Order(Record):
    """What a rank needs to know."""

    spec: dict[str, Any]
    store: str
    lease: Lease | None
    root: Path
    run: TrainingRun
    layout: Layout
    rollouts: RolloutPlan


def train_or_launch(workspace: Workspace, run: TrainingRun, base: FrozenBase, calibrate: Callable[[], object]) -> None:
    layout = Layout.of(workspace.spec.jobs, torch.cuda.device_count())
    layout.micro_batches(workspace.spec)
    plan = plan_rollouts(workspace.spec, base, layout)
    if layout.node == 0:
        calibrate()
    release_engine()
    try:
        _train(workspace, run, base, layout, plan)
        return
    except RunError as error:
        if error.reason != ADAPTER_REFUSED:
            raise
        plan = plan.merged(str(error), layout)
    _train(workspace, run, base, layout, plan)


def _train(workspace: Workspace, run: TrainingRun, base: FrozenBase, layout: Layout, plan: RolloutPlan) -> None:
    """In this process where one is enough, as it has the models loaded."""
    # With several GPUs in sight, only a process that torchrun started keeps to one.
    crowded = layout.gpus > 0 and torch.cuda.device_count() > 1
    if layout.world > 1 or workspace.spec.jobs.zero_stage or plan.merges or crowded:
        release_rewards()
        base.unload()
        launch(workspace, run, base, layout, plan)
        return
    import_trl_without_vllm()
    from palm_engine.training.grpo import train

    with noting_sigterm() as told_to_stop:
        train(workspace, run, base, layout, told_to_stop, plan)
    if told_to_stop():
        raise Stopped


def launch(workspace: Workspace, run: TrainingRun, base: FrozenBase, layout: Layout, plan: RolloutPlan) -> None:
    """In the run's first pod, returns when the policy is in the store."""
    spec, folder = workspace.spec, workspace.scratch
    if spec.jobs.zero_stage:
        require_extra("deepspeed", "jobs.zeroStage", "deepspeed")
    # A run that starts again must not find the files of its first try.
    for file in (folder / PROGRESS, *folder.glob(f"{FAILURE}*")):
        file.unlink(missing_ok=True)
    # Only the first process talks to the server, so only the first pod runs one.
    server_port = free_port() if plan.merges and plan.sampler == "vllm-server" and layout.node == 0 else None
    order = Order(
        spec=spec.model_dump(mode="json", exclude_none=True),
        store=workspace.store.url,
        lease=workspace.store.lease,
        root=workspace.root,
        run=run,
        layout=layout,
        rollouts=plan.model_copy(update={"server_port": server_port}),
    )
    (folder / ORDER).write_text(order.model_dump_json(), encoding="utf-8")
    with noting_sigterm() as told_to_stop:
        with ExitStack() as children:
            server = None
            if server_port:
                settings = server_environment(layout)
                server = _start(children, "vLLM's server", server_command(spec, base, server_port), settings)
            port = _MASTER_PORT if layout.nodes > 1 else free_port()
            ranks = _start(children, "torchrun", torchrun_command(layout, port, folder), _rank_environment(layout))
            _watch(workspace, ranks, server, told_to_stop)
        if is_saved := draft_file(workspace, run.policy).exists():
            publish(workspace, run.policy, base)
    if told_to_stop() or (folder / STOPPED).exists():
        raise Stopped
    if not (is_saved if layout.node == 0 else ranks.succeeded):
        raise _first_failure(folder, ranks)


def torchrun_command(layout: Layout, port: int, folder: Path) -> list[str]:
    return [
        *(*PYTHON, "-m", "torch.distributed.run"),
        *("--nnodes", str(layout.nodes), "--node-rank", str(layout.node), "--nproc-per-node", str(layout.processes)),
        *("--master-addr", layout.master if layout.nodes > 1 else "127.0.0.1", "--master-port", str(port)),
        *("--no-python", *PYTHON, "-u", "-m", "palm_engine.training.rank", str(folder)),
    ]


def server_command(spec: PortfolioSpec, base: FrozenBase, port: int) -> list[str]:
    """TRL knows which of vLLM's options its weight transfer needs."""
    from trl.scripts.vllm_serve import ScriptArguments, build_command

    arguments = ScriptArguments(
        model=base.source.location,
        revision=base.source.revision,
        trust_remote_code=base.source.trust_remote_code,
        # Its development routes replace the weights and ask for no key.
        host="127.0.0.1",
        port=port,
        dtype="bfloat16" if base.dtype == torch.bfloat16 else "float32",
        max_model_len=longest_sequence(spec, base.context),
        log_level="warning",
    )
    more = ["--seed", str(spec.training.seed), "--generation-config", "vllm"]
    more += ["--return-sampling-mask"] * (spec.training.top_k > 0) + ["--language-model-only"] * is_wrapped(base.config)
    return list(build_command(arguments, more))


def server_environment(layout: Layout) -> dict[str, str]:
    """The ranks count up from the first GPU, so the last is free."""
    gpu = only_gpu(layout.gpus - 1) if layout.gpus else {"CUDA_VISIBLE_DEVICES": ""}
    return vllm_environment() | gpu | {"VLLM_SERVER_DEV_MODE": "1"}


def _rank_environment(layout: Layout) -> dict[str, str]:
    settings = vllm_environment() | {"OMP_NUM_THREADS": str(max(1, usable_cores() // layout.processes))}
    return settings if layout.gpus else settings | {"CUDA_VISIBLE_DEVICES": "", "DS_ACCELERATOR": "cpu"}


def _watch(workspace: Workspace, ranks: Child, server: Child | None, told_to_stop: Callable[[], bool]) -> None:
    folder, training = workspace.scratch, False
    (folder / PROGRESS).touch()
    with (folder / PROGRESS).open(encoding="utf-8") as progress:
        while True:
            ended = not ranks.alive
            for line in progress.readlines():
                training = True
                workspace.progress(*json.loads(line))
            # Before the first step there is nothing to save, and the other pods may never come.
            if ended or (told_to_stop() and not training):
                return
            if told_to_stop():
                # Not a signal: torchrun would allow the step and the checkpoint only 30 seconds.
                (folder / STOP).touch()
            if server and not server.alive:
                raise RunError("RolloutServerDied", server.why_it_stopped())
            time.sleep(_POLL_SECONDS)


def _first_failure(folder: Path, ranks: Child) -> Exception:
    """The other ranks' errors only follow from the first."""
    for file in sorted(folder.glob(f"{FAILURE}*")):
        with suppress(RunError):
            failure = Failure.parse(file.read_bytes(), str(file))
            return InputError(failure.message) if failure.permanent else RunError(failure.reason, failure.message)
    return RunError(
        "RankDied",
        f"torchrun {ranks.how_it_ended()}: a process was killed, perhaps for lack of memory, or a pod did not join; "
        "see the log",
    )


def _start(children: ExitStack, name: str, command: list[str], environment: dict[str, str]) -> Child:
    child = Child(name, command, {**os.environ, **environment}, grace_seconds=_EXIT_SECONDS)
    children.callback(stop, [child], _EXIT_SECONDS)
    return child
