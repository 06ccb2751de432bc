"""One GRPO run, from its newest checkpoint to the saved policy. Every process of the run calls `train_draft`."""

import copy
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import gather_object
from datasets import Dataset
from peft import PeftConfig
from safetensors import safe_open
from safetensors.torch import load_file
from transformers import TrainerCallback

from palm_engine.compat.checkpoints import as_resumed
from palm_engine.core.errors import RunError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.generation.models import FrozenBase, load_model
from palm_engine.generation.probing import probe_tokens
from palm_engine.generation.sampling import Tokens, diverged, evaluation_decoding, training_decoding
from palm_engine.generation.tokenizing import batch_of, drawn, evaluation_prompts, training_prompts, with_system
from palm_engine.inputs.memory import GIB, Sizes, beside_vllm
from palm_engine.inputs.model_shape import ModelShape
from palm_engine.rewards import Batch, load_rewards
from palm_engine.store import model_key
from palm_engine.store.workspace import Stopped, Workspace
from palm_engine.training.adapter_rollouts import AdapterRollouts, not_running
from palm_engine.training.checkpoints import Checkpoints, Effort
from palm_engine.training.curves import CurveRecorder
from palm_engine.training.layout import Layout, TrainingRun
from palm_engine.training.lora import lora_config
from palm_engine.training.merged_rollouts import MergedRollouts, colocated_vllm
from palm_engine.training.publishing import Draft, draft_file, draft_folder, publish
from palm_engine.training.rollout_plan import ADAPTER_REFUSED, TRANSFORMERS, RolloutPlan
from palm_engine.training.settings import grpo_config
from palm_engine.training.trackers import Trackers
from palm_engine.training.trainer import Trainer


def train(
    workspace: Workspace,
    run: TrainingRun,
    base: FrozenBase,
    layout: Layout,
    told_to_stop: Callable[[], bool],
    plan: RolloutPlan = TRANSFORMERS,
) -> None:
    """A whole run in this process."""
    train_draft(workspace, run, base, layout, told_to_stop, plan)
    publish(workspace, run.policy, base)


def train_draft(
    workspace: Workspace,
    run: TrainingRun,
    base: FrozenBase,
    layout: Layout,
    told_to_stop: Callable[[], bool],
    plan: RolloutPlan,
) -> None:
    """Raises Stopped, once a checkpoint is stored, if any process is told to stop before the last step."""
    workspace = _for_refining(workspace) if run.start else workspace
    folder = workspace.scratch / run.policy
    if plan.is_auto:
        workspace, plan = _fitted(workspace, run, base, layout, plan)
    checkpointer = _Checkpointer(workspace, run, layout, told_to_stop)
    trainer = build_trainer(workspace, run, base, layout, folder, plan, checkpointer.resume)
    trainer.add_callback(checkpointer)
    with ExitStack() as stack:
        if plan.sends_adapters:
            vllm = AdapterRollouts(workspace.spec, base, plan, trainer.model, trainer.accelerator, folder)
            stack.callback(vllm.close)
            if (cause := vllm.start(layout, not run.weight, trainer.longest_prompt)) is None:
                trainer.sample_with(vllm)
            else:
                vllm.close()
                plan = _without_engine(plan, cause)
        checkpointer.plan = plan
        if plan.note and trainer.accelerator.is_main_process:
            print(plan.note, file=sys.stderr)
        trainer.train(resume_from_checkpoint=checkpointer.resumed)
    if trainer.state.global_step < workspace.spec.training.steps:
        raise Stopped
    _save_draft(workspace, run.policy, trainer, base, checkpointer.effort)


def _fitted(
    workspace: Workspace, run: TrainingRun, base: FrozenBase, layout: Layout, plan: RolloutPlan
) -> tuple[Workspace, RolloutPlan]:
    """For `auto`, by the memory that is really free beside the rewards, on the GPU that has least."""
    spec, shape = workspace.spec, ModelShape.of(base.config.to_dict())
    assert shape
    load_rewards(workspace, run.sources)
    base.unload()
    free = torch.cuda.mem_get_info(base.device)[0]
    if layout.world > 1:
        # This joins the other processes.
        grpo_config(spec, base, layout, [1.0], workspace.scratch, plan)
        free = min(gather_object([free]))
    longest = max(len(prompt) for prompts in _asked(workspace, run, base).values() for prompt in prompts)
    found = beside_vllm(spec, Sizes(shape, [], longest, base.dtype.itemsize), free)
    if found is None:
        return workspace, RolloutPlan.without_vllm(
            f"it does not fit beside training in the {free / GIB:.0f} GiB that the rewards leave free; "
            "jobs.gradientCheckpointing or a GPU of its own may make room"
        )
    return replace(workspace, spec=found[0]), plan.model_copy(update={"engine_bytes": found[1]})


