"""A worker process, kept alive between tasks so that imports and models are loaded once."""

import json
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from palm_engine.core.errors import RunError
from palm_engine.core.processes import Child
from palm_engine.core.task_format import encode_task
from palm_engine.core.tasks import Task
from palm_engine.records.reports import BatchReport, Failure, TaskReport, parse_report

# Time for a stopped run to write its checkpoint.
_GRACE_SECONDS = 300


@dataclass(frozen=True)
class Advanced:
    task: Task
    stage: str
    done: int
    total: int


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

    def start(self, task: Task) -> None:
        if self._process is None or not self._process.alive:
            self.wait()
            self._process = Child(
                "the worker",
                self._command,
                self._environment,
                self._log,
                grace_seconds=_GRACE_SECONDS,
                pipes=True,
                keep_open=[self._lock],
            )
        self.task = task
        threading.Thread(target=self._follow, args=(self._process, task), daemon=True).start()

    def ask_to_stop(self) -> None:
        if self._process and self._process.stdin:
            with suppress(BrokenPipeError):
                self._process.stdin.close()
            if self.task:
                self._process.ask_to_stop()

    def wait(self) -> None:
        if self._process:
            _end(self._process)

    def _follow(self, process: Child, task: Task) -> None:
        try:
            report = self._exchange(process, task)
        except (RunError, ValueError) as error:
            process.ask_to_stop()
            report = Failure(reason="InvalidResult", message=str(error))
        if report is None or isinstance(report, Failure):
            _end(process)
        if report is None:
            report = Failure(reason="WorkerDied", message=f"the worker {process.how_it_ended()}; see {self._log}")
        self._tell(Reported(task, report))

    def _exchange(self, process: Child, task: Task) -> TaskReport | None:
        assert process.stdin
        assert process.stdout
        with suppress(BrokenPipeError):
            print(encode_task(task), file=process.stdin, flush=True)
        for line in process.stdout:
            event = json.loads(line)
            if "report" in event:
                report = parse_report(json.dumps(event["report"]), f"the report of {task.id}")
                # Models stay loaded between a process's tasks, so it is given no batches.
                assert not isinstance(report, BatchReport)
                return report
            self._tell(Advanced(task, *event["progress"]))
        return None


def _end(process: Child) -> None:
    process.wait(_GRACE_SECONDS)
    process.kill()
