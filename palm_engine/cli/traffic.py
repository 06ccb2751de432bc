"""`palm traffic`: what a Portfolio's log says about its callers and its releases."""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from palm_engine.cli.numbers import whole_number
from palm_engine.cli.sources import Source, add_source_arguments
from palm_engine.cli.terminal import console, printable, warn
from palm_engine.core.errors import InputError, RunError
from palm_engine.inputs.prompts.options import Options
from palm_engine.releases.served import Served
from palm_engine.runtime.project import Project
from palm_engine.store import Store
from palm_engine.store.traffic import DAY_SECONDS
from palm_engine.store.workspace import Workspace
from palm_engine.traffic.demand import Demand, DemandCounter
from palm_engine.traffic.entries import LoggedAnswer, StoredLog
from palm_engine.traffic.prompts import prompt_file
from palm_engine.traffic.ratings import Difference, Feedback, feedback_of
from palm_engine.traffic.scores import FEWEST_ANSWERS, AnswerSample, Scores, score

EXAMPLES = """
palm traffic portfolio.yaml
palm traffic portfolio/support --namespace research --days 7 -o json
palm traffic portfolio.yaml --prompts june.jsonl    # for prompts.train of the next release
"""

_RELEASES_SCORED = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_arguments(parser)
    parser.add_argument("--days", type=whole_number(1), metavar="N", help="only the last N days of the log")
    parser.add_argument(
        "--score",
        type=whole_number(0),
        default=100,
        metavar="N",
        help="how many of each policy's answers the rewards score; 0 runs no reward (default: 100)",
    )
    parser.add_argument("--prompts", metavar="FILE", help="only write the prompts, to a new .jsonl file or s3:// URL")
    parser.add_argument("-o", "--output", choices=("text", "json"), default="text", help="default: text")


def run(args: argparse.Namespace) -> int:
    source = Source.open(args)
    project, now = source.project(), time.time()
    settings = project.portfolio.spec.serving.log
    since = now - args.days * DAY_SECONDS if args.days else 0.0
    log = StoredLog(project.store, project.identity.path, settings.retention_days if settings else None, now, since)
    if args.prompts:
        _write_prompts(log, project, args.prompts, args.output)
    else:
        _summarize(log, source, args)
    if log.unreadable:
        warn(f"{log.unreadable:,} lines of the log cannot be read, and were left out; undo any edit of its files")
    return 0


def _why_empty(log: StoredLog) -> str:
    remedy = "is anything served?" if log.retention_days else "set serving.log to keep one, such as {rate: 0.1}"
    return f"{log.store.url} has no traffic log of {log.owner}{' for those days' if log.since else ''}; {remedy}"


def _write_prompts(log: StoredLog, project: Project, file: str, output: str) -> None:
    folder, _, name = (file if "://" in file else str(Path(file).expanduser().absolute())).rpartition("/")
    if not name.endswith(".jsonl"):
        raise InputError(f"--prompts: {file} must end in .jsonl")
    target = Store(folder or "/")
    if target.exists(name):
        raise InputError(f"--prompts: {file} exists, and a release may be trained on it; give a new name")
    found = prompt_file(log.answers(), Options.of(project.portfolio.spec.prompts))
    if not found.prompts:
        only_others = f"none of the {found.unusable:,} logged requests is text alone, without tools"
        raise InputError(only_others if found.unusable else _why_empty(log))
    target.write_bytes(name, found.content)
    if output == "json":
        counts = {"prompts": found.prompts, "repeated": found.repeated, "unusable": found.unusable}
        print(json.dumps({"file": file, **counts}, indent=2))
        return
    print(printable(f"Wrote {found.prompts:,} prompts to {file}. They are your callers' words; read them first."))
    if found.repeated or found.unusable:
        print(f"Left out: {found.repeated:,} repeats, and {found.unusable:,} with images or tools, or with no text.")
    print(
        printable(f"To train on them, add to prompts.train: {{file: {json.dumps(file)}, groupColumn: conversation_id}}")
    )


def _summarize(log: StoredLog, source: Source, args: argparse.Namespace) -> None:
    counter, sample = DemandCounter(), AnswerSample(args.score)
    for entry in log.answers():
        counter.add(entry)
        sample.add(entry)
    demand, feedback = counter.demand(), feedback_of(log.ratings())
    scores = [_scored(source, number, answers) for number, answers in sample.latest(_RELEASES_SCORED).items()]
    if args.output == "json":
        parts = {"preferences": asdict(demand), "feedback": asdict(feedback), "scores": list(map(asdict, scores))}
        print(json.dumps(parts, indent=2))
    elif not (demand.answers or feedback.releases):
        print(printable(_why_empty(log)))
    else:
        out = console()
        _print_demand(out, demand)
        _print_feedback(out, feedback, {(each.release, each.policy): each.name for each in demand.policies})
        for each in scores:
            _print_scores(out, each)


