"""`palm run`: a Portfolio on this machine."""

import argparse
import json
import signal
from dataclasses import asdict, replace
from pathlib import Path

from palm_engine.cli.options import add_details_argument, add_store_argument
from palm_engine.cli.progress import ProgressDisplay
from palm_engine.cli.sources import stored_verdict
from palm_engine.cli.summary import print_outcome, print_verdict
from palm_engine.cli.terminal import console, printable, warn
from palm_engine.core.errors import InputError, RunError
from palm_engine.records.outcome import Outcome
from palm_engine.records.verdict import Verdict
from palm_engine.releases.verdict import Place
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
    add_details_argument(parser)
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
    lineup, place = planned.lineup, Place.of_a_manifest(args.file, args.store)
    assert lineup.selection
    verdict = stored_verdict(lineup.selection, place, lineup.standing, project.releases)
    if args.output == "json":
        document = {"verdict": asdict(verdict), **planned.outcome.model_dump(mode="json")}
        print(json.dumps(document, indent=2, ensure_ascii=False), flush=True)
        _write_report(project, planned.outcome, verdict, lineup.current)
        if hold := lineup.standing.hold:
            warn(f"{lineup.standing} See: {place.command('compare', hold.serving, hold.release)}")
    else:
        unsaid = [warning for warning in verdict.warnings if warning not in display.warned]
        print_verdict(console(), replace(verdict, warnings=unsaid))
        print_outcome(console(), planned.outcome, args.details)
        print(f"Report: {_write_report(project, planned.outcome, verdict, lineup.current)}")
    return 0


def _write_report(project: Project, outcome: Outcome, verdict: Verdict, release: int | None) -> Path:
    """Drawing takes seconds, so the page is left alone while it would be the same. A release keeps its first."""
    page, key = project.folder / "report.html", project.key("outcome.json")
    has_the_verdict = page.exists() and verdict.digest.encode() in page.read_bytes()
    if not has_the_verdict or project.store.read_if_whole(key, Outcome) != outcome:
        from palm_engine.report import write_report

        write_report(page, project.name, outcome, project.store, verdict)
        project.store.write(key, outcome)
    if release and not project.store.exists(kept := project.releases.key(release, "report.html")):
        project.store.write_bytes(kept, page.read_bytes())
    return page
