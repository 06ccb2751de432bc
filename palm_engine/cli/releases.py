"""`palm releases`: a Portfolio's releases, what changed in each, and which of them serves."""

import argparse
import json
from typing import Any

from palm_engine.cli.sources import Source, add_source_arguments
from palm_engine.cli.terminal import printable, warn
from palm_engine.records.standing import ReleaseSummary
from palm_engine.releases.promotion import Wanted, state_of, unknown

EXAMPLES = """
palm releases portfolio.yaml
palm releases portfolio/gsm --namespace research -o json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="default: text")


def run(args: argparse.Namespace) -> int:
    source = Source.open(args)
    catalog = source.catalog()
    for field, number in Wanted.of(source.portfolio.spec.serving).named.items():
        if number not in catalog.numbers:
            warn(f"{field}: {unknown(number, catalog.numbers)}")
    standing, hold = catalog.standing, catalog.standing.hold
    if args.output == "json":
        releases = [
            {
                **release.model_dump(mode="json"),
                "state": state_of(release.number, standing),
                "held_because": str(hold) if hold and hold.release == release.number else None,
            }
            for release in catalog.listing
        ]
        print(json.dumps({"releases": releases}, indent=2))
        return 0
    for release in catalog.listing:
        state = state_of(release.number, standing)
        share = f", for {standing.percent:g}% of the callers" if state == "canary" else ""
        print(f"Release {release.number} ({state}{share}), {release.date:%Y-%m-%d %H:%M} UTC")
        for label, text in _lines(release):
            print(f"  {label:<13}{printable(text)}")
    if hold:
        print(printable(f"\n{hold}"))
    if not catalog.listing:
        print(printable(f"{source.name} has no release yet."))
    return 0


def _lines(release: ReleaseSummary) -> list[tuple[str, str]]:
    model, train, evaluation = (release.trained_from[part] for part in ("model", "train", "evaluation"))
    lines = {
        "Survivors": ", ".join(release.names),
        "Objectives": ", ".join(release.objectives),
        "Base model": model["name"] and f"{model['name']} ({model['digest'][:12]})",
        "Training": train["count"] and _prompts(train),
        "Evaluation": _prompts(evaluation),
        "Changed": "; ".join(release.changes),
    }
    return [(label, text) for label, text in lines.items() if text]


def _prompts(prompts: dict[str, Any]) -> str:
    where = f"from {', '.join(prompts['sources'])}" if prompts["sources"] else "held out"
    return f"{prompts['count']:,} prompts {where} ({prompts['digest'][:12]})"
