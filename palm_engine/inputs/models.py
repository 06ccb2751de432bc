"""Finds the models that a spec names, and checks them without loading them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from palm_engine.core.errors import InputError
from palm_engine.inputs.hub import Snapshot, is_hub_id
from palm_engine.spec import Model

Use = Literal["base", "plain base", "reward", "policy"]
"""A base model is never a LoRA adapter. It has a chat template, unless the spec gives one and it may be plain."""

BASE_PIN_FILE = "base_model_pin.json"
"""In an exported adapter's folder: its base model's digest, which unlike a name outlasts a move."""

_WEIGHTS = ("*.safetensors", "*.bin")


def folder_of(model: Model, root: Path) -> Path | None:
    """The model's folder; None if the name is a hub id."""
    folder = root / Path(model.name).expanduser()
    if folder.is_dir():
        if model.revision:
            raise InputError(f"{folder} is a folder, which has no revision; remove revision")
        return folder
    if folder.exists():
        raise InputError(f"{folder} is a file; give the folder that save_pretrained wrote")
    if not is_hub_id(model.name):
        raise InputError(f"the folder {folder} does not exist; check the path, or give a hub id such as owner/model")
    if "/" in model.name and folder.parent.is_dir() and not model.revision:
        raise InputError(f"the folder {folder} does not exist; check the path or, to mean the hub's, give a revision")
    return None


def check_folder(folder: Path, use: Use) -> None:
    _check(str(folder), use, lambda file: (folder / file).is_file(), lambda file: (folder / file).read_bytes())
    weights = [path for pattern in _WEIGHTS for path in folder.glob(pattern) if path.is_file()]
    if not weights:
        raise InputError(f"{folder} holds no weights ({' or '.join(_WEIGHTS)}); save or download the whole model")
    for path in weights:
        if path.stat().st_size < 1024 and path.read_bytes().startswith(b"version https://git-lfs"):
            raise InputError(f"{path} is a Git LFS pointer, not the weights; run 'git lfs pull'")
    for index in folder.glob("*.safetensors.index.json"):
        for shard in sorted(set(json_object(index.read_bytes(), str(index)).get("weight_map", {}).values())):
            if not (folder / shard).is_file():
                raise InputError(f"{folder} lacks {shard}; save or download the whole model")


def check_snapshot(snapshot: Snapshot, use: Use) -> None:
    where = snapshot.name if snapshot.files is not None else f"the cached copy of {snapshot.name}"
    _check(where, use, snapshot.has, snapshot.read)


def _check(where: str, use: Use, has: Callable[[str], bool], read: Callable[[str], bytes]) -> None:
    config = next(filter(has, ("config.json", "adapter_config.json")), None)
    if config is None:
        raise InputError(f"{where} has no config.json; give a model in the format of transformers")
    if config != "config.json" and use in ("base", "plain base"):
        raise InputError(f"{where} is a LoRA adapter too; merge it into its own base model (PEFT's merge_and_unload)")
    # On the hub, this is also where a gated model refuses.
    json_object(read(config), f"{config} of {where}")
    if use == "policy":
        # This leaves a hub model's small files in the cache, where they are compared with the base model's.
        for file in filter(has, ("chat_template.jinja", "chat_template.json", "tokenizer_config.json", BASE_PIN_FILE)):
            read(file)
    if use == "base" and not has_chat_template(where, has, read):
        raise InputError(
            f"{where} has no chat template; use an instruction-tuned model, or set spec.prompts.chatTemplate"
        )


def is_adapter(has: Callable[[str], bool]) -> bool:
    return has("adapter_config.json") and not has("config.json")


def has_chat_template(where: str, has: Callable[[str], bool], read: Callable[[str], bytes]) -> bool:
    if any(has(file) and read(file).strip() for file in ("chat_template.jinja", "chat_template.json")):
        return True
    name = "tokenizer_config.json"
    return bool(has(name) and json_object(read(name), f"{name} of {where}").get("chat_template"))


def json_object(data: bytes, where: str) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise InputError(f"{where} is not a JSON object; save or download the model again")
    return document
