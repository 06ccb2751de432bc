"""The baselines of `benchmarks.rollouts`, which runs this on the source of ab5f343.

Usage: rollouts_baselines.py palm|trl SPEC_JSON FOLDER
"""

import json
import re
import sys
from pathlib import Path


def progress(stage, done, total):
    print("\n" + json.dumps({"progress": [stage, done, total]}), flush=True)


def with_palm(document, folder):
    """That version's `palm run` gives vLLM nothing to do without a GPU, so its trainer is called directly."""
    from palm_engine.plan.naming import Namer, pin_task

    from palm_engine.evaluation.calibration import Calibration, calibration_key
    from palm_engine.generation.machine import keep_freed_memory
    from palm_engine.generation.models import base_model
    from palm_engine.inputs.pinning import pin_sources
    from palm_engine.spec import parse_spec
    from palm_engine.store import Store
    from palm_engine.store.workspace import Workspace
    from palm_engine.training.grpo import train
    from palm_engine.training.layout import Layout

    keep_freed_memory()
    spec, store = parse_spec(document), Store(str(folder / "store"))
    workspace = Workspace(spec, store, folder, folder, progress)
    task = Namer(spec, pin_sources(workspace, pin_task(spec, ""))).joint()
    store.write(calibration_key(task.calibration), Calibration.raw([1.0] * len(spec.objectives)))
    train(workspace, task, base_model(workspace, task.sources.model), Layout(), lambda: False)


def with_trl(document, folder):
    """One weight, with the same batch, adapter, loss and number type."""
    from functools import partial

    import torch
    from datasets import Dataset
    from peft import LoraConfig
    from transformers import AutoModelForCausalLM, TrainerCallback
    from trl import GRPOConfig, GRPOTrainer
    from trl.generation import vllm_generation

    from palm_engine.generation.machine import number_type
    from palm_engine.spec import parse_spec

    class Steps(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            progress("training", state.global_step, state.max_steps)

    def reward(completions, **_):
        patterns = [objective.builtin.options["pattern"] for objective in spec.objectives]
        return [sum(len(re.findall(pattern, each[0]["content"])) for pattern in patterns) / 200 for each in completions]

    spec, dtype = parse_spec(document), number_type(torch.device("cpu"))
    training, lora = spec.training, spec.training.lora
    vllm_generation.LLM = partial(vllm_generation.LLM, dtype=dtype)
    model = AutoModelForCausalLM.from_pretrained(spec.model.name, dtype=dtype)
    blocks = model.config.num_hidden_layers
    last = list(range(blocks - lora.last_layers, blocks)) if lora.last_layers else None
    prompts = [[{"role": "user", "content": each}] for each in spec.prompts.train[0].inline]
    config = GRPOConfig(
        output_dir=str(folder),
        max_steps=training.steps,
        learning_rate=training.learning_rate,
        per_device_train_batch_size=spec.jobs.micro_batch_size,
        gradient_accumulation_steps=training.responses_per_step // spec.jobs.micro_batch_size,
        num_generations=training.group_size,
        max_completion_length=training.max_tokens,
        beta=training.beta,
        loss_type="dr_grpo",
        gradient_checkpointing=False,
        use_cpu=True,
        bf16=dtype == torch.bfloat16,
        use_vllm=True,
        vllm_mode="colocate",
        vllm_max_model_length=spec.prompts.max_tokens + training.max_tokens,
        vllm_gpu_memory_utilization=spec.jobs.colocate_memory,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    targets = lora.target_modules or "all-linear"
    GRPOTrainer(
        model=model,
        args=config,
        reward_funcs=reward,
        train_dataset=Dataset.from_dict({"prompt": prompts}),
        peft_config=LoraConfig(r=lora.rank, lora_alpha=lora.alpha, target_modules=targets, layers_to_transform=last),
        callbacks=[Steps()],
    ).train()


if __name__ == "__main__":
    {"palm": with_palm, "trl": with_trl}[sys.argv[1]](json.loads(sys.argv[2]), Path(sys.argv[3]))
