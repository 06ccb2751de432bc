"""Reward models and classifiers from the Hugging Face hub or a folder."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import TYPE_CHECKING, Any

import torch
from transformers import AutoConfig, AutoModelForSequenceClassification, AutoTokenizer
from transformers.integrations import deepspeed

from palm_engine.core.errors import InputError
from palm_engine.core.hardware import processor_has_bfloat16
from palm_engine.inputs.model_cache import location_of
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards.base import Batch
from palm_engine.rewards.beaver import LlamaForScore
from palm_engine.rewards.formats import Tokens, choose_encoder, choose_label
from palm_engine.spec import ModelReward

if TYPE_CHECKING:
    from palm_engine.rewards.adapters import Adapter

# Safe RLHF has published the same class under both names.
_SCORE_HEAD_NAMES = {"LlamaForScore", "LlamaModelForScore"}


class ModelScorer:
    """A whole copy of the model on this process's device, so that scoring never waits for another rank."""

    def __init__(
        self,
        reward: ModelReward,
        location: str,
        revision: str | None,
        *,
        base: tuple[str, str | None] | None = None,
        may_use_gpu: bool = True,
    ) -> None:
        """`base` is the location and the revision of the model that the reward adapts, if it is a LoRA adapter."""
        trusted = reward.trust_remote_code or bool(reward.base and reward.base.trust_remote_code)
        location, base = location_of(location, revision), base and (location_of(*base), base[1])
        tokenizer, adapter = (location, revision), None
        if base:
            from palm_engine.rewards.adapters import Adapter

            adapter = Adapter(reward.name, location, revision)
            tokenizer = tokenizer if adapter.has_tokenizer else base
            location, revision = base
        source = {"revision": revision, "trust_remote_code": trusted}
        # Whatever can be wrong in the manifest shows before the weights are fetched.
        with _naming_remote_code(reward):
            config = AutoConfig.from_pretrained(location, **source)
            self._tokenizer = AutoTokenizer.from_pretrained(
                tokenizer[0], revision=tokenizer[1], trust_remote_code=trusted, truncation_side="left"
            )
        if adapter and adapter.labels:
            config.num_labels = adapter.labels
        if has_score_head := not _SCORE_HEAD_NAMES.isdisjoint(config.architectures or []):
            config.num_labels = getattr(config, "score_dim", 1)
        if not (adapter and adapter.labels):
            _refuse_a_language_model(reward, config)
        self._encode = choose_encoder(
            reward, has_score_head=has_score_head, has_template=bool(self._tokenizer.chat_template)
        )
        self._label = choose_label(reward, [config.id2label[index] for index in range(config.num_labels)])
        self._batch_size, self._gives_probability = reward.batch_size, reward.score == "probability"
        if self._gives_probability and config.problem_type == "regression" and config.num_labels > 1:
            raise InputError(f"model.score: {reward.name} is a regression model, with no probabilities; remove this")
        architecture = LlamaForScore if has_score_head else AutoModelForSequenceClassification
        # cuDNN builds a plan for each new shape of attention, and nearly every batch has one.
        torch.backends.cuda.enable_cudnn_sdp(False)
        on_gpu = may_use_gpu and torch.cuda.is_available()
        device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
        self._model = _load(reward, architecture, location, config, device, source, adapter)
        self._limit = _token_limit(reward, self._model, self._tokenizer)
        self._inputs = inspect.signature(self._model.forward).parameters
        self._config = self._model.config.get_text_config()
        self._config.use_cache = False
        padding = getattr(self._config, "pad_token_id", None)
        if adapter and padding is None:
            # TRL trains with the tokenizer's, and so scores the last token that is no padding.
            padding = self._tokenizer.pad_token_id
        self._own_padding = padding if padding in range(self._config.vocab_size) else None

    def __call__(self, batch: Batch) -> list[float]:
        rows = [self._tokens(row, text) for row, text in zip(batch.prompts, batch.responses, strict=True)]
        # Like lengths together waste the least on padding; the longest first, so that memory runs out at once or never.
        order = sorted(range(len(rows)), key=lambda index: -len(rows[index]["input_ids"]))
        scores: dict[int, float] = {}
        for start in range(0, len(order), self._batch_size):
            chosen = order[start : start + self._batch_size]
            scores.update(zip(chosen, self._score([rows[index] for index in chosen]), strict=True))
        return [scores[index] for index in range(len(rows))]

    def _tokens(self, prompt: Prompt, response: str) -> Tokens:
        tokens = self._encode(self._tokenizer, prompt, response, self._limit)
        if not tokens["input_ids"]:
            # An empty response, to a tokenizer that adds nothing of its own.
            tokens = {name: [0] for name in tokens} | {"input_ids": [self._tokenizer.eos_token_id or 0]}
        return tokens | {"attention_mask": [1] * len(tokens["input_ids"])}

    def _score(self, rows: list[Tokens]) -> list[float]:
        # A decoder scores its last token that is not padding. If it has no padding token, any that ends no row will do.
        ends = {row["input_ids"][-1] for row in rows}
        padding = self._own_padding if self._own_padding is not None else next(i for i in count() if i not in ends)
        self._config.pad_token_id = padding
        device, width = self._model.device, max(len(row["input_ids"]) for row in rows)
        # On the right, so that every token has the position that it would have alone.
        inputs = {
            name: torch.tensor(
                [row[name] + [padding if name == "input_ids" else 0] * (width - len(row[name])) for row in rows],
                device=device,
            )
            for name in rows[0]
            if name in self._inputs
        }
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            outputs = self._model(**inputs).logits.reshape(len(rows), -1).float()
        if self._gives_probability:
            independent = outputs.shape[1] == 1 or self._model.config.problem_type == "multi_label_classification"
            outputs = outputs.sigmoid() if independent else outputs.softmax(dim=1)
        scores: list[float] = outputs[:, self._label].tolist()
        return scores


