"""`palm export`: the survivors as ordinary Hugging Face folders, with the routing table."""

import argparse
from pathlib import Path

from palm_engine.cli.sources import Source, add_release_argument, add_source_arguments
from palm_engine.cli.terminal import printable
from palm_engine.core.errors import InputError
from palm_engine.export import Chosen, export_portfolio

EXAMPLES = """
palm export portfolio.yaml --output survivors
palm export portfolio.yaml --output one --policy mostly-brevity --merged
palm export portfolio/gsm --namespace research --store /mnt/palm-store --output gsm
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="a new or empty folder")
    parser.add_argument(
        "--policy",
        action="append",
        default=[],
        metavar="NAME",
        help="only this survivor, by name or id; may be repeated",
    )
    parser.add_argument("--merged", action="store_true", help="merge each adapter into the base model")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), help="with --merged (default: float32)")
    add_release_argument(parser)


def run(args: argparse.Namespace) -> int:
    if args.dtype and not args.merged:
        raise InputError("--dtype is the type of a merged model; add --merged")
    source = Source.open(args, only_reads=True)
    served, project = source.release(args.release, needs_parameters=True), source.project().draft()
    source.say_which(served)
    export_portfolio(
        Chosen(project.name, served.spec, served.sources, served.outcome, project.store, project.root),
        args.output,
        wanted=args.policy,
        merged=args.merged,
        dtype=args.dtype or "float32",
        say=lambda text: print(printable(text), flush=True),
    )
    print(printable(f"Wrote {args.output}; start with {args.output / 'README.md'}"))
    return 0
