"""`palm prune`: choose a portfolio from results that already exist."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from palm_engine.cli.numbers import whole_number
from palm_engine.cli.table_selection import add_table_arguments, select_from_table
from palm_engine.cli.terminal import describe_grounds
from palm_engine.inputs.tables import Table
from palm_engine.portfolio.prune import PruneResult
from palm_engine.portfolio.selection import Selection, gap_by_size
from palm_engine.portfolio.verdict import verdict_on_a_table

EXAMPLES = """\
palm prune results.csv --max-policies 3
palm prune results.csv --epsilon 0.02 --minimize latency -o json
palm prune results.jsonl --objectives helpful,harmless --sizes 8
palm prune logs/ --max-policies 3
palm prune scores.csv --by-prompt prompt --max-policies 3 --scale front --base sft --floor harmless=base
palm prune scores.csv --by-prompt question --by-group passage --max-policies 3"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="+",
        metavar="TABLE",
        help="CSV, JSON, Markdown, .xlsx or Parquet, with one policy per row; or several files, or a folder",
    )
    add_table_arguments(parser)
    parser.add_argument(
        "--sizes", type=whole_number(1), metavar="N", help="also show the smallest gap for each size up to N"
    )
    parser.add_argument("-o", "--format", choices=["text", "json"], default="text", help="(default: text)")


def run(args: argparse.Namespace) -> int:
    table, result = select_from_table(args.tables, args)
    sizes = gap_by_size(result.scaled[list(result.qualified)], args.sizes, args.time_limit) if args.sizes else []
    assert result.facts
    verdict = verdict_on_a_table(result.facts, result.warnings)
    if args.format == "json":
        print(json.dumps({"verdict": asdict(verdict), **_document(table, result, sizes, bool(args.floor))}), flush=True)
    else:
        lines = [_printable(verdict.opening), *describe_grounds(verdict), "", *_describe(table, result, sizes)]
        print("\n".join([*lines, "", _printable(table.summary)]), flush=True)
    for warning in result.warnings if args.format == "json" else verdict.warnings:
        print(f"palm: warning: {_printable(warning)}", file=sys.stderr)
    return 0


def _document(table: Table, result: PruneResult, sizes: list[Selection], has_floors: bool) -> dict[str, object]:
    document: dict[str, object] = {}
    if estimates := result.estimates:
        document = {
            "delta_bound": estimates.bound.delta,
            "confidence": estimates.bound.confidence,
            "prompts": estimates.bound.prompts,
            "groups": estimates.bound.groups,
            "prompts_needed": estimates.bound.prompts_needed,
            "gain_over_base": estimates.over_base and asdict(estimates.over_base),
            "gain_over_best_single": estimates.over_best_single and asdict(estimates.over_best_single),
            "best_single": estimates.best_single,
        }
    document |= {
        "policies": [table.ids[row] for row in result.chosen],
        "epsilon": result.epsilon,
        "delta": result.delta,
        "proven": result.proven,
        "perplexity": result.perplexity,
        "shares": result.shares.tolist(),
        "objectives": list(table.objectives),
        "worst_weight": result.worst_weight,
    }
    if has_floors:
        document["qualified"] = [table.ids[row] for row in result.qualified]
    if sizes:
        document["sizes"] = [
            {
                "size": size,
                "policies": [table.ids[result.qualified[place]] for place in best.chosen],
                "epsilon": best.gap.epsilon,
                "delta": best.gap.delta,
                "proven": best.proven,
            }
            for size, best in enumerate(sizes, 1)
        ]
    return document


def _describe(table: Table, result: PruneResult, sizes: list[Selection]) -> Iterator[str]:
    rows = [
        [table.ids[row], *(f"{value:.6g}" for value in table.values[row]), f"{share:.1%}"]
        for row, share in zip(result.chosen, result.shares, strict=True)
    ]
    yield from _aligned([["policy", *table.objectives, "share"], *rows])
    yield ""
    gaps = f"{result.epsilon:.4f} multiplicative, {result.delta:.4f} additive"
    yield f"Pool gap, with each objective scaled from 0 to 1: {gaps}. Usage perplexity: {result.perplexity:.2f}."
    if result.epsilon > 0:
        worst = zip(table.objectives, result.worst_weight, strict=True)
        yield f"Worst served: {', '.join(f'{_printable(name)}={share:.3f}' for name, share in worst)}."
    if estimates := result.estimates:
        yield f"Gap bound: {estimates.bound}."
        gains = {"the base model": estimates.over_base, "the best single policy": estimates.over_best_single}
        yield from (f"Gain over {reference}: {gain}." for reference, gain in gains.items() if gain)
    if sizes:
        yield ""
        curve = [
            [str(size), f"{best.gap.epsilon:.4f}", f"{best.gap.delta:.4f}", "yes" if best.proven else "no"]
            for size, best in enumerate(sizes, 1)
        ]
        yield from _aligned([["size", "multiplicative", "additive", "proven"], *curve])


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        yield "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])


def _printable(text: str) -> str:
    """A cell must not be able to move the terminal's cursor."""
    return "".join(character if character.isprintable() else " " for character in text)