def number_type(device: torch.device, stored: torch.dtype | None) -> torch.dtype:
    """bfloat16 only where the hardware has it: emulated, it is several times slower than float32."""
    if device.type == "cpu":
        return torch.bfloat16 if stored == torch.bfloat16 and processor_has_bfloat16() else torch.float32
    if torch.cuda.is_bf16_supported(including_emulation=False):
        return torch.bfloat16
    # A model that was not trained in float16 may overflow it.
    return torch.float16 if stored == torch.float16 else torch.float32


def _load(
    reward: ModelReward,
    architecture: Any,
    location: str,
    config: Any,
    device: torch.device,
    source: dict[str, Any],
    adapter: "Adapter | None",
) -> Any:
    with _naming_remote_code(reward), _outside_zero3():
        model, loading = architecture.from_pretrained(
            location,
            config=config,
            dtype=number_type(device, config.dtype),
            device_map={"": device},
            output_loading_info=True,
            # An adapter's head may have other labels than the one that it replaces.
            ignore_mismatched_sizes=adapter is not None,
            **source,
        )
    unloaded = [*loading["missing_keys"], *(mismatch[0] for mismatch in loading["mismatched_keys"])]
    if missing := sorted(name for name in unloaded if not (adapter and adapter.holds(name))):
        fix = "" if reward.trust_remote_code else ", or set trustRemoteCode if it needs its own code"
        raise InputError(
            f"model.name: {reward.name} has no weights for {', '.join(missing[:3])}, so its scores would be random; "
            f"give a reward model or a classifier{fix}"
        )
    return (adapter.applied_to(model) if adapter else model).eval().requires_grad_(False)


def _refuse_a_language_model(reward: ModelReward, config: Any) -> None:
    # Some reward models are saved under their base model's class; those have one label, or code of their own.
    if config.num_labels == 1 or reward.trust_remote_code:
        return
    if any(name.endswith(("ForCausalLM", "LMHeadModel", "ForMaskedLM")) for name in config.architectures or []):
        raise InputError(f"model.name: {reward.name} is a language model; give a reward model or a classifier")


def _token_limit(reward: ModelReward, model: Any, tokenizer: Any) -> int:
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    for name, table in model.named_modules():
        # RoBERTa and its relatives number the positions from just after the padding token's id.
        if name.endswith("position_embeddings") and getattr(table, "padding_idx", None) is not None:
            positions -= table.padding_idx + 1
            break
    # A tokenizer without a limit reports a number too large for its own truncation.
    return int(min(reward.max_tokens or tokenizer.model_max_length, positions if positions > 0 else 2**20))


@contextmanager
def _naming_remote_code(reward: ModelReward) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "trust_remote_code" not in str(error):
            raise
        raise InputError(
            f"model.trustRemoteCode: {reward.name} comes with Python code of its own; set this to true to run it"
        ) from None


@contextmanager
def _outside_zero3() -> Iterator[None]:
    """Once a ZeRO-3 trainer is set up, transformers partitions every model that it loads, which needs an engine."""
    trainers = deepspeed._hf_deepspeed_config_weak_ref
    deepspeed.unset_hf_deepspeed_config()
    try:
        yield
    finally:
        deepspeed._hf_deepspeed_config_weak_ref = trainers
