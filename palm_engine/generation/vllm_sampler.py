"""Samples with vLLM where it can: every adapter in one engine, and each policy's KL from batched forward passes."""

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.core.hardware import has_cpu_vllm
from palm_engine.generation.models import FrozenBase, Source, is_wrapped, release_memory
from palm_engine.generation.policies import Parameters, load_policy
from palm_engine.generation.sampling import Decoding, Mixture, Rollout, Sampler, Seed, Tokens
from palm_engine.generation.scoring import score
from palm_engine.generation.transformers_sampler import TransformersSampler
from palm_engine.generation.vllm_engine import SEEDED_CPU_SETTINGS, Engine, EngineDied, Responses
from palm_engine.generation.vllm_form import why_converted
from palm_engine.inputs.adapters import lora_rank_setting, why_merged
from palm_engine.inputs.memory import ENGINE_BYTES, ENGINE_SPARE_BYTES
from palm_engine.records.probe import mismatch
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.training import MAX_RANK
from palm_engine.store.workspace import Workspace

_CHECKED_RESPONSES = 16


@dataclass(frozen=True)
class _Running:
    base: FrozenBase
    model: Source
    engine: Engine


# It stays for the process's next call, as the base model does: starting one takes longer than most calls.
_running: list[_Running] = []
# Why vLLM did not start for a model. Another try would hold the GPU as long, and end alike.
_not_started: dict[Source, str] = {}


def sampler_for(workspace: Workspace, base: FrozenBase) -> Sampler:
    spec = workspace.spec
    in_process = TransformersSampler(base, spec.jobs)
    if spec.evaluation.sampler == "transformers":
        return in_process
    on_gpu = base.device.type == "cuda"
    # Each build of vLLM runs on one kind of device only.
    runs_here = importlib.util.find_spec("vllm") is not None and has_cpu_vllm() != on_gpu
    lacks_kernels = spec.trains and spec.training.method == "lora" and not _has_lora_kernels(base)
    if spec.evaluation.sampler == "auto":
        return VllmSampler(base, spec, in_process) if runs_here and on_gpu and not lacks_kernels else in_process
    require_extra("serve", "evaluation.sampler: vllm", "vllm")
    if not runs_here:
        raise InputError(
            f"evaluation.sampler: the installed vLLM does not run on {'a GPU' if on_gpu else 'the CPU'}; "
            "use auto, or transformers"
        )
    if lacks_kernels:
        raise InputError(
            "evaluation.sampler: this GPU has no bfloat16, so policies are evaluated in float32, in which vLLM runs no "
            "adapter; use auto, or transformers"
        )
    return VllmSampler(base, spec, in_process)


def _has_lora_kernels(base: FrozenBase) -> bool:
    """On a GPU, vLLM's take 16 bits only."""
    return bool(base.device.type == "cpu" or base.dtype != torch.float32)


def sampler_notes(base: FrozenBase, policy: Mixture) -> list[str]:
    """For the report of a policy that `auto` left to transformers, because vLLM did not start."""
    model = _engine_model(base, policy[0][1] if policy else None)
    if len(policy) > 1 or model not in _not_started:
        return []
    return [
        f"vLLM did not start, so transformers sampled the responses, which is slower ({_not_started[model]}). The "
        "worker's log has the whole error; evaluation.sampler: transformers skips the attempt."
    ]


def _engine_model(base: FrozenBase, parameters: Parameters | None) -> Source:
    return parameters.source if parameters and not parameters.adapter else base.source


def release_engine() -> None:
    while _running:
        _running.pop().engine.close()


