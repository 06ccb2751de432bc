"""Checks and pins a LoRA adapter that is given as `spec.model`. Its merge with its base is what policies start from."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from palm_engine.core.errors import InputError
from palm_engine.inputs import hub
from palm_engine.inputs.fingerprints import digest_of, fingerprint, memory_key
from palm_engine.inputs.models import (
    Use,
    check_folder,
    check_snapshot,
    folder_of,
    has_chat_template,
    is_adapter,
    json_object,
)
from palm_engine.records.base import Record
from palm_engine.records.reports import NamedPin, Pin
from palm_engine.spec import Model
from palm_engine.store import Store


class _Adapter(Record):
    base: str
    revision: str | None
    has_template: bool

    @property
    def model(self) -> Model:
        return Model(name=self.base, revision=self.revision)

    def use_of_base(self, use: Use) -> Use:
        return "plain base" if self.has_template else use


def check_start_folder(folder: Path, use: Use, root: Path) -> None:
    adapter = _in_folder(folder)
    check_folder(folder, "policy" if adapter else use)
    if adapter:
        try:
            if base := folder_of(adapter.model, root):
                check_folder(base, adapter.use_of_base(use))
        except InputError as error:
            raise _of_the_base(str(folder), adapter, error) from None


def check_start_snapshot(snapshot: hub.Snapshot, use: Use, store: Store) -> None:
    """Notes an adapter in the store, so that pinning again needs no network."""
    if adapter := _read(snapshot.name, snapshot.has, snapshot.read):
        store.write(_key(snapshot.name, snapshot.commit), adapter)
    else:
        check_snapshot(snapshot, use)


def start_pin(model: Model, pin: Pin, use: Use, root: Path, store: Store, refresh: str) -> Pin:
    """For an adapter, a pin that changes with it and with its base; otherwise the given one."""
    folder = folder_of(model, root)
    if not (adapter := _in_folder(folder) if folder else store.read(_key(model.name, pin.digest), _Adapter)):
        return pin
    try:
        if base_folder := folder_of(adapter.model, root):
            check_folder(base_folder, adapter.use_of_base(use))
            base = NamedPin(name=adapter.base, digest=fingerprint(base_folder, store))
        else:
            use = adapter.use_of_base(use)
            found = hub.pin(
                store, "model", adapter.base, adapter.revision, refresh, use, partial(check_snapshot, use=use)
            )
            base = NamedPin(name=adapter.base, digest=found.commit, hub=True)
    except InputError as error:
        raise _of_the_base(model.name, adapter, error) from None
    return Pin(digest=digest_of(pin.digest, base.digest), adapter=pin.model_copy(update={"base": base}))


def _key(name: str, commit: str) -> str:
    return memory_key("starting-adapters", name, commit)


def _in_folder(folder: Path) -> _Adapter | None:
    return _read(str(folder), lambda file: (folder / file).is_file(), lambda file: (folder / file).read_bytes())


def _read(where: str, has: Callable[[str], bool], read: Callable[[str], bytes]) -> _Adapter | None:
    if not is_adapter(has):
        return None
    config = json_object(read("adapter_config.json"), f"adapter_config.json of {where}")
    if (kind := config.get("peft_type", "LORA")) != "LORA":
        raise InputError(f"{where} is an adapter of the type {kind}; give a LoRA adapter or a full model")
    if not (base := config.get("base_model_name_or_path")):
        raise InputError(
            f"{where} is a LoRA adapter that does not say which model it adapts; set base_model_name_or_path in its "
            "adapter_config.json"
        )
    return _Adapter(
        base=base, revision=config.get("revision") or None, has_template=has_chat_template(where, has, read)
    )


def _of_the_base(where: str, adapter: _Adapter, error: InputError) -> InputError:
    return InputError(f"{where} adapts {adapter.base} (base_model_name_or_path in adapter_config.json), but {error}")
