"""The trade-off front: a scatter plot for two objectives, and parallel axes for more."""

from itertools import combinations

import numpy as np
from matplotlib.collections import LineCollection

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.wording import shortened
from palm_engine.report.canvas import FAINT, INK, MOST_MARKED, MUTED, OTHER_SURVIVORS, PAPER, Canvas, colour, number
from palm_engine.report.view import View

MOST_DRAWN = 2000
# Beyond this many pruned policies, their error bars and tips would bury the survivors.
_MOST_DETAILED = 100


def front_chart(view: View) -> str:
    """It fits on a phone's first screen, below the verdict, with up to six objectives."""
    return _scatter(view, 0, 1, 3.3, 4.6) if len(view.objectives) == 2 else _parallel(view)


def pair_charts(view: View) -> list[str]:
    return [_scatter(view, x, y, 3.4, 3.9) for x, y in combinations(range(3), 2)] if len(view.objectives) == 3 else []


def _drawn(view: View) -> list[int]:
    pruned = [row for row in view.pruned if row != view.base_row]
    return [pruned[i] for i in np.linspace(0, len(pruned) - 1, min(len(pruned), MOST_DRAWN), dtype=int)]


def _tip(view: View, name: str, rewards: Floats) -> str:
    return "\n".join([name, *(f"{o}: {number(reward)}" for o, reward in zip(view.objectives, rewards, strict=True))])


def _scatter(view: View, x: int, y: int, height: float, width: float) -> str:
    canvas = Canvas(f"front-{x}-{y}", height, width, view.marks)
    axes, errors, pruned = canvas.axes, view.errors, _drawn(view)
    points = view.rewards[:, [x, y]]

    def bars(point: Floats, error: Floats, ink: str, alpha: float = 1.0) -> None:
        axes.errorbar(*point, xerr=error[x], yerr=error[y], fmt="none", ecolor=ink, elinewidth=1.1, alpha=alpha)

    def look(row: int) -> dict[str, object]:
        return {"marker": "X", "ms": 8} if row in view.below_floors else {"marker": "o", "ms": 6.5}

    if len(pruned) > _MOST_DETAILED:
        for marker, misses in (("o", False), ("X", True)):
            rows = [row for row in pruned if (row in view.below_floors) == misses]
            axes.plot(*points[rows].T, marker, ms=3 + misses, mew=0, color=FAINT, alpha=0.55)
    else:
        for row in pruned:
            (dot,) = axes.plot(*points[row], ls="", color=FAINT, mec=PAPER, mew=0.6, zorder=3, **look(row))
            canvas.tip(dot, _tip(view, view.ids[row], view.rewards[row]))
            if errors is not None:
                bars(points[row], errors[row], FAINT, 0.45)
    if len(view.objectives) == 2:
        along = sorted(view.survivors, key=lambda row: view.scaled[row, 0] - view.scaled[row, 1])
        axes.plot(*points[along].T, color=MUTED, lw=1, ls=(0, (3, 3)), zorder=2)
    for floor in view.facts.floors:
        if floor.objective in (x, y):
            value = view.base.rewards[floor.objective] if floor.value is None and view.base else floor.value
            line = (axes.axvline if floor.objective == x else axes.axhline)(value, color=colour(6), lw=1, ls=":")
            canvas.tip(line, f"The floor on {view.objectives[floor.objective]}")
    if base := view.base:
        if base.errors is not None:
            bars(base.rewards[[x, y]], base.errors, INK)
        (dot,) = axes.plot(*base.rewards[[x, y]], "D", ms=7.5, color=PAPER, mec=INK, mew=1.6, zorder=11)
        canvas.tip(dot, _tip(view, base.label, base.rewards))
        canvas.keep_clear(*base.rewards[[x, y]])
    for position, row in enumerate(view.survivors):
        if errors is not None:
            bars(points[row], errors[row], colour(position))
        canvas.survivor(points[row, 0], points[row, 1], position, _tip(view, view.ids[row], view.rewards[row]))

    axes.margins(0.09)
    axes.grid()
    axes.locator_params(nbins=5)
    for axis, index, room in ((axes.xaxis, x, 34), (axes.yaxis, y, 26)):
        note = " (less is better)" * view.minimized[index]
        # The vertical label has no room for both on one line.
        note = note.replace(" ", "\n", 1) if axis is axes.yaxis and len(view.objectives[index]) > 10 else note
        name = shortened(view.objectives, room - 10 * (note[:1] == " " and axis is axes.xaxis))[index]
        axis.set_label_text(f"{name}{note}  →")
        axis.set_inverted(view.minimized[index])
    return canvas.svg(f"The policies' {view.objectives[y]} against their {view.objectives[x]}")


def _parallel(view: View) -> str:
    count = len(view.objectives)
    step = max(0.56, 2.8 / count)
    canvas = Canvas("front", 0.1 + step * count, marks=view.marks)
    axes, errors, base = canvas.axes, view.errors, view.base
    everything = np.vstack([view.rewards, base.rewards]) if base else view.rewards
    low, high = everything.min(axis=0), everything.max(axis=0)
    worst, best = np.where(view.minimized, high, low), np.where(view.minimized, low, high)
    span = np.where(high > low, best - worst, np.inf)
    places = np.where(high > low, (everything - worst) / span, 0.5)
    levels = np.arange(count)

    def lines(rows: list[int], ink: str, most_alpha: float) -> None:
        alpha = float(np.clip(15 / (len(rows) + 1), 0.06, most_alpha))
        segments = [np.column_stack([places[row], levels]) for row in rows]
        axes.add_collection(LineCollection(segments, colors=ink, lw=0.7, alpha=alpha))

    lines(_drawn(view), FAINT, 0.4)
    lines(view.survivors[MOST_MARKED:], OTHER_SURVIVORS, 0.8)
    if base:
        style = {"ls": (0, (3, 3)), "lw": 1, "ms": 6, "color": INK, "mfc": PAPER, "mew": 1.4, "zorder": 11}
        (line,) = axes.plot(places[-1], levels, marker="D", **style)
        canvas.tip(line, _tip(view, base.label, base.rewards))
        for level in levels:
            canvas.keep_clear(places[-1, level], level)
    for position, row in enumerate(view.survivors[:MOST_MARKED]):
        axes.plot(places[row], levels, "o-", ms=5, mew=0, color=colour(position), lw=1.4, alpha=0.85, zorder=5)
        if errors is not None:
            error = errors[row] / abs(span)
            axes.errorbar(places[row], levels, xerr=error, fmt="none", ecolor=colour(position), lw=3, alpha=0.35)
        level = int(places[row].argmax())
        canvas.survivor(places[row, level], level, position, _tip(view, view.ids[row], view.rewards[row]))

    backing = {"facecolor": PAPER, "edgecolor": "none", "alpha": 0.85, "boxstyle": "round,pad=0.12"}
    for level, name in enumerate(shortened(view.objectives, 28)):
        axes.plot([0, 1], [level, level], color=FAINT, lw=1, zorder=3)
        above = {"xytext": (0, 12), "textcoords": "offset points", "zorder": 9, "bbox": backing, "size": 9.5}
        axes.annotate(name, (0.5, level), ha="center", weight="bold", **above)
        axes.annotate(number(worst[level]), (0, level), ha="left", color=MUTED, **above)
        axes.annotate(number(best[level]), (1, level), ha="right", color=MUTED, **above)
    axes.set(xlim=(-0.03, 1.03), ylim=(count - 1 + 0.14 / step, -0.33 / step))
    axes.set_axis_off()
    return canvas.svg("Each policy as a line across one axis for each objective")
