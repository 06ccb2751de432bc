"""`palm status`: what a cluster's Portfolio is doing, with every run's rewards."""

import argparse
import json
from dataclasses import asdict

from rich import box
from rich.console import Console
from rich.table import Table

from palm_engine.cli import cluster
from palm_engine.cli.options import add_details_argument
from palm_engine.cli.summary import print_outcome, print_verdict
from palm_engine.cli.terminal import console, describe_kl, printable
from palm_engine.core.errors import InputError, RunError
from palm_engine.plan import Plan, Run
from palm_engine.records.outcome import weight_name
from palm_engine.releases.verdict import Place, verdict_on_release
from palm_engine.spec import parse_stored_spec
from palm_engine.spec.status import Status

EXAMPLES = """\
palm status gsm
palm status gsm --namespace research --context staging
palm status gsm -o json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the Portfolio's name")
    parser.add_argument("-n", "--namespace", help="default: that of kubectl's context")
    parser.add_argument("--context", help="a kubectl context (default: the current one)")
    add_details_argument(parser)
    parser.add_argument("-o", "--output", choices=("table", "json"), default="table", help="default: table")


def run(args: argparse.Namespace) -> int:
    portfolio = cluster.read_object(args.name.removeprefix("portfolio/"), args.namespace, args.context)
    planned, objectives, trouble = None, [], None
    # The status is most wanted when the spec or the ledger is what is wrong.
    try:
        spec = parse_stored_spec(portfolio)
        objectives = spec.objective_names
        planned = cluster.plan_of(portfolio, spec, cluster.read_ledger(portfolio, args.context))
    except (InputError, RunError) as error:
        trouble = error
    runs = _runs(planned, objectives) if planned else []
    metadata = portfolio["metadata"]
    verdict = None
    if planned and (selection := planned.lineup.selection):
        place = Place.on_a_cluster(metadata["name"], metadata["namespace"])
        verdict = verdict_on_release(selection, place, planned.lineup.standing, planned.ledger.comparison)
    if args.output == "json":
        names = {"name": metadata["name"], "namespace": metadata["namespace"], "verdict": verdict and asdict(verdict)}
        print(json.dumps({**names, "status": portfolio.get("status", {}), "runs": runs}, indent=2))
    else:
        out, outcome = console(), planned.outcome if planned else None
        if verdict and outcome:
            print_verdict(out, verdict)
            print_outcome(out, outcome, args.details)
        _print_status(out, portfolio, planned if verdict else None)
        if runs:
            _print_runs(out, runs, objectives, outcome.labels if outcome else {})
    if trouble:
        raise RunError("RunsUnknown", f"the runs cannot be shown: {trouble}")
    return 0


def _runs(planned: Plan, objectives: list[str]) -> list[cluster.Object]:
    survivors = {policy.id: policy.name for policy in planned.outcome.portfolio} if planned.outcome else {}
    pool = {policy.id for policy in planned.outcome.pool} if planned.outcome else None

    def state(run: Run) -> str:
        if not run.measurement:
            return "failed" if run.failure else "unfinished"
        if pool is None:
            return "finished"
        return "survivor" if run.id in survivors else "pruned" if run.id in pool else "excluded"

    def row(run: Run) -> cluster.Object:
        measured, failure = run.measurement, run.failure
        return {
            "id": run.id,
            "name": survivors.get(run.id),
            "task": run.task.id,
            "kind": run.task.origin,
            "weight": run.task.weight,
            "state": state(run),
            "rewards": measured and dict(zip(objectives, measured.rewards, strict=True)),
            "errors": measured and dict(zip(objectives, measured.errors, strict=True)),
            "kl": measured and measured.kl,
            "seconds": measured and measured.seconds,
            "failure": failure and {"reason": failure.reason, "message": failure.message},
        }

    return [row(run) for run in planned.runs]


def _print_status(out: Console, portfolio: cluster.Object, judged: Plan | None) -> None:
    """`judged` is the plan whose verdict stands above, and has said why a release is held and what needs mending."""
    metadata, status = portfolio["metadata"], Status.model_validate(portfolio.get("status", {}))
    out.print(f"{metadata['namespace']}/{metadata['name']}: {status.phase or 'no status'}", style="bold")
    holds = [condition.message for condition in status.conditions if judged and condition.type == "ReleaseHeld"]
    lines = [("Doing", status.message)] if status.message and status.message not in holds else []
    if status.observed_generation != metadata["generation"]:
        lines.append(("Note", "The operator has not seen this spec yet. If that lasts, check that it runs."))
    if runs := status.runs:
        counts = f"{runs.running} running, {runs.evaluating} evaluating, {runs.pending} pending, {runs.failed} failed"
        lines.append(("Runs", f"{runs.finished} of {runs.total} finished, {counts}"))
        lines.append(("GPU time", f"{status.gpu_seconds / 3600:.2f} hours"))
    if status.estimate and status.phase in ("Preparing", "Training", "Suspended"):
        lines.append(("Last edit", status.estimate))
    if status.release:
        lines.append(("Release", status.release))
    if status.endpoint:
        lines.append(("Endpoint", status.endpoint))
    releases = [judged.lineup.selection, judged.lineup.serving] if judged else []
    # The status cuts long ones short.
    said = {warning[:200] for each in releases if each for warning in each.outcome.warnings}
    lines += [("Warning", warning) for warning in status.warnings if warning[:200] not in said]
    told = ("Stalled", "Degraded") if judged else ("Stalled", "Degraded", "ReleaseHeld")
    for condition in status.conditions:
        is_told = condition.status == "True" and condition.type in told
        detail = f": {condition.message}" if is_told and condition.message != status.message else ""
        lines.append((condition.type, f"{condition.status} ({condition.reason}){detail}"))
    for label, text in lines:
        out.print(f"{label:<15}{printable(text)}", soft_wrap=True)


def _print_runs(out: Console, runs: list[cluster.Object], objectives: list[str], labels: dict[str, str]) -> None:
    def label(row: cluster.Object) -> str:
        return labels.get(row["id"]) or (weight_name(objectives, row["weight"]) if row["weight"] else row["id"])

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("policy", overflow="fold")
    table.add_column("id", no_wrap=True)
    table.add_column("state", no_wrap=True)
    for name in (*objectives, "KL", "seconds"):
        table.add_column(name, justify="right", overflow="fold")
    for row in runs:
        scores = [f"{row['rewards'][name]:.3f}±{row['errors'][name]:.3f}" for name in row["rewards"] or ()]
        rest = [describe_kl(row["kl"]), f"{row['seconds']:.0f}"] if scores else []
        style = "bold" if row["state"] == "survivor" else None
        table.add_row(label(row), row["id"], row["state"], *scores, *rest, style=style)
    out.print(table)
    for row in runs:
        if failure := row["failure"]:
            out.print(
                printable(f"{label(row)}: {failure['reason']}: {failure['message']}"), style="red", soft_wrap=True
            )
