"""What the models' configurations say about a spec before any model is loaded: refusals, notes and memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.core.hardware import processor_has_bfloat16
from palm_engine.inputs.adapters import why_merged
from palm_engine.inputs.memory import (
    GIB,
    Needs,
    Sizes,
    beside_vllm,
    changes_to_fit,
    colocated_bytes,
    evaluation_needs,
    training_needs,
)
from palm_engine.inputs.model_shape import ModelShape, context_of, longrope_notes, longrope_switch
from palm_engine.spec import Model, PortfolioSpec

ReadConfig = Callable[[Model, str], Mapping[str, Any] | None]
"""One of a model's JSON files, by name; None if it has none, or the model is not at hand."""

# The estimate is held within this factor of a measured run, so only a larger excess is certain.
_ERROR = 1.25


@dataclass(frozen=True)
class Feasibility:
    notes: list[str]
    memory: dict[str, Needs] = field(default_factory=dict)
    """For `training` and `evaluation`; empty if a model's sizes are not known."""


def assess(spec: PortfolioSpec, read: ReadConfig, longest_prompt: int | None = None) -> Feasibility:
    """Raises InputError for what cannot work."""
    if not spec.has_model:
        return Feasibility([])
    config = read(spec.model, "config.json") or {}
    context, response = context_of(config), max(spec.training.max_tokens, spec.evaluation.max_tokens or 0)
    if context and response >= context:
        section = "training" if response == spec.training.max_tokens else "evaluation"
        raise InputError(
            f"{section}.maxTokens: {response} leave no room for a prompt in the model's context ({context})"
        )
    notes = serving_notes(spec, read) + longrope_notes(spec, longrope_switch(config))
    models = [spec.model, *(objective.model for objective in spec.objectives if objective.model)]
    shapes = [ModelShape.of(read(model, "config.json") or {}) for model in models]
    if unknown := [model.name for model, shape in zip(models, shapes, strict=True) if shape is None]:
        lack = f"memory is not estimated, for lack of the sizes of {', '.join(unknown)}; --hub fetches a hub model's"
        return Feasibility([*notes, lack] if spec.jobs.gpu_memory else notes)
    policy, *rewards = (shape for shape in shapes if shape)
    prompt = min(limit for limit in (spec.prompts.max_tokens, longest_prompt, context and context - response) if limit)
    number_bytes = 2 if spec.jobs.gpus or processor_has_bfloat16() else 4
    sizes = Sizes(policy, rewards, prompt, number_bytes, vllm_has_lora=not why_merged(config, {}))
    memory = {"training": training_needs(spec, sizes), "evaluation": evaluation_needs(spec, sizes)}
    if spec.jobs.gpus and spec.jobs.gpu_memory:
        card = int(spec.jobs.gpu_memory * GIB)
        notes += _check_gpu_memory(spec, sizes, memory, card)
        if spec.jobs.rollouts == "auto" and spec.trains and spec.training.method == "lora" and sizes.vllm_has_lora:
            if found := beside_vllm(spec, sizes, card):
                memory["training"] = training_needs(found[0], sizes) | {"vLLM": found[1]}
            elif sum(memory["training"].values()) <= card:
                notes.append(f"vLLM may not fit beside training in {card / GIB:g} GiB, and rollouts are slower without")
    return Feasibility(notes, memory)


def serving_notes(spec: PortfolioSpec, read: ReadConfig) -> list[str]:
    if not spec.has_model:
        return []
    config, notes = read(spec.model, "config.json") or {}, []
    adapters: dict[str, Mapping[str, Any] | None] = {
        "a trained survivor": {} if spec.trains and spec.training.method == "lora" else None
    }
    for model in (*(policy.model for policy in spec.policies), *(objective.expert for objective in spec.objectives)):
        if model:
            adapters[model.name] = read(model, "adapter_config.json")
    for name, adapter in adapters.items():
        if adapter is not None and (reason := why_merged(config, adapter)):
            notes.append(
                f"{reason}, so {name} is merged into the base model, and served by a vLLM of its own; "
                "allow a GPU for each such survivor, or keep fewer with selection.maxPolicies"
            )
    return notes


def describe(needs: Needs) -> str:
    parts = ", ".join(f"{name} {size / GIB:.1f}" for name, size in needs.items() if size >= GIB / 20)
    return f"{sum(needs.values()) / GIB:.1f} GiB ({parts})"


def _check_gpu_memory(spec: PortfolioSpec, sizes: Sizes, memory: dict[str, Needs], card: int) -> list[str]:
    jobs = spec.jobs
    if jobs.rollouts == "vllm-colocate" and (least := colocated_bytes(spec, sizes)) > jobs.colocate_memory * card:
        fix = f"raise it to {least / card + 0.005:.2f} or more" if least < 0.9 * card else "use another jobs.rollouts"
        raise InputError(f"jobs.colocateMemory: vLLM needs {least / GIB:.1f} of the {card / GIB:g} GiB; {fix}")
    notes = []
    for stage, needs in memory.items():
        # Evaluation may have a kind of GPU of its own.
        if sum(needs.values()) <= card or (stage == "evaluation" and jobs.evaluation.pod.changed()):
            continue
        excess = (
            f"{stage} needs about {describe(needs)}, and jobs.gpuMemory is {card / GIB:g}; {_mend(stage, spec, sizes)}"
        )
        # Activations are counted for the worst step, which a run may never meet.
        if sum(needs.values()) - needs.get("activations", 0) > _ERROR * card:
            raise InputError(excess)
        notes.append(excess)
    return notes


def _mend(stage: str, spec: PortfolioSpec, sizes: Sizes) -> str:
    assert spec.jobs.gpu_memory
    if stage == "training" and (changes := changes_to_fit(spec, sizes, int(spec.jobs.gpu_memory * GIB))):
        return f"set {' and '.join(changes)}"
    ways = {
        "evaluation.sampler: auto": stage == "evaluation" and spec.evaluation.sampler == "vllm",
        "a lower jobs.microBatchSize": stage == "evaluation" and spec.evaluation.sampler != "vllm",
        "more jobs.gpus with jobs.zeroStage": stage == "training" and spec.training.method == "full",
        "training.method: lora": spec.training.method == "full",
        "reward models served over HTTP": bool(sizes.rewards),
        "a smaller model": True,
    }
    return f"use {', or '.join(way for way, helps in ways.items() if helps)}"
