"""The gap and the gains as they may be on new prompts: a dot for each measured value, on a bar for the true one."""

from matplotlib.ticker import FuncFormatter

from palm_engine.portfolio.wording import percent_up
from palm_engine.records.estimates import Gain, Interval
from palm_engine.report.canvas import FAINT, INK, MUTED, PAPER, Canvas, colour
from palm_engine.report.view import View

_HEIGHT, _WIDTH = 2.1, 3.9


def uncertainty_charts(view: View) -> list[str]:
    estimates = view.facts.estimates
    if estimates is None or (bound := estimates.bound).delta is None:
        return []
    charts = [] if bound.promises_nothing else [_gap_chart(view.gap.delta, bound.delta, bound.target)]
    if estimates.over_base:
        charts.append(_gain_chart("base", "the base model", estimates.over_base))
    if estimates.over_untrained and view.facts.untrained_rivals:
        charts.append(_gain_chart("untrained", "untrained policies", estimates.over_untrained))
    if estimates.over_best_single and len(view.survivors) > 1:
        charts.append(_gain_chart("single", "the best single policy", estimates.over_best_single))
    return charts


def _gap_chart(measured: float, bound: float, target: float | None) -> str:
    canvas = Canvas("gap-bound", _HEIGHT, _WIDTH)
    axes, most = canvas.axes, f"at most {percent_up(bound)}"
    _bar(canvas, 0, Interval(measured, 0.0, bound), colour(0), f"Measured {measured:.1%}; {most}")
    words = {"textcoords": "offset points", "size": 9.5, "va": "center"}
    axes.annotate(most, (bound, 0), (0, 16), ha="center", **words)
    axes.annotate(f"measured {measured:.1%}", (measured, 0), (-4, -16), ha="left", color=MUTED, **words)
    if target is not None:
        axes.axvline(target, color=MUTED, lw=1, ls=(0, (3, 3)))
        axes.annotate("target", (target, 0.85), (4, 0), color=MUTED, **words)
    axes.set(xlim=(0, 1.3 * (max(bound, measured, target or 0) or 0.01)), ylim=(-1, 1), yticks=[])
    return _finish(canvas, "Loss of the worst-served preference")


def _gain_chart(name: str, reference: str, gain: Gain) -> str:
    canvas = Canvas(f"gain-{name}", _HEIGHT, _WIDTH)
    intervals = {"worst": gain.worst, "average": gain.average, "best": gain.best}
    for level, (preference, interval) in enumerate(intervals.items()):
        ink = colour(2) if interval.low > 0 else colour(6) if interval.high < 0 else FAINT
        _bar(canvas, level, interval, ink, f"The {preference} preference: {interval}")
    canvas.axes.axvline(0, color=MUTED, lw=1)
    canvas.axes.set(ylim=(2.6, -0.6), yticks=range(3), yticklabels=list(intervals))
    return _finish(canvas, f"Gain over {reference}")


def _bar(canvas: Canvas, level: int, interval: Interval, ink: str, tip: str) -> None:
    (bar,) = canvas.axes.plot([interval.low, interval.high], [level] * 2, color=ink, lw=9, solid_capstyle="butt")
    canvas.axes.plot(interval.value, level, "o", ms=7, color=INK, mec=PAPER, mew=1.2, zorder=5, clip_on=False)
    canvas.tip(bar, tip)


def _finish(canvas: Canvas, title: str) -> str:
    canvas.axes.set_title(title, loc="left", size=10.5, weight="bold")
    canvas.axes.spines["left"].set_visible(False)
    canvas.axes.locator_params(axis="x", nbins=4)
    canvas.axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:z.4g}%"))
    canvas.axes.grid(axis="x")
    return canvas.svg(f"{title}, as measured and with its confidence interval")
