"""Turns an adapter or a full checkpoint into a model that can answer."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from transformers import AutoTokenizer
from transformers.utils import find_adapter_config_file

from palm_engine.core.errors import InputError
from palm_engine.generation.models import FrozenBase, Source, is_wrapped, load_model, text_prefix


@dataclass(frozen=True)
class Parameters:
    """What a folder or a hub repository holds."""

    source: Source
    adapter: Any
    """PEFT's configuration; None for a full model."""

    @property
    def rank(self) -> int | None:
        return max([self.adapter.r, *(self.adapter.rank_pattern or {}).values()]) if self.adapter else None

    def folder(self) -> Path:
        """An adapter's files on this machine. Once PEFT has loaded a hub adapter, the cache holds them all."""
        file = self.source.file("adapter_config.json")
        assert file
        return file.parent


def inspect(source: Source) -> Parameters:
    file = find_adapter_config_file(source.location, revision=source.revision)
    if file is None:
        return Parameters(source, None)
    from peft import PeftConfig

    adapter = PeftConfig.from_pretrained(str(Path(file).parent))
    if adapter.peft_type != "LORA":
        raise InputError(f"{source.name} is a {adapter.peft_type.value} adapter; give a LoRA adapter or a full model")
    return Parameters(source, adapter)


def load_policy(base: FrozenBase, parameters: Parameters) -> Any:
    """The transformers model, with the adapter's layers inside it if there is one."""
    if parameters.adapter:
        return load_adapted(base.view(), parameters).get_base_model()
    name = parameters.source.name
    model = load_model(parameters.source, base.dtype, base.device).requires_grad_(False)
    if model.config.get_text_config().vocab_size != base.config.get_text_config().vocab_size:
        raise InputError(f"{name} has a vocabulary of another size than the base model's; give a model tuned from it")
    if not _reads_alike(base, parameters.source):
        raise InputError(f"{name} has another tokenizer than the base model; give a model tuned from it")
    return model


def load_adapted(model: Any, parameters: Parameters) -> Any:
    """PEFT's model, around the given one."""
    from peft import PeftModel

    source, adapter, renaming, adapted = parameters.source, parameters.adapter, None, None
    if is_wrapped(model.config) and names_text_only(layers := adapted_layers(source)):
        renaming = {r"^model\.": text_prefix(model)}
        adapter = replace(adapter, target_modules=[wrapped_name(model, name) for name in layers])
    try:
        adapted = PeftModel(model, adapter)
        loaded = adapted.load_adapter(
            source.location, "default", torch_device=str(model.device), revision=source.revision, key_mapping=renaming
        )
    except (RuntimeError, ValueError) as error:
        if "size mismatch" not in str(error) and adapted is not None:
            raise
        cause = "its layers have other sizes" if adapted else str(error).strip().splitlines()[0]
        raise InputError(f"{source.name} is not an adapter of the base model: {cause}") from None
    # After a change of the vocabulary, PEFT saves trained embeddings a second time, under a name that it does not read;
    # likewise the trained tokens that a tied head shares with them.
    tied = tuple(f"{name}." for name, layer in adapted.named_modules() if getattr(layer, "tied_adapter", None))
    unexpected = [key for key in loaded.unexpected_keys if ".modules_to_save." not in key and not key.startswith(tied)]
    # PEFT would go on with whichever layers it happened to find.
    if strays := [*unexpected, *loaded.missing_keys]:
        raise InputError(f"{source.name} is not an adapter of the base model: {strays[0]} has no counterpart")
    return adapted.requires_grad_(False).eval()


def merge_adapter(model: Any, parameters: Parameters) -> Any:
    """The given model, with the adapter's update in its weights."""
    return merge(load_adapted(model, parameters))


def merge(adapted: Any) -> Any:
    model = adapted.get_base_model()
    head = model.get_output_embeddings()
    if any(hasattr(layer, "base_layer") for layer in (head, model.get_input_embeddings())):
        # If the two share their weights, an update to one would reach the other too.
        head = getattr(head, "base_layer", head)
        head.weight = torch.nn.Parameter(head.weight.clone(), requires_grad=False)
    return adapted.merge_and_unload()


def adapted_layers(source: Source) -> list[str]:
    """By the names of the adapter's weights; its configuration may give only the ends of those."""
    from peft import load_peft_weights

    keys = load_peft_weights(source.location, device="cpu", revision=source.revision)
    return [key.removeprefix("base_model.model.").partition(".lora_A")[0] for key in keys if ".lora_A" in key]


def names_text_only(layers: Iterable[str]) -> bool:
    """Whether these are the names that a wrapped text model's layers have when it is loaded without its wrapper.

    Adapters are made that way by `AutoModelForCausalLM`. vLLM finds none of their layers, and serves the base model.
    """
    return any(name.startswith("model.layers.") for name in layers)


def wrapped_name(model: Any, name: str) -> str:
    """A text-only name as the wrapped model has it."""
    if name.startswith("model."):
        return text_prefix(model) + name.removeprefix("model.")
    head = next(path for path, module in model.named_modules() if module is model.get_output_embeddings())
    return name.replace("lm_head", head, 1)


def _reads_alike(base: FrozenBase, source: Source) -> bool:
    try:
        tokenizer = AutoTokenizer.from_pretrained(source.location, **source.options)
    except (OSError, ValueError):
        return True
    theirs = tokenizer.get_vocab()
    # A checkpoint saved without a tokenizer may yield an empty one, with only special tokens.
    if len(theirs) <= len(tokenizer.all_special_tokens):
        return True
    return all(theirs.get(token) == number for token, number in base.tokenizer.get_vocab().items())
