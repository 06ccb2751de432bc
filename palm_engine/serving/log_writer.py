"""Writes a router's traffic log, and removes its expired files. router/log.py has the other end.

It is a process of its own so that a store that hangs holds up no request, and so that the router, which callers reach,
needs neither the store nor its credentials. Where it writes is settled by its command line, not by the router.
"""

import argparse
import select
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from palm_engine.store import Store
from palm_engine.store.traffic import FILE_SECONDS, PARTS, log_files, new_file_name

_WRITE_SECONDS = 2.0
_SWEEP_SECONDS = 3600
_FILE_BYTES = 512 * 1024


@dataclass
class _File:
    """An object cannot be appended to, so the newest file is written anew as it grows."""

    key: str
    start: float
    stored: bytes = b""
    lines: list[bytes] = field(default_factory=list)


class LogWriter:
    def __init__(self, url: str, retention_days: int) -> None:
        self._url, self._retention_days = url, retention_days
        self._files: dict[str, _File] = {}
        self._swept_at = -float("inf")
        self._problem = ""

    def serve(self, router: socket.socket) -> None:
        """Until the router has no more to say."""
        unread, waiting_bytes, written_at = b"", 0, time.monotonic()
        with router, suppress(OSError):
            try:
                while True:
                    if select.select([router], [], [], _WRITE_SECONDS / 4)[0]:
                        if not (data := router.recv(2**16)):
                            break
                        *lines, unread = (unread + data).split(b"\n")
                        waiting_bytes += len(data)
                        for line in lines:
                            self._add(line)
                    if waiting_bytes >= _FILE_BYTES or time.monotonic() - written_at >= _WRITE_SECONDS:
                        router.sendall(b"".join(self._write()))
                        waiting_bytes, written_at = 0, time.monotonic()
                        self._sweep()
            finally:
                router.sendall(b"".join(self._write()))

    def _add(self, line: bytes) -> None:
        name, _, entry = line.partition(b" ")
        if (part := name.decode("latin-1")) not in PARTS:
            raise ConnectionAbortedError(f"the log has no part {part!r:.40}")
        now, file = time.time(), self._files.get(part)
        if file is None or (not file.lines and (len(file.stored) >= _FILE_BYTES or now - file.start >= FILE_SECONDS)):
            file = self._files[part] = _File(f"{part}/{new_file_name(now, self._retention_days)}", now)
        file.lines.append(entry + b"\n")

    def _write(self) -> Iterator[bytes]:
        """Yields what the router is told."""
        for file in self._files.values():
            if file.lines:
                content = file.stored + b"".join(file.lines)
                try:
                    Store(self._url).write_bytes(file.key, content)
                except Exception as error:  # An object store's errors share no base.
                    self._say(f"entries are dropped, as {self._url} cannot be written to: {error}")
                    outcome = b"refused"
                else:
                    file.stored, self._problem, outcome = content, "", b"written"
                count, file.lines = len(file.lines), []
                yield b"%b %d\n" % (outcome, count)

    def _sweep(self) -> None:
        if time.monotonic() - self._swept_at < _SWEEP_SECONDS:
            return
        self._swept_at = time.monotonic()
        try:
            store = Store(self._url)
            for part in PARTS:
                for file in log_files(store, part):
                    if file.has_expired(self._retention_days, time.time()):
                        store.remove(file.key)
        except Exception as error:
            self._say(f"expired files stay in {self._url}: {error}")

    def _say(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            print(f"traffic log: {problem}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m palm_engine.serving.log_writer", description=__doc__)
    parser.add_argument("--into", required=True, metavar="URL", help="the log's own folder or prefix")
    parser.add_argument("--retention-days", type=int, required=True, metavar="N")
    router = parser.add_mutually_exclusive_group(required=True)
    router.add_argument("--socket", type=Path, metavar="FILE", help="listen here for the router")
    router.add_argument("--descriptor", type=int, metavar="N", help="an open connection to the router")
    args = parser.parse_args(argv)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    writer = LogWriter(args.into, args.retention_days)
    with suppress(KeyboardInterrupt):
        if args.socket is None:
            writer.serve(socket.socket(fileno=args.descriptor))
            return 0
        args.socket.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(args.socket))
            listener.listen()
            while True:
                writer.serve(listener.accept()[0])
    return 0


if __name__ == "__main__":
    sys.exit(main())
