"""Scores finished responses with one forward pass for each batch, in place of one for each token."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from palm_engine.generation.sampling import Tokens, diverged

# A pass holds the activations of this many tokens, and then a few float32 tensors with this many logits.
_MAX_TOKENS = {"cpu": 2**10, "cuda": 2**14}
_MAX_LOGITS = {"cpu": 2**24, "cuda": 2**27}

_Reader = Callable[[slice], torch.Tensor]
"""Gives a model's logits for some of a batch's response tokens, which are numbered row after row."""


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
        lengths = [len(responses[row]) for row in rows]
        ids, reference_ids = (
            torch.tensor(_padded(each, responses, rows, max(lengths)), device=policy.device)
            for each in (prompts, reference_prompts or prompts)
        )
        is_real = ids[:, -max(lengths) :] >= 0
        tokens = ids[:, -max(lengths) :][is_real]
        readers = _logits_reader(policy, ids, is_real), _logits_reader(reference, reference_ids, is_real)
        size = max(1, _MAX_LOGITS[policy.device.type] // policy.config.get_text_config().vocab_size)
        pieces = [
            _score_piece(readers, tokens, slice(at, at + size), temperature) for at in range(0, len(tokens), size)
        ]
        for row, (own, base, kl) in zip(rows, torch.cat(pieces, dim=1).cpu().split(lengths, dim=1), strict=True):
            scored[row] = own.tolist(), base.tolist(), float(kl.sum())
    return [scored[row] for row in range(len(prompts))]


def _score_piece(readers: Sequence[_Reader], tokens: torch.Tensor, piece: slice, temperature: float) -> torch.Tensor:
    own, base = ((logits_of(piece).float() / temperature).log_softmax(dim=-1) for logits_of in readers)
    chosen = [each.gather(-1, tokens[piece, None])[:, 0] for each in (own, base)]
    return torch.stack([*chosen, kl_divergence(own, base)])


def _padded(
    prompts: Sequence[Tokens], responses: Sequence[Sequence[int]], rows: list[int], width: int
) -> list[list[int]]:
    """All responses start in one column, with -1 before the prompts and after them."""
    start = max(len(prompts[row]) for row in rows)
    return [
        [-1] * (start - len(prompts[row])) + [*prompts[row], *responses[row]] + [-1] * (width - len(responses[row]))
        for row in rows
    ]


def _logits_reader(model: Any, ids: torch.Tensor, is_real: torch.Tensor) -> _Reader:
    """One pass keeps the output layer's inputs, because a long response's logits would take many gigabytes at once."""
    head, width = model.get_output_embeddings(), is_real.shape[1]
    kept: list[torch.Tensor] = []

    def keep(hidden: torch.Tensor) -> torch.Tensor:
        kept.append(hidden)
        return hidden[:, -1:]

    def forward(ids: torch.Tensor, to_head: Callable[[torch.Tensor], torch.Tensor]) -> torch.Tensor:
        mask = (ids >= 0).long()
        optional = padded_inputs(model, mask, logits_to_keep=width)
        with head.register_forward_pre_hook(lambda _, inputs: to_head(inputs[0])):
            return model(input_ids=ids.clamp(min=0), attention_mask=mask, use_cache=False, **optional).logits

    logits = forward(ids[:, :-1], keep)
    if not kept:
        # The model multiplies by the layer's weights itself.
        return lambda piece: logits[:, -width:][is_real][piece]
    states = kept[0][:, -width:][is_real]
    if torch.equal(logits.float(), head(kept[0][:, -1:]).float()):
        return lambda piece: head(states[piece])
    # Some families then cap or scale their logits. A pass over one token does that to whatever the layer is given.
    return lambda piece: forward(ids.new_zeros(1, 1), lambda _: states[None, piece])[0]


def _batches(model: Any, prompts: Sequence[Tokens], responses: Sequence[Sequence[int]]) -> Iterator[list[int]]:
    """Responses of like length go together, the longest first, so that a lack of memory shows at once."""
    order = sorted(range(len(prompts)), key=lambda row: -len(responses[row]))
    longest_prompt = max(map(len, prompts), default=0)
    while order:
        width = len(responses[order[0]])
        size = max(1, _MAX_TOKENS[model.device.type] // (longest_prompt + width))
        yield order[:size]
        order = order[size:]
