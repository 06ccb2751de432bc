"""One policy's folder: its parameters, the tokenizer with the chat template, and the sampling settings."""

import copy
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from peft import load_peft_weights
from safetensors.torch import save_file
from transformers import GenerationConfig
from transformers.utils import logging

from palm_engine.export.cards import Written
from palm_engine.generation.base import base_model
from palm_engine.generation.models import FrozenBase, Source, is_wrapped, load_model, release_memory, source_of
from palm_engine.generation.policies import Parameters, inspect, load_adapted, merge
from palm_engine.generation.probing import (
    Reading,
    SavedWrongly,
    check_adapter,
    check_model,
    probe_tokens,
    read,
    updates_of,
)
from palm_engine.generation.rounding import rounded
from palm_engine.generation.vllm_form import why_converted
from palm_engine.inputs.adapters import lora_rank_setting
from palm_engine.inputs.models import BASE_PIN_FILE
from palm_engine.inputs.quantisation import check_base
from palm_engine.records.outcome import Policy
from palm_engine.records.probe import Probe, is_rather
from palm_engine.records.reports import Sources
from palm_engine.serving.defaults import evaluated_sampling
from palm_engine.spec import PortfolioSpec
from palm_engine.store.workspace import Workspace


def write_policy(
    workspace: Workspace, sources: Sources, policy: Policy, folder: Path, *, merged: bool, dtype: str
) -> Written:
    """On the CPU. An adapter is copied without loading the base model's weights."""
    logging.disable_progress_bar()
    spec = workspace.spec
    on_the_cpu = spec.model_copy(update={"jobs": spec.jobs.model_copy(update={"gpus": 0})})
    # An adapter that an earlier version trained on a model that is now refused can still be copied.
    base = base_model(replace(workspace, spec=on_the_cpu), sources.model, is_checked=False)
    tokenizer = copy.deepcopy(base.tokenizer)
    tokenizer.chat_template = with_defaults(tokenizer.chat_template, spec.prompts.chat_template_kwargs)
    tokenizer.save_pretrained(folder)
    loader = "AutoModelForImageTextToText" if is_wrapped(base.config) else "AutoModelForCausalLM"
    written = Written("the base model", base.source.name, base.source.revision, None, loader, is_the_base=True)
    if source := _source_of(workspace, sources, policy):
        description, rank = _write_parameters(spec, base, sources, policy, inspect(source), folder, merged, dtype)
        written = written._replace(description=description, lora_rank=rank, is_the_base=False)
    _generation_config(spec, base).save_pretrained(folder)
    return written


def _write_parameters(
    spec: PortfolioSpec,
    base: FrozenBase,
    sources: Sources,
    policy: Policy,
    parameters: Parameters,
    folder: Path,
    merged: bool,
    dtype: str,
) -> tuple[str, int | None]:
    """Gives their description, and vLLM's setting for an adapter's rank."""
    reason = why_converted(base, parameters)
    if sources.model.adapter:
        reason = "that model, itself merged from an adapter, is only in the store"
    if parameters.adapter and not (merged or reason):
        _save_adapter(base, parameters, folder, sources.model.digest)
        return f"a LoRA adapter of rank {parameters.rank}", lora_rank_setting(parameters.rank or 0)
    check_base(spec, base.config.to_dict())
    probe = policy.measurement.probe
    _check_model(base, folder, _save_model(base, parameters, folder, dtype, probe), probe)
    release_memory()
    of_adapter = f"a LoRA adapter merged into the base model, in {dtype}" + (f", as {reason}" if reason else "")
    return of_adapter if parameters.adapter else "a full model", None


def with_defaults(template: str | dict[str, str], variables: Mapping[str, Any]) -> str | dict[str, str]:
    """The chat template, with the variables that it was trained with as their own defaults."""
    if isinstance(template, dict):
        return {name: str(with_defaults(each, variables)) for name, each in template.items()}
    # JSON's values, as Python writes them, are Jinja's literals.
    defaults = [
        f"{{% if {name} is not defined %}}{{% set {name} = {value!r} %}}{{% endif %}}"
        for name, value in variables.items()
        if re.fullmatch(r"[A-Za-z_]\w*", name)
    ]
    # Jinja drops the line break after a block, which here would be the template's own first one.
    return "".join(defaults) + "\n" + template if defaults else template


