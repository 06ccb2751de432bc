"""The trainer of a joint run: each group of responses is sampled, scored and learnt from at its own weight."""

from collections.abc import Sequence
from typing import Any

import torch
from typing_extensions import override

from palm_engine.generation.gated_lora import Gate, Gating, Weight
from palm_engine.generation.probing import Reading
from palm_engine.spec import PortfolioSpec
from palm_engine.training.draws import row_weights
from palm_engine.training.trainer import Trainer


class JointTrainer(Trainer):
    def __init__(self, spec: PortfolioSpec, **options: Any) -> None:
        super().__init__(**options)
        self._spec = spec
        self._gate = Gate(self._inner, spec.training.lora.rank, self.accelerator.device)
        # Of the step in hand, over all processes.
        self._weights: list[Weight] = []

    @override
    def reading(self, tokens: Sequence[int]) -> Reading:
        self._gate.open()
        return super().reading(tokens)

    @override
    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        self._weights = self._curves.weights = row_weights(self._spec, self.state.global_step)
        self._gating = Gating(self._gate, self._weights_of(self.accelerator.process_index))
        # TRL shuffles the rows before it cuts them into micro-batches.
        return super()._generate_and_score_completions(inputs) | {"rows": torch.arange(len(inputs))}

    @override
    def _generate_single_turn(self, prompt_ids: list[list[int]], *rest: Any, **options: Any) -> Any:
        """vLLM holds one merged model, so it is sent each weight's in turn."""
        if not self.use_vllm:
            return super()._generate_single_turn(prompt_ids, *rest, **options)
        own = self._weights_of(self.accelerator.process_index)
        answers: dict[int, list[Any]] = {}
        for weight in self._turns():
            self._gate.set_rows([weight or own[0]])
            self.vllm_generation.sync_weights()
            self._last_loaded_step = self.state.global_step
            if weight:
                rows = [row for row, each in enumerate(own) if each == weight]
                parts = super()._generate_single_turn([prompt_ids[row] for row in rows], *rest, **options)
                answers |= {row: [part and part[at] for part in parts] for at, row in enumerate(rows)}
        columns = zip(*(answers[row] for row in range(len(own))), strict=True)
        return tuple(None if column[0] is None else list(column) for column in columns)

    @override
    def _calculate_rewards(self, *arguments: Any) -> torch.Tensor:
        scores = super()._calculate_rewards(*arguments)
        return scores * scores.new_tensor(self._weights)

    @override
    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> torch.Tensor:
        own = Gating(self._gate, self._weights_of(self.accelerator.process_index))
        self._gating = own.of(inputs["rows"].tolist())
        return super()._compute_loss(model, inputs)

    def _weights_of(self, process: int) -> list[Weight]:
        each = len(self._weights) // self.accelerator.num_processes
        return self._weights[process * each : (process + 1) * each]

    def _turns(self) -> list[Weight | None]:
        """Sending weights is collective, so all processes take as many turns. In None's turn this one only sends."""
        if self.vllm_mode == "server":
            return list(dict.fromkeys(self._weights))
        turns = [dict.fromkeys(self._weights_of(process)) for process in range(self.accelerator.num_processes)]
        own = turns[self.accelerator.process_index]
        return [*own, *[None] * (max(map(len, turns)) - len(own))]
