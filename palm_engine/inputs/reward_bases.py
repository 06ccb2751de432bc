"""Pins the model that a LoRA reward model adapts: the scores depend on it as much as on the adapter."""

import json
from functools import partial
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.inputs import hub
from palm_engine.inputs.fingerprints import fingerprint, memory_key
from palm_engine.inputs.models import check_folder, check_snapshot, folder_of
from palm_engine.records.base import Record
from palm_engine.records.reports import NamedPin, Pin
from palm_engine.spec import Model, ModelReward
from palm_engine.store import DraftStore, Store

_ADAPTER = "adapter_config.json"


class _Adapts(Record):
    config: str | None
    """The adapter's configuration; None for a whole model."""


def base_in(reward: ModelReward, root: Path) -> Model | None:
    """What the reward adapts, as it is now; None for a whole model."""
    folder = folder_of(reward, root)
    return _base(reward, _in_folder(folder) if folder else _on_the_hub(reward.name, reward.revision))


def with_base(reward: ModelReward, pin: Pin, root: Path, store: Store, refresh: str) -> Pin:
    folder, key = folder_of(reward, root), memory_key("adapters", reward.name, pin.digest)
    if folder:
        config = _in_folder(folder)
    elif known := store.read(key, _Adapts):
        config = known.config
    elif isinstance(store, DraftStore) or _is_cached_whole(reward.name, pin.digest):
        # A reward that was pinned before adapters were supported is a whole model, and needs no network to stay one.
        config = None
    else:
        store.write(key, _Adapts(config=(config := _on_the_hub(reward.name, pin.digest))))
    if not (base := _base(reward, config)):
        return pin
    try:
        if base_folder := folder_of(base, root):
            check_folder(base_folder, "plain base")
            pinned = NamedPin(name=base.name, digest=fingerprint(base_folder, store))
        else:
            check = partial(check_snapshot, use="plain base")
            commit = hub.pin(store, "model", base.name, base.revision, refresh, "plain base", check).commit
            pinned = NamedPin(name=base.name, digest=commit, hub=True)
    except InputError as error:
        raise InputError(f"{reward.name} adapts {base.name}, but {error} (model.base names another)") from None
    return pin.model_copy(update={"base": pinned})


def _in_folder(folder: Path) -> str | None:
    is_adapter = (folder / _ADAPTER).is_file() and not (folder / "config.json").is_file()
    return (folder / _ADAPTER).read_text(encoding="utf-8-sig") if is_adapter else None


def _on_the_hub(name: str, revision: str | None) -> str | None:
    snapshot = hub.look_up("model", name, revision)
    return snapshot.read(_ADAPTER).decode() if snapshot.has(_ADAPTER) and not snapshot.has("config.json") else None


def _is_cached_whole(name: str, commit: str) -> bool:
    return hub.Snapshot("model", name, commit, None).has("config.json")


def _base(reward: ModelReward, adapter_config: str | None) -> Model | None:
    if adapter_config is None:
        if reward.base:
            raise InputError(f"{reward.name} is not a LoRA adapter, so it has no base; remove model.base")
        return None
    if reward.base:
        return reward.base
    config = json.loads(adapter_config)
    if not (name := config.get("base_model_name_or_path")):
        raise InputError(f"{reward.name} does not say which model it adapts; name that with model.base")
    return Model(name=name, revision=config.get("revision") or None)
