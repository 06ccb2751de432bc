"""The part of a preview that needs the base model. It samples, and times the very tasks that a run consists of."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.evaluator import Evaluator
from palm_engine.evaluation.stored_scores import response_key
from palm_engine.inputs.prompts import Prompt
from palm_engine.plan.cost import workload
from palm_engine.policies import Base, JointSlice, Recipe, Recipes, Trained
from palm_engine.policies.names import canonical
from palm_engine.preview.bill import TrainingTrial, Trial
from palm_engine.records.reports import Names, Response, Responses, Sources
from palm_engine.rewards import Batch, Sampled, load_rewards
from palm_engine.store import responses_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Derive, Evaluate, Task, Train
from palm_engine.tasks.task import import_models

# The trial is this part of the whole, within the limits below.
_PART = 1 / 16
_FEWEST_STEPS, _MOST_STEPS = 3, 10
# A GPU takes nearly as long for a few responses as for a full batch.
_FEWEST_RESPONSES = {"cpu": 32, "cuda": 512}
_MOST_RESPONSES = 512


class _Timed(NamedTuple):
    seconds: float
    marks: list[float]
    """When the task reported a step, or progress with its responses."""

    @property
    def besides(self) -> float:
        """The time before the first mark and after the last."""
        return self.seconds - (self.marks[-1] - self.marks[0] if self.marks else 0.0)


class Bench:
    def __init__(self, workspace: Workspace, sources: Sources, names: Names, owner: str) -> None:
        """`owner` is the Portfolio's name, which keeps two previews in one store apart."""
        started = time.monotonic()
        import_models(workspace)
        from transformers.utils import logging

        from palm_engine.generation.machine import keep_freed_memory
        from palm_engine.policies.models import Models

        logging.disable_progress_bar()
        keep_freed_memory()
        self._workspace, self._sources, self._names, self._owner = workspace, sources, names, owner
        self._models = Models(workspace, sources)
        self._evaluator = Evaluator(workspace, sources, names, Base.of(names).id)
        load_rewards(workspace, sources)
        self._models.base.view()
        self._start_seconds = time.monotonic() - started

    def calibration(self) -> Calibration:
        return self._models.calibrate(self._evaluator)

    def groups(self, numbers: range) -> list[Response]:
        return self._models.groups(self._evaluator, numbers)

    def batch_of(self, prompts: list[Prompt], texts: list[str]) -> Batch:
        """As if the base model had written each text, and ended it."""
        from palm_engine.generation.tokenizing import tokenize

        spec, base = self._workspace.spec, self._models.base
        asked = tokenize(base.tokenizer, prompts, spec.prompts.chat_template_kwargs)
        ids = base.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
        ended = ([*own, *base.stop_ids[:1]] for own in ids)
        sampled = list(map(Sampled, (each.token_ids for each in asked), ended, texts))
        return Batch(prompts, texts, ids, [False] * len(texts), spec.training.max_tokens, sampled, base.tokenizer)

    def trial(self) -> Trial:
        """It leaves nothing in the store."""
        spec, work = self._workspace.spec, workload(self._workspace.spec)
        steps = round(_PART * sum(run.steps for run in work.trainings))
        steps = min(spec.training.steps, max(_FEWEST_STEPS, min(steps, _MOST_STEPS))) if work.trainings else 0
        # A set-up of its own keeps it apart from a real run of that length.
        recipes = Recipes(spec, self._sources, self._names.model_copy(update={"setup": digest("trial", self._owner)}))
        oracle = JointSlice if spec.training.oracle == "joint" else Trained
        policy = oracle.at(recipes, canonical([1] * len(spec.objectives))) if steps else Base(id=recipes.names.setup)

        held_out = {response_key(prompt, 0): prompt for prompt in self._models.evaluation_prompts()}
        samples, device = spec.evaluation.samples_per_prompt, self._models.base.device.type
        wanted = min(
            _MOST_RESPONSES, max(_FEWEST_RESPONSES[device], _PART * work.evaluations * len(held_out) * samples)
        )
        evaluation = Evaluate.of(recipes, policy, max(2, math.ceil(wanted / samples)))
        # vLLM starts with the first responses that it is asked for, which would otherwise count as their time.
        uses_vllm = spec.evaluation.sampler == "vllm" or (spec.evaluation.sampler == "auto" and device == "cuda")
        warm_up = [Evaluate.of(recipes, policy, 1)] * uses_vllm
        drafts = [f"policies/{each.id}" for each in policy.lineage()]
        with ExitStack() as stack:
            for key in drafts + [f"results/{task.id}" for task in (evaluation, *warm_up)]:
                # A preview that was killed may have left it.
                self._workspace.store.remove(key)
                stack.callback(self._workspace.store.remove, key)
            training = self._train(policy, recipes.names, steps) if steps else None
            starting = sum(self._evaluate(task)[0].seconds for task in warm_up)
            timed, responses = self._evaluate(evaluation)
        some = list(held_out.values())[:_MOST_RESPONSES]
        return Trial(
            start_seconds=self._start_seconds,
            training=training,
            evaluation_seconds=starting or timed.besides,
            response_seconds=(timed.seconds - timed.besides) / max(1, len(responses) - samples * uses_vllm),
            response_bytes=fmean(len(response.model_dump_json().encode()) for response in responses),
            prompt_tokens=fmean(len(each.prompt_ids) for each in self.batch_of(some, [""] * len(some)).sampled),
            response_tokens=fmean(response.tokens for response in responses),
            evaluation_prompts=len(held_out),
            warnings=self._evaluator.reward_warnings + self._models.prompt_warnings(),
        )

    def _train(self, policy: Recipe, names: Names, steps: int) -> TrainingTrial:
        from palm_engine.generation.imports import import_trl_without_vllm

        spec, sources, started = self._workspace.spec, self._sources, time.monotonic()
        import_trl_without_vllm()
        self._start_seconds += time.monotonic() - started
        training = spec.training.model_copy(update={"steps": steps})
        jobs = spec.jobs.model_copy(update={"keep_last_checkpoint": False, "report_to": []})
        short = replace(self._workspace, spec=spec.model_copy(update={"training": training, "jobs": jobs}))
        # Rewards that are told the number of steps are loaded anew for it, which no real run waits for.
        load_rewards(short, sources)
        run = next(each for each in policy.lineage() if each.made_by == "train")
        trained = _timed(short, Train(id=run.id, sources=sources, recipe=run, names=names), f"timing {steps} steps")
        derive = Derive(id=policy.id, sources=sources, recipe=policy, names=names)
        derive_seconds = 0.0 if policy is run else _timed(short, derive, "").seconds
        first, *later = (end - start for start, end in pairwise(trained.marks))
        step = fmean(later or [first])
        # The first step also warms the process up.
        self._start_seconds += max(0.0, first - step)
        return TrainingTrial(
            steps=steps,
            step_seconds=step,
            run_seconds=trained.besides,
            derive_seconds=derive_seconds,
            policy_bytes=sum(file.stat().st_size for file in self._models.folder(policy.id).iterdir()),
        )

    def _evaluate(self, task: Evaluate) -> tuple[_Timed, list[Response]]:
        load_rewards(self._workspace, self._sources)
        timed = _timed(self._workspace, task, "timing an evaluation")
        stored = self._workspace.store.read(responses_key(task.id), Responses)
        assert stored
        return timed, stored.responses


def _timed(workspace: Workspace, task: Task, doing: str) -> _Timed:
    marks: list[float] = []

    def mark(stage: str, done: int, total: int) -> None:
        if stage in ("training", "evaluating"):
            marks.append(time.monotonic())
        elif stage != "loading":
            workspace.progress(stage, done, total)

    if doing:
        workspace.progress(doing, 0, 1)
    started = time.monotonic()
    try:
        task.perform(replace(workspace, progress=mark))
    except InputError:
        # A slice of the prompts may be too small to measure a policy on, and is still good for timing.
        if not workspace.store.exists(responses_key(task.id)):
            raise
    return _Timed(time.monotonic() - started, marks)
