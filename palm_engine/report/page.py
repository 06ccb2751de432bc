"""Fills the page's template. Everything but the charts, which escape their own text, is escaped here."""

from pathlib import Path

import jinja2
import numpy as np
from numpy.typing import ArrayLike

from palm_engine.portfolio.usage import perplexity
from palm_engine.portfolio.verdict import over_best_single
from palm_engine.portfolio.wording import shortened
from palm_engine.report.canvas import MOST_MARKED, chart_style, colour, number
from palm_engine.report.curves import curve_charts
from palm_engine.report.front import MOST_DRAWN, front_chart, pair_charts
from palm_engine.report.preferences import preference_charts
from palm_engine.report.regions import regions, typical_weights
from palm_engine.report.sizes import percent, size_chart
from palm_engine.report.uncertainty import uncertainty_charts
from palm_engine.report.view import View
from palm_engine.store import Store

_NAME_LENGTH = 28


def write_page(path: Path, view: View) -> None:
    Store(path.absolute().parent).write_bytes(path.name, render(view).encode(errors="replace"))


def render(view: View) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent, colour=colour)
    with chart_style():
        charts = {
            "uncertainty": uncertainty_charts(view),
            "curves": curve_charts(view.runs, view.objectives, view.marks),
            "front": front_chart(view),
            "pairs": pair_charts(view),
            "preferences": preference_charts(view),
            "sizes": size_chart(view) if view.gap_by_size else None,
        }
    gains = view.verdict.gains
    if len(view.survivors) > 1 and (single := over_best_single(view.facts)) not in gains:
        gains = [*gains, single]
    return environment.get_template("page.html").render(
        view=view,
        outcome=view.outcome,
        charts=charts,
        gains=gains,
        most_marked=MOST_MARKED,
        legend=shortened([view.ids[row] for row in view.survivors[:MOST_MARKED]], 32),
        serves=_serves(view),
        worst=_preference(view, view.gap.worst_weight),
        perplexity=perplexity(view.shares),
        pruned=sorted(view.pruned, key=lambda row: -view.scaled[row].sum())[:MOST_DRAWN],
        places=[_decimal_places(column) for column in view.rewards.T],
    )


def _serves(view: View) -> list[str]:
    """A few words on the preferences that each survivor serves."""
    portfolio = view.scaled[view.survivors]
    if len(portfolio) == 1:
        return ["every preference"]
    if len(view.objectives) > 2:
        return [
            "" if typical is None else f"around {_preference(view, typical, 2)}"
            for typical in typical_weights(portfolio)
        ]
    name = shortened(view.objectives, _NAME_LENGTH)[0]
    return [f"{r[:, 0].min():.0%} to {r[:, 0].max():.0%} on {name}" if len(r) else "" for r in regions(portfolio)]


def _preference(view: View, weight: ArrayLike, most: int | None = None) -> str:
    shares = np.asarray(weight)
    largest = [index for index in np.argsort(-shares, kind="stable")[:most] if shares[index] >= 0.005]
    names = shortened(view.objectives, _NAME_LENGTH)
    return ", ".join(f"{shares[index]:.0%} {names[index]}" for index in largest)


def _decimal_places(column: ArrayLike) -> int | None:
    """Enough to show three digits of the column's spread, so that its numbers line up; None for extreme values."""
    values = np.asarray(column)
    spread = float(np.ptp(values) or np.abs(values).max() or 1.0)
    if spread < 1e-7 or np.abs(values).max() >= 1e12:
        return None
    return 0 if (values == values.round()).all() else max(0, 2 - int(np.floor(np.log10(spread))))
