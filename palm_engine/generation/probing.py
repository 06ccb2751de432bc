"""Probes, by which a model that PALM saves, or that vLLM serves, is told to be the policy that it should be."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from palm_engine.core.errors import RunError
from palm_engine.generation.models import FrozenBase, Source, load_with_strays, release_memory
from palm_engine.generation.policies import Parameters, inspect, load_adapted
from palm_engine.generation.sampling import diverged
from palm_engine.generation.scoring import padded_inputs
from palm_engine.records.base import Part
from palm_engine.records.probe import Probe

# Any text would do, since training shifts the probabilities of all. It is short, because every result stores it.
_TEXT = (
    "Why is the sky blue? Air scatters short waves of light more than long ones, so blue reaches us from every side."
)
_TOKENS = 32
# In nats for each token: four times what rounding gives, in float32 and in 16 bits.
_FLOAT32_TOLERANCE, _LOW_TOLERANCE = 0.02, 0.2
# Rounding to 16 bits is relative, so it moves the log-probabilities of a very confident policy further.
_LOW_SHARE = 0.05


class Reading(Part):
    """The log-probabilities that one model gave each of some tokens after the first."""

    tokens: list[int]
    log_probs: list[float]
    is_float32: bool

    @classmethod
    def of_policy(cls, probe: Probe) -> "Reading":
        return cls(tokens=probe.tokens, log_probs=probe.policy, is_float32=probe.is_float32)


def probe_tokens(tokenizer: Any, context: int | None = None) -> list[int]:
    start = [] if tokenizer.bos_token_id is None else [tokenizer.bos_token_id]
    return [*start, *tokenizer.encode(_TEXT, add_special_tokens=False)][: min(_TOKENS, context or _TOKENS)]


def read(model: Any, tokens: Sequence[int]) -> Reading:
    ids = torch.tensor([tokens], device=model.device)
    mask = torch.ones_like(ids[:, :-1])
    with torch.no_grad():
        logits = model(input_ids=ids[:, :-1], attention_mask=mask, use_cache=False, **padded_inputs(model, mask)).logits
    log_probs = logits[0].float().log_softmax(dim=-1).gather(-1, ids[0, 1:, None])[:, 0]
    if not log_probs.isfinite().all():
        raise diverged("the policy's logits")
    is_float32 = model.dtype == torch.float32 and not torch.is_autocast_enabled(model.device.type)
    return Reading(tokens=list(tokens), log_probs=log_probs.tolist(), is_float32=is_float32)


def probe_of(base: FrozenBase, policy: Any) -> Probe:
    tokens = probe_tokens(base.tokenizer, base.context)
    own, bases = ([round(each, 3) for each in read(model, tokens).log_probs] for model in (policy, base.view()))
    return Probe(tokens=tokens, policy=own, base=bases, is_float32=base.dtype == torch.float32)


class SavedWrongly(RunError):
    def __init__(self, problem: str) -> None:
        super().__init__("SavedWrongly", f"the saved model is not the policy, so it was not published: {problem}")


def check_model(saved: Source, wanted: Reading, dtype: Any = "auto", device: torch.device | None = None) -> Reading:
    """Loads a full model as its users will. Whoever calls this lets go of the original first, to make room."""
    release_memory()
    model, strays = load_with_strays(saved, dtype, device)
    if strays:
        raise SavedWrongly(f"loaded again, its weight {strays[0]} has no counterpart")
    return check_reading(model, wanted)


def check_reading(loaded_again: Any, wanted: Reading) -> Reading:
    found = read(loaded_again, wanted.tokens)
    apart = fmean(abs(one - other) for one, other in zip(found.log_probs, wanted.log_probs, strict=True))
    low = max(_LOW_TOLERANCE, -_LOW_SHARE * fmean(wanted.log_probs))
    if apart > (tolerance := _FLOAT32_TOLERANCE if found.is_float32 and wanted.is_float32 else low):
        raise SavedWrongly(
            f"loaded again, its log-probabilities are {apart:.3f} nats a token from the policy's, and rounding "
            f"explains {tolerance:.2f} at most"
        )
    return found


def updates_of(base: FrozenBase, adapter: Parameters, gates: Sequence[float] = (1.0,)) -> dict[str, torch.Tensor]:
    """What a plain adapter adds to each layer's output for one fixed input. It needs none of the base's weights.

    `gates` are a joint run's, one for each of its factors.
    """
    updates = {}
    for name, layer in load_adapted(base.skeleton(), adapter).get_base_model().named_modules():
        if "default" in getattr(layer, "lora_A", ()):
            down, up = (part["default"].weight.flatten(1) for part in (layer.lora_A, layer.lora_B))
        elif "default" in getattr(layer, "lora_embedding_A", ()):
            down, up = layer.lora_embedding_A["default"], layer.lora_embedding_B["default"]
        else:
            continue
        inputs = torch.randn(down.shape[1], generator=torch.Generator().manual_seed(0))
        hidden = (down.float() @ inputs) * torch.tensor(gates).repeat_interleave(len(down) // len(gates))
        updates[name] = layer.scaling["default"] * (up.float() @ hidden)
    return updates


def check_adapter(base: FrozenBase, folder: Path, parts: Sequence[Mapping[str, torch.Tensor]]) -> None:
    """The saved adapter's updates must be the sum of these."""
    found = updates_of(base, inspect(Source(str(folder))))
    for name in sorted({*found, *(name for part in parts for name in part)}):
        terms = [part[name] for part in parts if name in part]
        if name not in found or (found[name] - sum(terms)).norm() > 1e-3 * sum(term.norm() for term in terms):
            raise SavedWrongly(f"loaded again, it changes the layer {name} in another way")
