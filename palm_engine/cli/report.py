"""`palm report`: one HTML page about a local run, a cluster's Portfolio or a table of results."""

import argparse
from pathlib import Path

from palm_engine.cli.options import add_store_argument
from palm_engine.cli.sources import Source, add_release_argument, is_on_a_cluster
from palm_engine.cli.table_selection import add_table_arguments, select_from_table
from palm_engine.cli.terminal import printable, warn
from palm_engine.core.errors import InputError
from palm_engine.portfolio.selection import size_curve

EXAMPLES = """
palm report portfolio.yaml --output report.html
palm report portfolio.yaml --release 1 --output november.html
palm report portfolio/gsm --namespace research --output gsm.html
palm report results.csv --max-policies 3 --minimize latency --output results.html
palm report scores.csv --by-prompt prompt --max-policies 3 --output scores.html
"""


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
    add_release_argument(parser)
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
    if source.suffix.lower() in (".yaml", ".yml") or is_on_a_cluster(args.source):
        _of_portfolio(args)
    elif args.release:
        raise InputError("--release is for a Portfolio; a table has none")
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


def _of_portfolio(args: argparse.Namespace) -> None:
    _refuse_table_options(args)
    source = Source.open(args, only_reads=True)
    served = source.release(args.release, needs_parameters=False)
    # Like the imports below, this one loads matplotlib, which `--help` and a mistake need not wait for.
    from palm_engine.report import write_report

    store = source.project().store if args.store or not source.planned else None
    write_report(args.output, source.portfolio.metadata.name, served.outcome, store, source.verdict(served))
    source.say_which(served)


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
