"""Rollouts from a vLLM that keeps the base model, and gets only the adapter: one batch for all of a step's weights.

The engine is a child of a training process: of each one where it is colocated, and of the first where it has a GPU to
itself. So the adapter goes through a file, and no port is opened for it.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate.utils import broadcast_object_list, gather_object
from safetensors.torch import save_file
from trl.distributed import DistributedBackend

from palm_engine.core.errors import RunError
from palm_engine.generation.gated_lora import Gating
from palm_engine.generation.models import FrozenBase, is_wrapped, release_memory
from palm_engine.generation.sampling import Seed, Tokens, training_decoding
from palm_engine.generation.vllm_engine import SEEDED_CPU_SETTINGS, Engine, EngineDied, Responses
from palm_engine.inputs.adapters import lora_rank_setting
from palm_engine.inputs.memory import adapters_at_once
from palm_engine.records.factors import gates
from palm_engine.spec import PortfolioSpec
from palm_engine.training.layout import Layout
from palm_engine.training.rollout_plan import RolloutPlan
from palm_engine.training.rollouts import Rollouts

_SERVER_MEMORY = 0.9
# vLLM sets memory aside for a forward pass of this many, and its default is for a GPU of its own.
_BATCHED_TOKENS = 4096

_Row = tuple[list[int], int, list[float]]
"""A prompt, its seed and its gates."""


class AdapterRollouts:
    def __init__(
        self, spec: PortfolioSpec, base: FrozenBase, plan: RolloutPlan, model: Any, accelerator: Any, folder: Path
    ) -> None:
        """`model` is PEFT's, in training."""
        self._spec, self._base, self._plan = spec, base, plan
        self._model, self._accelerator, self._folder = model, accelerator, folder
        trained = ((name, each) for name, each in model.named_parameters() if each.requires_grad)
        self._trained = {name.replace(".default.", "."): each for name, each in trained}
        self._is_shared = plan.sampler == "vllm-server"
        self._engine: Engine | None = None
        training, decoding = spec.training, training_decoding(spec, base)
        # vLLM's are either at temperature 1, or over the candidates alone.
        self.is_comparable = training.temperature == 1 or (training.top_k == 0 and training.top_p == 1)
        self._sampling = {
            "max_tokens": decoding.max_tokens,
            "temperature": decoding.temperature,
            "top_k": decoding.top_k,
            "top_p": decoding.top_p,
            "stop_token_ids": list(decoding.stop_ids),
            "stop": spec.prompts.stop,
            "detokenize": bool(spec.prompts.stop),
        }

    def start(self, layout: Layout, is_joint: bool, longest: Tokens) -> str | None:
        """Every process calls it with the longest prompt, and learns why if any engine did not answer that."""
        release_memory()
        adapter, cause = self._save(), None
        if adapter:
            gpu = layout.gpus - 1 if self._is_shared else self._base.device.index
            try:
                self._engine = Engine(self._settings(is_joint, len(longest), gpu), gpu if layout.gpus else None)
                trial = self._sampling | {"max_tokens": 1}
                self._engine.answer(adapter, [list(longest)], [0], trial, lambda _: None, [[1.0]])
            except EngineDied as error:
                cause = error.cause
        return next(filter(None, gather_object([cause])), None)

    def close(self) -> None:
        if self._engine:
            self._engine.close()
        self._engine = None
        shutil.rmtree(self._own_folder, ignore_errors=True)

    def sample(self, prompts: Sequence[Tokens], seeds: Sequence[Seed], gating: Gating | None) -> Rollouts:
        numbers = [int(np.random.SeedSequence(list(seed)).generate_state(1)[0]) for seed in seeds]
        by_row = map(gates, gating.weights) if gating else [[1.0]] * len(prompts)
        rows: list[_Row] = list(zip(map(list, prompts), numbers, by_row, strict=True))
        adapter = self._save()
        if self._is_shared:
            every, first = gather_object(rows), self._accelerator.process_index * len(rows)
            (answered,) = broadcast_object_list([adapter and self._answer(adapter, every)])
            responses = answered[first : first + len(rows)]
        else:
            assert adapter
            responses = self._answer(adapter, rows)
        return Rollouts([tokens for tokens, _ in responses], [log_probs for _, log_probs in responses])

    def _answer(self, adapter: Path, rows: list[_Row]) -> Responses:
        assert self._engine
        prompts, seeds, by_row = map(list, zip(*rows, strict=True))
        try:
            return self._engine.answer(adapter, prompts, seeds, self._sampling, lambda _: None, by_row)
        except EngineDied as error:
            raise not_running(error.cause) from None

    @property
    def _own_folder(self) -> Path:
        return self._folder / f"adapter-{self._accelerator.process_index}"

    def _save(self) -> Path | None:
        """None in a process that has no engine, and only helps ZeRO-3 to gather the adapter."""
        trained = list(self._trained.values())
        with torch.no_grad(), DistributedBackend(self._accelerator).gather_params(trained):
            if self._is_shared and not self._accelerator.is_main_process:
                return None
            # As one tensor, since the host waits for each that leaves the device.
            whole = torch.cat([each.flatten() for each in trained]).to(self._base.dtype).cpu()
            parts = whole.split([each.numel() for each in trained])
            tensors = {
                name: part.view(each.shape) for (name, each), part in zip(self._trained.items(), parts, strict=True)
            }
        # The engine may still have the last version mapped into its memory, so that file is not written over.
        shutil.rmtree(folder := self._own_folder, ignore_errors=True)
        self._model.peft_config["default"].save_pretrained(str(folder))
        save_file(tensors, folder / "adapter_model.safetensors")
        return folder

    def _settings(self, is_joint: bool, longest_prompt: int, gpu: int | None) -> dict[str, Any]:
        spec, base, config = self._spec, self._base, self._model.peft_config["default"]
        engines = 1 if self._is_shared else self._accelerator.num_processes
        rows, length = spec.training.responses_per_step // engines, longest_prompt + spec.training.max_tokens
        settings = {
            "model": base.source.location,
            **base.source.options,
            "dtype": str(base.dtype).removeprefix("torch."),
            "max_model_len": length,
            "max_num_seqs": rows,
            "skip_tokenizer_init": not spec.prompts.stop,
            "generation_config": "vllm",
            "language_model_only": is_wrapped(base.config),
            "logprobs_mode": "raw_logprobs" if spec.training.temperature == 1 else "processed_logprobs",
            "enable_lora": True,
            "max_loras": adapters_at_once(spec, engines) if is_joint else 1,
            "max_lora_rank": lora_rank_setting(config.r),
            # Every layer that could take an adapter costs time for each token, whether it has one or not.
            "lora_target_modules": sorted({name.split(".")[-3] for name in self._trained}),
        }
        if base.device.type == "cpu":
            return settings | SEEDED_CPU_SETTINGS | {"max_num_batched_tokens": max(rows, length)}
        share = _SERVER_MEMORY if self._is_shared else spec.jobs.colocate_memory
        if self._plan.engine_bytes:
            share = self._plan.engine_bytes / torch.cuda.get_device_properties(gpu).total_memory
        # vLLM fails as it warms up if the limit on tokens is more than its requests can hold.
        tokens = max(rows, min(_BATCHED_TOKENS, rows * length))
        return settings | {"gpu_memory_utilization": share, "max_num_batched_tokens": tokens}


def not_running(cause: str) -> RunError:
    return RunError("RolloutServerDied", f"{cause}; see the log, or set jobs.rollouts: transformers")
