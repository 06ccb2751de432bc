"""Scores a policy's answers to the evaluation prompts, whatever gives them. Importing this loads no torch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from palm_engine.core.errors import RunError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.measurement import is_repetitive, measure
from palm_engine.evaluation.reward_checks import find
from palm_engine.evaluation.samples import sampled_groups, samples_key, scale_samples
from palm_engine.evaluation.skipped import require_scores, scores_of, skipping_warnings
from palm_engine.evaluation.stored_scores import (
    AddKeys,
    keyed,
    response_key,
    sampling_name,
    store_part,
    store_whole,
    stored_responses,
)
from palm_engine.generation.seeds import Purpose
from palm_engine.inputs.prompts import Prompt
from palm_engine.records.findings import Findings
from palm_engine.records.reports import Measurement, Names, Response, Responses, Sources
from palm_engine.rewards import Batch, Blocked, blocked_warnings, load_rewards, needs_columns, score_warnings
from palm_engine.rewards.base import last_question
from palm_engine.store.workspace import Workspace

# Scores are stored after this many responses, which is the most that a preemption loses.
RESPONSES_PER_PART = 512


class Answers(NamedTuple):
    batch: Batch
    """With the prompts as they were asked: no reward sees a policy's own system message."""
    kl: Sequence[float | None]
    repetitive: Sequence[bool] | None = None
    """Where the batch's tokens cannot tell."""


class Answerer(Protocol):
    def answer(
        self, prompts: Sequence[Prompt], seeds: Sequence[Sequence[int]], progress: Callable[[int], None]
    ) -> Answers:
        """One answer to each prompt, which depends on that prompt and its seed alone."""