def _source_of(workspace: Workspace, sources: Sources, policy: Policy) -> Source | None:
    """None for the base model, which is not copied. A folder that the user gave must still hold what was evaluated."""
    spec, artifact = workspace.spec, policy.measurement.artifact
    assert artifact
    if artifact.stored:
        folder = workspace.store.get_folder(artifact.location, workspace.scratch)
        return Source(str(folder), trust_remote_code=spec.model.trust_remote_code)
    if (
        policy.origin != "given"
        and artifact.location == spec.model.name
        and artifact.revision in (None, sources.model.digest)
    ):
        return None
    models = [*(given.model for given in spec.policies), *(objective.expert for objective in spec.objectives)]
    return next(
        source_of(workspace, model, pin)
        for model, pin in zip(models, [*sources.policies, *sources.experts], strict=True)
        if model and pin and model.name == artifact.location and artifact.revision in (None, pin.digest)
    )


def _save_model(base: FrozenBase, parameters: Parameters, folder: Path, dtype: str, probe: Probe | None) -> Reading:
    """Gives what the policy says: as it was evaluated or, as the first release stored no probe, as it is loaded now."""
    # In float32 whatever is saved: an adapter's update can be smaller than bfloat16's rounding of a weight.
    source, loaded_as = (base.source, torch.float32) if parameters.adapter else (parameters.source, "auto")
    model = load_model(source, loaded_as, None)
    adapted = load_adapted(model, parameters) if parameters.adapter else None
    wanted = Reading.of_policy(probe) if probe else read(model, probe_tokens(base.tokenizer, base.context))
    if adapted:
        model = rounded(merge(adapted), getattr(torch, dtype))
    # It is replaced later, and transformers refuses to save some that publishers have written.
    model.generation_config = GenerationConfig()
    model.save_pretrained(folder)
    base.save_processor(folder)
    return wanted


def _check_model(base: FrozenBase, folder: Path, wanted: Reading, probe: Probe | None) -> None:
    found = check_model(base.source.saved_in(folder), wanted)
    if probe and is_rather(found.log_probs, probe.policy, probe.base, found.is_float32 and probe.is_float32):
        raise SavedWrongly(
            "loaded again, it answers as the base model; with --dtype float32, no update is rounded away"
        )


def _save_adapter(base: FrozenBase, parameters: Parameters, folder: Path, base_digest: str) -> None:
    source = parameters.source
    weights = load_peft_weights(source.location, device="cpu", revision=source.revision)
    save_file(dict(weights), folder / "adapter_model.safetensors", metadata={"format": "pt"})
    (folder / BASE_PIN_FILE).write_text(json.dumps({"digest": base_digest}) + "\n", encoding="utf-8")
    # The stored one names the base model by where a worker had it.
    config = copy.copy(parameters.adapter)
    config.base_model_name_or_path, config.revision = base.source.name, base.source.revision
    config.inference_mode = True
    config.save_pretrained(str(folder))
    check_adapter(base, folder, [updates_of(base, parameters)])


def _generation_config(spec: PortfolioSpec, base: FrozenBase) -> GenerationConfig:
    """Without a length, which vLLM would take as a limit on every request."""
    sampling = {name: evaluated_sampling(spec)[name] for name in ("temperature", "top_k", "top_p")}
    tokens = {"eos_token_id": base.stop_ids, "bos_token_id": base.tokenizer.bos_token_id}
    tokens["pad_token_id"] = base.stop_ids[0] if base.tokenizer.pad_token_id is None else base.tokenizer.pad_token_id
    # vLLM does not read do_sample, and transformers refuses a temperature of 0. Both know that the top 1 is greedy.
    if not sampling["temperature"]:
        sampling = {"temperature": 1.0, "top_k": 1, "top_p": 1.0}
    return GenerationConfig(do_sample=True, repetition_penalty=1.0, **sampling, **tokens)
