"""Loads models. The base model's weights stay for the process's next task; no task gets to change them."""

import copy
import gc
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import transformers
from jinja2 import TemplateError
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, AutoTokenizer, GenerationConfig
from transformers.utils import cached_file

from palm_engine.core.errors import InputError
from palm_engine.generation.machine import avoid_cudnn_attention
from palm_engine.generation.packed import Packs, pack, use_packs
from palm_engine.generation.stops import StopStrings
from palm_engine.generation.unpacking import as_plain, unpacking
from palm_engine.inputs.fingerprints import locate
from palm_engine.inputs.model_cache import location_of
from palm_engine.inputs.model_shape import longrope_switch
from palm_engine.records.reports import Pin
from palm_engine.spec import Model
from palm_engine.store.workspace import Workspace

_PROCESSOR_FILES = ("processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json")


@dataclass(frozen=True)
class Source:
    """Where transformers finds a model."""

    name: str
    revision: str | None = None
    trust_remote_code: bool = False

    @property
    def location(self) -> str:
        """For loading. `name` is for people, and for what is saved."""
        return location_of(self.name, self.revision)

    @property
    def options(self) -> dict[str, Any]:
        return {"revision": self.revision, "trust_remote_code": self.trust_remote_code}

    def saved_in(self, folder: Path) -> "Source":
        """A model that was made from this one, and so has the same code."""
        return Source(str(folder), trust_remote_code=self.trust_remote_code)

    def file(self, name: str) -> Path | None:
        try:
            found = cached_file(self.location, name, revision=self.revision)
        except OSError:
            return None
        return Path(found) if found else None


def source_of(workspace: Workspace, model: Model, pin: Pin) -> Source:
    name, revision = locate(workspace, model, pin)
    return Source(str(name), revision, model.trust_remote_code)


def load_model(source: Source, dtype: torch.dtype, device: torch.device | None, text_only: bool = False) -> Any:
    """In the checkpoint's own architecture, as TRL and vLLM load it, so that all three name its weights alike.

    Without a device the model is left where it loads, as DeepSpeed needs. With `text_only`, a text model that is
    wrapped with a vision tower is loaded without it, where transformers can. Quantised weights are unpacked.
    """
    return load_with_strays(source, dtype, device, text_only)[0]


def load_with_strays(
    source: Source, dtype: torch.dtype, device: torch.device | None, text_only: bool = False
) -> tuple[Any, list[str]]:
    """The model, and the weights that only it or only its files have, which transformers passes over."""
    config = AutoConfig.from_pretrained(source.location, **source.options)
    architecture = AutoModelForCausalLM if text_only else _architecture(config, source.trust_remote_code)
    unpacked = unpacking(config)
    model, loading = architecture.from_pretrained(
        source.location, dtype=dtype, device_map=device, output_loading_info=True, **unpacked, **source.options
    )
    if unpacked:
        as_plain(model, dtype)
    return model.eval(), sorted({*loading["missing_keys"], *loading["unexpected_keys"]})


def _architecture(config: Any, trust_remote_code: bool) -> Any:
    remote = getattr(config, "auto_map", {}) if trust_remote_code else {}
    for auto in (AutoModelForImageTextToText, AutoModelForCausalLM):
        if auto.__name__ in remote:
            return auto
    named = getattr(transformers, (config.architectures or [""])[0], None)
    if is_wrapped(config) and named and named.config_class is type(config) and named.can_generate():
        return named
    return AutoModelForCausalLM


def is_wrapped(config: Any) -> bool:
    """Whether the text model is one part of a larger one, beside a vision or audio tower."""
    return config.get_text_config() is not config


def text_prefix(model: Any) -> str:
    """How the names of the text model's layers start."""
    if not is_wrapped(model.config):
        return ""
    body = model.get_decoder().get_decoder()
    return next(f"{name}." for name, module in model.named_modules() if module is body)


def copy_processor(source: Source, folder: Path) -> None:
    """vLLM starts no model with a vision tower without these files, even for text."""
    for name in _PROCESSOR_FILES:
        if file := source.file(name):
            shutil.copyfile(file, folder / name)


