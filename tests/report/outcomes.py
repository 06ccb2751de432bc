"""Finished portfolios with noisy results and answers, as the plan makes them."""

import numpy as np

from palm_engine.records.reports import Response, Responses, Sample
from palm_engine.store import responses_key
from tests.manifests import on_the_sphere
from tests.plans import carry_out

PROMPTS = ["Why is the sky blue?", "How do I boil an egg?", "What is a prime number?"]


def answer(task, prompt):
    return f"{task.id} answers {prompt}"


def finish(spec, store=None, answer=answer, prompts=PROMPTS, changes=lambda task: {}, refresh=""):
    """The last plan; the store, if given, gets every response."""
    count = len(spec.objectives)
    signs = np.array([objective.sign for objective in spec.objectives])
    random = np.random.default_rng(0)

    def measure(task):
        values = np.array(on_the_sphere(task, count).values if task.weight else [0.35] * count)
        values += random.normal(0, 0.015, count)
        rewards = (signs * values).tolist()
        fields = {
            "rewards": rewards,
            "values": values.tolist(),
            "errors": [0.035] * count,
            "blocks": [values.tolist()] * 4,
            "kl": 2.5 if task.weight else 0.0,
            "samples": [Sample(prompt=prompt, response=answer(task, prompt)[:20]) for prompt in prompts[:2]],
        }
        if store:
            each = [Response(prompt=p, response=answer(task, p), rewards=rewards, kl=1, tokens=5) for p in prompts]
            store.write(responses_key(task.id), Responses(responses=[one for one in each for _ in range(2)]))
        return on_the_sphere(task, count, **fields | changes(task))

    return carry_out(spec, measure=measure, refresh=refresh)[0]
