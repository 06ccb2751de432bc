"""Rollouts from TRL's vLLM, which is sent the whole model: for full fine-tuning, and adapters that vLLM cannot load."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.utils import gather_object

from palm_engine.generation.gated_lora import Gating, Weight
from palm_engine.generation.models import FrozenBase, is_wrapped
from palm_engine.generation.sampling import Seed, Tokens
from palm_engine.generation.vllm_engine import CPU_SETTINGS
from palm_engine.spec import PortfolioSpec, Training
from palm_engine.training.rollout_plan import RolloutPlan
from palm_engine.training.rollouts import Rollouts


class MergedRollouts:
    def __init__(self, generation: Any, training: Training) -> None:
        """`generation` is TRL's `VLLMGeneration`."""
        self._generation, self._group = generation, training.group_size
        self.is_comparable = bool(generation.return_sampling_mask) or (training.top_k == 0 and training.top_p == 1)

    def sample(self, prompts: Sequence[Tokens], seeds: Sequence[Seed], gating: Gating | None) -> Rollouts:
        """It holds one model, so in a joint run it is sent each weight's in turn. It draws on a seed of its own."""
        if gating is None:
            self._generation.sync_weights()
            return self._generate(prompts)
        answers: dict[int, tuple[Rollouts, int]] = {}
        for weight in self._turns(gating.weights):
            gating.gate.set_rows([weight or gating.weights[0]])
            self._generation.sync_weights()
            if weight:
                rows = [row for row, each in enumerate(gating.weights) if each == weight]
                part = self._generate([prompts[row] for row in rows])
                answers |= {row: (part, at) for at, row in enumerate(rows)}
        places = [answers[row] for row in range(len(prompts))]
        return Rollouts(
            [part.token_ids[at] for part, at in places],
            [part.log_probs[at] for part, at in places],
            [part.candidates[at] for part, at in places if part.candidates] or None,
        )

    def _generate(self, prompts: Sequence[Tokens]) -> Rollouts:
        _, token_ids, log_probs, _, candidates = self._generation.generate([*map(list, prompts)], None, self._group)
        return Rollouts([*map(list, token_ids)], [[first for first, *_ in row] for row in log_probs], candidates)

    def _turns(self, weights: Sequence[Weight]) -> list[Weight | None]:
        """Sending weights is collective, so all processes take as many turns. In None's turn this one only sends."""
        own = list(dict.fromkeys(weights))
        every = gather_object([own])
        if self._generation.mode == "server":
            return list(dict.fromkeys(weight for each in every for weight in each))
        return [*own, *[None] * (max(map(len, every)) - len(own))]


@contextmanager
def colocated_vllm(spec: PortfolioSpec, base: FrozenBase, plan: RolloutPlan) -> Iterator[None]:
    """A vLLM that TRL starts meanwhile gets the pinned commit, the trainer's number type and the run's seed."""
    if not (plan.merges and plan.sampler == "vllm-colocate"):
        yield
        return
    from trl.generation import vllm_generation

    start = vllm_generation.LLM

    def start_pinned(seed: int, **options: Any) -> Any:
        if on_cpu := base.device.type == "cpu":
            _keep_plain_weights()
        return start(
            **options,
            **(CPU_SETTINGS if on_cpu else {}),
            revision=base.source.revision,
            tokenizer_revision=base.source.revision,
            dtype=base.dtype,
            # TRL's seed is the process's number, which keeps the processes' samples apart.
            seed=(spec.training.seed * 65_536 + seed) % (2**31 - 1),
            language_model_only=is_wrapped(base.config),
        )

    vllm_generation.LLM = start_pinned
    try:
        yield
    finally:
        vllm_generation.LLM = start


def _keep_plain_weights() -> None:
    """On a CPU, vLLM packs each weight for oneDNN and drops the plain one, into which new weights are loaded."""
    from vllm.model_executor.layers import utils

    def dispatch(layer: Any, remove_weight: bool) -> None:
        layer.cpu_linear = torch.nn.functional.linear

    utils.dispatch_cpu_unquantized_gemm = dispatch
