"""Loads a quantised checkpoint as a plain model, which trains, merges and saves alike on every device."""

from typing import Any

import torch

from palm_engine.inputs.quantisation import Quantisation


def unpacking(config: Any) -> dict[str, Any]:
    """The arguments with which `from_pretrained` unpacks the weights; none for a model that is loaded as it is."""
    found = Quantisation.of(config.to_dict())
    if not found or not found.is_unpacked:
        return {}
    found.require_library()
    # The scales of activations and of the cache are for vLLM's kernels.
    settings = {name: value for name, value in found.settings.items() if name != "kv_cache_scheme"}
    config.quantization_config = settings | {"dequantize": True}
    return {"config": config}


def as_plain(model: Any, dtype: Any) -> None:
    """Removes what unpacking leaves behind."""
    # Saving would reverse these, and so quantise the weights again under a configuration that does not say so.
    model._weight_conversions = None
    vars(model.config.get_text_config()).pop("quantization_config", None)
    # compressed-tensors keeps each layer's scales, and a forward pass that rounds by them and so has no gradient.
    for layer in model.modules():
        if vars(layer).pop("quantization_scheme", None):
            vars(layer).pop("forward", None)
            for name in [name for name in layer.state_dict() if name.startswith(("weight_", "input_", "output_"))]:
                delattr(layer, name)
    # mxfp4 is unpacked into bfloat16, whatever was asked for.
    if dtype == torch.float32:
        model.float()
