"""Merges experts by weight: the soup's update to each parameter is the weighted sum of the experts' updates."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig
from peft.tuners.lora import Linear as LoraLinear
from safetensors.torch import save_file
from transformers import AutoConfig

from palm_engine.core.errors import InputError
from palm_engine.generation.models import FrozenBase, is_wrapped, load_model, release_memory, text_prefix
from palm_engine.generation.policies import Parameters, load_adapted, wrapped_name
from palm_engine.generation.probing import Reading, check_adapter, check_model, probe_tokens, read, updates_of
from palm_engine.generation.rounding import rounded
from palm_engine.inputs.adapters import why_merged
from palm_engine.spec.training import MAX_RANK

Experts = Sequence[tuple[float, Parameters]]


def save_soup(base: FrozenBase, experts: Experts, folder: Path) -> None:
    """An adapter where the experts are plain LoRA adapters; otherwise a full model."""
    rank = sum(expert.rank or MAX_RANK + 1 for _, expert in experts)
    if rank <= MAX_RANK and not any(why_merged({}, expert.adapter.to_dict()) for _, expert in experts):
        models = [(share, load_adapted(base.skeleton(), expert).get_base_model()) for share, expert in experts]
        layers = [module for _, model in models for module in model.modules() if hasattr(module, "lora_A")]
        if all(type(layer) is LoraLinear and not layer.lora_variant for layer in layers):
            _save_adapter(base, models, rank, folder)
            check_adapter(base, folder, [updates_of(base, expert, [share]) for share, expert in experts])
            return
    check_model(base.source.saved_in(folder), _save_full(base, experts, folder))


def _save_adapter(base: FrozenBase, models: Sequence[tuple[float, Any]], rank: int, folder: Path) -> None:
    """Side by side, the factors multiply to exactly the sum of the products; averaged, they would not."""
    downs: dict[str, list[torch.Tensor]] = {}
    ups: dict[str, list[torch.Tensor]] = {}
    transposed = False
    for share, model in models:
        for name, layer in model.named_modules():
            if isinstance(layer, LoraLinear):
                scale = share * layer.scaling["default"]
                downs.setdefault(name, []).append(layer.lora_A["default"].weight.float().cpu())
                ups.setdefault(name, []).append(layer.lora_B["default"].weight.float().cpu() * scale)
                transposed = layer.fan_in_fan_out
    tensors = {}
    for name in downs:
        down, up = torch.cat(downs[name], dim=0), torch.cat(ups[name], dim=1)
        # A layer that not every expert adapts is padded: vLLM reads one rank for the whole adapter.
        missing = rank - len(down)
        tensors[f"base_model.model.{name}.lora_A.weight"] = torch.nn.functional.pad(down, (0, 0, 0, missing))
        tensors[f"base_model.model.{name}.lora_B.weight"] = torch.nn.functional.pad(up, (0, missing))
    save_file(tensors, folder / "adapter_model.safetensors", metadata={"format": "pt"})
    LoraConfig(
        task_type="CAUSAL_LM",
        base_model_name_or_path=base.source.name,
        r=rank,
        lora_alpha=rank,
        target_modules=list(downs),
        fan_in_fan_out=transposed,
        inference_mode=True,
    ).save_pretrained(str(folder))


def _save_full(base: FrozenBase, experts: Experts, folder: Path) -> Reading:
    """In float32 on the CPU, one expert at a time. The shares sum to 1, so the base model's part comes out whole."""
    cpu = torch.device("cpu")
    soup = load_model(base.source, torch.float32, cpu).requires_grad_(False)
    totals = dict(soup.named_parameters())
    # An expert that is the text model alone says nothing of a vision tower, which then stays the base model's.
    tower = {name: each for name, each in totals.items() if not _is_text(soup, name)}
    totals = {name: each for name, each in totals.items() if name not in tower}
    for total in totals.values():
        total.data = torch.zeros_like(total)
    tower_updates = dict.fromkeys(tower, 0.0)
    for share, expert in experts:
        model = load_model(base.source if expert.adapter else expert.source, torch.float32, cpu)
        if expert.adapter:
            model = load_adapted(model, expert).merge_and_unload()
        weights = dict(model.requires_grad_(False).named_parameters())
        if is_wrapped(soup.config) and not is_wrapped(model.config):
            weights = tower | {wrapped_name(soup, name): weight for name, weight in weights.items()}
        if _shapes(weights) != _shapes(totals | tower):
            raise InputError(f"{expert.source.name} has other layers than the base model, so no soup can hold it")
        for name, total in totals.items():
            total.add_(weights[name], alpha=share)
        for name, start in tower.items():
            tower_updates[name] += share * (weights[name] - start)
        del model, weights
        release_memory()
    for name, start in tower.items():
        start.add_(tower_updates[name])
    wanted = read(soup, probe_tokens(base.tokenizer, base.context))
    rounded(soup, _number_type(base, experts)).save_pretrained(folder)
    base.tokenizer.save_pretrained(folder)
    base.save_processor(folder)
    return wanted


def _number_type(base: FrozenBase, experts: Experts) -> torch.dtype:
    """This task has no GPU, so its own says nothing of the one that will run the soup; an expert in bfloat16 does."""
    sources = [expert.source for _, expert in experts if not expert.adapter]
    stored = [AutoConfig.from_pretrained(source.location, **source.options).dtype for source in sources]
    return torch.bfloat16 if torch.bfloat16 in stored else base.config.dtype or torch.float32


def _is_text(model: Any, name: str) -> bool:
    return name.startswith(text_prefix(model)) or "lm_head" in name


def _shapes(weights: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: weight.shape for name, weight in weights.items()}
