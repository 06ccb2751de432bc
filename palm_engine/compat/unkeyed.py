"""Finds the prompts of the first release's responses without a tokenizer, which `responses.with_keys` needs."""

from collections import deque

from palm_engine.inputs.prompts import Prompt
from palm_engine.records.reports import Response
from palm_engine.rewards.base import last_question


def by_prompt_without_keys(responses: list[Response], prompts: list[Prompt]) -> list[list[Response]]:
    """They are in the prompts' order, less the prompts that were too long."""
    left, found = deque(responses), []
    for prompt in prompts:
        question, samples = last_question(prompt.messages), []
        while left and left[0].prompt == question:
            samples.append(left.popleft())
        found.append(samples)
    return found
