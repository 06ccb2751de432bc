"""A model behind an OpenAI-compatible API, which may be a judge or a policy, and where its key is found."""

import re
from typing import Annotated, Any

from pydantic import Field

from palm_engine.core.digests import digest
from palm_engine.spec.base import Affects, Free, SecretKey, Section, Text

_PLAIN_NAME = re.compile(r"[a-z0-9]+(-[a-z0-9]+)*")


class Endpoint(Section):
    """A model behind an OpenAI-compatible API."""

    affects = Affects.EVERY_SCORE

    url: Annotated[str, Affects.INPUTS] = Field(pattern=r"^https?://", max_length=2048)
    """The base of the API, such as `https://api.example.com/v1`."""
    model: Text
    """The model's name at that endpoint."""
    token_secret: Annotated[SecretKey | None, Affects.JOBS] = None
    """The API key. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY` for
    `my-key`."""
    options: Free = Field(default_factory=dict)
    """More fields for each request, such as `chat_template_kwargs`. They replace PALM's own, and null removes one."""
    version: Text | None = None
    """Change this when the model behind the name changes. With a version, the URL can move and results are kept."""
    concurrency: Annotated[int, Affects.JOBS] = Field(16, ge=1, le=1024)
    """The most requests at once from each training or evaluating process."""
    timeout_seconds: Annotated[float, Affects.JOBS] = Field(120.0, gt=0)
    """The wait for one reply."""
    retries: Annotated[int, Affects.JOBS] = Field(5, ge=0, le=20)
    """Further tries after a time-out, a lost connection, a 429, a 5xx or a judge's unreadable verdict."""

    def identity(self, *left_out: str) -> list[Any]:
        """What determines the replies, and not how they are fetched. Stores keep names that are made from this."""
        return [self.affecting(Affects.RUNS, *left_out), self.version or self.url]


def secret_variable(secret: SecretKey) -> str:
    """The environment variable that holds a Secret's value, in a pod and on one machine.

    Two Secrets never share one, as one provider's key would then be sent to another.

    >>> secret_variable(SecretKey(name="my-key")), secret_variable(SecretKey(name="llms", key="open-ai"))
    ('PALM_SECRET_MY_KEY', 'PALM_SECRET_LLMS__OPEN_AI')
    """
    parts = [secret.name] if secret.key == "token" else [secret.name, secret.key]
    if not all(map(_PLAIN_NAME.fullmatch, parts)):
        parts.append(digest(parts)[:6])
    return "PALM_SECRET_" + re.sub(r"[^A-Za-z0-9]", "_", "__".join(parts)).upper()
