"""The spec in the terms of TRL and DeepSpeed."""

from pathlib import Path
from typing import Any

import torch
from trl import GRPOConfig

from palm_engine.core.processes import free_port
from palm_engine.generation.models import FrozenBase, is_wrapped
from palm_engine.spec import PortfolioSpec
from palm_engine.training.layout import Layout, longest_sequence
from palm_engine.training.rollout_plan import RolloutPlan

_SCHEDULES = {"constant": "constant_with_warmup", "linear": "linear", "cosine": "cosine"}
_SERVER_START_SECONDS = 1800.0


def grpo_config(
    spec: PortfolioSpec, base: FrozenBase, layout: Layout, weights: list[float], folder: Path, plan: RolloutPlan
) -> GRPOConfig:
    training, jobs = spec.training, spec.jobs
    size, count = layout.micro_batches(spec)
    bf16 = base.dtype == torch.bfloat16
    reference = {"dtype": base.dtype, "revision": base.source.revision, "device_map": None}
    return GRPOConfig(
        max_steps=training.steps,
        learning_rate=training.learning_rate,
        lr_scheduler_type=_SCHEDULES[training.schedule],
        warmup_steps=training.warmup_steps,
        seed=training.seed,
        num_generations=training.group_size,
        max_completion_length=training.max_tokens,
        temperature=training.temperature,
        top_k=training.top_k,
        top_p=training.top_p,
        # Sum over a response's tokens, and divide by nothing that depends on the responses: see objective.py.
        loss_type="dr_grpo",
        scale_rewards="none",
        multi_objective_aggregation="sum_then_normalize",
        reward_weights=weights,
        beta=training.beta,
        use_bias_correction_kl=True,
        disable_dropout=True,
        # A mixture of experts' balancing loss is no part of the objective.
        router_aux_loss_coef=0.0,
        # On H100 and B200, TRL would pad for cuDNN's attention, which is switched off.
        pad_to_multiple_of=None,
        # The data set already lists every step's prompts.
        shuffle_dataset=False,
        per_device_train_batch_size=size,
        gradient_accumulation_steps=count,
        gradient_checkpointing=jobs.gradient_checkpointing,
        gradient_checkpointing_kwargs={"use_reentrant": False},
        use_cpu=base.device.type == "cpu",
        bf16=bf16,
        dataloader_pin_memory=False,
        # Text reaches no vision tower, and a batch may miss an expert.
        ddp_find_unused_parameters=is_wrapped(base.config) or hasattr(base.config, "output_router_logits"),
        deepspeed=_deepspeed(jobs.zero_stage, bf16) if jobs.zero_stage else None,
        # For the reference, which TRL loads by itself when every parameter is trained.
        model_init_kwargs=reference if training.method == "full" else None,
        trust_remote_code=base.source.trust_remote_code,
        # The default drops whole responses, and long ones most often, which would act as a reward for brevity.
        vllm_importance_sampling_mode="token_truncate",
        output_dir=str(folder),
        save_strategy="no",
        save_on_each_node=bool(jobs.zero_stage),
        logging_steps=max(1, training.steps // 20),
        report_to="none",
        disable_tqdm=True,
        **rollout_settings(spec, base.context, plan),
    )


def rollout_settings(spec: PortfolioSpec, context: int | None, plan: RolloutPlan) -> dict[str, Any]:
    """For TRL's own vLLM."""
    if not plan.merges:
        return {}
    settings = {
        "use_vllm": True,
        # TRL can correct for vLLM's arithmetic under top-p only where top-k bounds the candidates.
        "vllm_importance_sampling_correction": spec.training.top_k > 0 or spec.training.top_p == 1,
        "generation_kwargs": {"stop": spec.prompts.stop} if spec.prompts.stop else None,
    }
    if plan.sampler == "vllm-colocate":
        return settings | {
            "vllm_mode": "colocate",
            "vllm_max_model_length": longest_sequence(spec, context),
            "vllm_gpu_memory_utilization": spec.jobs.colocate_memory,
        }
    return settings | {
        "vllm_mode": "server",
        "vllm_server_base_url": f"http://127.0.0.1:{plan.server_port}",
        # TRL's default is the same for every run on a machine.
        "vllm_group_port": free_port(),
        "vllm_server_timeout": _SERVER_START_SECONDS,
    }


def _deepspeed(stage: int, bf16: bool) -> dict[str, Any]:
    return {
        "zero_optimization": {
            "stage": stage,
            "stage3_gather_16bit_weights_on_model_save": stage == 3,
            # From the model's width; the default buckets take gigabytes whatever its size.
            "reduce_bucket_size": "auto",
        },
        "bf16": {"enabled": bf16},
        # Pods share the store, but no folder.
        "checkpoint": {"use_node_local_storage": True},
        "train_batch_size": "auto",
        "train_micro_batch_size_per_gpu": "auto",
        "gradient_accumulation_steps": "auto",
        "gradient_clipping": "auto",
    }