def _without_engine(plan: RolloutPlan, cause: str) -> RolloutPlan:
    if plan.is_auto:
        return RolloutPlan.without_vllm(f"it did not start ({cause})")
    raise RunError(ADAPTER_REFUSED, cause) if "LoRA" in cause else not_running(cause)


def build_trainer(
    workspace: Workspace,
    run: TrainingRun,
    base: FrozenBase,
    layout: Layout,
    folder: Path,
    plan: RolloutPlan = TRANSFORMERS,
    resume: Callable[[Path], str | None] = lambda scratch: None,
) -> Trainer:
    """`resume` fetches the checkpoint that the run resumes from, if there is one; the model must fit it."""
    spec, training = workspace.spec, workspace.spec.training
    questions = training_prompts(workspace, base, run.sources).kept
    asked = _asked(workspace, run, base)
    rewards = load_rewards(workspace, run.sources)
    # A joint run has no weight of its own: its trainer weighs each response's rewards.
    shares = [share / sum(run.weight) for share in run.weight] if run.weight else [1.0] * len(rewards)
    used = [index for index, share in enumerate(shares) if share > 0]
    weights = [shares[index] for index in used]
    # This joins the other processes, so from here on the calibration is stored; and ZeRO-3 shards what is loaded.
    config = grpo_config(spec, base, layout, weights, folder, plan)
    config.run_name = run.policy
    calibration = workspace.store.read(calibration_key(run.calibration), Calibration)
    assert calibration
    layers, text_only = as_resumed(resume(folder / "resumed"), base, training.method)
    model = _model_to_train(workspace, base, layout, text_only)
    model.generation_config.eos_token_id = base.stop_ids
    order = drawn(training.steps * training.prompts_per_step, len(questions), training.seed)
    curves = CurveRecorder(workspace, run, calibration)

    def batch_for(prompts: list[str], completion_ids: list[list[int]]) -> Batch:
        return batch_of(base, [questions[int(prompt)] for prompt in prompts], completion_ids, training.max_tokens)

    factors = spec.trained_rank // training.lora.rank if run.start or not run.weight else 1
    with colocated_vllm(spec, base, plan):
        trainer = Trainer(
            spec=spec,
            weight=run.weight,
            prompts=asked,
            decoding=training_decoding(spec, base),
            curves=curves,
            callbacks=[curves, Trackers(workspace, run.policy, curves.metrics)],
            model=model,
            args=config,
            # TRL gives it a padding token if it has none.
            processing_class=base.tokenizer if base.tokenizer.pad_token else copy.deepcopy(base.tokenizer),
            train_dataset=Dataset.from_dict({"prompt": [str(index) for index in order]}),
            peft_config=lora_config(training.lora, model, layers, factors) if training.method == "lora" else None,
            reward_funcs=[curves.reward_function(index, rewards[index], batch_for) for index in used],
        )
    if plan.merges:
        trainer.sample_with(MergedRollouts(trainer.vllm_generation, training))
    if run.start:
        start = workspace.store.get_folder(model_key(run.start), folder / "start")
        trainer.start_from(load_file(start / "adapter_model.safetensors"))
    return trainer


def _asked(workspace: Workspace, run: TrainingRun, base: FrozenBase) -> dict[str | None, list[Tokens]]:
    """The training prompts under each system message that the run uses, and bare."""
    spec = workspace.spec
    systems = dict.fromkeys([None, *([spec.system_at(run.weight)] if run.weight else spec.starting_systems)])
    for system in filter(None, systems):
        # Or the policy would be trained, and then could not be evaluated.
        held_out = evaluation_prompts(workspace, base, run.sources).kept
        with_system(spec, base, held_out, system, evaluation_decoding(spec, base).max_tokens)
    questions = training_prompts(workspace, base, run.sources).kept
    return {system: with_system(spec, base, questions, system, spec.training.max_tokens) for system in systems}


def _for_refining(workspace: Workspace) -> Workspace:
    """Such a run has its own length, and no longer one carries on from it."""
    spec = workspace.spec
    training = spec.training.model_copy(update={"steps": spec.training.joint.refine_steps})
    jobs = spec.jobs.model_copy(update={"keep_last_checkpoint": False})
    return replace(workspace, spec=spec.model_copy(update={"training": training, "jobs": jobs}))


