"""The router's end of the traffic log. Entries wait in bounded memory for the writer, a process that may hang or die.

Each goes as a line: the name of its part of the log, a space, and its JSON. The writer answers with lines that say
how many it has `written`, and how many the store has `refused`.
"""

import asyncio
import logging
import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from random import random

from palm_engine.core.processes import PYTHON, Child, stop
from palm_engine.serving.router.answers import AnswerReader
from palm_engine.serving.router.feedback import Rating
from palm_engine.serving.router.payload import Fields, encode
from palm_engine.serving.router.releases import Choice, Target
from palm_engine.serving.routes import LogSettings

_PROMPT_FIELDS = ("system", "instructions", "messages", "input", "prompt", "tools")
_MAX_PROMPT_BYTES = 2**20
_ROOM_BYTES = 8 * 2**20
_SEND_SECONDS = 0.1
_RETRY_SECONDS = 1.0
_LAST_SECONDS = 4.0

_log = logging.getLogger(__name__)


class TrafficLog:
    def __init__(self, writer_socket: Path | None) -> None:
        """Without a socket at which a writer listens, it starts one itself."""
        self.settings: LogSettings | None = None
        self.written = 0
        self.dropped = dict.fromkeys(("too_large", "no_room", "refused", "lost"), 0)
        self._socket = writer_socket
        self._lines: list[bytes] = []
        self._held_bytes = 0
        """Of those lines, and of the prompts whose answers are not finished."""
        self._unanswered = 0
        self._closing = False

    def sample(self, fields: Fields) -> bytes | None:
        """The request's prompt, if it is to be logged. It takes up room until it is given to `add_answer`."""
        if self.settings is None or random() >= self.settings.rate:
            return None
        given = {name: fields[name] for name in _PROMPT_FIELDS if name in fields}
        if (size := sum(map(len, given.values()))) > _MAX_PROMPT_BYTES:
            self.dropped["too_large"] += 1
        elif self._held_bytes + size > _ROOM_BYTES:
            self.dropped["no_room"] += 1
        else:
            # In JSON, a line can end only between values.
            prompt = encode(given).replace(b"\n", b" ").replace(b"\r", b" ")
            self._held_bytes += len(prompt)
            return prompt
        return None

    def add_answer(self, answer_id: str, choice: Choice, target: Target, prompt: bytes, answer: AnswerReader) -> None:
        self._held_bytes -= len(prompt)
        release, routing = choice
        objectives = release.table.routes.objectives
        entry = {
            "id": answer_id,
            "time": round(time.time(), 3),
            "release": release.number,
            "policy": target.route.id,
            "policy_name": target.name,
            "preference": routing.preference and dict(zip(objectives, routing.preference, strict=True)),
            "stated": routing.source in ("stated", "profile"),
            "source": routing.source,
            "answer": answer.text,
            "finish": answer.finish,
            "prompt_tokens": answer.prompt_tokens,
            "completion_tokens": None if answer.has_several else answer.completion_tokens,
        }
        self._add(b'answers %b,"request":%b}\n' % (encode(entry)[:-1], prompt))

    def add_rating(self, rating: Rating) -> None:
        if self.settings:
            self._add(b"feedback %b\n" % encode({**rating._asdict(), "time": round(time.time(), 3)}))

    async def run(self) -> None:
        """Returns soon after `close`."""
        while self._lines or not self._closing:
            if (settings := self.settings) and (self._socket or settings.url):
                try:
                    await self._serve_a_writer(settings)
                    continue
                except (OSError, ValueError) as error:
                    if self._lines or self._unanswered:
                        _log.error("the traffic log's writer does not answer: %s", error)
                finally:
                    self.dropped["lost"] += self._unanswered
                    self._unanswered = 0
            else:
                self.dropped["lost"] += len(self._take_lines())
            await asyncio.sleep(_RETRY_SECONDS if settings else _SEND_SECONDS)

    async def close(self, running: "asyncio.Task[None]") -> None:
        """Gives the last entries a few seconds to reach the store."""
        self._closing = True
        if self.settings:
            await asyncio.wait([running], timeout=_LAST_SECONDS)
        running.cancel()

    def _add(self, line: bytes) -> None:
        if self._held_bytes + len(line) > _ROOM_BYTES:
            self.dropped["no_room"] += 1
        else:
            self._lines.append(line)
            self._held_bytes += len(line)

    def _take_lines(self) -> list[bytes]:
        lines, self._lines = self._lines, []
        self._held_bytes -= sum(map(len, lines))
        return lines

    async def _serve_a_writer(self, settings: LogSettings) -> None:
        if self._socket:
            return await self._send(settings, *await asyncio.open_unix_connection(self._socket))
        command = [*PYTHON, "-m", "palm_engine.serving.log_writer", f"--into={settings.url}"]
        command.append(f"--retention-days={settings.retention_days}")
        ours, theirs = socket.socketpair()
        with theirs:
            command.append(f"--descriptor={theirs.fileno()}")
            child = Child("the log's writer", command, os.environ, grace_seconds=2, keep_open=[theirs.fileno()])
        try:
            return await self._send(settings, *await asyncio.open_unix_connection(sock=ours))
        finally:
            # A process that waits for a disk may not end at once.
            await asyncio.to_thread(stop, [child], 0)

    async def _send(self, settings: LogSettings, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Until the settings change, or the router stops."""
        counting = asyncio.create_task(self._count(reader))
        try:
            is_last = False
            while not is_last:
                await asyncio.wait([counting], timeout=_SEND_SECONDS)
                if counting.done():
                    raise ConnectionResetError("it has stopped")
                is_last = self._closing or self.settings != settings
                if lines := self._take_lines():
                    self._unanswered += len(lines)
                    writer.write(b"".join(lines))
                    del lines
                    await writer.drain()
            writer.write_eof()
            await asyncio.wait([counting], timeout=_LAST_SECONDS)
        finally:
            counting.cancel()
            writer.transport.abort()

    async def _count(self, reader: asyncio.StreamReader) -> None:
        with suppress(OSError, ValueError):
            async for line in reader:
                outcome, number = line.split()
                self._unanswered -= int(number)
                if outcome == b"written":
                    self.written += int(number)
                else:
                    self.dropped["refused"] += int(number)
