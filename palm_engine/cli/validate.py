"""`palm validate`: check a manifest, and say what is left to do. It loads no model, and by default asks no hub."""

import argparse
import json
import sys
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path

from palm_engine.cli.options import add_store_argument
from palm_engine.cli.terminal import printable
from palm_engine.inputs.configs import read_config
from palm_engine.inputs.feasibility import assess, describe
from palm_engine.inputs.memory import Needs
from palm_engine.inputs.model_checks import model_notes
from palm_engine.inputs.pinning import check_sources
from palm_engine.plan.cost import Estimate, cost
from palm_engine.runtime.project import Project
from palm_engine.spec import PortfolioSpec, load_manifest
from palm_engine.training.layout import Layout

EXAMPLES = """
palm validate portfolio.yaml
palm validate gsm.yaml --hub           # with an estimate of GPU memory
palm validate gsm.yaml --skip-files    # its files are on the cluster, not here
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a Portfolio manifest")
    parser.add_argument("--skip-files", action="store_true", help="do not look for the folders and files that it names")
    parser.add_argument("--hub", action="store_true", help="fetch the models' configurations, to estimate memory")
    add_store_argument(parser)
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="how to print the cost")


def run(args: argparse.Namespace) -> int:
    portfolio = load_manifest(args.file)
    spec = portfolio.spec
    if spec.trains:
        Layout.as_asked(spec.jobs).micro_batches(spec)
    memory = {} if args.skip_files else _checked_memory(spec, args.file.absolute().parent, args.hub)
    counted, estimate = cost(spec), None if args.skip_files else _estimate(args.file, args.store)
    if args.output == "json":
        more = {"store": estimate and asdict(estimate), "memory": memory}
        print(json.dumps(asdict(counted) | {name: value for name, value in more.items() if value}))
        return 0
    ending = "" if estimate else " Work that the store already has is not repeated."
    limit = "" if counted.exact else "at most "
    training = f"{limit}{counted.runs} training runs of {spec.training.steps} steps"
    if spec.training.oracle == "joint" and counted.runs:
        more_runs = f", {limit}{counted.runs - 1} runs of {spec.training.joint.refine_steps} steps for the survivors"
        training = f"1 joint run of {spec.training.steps} steps{more_runs if counted.runs > 1 else ''}"
    method = f"{spec.search.strategy} search, oracle {spec.training.oracle}" if spec.trains else "no training"
    evaluations = f"{limit}{counted.evaluations} evaluations" + ", counting the base model's" * spec.has_model
    print(
        f"{portfolio.metadata.name} is valid: {len(spec.objectives)} objectives, {method}.\n"
        f"It costs {f'{training}, and ' if spec.trains else ''}{evaluations}.{ending}"
    )
    if bound := spec.selection.bound:
        most = f"{bound.max_prompts:,}" if bound.max_prompts else "all of them"
        print(f"An evaluation starts with {bound.first_prompts:,} prompts; the gap bound may take {most}.")
    for stage, needs in memory.items():
        print(f"{stage.capitalize()} needs about {describe(needs)} {'on each GPU' if spec.jobs.gpus else 'a process'}.")
    if estimate:
        print(printable(str(estimate)))
    return 0


def _checked_memory(spec: PortfolioSpec, root: Path, ask_the_hub: bool) -> dict[str, Needs]:
    checked = check_sources(spec, root)
    found = assess(spec, cache(partial(read_config, root, ask_the_hub=ask_the_hub)), checked.longest_prompt)
    for note in checked.notes + model_notes(spec, root, ask_the_hub) + found.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    return found.memory


def _estimate(manifest: Path, store: str | None) -> Estimate | None:
    """What `palm run` would find. None where there is no store yet, or it cannot be read from here."""
    try:
        project = Project.open(manifest, store).draft()
        if not project.store.names(""):
            return None
        return project.plan(project.pinned(project.read_ledger().without_failures())).estimate
    except Exception as error:  # An object store's errors share no base, and none makes the manifest invalid.
        print(f"Note: what the store has is not known: {printable(str(error))}", file=sys.stderr)
        return None
