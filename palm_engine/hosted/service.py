"""Posts JSON to a user's service, tries again where that may help, and never shows the token."""

import asyncio
import os
import random
import re
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Literal, TypeVar
from urllib.parse import urlsplit

import aiohttp

from palm_engine.core.errors import InputError, RunError
from palm_engine.spec import Endpoint, HttpReward, secret_variable

Field = Literal["http", "judge", "endpoint"]
"""The block of the manifest that names a service."""

FIRST_WAIT = 1.0
_LONGEST_WAIT = 60.0
# A quota that resets within this time is worth waiting for: failing would cost the steps since the last checkpoint.
_LONGEST_QUOTA_WAIT = 900.0
_MAX_ANSWER_BYTES = 16 * 2**20
# Not the global generator: that one is seeded, so every run would come back at the same moment.
_JITTER = random.SystemRandom()
# Such as `"retryDelay": "58s"`, `"retry_after": 3`, "try again in 1m20.5s" and "retry after 20 seconds".
_WAIT_IN_BODY = re.compile(
    r"(?:retry.?(?:delay|after(?:_seconds)?|in)|try again (?:in|after))\W{1,6}"
    r"(?:(?P<hours>\d+)h(?=\d))?(?:(?P<minutes>\d+)m(?=\d))?(?P<number>\d+(?:\.\d+)?) ?(?P<unit>ms|milli|m|h)?",
    re.IGNORECASE,
)
_UNIT_SECONDS = {"": 1, "ms": 0.001, "milli": 0.001, "m": 60, "h": 3600}
_Item = TypeVar("_Item")


class Refused(RunError):
    """The service answered with a status that the same request would get again."""

    def __init__(self, error: RunError, status: int, text: str) -> None:
        super().__init__(error.reason, str(error))
        self.status, self.text = status, text


class _Transient(Exception):
    """Trying again may help."""

    def __init__(self, problem: str, asked_wait: float = 0.0) -> None:
        super().__init__(problem)
        self.asked_wait = asked_wait


