"""The options that say how `palm prune` and `palm report` read a table."""

import argparse
import csv
from collections.abc import Sequence

from palm_engine.core.errors import InputError
from palm_engine.inputs.tables import Table, read_table

_MAX_OBJECTIVES = 32
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a table")
    group.add_argument("--objectives", metavar="A,B", help="the columns to use (default: the numeric columns)")
    group.add_argument(
        "--id",
        "--id-column",
        dest="id",
        metavar="A,B",
        help="the column or columns that name a policy (default: the first text column that tells the rows apart)",
    )
    group.add_argument(
        "--minimize", action="append", default=[], metavar="COLUMN", help="a column where less is better; repeatable"
    )
    group.add_argument(
        "--by-prompt", metavar="COLUMN", help="the table has a row for each policy and prompt; COLUMN names the prompt"
    )
    group.add_argument(
        "--by-group", metavar="COLUMN", help="with --by-prompt: COLUMN names each prompt's group, such as its passage"
    )
    group.add_argument(
        "--skip-incomplete",
        action="store_true",
        help="leave out rows that lack a value, and with --by-prompt the prompts that lack a policy",
    )
    group.add_argument("--decimal", choices=_DECIMAL_MARKS, help="the decimal mark, for numbers such as 1.900")
    group.add_argument("--rows", metavar="PATH", help="where a JSON file has its rows, such as results.results")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook (default: the first with numbers)")
    group.add_argument("--encoding", metavar="NAME", help="the file's code page, such as cp1252, if it is not Unicode")


def load_table(paths: Sequence[str], args: argparse.Namespace) -> Table:
    table = read_table(
        paths,
        _names(args.objectives, "--objectives"),
        args.minimize,
        args.encoding,
        id_columns=_names(args.id, "--id"),
        by_prompt=args.by_prompt,
        by_group=args.by_group,
        skip_incomplete=args.skip_incomplete,
        decimal=_DECIMAL_MARKS.get(args.decimal),
        sheet=args.sheet,
        rows_at=args.rows,
    )
    if len(table.objectives) > _MAX_OBJECTIVES:
        raise InputError(
            f"{table.name} has {len(table.objectives)} numeric columns, and at most {_MAX_OBJECTIVES} can be "
            "objectives.\nGive one row to each policy, and name the objectives with --objectives, such as "
            f"{','.join(table.objectives[:2])!r}."
        )
    return table


def _names(text: str | None, option: str) -> list[str] | None:
    """Split as a row of CSV is, so that quotes can hold a name together."""
    if text is None:
        return None
    if not text.strip():
        raise InputError(f"{option}: name at least one column")
    return [name.strip() for name in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))]
