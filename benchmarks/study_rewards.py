"""How well a response answers a question about its topic that the user did not ask, by a real cross-encoder.

Given the user's own question, the model scores a copy of it above any answer, and training learns to repeat it.
"""

from functools import cache

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

_NAME = "cross-encoder/ms-marco-MiniLM-L6-v2"


@cache
def _cross_encoder():
    return AutoTokenizer.from_pretrained(_NAME), AutoModelForSequenceClassification.from_pretrained(_NAME).eval()


@torch.no_grad()
def _relevance(question, topics, completions):
    tokenizer, model = _cross_encoder()
    pairs = tokenizer([question.format(each) for each in topics], completions, padding=True, return_tensors="pt")
    return model(**pairs).logits[:, 0].tolist()


def _topics(prompts):
    return [prompt.split(": is ")[1].removesuffix(" fun or hard?") for prompt in prompts]


def cautious(prompts, completions, **_):
    return _relevance("Why is {} difficult?", _topics(prompts), completions)


def practical(prompts, completions, **_):
    return _relevance("What does {} require?", _topics(prompts), completions)
