"""Scores finished responses with one forward pass for each batch, in place of one for each token."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from palm_engine.generation.sampling import Tokens, diverged

# A pass holds a few float32 tensors with this many numbers, and the activations of this many tokens.
_MAX_LOGITS = {"cpu": 2**24, "cuda": 2**27}
_MAX_TOKENS = 16_384


def padded_inputs(model: Any, mask: torch.Tensor, **optional: Any) -> dict[str, Any]:
    """Positions that start after each row's padding, and the `optional` arguments, as far as the model takes them."""
    accepted = inspect.signature(model.forward).parameters
    optional = {"position_ids": (mask.cumsum(dim=1) - 1).clamp(min=0), **optional}
    return {name: value for name, value in optional.items() if name in accepted}


def kl_divergence(log_probs: torch.Tensor, reference_log_probs: torch.Tensor) -> torch.Tensor:
    """Between next-token distributions, which lie along the last dimension."""
    terms = log_probs.exp() * (log_probs - reference_log_probs)
    kl = terms.masked_fill(log_probs.isneginf(), 0).sum(dim=-1)
    if not kl.isfinite().all():
        raise diverged("the KL from the base model")
    return kl.clamp(min=0)


@torch.no_grad()  # type: ignore[untyped-decorator]
def score(
    policy: Any,
    reference: Any,
    prompts: Sequence[Tokens],
    responses: Sequence[Sequence[int]],
    temperature: float = 1.0,
    reference_prompts: Sequence[Tokens] | None = None,
) -> list[tuple[list[float], list[float], float]]:
    """For each response: its tokens' log-probabilities under the policy and under the reference, and its KL."""
    scored = {}
    for rows in _batches(policy, prompts, responses):
        width = max(len(responses[row]) for row in rows)
        ids, reference_ids = (
            torch.tensor(_padded(each, responses, rows, width), device=policy.device)
            for each in (prompts, reference_prompts or prompts)
        )
        own = _log_probs(policy, ids[:, :-1], width, temperature)
        base = _log_probs(reference, reference_ids[:, :-1], width, temperature)
        tokens = ids[:, -width:]
        kls = (kl_divergence(own, base) * (tokens >= 0)).sum(dim=1).tolist()
        own, base = (each.gather(-1, tokens.clamp(min=0)[..., None])[..., 0].tolist() for each in (own, base))
        for at, row in enumerate(rows):
            scored[row] = own[at][: len(responses[row])], base[at][: len(responses[row])], kls[at]
    return [scored[row] for row in range(len(prompts))]


def _padded(
    prompts: Sequence[Tokens], responses: Sequence[Sequence[int]], rows: list[int], width: int
) -> list[list[int]]:
    """All responses start in one column, with -1 before the prompts and after them."""
    start = max(len(prompts[row]) for row in rows)
    return [
        [-1] * (start - len(prompts[row])) + [*prompts[row], *responses[row]] + [-1] * (width - len(responses[row]))
        for row in rows
    ]


def _log_probs(model: Any, ids: torch.Tensor, width: int, temperature: float) -> torch.Tensor:
    mask = (ids >= 0).long()
    optional = padded_inputs(model, mask, logits_to_keep=width)
    logits = model(input_ids=ids.clamp(min=0), attention_mask=mask, use_cache=False, **optional).logits
    return (logits[:, -width:].float() / temperature).log_softmax(dim=-1)


def _batches(model: Any, prompts: Sequence[Tokens], responses: Sequence[Sequence[int]]) -> Iterator[list[int]]:
    """Responses of like length go together, the longest first, so that a lack of memory shows at once."""
    positions = _MAX_LOGITS[model.device.type] // model.config.get_text_config().vocab_size
    order = sorted(range(len(prompts)), key=lambda row: -len(responses[row]))
    longest_prompt = max(map(len, prompts), default=0)
    while order:
        width = len(responses[order[0]])
        size = max(1, min(positions // width, _MAX_TOKENS // (longest_prompt + width)))
        yield order[:size]
        order = order[size:]
