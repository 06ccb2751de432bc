"""`palm run`: a Portfolio on this machine."""

import argparse
import shlex
import signal
from pathlib import Path

from palm_engine.cli.options import add_store_argument
from palm_engine.cli.progress import ProgressDisplay
from palm_engine.cli.summary import print_outcome
from palm_engine.cli.terminal import console, printable, warn
from palm_engine.core.errors import InputError, RunError
from palm_engine.records.outcome import Outcome
from palm_engine.releases.served import Lineup
from palm_engine.runtime.executor import execute
from palm_engine.runtime.project import Project

EXAMPLES = """
palm run portfolio.yaml            # stop it at any time: the same command resumes
palm run portfolio.yaml --store s3://models/palm
palm run portfolio.yaml -o json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a Portfolio manifest")
    add_store_argument(parser)
    parser.add_argument(
        "--refresh", action="store_true", help="pin hub models and data again, and retrain what has changed"
    )
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="how to print the portfolio")


def run(args: argparse.Namespace) -> int:
    project = Project.open(args.file, args.store)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ProgressDisplay(console(errors=True), project.portfolio.spec.objective_names) as display:
        planned = execute(project, display, args.refresh)
    if planned.outcome is None:
        failures = [run.failure for run in planned.failures if run.failure]
        message = " ".join(printable(planned.message).split())
        if all(failure.permanent for failure in failures):
            raise InputError(message)
        raise RunError(failures[0].reason, f"{message}\nThe same command retries; the logs are in {project.folder}")
    if args.output == "json":
        print(planned.outcome.model_dump_json(indent=2))
        _write_report(project, planned.outcome, planned.lineup.current)
        if planned.lineup.standing.hold:
            warn(_standing(planned.lineup, args.file))
    else:
        print_outcome(console(), project.name, planned.outcome)
        print(printable(_standing(planned.lineup, args.file)))
        print(f"Report: {_write_report(project, planned.outcome, planned.lineup.current)}")
    return 0


def _standing(lineup: Lineup, manifest: Path) -> str:
    standing = lineup.standing
    if hold := standing.hold:
        return f"{standing} See: palm compare {shlex.quote(str(manifest))} {hold.serving} {hold.release}"
    is_past = lineup.current not in (standing.serving, standing.canary)
    return f"This is release {lineup.current}. {standing}" if is_past else str(standing)


def _write_report(project: Project, outcome: Outcome, release: int | None) -> Path:
    """Drawing takes seconds, so the page is left alone while the outcome is the same. A release keeps its first."""
    page, key = project.folder / "report.html", project.key("outcome.json")
    if not page.exists() or project.store.read_if_whole(key, Outcome) != outcome:
        from palm_engine.report import write_report

        write_report(page, project.name, outcome, project.store)
        project.store.write(key, outcome)
    if release and not project.store.exists(kept := project.releases.key(release, "report.html")):
        project.store.write_bytes(kept, page.read_bytes())
    return page
