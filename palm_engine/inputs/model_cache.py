"""Downloads a spec's hub models into the hub's cache, so that the Jobs that hold GPUs find them there.

A model that is cached is loaded from its snapshot's folder. Given its name, transformers would ask the hub even so, and
fail on a time-out, a proxy's refusal or an expired token.
"""

from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

from palm_engine.core.errors import InputError, RunError
from palm_engine.inputs.hub import Snapshot, cached_snapshot, look_up, refusals
from palm_engine.inputs.models import check_folder
from palm_engine.records.base import Record
from palm_engine.records.reports import Sources
from palm_engine.spec import PortfolioSpec

# Other formats of the same weights, which transformers and vLLM do not read.
_OTHER_WEIGHTS = (".gguf", ".onnx", ".onnx_data", ".h5", ".msgpack", ".ot", ".tflite", ".pth", ".pt", ".ckpt")


def download_models(spec: PortfolioSpec, sources: Sources) -> None:
    models = [
        spec.base_model,
        *(objective.model for objective in spec.objectives),
        *(objective.expert for objective in spec.objectives),
        *(policy.model for policy in spec.policies),
    ]
    pins = [sources.model, *sources.rewards, *sources.experts, *sources.policies]
    wanted = {model.name: pin.digest for model, pin in zip(models, pins, strict=True) if model and pin and pin.hub}
    for name, commit in wanted.items():
        from huggingface_hub import hf_hub_download

        # Without the hub there is no list of files, and the cache is all there is.
        snapshot = None if _whole(name, commit) else look_up("model", name, commit)
        if snapshot and snapshot.files is not None:
            for file in needed_files(snapshot.files):
                with refusals("model", name, commit):
                    hf_hub_download(name, file, revision=commit)
            _note_if_whole(snapshot)


@cache
def location_of(name: str, commit: str | None) -> str:
    """What to load a model from: its folder in the cache, or its own name if it is a folder or must be downloaded."""
    if commit is None or not (cached := cached_snapshot("model", name, commit)):
        return name
    if _whole(name, commit):
        return str(cached.cached)
    try:
        snapshot = look_up("model", name, commit)
    except InputError:
        snapshot = cached
    if snapshot.files is not None:
        return str(cached.cached) if _note_if_whole(snapshot) else name
    # Only the hub knows which files there should be, but a worker fetches the weights after those that describe them.
    try:
        check_folder(cached.cached, "policy")
    except InputError:
        return name
    return str(cached.cached)


class _Listing(Record):
    files: list[str]


def _listing_file(snapshot: Snapshot) -> Path:
    # The hub's client keeps its own notes on a commit here, and takes any other folder for damage to the cache.
    return snapshot.cached.parents[1] / ".no_exist" / snapshot.commit / "palm-listing.json"


def _note_if_whole(snapshot: Snapshot) -> bool:
    files = needed_files(snapshot.files or ())
    if not all((snapshot.cached / file).is_file() for file in files):
        return False
    # The cache may be read-only.
    with suppress(OSError):
        _listing_file(snapshot).parent.mkdir(parents=True, exist_ok=True)
        _listing_file(snapshot).write_text(_Listing(files=files).model_dump_json(), encoding="utf-8")
    return True


def _whole(name: str, commit: str) -> bool:
    """Whether the cache has all that the hub once listed."""
    with suppress(OSError, RunError):
        if snapshot := cached_snapshot("model", name, commit):
            listing = _Listing.parse(_listing_file(snapshot).read_bytes(), "a listing")
            return all((snapshot.cached / file).is_file() for file in listing.files)
    return False


def needed_files(files: Collection[str]) -> list[str]:
    """Many repositories hold their weights two or three times over."""
    kept = [file for file in files if "/" not in file.removeprefix("additional_chat_templates/")]
    unread: tuple[str, ...] = _OTHER_WEIGHTS
    if any(file.startswith(("model", "adapter_model")) and file.endswith(".safetensors") for file in kept):
        unread += (".bin", ".bin.index.json", "consolidated.safetensors")
    return sorted(file for file in kept if not file.endswith(unread))
