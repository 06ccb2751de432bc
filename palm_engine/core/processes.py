"""Child processes that do not outlive this one, and the cause when one ends."""

import os
import re
import select
import signal
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from time import monotonic
from typing import Any

# Without -P, a user's `datasets.py` in the current folder would take the place of the library.
PYTHON = (sys.executable, "-P")

# A shell beside each child waits on a pipe from this process, which closes however this process ends. The shell then
# asks the child ($1) to stop, allows it $2 seconds, and kills its whole group: vLLM's engine and workers too.
_WATCHER = """read -r _; kill -s TERM "$1"; left=$2
while [ $((left -= 1)) -ge 0 ] && kill -s 0 "$1"; do sleep 1; done; kill -s KILL -- "-$1"
"""
_LOG_TAIL_BYTES = 256 * 1024
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_ERROR = re.compile(r"(?:^|\s)(?:[\w.]+\.)?(\w*(?:Error|Exception): .+|error: .+)")
# What vLLM's outer processes say when an inner one has died of something else.
_SECONDARY = re.compile(r"See root cause|See stack trace|initialization failed|EngineDeadError")
# The system offers a port again for as long as its child is still starting, or is stopped for being idle.
_recent_ports: deque[int] = deque(maxlen=1024)
_sigterm_handlers: list[Callable[..., None]] = []


class Child:
    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: Mapping[str, str],
        log: Path | None = None,
        *,
        grace_seconds: int = 0,
        pipes: bool = False,
        keep_open: Sequence[int] = (),
    ) -> None:
        """Its output is appended to `log`, or goes where this process's does.

        If this process is killed, the child has `grace_seconds` to save its work. With `pipes`, the caller writes to
        `stdin` and reads `lines`. `keep_open` lists file descriptors that the child inherits.
        """
        self.name, self._log = name, log
        output = log.open("ab") if log else None
        self._log_start = output.tell() if output else 0
        with output or nullcontext():
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE if pipes else subprocess.DEVNULL,
                stdout=subprocess.PIPE if pipes else output,
                stderr=output,
                env=environment,
                encoding="utf-8",
                pass_fds=keep_open,
                # Ctrl-C must reach it as a request to stop, not as an exception in the middle of its work.
                start_new_session=True,
            )
        self.pid, self.stdin = self._process.pid, self._process.stdin
        self._unread, self._killing = bytearray(), threading.Lock()
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER, "palm", str(self.pid), str(grace_seconds)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def succeeded(self) -> bool:
        return self._process.poll() == 0

    def lines(self) -> Iterator[str]:
        """Its output, until it ends. The pipe may stay open longer, as the processes that it forked hold it too."""
        assert self._process.stdout
        pipe, ready = self._process.stdout.fileno(), select.poll()
        ready.register(pipe, select.POLLIN)
        while True:
            while end := self._unread.find(b"\n") + 1:
                line = self._unread[:end].decode()
                del self._unread[:end]
                yield line
            ended = not self.alive
            if ready.poll(0 if ended else 500):
                if not (chunk := os.read(pipe, 2**16)):
                    return
                self._unread += chunk
            elif ended:
                return

    def how_it_ended(self) -> str:
        if (code := self._process.poll()) is None:
            return "no longer answers, but has not ended"
        return "was killed, perhaps for lack of memory" if code == -signal.SIGKILL else f"ended with code {code}"

    def why_it_stopped(self) -> str:
        """With the error in its log, if it left one."""
        cause = ""
        if self._log and self._process.returncode != -signal.SIGKILL:
            with self._log.open("rb") as log:
                log.seek(max(self._log_start, self._log.stat().st_size - _LOG_TAIL_BYTES))
                cause = cause_in(log.read().decode(errors="replace"))
        where = f"\nIts log is {self._log}" if self._log else "; see the log"
        return f"{self.name} stopped: {cause or f'it {self.how_it_ended()}'}{where}"

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(0.0, seconds))

    def kill(self) -> None:
        """End it and whatever it started. Every child gets this call in the end; a second call does nothing."""
        with self._killing:
            if self._watcher.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self.pid, signal.SIGKILL)
                self._watcher.kill()
                self._watcher.communicate()
        self._process.wait()


def stop(children: Iterable[Child], seconds: float) -> None:
    """Ask all, then kill whatever is left after `seconds`, or at once on an interruption."""
    children, deadline = list(children), monotonic() + seconds
    try:
        for child in children:
            child.ask_to_stop()
        for child in children:
            child.wait(deadline - monotonic())
    finally:
        for child in children:
            child.kill()


def on_sigterm(handler: Callable[..., None]) -> Any:
    """Handle the signal in this process alone, and give the handler before.

    What a user's reward forks must still end on it, or `Pool.terminate` and `Process.join` would wait for ever.
    """
    if not _sigterm_handlers:
        masks = threading.local()

        # Python forgets a signal that reaches a child before these hooks have run, so it is held back until then.
        def hold() -> None:
            masks.before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})

        def release() -> None:
            signal.pthread_sigmask(signal.SIG_SETMASK, masks.before)

        def release_in_child() -> None:
            if signal.getsignal(signal.SIGTERM) in _sigterm_handlers:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
            release()

        os.register_at_fork(before=hold, after_in_parent=release, after_in_child=release_in_child)
    _sigterm_handlers.append(handler)
    return signal.signal(signal.SIGTERM, handler)


def free_port(host: str = "127.0.0.1", wanted: int = 0) -> int:
    """For a child to listen on: the wanted port, or else one that no other child was given. Raises OSError."""
    family, *_, address = socket.getaddrinfo(host, wanted, type=socket.SOCK_STREAM)[0]
    with ExitStack() as listeners:
        while True:
            # Each stays open until the end, so the system cannot offer the same port twice.
            port = int(listeners.enter_context(socket.create_server(address, family=family)).getsockname()[1])
            if wanted or port not in _recent_ports:
                _recent_ports.append(port)
                return port


def cause_in(log: str) -> str:
    """The last error that is not a mere repeat of an earlier one; failing that, the last line."""
    lines = [line.strip() for line in _COLOUR.sub("", log).splitlines() if line.strip()]
    errors = []
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        if found := _ERROR.search(line):
            # pydantic gives the reason on the next line.
            detail = following.rpartition("Value error,")[2].partition(" [type=")[0]
            errors.append(detail.strip() if "validation error for" in line and detail else found[1])
    causes = [error for error in errors if not _SECONDARY.search(error)] or errors or lines
    return causes[-1][:500] if causes else ""
