"""`palm export`: the survivors as ordinary Hugging Face folders, with the routing table."""

import argparse
from dataclasses import replace
from pathlib import Path

from palm_engine.cli.cluster import plan_of, read_portfolio
from palm_engine.cli.options import add_store_argument
from palm_engine.cli.terminal import printable
from palm_engine.core.errors import InputError
from palm_engine.export import Chosen, export_portfolio
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Sources
from palm_engine.runtime.project import Project
from palm_engine.spec import GROUP, PortfolioSpec
from palm_engine.store import DraftStore
from palm_engine.tasks import PinSources

EXAMPLES = """
palm export portfolio.yaml --output survivors
palm export portfolio.yaml --output one --policy mostly-brevity --merged
palm export portfolio/gsm --namespace research --store /mnt/palm-store --output gsm
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a manifest that has been run, or portfolio/NAME on a cluster")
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
    add_store_argument(parser)
    parser.add_argument(
        "--root",
        type=Path,
        metavar="FOLDER",
        help="where relative paths start (default: beside the manifest; for a cluster, the store's folder)",
    )
    parser.add_argument("-n", "--namespace", help="the Portfolio's namespace (default: kubectl's)")
    parser.add_argument("--context", help="the kubectl context")


def run(args: argparse.Namespace) -> int:
    if args.dtype and not args.merged:
        raise InputError("--dtype is the type of a merged model; add --merged")
    on_a_cluster = args.source.startswith(("portfolio/", "portfolios/")) and not Path(args.source).is_file()
    chosen = _of_cluster(args) if on_a_cluster else _of_manifest(args)
    export_portfolio(
        chosen,
        args.output,
        wanted=args.policy,
        merged=args.merged,
        dtype=args.dtype or "float32",
        say=lambda text: print(printable(text), flush=True),
    )
    print(printable(f"Wrote {args.output}; start with {args.output / 'README.md'}"))
    return 0


def _of_manifest(args: argparse.Namespace) -> Chosen:
    if args.namespace or args.context:
        raise InputError("--namespace and --context are for portfolio/NAME on a cluster; remove them")
    project = Project.open(Path(args.source), args.store).draft()
    project = replace(project, root=(args.root or project.root).absolute())
    ledger, spec = project.read_ledger(), project.portfolio.spec
    # A cluster keeps its ledger in ConfigMaps, but its store has every result under the names that pinning gives.
    if not ledger.reports and project.store.names("results"):
        ledger = project.pinned(ledger)
    planned = project.plan(ledger)
    if planned.outcome is None:
        raise InputError(f"{args.source} has no finished portfolio in {project.store.url}; run it, or give --store")
    sources = _sources(spec, planned.ledger, ledger.refresh)
    return Chosen(project.name, spec, sources, planned.outcome, project.store, project.root)


def _of_cluster(args: argparse.Namespace) -> Chosen:
    name = args.source.partition("/")[2]
    portfolio, spec, ledger = read_portfolio(name, args.namespace, args.context)
    planned = plan_of(portfolio, spec, ledger)
    if planned.outcome is None:
        raise InputError(f"{args.source} has no portfolio yet; see: palm status {name}")
    url = args.store or spec.storage.url or ""
    if not (args.store or "://" in url):
        claim = spec.storage.claim_name or "palm-store"
        raise InputError(
            f"{args.source} keeps its policies in the claim {claim}; mount or copy it here and give --store, "
            "or export the manifest in a pod that mounts it (docs/export.md shows how)"
        )
    store = DraftStore(url)
    refresh = portfolio["metadata"].get("annotations", {}).get(f"{GROUP}/refresh", "")
    root = (args.root or store.folder or Path()).absolute()
    return Chosen(name, spec, _sources(spec, planned.ledger, refresh), planned.outcome, store, root)


def _sources(spec: PortfolioSpec, ledger: Ledger, refresh: str) -> Sources:
    sources = ledger.reports[PinSources.of(spec, refresh).id]
    assert isinstance(sources, Sources)
    return sources