class Service:
    def __init__(self, field: Field, url: str, settings: HttpReward | Endpoint, other_variable: str = "") -> None:
        """`other_variable` may hold the token, where the variable that is named after its Secret does not."""
        self._field, self._url, self._settings = field, url, settings
        self.address = checked_address(url, field)
        self._token = read_token(field, settings, other_variable)
        self._session: aiohttp.ClientSession
        self._stopping = False
        # Each wait before another try, and whether it holds back every request.
        self._pauses: dict[asyncio.Task[None], bool] = {}

    def for_each(self, items: Iterable[_Item], work: Callable[[_Item], Awaitable[None]], at_once: int = 1) -> None:
        """`work` may call `post`. After a failure the open requests still end, as they are paid for."""
        waiting, failures = iter(items), []

        async def take_turns() -> None:
            try:
                for item in waiting:
                    await work(item)
            except Exception as error:
                failures.append(error)
                self.stop()

        async def work_through() -> None:
            async with self._new_session() as self._session:
                await asyncio.gather(*(take_turns() for _ in range(at_once)), return_exceptions=True)

        try:
            asyncio.run(work_through())
        finally:
            self._stopping = False
        if failures:
            raise failures[0]

    def stop(self) -> None:
        """Make `for_each` send nothing more. Any thread may call this."""
        self._stopping = True
        for pause in list(self._pauses):
            with suppress(RuntimeError):
                pause.get_loop().call_soon_threadsafe(pause.cancel)

    async def post(self, body: bytes, status_in: Callable[[str], int] = lambda text: 200) -> str:
        """`status_in` finds the real status of an answer that came with 200."""
        patience = _LONGEST_WAIT if self._field == "http" else _LONGEST_QUOTA_WAIT
        tries = 0
        while True:
            tries += 1
            while holding := [pause for pause, holds_all in self._pauses.items() if holds_all]:
                await asyncio.wait(holding)
            if self._stopping:
                raise asyncio.CancelledError
            try:
                return await self._post_once(body, status_in)
            except _Transient as problem:
                if tries > self._settings.retries:
                    raise self.failure(f"{problem} (try {tries} of {tries})") from None
                backoff = min(_LONGEST_WAIT, FIRST_WAIT * 2 ** (tries - 1) * _JITTER.uniform(1, 1.5))
                wait = max(backoff, min(problem.asked_wait, patience))
                pause = asyncio.create_task(asyncio.sleep(wait))
                # A service that names a wait means it for every request.
                self._pauses[pause] = problem.asked_wait > 0
                pause.add_done_callback(self._pauses.pop)
                if self._stopping:
                    pause.cancel()
                else:
                    print(f"{self.address} {problem}; trying again in {wait:.0f} s", file=sys.stderr)
            await pause

    def failure(self, problem: str) -> RunError:
        return RunError("EndpointFailed" if self._field == "endpoint" else "RewardFailed", f"{self.address} {problem}")

    def quoted(self, text: str) -> str:
        """A service may repeat the request's headers in its answer."""
        if self._token:
            text = text.replace(self._token, "[token]")
        return "".join(filter(str.isprintable, " ".join(text[:2000].split())))[:300]

    def _new_session(self) -> aiohttp.ClientSession:
        headers = {"Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        timeout = aiohttp.ClientTimeout(total=self._settings.timeout_seconds)
        # `for_each` limits the requests. A limit here would spend the time-out on waiting for a connection.
        return aiohttp.ClientSession(headers=headers, timeout=timeout, connector=aiohttp.TCPConnector(limit=0))

    async def _post_once(self, body: bytes, status_in: Callable[[str], int]) -> str:
        try:
            async with self._session.post(self._url, data=body, allow_redirects=False) as response:
                text = await self._read(response)
        except TimeoutError:
            raise _Transient(f"did not answer within timeoutSeconds ({self._settings.timeout_seconds:g})") from None
        except aiohttp.ClientSSLError as error:
            raise self.failure(f"failed the TLS handshake: {error}") from None
        except aiohttp.ClientConnectorError as error:
            raise _Transient(f"cannot be reached: {error.os_error}") from None
        except aiohttp.ClientError as error:
            # Its text may quote the request.
            raise _Transient(f"broke off its answer ({type(error).__name__})") from None
        status = status_in(text) if response.status == 200 else response.status
        if status == 200:
            return text
        problem = f"answered {response.status} {self.quoted(text)}".strip()
        if status in (408, 429) or status >= 500:
            raise _Transient(problem, _asked_wait(response.headers, text))
        if 300 <= status < 400:
            problem = f"answered {status}, and redirects are not followed; set {self._field}.url to the final address"
        elif status in (401, 403):
            problem += "; check the token" if self._token else f"; give a token with {self._field}.tokenSecret"
        elif status == 404 and self._field != "http":
            problem += f"; check {self._field}.url and {self._field}.model"
        elif status == 413 and self._field == "http":
            problem += "; lower http.batchSize"
        raise Refused(self.failure(problem), status, text)

    async def _read(self, response: aiohttp.ClientResponse) -> str:
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > _MAX_ANSWER_BYTES:
                raise self.failure(f"answered with over {_MAX_ANSWER_BYTES // 2**20} MiB")
        return body.decode("utf-8-sig", errors="replace")


def checked_address(url: str, field: Field) -> str:
    """The URL as messages may show it: without its query, which may hold a key."""
    try:
        parts = urlsplit(url)
        valid = bool(parts.hostname) and parts.port != 0 and not any(character.isspace() for character in url)
    except ValueError:
        valid = False
    if not valid:
        example = "http://scorer:8000/score" if field == "http" else "https://api.example.com/v1"
        raise InputError(f"{field}.url: not a valid URL; give one such as {example}")
    if parts.username is not None:
        raise InputError(f"{field}.url: it holds a user name or password; remove that, and use tokenSecret")
    return f"{parts.scheme}://{parts.netloc}{parts.path}"


def read_token(field: Field, settings: HttpReward | Endpoint, other_variable: str = "") -> str:
    # A variable left over from another Portfolio must not reach this one's service.
    if not (secret := settings.token_secret):
        return ""
    variables = [name for name in (secret_variable(secret), other_variable) if name]
    token = next(filter(None, (os.environ.get(name, "").strip() for name in variables)), "")
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(
            f"{field}.tokenSecret: {' or '.join(variables)} must hold the token, as one line of ASCII; "
            f"set it or, on a cluster, the Secret {secret.name}"
        )
    return token


def _asked_wait(headers: Mapping[str, str], text: str) -> float:
    """Retry-After holds seconds or a date. Some providers name the wait in the body instead."""
    asked = headers.get("Retry-After", "")
    with suppress(ValueError):
        return max(0.0, float(asked))
    with suppress(ValueError, OverflowError):
        return max(0.0, parsedate_to_datetime(asked).timestamp() - time.time())
    waits = (found.groupdict("") for found in _WAIT_IN_BODY.finditer(text))
    return max(
        (
            3600 * float(wait["hours"] or 0)
            + 60 * float(wait["minutes"] or 0)
            + float(wait["number"]) * _UNIT_SECONDS[wait["unit"].lower()]
            for wait in waits
        ),
        default=0.0,
    )
