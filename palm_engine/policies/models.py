"""The base model and the policies' parameters, loaded for one task. Importing this loads torch."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from transformers.utils import logging

from palm_engine.compat.responses import with_keys
from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.evaluator import Evaluator
from palm_engine.evaluation.local import LocalAnswerer
from palm_engine.generation.base import base_model
from palm_engine.generation.machine import device_notes, keep_freed_memory
from palm_engine.generation.models import Source, release_memory, source_of
from palm_engine.generation.policies import Parameters, inspect, load_policy
from palm_engine.generation.probing import probe_of
from palm_engine.generation.sampling import Mixture, evaluation_decoding, training_decoding
from palm_engine.generation.seeds import Purpose
from palm_engine.generation.tokenizing import drawn, evaluation_prompts, training_prompts
from palm_engine.generation.vllm_form import save_for_vllm, why_converted
from palm_engine.generation.vllm_sampler import sampler_notes
from palm_engine.inputs.prompts import Prompt
from palm_engine.policies.stored import note_calibration
from palm_engine.records.curves import Curves, curves_key
from palm_engine.records.reports import Artifact, Measurement, Pin, Response, Sources
from palm_engine.rewards import blocked_warnings
from palm_engine.spec import Model
from palm_engine.store import model_key
from palm_engine.store.workspace import Workspace
from palm_engine.training.checkpoints import Effort, effort_key


@contextmanager
def loaded(workspace: Workspace, sources: Sources) -> Iterator["Models"]:
    logging.disable_progress_bar()
    keep_freed_memory()
    # A task's downloads and drafts must not pile up over a long-lived worker's tasks.
    with tempfile.TemporaryDirectory(dir=workspace.scratch, ignore_cleanup_errors=True) as scratch:
        try:
            yield Models(replace(workspace, scratch=Path(scratch)), sources)
        finally:
            release_memory()


class Models:
    def __init__(self, workspace: Workspace, sources: Sources) -> None:
        self._started = time.monotonic()
        self.workspace, self.sources = workspace, sources
        self.base = base_model(workspace, sources.model)
        # Found first, so that too few prompts fail before the training and not after it.
        self._asked = evaluation_prompts(workspace, self.base, sources)

    def folder(self, policy: str) -> Path:
        return self.workspace.store.get_folder(model_key(policy), self.workspace.scratch)

    def stored(self, policy: str) -> Parameters:
        return inspect(Source(str(self.folder(policy)), trust_remote_code=self.base.source.trust_remote_code))

    def given(self, model: Model, pin: Pin) -> Parameters:
        return inspect(source_of(self.workspace, model, pin))

    def evaluation_prompts(self) -> list[Prompt]:
        return [each.prompt for each in self._asked.kept]

    def prompt_warnings(self) -> list[str]:
        has_training = self.sources.train_count
        training = training_prompts(self.workspace, self.base, self.sources).warnings if has_training else []
        return training + self._asked.warnings

    def calibrate(self, evaluator: Evaluator) -> Calibration:
        """Measured once, by the first task that misses it."""
        return evaluator.calibration(lambda: self._calibration(evaluator))

    def groups(self, evaluator: Evaluator, numbers: range) -> list[Response]:
        """The base model's, to calibration's own prompts."""
        return evaluator.group_responses(self._as_in_training(), self._calibration_prompts(), numbers)

    def measure(self, evaluator: Evaluator, mixture: Mixture, system: str | None = None) -> Measurement:
        self.calibrate(evaluator)
        decoding = evaluation_decoding(self.workspace.spec, self.base)
        answerer = LocalAnswerer(self.workspace, self.base, mixture, decoding, system)
        measured = evaluator.evaluate(
            answerer,
            self.evaluation_prompts(),
            lambda result, responses: with_keys(self.workspace, self.base, self.sources, result, responses),
        )
        notes = device_notes(self.workspace.spec.jobs, self.base.device) + sampler_notes(self.base, mixture)
        fields = {"stop_token_ids": list(decoding.stop_ids), "warnings": measured.warnings + notes}
        return measured.model_copy(update=fields)

    def with_artifact(self, measured: Measurement, parameters: Parameters, place: str | Model) -> Measurement:
        """`place` is a stored policy, or the user's own model."""
        fields = {
            "artifact": artifact_of(parameters, place),
            "probe": probe_of(self.base, load_policy(self.base, parameters)),
            "needs_merge": why_converted(self.base, parameters) is not None,
        }
        return measured.model_copy(update=fields)

    def with_effort(self, measured: Measurement, policy: str, run: str) -> Measurement:
        effort = self.workspace.store.read_if_whole(effort_key(run), Effort) or Effort(seconds=0)
        name = f"Policy {policy}" if run == policy else "The joint run"
        resets = [
            f"{name} resumed from a shorter run at step {step} without its optimiser state, so it is "
            "not quite what one unbroken run would give. Set jobs.keepLastCheckpoint to keep that state."
            for step in effort.optimizer_resets
        ]
        steps = (self.workspace.store.read_if_whole(curves_key(run), Curves) or Curves(steps=[])).steps
        blocked = (place for step in steps for place in step.blocked)
        among = f"the responses in the training of {policy if run == policy else 'the joint run'}"
        warnings = measured.warnings + resets + effort.notes
        warnings += blocked_warnings(self.workspace.spec.objectives, blocked, among)
        seconds = effort.seconds * (run == policy) + time.monotonic() - self._started
        fields = {"seconds": seconds, "rollouts": effort.rollouts, "warnings": warnings}
        return measured.model_copy(update=fields)

    def with_vllm_copy(self, measured: Measurement, parameters: Parameters, copy: str) -> Measurement:
        store, base = self.workspace.store, self.base
        if not why_converted(base, parameters):
            return measured
        probe = measured.probe or probe_of(base, load_policy(base, parameters))
        base.unload()
        if not store.has_folder(model_key(copy)):
            with store.new_folder(model_key(copy)) as folder:
                save_for_vllm(base, parameters, folder, probe)
        return measured.model_copy(update={"servable": artifact_of(self.stored(copy), copy), "probe": probe})

    def _calibration(self, evaluator: Evaluator) -> Calibration:
        workspace, sources, training = self.workspace, self.sources, self.workspace.spec.training
        kept = training_prompts(workspace, self.base, sources).kept if sources.train_count else []
        longest = max(len(each.token_ids) for each in kept) if kept and len(kept) == sources.train_count else None
        note_calibration(workspace.store, workspace.spec, sources, evaluator.names, longest)
        if training.reward_scale == "raw" or not kept:
            return evaluator.raw_scale()
        prompts = self._calibration_prompts()
        seeds = [(Purpose.CALIBRATION, training.seed, index) for index in range(len(prompts))]
        return evaluator.fitted_scale(self._as_in_training(), prompts, seeds)

    def _calibration_prompts(self) -> list[Prompt]:
        kept, training = training_prompts(self.workspace, self.base, self.sources).kept, self.workspace.spec.training
        return [kept[index].prompt for index in drawn(training.calibration_prompts, len(kept), training.seed)]

    def _as_in_training(self) -> LocalAnswerer:
        return LocalAnswerer(self.workspace, self.base, [], training_decoding(self.workspace.spec, self.base))


def artifact_of(parameters: Parameters, place: str | Model) -> Artifact:
    is_stored = isinstance(place, str)
    return Artifact(
        format="lora" if parameters.adapter else "full",
        stored=is_stored,
        location=model_key(place) if isinstance(place, str) else place.name,
        revision=None if is_stored else parameters.source.revision,
        rank=parameters.rank,
    )
