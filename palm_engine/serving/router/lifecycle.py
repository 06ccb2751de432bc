"""A router's life: load its files, listen, follow the files, and drain."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from palm_engine.core.errors import InputError, RunError
from palm_engine.serving.router.app import App
from palm_engine.serving.router.downstream import Client, HttpServer
from palm_engine.serving.router.fleet import Fleet
from palm_engine.serving.router.keys import Keys, parse_keys
from palm_engine.serving.router.log import TrafficLog
from palm_engine.serving.router.prometheus import Metrics
from palm_engine.serving.routes import ASLEEP_FILE, Asleep, Routes, file_digest

_POLL_SECONDS = 0.25
_BACKLOG = 4096

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    routes: Path
    host: str
    port: int
    api_key_file: Path | None = None
    api_keys: bytes | None = None
    endpoint_keys: Path | None = None
    log_socket: Path | None = None
    drain_delay: float = 0.0
    drain_timeout: float = 60.0


class _Followed:
    """A file that is read by its name each time, as kubelet updates one by swapping a link."""

    def __init__(self, path: Path, load: Callable[[bytes], Awaitable[None]], if_missing: bytes = b"") -> None:
        self._path, self._load, self._if_missing = path, load, if_missing
        self._seen: bytes | str | None = None

    async def refresh(self) -> None:
        """Raises once for each content that cannot be loaded."""
        try:
            content: bytes | str = self._path.read_bytes()
        except OSError as error:
            is_optional = self._if_missing and isinstance(error, FileNotFoundError)
            content = self._if_missing if is_optional else f"cannot read {self._path}: {error.strerror}"
        if content != self._seen:
            self._seen = content
            if isinstance(content, str):
                raise InputError(content)
            await self._load(content)


class Router:
    port: int
    _app: App
    _listener: asyncio.Server
    _metrics: Metrics
    _server: HttpServer

    def __init__(self, settings: Settings) -> None:
        self._settings, self._fleet = settings, Fleet(self._endpoint_key)
        self._traffic = TrafficLog(settings.log_socket)
        self._files = [
            _Followed(settings.routes, self._load_routes),
            _Followed(settings.routes.with_name(ASLEEP_FILE), self._load_asleep, if_missing=b"{}"),
        ]
        if settings.api_key_file:
            self._files.append(_Followed(settings.api_key_file, self._load_keys))

    async def start(self) -> None:
        settings = self._settings
        await self._files[0].refresh()
        self._metrics = Metrics(self._fleet, self._traffic)
        keys = None if settings.api_keys is None else _some(parse_keys(settings.api_keys), "PALM_API_KEY")
        self._app = App(self._fleet, self._metrics, self._traffic, keys)
        for file in self._files[1:]:
            await file.refresh()
        self._server = HttpServer(self._app)
        try:
            self._listener = await asyncio.get_running_loop().create_server(
                lambda: Client(self._server), settings.host, settings.port, backlog=_BACKLOG
            )
        except OSError as error:
            raise RunError("CannotListen", f"cannot listen on {settings.host}:{settings.port}: {error}") from None
        self.port = self._listener.sockets[0].getsockname()[1]
        _log.info(
            "listening on %s:%d, %s", settings.host, self.port, "with keys" if self._app.keys else "without a key"
        )

    async def run(self, stop: asyncio.Event) -> None:
        """If a background task fails, so does this: a router that no longer follows its routes must not look well."""
        async with asyncio.TaskGroup() as group:
            # New routes may wait long for their probes, and a revoked key must not wait with them.
            tasks = [group.create_task(self._follow(file)) for file in self._files]
            tasks.append(group.create_task(self._keep_time()))
            logging_traffic = group.create_task(self._traffic.run())
            await stop.wait()
            await self._drain()
            await self._traffic.close(logging_traffic)
            for task in tasks:
                task.cancel()

    def _endpoint_key(self, variable: str) -> bytes:
        if self._settings.endpoint_keys is None:
            return os.environb.get(variable.encode(), b"")
        try:
            return (self._settings.endpoint_keys / variable).read_bytes()
        except OSError:
            return b""

    async def _load_routes(self, content: bytes) -> None:
        routes = Routes.parse(content, str(self._settings.routes))
        await self._fleet.load(routes, file_digest(content))
        self._traffic.settings = routes.log
        _log.info("loaded routes %s: %s", self._fleet.digest, ", ".join(self._fleet.targets))

    async def _load_asleep(self, content: bytes) -> None:
        self._fleet.mark_asleep(Asleep.parse(content, ASLEEP_FILE).policies)

    async def _load_keys(self, content: bytes) -> None:
        # Emptying the file revokes every key; it does not open the router.
        self._app.keys = parse_keys(content)
        _some(self._app.keys, str(self._settings.api_key_file))

    async def _follow(self, file: _Followed) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await file.refresh()
            except (InputError, RunError) as error:
                self._metrics.reload_errors += 1
                _log.error("%s", error)
            # While routes are being loaded, their servers would look like those of old ones.
            if file is self._files[0]:
                self._fleet.forget_drained()

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._server.tick()
            self._metrics.tick()

    async def _drain(self) -> None:
        # From here each answer closes its connection, so callers move to another router without losing a request.
        self._app.stopping = self._server.closing = True
        _log.info("draining")
        await asyncio.sleep(self._settings.drain_delay)
        self._listener.close()
        deadline = monotonic() + self._settings.drain_timeout
        while self._server.clients and monotonic() < deadline:
            await asyncio.sleep(0.05)
            for client in list(self._server.clients):
                client.close_if_idle()
        if self._server.clients:
            _log.warning("cutting off %d connections that outlasted the drain", len(self._server.clients))
        for client in list(self._server.clients):
            client.cut_off()


def _some(keys: Keys, where: str) -> Keys:
    if not keys:
        raise InputError(f"{where} holds no API key, so no caller can get in; give one key a line")
    return keys
