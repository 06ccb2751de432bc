"""Estimates from the models' configurations how much memory one process needs, and which settings make it fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from palm_engine.inputs.adapters import lora_rank_setting
from palm_engine.inputs.model_shape import ModelShape
from palm_engine.spec import PortfolioSpec

GIB = 2**30
# What an evaluation's vLLM needs beside its weights, and what it leaves for the forward passes of other models.
ENGINE_BYTES = 3 * GIB
ENGINE_SPARE_BYTES = 6 * GIB
# CUDA's context and the allocator's waste; on a CPU, Python and its libraries.
_RUNTIME_BYTES = {"gpu": 3 * GIB // 2, "cpu": 3 * GIB // 4}
# On a CPU, a model up to this size has a second, packed copy of its weights.
PACKED_BYTES = 4 * GIB
# A float32 weight, its gradient and Adam's two moments.
_TRAINED_BYTES = 16
# The estimate of a micro-batch's activations errs low by up to this much.
_SPARE = 1.2
# The share of a card that `rollouts: auto` plans to fill.
_USABLE = 0.9

Needs = dict[str, int]
"""Bytes, by what they are for."""


@dataclass(frozen=True)
class Sizes:
    model: ModelShape
    rewards: Sequence[ModelShape]
    """Of the reward models that each process loads."""
    prompt_tokens: int
    """The longest prompt."""
    number_bytes: int = 2
    vllm_has_lora: bool = True


def training_needs(spec: PortfolioSpec, sizes: Sizes) -> Needs:
    """At the worst step: every prompt as long as the longest, and every response at `maxTokens`.

    For `rollouts: auto` it is the least that the run needs, which is without vLLM.
    """
    jobs, model = spec.jobs, sizes.model
    rows = min(jobs.micro_batch_size, max(1, spec.training.responses_per_step // jobs.world))
    sampling = rows * model.sampling_bytes(sizes.prompt_tokens, spec.training.max_tokens, 1, sizes.number_bytes)
    needs = _weights_in_training(spec, sizes) | _shared_needs(spec, sizes)
    needs["activations"] = max(_activations(spec, sizes, rows), 0 if jobs.gpus_for_rollouts else sampling)
    if jobs.rollouts == "vllm-colocate":
        needs["vLLM"] = max(int(jobs.colocate_memory * (jobs.gpu_memory or 0) * GIB), colocated_bytes(spec, sizes))
    return needs


def colocated_bytes(spec: PortfolioSpec, sizes: Sizes) -> int:
    """The least with which a colocated vLLM starts: the weights, a forward pass, and one response's cache."""
    tokens = spec.prompts.max_tokens + spec.training.max_tokens
    return _weights_in_vllm(spec, sizes) + sizes.model.cache_bytes(tokens, sizes.number_bytes) + GIB


