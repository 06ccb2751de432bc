"""Turns an adapter that vLLM cannot load, or would silently pass over, into a policy that it serves."""

from pathlib import Path

import torch

from palm_engine.generation.models import FrozenBase, is_wrapped, load_model
from palm_engine.generation.policies import Parameters, adapted_layers, load_adapted, merge_adapter, names_text_only
from palm_engine.generation.probing import Reading, check_adapter, check_model, updates_of
from palm_engine.generation.rounding import rounded
from palm_engine.inputs.adapters import why_merged
from palm_engine.records.probe import Probe


def why_converted(base: FrozenBase, parameters: Parameters) -> str | None:
    """None for a policy that vLLM serves as it is."""
    if not parameters.adapter:
        return None
    if reason := why_merged(base.config.to_dict(), parameters.adapter.to_dict()):
        return reason
    if is_wrapped(base.config) and names_text_only(adapted_layers(parameters.source)):
        return "its layers are named as in the text model alone, and vLLM would find none of them"
    return None


def save_for_vllm(base: FrozenBase, parameters: Parameters, folder: Path, probe: Probe) -> None:
    """The same adapter under the base model's own names where that is enough; otherwise the merged model."""
    if why_merged(base.config.to_dict(), parameters.adapter.to_dict()):
        merged = merge_adapter(load_model(base.source, torch.float32, None), parameters)
        rounded(merged, torch.float32 if probe.is_float32 else torch.bfloat16).save_pretrained(folder)
        del merged
        base.tokenizer.save_pretrained(folder)
        base.save_processor(folder)
        check_model(base.source.saved_in(folder), Reading.of_policy(probe))
    else:
        load_adapted(base.skeleton(), parameters).save_pretrained(str(folder), save_embedding_layers=False)
        (folder / "README.md").unlink(missing_ok=True)
        check_adapter(base, folder, [updates_of(base, parameters)])
