"""The gap against the portfolio's size: what one more server would gain."""

from matplotlib.ticker import MaxNLocator, PercentFormatter

from palm_engine.report.canvas import INK, MUTED, PAPER, Canvas, colour
from palm_engine.report.view import View

_MOST_LABELLED = 6


def percent(gap: float) -> str:
    """A small gap is never shown as none."""
    return "0%" if gap < 1e-9 else "<0.1%" if gap < 0.0005 else f"{gap:.1%}"


def size_chart(view: View) -> str:
    canvas = Canvas("sizes", 3.0)
    axes, size = canvas.axes, len(view.survivors)
    # Under a time limit, the search for this portfolio may have got further than that for the curve.
    points = [
        point.model_copy(update={"epsilon": min(point.epsilon, view.gap.epsilon)}) if point.size >= size else point
        for point in view.gap_by_size
    ]
    axes.plot([point.size for point in points], [point.epsilon for point in points], color=MUTED, lw=1.4)
    for point in points:
        fill = INK if point.proven else PAPER
        (dot,) = axes.plot(point.size, point.epsilon, "o", ms=5.5, color=fill, mec=INK, zorder=4, clip_on=False)
        canvas.tip(dot, f"{point.size}: {percent(point.epsilon)}{'' if point.proven else ' (not proven best)'}")
        if point.size in (1, size) or (len(points) <= _MOST_LABELLED and point.epsilon > 0):
            place = {"xytext": (1, 9), "textcoords": "offset points"}
            axes.annotate(percent(point.epsilon), (point.size, point.epsilon), size=9.5, color=MUTED, **place)
    if points[-1].size < size:
        axes.plot([points[-1].size, size], [points[-1].epsilon, view.gap.epsilon], color=MUTED, lw=1, ls=(0, (3, 3)))
    (ring,) = axes.plot(size, view.gap.epsilon, "o", ms=13, mfc="none", mec=colour(0), mew=2, clip_on=False)
    canvas.tip(ring, f"This portfolio: {percent(view.gap.epsilon)}")
    highest = max(view.gap.epsilon, *(point.epsilon for point in points), 0.01)
    axes.set(xlabel="policies served", ylabel="pool gap", ylim=(0, 1.15 * highest))
    axes.set_xlim(0.5, max(size, points[-1].size) + 0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y")
    return canvas.svg("The smallest pool gap for each size of portfolio")
