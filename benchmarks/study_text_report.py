"""The table and the plot of the study on real text, from whichever cells benchmarks.study_text has finished.

python -m benchmarks.study_text_report [RESULTS] [--plot docs/images/study-text.png]
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy import stats

from benchmarks.study_text import RESULTS

STYLES = {
    "prompts": ("Prompts alone", "#009e73", "^"),
    "soup": ("Soup", "#e69f00", "D"),
    "joint": ("Joint", "#000000", "o"),
    "joint-prompts": ("Joint with prompts", "#0072b2", "o"),
    "grid": ("The paper's grid", "#d55e00", "s"),
}
RESAMPLES, MESH = 500, 20


class Row(NamedTuple):
    """One method and budget. Each figure is (seeds, 1 + RESAMPLES): the fresh prompts, then resamplings of them."""

    method: str
    training: int
    responses: int
    gap: np.ndarray
    over_base: np.ndarray
    over_prompts: np.ndarray
    beyond_grid: np.ndarray
    """Its gap less the grid's. Like `over_prompts`, it is for the seeds that have both cells."""


def rows_of(results):
    """From the cells of one number of objectives, in standard deviations of the base model's fresh rewards."""
    count, base = results[0]["objectives"], np.array([cell["base"]["fresh"] for cell in results])
    units, prompts = base[..., :-1].std(axis=(0, 1)), base.shape[1]
    weights = np.array([each for each in itertools.product(range(MESH + 1), repeat=count) if sum(each) == MESH]) / MESH
    # What a weight makes of the rewards and the KL.
    worth = np.c_[weights / units, np.full(len(weights), -results[0]["beta"])]
    resampled = np.random.default_rng(0).multinomial(prompts, [1 / prompts] * prompts, RESAMPLES)
    shares = np.r_[np.ones((1, prompts)), resampled] / prompts

    def values(policy):
        return shares @ np.array(policy["fresh"]) @ worth.T

    served, best = {}, values(results[0]["base"])
    for cell in results:
        own = np.array([values(policy) for policy in cell["survivors"]])
        # A preference is routed by what selection measured, and never by the fresh prompts.
        routed = (np.array([policy["measured"] for policy in cell["survivors"]]) @ worth.T).argmax(axis=0)
        served[cell["method"], cell["divisor"], cell["seed"]] = own[routed, :, range(len(weights))].T
        best = np.maximum(best, own.max(axis=0))
    gaps = {key: (best - each).max(axis=1) for key, each in served.items()}
    gains = {key: (each - values(results[0]["base"])).mean(axis=1) for key, each in served.items()}

    def less(figures, keys, method):
        return np.array([figures[key] - figures[method, 1, key[2]] for key in keys if (method, 1, key[2]) in figures])

    rows = []
    for (method, divisor), cell in {(cell["method"], cell["divisor"]): cell for cell in results}.items():
        keys, training = sorted(key for key in served if key[:2] == (method, divisor)), cell["training responses"]
        figures = [np.array([each[key] for key in keys]) for each in (gaps, gains)]
        figures += [less(gains, keys, "prompts"), less(gaps, keys, "grid")]
        rows.append(Row(method, training, training + cell["selection responses"], *figures))
    return sorted(rows, key=lambda row: (list(STYLES).index(row.method), row.training))


def estimate(figure):
    """The mean, and half of a 95% interval for other prompts and, where there are several, for other seeds."""
    means = figure.mean(axis=0)
    by_seeds = stats.t.ppf(0.975, len(figure) - 1) * stats.sem(figure[:, 0]) if len(figure) > 1 else 0.0
    return means[0], np.hypot(stats.norm.ppf(0.975) * means[1:].std(), by_seeds)


def table(rows):
    def shown(figure):
        return "{:.2f} ± {:.2f}".format(*estimate(figure)) if figure.any() else ""

    yield "| Method | Responses trained on | Seeds | Gap | Less the grid's | Gain over the base | Over prompts alone |"
    yield "|---" + "|--:" * 6 + "|"
    for row in rows:
        gap = "{:.2f} ± {:.2f}".format(*estimate(row.gap))
        others = " | ".join(map(shown, (row.beyond_grid, row.over_base, row.over_prompts)))
        yield f"| {STYLES[row.method][0]} | {row.training:,} | {len(row.gap)} | {gap} | {others} |"


def plot(panels, path):
    figure = Figure(figsize=(6.5 * len(panels), 4.4), layout="constrained")
    for axes, (count, rows) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for method, (name, color, marker) in STYLES.items():
            if own := [row for row in rows if row.method == method]:
                gaps, errors = zip(*(estimate(row.gap) for row in own), strict=True)
                responses = [row.responses for row in own]
                axes.errorbar(responses, gaps, errors, label=name, color=color, marker=marker, capsize=3)
        axes.set(title=f"{count} objectives", xlabel="responses sampled, in training and selection", xscale="log")
        axes.set(ylabel="gap on fresh prompts, with its 95% interval", ylim=(0, None))
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path, nargs="?", default=RESULTS, help="the folder of the finished cells")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    results = [json.loads(file.read_bytes()) for file in sorted(args.results.glob("*.json"))]
    if not results:
        parser.error(f"{args.results} holds no results; run benchmarks.study_text first")
    if len({(cell["study"], cell["model revision"]) for cell in results}) > 1:
        parser.error("these results have different settings or revisions of the model, so they cannot be compared")
    counts = sorted({cell["objectives"] for cell in results})
    panels = {count: rows_of([cell for cell in results if cell["objectives"] == count]) for count in counts}
    for count, rows in panels.items():
        print(f"{count} objectives", "", *table(rows), "", sep="\n")
    if args.plot:
        plot(panels, args.plot)


if __name__ == "__main__":
    main()
