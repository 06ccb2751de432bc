"""The first release loaded some wrapped text models without their wrapper, and adapted the vision towers of others."""

from transformers import AutoConfig

from palm_engine.generation.models import FrozenBase, Source, is_wrapped
from palm_engine.generation.policies import adapted_layers, names_text_only


def as_resumed(checkpoint: str | None, base: FrozenBase, method: str) -> tuple[list[str] | None, bool]:
    """The checkpoint's adapted layers, and whether it holds a wrapped text model without its wrapper."""
    if checkpoint is None or not is_wrapped(base.config):
        return None, False
    if method == "full":
        return None, not is_wrapped(AutoConfig.from_pretrained(checkpoint, **base.source.options))
    layers = adapted_layers(Source(checkpoint))
    return layers, names_text_only(layers)
