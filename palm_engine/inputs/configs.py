"""Reads a model's JSON files without loading it: from its folder, from the hub's local cache, or from the hub."""

import importlib.util
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from palm_engine.core.errors import InputError
from palm_engine.inputs import hub
from palm_engine.inputs.models import folder_of
from palm_engine.spec import Model


def read_config(root: Path, model: Model, file: str, ask_the_hub: bool = False) -> dict[str, Any] | None:
    """None if the model has no such file, or is not at hand. An adapter's `config.json` is its base model's."""
    if (found := _read(root, model, file, ask_the_hub)) is not None or file != "config.json":
        return found
    adapter = _read(root, model, "adapter_config.json", ask_the_hub) or {}
    # Pinning names what is wrong with the base.
    with suppress(InputError, ValueError):
        base = Model(name=adapter.get("base_model_name_or_path") or "", revision=adapter.get("revision") or None)
        return _read(root, base, file, ask_the_hub)
    return None


def read_file(root: Path, model: Model, file: str, ask_the_hub: bool = False) -> bytes | None:
    if folder := folder_of(model, root):
        return (folder / file).read_bytes() if (folder / file).is_file() else None
    if not (ask_the_hub or importlib.util.find_spec("huggingface_hub")):
        return None
    snapshot = (hub.look_up if ask_the_hub else hub.cached_snapshot)("model", model.name, model.revision)
    return snapshot.read(file) if snapshot and snapshot.has(file) else None


def _read(root: Path, model: Model, file: str, ask_the_hub: bool) -> dict[str, Any] | None:
    data = read_file(root, model, file, ask_the_hub)
    # Pinning refuses a damaged one by name.
    with suppress(ValueError):
        return document if data and isinstance(document := json.loads(data), dict) else None
    return None