@dataclass(frozen=True)
class VllmSampler:
    base: FrozenBase
    spec: PortfolioSpec
    fallback: Sampler
    """For MOD's mixtures, for adapters that vLLM cannot load, and under `auto` for all if it does not start."""

    def sample(
        self,
        policies: Sequence[Mixture],
        prompts: Sequence[Tokens],
        seeds: Sequence[Seed],
        decoding: Decoding,
        progress: Callable[[int], None],
    ) -> Iterator[list[Rollout]]:
        for index, policy in enumerate(policies):

            def advance(count: int, before: int = index * len(prompts)) -> None:
                progress(before + count)

            rollouts = None
            if len(policy) <= 1:
                rollouts = self._sample(policy[0][1] if policy else None, prompts, seeds, decoding, advance)
            if rollouts is None:
                release_engine()
                (rollouts,) = self.fallback.sample([policy], prompts, seeds, decoding, advance)
            advance(len(prompts))
            yield rollouts

    def _sample(
        self,
        parameters: Parameters | None,
        prompts: Sequence[Tokens],
        seeds: Sequence[Seed],
        decoding: Decoding,
        progress: Callable[[int], None],
    ) -> list[Rollout] | None:
        """None if vLLM cannot answer for this policy."""
        if parameters and why_converted(self.base, parameters):
            return None
        if parameters and parameters.adapter and not _has_lora_kernels(self.base):
            return None
        model, may_fall_back = _engine_model(self.base, parameters), self.spec.evaluation.sampler == "auto"
        if may_fall_back and model in _not_started:
            return None
        rank, length = (parameters and parameters.rank) or 0, max(map(len, prompts)) + decoding.max_tokens
        if _running and not self._suits(_running[0], model, rank, length):
            release_engine()
        # Loaded first, so that a policy of another model is refused by name, and the engine gets what memory is left.
        reference = self.base.view()
        policy = parameters and load_policy(self.base, parameters)
        if not _running:
            if (memory := self._memory_settings(reference)) is None:
                return None
            try:
                _running.append(_Running(self.base, model, Engine(self._settings(model, rank, length) | memory)))
            except EngineDied as error:
                if not may_fall_back:
                    raise
                _not_started[model] = error.cause
                return None
        adapter = parameters.folder() if parameters and parameters.adapter else None
        numbers = [int(np.random.SeedSequence(list(seed)).generate_state(1)[0]) for seed in seeds]
        try:
            responses = _running[0].engine.answer(
                adapter, [*map(list, prompts)], numbers, _sampling(decoding), progress
            )
        except BaseException:
            release_engine()
            raise
        # The engine reads no text, so it writes on past a stop string.
        ends = [decoding.stop_strings.length(each) for each, _ in responses]
        responses = [(each[:end], log_probs[:end]) for (each, log_probs), end in zip(responses, ends, strict=True)]
        tokens = [each for each, _ in responses]
        if parameters is None:
            return [Rollout(each) for each in tokens]
        _require_the_policy(parameters, policy, reference, prompts, responses)
        scored = score(policy, reference, prompts, tokens, decoding.temperature)
        return [Rollout(each, log_probs, kl) for each, (log_probs, _, kl) in zip(tokens, scored, strict=True)]

    def _suits(self, running: _Running, model: Source, rank: int, length: int) -> bool:
        settings = running.engine.settings
        large_enough = rank <= settings.get("max_lora_rank", 0) and length <= settings["max_model_len"]
        return running.base is self.base and running.model == model and large_enough

    def _settings(self, model: Source, rank: int, length: int) -> dict[str, Any]:
        """Large enough for the Portfolio's other policies and prompts too."""
        base, training = self.base, self.spec.training
        longest = self.spec.prompts.max_tokens + max(training.max_tokens, self.spec.evaluation.max_tokens or 0)
        settings = {
            "model": model.location,
            **model.options,
            "dtype": str(base.dtype).removeprefix("torch."),
            "max_model_len": max(length, min(longest, base.context or longest)),
            # Only tokens go in and come out, and they are drawn as the spec says, whatever the model's own defaults.
            "skip_tokenizer_init": True,
            "generation_config": "vllm",
            "language_model_only": is_wrapped(base.config),
        }
        if model == base.source and _has_lora_kernels(base) and not why_merged(base.config.to_dict(), {}):
            experts = len(self.spec.objectives) if training.oracle == "soup" else 1
            expected = min(self.spec.trained_rank * experts, MAX_RANK)
            settings |= {"enable_lora": True, "max_lora_rank": lora_rank_setting(max(rank, expected))}
        return settings

    def _memory_settings(self, model: Any) -> dict[str, Any] | None:
        """None if the GPU has no room for an engine, and the spec leaves the choice to PALM."""
        if self.base.device.type == "cpu":
            return SEEDED_CPU_SETTINGS
        release_memory()
        free, total = torch.cuda.mem_get_info(self.base.device)
        needed = sum(weight.nbytes for weight in model.parameters()) + ENGINE_BYTES + ENGINE_SPARE_BYTES
        if free >= needed:
            return {"gpu_memory_utilization": (free - ENGINE_SPARE_BYTES) / total}
        if self.spec.evaluation.sampler == "auto":
            return None
        raise RunError(
            "OutOfMemory",
            f"vLLM needs {needed / 2**30:.0f} GiB beside the models that are loaded, and {free / 2**30:.0f} are free; "
            "set evaluation.sampler: transformers, or serve the reward models over HTTP",
        )


def _sampling(decoding: Decoding) -> dict[str, Any]:
    return {
        "max_tokens": decoding.max_tokens,
        "temperature": 0.0 if decoding.greedy else decoding.temperature,
        "top_k": decoding.top_k,
        "top_p": decoding.top_p,
        "stop_token_ids": list(decoding.stop_ids),
        "detokenize": False,
    }


def _require_the_policy(
    parameters: Parameters, policy: Any, reference: Any, prompts: Sequence[Tokens], responses: Responses
) -> None:
    """vLLM passes over the layers of an adapter that it does not find, and then answers as the base model."""
    checked = responses[:_CHECKED_RESPONSES]
    scored = score(policy, reference, prompts[: len(checked)], [tokens for tokens, _ in checked])
    served = [each for _, log_probs in checked for each in log_probs]
    own, base = [each for row in scored for each in row[0]], [each for row in scored for each in row[1]]
    if problem := mismatch(served, own, base, reference.dtype == torch.float32):
        raise RunError("WrongModel", f"for {parameters.source.name}, {problem}; set evaluation.sampler: transformers")
