"""Joint training: one run trains the factors of every weight, and a weight's policy is those factors, gated."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from palm_engine.core.oracles import Oracle
from palm_engine.records.factors import gates


def derive(run: Path, weight: Sequence[float], folder: Path) -> None:
    """The gates go into `B`, which leaves a plain LoRA adapter."""
    import torch
    from safetensors.torch import load_file, save_file

    tensors, by_factor = load_file(run / "adapter_model.safetensors"), torch.tensor(gates(weight))
    for name, tensor in tensors.items():
        if ".lora_B." in name:
            tensors[name] = tensor.float() * by_factor.repeat_interleave(tensor.shape[1] // len(by_factor))
        else:
            tensors[name] = tensor.float()
    save_file(tensors, folder / "adapter_model.safetensors", metadata={"format": "pt"})
    shutil.copyfile(run / "adapter_config.json", folder / "adapter_config.json")


ORACLE = Oracle(uses_experts=False, is_joint=True, derive=derive)
