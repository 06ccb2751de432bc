"""Arguments that several commands take."""

import argparse


def add_details_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--details", action="store_true", help="also print the gaps and the paper's figures")


def add_store_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store",
        metavar="FOLDER_OR_URL",
        help="where results are kept (default: spec.storage.url, or .palm beside the manifest)",
    )
