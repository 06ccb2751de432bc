"""Cheerful answers, or gloomy ones."""

from functools import cache
from typing import Any, Literal

from palm_engine.rewards.builtin.base import Reply
from palm_engine.rewards.builtin.prose import Prose


class Sentiment(Prose):
    """`substance · (1 ± VADER's compound score) / 2`."""

    tone: Literal["positive", "negative"] = "positive"
    """What is wanted. Minimising the objective instead would pay for having no substance."""

    def score(self, reply: Reply) -> float:
        compound: float = _analyzer().polarity_scores(reply.text)["compound"]
        return self.substance(reply) * (1 + (compound if self.tone == "positive" else -compound)) / 2


@cache
def _analyzer() -> Any:
    from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

    return SentimentIntensityAnalyzer()