def _model_to_train(workspace: Workspace, base: FrozenBase, layout: Layout, text_only: bool) -> Any:
    spec = workspace.spec
    if spec.training.method == "lora" and not spec.jobs.zero_stage and layout.world == 1 and not text_only:
        return base.view()
    base.unload()
    if spec.jobs.zero_stage == 3:
        import deepspeed

        # Loading shards the model, so DeepSpeed must know the ranks by now; accelerate tells it only on a GPU.
        deepspeed.init_distributed()
    # Small updates vanish in bfloat16; DeepSpeed keeps float32 copies by itself.
    dtype = torch.float32 if spec.training.method == "full" and not spec.jobs.zero_stage else base.dtype
    return load_model(base.source, dtype, None, text_only)


class _Checkpointer(TrainerCallback):  # type: ignore[misc]
    """Reports progress, and stores a checkpoint when it is time or when the run must stop."""

    def __init__(
        self, workspace: Workspace, run: TrainingRun, layout: Layout, told_to_stop: Callable[[], bool]
    ) -> None:
        self._workspace, self._told_to_stop = workspace, told_to_stop
        self.resumed: str | None = None
        self.plan = TRANSFORMERS
        zero_stage = workspace.spec.jobs.zero_stage
        self._checkpoints = Checkpoints(workspace.store, run.policy, layout, zero_stage, run.shorter_runs)
        self._started = self._saved = time.monotonic()
        self._earlier = Effort(seconds=0)

    @property
    def effort(self) -> Effort:
        seconds = self._earlier.seconds + time.monotonic() - self._started
        rollouts = list(dict.fromkeys([*self._earlier.rollouts, self.plan.sampler]))
        notes = list(dict.fromkeys(filter(None, [*self._earlier.notes, self.plan.note])))
        return self._earlier.model_copy(update={"seconds": seconds, "rollouts": rollouts, "notes": notes})

    def resume(self, scratch: Path) -> str | None:
        """The newest checkpoint that every process can read. Any other is removed, lest it block its step."""
        processes, resumed = PartialState(), None
        for step in gather_object([self._checkpoints.steps()])[0]:
            with processes.local_main_process_first():
                found = self._checkpoints.fetch(step, scratch)
            if all(gather_object([found is not None])) and found:
                resumed, self.resumed, self._earlier = step, str(found[0]), found[1]
                break
        if processes.is_main_process:
            self._checkpoints.keep_only(resumed)
        processes.wait_for_everyone()
        return self.resumed

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._saved = time.monotonic()
        self._workspace.progress("training", state.global_step, state.max_steps)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._workspace.progress("training", state.global_step, state.max_steps)
        if state.global_step == state.max_steps:
            control.should_save = self._workspace.spec.keeps_last_checkpoint
            return
        due = time.monotonic() - self._saved >= self._workspace.spec.jobs.checkpoint_seconds
        # Saving is collective, so all follow whichever process asks.
        requests = gather_object([(due, self._told_to_stop())])
        control.should_training_stop = any(stop for _, stop in requests)
        control.should_save = any(map(any, requests))

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        processes = PartialState()
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        is_last = state.global_step == state.max_steps
        processes.wait_for_everyone()
        if args.should_save:
            _require_finite(folder, state.global_step)
            self._checkpoints.publish(state.global_step, folder, self.effort, is_last)
        processes.wait_for_everyone()
        if processes.is_local_main_process:
            shutil.rmtree(folder, ignore_errors=True)
        if processes.is_main_process and not is_last:
            self._checkpoints.keep_only(state.global_step)
        self._saved = time.monotonic()


def _save_draft(workspace: Workspace, policy: str, trainer: Trainer, base: FrozenBase, effort: Effort) -> None:
    folder = draft_folder(workspace, policy)
    trainer.model.config.use_cache = getattr(base.config, "use_cache", True)
    if workspace.spec.training.method == "lora":
        # An adapter is served with the base model's tokenizer.
        trainer.processing_class = None
    trainer.save_model(str(folder))
    reading = trainer.reading(probe_tokens(base.tokenizer, base.context))
    if trainer.accelerator.is_main_process:
        for name in ("training_args.bin", "README.md"):
            (folder / name).unlink(missing_ok=True)
        if workspace.spec.training.method == "full":
            base.save_processor(folder)
        else:
            # It names the folder in the hub's cache. Given this name sooner, PEFT would ask the hub while it saves.
            config = PeftConfig.from_pretrained(str(folder))
            config.base_model_name_or_path = base.source.name
            config.save_pretrained(str(folder))
        _require_finite(folder, trainer.state.global_step)
        draft_file(workspace, policy).write_text(Draft(effort=effort, reading=reading).model_dump_json(), "utf-8")
    trainer.accelerator.wait_for_everyone()


def _require_finite(folder: Path, step: int) -> None:
    for file in folder.glob("*.safetensors"):
        with safe_open(file, "pt") as tensors:
            if not all(tensors.get_tensor(name).isfinite().all() for name in tensors.keys()):  # noqa: SIM118
                raise diverged(f"by step {step}, a parameter")
