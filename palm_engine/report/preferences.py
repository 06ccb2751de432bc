"""Which survivor serves which preference: a strip, a triangle, or one panel for each objective."""

import numpy as np
from matplotlib.ticker import PercentFormatter

from palm_engine.portfolio.wording import shortened
from palm_engine.report.canvas import INK, MOST_MARKED, MUTED, OTHER_SURVIVORS, PAPER, Canvas, colour
from palm_engine.report.regions import regions, shares_along
from palm_engine.report.view import View

_TRIANGLE = np.array([[0.5, 3**0.5 / 2], [0.0, 0.0], [1.0, 0.0]])
_FILL = 0.6


def preference_charts(view: View) -> list[str]:
    count = len(view.objectives)
    if count <= 3:
        return [_strip(view) if count == 2 else _triangle(view)]
    return [_panel(view, objective) for objective in range(count)]


def _tip(view: View, position: int) -> str:
    return f"{view.ids[view.survivors[position]]}: {view.shares[position]:.1%} of all preferences"


def _mark(canvas: Canvas, view: View, x: float, y: float, position: int) -> None:
    if position < MOST_MARKED:
        canvas.survivor(x, y, position, _tip(view, position))


def _mark_worst(canvas: Canvas, x: float, y: float) -> None:
    (mark,) = canvas.axes.plot(x, y, "X", ms=10, color=INK, mec=PAPER, mew=1, zorder=12, clip_on=False)
    canvas.tip(mark, "The preference that is served worst")


def _strip(view: View) -> str:
    canvas = Canvas("preferences", 1.6, marks=view.marks)
    axes = canvas.axes
    for position, region in enumerate(regions(view.scaled[view.survivors])):
        if len(region):
            start, end = region[:, 0].min(), region[:, 0].max()
            band = axes.fill_between([start, end], 0, 1, facecolor=(colour(position), _FILL), edgecolor=PAPER, lw=1.5)
            canvas.tip(band, _tip(view, position))
            _mark(canvas, view, (start + end) / 2, 0.5, position)
    if view.gap.epsilon > 0:
        _mark_worst(canvas, view.gap.worst_weight[0], 0)
    first, second = shortened(view.objectives, 17)
    axes.set_title(f"← all {second}", loc="left", size=10)
    axes.set_title(f"all {first} →", loc="right", size=10)
    axes.set(xlim=(0, 1), ylim=(0, 1), yticks=[], xlabel=f"weight on {shortened(view.objectives, 34)[0]}")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[:].set_visible(False)
    return canvas.svg("A strip of all preferences, coloured by the survivor that serves each")


def _triangle(view: View) -> str:
    canvas = Canvas("preferences", 4.1, marks=view.marks)
    axes = canvas.axes
    for position, region in enumerate(regions(view.scaled[view.survivors])):
        if len(region):
            outline = region @ _TRIANGLE
            (patch,) = axes.fill(*outline.T, facecolor=(colour(position), _FILL), edgecolor=PAPER, lw=1.5)
            canvas.tip(patch, _tip(view, position))
            x, y = outline.mean(axis=0)
            _mark(canvas, view, x, y, position)
    if view.gap.epsilon > 0:
        _mark_worst(canvas, *np.array(view.gap.worst_weight) @ _TRIANGLE)
    for name, corner, align, lift in zip(
        shortened(view.objectives, 19), _TRIANGLE, ("center", "left", "right"), (9, -18, -18), strict=True
    ):
        axes.annotate(f"all {name}", corner, (0, lift), textcoords="offset points", ha=align)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.07, 0.93), aspect="equal")
    axes.set_axis_off()
    return canvas.svg("A triangle of all preferences, coloured by the survivor that serves each")


def _panel(view: View, objective: int) -> str:
    canvas = Canvas(f"preferences-{objective}", 2.5, 3.9, view.marks)
    axes = canvas.axes
    weights = np.linspace(0, 1, 51)
    shares = shares_along(view.scaled[view.survivors], objective, weights)[:MOST_MARKED]
    tops = shares.cumsum(axis=0)
    if (others := len(view.survivors) - MOST_MARKED) > 0:
        rest = axes.fill_between(weights, tops[-1], 1, facecolor=(OTHER_SURVIVORS, _FILL))
        canvas.tip(rest, f"{others} other survivors")
    for position, (share, top) in enumerate(zip(shares, tops, strict=True)):
        if share.any():
            band = axes.fill_between(
                weights, top - share, top, facecolor=(colour(position), _FILL), edgecolor=PAPER, lw=0.5
            )
            canvas.tip(band, _tip(view, position))
            inner = share[2:-2]
            widest = 2 + int(np.median(np.flatnonzero(inner == inner.max())))
            if share[widest] > 0.11:
                _mark(canvas, view, weights[widest], top[widest] - share[widest] / 2, position)
    name = view.objectives[objective]
    axes.set(xlim=(0, 1), ylim=(0, 1), yticks=[0, 0.5, 1], xlabel="its weight")
    axes.set_title(shortened(view.objectives, 28)[objective], loc="left", size=10.5, weight="bold")
    axes.set_ylabel("share served", color=MUTED)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.spines[:].set_visible(False)
    return canvas.svg(f"Each survivor's share of preferences as the weight on {name} grows")
