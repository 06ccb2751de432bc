"""Samples with transformers' models in this process, a token at a time. It serves any policy, MOD's mixtures too."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from palm_engine.generation.decoders import decoder_for
from palm_engine.generation.gated_lora import Gating
from palm_engine.generation.lean_lora import lean_lora
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.policies import load_policy
from palm_engine.generation.sampling import Decoding, Mixture, Rollout, Seed, Tokens, diverged
from palm_engine.generation.scoring import kl_divergence
from palm_engine.inputs.model_shape import ModelShape
from palm_engine.spec import Jobs

_CPU_BYTES = 2**30
_MAX_BATCH = 512

Models = Sequence[tuple[float, Any]]
"""Loaded models, each with its share of the logits."""


@dataclass(frozen=True)
class TransformersSampler:
    base: FrozenBase
    jobs: Jobs

    def sample(
        self,
        policies: Sequence[Mixture],
        prompts: Sequence[Tokens],
        seeds: Sequence[Seed],
        decoding: Decoding,
        progress: Callable[[int], None],
    ) -> Iterator[list[Rollout]]:
        for index, policy in enumerate(policies):
            base = self.base.view()
            models = [(share, load_policy(self.base, parameters)) for share, parameters in policy] or [(1.0, base)]
            rollouts: list[Rollout] = []
            size = batch_size_for(self.jobs, base, len(policy) + 1, prompts, decoding.max_tokens)
            for batch in sample_batches(models, prompts, seeds, decoding, size, base if policy else None):
                rollouts += batch
                progress(index * len(prompts) + len(rollouts))
            # A full model must be gone before the next is loaded.
            del models
            yield rollouts


def batch_size_for(jobs: Jobs, model: Any, caches: int, prompts: Sequence[Tokens], new_tokens: int) -> int:
    """A token costs the host the same whatever the batch, so a batch is as large as the memory to spare allows."""
    if jobs.sampling_batch_size:
        return jobs.sampling_batch_size
    spare = _CPU_BYTES
    if model.device.type == "cuda":
        torch.cuda.empty_cache()
        spare = torch.cuda.mem_get_info(model.device)[0] // 2
    shape = ModelShape.of(model.config.to_dict())
    each = shape.sampling_bytes(max(map(len, prompts)), new_tokens, caches, model.dtype.itemsize) if shape else spare
    # A power of two seldom changes with the free memory, and a resumed run then rounds as it did before.
    fitting = 2 ** int(math.log2(max(1, spare // each)))
    return max(jobs.micro_batch_size, min(fitting, _MAX_BATCH))


def sample_batches(
    models: Models,
    prompts: Sequence[Tokens],
    seeds: Sequence[Seed],
    decoding: Decoding,
    batch_size: int,
    reference: Any = None,
    record: bool = False,
    gating: Gating | None = None,
) -> Iterator[list[Rollout]]:
    """Each response draws on its own seed, so it depends on neither the batch size nor the number of processes."""
    for start in range(0, len(prompts), batch_size):
        rows = slice(start, start + batch_size)
        own = gating and gating.of(range(len(prompts))[rows])
        yield _sample_batch(models, prompts[rows], seeds[rows], decoding, reference, record, own)


def choose(log_probs: torch.Tensor, uniform: torch.Tensor, decoding: Decoding) -> torch.Tensor:
    """Inverts the cumulative distribution in the vocabulary's order, so that like policies choose alike."""
    if decoding.greedy:
        return log_probs.argmax(dim=-1)
    candidates = None
    if decoding.top_k or decoding.top_p < 1:
        likeliest, candidates = log_probs.topk(min(decoding.top_k or log_probs.shape[-1], log_probs.shape[-1]))
        shares = likeliest.softmax(dim=-1)
        if decoding.top_p < 1:
            shares = shares.masked_fill(shares.cumsum(dim=-1) - shares >= decoding.top_p, 0)
        candidates, order = candidates.sort(dim=-1)
        shares = shares.gather(-1, order)
    else:
        shares = log_probs.exp()
    cumulative = shares.double().cumsum(dim=-1)
    place = torch.searchsorted(cumulative, (1 - uniform[:, None]) * cumulative[:, -1:])
    return (place if candidates is None else candidates.gather(-1, place))[:, 0]


def _sample_batch(
    mixture: Models,
    prompts: Sequence[Tokens],
    seeds: Sequence[Seed],
    decoding: Decoding,
    reference: Any,
    record: bool,
    gating: Gating | None,
) -> list[Rollout]:
    models = [model for _, model in mixture] + ([] if reference is None else [reference])
    device = models[0].device
    uniforms = np.stack([np.random.default_rng(list(seed)).random(decoding.max_tokens) for seed in seeds])
    rollouts = [Rollout() for _ in prompts]
    active = list(range(len(prompts)))
    with torch.no_grad(), lean_lora(models), decoder_for(models, record, gating) as decoder:
        logits = decoder.start(prompts, decoding.max_tokens)
        for position in range(decoding.max_tokens):
            mixed = sum(share * each.float() for (share, _), each in zip(mixture, logits, strict=False))
            log_probs = torch.log_softmax(mixed / decoding.temperature, dim=-1)
            # One NaN or +inf among the logits spoils the whole row.
            if log_probs[:, 0].isnan().any():
                raise diverged("the policy's logits")
            tokens = choose(log_probs, torch.as_tensor(uniforms[active, position], device=device), decoding)
            chosen = log_probs.gather(-1, tokens[:, None])[:, 0].tolist()
            kls = [0.0] * len(active)
            if reference is not None:
                kls = kl_divergence(log_probs, (logits[-1].float() / decoding.temperature).log_softmax(dim=-1)).tolist()
            for row, token, log_prob, kl in zip(active, tokens.tolist(), chosen, kls, strict=True):
                rollouts[row].token_ids.append(token)
                rollouts[row].log_probs.append(log_prob)
                rollouts[row].kl += kl
            going_on = [at for at, row in enumerate(active) if not decoding.has_ended(rollouts[row].token_ids)]
            if not going_on or position + 1 == decoding.max_tokens:
                break
            active = [active[at] for at in going_on]
            logits = decoder.advance(torch.tensor(going_on, device=device), tokens[going_on])
        for rollout, states in zip(rollouts, decoder.states() or [], strict=False):
            rollout.states = states
    return rollouts
