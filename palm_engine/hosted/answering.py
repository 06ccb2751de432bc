"""A hosted policy's answers. Each is paid for, so each is kept as it comes and never asked for again."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

from palm_engine.core.digests import digest
from palm_engine.hosted.chat import Chat
from palm_engine.hosted.replies import Reply
from palm_engine.records.base import Part, Record
from palm_engine.spec import Endpoint
from palm_engine.store import Store

# What has come is kept this often, so a kill loses at most this much besides the open requests.
_KEEP_SECONDS = 1.0


class Conversation(NamedTuple):
    messages: list[dict[str, Any]]
    """As they are sent, with any system message."""
    sample: int = 0
    """Equal conversations share one answer, unless this differs."""
    tools: list[dict[str, Any]] | None = None


class Answer(Part):
    text: str
    """With each call of a tool as a line of JSON. Empty where a content filter blocked it."""
    tokens: int | None = None
    """As the endpoint counts them, with any thought."""
    truncated: bool = False
    reasoning: str = ""
    """The thought, where the endpoint gives it apart from the text."""
    blocked: bool = False
    refused: tuple[str, ...] = ()
    """The settings that the endpoint does not take. `max_tokens` was then sent as `max_completion_tokens`."""


class Kept(Protocol):
    """Answers, by the digest of their request."""

    def get(self, request: str) -> Answer | None: ...
    def put(self, answers: Mapping[str, Answer]) -> None: ...


class _Answers(Record):
    answers: dict[str, Answer]


class StoredAnswers:
    """Keeps answers in a folder of the store, with a file for each batch."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store, self._folder = store, folder
        self._answers: dict[str, Answer] = {}
        for name in store.names(folder):
            if stored := store.read(f"{folder}/{name}", _Answers):
                self._answers.update(stored.answers)

    @property
    def refused(self) -> set[str]:
        return {name for answer in self._answers.values() for name in answer.refused}

    def get(self, request: str) -> Answer | None:
        return self._answers.get(request)

    def put(self, answers: Mapping[str, Answer]) -> None:
        self._store.write(f"{self._folder}/{digest(sorted(answers))}.json", _Answers(answers=dict(answers)))
        self._answers.update(answers)


def answer_all(
    endpoint: Endpoint,
    conversations: Sequence[Conversation],
    *,
    max_tokens: int,
    temperature: float,
    top_p: float = 1.0,
    kept: Kept,
    progress: Callable[[int], None] = lambda done: None,
) -> list[Answer]:
    """An answer for each conversation. Only those that `kept` lacks are asked for, and only they need the key."""
    # Some providers refuse top_p beside a temperature, even at its default.
    settings = {"max_tokens": max_tokens, "temperature": temperature, "top_p": None if top_p == 1 else top_p}
    sampling = digest(endpoint.identity(), settings)
    requests = [digest(sampling, *conversation) for conversation in conversations]
    answers = {request: answer for request in requests if (answer := kept.get(request))}
    missing = {request: each for request, each in zip(requests, conversations, strict=True) if request not in answers}

    def keep(arrived: dict[str, Answer]) -> None:
        kept.put(arrived)
        answers.update(arrived)

    def tell() -> None:
        progress(sum(request in answers for request in requests))

    if missing:
        _ask_for(Chat(endpoint, "endpoint", settings), missing, endpoint.concurrency, keep, tell)
    return [answers[request] for request in requests]


def answer_warnings(policy: str, answers: Sequence[Answer]) -> list[str]:
    """Where the answers are not what was asked for."""
    found, total = [], len(answers)
    if refused := sorted({name for answer in answers for name in answer.refused} - {"max_tokens"}):
        found.append(
            f"The endpoint of {policy} does not take {' or '.join(refused)}, so it answered with its own default. "
            "Where it leads by little, compare it again with the other policies at that setting."
        )
    if blocked := sum(answer.blocked for answer in answers):
        found.append(
            f"A content filter blocked {blocked} of the {total} answers of {policy}, which are scored as empty. "
            "Loosen the endpoint's filter if its callers should get them."
        )
    if unfinished := sum(answer.truncated and not answer.text.strip() for answer in answers):
        found.append(
            f"{unfinished} of the {total} answers of {policy} are empty, as its thought used up the tokens. "
            "Raise evaluation.maxTokens, or set max_completion_tokens in endpoint.options."
        )
    return found


def _ask_for(
    chat: Chat,
    missing: dict[str, Conversation],
    at_once: int,
    keep: Callable[[dict[str, Answer]], None],
    tell: Callable[[], None],
) -> None:
    """The requests have a thread of their own, so a slow store holds none up and a signal breaks into none."""
    arrived: dict[str, Answer] = {}

    async def ask(request: str) -> None:
        messages, _, tools = missing[request]
        reply = await chat.ask(messages, **({"tools": tools} if tools else {}))
        arrived[request] = _answer_of(reply, chat.refused)

    def keep_arrived() -> None:
        if batch := arrived.copy():
            keep(batch)
            for request in batch:
                del arrived[request]

    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(chat.service.for_each, missing, ask, at_once)
        try:
            while wait([asking], _KEEP_SECONDS).not_done:
                keep_arrived()
                tell()
        finally:
            chat.service.stop()
            while wait([asking], _KEEP_SECONDS).not_done:
                keep_arrived()
            keep_arrived()
    asking.result()
    tell()


def _answer_of(reply: Reply, refused: list[str]) -> Answer:
    if reply.blocked:
        return Answer(text="", tokens=0, blocked=True, refused=tuple(refused))
    calls = [json.dumps(call.get("function", call), ensure_ascii=False) for call in reply.message.tool_calls or ()]
    return Answer(
        text="\n".join(filter(None, [reply.message.said, *calls])),
        tokens=reply.tokens,
        truncated=reply.truncated,
        reasoning=reply.message.thought,
        refused=tuple(refused),
    )