@dataclass
class Evaluator:
    """For one evaluation of one policy."""

    workspace: Workspace
    sources: Sources
    names: Names
    policy: str
    result: str = ""
    prompt_count: int | None = None
    """For rounds: only this many prompts, from the first in a fixed random order."""
    wrap: Callable[[Answerer], Answerer] | None = None
    """Comes between the evaluation and whatever answers it."""
    reward_warnings: list[str] = field(default_factory=list)

    def calibration(self, make: Callable[[], Calibration]) -> Calibration:
        store, key = self.workspace.store, calibration_key(self.names.calibration)
        if stored := store.read(key, Calibration):
            return stored
        made = make()
        # Runs may already be using one that a worker without a lease has stored meanwhile.
        if stored := store.read(key, Calibration):
            return stored
        store.write(key, made)
        return made

    def stored_calibration(self) -> Calibration:
        store, key = self.workspace.store, calibration_key(self.names.calibration)
        if stored := store.read(key, Calibration):
            return stored
        raise RunError("ArtifactMissing", f"{store.url}/{key} has gone while it was in use; try again")

    def raw_scale(self) -> Calibration:
        self._keep_scale_samples([])
        return Calibration.raw(self.workspace.spec.signs)

    def fitted_scale(self, base: Answerer, prompts: list[Prompt], seeds: Sequence[Sequence[int]]) -> Calibration:
        spec = self.workspace.spec
        responses = self._scored(base, prompts, seeds, self._progress("calibrating", 0, len(prompts)))
        require_scores(spec.objective_names, responses, 1, "calibration", "raise training.calibrationPrompts")
        min_max = spec.training.reward_scale == "batch"
        fitted = Calibration.fit(scores_of(responses), spec.signs, min_max, spec.objective_names)
        self._keep_scale_samples(responses)
        return fitted

    def group_responses(self, base: Answerer, prompts: list[Prompt], numbers: range) -> list[Response]:
        """The groups with these numbers, which are places in `prompts`."""
        training = self.workspace.spec.training
        members = [(number, member) for number in numbers for member in range(training.group_size)]
        seeds = [(Purpose.GROUPS, training.seed, *member) for member in members]
        progress = self._progress("checking the rewards", 0, len(members))
        return self._scored(base, [prompts[number] for number, _ in members], seeds, progress)

    def findings(self, sample: Callable[[range], list[Response]], cut_off: float) -> Findings:
        """A store that an earlier release calibrated is asked for no groups; `cut_off` is for that case."""
        spec, store, name = self.workspace.spec, self.workspace.store, self.names.calibration
        calibration, samples = self.stored_calibration(), scale_samples(store, name)
        if samples is None and not store.exists(samples_key(name, "groups")):
            return Findings(groups=0, cut_off=cut_off, idle=list(calibration.flat), flat=list(calibration.flat))
        return find(sampled_groups(store, name, spec, sample), samples or [], calibration, spec.signs)

    def evaluate(
        self, answerer: Answerer, prompts: list[Prompt], add_keys: AddKeys | None = None, part_size: int = 0
    ) -> Measurement:
        """Only the responses that the store lacks are asked for."""
        spec, store = self.workspace.spec, self.workspace.store
        result, size = self.result, max(part_size, RESPONSES_PER_PART)
        sampling, per_prompt = sampling_name(spec), spec.evaluation.samples_per_prompt
        wanted = keyed(self._asked(prompts), per_prompt)
        known = stored_responses(store, self.policy, sampling, add_keys)
        missing = [key for key in wanted if key not in known]
        for start in range(0, len(missing), size):
            keys = missing[start : start + size]
            # From the prompt and not its place, so that adding prompts changes no other's response.
            seeds = [(Purpose.EVALUATION, spec.evaluation.seed, int(key, 16)) for key in keys]
            progress = self._progress("evaluating", start, len(missing))
            answered = self._scored(answerer, [wanted[key] for key in keys], seeds, progress)
            part = [response.model_copy(update={"key": key}) for key, response in zip(keys, answered, strict=True)]
            store_part(store, result, Responses(responses=part, sampling=sampling))
            known |= {response.key: response for response in part}
        responses = [known[key].model_copy(update={"group": prompt.group}) for key, prompt in wanted.items()]
        store_whole(store, result, Responses(responses=responses, sampling=sampling))
        require_scores(spec.objective_names, responses, per_prompt, "evaluation", "add such prompts")
        measured = measure(responses, per_prompt, self.stored_calibration(), spec.training.beta)
        blocked = (place for response in responses for place in response.blocked)
        among = f"the {len(responses):,} evaluated responses of {'the base model' if self._is_base else self.policy}"
        warnings = self.reward_warnings + blocked_warnings(spec.objectives, blocked, among)
        if needs_columns(spec) and not self._is_base:
            of_the_base = stored_responses(store, f"b{self.names.calibration}", sampling, add_keys)
            warnings = warnings + skipping_warnings(self.policy, spec.objective_names, responses, of_the_base)
        return measured.model_copy(update={"warnings": warnings})

    def _keep_scale_samples(self, responses: list[Response]) -> None:
        self.workspace.store.write(samples_key(self.names.calibration, "scale"), Responses(responses=responses))

    @property
    def _is_base(self) -> bool:
        return self.policy == f"b{self.names.calibration}"

    def _asked(self, prompts: list[Prompt]) -> list[Prompt]:
        """A round must be a random sample even if the user's file is sorted, so the prompts' hashes give the order."""
        if self.prompt_count is None:
            return prompts
        by_hash = {response_key(prompt, 0): prompt for prompt in prompts}
        return [by_hash[key] for key in sorted(by_hash)[: self.prompt_count]]

    def _progress(self, stage: str, before: int, total: int) -> Callable[[int], None]:
        return lambda done: self.workspace.progress(stage, before + done, total)

    def _scored(
        self, answerer: Answerer, prompts: list[Prompt], seeds: Sequence[Sequence[int]], progress: Callable[[int], None]
    ) -> list[Response]:
        spec = self.workspace.spec
        # A reward that cannot be loaded should fail before the sampling.
        rewards = load_rewards(self.workspace, self.sources)
        progress(0)
        batch, kls, repetitive = (self.wrap(answerer) if self.wrap else answerer).answer(prompts, seeds, progress)
        columns = [reward(batch) for reward in rewards]
        # The preview times an evaluation's responses up to this report.
        progress(len(prompts))
        if (self._is_base or not spec.has_model) and not self.reward_warnings:
            self.reward_warnings = score_warnings(spec.objectives, batch, columns)
        return [
            Response(
                prompt=last_question(batch.prompts[row].messages),
                response=batch.responses[row],
                rewards=[None if math.isnan(column[row]) else column[row] for column in columns],
                kl=kl,
                tokens=len(batch.token_ids[row]),
                truncated=batch.truncated[row],
                repetitive=repetitive[row] if repetitive else is_repetitive(batch.token_ids[row]),
                blocked=[place for place, column in enumerate(columns) if isinstance(column[row], Blocked)],
            )
            for row, kl in enumerate(kls)
        ]