def _scored(source: Source, number: int, answers: dict[str, list[LoggedAnswer]]) -> Scores:
    """The rest of the summary is worth having without it."""
    project = source.project().draft()
    print(f"Scoring logged answers of release {number}; --score 0 skips this.", file=sys.stderr)
    try:
        release = Served.of(source.releases().read(number), project.portfolio.spec)
        with tempfile.TemporaryDirectory(prefix="palm-") as scratch:
            return score(release, answers, Workspace(release.spec, project.store, project.root, Path(scratch)))
    except (InputError, RunError) as error:
        return Scores(number, notes=[f"Its answers cannot be scored here: {error}"])


def _print_table(out: Console, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*("-" if cell is None else printable(str(cell)) for cell in row))
    if table.row_count:
        out.print(table, "", sep="\n")


def _say(out: Console, text: str) -> None:
    out.print(printable(text), soft_wrap=True)


def _worded(preference: dict[str, float]) -> str:
    return "+".join(f"{name}={share:.2g}" for name, share in sorted(preference.items()))


def _print_demand(out: Console, demand: Demand) -> None:
    out.print("What callers ask for", style="bold")
    mean = f" On average they ask for {_worded(demand.mean)}." if demand.stated else ""
    _say(
        out,
        f"Of {demand.answers:,} logged requests, {demand.stated:,} state a preference or a profile, "
        f"{demand.sources.get('default', 0):,} take the default and {demand.sources.get('policy', 0):,} name a policy."
        + mean,
    )
    _print_table(
        out,
        ["preference, about", "of those stated"],
        ((_worded(a.preference), f"{a.share:.0%}") for a in demand.commonest),
    )
    rows = ((each.release, each.name, f"{each.answers:,}", f"{each.share:.0%}") for each in demand.policies)
    _print_table(out, ["release", "policy", "answers", "of the release's"], rows)


def _print_feedback(out: Console, feedback: Feedback, names: dict[tuple[int | None, str], str]) -> None:
    out.print("Feedback", style="bold")
    if not feedback.releases:
        _say(out, "No answer has been rated; callers do that with POST /v1/feedback.\n")
    for difference in feedback.differences:
        _say(out, _compared(difference))
    rows = [
        (
            each.release,
            names.get((each.release, each.policy), each.policy) if each.policy else "all",
            f"{each.ratings:,}",
            f"{each.callers:,}",
            f"{each.good:.0%} ({each.low:.0%} to {each.high:.0%})",
        )
        for each in sorted(feedback.releases + feedback.policies, key=lambda each: each.release or 0)
    ]
    _print_table(out, ["release", "policy", "ratings", "callers", "good (95% interval)"], rows)


def _compared(found: Difference) -> str:
    verdict = "better than" if found.low > 0 else "worse than" if found.high < 0 else "not clearly better or worse than"
    points = f"{100 * found.difference:+.0f} points ({100 * found.low:+.0f} to {100 * found.high:+.0f})"
    period = "" if found.same_period else " They were rated at different times, so the callers may have changed too."
    unnamed = f" {found.unnamed:,} ratings count as one caller each, which is too sure if few sent them; send `user`."
    return (
        f"Release {found.new} is rated {verdict} release {found.old}: {points}.{period}{unnamed * bool(found.unnamed)}"
    )


def _print_scores(out: Console, found: Scores) -> None:
    out.print(f"Release {found.release} against its evaluation", style="bold")
    if worse := [f"{each.name} on {each.objective}" for each in found.scores if each.verdict == "worse"]:
        _say(out, f"Worse than evaluated: {', '.join(worse)}. To train on such prompts, see --prompts.")
    elif any(each.verdict != "too few" for each in found.scores):
        _say(out, "No logged score is clearly worse than evaluated.")
    for note in found.notes:
        _say(out, note)
    rows = [
        (
            each.name,
            each.objective,
            each.answers,
            f"{each.evaluated:.3g}",
            f"{each.logged:.3g}",
            f"under {FEWEST_ANSWERS} answers"
            if each.low is None
            else f"{each.verdict} ({each.low:+.2g} to {each.high:+.2g})",
        )
        for each in found.scores
    ]
    _print_table(out, ["policy", "objective", "answers", "evaluated", "logged", "change (95% interval)"], rows)
