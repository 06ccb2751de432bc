"""What samples a run's rollouts on this machine, and what the user is told where that is not what they asked for."""

import importlib.util
from typing import Literal, Self

import torch

from palm_engine.core.errors import InputError, require_extra
from palm_engine.core.hardware import has_cpu_vllm
from palm_engine.generation.models import FrozenBase
from palm_engine.inputs.adapters import why_merged
from palm_engine.inputs.model_shape import ModelShape
from palm_engine.inputs.quantisation import Quantisation
from palm_engine.records.base import Part
from palm_engine.spec import PortfolioSpec
from palm_engine.training.layout import Layout
from palm_engine.training.lora import lora_config

ADAPTER_REFUSED = "AdapterRefused"
"""The reason with which a run ends before its first step, to be started again with the adapter merged."""


class RolloutPlan(Part):
    sampler: Literal["transformers", "vllm-colocate", "vllm-server"] = "transformers"
    merges: bool = False
    """vLLM is TRL's, and is sent the whole model. Otherwise it keeps the base model, and gets adapters."""
    server_port: int | None = None
    """Of TRL's server."""
    is_auto: bool = False
    """transformers takes over if vLLM does not fit or start."""
    engine_bytes: int | None = None
    """What `auto` gives vLLM, in place of `jobs.colocateMemory`."""
    note: str | None = None

    @property
    def sends_adapters(self) -> bool:
        return self.sampler != "transformers" and not self.merges

    @classmethod
    def without_vllm(cls, because: str) -> Self:
        return cls(
            note=f"transformers sampled the rollouts, which is slower than vLLM on a GPU: {because}. "
            "jobs.rollouts: transformers chooses that without this note."
        )

    def merged(self, because: str | None, layout: Layout) -> Self:
        """`because` says why an adapter is; full fine-tuning needs no reason."""
        if self.sampler == "vllm-server" and not layout.gpus:
            return self.without_vllm("its server is sent a whole model over NCCL, which needs GPUs")
        note = because and (
            f"The adapter was merged into the model for vLLM's rollouts, as {because}. That is slower, and in bfloat16 "
            "it can round most of a small update away; jobs.rollouts: transformers samples from the adapter itself."
        )
        return self.model_copy(update={"merges": True, "note": note})


TRANSFORMERS = RolloutPlan()


def plan_rollouts(spec: PortfolioSpec, base: FrozenBase, layout: Layout) -> RolloutPlan:
    asked, on_gpu = spec.jobs.rollouts, layout.gpus > 0
    if asked == "transformers" or (asked == "auto" and not on_gpu):
        return TRANSFORMERS
    if asked == "auto":
        obstacle = _obstacle(spec, base)
        return RolloutPlan.without_vllm(obstacle) if obstacle else RolloutPlan(sampler="vllm-colocate", is_auto=True)
    require_extra("serve", "jobs.rollouts", "vllm")
    if has_cpu_vllm() == on_gpu:
        raise InputError(
            f"jobs.rollouts: the installed vLLM does not run on {'a GPU' if on_gpu else 'the CPU'}; "
            "use auto, or transformers"
        )
    plan = RolloutPlan(sampler=asked)
    if spec.training.method == "full":
        return plan.merged(None, layout)
    return plan.merged(reason, layout) if (reason := _why_no_adapter(spec, base)) else plan


def _obstacle(spec: PortfolioSpec, base: FrozenBase) -> str | None:
    """`auto` leaves out TRL's vLLM, which lives in the trainer's process and so takes the run with it if it fails."""
    config = base.config.to_dict()
    if importlib.util.find_spec("vllm") is None or has_cpu_vllm():
        return "vLLM's build for GPUs is not installed"
    if Quantisation.of(config):
        return "the model is quantised"
    if spec.training.method == "full":
        return "full fine-tuning uses vLLM only with jobs.rollouts: vllm-colocate or vllm-server"
    if not ModelShape.of(config):
        return "the model's sizes are not known, so nor is whether vLLM fits; jobs.rollouts: vllm-colocate tries it"
    return _why_no_adapter(spec, base)


def _why_no_adapter(spec: PortfolioSpec, base: FrozenBase) -> str | None:
    if base.device.type == "cuda" and base.dtype == torch.float32:
        return "vLLM runs no adapter in float32, and this GPU has no bfloat16"
    lora = spec.training.lora
    # Only a named target can be a mixture's experts.
    adapter = lora_config(lora, base.skeleton()).to_dict() if lora.target_modules else {}
    return why_merged(base.config.to_dict(), adapter)
