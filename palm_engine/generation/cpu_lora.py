"""LoRA's products for vLLM's CPU build, whose own copy each adapter's matrices once for every token of a batch."""

from collections.abc import Iterable
from typing import Any

import torch


def multiply_densely(manager: Any, layers: Iterable[str], slots: list[int], rank: int) -> None:
    """Until the next call, these layers take all the slots in one product, and a token keeps its own slot's part.

    `manager` is vLLM's `LoRAModelManager`. The matrices are read from the slots that a GPU's kernels would read.
    """
    matrices: dict[int, list[tuple[torch.Tensor, torch.Tensor]]] = {}
    adapted = [manager.modules[name] for name in layers]
    for layer in adapted:
        matrices[id(layer.lora_a_stacked[0])] = [
            (down[slots, 0, :rank].flatten(0, 1).T, up[slots, 0, :, :rank].transpose(1, 2).flatten(0, 1))
            for down, up in zip(layer.lora_a_stacked, layer.lora_b_stacked, strict=True)
        ]
    # A token with no adapter has the slot -1, and so the last row.
    own = torch.eye(manager.lora_slots + 1, dtype=manager.lora_config.lora_dtype)[:, slots]
    own = own.repeat_interleave(rank, dim=1)
    kernels = adapted[0].punica_wrapper

    def add_lora_linear(y: torch.Tensor, x: torch.Tensor, lora_a_stacked: Any, *_: Any, **__: Any) -> None:
        if (parts := matrices.get(id(lora_a_stacked[0]))) is None:
            return
        kept, start = own[kernels.token_lora_indices], 0
        for down, up in parts:
            y.narrow(1, start, up.shape[1]).addmm_((x @ down).mul_(kept), up)
            start += up.shape[1]

    kernels.add_lora_linear = add_lora_linear
