"""The command that a Job and a local process both run: one task in, one report out.

Exit codes: 0 done, 1 failed, 2 failed permanently, 143 stopped. With `--task -` the worker takes tasks from standard
input, one a line, and keeps its imports and models between them. Standard output carries JSON lines only:
`{"progress": [stage, done, total]}`, `{"report": {...}}` and, with `--report`, the pieces of records/pod_logs.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from palm_engine.compat.task_format import decode_tasks
from palm_engine.core.errors import InputError, RunError
from palm_engine.core.processes import on_sigterm
from palm_engine.records.pod_logs import report_lines
from palm_engine.records.reporting import failure_of
from palm_engine.records.reports import MAX_REPORT_BYTES, STOPPED, BatchReport, Deferral, Failure, Report, TaskReport
from palm_engine.runtime.performing import Perform, perform, report_on
from palm_engine.spec import parse_spec
from palm_engine.store import Store
from palm_engine.store.needs import OWNER_VARIABLE
from palm_engine.store.workspace import Stopped, Workspace


def main(argv: Sequence[str] | None = None, perform: Perform = perform) -> int:
    args = _parser().parse_args(argv)
    events = _take_standard_output()
    # As a container's first process, the worker would otherwise ignore the signal. Training sets its own handler.
    on_sigterm(_stop)
    try:
        with tempfile.TemporaryDirectory(prefix="palm-") as scratch:
            for line in _take_standard_input() if args.task == ["-"] else ["".join(args.task)]:
                report = _report(args, line, Path(scratch), events, perform)
                _hand_over(report, events, args.report)
                last = list(report.reports.values())[-1] if isinstance(report, BatchReport) else report
                if isinstance(last, Failure):
                    # What a failed task left in memory is not to be trusted with the next.
                    return 2 if last.permanent else 1
    except Stopped:
        return STOPPED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m palm_engine.worker", description=__doc__)
    parser.add_argument("--spec", type=Path, required=True, help="a file with the Portfolio's spec as JSON")
    parser.add_argument("--store", required=True, help="a folder or an s3:// URL")
    parser.add_argument("--root", type=Path, required=True, help="where the spec's relative paths start")
    parser.add_argument(
        "--task",
        action="append",
        required=True,
        help="the task as JSON, in several pieces if it is long; or - for one a line on standard input",
    )
    parser.add_argument("--report", type=Path, help="also write the report here, such as /dev/termination-log")
    return parser


def _report(args: argparse.Namespace, line: str, scratch: Path, events: TextIO, perform: Perform) -> Report | None:
    try:
        tasks, is_first_release = decode_tasks(line)
        workspace = Workspace(
            spec=parse_spec(json.loads(args.spec.read_bytes())),
            store=Store(args.store, owner=os.environ.get(OWNER_VARIABLE, "")),
            root=args.root,
            scratch=scratch,
            progress=lambda stage, done, total: _emit(events, {"progress": [stage, done, total]}),
        )
    except (InputError, RunError) as error:
        return failure_of(error)
    reports: dict[str, TaskReport] = {}
    for task in (part for each in tasks for part in each.parts):
        report = report_on(workspace, task, perform)
        # That release's operator cannot ask again later. Each try watches the lease for a few seconds.
        while is_first_release and isinstance(report, Deferral):
            report = report_on(workspace, task, perform)
        if report is None:
            return None
        reports[task.id] = report
        if isinstance(report, Failure):
            break
    return BatchReport(reports=reports) if len(tasks[0].parts) > 1 else report


def _hand_over(report: Report | None, events: TextIO, file: Path | None) -> None:
    text = report.model_dump_json() if report else "null"
    is_short = len(text.encode()) <= MAX_REPORT_BYTES
    if is_short or not file:
        _emit(events, {"report": json.loads(text)})
    if report and file:
        for line in report_lines(text):
            _emit(events, json.loads(line))
        file.write_text(text if is_short else "The report is at the end of this container's log.", encoding="utf-8")


def _take_standard_input() -> TextIO:
    """Keep standard input for tasks; a program that a reward starts finds its own empty."""
    tasks = os.fdopen(os.dup(0), encoding="utf-8")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return tasks


def _take_standard_output() -> TextIO:
    """Keep standard output for events; whatever libraries print goes to standard error."""
    sys.stdout.flush()
    events = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    return events


def _emit(events: TextIO, event: dict[str, Any]) -> None:
    # A killed `palm run` no longer listens; the checkpoint and the result are still worth writing.
    with suppress(BrokenPipeError):
        print(json.dumps(event), file=events, flush=True)


def _stop(*_: object) -> None:
    raise Stopped
