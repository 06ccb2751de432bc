"""Which quantised models PALM can use, told from their `config.json` before any weight is fetched."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from palm_engine.core.errors import InputError, require_extra
from palm_engine.spec import PortfolioSpec

# Those that transformers unpacks as it loads them. Each has a test.
_UNPACKED = ("fp8", "mxfp4", "compressed-tensors")


@dataclass(frozen=True)
class Quantisation:
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self | None:
        settings = config.get("quantization_config") or (config.get("text_config") or {}).get("quantization_config")
        return cls(settings) if isinstance(settings, Mapping) and settings else None

    @property
    def method(self) -> str:
        is_old_bitsandbytes = self.settings.get("load_in_4bit") or self.settings.get("load_in_8bit")
        method = self.settings.get("quant_method") or ("bitsandbytes" if is_old_bitsandbytes else "an unnamed method")
        # Rotated weights are right only with the rotations of their inputs, which a plain model lacks.
        return f"{method} and rotations" if self.settings.get("transform_config") else str(method)

    @property
    def is_unpacked(self) -> bool:
        return self.method in _UNPACKED

    def require_library(self) -> None:
        if self.method == "compressed-tensors":
            require_extra("serve", "A model that is quantised with compressed-tensors", "compressed_tensors")


def check_base(spec: PortfolioSpec, config: Mapping[str, Any], is_adapted: bool = False) -> Quantisation | None:
    """Raises InputError for what cannot work. With `is_adapted`, `spec.model` is an adapter, and this is its base's."""
    if not (found := Quantisation.of(config)):
        return None
    name = spec.model.name
    what = f"the model that {name} adapts" if is_adapted else name
    fix = "name the unquantised model" + " as base_model_name_or_path in adapter_config.json" * is_adapted
    if not found.is_unpacked:
        raise InputError(
            f"model: {what} is quantised with {found.method}, which PALM cannot unpack; {fix}, or one in "
            f"{', '.join(_UNPACKED[:-1])} or {_UNPACKED[-1]}"
        )
    # TRL, vLLM and DeepSpeed would each load the checkpoint in their own way. An adapted one is stored unpacked.
    conflicts = {
        "training.method: lora": spec.training.method == "full",
        "jobs.rollouts: transformers": spec.jobs.rollouts.startswith("vllm"),
        "a jobs.zeroStage below 3": spec.jobs.zero_stage == 3,
    }
    if spec.trains and not is_adapted and (needed := [setting for setting, conflict in conflicts.items() if conflict]):
        raise InputError(f"model: {what} is quantised with {found.method}; use {' and '.join(needed)}, or {fix}")
    return found
