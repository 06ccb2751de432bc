"""The tasks that load models: calibrate, train, derive, evaluate and merge."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch
from transformers.utils import logging

from palm_engine.core.errors import RunError
from palm_engine.core.oracles import oracle_named
from palm_engine.core.tasks import Task
from palm_engine.evaluation.evaluator import Evaluator
from palm_engine.generation.base import base_model
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.generation.machine import keep_freed_memory
from palm_engine.generation.models import FrozenBase, Source, release_memory, source_of
from palm_engine.generation.policies import Parameters, inspect, load_policy
from palm_engine.generation.probing import probe_of
from palm_engine.generation.sampling import Mixture
from palm_engine.generation.tokenizing import training_prompts
from palm_engine.generation.vllm_form import save_for_vllm, why_converted
from palm_engine.generation.vllm_sampler import release_engine
from palm_engine.records.reports import Artifact, Measurement, Sources
from palm_engine.rewards import release_rewards
from palm_engine.spec import Model
from palm_engine.store import model_key, result_key
from palm_engine.store.workspace import Stopped, Workspace
from palm_engine.training.checkpoints import Effort, effort_key
from palm_engine.training.launch import launch
from palm_engine.training.layout import Layout
from palm_engine.training.stopping import noting_sigterm


def carry_out(workspace: Workspace, task: Task) -> Measurement | None:
    assert task.sources
    logging.disable_progress_bar()
    keep_freed_memory()
    # A task's downloads and drafts must not pile up over a long-lived worker's tasks.
    with tempfile.TemporaryDirectory(dir=workspace.scratch, ignore_cleanup_errors=True) as scratch:
        try:
            return _Work(replace(workspace, scratch=Path(scratch)), task, task.sources).do()
        finally:
            release_memory()


class _Work:
    def __init__(self, workspace: Workspace, task: Task, sources: Sources) -> None:
        self._started = time.monotonic()
        self._workspace, self._task, self._sources = workspace, task, sources
        self._base: FrozenBase = base_model(workspace, sources.model)
        self._evaluator = Evaluator(workspace, task, sources, self._base)

    def do(self) -> Measurement | None:
        if self._task.kind == "train":
            self._train()
        elif self._task.kind == "derive":
            self._derive()
        elif self._task.kind == "merge":
            return self._merge()
        else:
            return self._evaluate_base() if self._task.origin == "base" else self._evaluate()
        return None

    def _evaluate_base(self) -> Measurement:
        training = training_prompts(self._workspace, self._base, self._sources)
        flat = self._evaluator.calibration().warnings(self._workspace.spec)
        warnings = [*flat, *training.warnings, *self._evaluator.questions.warnings]
        measured = self._evaluator.evaluate([])
        return measured.model_copy(update={"warnings": warnings + self._evaluator.reward_warnings})

    def _evaluate(self) -> Measurement:
        task = self._task
        if task.origin == "given":
            model, parameters = self._given(task.given, is_expert=task.weight is not None)
            artifact = _artifact(parameters, stored=False, location=model.name, revision=parameters.source.revision)
        elif oracle_named(task.origin).is_servable:
            parameters = self._stored(task.policy)
            artifact = _artifact(parameters, stored=True, location=model_key(task.policy), revision=None)
        else:
            return self._evaluator.evaluate(self._experts())
        measured = self._evaluator.evaluate([(1.0, parameters)])
        trained = task.joint_run or task.policy
        effort = self._workspace.store.read(effort_key(trained), Effort) or Effort(seconds=0)
        name = "The joint run" if task.joint_run else f"Policy {task.policy}"
        resets = [
            f"{name} resumed from a shorter run at step {step} without its optimiser state, so it is "
            "not quite what one unbroken run would give. jobs.keepLastCheckpoint keeps that state."
            for step in effort.optimizer_resets
        ]
        seconds = (0 if task.joint_run else effort.seconds) + time.monotonic() - self._started
        fields = {
            "artifact": artifact,
            "probe": probe_of(self._base, load_policy(self._base, parameters)),
            "needs_merge": why_converted(self._base, parameters) is not None,
            "seconds": seconds,
            "rollouts": effort.rollouts,
        }
        return measured.model_copy(update={**fields, "warnings": measured.warnings + resets})

    def _train(self) -> None:
        workspace, jobs = self._workspace, self._workspace.spec.jobs
        visible_gpus = torch.cuda.device_count()
        layout = Layout.of(jobs, visible_gpus)
        layout.micro_batches(workspace.spec)
        if layout.node == 0:
            self._evaluator.calibration()
            # From here on the store lists the policy, so that a longer run finds the checkpoint of a stop.
            workspace.store.write_bytes(f"policies/{self._task.policy}/started", b"")
        release_engine()
        # With several GPUs in sight, only a process that torchrun started keeps to one.
        crowded = layout.gpus > 0 and visible_gpus > 1
        if layout.world > 1 or jobs.zero_stage or jobs.rollouts != "transformers" or crowded:
            release_rewards()
            self._base.unload()
            launch(workspace, self._task, self._base, layout)
        else:
            self._train_here(layout)

    def _train_here(self, layout: Layout) -> None:
        import_trl_without_vllm()
        from palm_engine.training.grpo import train

        with noting_sigterm() as told_to_stop:
            train(self._workspace, self._task, self._base, layout, told_to_stop)
        if told_to_stop():
            raise Stopped
        release_memory()

    def _derive(self) -> None:
        derive = oracle_named(self._task.origin).derive
        assert derive
        store, task = self._workspace.store, self._task
        with store.new_folder(model_key(task.policy)) as folder:
            if task.joint_run:
                derive(store.get_folder(model_key(task.joint_run), self._workspace.scratch), task.weight, folder)
            else:
                derive(self._base, self._experts(), folder)

    def _merge(self) -> Measurement:
        """The survivor's measurement again, with what vLLM is to serve."""
        store, task = self._workspace.store, self._task
        if (measured := store.read(result_key(task.result), Measurement)) is None:
            raise RunError(
                "ArtifactMissing", f"{store.url}/{result_key(task.result)} is missing; was the store changed?"
            )
        is_given = task.origin == "given"
        parameters = self._given(task.given, task.weight is not None)[1] if is_given else self._stored(task.policy)
        if not why_converted(self._base, parameters):
            return measured
        # The first release's evaluations made none.
        probe = measured.probe or probe_of(self._base, load_policy(self._base, parameters))
        self._base.unload()
        if not store.has_folder(model_key(task.id)):
            with store.new_folder(model_key(task.id)) as folder:
                save_for_vllm(self._base, parameters, folder, torch.float32 if probe.is_float32 else torch.bfloat16)
        servable = _artifact(self._stored(task.id), stored=True, location=model_key(task.id), revision=None)
        return measured.model_copy(update={"servable": servable, "probe": probe})

    def _experts(self) -> Mixture:
        """Those that the weight gives a share."""
        weight, experts = self._task.weight, self._task.experts
        assert weight
        assert experts
        return [
            (share / sum(weight), self._stored(expert) if expert else self._given(index, True)[1])
            for index, (share, expert) in enumerate(zip(weight, experts, strict=True))
            if share > 0
        ]

    def _given(self, index: int | None, is_expert: bool) -> tuple[Model, Parameters]:
        assert index is not None
        spec = self._workspace.spec
        model = spec.objectives[index].expert if is_expert else spec.policies[index].model
        pin = self._sources.experts[index] if is_expert else self._sources.policies[index]
        assert model
        assert pin
        return model, inspect(source_of(self._workspace, model, pin))

    def _stored(self, policy: str) -> Parameters:
        folder = self._workspace.store.get_folder(model_key(policy), self._workspace.scratch)
        return inspect(Source(str(folder), trust_remote_code=self._base.source.trust_remote_code))


def _artifact(parameters: Parameters, stored: bool, location: str, revision: str | None) -> Artifact:
    return Artifact(
        format="lora" if parameters.adapter else "full",
        stored=stored,
        location=location,
        revision=revision,
        rank=parameters.rank,
    )
