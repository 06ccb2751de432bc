"""Scores from an HTTP service, and what it is sent. docs/reference/reward-services.md describes the protocol."""

import json
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from palm_engine.hosted.service import Service
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards.base import Batch, checked_scores
from palm_engine.spec import HttpReward


class _Body(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True)


class Message(_Body):
    # A tool call or a tool's result has more fields, named as in OpenAI's API.
    model_config = ConfigDict(extra="allow")

    role: str
    content: str


class Item(_Body):
    messages: list[Message] = Field(min_length=1)
    response: str
    answer: str | None = None
    token_ids: list[int] = []
    truncated: bool = False
    tools: list[dict[str, Any]] | None = None


class Request(_Body):
    version: Literal[1] = 1
    items: list[Item]
    max_tokens: int = Field(256, ge=1)

    @classmethod
    def of(cls, batch: Batch) -> Self:
        rows = zip(batch.prompts, batch.responses, batch.token_ids, batch.truncated, strict=True)
        items = [
            Item(
                messages=[Message.model_validate(message) for message in prompt.messages],
                response=response,
                answer=prompt.answer,
                token_ids=ids,
                truncated=cut,
                tools=prompt.tools,
            )
            for prompt, response, ids, cut in rows
        ]
        return cls(items=items, max_tokens=batch.max_tokens)

    def body(self) -> bytes:
        """Without tools it is what services have always been sent, so that a strict one goes on working."""
        lacking = {row: {"tools"} for row, item in enumerate(self.items) if item.tools is None}
        return self.model_dump_json(exclude={"items": lacking}).encode()

    def batch(self) -> Batch:
        return Batch(
            prompts=[
                Prompt([turn.model_dump() for turn in item.messages], item.answer, item.tools) for item in self.items
            ],
            responses=[item.response for item in self.items],
            token_ids=[item.token_ids for item in self.items],
            truncated=[item.truncated for item in self.items],
            max_tokens=self.max_tokens,
        )


class HttpScorer:
    def __init__(self, reward: HttpReward, variable: str) -> None:
        """`variable` names an environment variable that may hold the token."""
        self._service, self._batch_size = Service("http", reward.url, reward, variable), reward.batch_size

    def __call__(self, batch: Batch) -> list[float]:
        scores: list[float] = []

        async def score(start: int) -> None:
            part = batch[start : start + self._batch_size]
            scores.extend(checked_scores(self._scores_in(await self._service.post(Request.of(part).body())), part))

        self._service.for_each(range(0, len(batch), self._batch_size), score)
        return scores

    def _scores_in(self, text: str) -> list[Any]:
        try:
            scores = json.loads(text)["scores"]
        except (ValueError, LookupError, TypeError, RecursionError):
            scores = None
        if not isinstance(scores, list) or not all(isinstance(score, int | float | None) for score in scores):
            raise self._service.failure(f'answered {self._service.quoted(text)!r}, not {{"scores": [number, ...]}}')
        return scores
