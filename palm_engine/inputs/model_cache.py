"""Downloads a spec's hub models into the hub's cache, so that the Jobs that hold GPUs find them there."""

from collections.abc import Collection

from palm_engine.inputs.hub import look_up, refusals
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
        for file in needed_files(look_up("model", name, commit).files or ()):
            with refusals("model", name, commit):
                hf_hub_download(name, file, revision=commit)


def needed_files(files: Collection[str]) -> list[str]:
    """Many repositories hold their weights two or three times over."""
    kept = [file for file in files if "/" not in file.removeprefix("additional_chat_templates/")]
    unread: tuple[str, ...] = _OTHER_WEIGHTS
    if any(file.startswith(("model", "adapter_model")) and file.endswith(".safetensors") for file in kept):
        unread += (".bin", ".bin.index.json", "consolidated.safetensors")
    return sorted(file for file in kept if not file.endswith(unread))
