"""The answers of a model behind an OpenAI-compatible API. Importing this loads no torch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError, RunError
from palm_engine.evaluation.evaluator import Answers, Evaluator
from palm_engine.evaluation.measurement import is_repetitive
from palm_engine.hosted.answering import Answer, Conversation, StoredAnswers, answer_all, answer_warnings
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.records.reports import Measurement
from palm_engine.records.system_messages import with_policy_system
from palm_engine.rewards import Batch, Sampled
from palm_engine.spec.training import GivenPolicy
from palm_engine.store.workspace import Workspace


def measure_hosted(
    evaluator: Evaluator, policy: GivenPolicy, prompts: list[Prompt] | None = None, tokenizer: Any = None
) -> Measurement:
    """With the base model's tokenizer, its answers are counted as the other policies' are."""
    workspace = evaluator.workspace
    evaluator.calibration(evaluator.raw_scale)
    prompts = prompts or stored_prompts(workspace.store, evaluator.sources.evaluation_prompts)
    answerer = HostedAnswerer(workspace, policy, tokenizer)
    # Answers are kept as they come, so parts can be long. Each ends with the endpoint partly idle.
    measured = evaluator.evaluate(answerer, prompts, part_size=64 * answerer.endpoint.concurrency)
    warnings = measured.warnings + answer_warnings(policy.name, answerer.answers)
    if not tokenizer and any(answer.tokens is None for answer in answerer.answers):
        warnings.append(
            f"The endpoint of {policy.name} does not count tokens, so its lengths are guessed from the text's bytes. "
            "Give spec.model to count every policy's answers with one tokenizer."
        )
    return measured.model_copy(update={"request_fields": answerer.accepted_fields(), "warnings": warnings})


class HostedAnswerer:
    def __init__(self, workspace: Workspace, policy: GivenPolicy, tokenizer: Any) -> None:
        assert policy.endpoint
        self._policy, self._tokenizer = policy, tokenizer
        training, evaluation = workspace.spec.training, workspace.spec.evaluation
        self._max_tokens, self._top_p = evaluation.max_tokens or training.max_tokens, training.top_p
        self._temperature = training.temperature if evaluation.temperature is None else evaluation.temperature
        self._stop = {"stop": stop} if (stop := workspace.spec.prompts.stop) else {}
        self.endpoint = policy.endpoint.model_copy(update={"options": self._stop | policy.endpoint.options})
        self._kept = StoredAnswers(workspace.store, f"answers/{digest(policy.endpoint.identity(), policy.system)}")
        self.answers: list[Answer] = []

    def accepted_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "temperature": self._temperature,
            **({"top_p": self._top_p} if self._top_p < 1 else {}),
            **self._stop,
        }
        refused = self._kept.refused
        fields |= {"max_completion_tokens": self._max_tokens} if "max_tokens" in refused else {}
        return {name: value for name, value in fields.items() if name not in refused}

    def answer(
        self, prompts: Sequence[Prompt], seeds: Sequence[Sequence[int]], progress: Callable[[int], None]
    ) -> Answers:
        # No provider promises the same answer for a seed, so a seed only names the answer among those that are kept.
        conversations = [
            Conversation(with_policy_system(prompt.messages, self._policy.system), int(digest(seed), 16), prompt.tools)
            for prompt, seed in zip(prompts, seeds, strict=True)
        ]
        try:
            answers = answer_all(
                self.endpoint,
                conversations,
                max_tokens=self._max_tokens,
                temperature=self._temperature,
                top_p=self._top_p,
                kept=self._kept,
                progress=progress,
            )
        except InputError as error:
            raise InputError(f"policy {self._policy.name!r}: {error}") from None
        except RunError as error:
            raise RunError(error.reason, f"policy {self._policy.name!r}: {error}") from None
        self.answers += answers
        texts, truncated = [answer.text for answer in answers], [answer.truncated for answer in answers]
        batch = Batch.of_texts(prompts, texts, [answer.tokens for answer in answers], truncated, self._max_tokens)
        if self._tokenizer:
            token_ids = self._tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
            sampled = [Sampled((), ids, text) for ids, text in zip(token_ids, texts, strict=True)]
            batch = replace(batch, token_ids=token_ids, sampled=sampled, tokenizer=self._tokenizer)
        return Answers(batch, [None] * len(texts), [is_repetitive(text.split()) for text in texts])
