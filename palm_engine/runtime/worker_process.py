"""A worker process, kept alive between tasks so that imports and models are loaded once."""

import json
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from palm_engine.compat.task_format import encode_task
from palm_engine.core.errors import RunError
from palm_engine.core.processes import Child
from palm_engine.records.reports import BatchReport, Failure, TaskReport, parse_report
from palm_engine.tasks import Task

# Time for a stopped run to write its checkpoint.
_GRACE_SECONDS = 300


@dataclass(frozen=True)
class Advanced:
    task: Task
    stage: str
    done: int
    total: int
    """0 where the stage is a wait, such as for a reward."""


@dataclass(frozen=True)
class Reported:
    task: Task
    report: TaskReport


class Worker:
    def __init__(
        self,
        command: Sequence[str],
        environment: dict[str, str],
        log: Path,
        lock: int,
        tell: Callable[[Advanced | Reported], None],
    ) -> None:
        self._command, self._log, self._lock, self._tell = command, log, lock, tell
        self._environment = {**os.environ, **environment}
        self._process: Child | None = None
        self.task: Task | None = None
        """What it is doing; the executor clears this when it has taken the report."""
        self.waiting = ""
        """What holds its task up, if it has said so."""

    @property
    def alive(self) -> bool:
        return self._process is not None and self._process.alive

    def start(self, task: Task) -> None:
        if self._process is None or not self.alive:
            self.kill()
            self._process = Child(
                "the worker",
                self._command,
                self._environment,
                self._log,
                grace_seconds=_GRACE_SECONDS,
                pipes=True,
                keep_open=[self._lock],
            )
        self.task, self.waiting = task, ""
        threading.Thread(target=self._follow, args=(self._process, task), daemon=True).start()

    def ask_to_stop(self) -> None:
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):
                self._process.stdin.close()
            if self.task:
                self._process.ask_to_stop()

    def kill(self) -> None:
        if self._process:
            self._process.kill()

    def _follow(self, process: Child, task: Task) -> None:
        try:
            report = self._exchange(process, task)
        except (RunError, ValueError) as error:
            process.ask_to_stop()
            report = Failure(reason="InvalidResult", message=str(error))
        if report is None or isinstance(report, Failure):
            process.wait(_GRACE_SECONDS)
            process.kill()
        if report is None:
            report = Failure(reason="WorkerDied", message=f"the worker {process.how_it_ended()}; see {self._log}")
        self._tell(Reported(task, report))

    def _exchange(self, process: Child, task: Task) -> TaskReport | None:
        assert process.stdin
        with suppress(BrokenPipeError):
            print(encode_task(task), file=process.stdin, flush=True)
        for line in process.lines():
            event = json.loads(line)
            if "report" in event:
                report = parse_report(json.dumps(event["report"]), f"the report of {task.id}")
                # Models stay loaded between a process's tasks, so it is given no batches.
                assert not isinstance(report, BatchReport)
                return report
            advanced = Advanced(task, *event["progress"])
            self.waiting = "" if advanced.total else advanced.stage
            self._tell(advanced)
        return None


def stop_workers(workers: Sequence[Worker], note: Callable[[str], None]) -> None:
    """Let them save their work, and say what holds that up. An interruption ends them at once."""
    deadline, told = time.monotonic() + _GRACE_SECONDS, {""}
    try:
        if any(worker.task for worker in workers):
            note("Stopping at a checkpoint. The same command resumes from there. Ctrl-C ends it at once, without one.")
        for worker in workers:
            worker.ask_to_stop()
        while any(worker.alive for worker in workers) and time.monotonic() < deadline:
            for waiting in {worker.waiting for worker in workers if worker.alive} - told:
                note(f"Still {waiting}.")
                told.add(waiting)
            time.sleep(0.05)
    finally:
        for worker in workers:
            worker.kill()
