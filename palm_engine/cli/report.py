"""`palm report`: one HTML page about a local run, a cluster's Portfolio or a table of results."""

import argparse
from pathlib import Path

from palm_engine.cli.cluster import plan_of, read_portfolio
from palm_engine.cli.options import add_store_argument
from palm_engine.cli.table_selection import add_table_arguments, select_from_table
from palm_engine.cli.terminal import printable, warn
from palm_engine.core.errors import InputError
from palm_engine.portfolio.selection import size_curve
from palm_engine.runtime import finished
from palm_engine.store import Store

EXAMPLES = """
palm report portfolio.yaml --output report.html
palm report portfolio/gsm --namespace research --output gsm.html
palm report results.csv --max-policies 3 --minimize latency --output results.html
palm report scores.csv --by-prompt prompt --max-policies 3 --output scores.html
"""

_CLUSTER_PREFIXES = ("portfolio/", "portfolios/")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a manifest (.yaml) that has been run, portfolio/NAME on a cluster, a table or a folder",
    )
    parser.add_argument("more", nargs="*", metavar="TABLE", help="more files or folders of the same table")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("report.html"), metavar="FILE", help="(default: report.html)"
    )
    add_store_argument(parser)
    parser.add_argument("-n", "--namespace", help="the Portfolio's namespace (default: kubectl's)")
    parser.add_argument("--context", help="the kubectl context")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    source, output = Path(args.source), args.output
    if output.is_dir():
        raise InputError(f"--output: {output} is a folder; name a file, such as {output / 'report.html'}")
    if output.exists() and (not output.is_file() or any(_is_in(output, path) for path in (args.source, *args.more))):
        raise InputError(f"--output: {output} would be lost; name another file, such as report.html")
    if source.suffix.lower() in (".yaml", ".yml"):
        _of_manifest(args)
    elif args.source.startswith(_CLUSTER_PREFIXES) and not source.suffix and not source.exists():
        _of_cluster(args)
    else:
        _of_table(args)
    print(f"Wrote {output}")
    return 0


def _is_in(output: Path, source: str) -> bool:
    """Whether the file is the source, or may be a table in that folder."""
    path = Path(source)
    if path.is_dir():
        return output.suffix != ".html" and output.resolve().is_relative_to(path.resolve())
    return path.exists() and output.samefile(path)


def _of_manifest(args: argparse.Namespace) -> None:
    _refuse_table_options(args)
    done = finished.load(Path(args.source), args.store)
    # Like the imports below, this one loads matplotlib, which `--help` and a mistake need not wait for.
    from palm_engine.report import write_report

    write_report(args.output, done.portfolio.metadata.name, done.outcome, done.store)


def _of_cluster(args: argparse.Namespace) -> None:
    _refuse_table_options(args)
    name = args.source.partition("/")[2]
    planned = plan_of(*read_portfolio(name, args.namespace, args.context))
    if planned.outcome is None:
        raise InputError(f"{args.source} has no portfolio yet; see: palm status {name}")
    from palm_engine.report import write_report

    write_report(args.output, name, planned.outcome, Store(args.store) if args.store else None)


def _of_table(args: argparse.Namespace) -> None:
    table, result = select_from_table([args.source, *args.more], args)
    by_size = size_curve(result.scaled[list(result.qualified)], len(result.chosen), args.time_limit)
    from palm_engine.report.page import write_page
    from palm_engine.report.view import view_of_table

    write_page(args.output, view_of_table(Path(table.name).name or table.name, table, result, by_size, args.scale))
    print(printable(table.summary))
    for warning in table.warnings:
        warn(warning)


def _refuse_table_options(args: argparse.Namespace) -> None:
    if args.more:
        raise InputError(f"a report is about one Portfolio; remove {args.more[0]}")
    table = argparse.ArgumentParser()
    add_table_arguments(table)
    for name, default in vars(table.parse_args([])).items():
        if getattr(args, name) != default:
            raise InputError(f"--{name.replace('_', '-')} is for a table; for a Portfolio, edit spec.selection")
