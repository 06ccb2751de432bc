"""Gives each task the base model.

An adapter that is given as `spec.model` is merged into its own base first, once, so that all tasks and vLLM load one.
"""

from pathlib import Path

from transformers import AutoConfig, AutoTokenizer, GenerationConfig

from palm_engine.core.errors import InputError
from palm_engine.generation.machine import device_for, number_type, require_compiler
from palm_engine.generation.models import FrozenBase, Source, copy_processor, load_model, release_memory, source_of
from palm_engine.generation.policies import inspect, load_adapted, merge
from palm_engine.generation.probing import Reading, check_model, probe_tokens, read
from palm_engine.inputs.quantisation import check_base
from palm_engine.records.reports import Pin
from palm_engine.store.workspace import Workspace

_cached: dict[tuple[object, ...], FrozenBase] = {}


def base_model(workspace: Workspace, pin: Pin, is_checked: bool = True) -> FrozenBase:
    """Refuses a machine, and if `is_checked` a model, that cannot work, before any weight is loaded."""
    spec, device = workspace.spec, device_for(workspace.spec.jobs)
    if spec.trains and (spec.search.strategy != "list" or spec.search.weights):
        require_compiler(device)
    if pin.adapter:
        store_starting_model(workspace, pin)
    settings = (
        source_of(workspace, spec.model, pin),
        device,
        number_type(device),
        spec.prompts.chat_template,
        tuple(spec.training.stop_token_ids),
        tuple(spec.prompts.stop),
    )
    key = (*settings, pin)
    if key not in _cached:
        _cached.clear()
        _cached[key] = FrozenBase(*settings)
    if is_checked:
        check_base(spec, _cached[key].config.to_dict())
    return _cached[key]


def store_starting_model(workspace: Workspace, pin: Pin) -> None:
    assert pin.adapter
    assert pin.adapter.base
    assert pin.stored
    if workspace.store.has_folder(pin.stored):
        return
    model, of_base = workspace.spec.model, pin.adapter.base
    base = source_of(workspace, model.model_copy(update={"name": of_base.name}), of_base)
    check_base(workspace.spec, AutoConfig.from_pretrained(base.location, **base.options).to_dict(), is_adapted=True)
    with workspace.store.new_folder(pin.stored) as folder:
        wanted = _save_merged(base, source_of(workspace, model, pin.adapter), folder)
        check_model(base.saved_in(folder), wanted)
    release_memory()


def _save_merged(base: Source, adapter: Source, folder: Path) -> Reading:
    """On the CPU, and in the base checkpoint's number type. Gives what the adapted model said before the merge."""
    # Supervised tuning often adds a chat template and its tokens.
    tokenizer = AutoTokenizer.from_pretrained(base.location, **base.options)
    template, known = tokenizer.chat_template, len(tokenizer)
    if adapter.file("tokenizer_config.json"):
        tokenizer = AutoTokenizer.from_pretrained(adapter.location, **adapter.options)
    own_template = adapter.file("chat_template.jinja")
    tokenizer.chat_template = (
        own_template.read_text(encoding="utf-8") if own_template else tokenizer.chat_template or template
    )
    model = load_model(base, "auto", None)
    if rows := _saved_vocabulary(adapter):
        model.resize_token_embeddings(rows, mean_resizing=False)
    elif len(tokenizer) > max(known, model.get_input_embeddings().num_embeddings):
        raise InputError(f"model: {adapter.name} adds tokens to {base.name}, but holds no embeddings for them")
    adapted = load_adapted(model, inspect(adapter))
    wanted = read(model, probe_tokens(tokenizer))
    model = merge(adapted)
    # Its file is copied below, as transformers refuses to save some that publishers have written.
    model.generation_config = GenerationConfig.from_model_config(model.config)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    copy_processor(base, folder)
    for name in ("generation_config.json", "chat_template.json"):
        if file := adapter.file(name) or base.file(name):
            (folder / name).write_bytes(file.read_bytes())
    return wanted


def _saved_vocabulary(adapter: Source) -> int | None:
    """PEFT stores the whole embeddings with an adapter whose model was resized."""
    from peft import load_peft_weights
    from peft.utils.constants import EMBEDDING_LAYER_NAMES

    weights = load_peft_weights(adapter.location, device="cpu", revision=adapter.revision)
    wrappers = ("", ".base_layer", ".token_adapter.base_layer")
    ends = tuple(f".{layer}{wrapper}.weight" for layer in EMBEDDING_LAYER_NAMES for wrapper in wrappers)
    return next((len(weight) for name, weight in weights.items() if name.endswith(ends)), None)
