"""What `palm prune` and `palm report` share: choosing a portfolio from a table."""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from palm_engine.cli.numbers import decimal_or_fraction, positive_proportion, proportion, seconds, whole_number
from palm_engine.cli.table_options import add_reading_arguments, load_table
from palm_engine.core.errors import InputError
from palm_engine.inputs.tables import Table
from palm_engine.portfolio.facts import COMMAND
from palm_engine.portfolio.floors import Floor
from palm_engine.portfolio.gaps import TOLERANCE
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.prune import PruneResult, prune_named
from palm_engine.portfolio.scale import ScaleOver
from palm_engine.portfolio.weights import DEFAULT_EPSILON


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options; the command adds its own positional argument for the table."""
    add_reading_arguments(parser)
    group = parser.add_argument_group("choosing from a table")
    group.add_argument(
        "--max-policies", type=whole_number(1), metavar="K", help="the smallest gap that K policies can reach"
    )
    group.add_argument(
        "--epsilon",
        type=proportion,
        metavar="E",
        help=f"the fewest policies within this multiplicative gap, up to K (default without K: {DEFAULT_EPSILON})",
    )
    group.add_argument("--delta", type=proportion, default=0.0, metavar="D", help="an additive allowance on top of E")
    group.add_argument(
        "--keep", action="append", default=[], metavar="ID", help="a policy in service, which wins ties; repeatable"
    )
    group.add_argument(
        "--scale",
        choices=get_args(ScaleOver),
        default="pool",
        help="min-max scale over every row, or over the undominated ones, which a bad row cannot move (default: pool)",
    )
    group.add_argument("--base", metavar="ID", help="the base model's row, for floors and the gain over it")
    group.add_argument(
        "--floor",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="no survivor is worse than this number, or than 'base'; repeatable",
    )
    group.add_argument(
        "--target-bound", type=positive_proportion, metavar="B", help="with --by-prompt: say how many prompts B needs"
    )
    group.add_argument(
        "--time-limit",
        type=seconds,
        default=8.0,
        metavar="SECONDS",
        help="after this, answer with the best portfolio found (default: 8)",
    )


def select_from_table(paths: Sequence[str], args: argparse.Namespace) -> tuple[Table, PruneResult]:
    """The result's warnings include those about the table and the options."""
    for option, value in (("--target-bound", args.target_bound), ("--by-group", args.by_group)):
        if value is not None and args.by_prompt is None:
            raise InputError(f"{option} needs a score for each prompt; name the prompts' column with --by-prompt")
    table = load_table(paths, args)
    result = prune_named(
        table.values if table.by_prompt is None else table.by_prompt,
        table.ids,
        table.objectives,
        table.minimized,
        max_policies=args.max_policies,
        epsilon=args.epsilon,
        delta=args.delta,
        over=args.scale,
        floors=[_floor(text, table, args) for text in args.floor],
        base=None if args.base is None else _row_of(args.base, table, "--base"),
        keep=[_row_of(name, table, "--keep") for name in args.keep],
        target_bound=args.target_bound,
        groups=Groups.of(table.groups) if table.groups else None,
        time_limit=args.time_limit,
        terms=COMMAND._replace(prompts=Path(table.name).name or table.name),
    )
    return table, replace(result, warnings=(*_warnings(table, result, args), *result.warnings))


def _row_of(name: str, table: Table, option: str) -> int:
    if name not in table.ids:
        raise InputError(f"{option}: no row has the id {name!r}; the first is {table.ids[0]!r}")
    return table.ids.index(name)


def _floor(text: str, table: Table, args: argparse.Namespace) -> Floor:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if name not in table.objectives:
        columns = ", ".join(table.objectives)
        raise InputError(f"--floor: expected COLUMN=NUMBER or COLUMN=base, not {text!r}; the objectives are {columns}")
    objective = table.objectives.index(name)
    if value == "base":
        if args.base is None:
            raise InputError(f"--floor {text} needs --base, the id of the base model's row")
        return Floor(objective, None, table.minimized[objective])
    if not math.isfinite(number := decimal_or_fraction(value)):
        raise InputError(f"--floor: expected a number or 'base' for {name}, not {value!r}")
    return Floor(objective, number, table.minimized[objective])


def _warnings(table: Table, result: PruneResult, args: argparse.Namespace) -> Iterator[str]:
    yield from table.warnings
    if len(result.qualified) > 1:
        rows = "row" if len(result.qualified) == len(table.ids) else "row that meets the floors"
        for column in np.flatnonzero(np.ptp(result.scaled[list(result.qualified)], axis=0) == 0):
            yield f"{table.objectives[column]!r} is the same in every {rows}, so leave it out with --objectives."
    if not result.proven:
        yield "the gap is exact, but this portfolio is not proven best; a longer --time-limit may find a better one."
    if args.epsilon is not None and args.delta == 0 and result.epsilon > args.epsilon + 2 * TOLERANCE:
        yield f"--epsilon {args.epsilon:g} was not reached with --max-policies {args.max_policies}; raise either."
