"""The training curves of the pool's runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from palm_engine.portfolio.wording import shortened
from palm_engine.records.curves import Curves, Step, Trend, curves_key, trend
from palm_engine.records.outcome import Outcome
from palm_engine.report.canvas import FAINT, INK, Canvas, colour
from palm_engine.store import Store

_MOST_RUNS = 24
_MOST_POINTS = 50


class Run(NamedTuple):
    id: str
    position: int | None
    """Its place among the survivors; None for a pruned policy."""
    curves: Curves
    trend: Trend
    is_joint: bool = False


def runs_with_curves(outcome: Outcome, survivors: list[int], store: Store) -> list[Run]:
    """A joint run first, and then the survivors. Only a policy that was trained has curves."""
    runs: list[Run] = []
    labels = outcome.labels
    if outcome.joint_run and (curves := store.read(curves_key(outcome.joint_run), Curves)):
        runs.append(Run("joint run", None, curves, trend(curves), is_joint=True))
    for row in [*survivors, *(row for row in range(len(outcome.pool)) if row not in survivors)]:
        policy = outcome.pool[row]
        if policy.origin != "given" and (curves := store.read(curves_key(policy.id), Curves)):
            runs.append(
                Run(labels[policy.id], survivors.index(row) if row in survivors else None, curves, trend(curves))
            )
        if len(runs) == _MOST_RUNS:
            break
    return runs


def curve_charts(runs: list[Run], objectives: Sequence[str], marks: Sequence[str]) -> list[str]:
    def reward(index: int) -> Callable[[Step], float | None]:
        return lambda step: step.rewards[index]

    measures: list[tuple[str, Callable[[Step], float | None]]] = [
        ("objective", lambda step: step.objective),
        *((f"{name} (reward)", reward(index)) for index, name in enumerate(shortened(objectives, 30))),
        ("KL, nats per response", lambda step: step.kl),
        ("tokens per response", lambda step: step.tokens),
    ]
    charts = (_chart(f"curve{number}", label, value, runs, marks) for number, (label, value) in enumerate(measures))
    return [chart for chart in charts if chart]


def _chart(
    name: str, label: str, value: Callable[[Step], float | None], runs: list[Run], marks: Sequence[str]
) -> str | None:
    lines = [(run, [(s.step, y) for s in run.curves.steps if (y := value(s)) is not None]) for run in runs]
    if not any(points for _, points in lines):
        return None
    canvas = Canvas(name, 2.5, marks=marks)
    for run, points in lines:
        if not points:
            continue
        parts = np.array_split(np.array(points), min(_MOST_POINTS, max(min(len(points), 12), len(points) // 4)))
        xs, ys = np.array([part.mean(axis=0) for part in parts]).T
        if run.is_joint:
            (line,) = canvas.axes.plot(xs, ys, color=INK, lw=1.7, marker="." if len(xs) == 1 else None)
        elif run.position is None:
            (line,) = canvas.axes.plot(xs, ys, color=FAINT, lw=0.9, marker="." if len(xs) == 1 else None)
        else:
            (line,) = canvas.axes.plot(xs, ys, color=colour(run.position), lw=1.7, zorder=3)
            canvas.survivor(xs[-1], ys[-1], run.position, run.id)
        canvas.tip(line, f"{run.id}: {run.trend}")
    canvas.axes.set_xlabel("step")
    canvas.axes.set_title(label, loc="left", size=10.5, weight="bold")
    canvas.axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    canvas.axes.grid(axis="y")
    return canvas.svg(f"{label} by training step")
