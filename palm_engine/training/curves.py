"""Scores each step's responses for TRL, and keeps what they show as the run's curves."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from accelerate.utils import gather_object
from transformers import TrainerCallback

from palm_engine.evaluation.calibration import Calibration
from palm_engine.records.curves import Curves, Step, curves_key
from palm_engine.rewards import Batch, Blocked, Reward
from palm_engine.store.workspace import Workspace
from palm_engine.training.layout import TrainingRun

# So that a run can be watched in the store between its checkpoints.
_WRITE_SECONDS = 30.0


class CurveRecorder(TrainerCallback):  # type: ignore[misc]
    def __init__(self, workspace: Workspace, run: TrainingRun, calibration: Calibration) -> None:
        self._workspace, self._run, self._calibration = workspace, run, calibration
        self._steps: list[Step] = []
        self._written = time.monotonic()
        # This process's part of the step in hand.
        self._scores: dict[int, list[float]] = {}
        self._tokens: list[int] = []
        self.kl: float | None = None
        """The trainer sets this for each step, over all processes."""
        self.weights: Sequence[Sequence[float]] = [run.weight] if run.weight else []
        """The run's one weight. A joint run's trainer sets one for each response of each step."""

    def reward_function(
        self, index: int, reward: Reward, batch_for: Callable[[list[str], list[list[int]]], Batch]
    ) -> Callable[..., list[float]]:
        """The objective's reward as TRL calls it, in the training scale."""
        calibration = self._calibration
        # The scale of a batch must come from the responses that the objective applies to.
        skipped = math.nan if self._workspace.spec.training.reward_scale == "batch" else 0.0

        def scaled(prompts: list[str], completion_ids: list[list[int]], **rest: Any) -> list[float]:
            batch = replace(batch_for(prompts, completion_ids), trainer=rest)
            self._scores[index], self._tokens = reward(batch), [len(ids) for ids in batch.token_ids]
            offset, unit = calibration.offsets[index], calibration.units[index]
            return [skipped if math.isnan(score) else (score - offset) / unit for score in self._scores[index]]

        scaled.__name__ = reward.name
        return scaled

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Steps after the checkpoint are taken again. Those before it may be a shorter run's."""
        if not (state.global_step and state.is_world_process_zero):
            return
        steps: dict[int, Step] = {}
        for policy in (*self._run.shorter_runs, self._run.policy):
            curves = self._workspace.store.read(curves_key(policy), Curves) or Curves(steps=[])
            steps |= {each.step: each for each in curves.steps if each.step <= state.global_step}
        self._steps = [steps[step] for step in sorted(steps)]

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        parts = gather_object([(self._scores, self._tokens)])
        if not state.is_world_process_zero:
            return
        tokens = [count for _, counts in parts for count in counts]
        scores = np.full((len(tokens), len(self._workspace.spec.objectives)), np.nan)
        for index in self._scores:
            scores[:, index] = [score for part, _ in parts for score in part[index]]
        blocked = [index for part, _ in parts for index in part for each in part[index] if isinstance(each, Blocked)]
        self._steps.append(self._step(state.global_step, scores, tokens).model_copy(update={"blocked": blocked}))
        if time.monotonic() - self._written >= _WRITE_SECONDS:
            self._write()

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **_: Any) -> None:
        # The summary at the end has no loss, and belongs to no step.
        if self._steps and "loss" in logs:
            numbers = {name: value for name, value in logs.items() if isinstance(value, int | float)}
            logged = {name: _rounded(value) for name, value in numbers.items() if math.isfinite(value)}
            self._steps[-1] = self._steps[-1].model_copy(update={"logged": logged})

    def on_save(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._write()

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._write()

    def metrics(self) -> dict[str, float]:
        """The last step, for a tracker."""
        last, names = self._steps[-1], self._workspace.spec.objective_names
        values = {"objective": last.objective, "kl": last.kl, "tokens": last.tokens}
        values |= {f"rewards/{name}": reward for name, reward in zip(names, last.rewards, strict=True)}
        return {f"palm/{name}": value for name, value in values.items() if value is not None}

    def _step(self, step: int, scores: Any, tokens: list[int]) -> Step:
        applied = [column[~np.isnan(column)] for column in scores.T]
        weights = np.array(self.weights) / np.sum(self.weights, axis=1, keepdims=True)
        gain = (self._calibration.scaled(scores) * weights).sum(axis=1).mean()
        return Step(
            step=step,
            rewards=[_rounded(column.mean()) if len(column) else None for column in applied],
            kl=None if self.kl is None else _rounded(self.kl),
            tokens=_rounded(np.mean(tokens)),
            logged={},
            objective=_rounded(gain - self._workspace.spec.training.beta * (self.kl or 0.0)),
        )

    def _write(self) -> None:
        """Only the first process has steps."""
        if self._steps:
            self._workspace.store.write(curves_key(self._run.policy), Curves(steps=self._steps))
        self._written = time.monotonic()


def _rounded(number: Any) -> float:
    return float(f"{number:.6g}")
