"""How `palm run` shows its progress: bars on a terminal, plain lines elsewhere."""

import time
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Column

from palm_engine.cli.terminal import describe_seconds, printable
from palm_engine.plan import Plan
from palm_engine.policies import JointSlice, Refined, Released
from palm_engine.records.outcome import weight_name
from palm_engine.records.reports import Completion, Deferral, Failure, Measurement
from palm_engine.runtime.worker_process import Advanced, Reported
from palm_engine.tasks import Evaluate, Make, PolicyTask, Task

# Where each stage lies within a run, for the overall bar.
_STAGES = {"training": (0.0, 0.85), "evaluating": (0.85, 1.0)}
_LINE_SECONDS = 60


class ProgressDisplay:
    def __init__(self, console: Console, objectives: list[str]) -> None:
        self._console, self._objectives = console, objectives
        self._bars = Progress(
            TextColumn("{task.description}", markup=False, table_column=Column(overflow="ellipsis")),
            BarColumn(bar_width=24),
            TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=2,
            disable=not console.is_terminal,
        )
        self._overall = self._bars.add_task("runs", total=None, detail="", visible=False)
        self._rows: dict[str, TaskID] = {}
        self._parts: dict[str, float] = {}
        self._deferred: set[str] = set()
        self._later_rounds: set[str] = set()
        self.warned: set[str] = set()
        self._lost: set[str] = set()
        self._names: dict[str, str] = {}
        self._doing = self._waiting = ""
        self._finished = self._total = 0
        # The part of each policy that the joint run has made for it.
        self._joint = 0.0
        self._start: tuple[float, float] | None = None
        self._last_line = time.monotonic()

    def __enter__(self) -> "ProgressDisplay":
        if self._console.is_terminal:
            self._bars.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._console.is_terminal:
            self._bars.stop()

    def note(self, text: str) -> None:
        self._last_line = time.monotonic()
        self._console.print(printable(text), soft_wrap=True)

    def planned(self, planned: Plan) -> None:
        for warning in planned.warnings if any(task.kind == "train" for task in planned.due) else ():
            if warning not in self.warned:
                self.warned.add(warning)
                self.note(f"Warning: {warning}")
        is_joint = any(map(_is_joint_run, planned.due))
        if (planned.phase == "Preparing" or is_joint) and not self._deferred and planned.message != self._doing:
            self._doing = planned.message
            self.note(f"{planned.message}.")
        choice = planned.ledger.choice
        sizes = set(choice.prompts.values()) if choice else set()
        if (
            later := {task.id for task in planned.due if isinstance(task, Evaluate) and task.prompt_count in sizes}
            - self._later_rounds
        ):
            self._later_rounds |= later
            self.note(f"{planned.message}.")
        if lost := {task.id for task in planned.due if isinstance(task, Make) and task.is_lost} - self._lost:
            self._lost |= lost
            self.note(f"{planned.message}.")
        if (waiting := planned.lineup.waiting) and waiting != self._waiting:
            self._waiting = waiting
            self.note(f"{waiting}.")
        self._names = {run.task.policy: run.name for run in planned.runs if run.name}
        self._finished = sum(run.report is not None for run in planned.runs)
        self._total = planned.total
        self._joint *= not any(_is_of(task, Refined) for task in planned.due)
        self._draw_overall()

    def advanced(self, event: Advanced) -> None:
        task, detail = event.task, f"{event.stage} {event.done}/{event.total}" if event.total > 1 else event.stage
        if task.id not in self._rows:
            self._rows[task.id] = self._bars.add_task(self._label(task), detail="")
        self._bars.update(self._rows[task.id], completed=event.done, total=event.total or None, detail=detail)
        if task.origin not in ("base", "released") and event.stage in _STAGES:
            low, high = _STAGES[event.stage]
            part = low + (high - low) * event.done / max(1, event.total)
            if _is_joint_run(task):
                self._joint = part
            else:
                self._parts[task.policy] = part - self._joint * _is_of(task, JointSlice)
            self._start = self._start or (time.monotonic(), self._progress())
        self._draw_overall()
        if not self._console.is_terminal and time.monotonic() - self._last_line > _LINE_SECONDS:
            self.note(f"  {self._label(task)}: {detail}{self._time_left()}")

    def reported(self, event: Reported, will_retry: bool) -> None:
        task, report = event.task, event.report
        if task.id in self._rows:
            self._bars.remove_task(self._rows.pop(task.id))
        if not isinstance(report, Completion):
            self._parts.pop(task.policy, None)
        if isinstance(report, Deferral) and task.id not in self._deferred:
            self._deferred.add(task.id)
            self.note(f"{self._label(task)}: another process is working on it, and its outcome will be used here too.")
        elif isinstance(report, Failure):
            self.note(f"{self._label(task)} failed{', trying again' if will_retry else ''}: {report.message}")
        elif isinstance(report, Measurement) and task.kind == "merge":
            self.note(f"{self._label(task)}: prepared for vLLM.")
        elif isinstance(report, Measurement):
            self._finished += task.origin not in ("base", "released")
            scores = ", ".join(f"{n} {r:.3g}" for n, r in zip(self._objectives, report.rewards, strict=True))
            if task.id in self._later_rounds or task.origin == "released":
                self.note(f"  {self._label(task)}: {scores}")
                return
            count = f"[{self._finished}/{self._total}]"
            self.note(f"{count} {self._label(task)}: {scores} ({describe_seconds(report.seconds)}{self._time_left()})")

    def _label(self, task: Task) -> str:
        if task.origin == "base":
            return "base model"
        if _is_joint_run(task):
            return "joint run"
        if isinstance(task, PolicyTask) and isinstance(task.recipe, Released):
            return task.recipe.label
        return self._names.get(task.policy) or (
            weight_name(self._objectives, task.weight) if task.weight else task.policy or task.id
        )

    def _progress(self) -> float:
        return self._finished + sum(self._parts.values()) + self._joint * (self._total - self._finished)

    def _draw_overall(self) -> None:
        detail = f"{self._finished}/{self._total}{self._time_left()}"
        self._bars.update(self._overall, total=self._total, completed=self._progress(), detail=detail, visible=True)

    def _time_left(self) -> str:
        if self._start is None:
            return ""
        since, progress = self._start
        made, left = self._progress() - progress, self._total - self._progress()
        if made < 0.1 or left <= 0:
            return ""
        return f", about {describe_seconds((time.monotonic() - since) / made * left)} left"


def _is_of(task: Task, kind: type) -> bool:
    return isinstance(task, PolicyTask) and isinstance(task.recipe, kind)


def _is_joint_run(task: Task) -> bool:
    return task.kind == "train" and not task.weight
