"""Samples and scores responses: the base model's, for the reward scale, and each policy's, for its value."""

import math
from collections.abc import Callable, Sequence

from palm_engine.core.digests import digest
from palm_engine.core.tasks import Task
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.measurement import is_repetitive, measure
from palm_engine.evaluation.skipped import require_scores, scores_of, skipping_warnings
from palm_engine.evaluation.stored_scores import response_key, sampling_name, store_part, store_whole, stored_responses
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.sampling import Decoding, Mixture, Purpose, Seed, evaluation_decoding, training_decoding
from palm_engine.generation.tokenizing import TokenizedPrompt, batch_of, drawn, evaluation_prompts, training_prompts
from palm_engine.generation.vllm_sampler import sampler_for
from palm_engine.records.reports import Measurement, Response, Responses, Sources
from palm_engine.rewards import load_rewards, needs_columns, score_warnings
from palm_engine.rewards.base import last_question
from palm_engine.store.workspace import Workspace

# Scores are stored after this many responses, which is the most that a preemption loses.
RESPONSES_PER_PART = 512


class Evaluator:
    def __init__(self, workspace: Workspace, task: Task, sources: Sources, base: FrozenBase) -> None:
        self._workspace, self._task, self._sources, self._base = workspace, task, sources, base
        # Found first, so that too few prompts fail before the training and not after it.
        self.questions = evaluation_prompts(workspace, base, sources)
        self.reward_warnings: list[str] = []
        """What the base model's responses show about the rewards."""

    def calibration(self) -> Calibration:
        """Measured once, by the first task that misses it."""
        store, key = self._workspace.store, calibration_key(self._task.calibration)
        if stored := store.read(key, Calibration):
            return stored
        measured = self._calibrate()
        # A worker of the first release takes no lease, and runs may already be using the one that it stored.
        if stored := store.read(key, Calibration):
            return stored
        store.write(key, measured)
        return measured

    def evaluate(self, mixture: Mixture) -> Measurement:
        """Only the responses that the store lacks are sampled."""
        spec, store, task = self._workspace.spec, self._workspace.store, self._task
        calibration, sampling = self.calibration(), sampling_name(spec)
        wanted = self._keyed(self._asked())
        known = stored_responses(store, task.policy, sampling, self._with_keys)
        missing = [key for key in wanted if key not in known]
        for start in range(0, len(missing), RESPONSES_PER_PART):
            keys = missing[start : start + RESPONSES_PER_PART]
            # From the prompt and not its place, so that adding prompts changes no other's response.
            seeds = [(Purpose.EVALUATION, spec.evaluation.seed, int(key, 16)) for key in keys]
            questions, decoding = [wanted[key] for key in keys], evaluation_decoding(spec, self._base)
            answered = self._answer(
                mixture, questions, seeds, decoding, self._progress("evaluating", start, len(missing))
            )
            part = [response.model_copy(update={"key": key}) for key, response in zip(keys, answered, strict=True)]
            store_part(store, task.id, Responses(responses=part, sampling=sampling))
            known |= {response.key: response for response in part}
        responses = [known[key] for key in wanted]
        store_whole(store, task.id, Responses(responses=responses, sampling=sampling))
        names, per_prompt = spec.objective_names, spec.evaluation.samples_per_prompt
        require_scores(names, responses, per_prompt, "evaluation", "add such prompts")
        measured = measure(responses, per_prompt, calibration, spec.training.beta)
        measured = measured.model_copy(update={"stop_token_ids": list(evaluation_decoding(spec, self._base).stop_ids)})
        if not (mixture and needs_columns(spec)):
            return measured
        of_the_base = stored_responses(store, f"b{task.calibration}", sampling, self._with_keys)
        return measured.model_copy(update={"warnings": skipping_warnings(task.policy, names, responses, of_the_base)})

    def _asked(self) -> list[TokenizedPrompt]:
        """A round must be a random sample even if the user's file is sorted, so the prompts' hashes give the order."""
        if self._task.prompt_count is None:
            return self.questions.kept
        by_hash = {response_key(question.prompt, 0): question for question in self.questions.kept}
        return [by_hash[key] for key in sorted(by_hash)[: self._task.prompt_count]]

    def _keyed(self, questions: list[TokenizedPrompt]) -> dict[str, TokenizedPrompt]:
        samples = range(self._workspace.spec.evaluation.samples_per_prompt)
        return {response_key(question.prompt, sample): question for question in questions for sample in samples}

    def _with_keys(self, result: str, responses: list[Response]) -> list[Response]:
        """The first release stored no keys, but a result's name tells which of the store's prompt sets it is for."""
        workspace, base = self._workspace, self._base
        for name in (file.removesuffix(".json") for file in workspace.store.names("prompts")):
            if result.endswith(digest(name, workspace.spec.evaluation.changed())[:8]):
                sources = self._sources.model_copy(update={"evaluation_prompts": name})
                keys = self._keyed(evaluation_prompts(workspace, base, sources).kept)
                limit = evaluation_decoding(workspace.spec, base).max_tokens

                def completed(key: str, response: Response, limit: int = limit) -> Response:
                    repetitive = is_repetitive(base.tokenizer.encode(response.response, add_special_tokens=False))
                    fields = {"key": key, "truncated": response.tokens >= limit, "repetitive": repetitive}
                    return response.model_copy(update=fields)

                return list(map(completed, keys, responses)) if len(keys) == len(responses) else []
        return []

    def _calibrate(self) -> Calibration:
        spec, base = self._workspace.spec, self._base
        training, signs = spec.training, [objective.sign for objective in spec.objectives]
        if training.reward_scale == "raw":
            return Calibration.raw(signs)
        kept = training_prompts(self._workspace, base, self._sources).kept
        questions = [kept[index] for index in drawn(training.calibration_prompts, len(kept), training.seed)]
        seeds = [(Purpose.CALIBRATION, training.seed, index) for index in range(len(questions))]
        progress = self._progress("calibrating", 0, len(questions))
        responses = self._answer([], questions, seeds, training_decoding(spec, base), progress)
        require_scores(spec.objective_names, responses, 1, "calibration", "raise training.calibrationPrompts")
        return Calibration.fit(scores_of(responses), signs, min_max=training.reward_scale == "batch")

    def _progress(self, stage: str, before: int, total: int) -> Callable[[int], None]:
        return lambda done: self._workspace.progress(stage, before + done, total)

    def _answer(
        self,
        mixture: Mixture,
        questions: list[TokenizedPrompt],
        seeds: Sequence[Seed],
        decoding: Decoding,
        progress: Callable[[int], None],
    ) -> list[Response]:
        # A reward that cannot be loaded should fail before the sampling.
        rewards = load_rewards(self._workspace, self._sources)
        progress(0)
        prompts = [question.token_ids for question in questions]
        (rollouts,) = sampler_for(self._workspace, self._base).sample([mixture], prompts, seeds, decoding, progress)
        batch = batch_of(self._base, questions, [rollout.token_ids for rollout in rollouts], decoding.max_tokens)
        columns = [reward(batch) for reward in rewards]
        if not mixture and not self.reward_warnings:
            self.reward_warnings = score_warnings(self._workspace.spec.objectives, batch, columns)
        return [
            Response(
                prompt=last_question(batch.prompts[row].messages),
                response=batch.responses[row],
                rewards=[None if math.isnan(column[row]) else column[row] for column in columns],
                kl=rollout.kl,
                tokens=len(batch.token_ids[row]),
                truncated=batch.truncated[row],
                repetitive=is_repetitive(batch.token_ids[row]),
            )
            for row, rollout in enumerate(rollouts)
        ]