def beside_vllm(spec: PortfolioSpec, sizes: Sizes, card: int) -> tuple[PortfolioSpec, int] | None:
    """For `rollouts: auto`: the spec with which training leaves room for a colocated vLLM, and the bytes for that.

    Micro-batches may shrink to a quarter, which changes no result and costs far less time than vLLM saves. With a cache
    for fewer responses than a micro-batch, vLLM would save none.
    """
    jobs, rows = spec.jobs, max(1, spec.training.responses_per_step // spec.jobs.world)
    cache = sizes.model.cache_bytes(sizes.prompt_tokens + spec.training.max_tokens, sizes.number_bytes)
    engine = _weights_in_vllm(spec, sizes) + ENGINE_BYTES
    for halvings in range(3):
        fields = {"rollouts": "vllm-colocate", "micro_batch_size": max(1, jobs.micro_batch_size >> halvings)}
        tried = spec.model_copy(update={"jobs": jobs.model_copy(update=fields)})
        needs = training_needs(tried, sizes)
        room = int(_USABLE * card) - sum(
            (needs | {"vLLM": 0, "activations": int(_SPARE * needs["activations"])}).values()
        )
        if room >= engine + min(rows, jobs.micro_batch_size) * cache:
            return tried, min(room, engine + rows * cache)
    return None


def adapters_at_once(spec: PortfolioSpec, engines: int) -> int:
    """The most weights that one of this many vLLMs samples at in a step of a joint run."""
    training, groups = spec.training, spec.training.prompts_per_step
    weights, rows = min(training.joint.weights_per_step or groups, groups), training.responses_per_step

    def weight_of(row: int) -> int:
        return row // training.group_size * weights // groups

    spans = ((rows * engine // engines, rows * (engine + 1) // engines - 1) for engine in range(engines))
    drawn = max(weight_of(last) - weight_of(first) + 1 for first, last in spans)
    # The corners come at even intervals, and repeat.
    corners = int(drawn * training.joint.corner_share - 1e-6)
    return max(1, drawn - max(0, corners - len(spec.objectives)))


def _weights_in_vllm(spec: PortfolioSpec, sizes: Sizes) -> int:
    count = sizes.model.parameters()
    if spec.training.method == "lora" and sizes.vllm_has_lora:
        adapters = adapters_at_once(spec, spec.jobs.world) if spec.training.oracle == "joint" else 1
        every_block = _parameters_per_rank(spec, sizes.model) // _adapted_blocks(spec, sizes.model) * sizes.model.blocks
        count += adapters * lora_rank_setting(spec.trained_rank) * every_block
    return count * sizes.number_bytes


def evaluation_needs(spec: PortfolioSpec, sizes: Sizes) -> Needs:
    training, model = spec.training, sizes.model
    policies = len(spec.objectives) if training.oracle == "mod" else 1
    weights = model.parameters() * sizes.number_bytes
    needs = {"model": weights * (1 + policies * (training.method == "full"))} | _shared_needs(spec, sizes)
    if spec.evaluation.sampler == "vllm":
        return needs | {"vLLM": weights + ENGINE_BYTES + ENGINE_SPARE_BYTES}
    tokens = spec.evaluation.max_tokens or training.max_tokens
    each = model.sampling_bytes(sizes.prompt_tokens, tokens, policies + 1, sizes.number_bytes)
    return needs | {"activations": spec.jobs.micro_batch_size * each}


def changes_to_fit(spec: PortfolioSpec, sizes: Sizes, card: int) -> list[str] | None:
    """The settings under which training fits, none of which changes a result; None if there are none."""
    changed: dict[str, Any] = {}
    for name, value in _savings(spec):
        tried = spec.model_copy(update={"jobs": spec.jobs.model_copy(update={name: value})})
        if sum(training_needs(tried, sizes).values()) < sum(training_needs(spec, sizes).values()):
            spec, changed[name] = tried, value
        if sum(training_needs(spec, sizes).values()) <= card:
            settings = spec.jobs.model_dump(mode="json", include=set(changed))
            return [f"jobs.{name}: {str(value).lower()}" for name, value in settings.items()]
    return None


def _savings(spec: PortfolioSpec) -> Iterator[tuple[str, Any]]:
    """Those that cost the least time come first."""
    jobs = spec.jobs
    yield "gradient_checkpointing", True
    if jobs.world > 1 and jobs.zero_stage == 0 and spec.training.method == "full":
        yield "zero_stage", 2
    for halvings in range(1, jobs.micro_batch_size.bit_length()):
        yield "micro_batch_size", jobs.micro_batch_size >> halvings
    if jobs.world > 1:
        yield "zero_stage", 3
    if jobs.rollouts == "vllm-colocate":
        yield "rollouts", "transformers"


def _shared_needs(spec: PortfolioSpec, sizes: Sizes) -> Needs:
    rewards = sum(reward.parameters(with_head=False) for reward in sizes.rewards) * sizes.number_bytes
    return {"reward models": rewards, "runtime": _RUNTIME_BYTES["gpu" if spec.jobs.gpus else "cpu"]}


def _weights_in_training(spec: PortfolioSpec, sizes: Sizes) -> Needs:
    training, jobs, count = spec.training, spec.jobs, sizes.model.parameters()
    whole = count * sizes.number_bytes
    stored = whole // jobs.world if jobs.zero_stage == 3 else whole
    # ZeRO-3 gathers the whole model to sample from it, and to merge an adapter for vLLM.
    merges = training.method == "lora" and not sizes.vllm_has_lora
    gathers = jobs.zero_stage == 3 and (not jobs.gpus_for_rollouts or merges)
    model = stored + whole * gathers
    if training.method == "lora":
        packed = not jobs.gpus and jobs.world == 1 and not jobs.zero_stage and whole <= PACKED_BYTES
        trained = spec.trained_rank * _parameters_per_rank(spec, sizes.model)
        return {"model": model + whole * packed, "optimiser": trained * _TRAINED_BYTES}
    if jobs.zero_stage:
        optimiser = count * (_TRAINED_BYTES + sizes.number_bytes) // jobs.world
    else:
        # The model is the float32 weights' copy for a forward pass, if it needs one; several processes copy gradients.
        model *= sizes.number_bytes < 4
        optimiser = count * (_TRAINED_BYTES + 4 * (jobs.world > 1))
    return {"model": model + stored * (training.beta > 0), "optimiser": optimiser}


def _adapted_blocks(spec: PortfolioSpec, model: ModelShape) -> int:
    last = spec.training.lora.last_layers if spec.training.method == "lora" else None
    return min(last or model.blocks, model.blocks)


def _parameters_per_rank(spec: PortfolioSpec, model: ModelShape) -> int:
    """With every linear layer adapted."""
    widths = 7 * model.hidden + 2 * model.queries + 2 * model.keys + 3 * model.inner
    return widths * _adapted_blocks(spec, model)


def _activations(spec: PortfolioSpec, sizes: Sizes, rows: int) -> int:
    """What one micro-batch keeps for the backward pass."""
    model, number = sizes.model, sizes.number_bytes
    length = sizes.prompt_tokens + spec.training.max_tokens
    # In 16 bits each linear layer keeps its own copy of its input; a trained norm keeps its output too.
    inputs = (5 if number == 2 else 2) + 2 * (spec.training.method == "full")
    # For each token: the two norms' inputs in float32; attention, with its mask; the feed-forward part.
    block = 8 * model.hidden + number * (inputs * model.hidden + 5 * model.queries + length + 4 * model.inner)
    blocks = _adapted_blocks(spec, model)
    kept = blocks * model.hidden * number + block if spec.jobs.gradient_checkpointing else blocks * block
    # The backward pass adds the gradients of the feed-forward part that it is in.
    return rows * length * (kept + 2 * model.inner * number)
