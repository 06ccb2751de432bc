"""`palm preview`: whether the rewards can teach anything, and what the run will cost."""

import argparse
import json
import signal
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from palm_engine.cli.options import add_store_argument
from palm_engine.cli.terminal import console, describe_seconds, describe_weight, printable
from palm_engine.preview.agreement import Scored
from palm_engine.preview.bill import Bill
from palm_engine.preview.front import BestOfGroup
from palm_engine.preview.previewing import preview
from palm_engine.preview.result import ObjectivePreview, Preview
from palm_engine.runtime.project import Project

EXAMPLES = """
palm preview portfolio.yaml
palm preview portfolio.yaml --labels pairs.jsonl    # prompt, chosen, rejected
palm preview portfolio.yaml --labels thumbs.csv     # prompt, completion, label
palm preview portfolio.yaml -o json
"""

_WIDTH, _HEIGHT = 49, 11
_CORRELATIONS_SHOWN = 6
_TEXT_LENGTH = 110


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a Portfolio manifest")
    parser.add_argument("--labels", metavar="FILE", help="your own pairs or thumbs, to compare each reward with")
    parser.add_argument("--retime", action="store_true", help="time the steps again, though the store has a timing")
    add_store_argument(parser)
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="how to print the preview")


def run(args: argparse.Namespace) -> int:
    project = Project.open(args.file, args.store)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    found = preview(project, args.labels, args.retime, lambda text: print(printable(text), file=sys.stderr))
    if args.output == "json":
        print(json.dumps(asdict(found), indent=2))
    else:
        _print(console(), project.name, found)
    return 0


def _print(out: Console, name: str, found: Preview) -> None:
    sampled = f": {found.groups} groups of {found.group_size} responses from the base model" if found.groups else ""
    out.print(f"Preview of {name}{sampled}", style="bold")
    out.print(_table(found))
    for line in (*_on_groups(found), *_disagreements(found.objectives)):
        out.print(printable(line), soft_wrap=True)
    out.print("Cost, from an empty store", style="bold")
    for label, text in _costs(found.cost):
        out.print(f"{label:<16}{text}", soft_wrap=True)
    out.print(f"{printable(found.left)}\n" if found.left else "", soft_wrap=True)
    for warning in found.warnings:
        out.print(f"Warning: {printable(warning)}", style="yellow", soft_wrap=True)
    if found.stops:
        out.print("'palm run' will stop before it trains, unless training.idleObjectives is warn.", soft_wrap=True)


