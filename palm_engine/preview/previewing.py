"""Puts a preview together. Whatever costs anything is stored, and the models are loaded only for what is missing."""

import math
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.core.hardware import describe_gpus, usable_cores, visible_gpus
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.reward_checks import Comparisons, ResponseGroups, find, warnings_about, why_stopped
from palm_engine.evaluation.samples import sampled_groups, samples_key, scale_samples
from palm_engine.inputs.prompts.options import Options
from palm_engine.plan.cost import workload
from palm_engine.policies.names import names_of
from palm_engine.preview.agreement import Agreement, agreement
from palm_engine.preview.bench import Bench
from palm_engine.preview.bill import Trial, bill
from palm_engine.preview.front import best_of_group
from palm_engine.preview.labels import Labels, read_labels
from palm_engine.preview.result import ObjectivePreview, Preview, correlations
from palm_engine.records.base import Record
from palm_engine.records.reporting import failure_of
from palm_engine.records.reports import Sources
from palm_engine.releases.needs import needs_of
from palm_engine.rewards import Batch, load_rewards, needs_answers, needs_columns
from palm_engine.runtime.project import Project
from palm_engine.runtime.slots import share_out
from palm_engine.store.needs import record_needs
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import PinSources

Say = Callable[[str], None]


class _LabelScores(Record):
    scores: list[float | None]


def preview(project: Project, labels_file: str | None, retime: bool, say: Say) -> Preview:
    spec = project.portfolio.spec
    options = Options.of(spec.prompts, needs_columns(spec))
    labels = read_labels(labels_file, options, spec.prompts.system) if labels_file else None
    if spec.needs_torch:
        require_extra("train", "palm preview", "torch", "trl", "peft")
    slots = share_out(spec.jobs, visible_gpus(), usable_cores())
    with (
        project.lock(lambda: say(f"Waiting for a 'palm run' or 'palm preview' of {project.name} to end.")),
        tempfile.TemporaryDirectory(prefix="palm-") as scratch,
        _as_a_worker(slots.environments[0], project.folder / "preview.log"),
    ):
        for note in slots.notes if spec.has_model else ():
            say(note)
        fitted = spec.model_copy(update={"jobs": slots.jobs})
        workspace = Workspace(fitted, project.store, project.root, Path(scratch), _telling(say))
        return _Previewer(project, workspace).preview(labels, retime)


