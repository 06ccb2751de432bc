"""A transformer's sizes, read from its `config.json`, and the memory that follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from palm_engine.spec import PortfolioSpec

# For each row, drawing a token holds the logits a few times in float32 and twice in float64.
_BYTES_PER_LOGIT = 32


def context_of(config: Mapping[str, Any]) -> int | None:
    """The most tokens in a prompt and its response."""
    text = config.get("text_config") or config
    longest = longrope_switch(config) or text.get("max_position_embeddings") or text.get("n_positions")
    return longest if type(longest) is int else None


def longrope_notes(spec: PortfolioSpec, switch: int | None) -> list[str]:
    if not switch or (spec.serving.max_model_length or switch + 1) <= switch:
        return []
    return [
        f"with a longer context than {switch} tokens vLLM scales this model's positions otherwise than training "
        f"does; set serving.maxModelLength to {switch} or less"
    ]


def longrope_switch(config: Mapping[str, Any]) -> int | None:
    """LongRoPE rescales every position of a batch once one row is longer than this, so rows would sway each other."""
    text = config.get("text_config") or config
    rope = text.get("rope_parameters") or text.get("rope_scaling") or {}
    if (rope.get("rope_type") or rope.get("type")) not in ("longrope", "su"):
        return None
    switch = rope.get("original_max_position_embeddings") or text.get("original_max_position_embeddings")
    return switch if type(switch) is int else None


@dataclass(frozen=True)
class ModelShape:
    vocabulary: int
    hidden: int
    blocks: int
    heads: int
    key_heads: int
    head_size: int
    inner: int
    """The width of a block's feed-forward part, over the experts that a token passes."""
    all_inner: int
    """The same over all of the experts."""
    gated: bool
    tied: bool

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self | None:
        """None if the configuration does not give the sizes under any usual name."""
        text = config.get("text_config") or config

        def size(*names: str) -> int:
            return next((text[name] for name in names if type(text.get(name)) is int and text[name] > 0), 0)

        hidden, blocks = (
            size("hidden_size", "n_embd", "d_model", "dim"),
            size("num_hidden_layers", "n_layer", "n_layers"),
        )
        if not (hidden and blocks and size("vocab_size")):
            return None
        heads = size("num_attention_heads", "n_head", "n_heads") or 1
        inner = size("intermediate_size", "n_inner", "ffn_dim", "hidden_dim") or 4 * hidden
        expert = size("moe_intermediate_size") or inner
        shared = size("shared_expert_intermediate_size") or size("n_shared_experts") * expert
        experts = size("num_experts", "num_local_experts", "n_routed_experts")
        return cls(
            vocabulary=size("vocab_size"),
            hidden=hidden,
            blocks=blocks,
            heads=heads,
            key_heads=size("num_key_value_heads") or heads,
            head_size=size("head_dim") or max(1, hidden // heads),
            inner=shared + expert * (size("num_experts_per_tok") or 1) if experts else inner,
            all_inner=shared + expert * experts if experts else inner,
            # The families that came with these two settings all have three matrices in the feed-forward part.
            gated="num_key_value_heads" in text or "rms_norm_eps" in text,
            tied=bool(config.get("tie_word_embeddings", text.get("tie_word_embeddings", True))),
        )

    @property
    def queries(self) -> int:
        return self.heads * self.head_size

    @property
    def keys(self) -> int:
        return self.key_heads * self.head_size

    def parameters(self, with_head: bool = True) -> int:
        block = self.hidden * (2 * self.queries + 2 * self.keys + (2 + self.gated) * self.all_inner)
        return self.blocks * block + self.vocabulary * self.hidden * (1 + (with_head and not self.tied))

    def cache_bytes(self, tokens: int, number_bytes: int) -> int:
        """One sequence's keys and values."""
        return 2 * self.blocks * self.keys * tokens * number_bytes

    def forward_bytes(self, tokens: int, number_bytes: int) -> int:
        """What one sequence needs in a pass without gradients, which holds one block's activations at a time."""
        return tokens * (4 * self.inner + 6 * self.hidden + tokens) * number_bytes

    def sampling_bytes(self, prompt: int, new_tokens: int, models: int, number_bytes: int) -> int:
        """For each row of a batch that this many models decode together."""
        caches = models * self.cache_bytes(prompt + new_tokens, number_bytes)
        return caches + self.forward_bytes(prompt, number_bytes) + self.vocabulary * _BYTES_PER_LOGIT
