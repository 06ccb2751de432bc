"""`palm gc`: lists, and with `--yes` removes, what a Portfolio has made and nobody needs any more."""

import argparse
import json
import time
from collections import Counter
from contextlib import nullcontext

from rich.filesize import decimal

from palm_engine.cli.numbers import whole_number
from palm_engine.cli.sources import Source, add_source_arguments
from palm_engine.cli.terminal import printable
from palm_engine.core.errors import InputError
from palm_engine.releases.cleanup import Garbage, find_garbage, kept_releases, remove_garbage
from palm_engine.releases.promotion import Wanted
from palm_engine.releases.stored import StoredReleases
from palm_engine.store.needs import undisturbed
from palm_engine.store.traffic import expired_log_files

EXAMPLES = """
palm gc portfolio.yaml --keep 3          # only lists
palm gc portfolio.yaml --keep 3 --yes
palm gc portfolio/gsm --namespace research --store /mnt/palm-store --keep 3 --yes
"""

_KINDS = {
    "policies": "Policies and checkpoints",
    "results": "Results, with their prompts and answers",
    "prompts": "Copies of prompts",
    "samples": "Samples of the base model",
    "answers": "Hosted models' answers",
    "starting-models": "Merged starting models",
    "traffic": "Logs past their retention time",
}
_NAMED = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument(
        "--keep",
        type=whole_number(0),
        metavar="N",
        help="keep the newest N releases and those that serve (default: all)",
    )
    parser.add_argument("--yes", action="store_true", help="remove what is listed")
    parser.add_argument(
        "--unowned",
        action="store_true",
        help="also take what earlier versions of PALM made; upgrade every Portfolio that shares the store first",
    )
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="json lists every item")


def run(args: argparse.Namespace) -> int:
    source = Source.open(args)
    project, wanted = source.project(), Wanted.of(source.portfolio.spec.serving)
    if not project.store.names(""):
        raise InputError(f"{project.store.url} is empty or missing; give --store")
    if args.unowned and not project.releases.numbers():
        raise InputError(f"--unowned: {args.source} has no release yet, so it is not known what it needs; run it first")
    with undisturbed(project.store, removes=True) if args.yes else nullcontext(project.store) as store:
        stored = StoredReleases(store, project.identity)
        garbage = find_garbage(stored, kept_releases(stored, wanted, args.keep, source.routed()), args.unowned)
        log = source.portfolio.spec.serving.log
        logs = expired_log_files(store, project.identity.path, log.retention_days if log else None, time.time())
        sizes = _sizes(stored, [*garbage.items, *logs])
        if args.yes:
            remove_garbage(stored, garbage)
            store.remove(*logs)
    if args.yes and not source.on_cluster:
        project.forget_removed()
    if args.output == "json":
        found = {"removed": args.yes, "kept": garbage.kept, "releases": garbage.releases, "items": sizes}
        print(json.dumps({**found, "bytes": sum(sizes.values()), "unowned": garbage.unowned}, indent=2))
    else:
        print(printable("\n".join(_lines(garbage, sizes, project.store.url, args.yes))))
    return 0


def _sizes(stored: StoredReleases, items: list[str]) -> dict[str, int]:
    folders = {folder: stored.store.sizes(folder) for folder in {item.rpartition("/")[0] for item in items}}
    return {item: folders[item.rpartition("/")[0]][item.rpartition("/")[2]] for item in items}


def _lines(garbage: Garbage, sizes: dict[str, int], url: str, is_removed: bool) -> list[str]:
    lines = [f"{'Removed' if is_removed else 'Nobody needs this, and --yes removes it'}, from {url}:"]
    lines += [f"  Releases {', '.join(map(str, garbage.releases))}"] * bool(garbage.releases)
    counts = Counter(item.partition("/")[0] for item in sizes)
    for kind in (kind for kind in _KINDS if counts[kind]):
        items = [item for item in sizes if item.startswith(f"{kind}/")]
        lines.append(f"  {_KINDS[kind]}: {len(items):,}, {decimal(sum(sizes[item] for item in items))}")
        lines += [f"    {item}" for item in items[:_NAMED]]
        lines += [f"    and {len(items) - _NAMED:,} more, which -o json lists"] * (len(items) > _NAMED)
    if len(lines) == 1:
        lines = [f"There is nothing to remove from {url}."]
    lines += [f"Kept releases: {', '.join(map(str, garbage.kept))}."] * bool(garbage.kept)
    if garbage.unowned:
        lines.append(f"{garbage.unowned:,} items stay, as an earlier version made them; --unowned takes those too.")
    return lines
