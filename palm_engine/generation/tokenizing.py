"""Prompts in the model's tokens, without those that are too long."""

import inspect
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from jinja2 import TemplateError

from palm_engine.core.errors import InputError
from palm_engine.generation.models import FrozenBase
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.records.reports import Sources
from palm_engine.records.system_messages import with_policy_system
from palm_engine.rewards import Batch, Sampled
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace

# Some chat templates, such as Llama 3.2's, put today's date in the prompt. Runs on different days must read the same.
_TEMPLATE_DATE = date(2024, 7, 26)


@dataclass(frozen=True)
class TokenizedPrompt:
    prompt: Prompt
    token_ids: tuple[int, ...]


@dataclass(frozen=True)
class TokenizedPrompts:
    kept: list[TokenizedPrompt]
    warnings: list[str]


def training_prompts(workspace: Workspace, base: FrozenBase, sources: Sources) -> TokenizedPrompts:
    found = _fitting(workspace, base, sources.train_prompts, "training", workspace.spec.training.max_tokens, least=1)
    if (token := base.turn_end_id) is not None and token not in base.stop_ids:
        found.warnings.append(
            f"the chat template ends a turn with {base.tokenizer.decode([token])}, at which this model's answers do "
            f"not stop; to stop there, set training.stopTokenIds: [{token}]"
        )
    template, prompts = str(base.tokenizer.chat_template), workspace.spec.prompts
    given = [*prompts.chat_template_kwargs, *(["tools"] if any(each.prompt.tools for each in found.kept) else [])]
    if unread := [name for name in given if name not in template]:
        found.warnings.append(
            f"the chat template never reads {', '.join(unread)}, so the model sees no difference; "
            "remove that, or set a prompts.chatTemplate that reads it"
        )
    return found


def evaluation_prompts(workspace: Workspace, base: FrozenBase, sources: Sources) -> TokenizedPrompts:
    response = workspace.spec.evaluation.max_tokens or workspace.spec.training.max_tokens
    return _fitting(workspace, base, sources.evaluation_prompts, "evaluation", response, least=2)


def with_system(
    spec: PortfolioSpec, base: FrozenBase, questions: Sequence[TokenizedPrompt], system: str | None, response: int
) -> list[tuple[int, ...]]:
    """What a policy with this system message reads, which must leave room for a response of this many tokens."""
    bare = [each.token_ids for each in questions]
    if not system:
        return bare
    prompted = [replace(each.prompt, messages=with_policy_system(each.prompt.messages, system)) for each in questions]
    asked = [each.token_ids for each in tokenize(base.tokenizer, prompted, spec.prompts.chat_template_kwargs)]
    if asked == bare:
        raise InputError("policies[].system: the model's chat template leaves system messages out; give another")
    longest = max(map(len, asked)) + response
    if base.context and longest > base.context:
        raise InputError(
            f"policies[].system: with this message, a prompt and its response take up to {longest:,} tokens, and "
            f"the model's context is {base.context:,}; shorten it, or lower prompts.maxTokens"
        )
    return asked


def drawn(count: int, among: int, seed: int) -> list[int]:
    """`count` indices below `among`, in a new random order each time round."""
    generator = np.random.default_rng(seed)
    rounds = [generator.permutation(among) for _ in range(-(-count // among))]
    return [int(index) for index in np.concatenate(rounds)[:count]]


def batch_of(base: FrozenBase, questions: list[TokenizedPrompt], responses: list[list[int]], max_tokens: int) -> Batch:
    """What the rewards read. The token or the stop string that ends an answer is no part of its text."""
    bodies = [ids[:-1] if ids[-1] in base.stop_ids else ids for ids in responses]
    written = [base.tokenizer.decode(ids, skip_special_tokens=True) for ids in bodies]
    texts = [base.stop_strings.cut(text) for text in written]
    truncated = [ids[-1] not in base.stop_ids and not base.stop_strings.reached(ids) for ids in responses]
    sampled = list(map(Sampled, [question.token_ids for question in questions], responses, written))
    prompts = [question.prompt for question in questions]
    return Batch(prompts, texts, bodies, truncated, max_tokens, sampled, base.tokenizer)


def _fitting(
    workspace: Workspace, base: FrozenBase, digest: str, use: str, response: int, least: int
) -> TokenizedPrompts:
    limit = workspace.spec.prompts.max_tokens
    cause, fix = f"prompts.maxTokens ({limit})", "raise it"
    if base.context is not None and base.context - response < limit:
        limit = max(0, base.context - response)
        cause = f"the {limit} tokens that the model's context ({base.context}) leaves beside a response"
        fix = f"lower {use}.maxTokens"
    every = _tokenized(
        base.tokenizer, workspace.store.url, digest, json.dumps(workspace.spec.prompts.chat_template_kwargs)
    )
    kept = [question for question in every if len(question.token_ids) <= limit]
    too_long = f"{len(every) - len(kept):,} of {len(every):,} {use} prompts are longer than {cause}"
    if len(kept) < least:
        raise InputError(f"{too_long}, which leaves too few; {fix}")
    return TokenizedPrompts(
        kept, [f"{too_long}, and were left out; to use them, {fix}."] if len(kept) < len(every) else []
    )


@lru_cache(maxsize=2)
def _tokenized(tokenizer: Any, store: str, digest: str, variables_json: str) -> list[TokenizedPrompt]:
    return tokenize(tokenizer, stored_prompts(Store(store), digest), json.loads(variables_json))


def tokenize(tokenizer: Any, prompts: Sequence[Prompt], variables: dict[str, Any]) -> list[TokenizedPrompt]:
    """`variables` are for the chat template."""
    if taken := sorted(variables.keys() & {"messages", *inspect.signature(tokenizer.apply_chat_template).parameters}):
        raise InputError(f"prompts.chatTemplateKwargs: {taken[0]} is not a template variable; remove it")
    variables = {"strftime_now": _TEMPLATE_DATE.strftime} | variables
    texts: list[str] = []
    try:
        for tools, alike in groupby(prompts, key=lambda prompt: prompt.tools):
            conversations = [list(prompt.messages) for prompt in alike]
            texts += tokenizer.apply_chat_template(
                conversations, tools=tools, add_generation_prompt=True, tokenize=False, **variables
            )
    except TemplateError as error:
        raise InputError(f"prompts: the model's chat template refuses one: {error}") from None
    token_ids = tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
    return [TokenizedPrompt(prompt, tuple(ids)) for prompt, ids in zip(prompts, token_ids, strict=True)]
