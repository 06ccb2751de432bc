"""LoRA layers that answer each row of a batch at a weight of its own, as a joint run needs. See records/factors.py."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from peft.tuners.lora import Linear as LoraLinear
from peft.tuners.lora import LoraLayer

from palm_engine.core.errors import InputError
from palm_engine.records import factors

Weight = tuple[float, ...]


class Gate:
    """Turns a model's LoRA layers into gated ones, and holds the gates for the forward pass in hand.

    They stay until the next are set, because gradient checkpointing repeats the forward pass within the backward one.
    """

    def __init__(self, model: Any, rank: int, device: torch.device) -> None:
        """`rank` is that of one factor."""
        self._rank, self._device = rank, device
        self._values = torch.empty(0, 1, 0)
        layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, LoraLayer)}
        for name, layer in layers.items():
            if type(layer) is not LoraLinear or "experts" in name.split("."):
                raise _cannot_gate(f"{name} takes the tokens that a router sends it")
            layer.__class__, layer.gate = GatedLinear, self
        self._a_layer = next(iter(layers.values()))

    @property
    def is_in_use(self) -> bool:
        """Not while the adapter is switched off for the reference."""
        return not self._a_layer.disable_adapters

    def set_rows(self, weights: Sequence[Weight]) -> None:
        self._values = self._for_each(weights)[:, None]

    def set_tokens(self, weights: Sequence[Weight]) -> None:
        """For a batch of one row."""
        self._values = self._for_each(weights)[None]

    def open(self) -> None:
        """Every factor counts in full, as when the adapter is loaded without gates."""
        self._values = torch.ones(1, 1, self._a_layer.r["default"], device=self._device)

    def apply(self, hidden: torch.Tensor) -> torch.Tensor:
        """To the output of a layer's `A`."""
        rows = len(self._values)
        if hidden.ndim > 2 and hidden.shape[-3] == rows:
            return hidden * self._values.to(hidden.dtype)
        # Some families put all tokens in one list before a feed-forward layer.
        if hidden.ndim == 2 and rows and len(hidden) % rows == 0:
            return (hidden.unflatten(0, (rows, -1)) * self._values.to(hidden.dtype)).flatten(0, 1)
        raise _cannot_gate(f"a layer got an input of shape {tuple(hidden.shape[:-1])} from a batch of {rows} rows")

    def only(self) -> torch.Tensor:
        """The gates when there is one weight."""
        return self._values.reshape(self._values.shape[-1])

    def _for_each(self, weights: Sequence[Weight]) -> torch.Tensor:
        gates = {weight: factors.gates(weight) for weight in set(weights)}
        values = torch.tensor([gates[weight] for weight in weights], device=self._device)
        return values.repeat_interleave(self._rank, dim=1)


class GatedLinear(LoraLinear):  # type: ignore[misc]
    gate: Gate

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = self.base_layer(inputs)
        if self.disable_adapters:
            return outputs
        # Called as modules, which is when ZeRO-3 fetches their parameters.
        down, up = self.lora_A["default"], self.lora_B["default"]
        update = up(self.gate.apply(down(inputs.to(down.weight.dtype))))
        return outputs.add(update, alpha=self.scaling["default"]).to(outputs.dtype)

    def get_delta_weight(self, adapter: str) -> torch.Tensor:
        """What TRL adds to the weights that it sends to vLLM."""
        down, up = self.lora_A[adapter].weight, self.lora_B[adapter].weight
        delta = (up.float() * self.gate.only() * self.scaling[adapter]) @ down.float()
        return delta.T if self.fan_in_fan_out else delta


@dataclass(frozen=True)
class Gating:
    """A weight for each row of a batch."""

    gate: Gate
    weights: Sequence[Weight]

    def of(self, rows: Iterable[int]) -> "Gating":
        return Gating(self.gate, [self.weights[row] for row in rows])

    def use(self) -> None:
        self.gate.set_rows(self.weights)


def _cannot_gate(cause: str) -> InputError:
    return InputError(
        f"training.oracle: joint must know which response each token belongs to, but {cause}; "
        "name only attention layers in training.lora.targetModules, or use another oracle"
    )