def _table(found: Preview) -> Table:
    table = Table("objective", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    has_labels = any(objective.labels for objective in found.objectives)
    for heading in ["teaches", "varies in", "outliers", "with length"] * bool(found.groups) + [
        "agreement"
    ] * has_labels:
        table.add_column(heading, justify="right")
    for each in found.objectives:
        cells = [each.name]
        if found.groups:
            cells += [
                "yes" if each.teaches else "NO",
                f"{each.varying:.0%} of groups",
                f"widen it {each.outlier_factor:,g}×" if each.outlier_factor else "none",
                "" if each.length_correlation is None else f"{each.length_correlation:+.2f}",
            ]
        if each.agreement_interval:
            low, high = each.agreement_interval
            cells.append(f"{each.agreement:.0%} ({low:.0%} to {high:.0%}) on {each.labels:,}")
        table.add_row(*cells)
    return table


def _on_groups(found: Preview) -> Iterator[str]:
    if not found.front:
        yield f"With no {found.unchecked} there are no groups to check the rewards on, and nothing is trained.\n"
        return
    yield f"{'Cut off':<16}{found.cut_off:.0%} of the responses"
    for each in sorted(found.correlations, key=lambda each: -abs(each.tau))[:_CORRELATIONS_SHOWN]:
        yield f"{'Correlation':<16}{each.tau:+.2f} between {' and '.join(each.objectives)}, within groups"
    names, front = [objective.name for objective in found.objectives], found.front
    yield f"\nPicking the best of each {found.group_size} would give:"
    yield from _drawn(front, names)
    rows = [point for point in front.points if max(point.weight) in (0.5, 1)]
    for label, rewards in [*((describe_weight(row.weight), row.rewards) for row in rows), ("no picking", front.base)]:
        scores = (f"{name} {reward:.3g}" for name, reward in zip(names, rewards, strict=True) if reward is not None)
        yield f"{label:<15} {', '.join(scores)}"
    yield ""


def _drawn(front: BestOfGroup, names: list[str]) -> Iterator[str]:
    across, up = front.axes
    marks = [
        ("o", front.base),
        *(("*", point.rewards) for point in front.points if point.weight[across] or point.weight[up]),
    ]
    spots = [(mark, x, y) for mark, each in marks if (x := each[across]) is not None and (y := each[up]) is not None]
    xs, ys = [x for _, x, _ in spots], [y for _, _, y in spots]
    if len(set(xs)) < 2 or len(set(ys)) < 2:
        return
    yield "* is a weight, and o is no picking."

    def cell(value: float, values: list[float], cells: int) -> int:
        return round((value - min(values)) / (max(values) - min(values)) * (cells - 1))

    grid = [[" "] * _WIDTH for _ in range(_HEIGHT)]
    for mark, x, y in spots:
        grid[cell(y, ys, _HEIGHT)][cell(x, xs, _WIDTH)] = mark
    ticks = {0: f"{min(ys):.3g}", _HEIGHT - 1: f"{max(ys):.3g}"}
    yield f"{'':>10}{names[up]}"
    for row in reversed(range(_HEIGHT)):
        yield f"{ticks.get(row, ''):>9} |{''.join(grid[row])}".rstrip()
    yield f"{'':>9} +{'-' * _WIDTH} {names[across]}"
    yield f"{'':>11}{min(xs):<10.3g}{max(xs):>{_WIDTH - 10}.3g}"


def _disagreements(objectives: list[ObjectivePreview]) -> Iterator[str]:
    def answer(verdict: str, scored: Scored) -> str:
        return f"    {verdict}, scored {scored.score:.3g}: {_short(scored.response) or '(empty)'}"

    for objective in (each for each in objectives if each.disagreements):
        yield f"Where {objective.name} disagrees most with the labels:"
        for each in objective.disagreements:
            is_pair = each.good.place == each.bad.place
            yield f"  {each.good.place}: {_short(each.good.prompt)}"
            yield answer("chosen" if is_pair else "thumb up", each.good)
            if not is_pair:
                yield f"  against {each.bad.place}: {_short(each.bad.prompt)}"
            yield answer("rejected" if is_pair else "thumb down", each.bad)
        yield ""


def _short(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= _TEXT_LENGTH else f"{line[:_TEXT_LENGTH]}…"


def _costs(cost: Bill) -> Iterator[tuple[str, str]]:
    limit = "" if cost.exact else "at most "
    yield "Training runs", f"{limit}{cost.runs:,}, with {cost.steps:,} steps in all" if cost.runs else "none"
    yield "Evaluations", f"{limit}{cost.evaluations:,}"
    yield "Responses", f"{limit}{cost.responses:,}"
    expected = f"about {cost.prompt_tokens:,} read and {cost.response_tokens:,} written; " if cost.prompt_tokens else ""
    yield "Tokens", f"{expected}at most {cost.max_response_tokens:,} written"
    if cost.judge_requests:
        yield "Judge requests", f"at most {cost.judge_requests:,}, and any retries"
    if cost.hosted_requests:
        yield "Hosted requests", f"{limit}{cost.hosted_requests:,}, and any retries; no time counts them"
    if cost.disk_bytes is not None:
        unit, size = ("GiB", 2**30) if cost.disk_bytes >= 2**30 else ("MiB", 2**20)
        yield "Disk", f"about {cost.disk_bytes / size:,.1f} {unit} in the store"
    if cost.hours is not None:
        workers = f" with {cost.workers} workers" if cost.workers > 1 else ""
        basis = f"{cost.timed_steps} timed steps and " if cost.timed_steps else ""
        yield "Time", f"about {describe_seconds(cost.hours * 3600)} here{workers}, from {basis}part of an evaluation"