class _Previewer:
    def __init__(self, project: Project, workspace: Workspace) -> None:
        self._workspace, self._spec, self._store = workspace, workspace.spec, workspace.store
        self._owner = project.name
        ledger = project.pinned(project.read_ledger().without_failures())
        sources = ledger.reports[PinSources.of(project.portfolio.spec, ledger.refresh).id]
        assert isinstance(sources, Sources)
        self._sources, self._planned = sources, project.draft().plan(ledger)
        # The store may have the calibration under another spelling of the same settings.
        inventory = self._planned.ledger.inventory
        self._names = inventory.names if inventory else names_of(self._spec, sources)
        record_needs(self._store, "preview", needs_of(self._spec, sources, self._names))
        self._warnings: list[str] = []

    def preview(self, labels: Labels | None, retime: bool) -> Preview:
        spec, names, estimate = self._spec, self._spec.objective_names, self._planned.estimate
        calibration = self._calibration() if spec.has_model else None
        groups = self._groups() if calibration and self._sources.train_count else []
        checked = None
        if calibration and groups:
            samples = scale_samples(self._store, self._names.calibration) or []
            checked = Comparisons(groups, spec.signs), find(groups, samples, calibration, spec.signs)
        agreements = self._agreements(labels) if labels else {}
        trial = self._trial(retime) if spec.has_model else None
        calibrating = spec.training.calibration_prompts if groups and spec.training.reward_scale != "raw" else 0
        sampled_first = calibrating + len(groups) * spec.training.group_size
        cost = bill(spec, self._sources.evaluation_count, sampled_first, trial, spec.jobs.parallelism)
        preview = Preview(
            objectives=[ObjectivePreview.of(name, at, checked, agreements.get(at)) for at, name in enumerate(names)],
            cost=cost,
            warnings=[*self._warnings, *(trial.warnings if trial else ()), *self._sources.warnings],
            left=str(estimate) if estimate and (estimate.stored.runs or estimate.stored.evaluations) else None,
        )
        if not (calibration and checked):
            return replace(preview, unchecked="training prompts" if spec.has_model else "base model")
        compared, findings = checked
        weights = [run.weight for run in workload(spec).trainings] if estimate and estimate.left.runs else []
        return replace(
            preview,
            warnings=warnings_about(findings, spec) + preview.warnings,
            groups=len(groups),
            group_size=spec.training.group_size,
            cut_off=findings.cut_off,
            correlations=tuple(correlations(compared, names)),
            alike=tuple([names[at] for at in alike] for alike in findings.alike),
            front=best_of_group(groups, calibration, compared),
            stops=why_stopped(findings, spec, weights) is not None,
        )

    @cached_property
    def _bench(self) -> Bench:
        return Bench(self._workspace, self._sources, self._names, self._owner)

    def _calibration(self) -> Calibration:
        return self._store.read(calibration_key(self._names.calibration), Calibration) or self._bench.calibration()

    def _groups(self) -> ResponseGroups:
        return sampled_groups(self._store, self._names.calibration, self._spec, lambda some: self._bench.groups(some))

    def _trial(self, retime: bool) -> Trial | None:
        """This machine may be too small to train on, and the checks are still worth showing."""
        spec, names = self._spec, self._names
        machine = platform.node(), describe_gpus(), usable_cores()
        # How a reward is called changes the time, though none of its scores.
        settings = [
            part.changed("idle_objectives") for part in (spec.training, spec.evaluation, spec.jobs, *spec.objectives)
        ]
        name = digest(names.evaluation, settings, bool(workload(spec).trainings), machine)
        key = samples_key(names.calibration, f"trial-{name}")
        if not retime and (stored := self._store.read_if_whole(key, Trial)):
            return stored
        try:
            trial = self._bench.trial()
        except Exception as error:
            why, remedy = failure_of(error).message.rstrip("."), "Mend that first, as a run would fail in the same way."
            self._warnings.append(f"There is no time or disk, as the timed steps failed: {why}. {remedy}")
            return None
        self._store.write(key, trial)
        return trial

    def _agreements(self, labels: Labels) -> dict[int, Agreement]:
        """By objective. A reward that cannot score the labels takes nothing else down with it."""
        found = {}
        self._warnings += labels.warnings
        for place, objective in enumerate(self._spec.objectives):
            try:
                if needs_answers(objective) and any(row.prompt.answer is None for row in labels.rows):
                    raise InputError("it needs reference answers; give every label a column 'answer'")
                if not (agreed := agreement(labels, self._label_scores(labels, place), objective.sign)):
                    raise InputError("it gave None for them; add the columns that it reads")
            except (InputError, RunError) as error:
                hint = ". Do the labels have the columns that it reads?" * (
                    isinstance(error, RunError) and needs_columns(self._spec)
                )
                self._warnings.append(f"{objective.name} could not be compared with the labels: {error}{hint}")
                continue
            found[place] = agreed
            if agreed.high < 0.5:
                self._warnings.append(f"{objective.name} mostly prefers what the labels reject. Check its direction.")
        return found

    def _label_scores(self, labels: Labels, objective: int) -> list[float]:
        prompts, texts = [prompt for prompt, _ in labels.responses], [text for _, text in labels.responses]
        name = digest([prompt.document() for prompt in prompts], texts, objective)
        key = samples_key(self._names.calibration, f"labels-{name}")
        if stored := self._store.read_if_whole(key, _LabelScores):
            return [math.nan if score is None else score for score in stored.scores]
        if self._spec.has_model:
            batch = self._bench.batch_of(prompts, texts)
        else:
            limit = self._spec.evaluation.max_tokens or self._spec.training.max_tokens
            batch = Batch.of_texts(prompts, texts, [None] * len(texts), [False] * len(texts), limit)
        self._workspace.progress(f"scoring {len(texts):,} labelled responses", 0, 1)
        scores = load_rewards(self._workspace, self._sources)[objective](batch)
        self._store.write(key, _LabelScores(scores=[None if math.isnan(score) else score for score in scores]))
        return scores


def _telling(say: Say) -> Callable[[str, int, int], None]:
    """Names each stage once."""
    last = ""

    def tell(stage: str, done: int, total: int) -> None:
        nonlocal last
        if stage != last:
            say(f"{stage[0].upper()}{stage[1:]}.")
        last = stage

    return tell


@contextmanager
def _as_a_worker(environment: dict[str, str], log: Path) -> Iterator[None]:
    """This process gets one worker's GPUs and cores, and what libraries and their children print goes to the log."""
    before, output = dict(os.environ), os.dup(1)
    sys.stdout.flush()
    with log.open("w", encoding="utf-8") as file, redirect_stdout(file):
        os.environ.update(environment)
        os.dup2(file.fileno(), 1)
        try:
            yield
        except (InputError, RunError, OSError):
            raise
        except Exception as error:
            failure = failure_of(error)
            raise RunError(failure.reason, failure.message) from error
        finally:
            os.dup2(output, 1)
            os.close(output)
            for name in environment:
                os.environ.pop(name)
            os.environ.update(before)
