"""Answers that say many different things."""

import math

from pydantic import Field

from palm_engine.rewards.builtin.base import Reply
from palm_engine.rewards.builtin.prose import Prose, content_words


class Detail(Prose):
    """`substance · √(distinct content words that the question lacks / max)`.

    The root makes each further word worth less, so that against brevity a middle weight wants a middle length.
    """

    truncated_factor: float = Field(1.0, ge=0, le=1)
    """Multiplies the score of an answer that was cut off. At 1, training learns to write on until the limit."""

    def score(self, reply: Reply) -> float:
        new = content_words(reply.text) - content_words(reply.question)
        kept = self.truncated_factor if reply.truncated else 1.0
        return kept * self.substance(reply) * math.sqrt(min(1.0, len(new) / reply.max_tokens))