class FrozenBase:
    """The model that every policy starts from."""

    def __init__(
        self,
        source: Source,
        device: torch.device,
        dtype: torch.dtype,
        template: str | None = None,
        more_stop_ids: Sequence[int] = (),
        stop: Sequence[str] = (),
    ) -> None:
        self.source, self.device, self.dtype = source, device, dtype
        self._more_stop_ids = more_stop_ids
        avoid_cudnn_attention()
        try:
            self.config = AutoConfig.from_pretrained(source.location, **source.options)
        except ValueError as error:
            fix = "; set model.trustRemoteCode if you trust it" if "trust_remote_code" in str(error) else ""
            raise InputError(f"model: {str(error).strip().splitlines()[0]}{fix}") from None
        self.tokenizer = AutoTokenizer.from_pretrained(source.location, **source.options)
        self.stop_strings = StopStrings(stop, self.tokenizer)
        self.tokenizer.chat_template = template or self.tokenizer.chat_template
        if not self.tokenizer.chat_template and (file := source.file("chat_template.json")):
            self.tokenizer.chat_template = json.loads(file.read_bytes()).get("chat_template")
        if not self.tokenizer.chat_template:
            raise InputError(f"model: {source.name} has no chat template; give one as prompts.chatTemplate")
        if strays := [token for token in more_stop_ids if token >= len(self.tokenizer)]:
            raise InputError(f"training.stopTokenIds: {source.name} has no token {strays[0]}")

    @cached_property
    def stop_ids(self) -> list[int]:
        """The tokens at which vLLM will end an answer too."""
        try:
            settings = GenerationConfig.from_pretrained(self.source.location, revision=self.source.revision)
        except OSError:
            settings = GenerationConfig.from_model_config(self.config)
        listed = settings.eos_token_id if isinstance(settings.eos_token_id, list) else [settings.eos_token_id]
        return sorted(
            {token for token in (*listed, *self._more_stop_ids, self.tokenizer.eos_token_id) if token is not None}
        )

    @cached_property
    def turn_end_id(self) -> int | None:
        """The special token with which the chat template closes an answer, if it has one."""
        turns = [{"role": "user", "content": "Question"}, {"role": "assistant", "content": "PALM's answer"}]
        try:
            _, found, rest = self.tokenizer.apply_chat_template(turns, tokenize=False).rpartition("PALM's answer")
        except TemplateError:
            return None
        ids = self.tokenizer(rest.rstrip(), add_special_tokens=False)["input_ids"] if found else []
        added = set(self.tokenizer.get_added_vocab().values())
        closing = [token for token in ids if token in added]
        return next((token for token in closing if token in self.stop_ids), closing[0] if closing else None)

    @cached_property
    def context(self) -> int | None:
        longest: int | None = getattr(self.config.get_text_config(), "max_position_embeddings", None)
        return longrope_switch(self.config.to_dict()) or longest

    def save_processor(self, folder: Path) -> None:
        if is_wrapped(self.config):
            copy_processor(self.source, folder)

    def view(self) -> Any:
        """A model of its own around the shared, frozen weights: PEFT and TRL may patch it as they like."""
        model, packs = self._loaded
        shared = {id(weight): torch.nn.Parameter(weight.data, requires_grad=False) for weight in model.parameters()}
        view = copy.deepcopy(model, shared)
        use_packs(view, packs)
        return view

    def skeleton(self) -> Any:
        """The model's layers, for reading adapters into. Its weights are never written, and so take no memory."""
        architecture, trusted = _architecture(self.config, self.source.trust_remote_code), self.source.trust_remote_code
        config = copy.deepcopy(self.config)
        with torch.device("meta"):
            is_auto = hasattr(architecture, "from_config")
            model = architecture.from_config(config, trust_remote_code=trusted) if is_auto else architecture(config)
        return model.to_empty(device="cpu")

    def unload(self) -> None:
        """Make room for a run that loads its own weights."""
        self.__dict__.pop("_loaded", None)
        release_memory()

    @cached_property
    def _loaded(self) -> tuple[Any, Packs]:
        model = load_model(self.source, self.dtype, self.device).requires_grad_(False)
        return model, pack(model)


def release_memory() -> None:
    # Models and trainers refer to themselves, so only the collector frees them.
    gc.collect()
    torch.cuda.empty_cache()
