"""What a Python reward is called with: PALM's own arguments, or those of TRL's GRPOTrainer.

Each is made only if the function takes it, and is a copy, so that a function that edits its arguments cannot change
what the next reward reads.
"""

import sys
from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from types import SimpleNamespace
from typing import Any

from palm_engine.rewards.base import Batch

Arguments = dict[str, Callable[[Batch], Any]]

RESPONSE_ARGUMENTS = ("prompts", "completions", "completion_ids")
# GRPOTrainer passes every column but these.
_HIDDEN_COLUMNS = ("prompt", "completion", "completion_ids")

PALM_ARGUMENTS: Arguments = {
    "prompts": lambda batch: [deepcopy(prompt.messages) for prompt in batch.prompts],
    "completions": lambda batch: [[{"role": "assistant", "content": response}] for response in batch.responses],
    "completion_ids": lambda batch: [list(ids) for ids in batch.token_ids],
    "answer": lambda batch: [prompt.answer for prompt in batch.prompts],
    "solution": lambda batch: [prompt.answer for prompt in batch.prompts],
    "truncated": lambda batch: list(batch.truncated),
    "max_tokens": lambda batch: batch.max_tokens,
}


def trl_arguments(columns: Iterable[str], steps: int, *, always_messages: bool) -> Arguments:
    """`columns` are those of all prompts, so that a batch of rows that lack one still gets it, as None."""
    return {name: partial(_column, name) for name in columns if name not in _HIDDEN_COLUMNS} | {
        "prompts": partial(_prompts, always_messages),
        "completions": partial(_completions, always_messages),
        "completion_ids": lambda batch: [list(each.completion_ids) for each in batch.sampled],
        "trainer_state": lambda batch: batch.trainer.get("trainer_state") or _final_state(steps),
        "log_metric": lambda batch: batch.trainer.get("log_metric", _log_nothing),
        "log_extra": lambda batch: batch.trainer.get("log_extra", _log_nothing),
    }


def _column(name: str, batch: Batch) -> list[Any]:
    return [deepcopy((prompt.columns or {}).get(name)) for prompt in batch.prompts]


def _prompts(always_messages: bool, batch: Batch) -> list[Any]:
    return [deepcopy(each.messages) if always_messages or each.text is None else each.text for each in batch.prompts]


def _completions(always_messages: bool, batch: Batch) -> list[Any]:
    completions: list[Any] = []
    for prompt, sampled in zip(batch.prompts, batch.sampled, strict=True):
        if prompt.text is not None and not always_messages:
            completions.append(sampled.text)
        elif getattr(batch.tokenizer, "response_template", None) or getattr(batch.tokenizer, "response_schema", None):
            from trl.chat_template_utils import parse_response

            # Such a tokenizer puts the thought and the tool calls in fields of their own.
            ids, prefix = list(sampled.completion_ids), list(sampled.prompt_ids)
            completions.append([parse_response(batch.tokenizer, ids, prefix=prefix, tools=prompt.tools)])
        else:
            completions.append([{"role": "assistant", "content": sampled.text}])
    return completions


def _final_state(steps: int) -> Any:
    """Outside training, a reward that changes with the step scores every policy as it does at the end."""
    state = {"epoch": 1.0, "global_step": steps, "max_steps": steps, "num_train_epochs": 1}
    # Hosted policies are scored without transformers, even where it is installed, as importing it takes seconds.
    if sys.modules.get("transformers") is None:
        return SimpleNamespace(**state, log_history=[], is_local_process_zero=True, is_world_process_zero=True)
    from transformers import TrainerState

    return TrainerState(**state)


def _log_nothing(name: str, value: Any) -> None:
    """Only training has a log."""
