"""A policy's scored responses in the store, by prompt, so that no prompt is answered twice.

They lie in `results/<evaluation>/`: in parts while it goes on, and in `responses.json` once it is finished.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from palm_engine.core.digests import digest
from palm_engine.inputs.prompts import Prompt
from palm_engine.records.reports import Response, Responses
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.base import Affects
from palm_engine.store import Store, responses_key

_PART = "part-"

AddKeys = Callable[[str, list[Response]], list[Response]]
"""Completes the responses of a result that has no keys."""


def response_key(prompt: Prompt, sample: int) -> str:
    # The model never sees the group, so naming one samples nothing again.
    return digest(replace(prompt, group=None).document(), sample)


def sampling_name(spec: PortfolioSpec) -> str:
    """What a response depends on, besides its policy, its prompt and which of the prompt's samples it is."""
    evaluation, training = spec.evaluation, spec.training
    temperature = training.temperature if evaluation.temperature is None else evaluation.temperature
    others = evaluation.affecting(Affects.ANSWERS, "max_tokens", "temperature")
    return digest(evaluation.max_tokens or training.max_tokens, temperature, others)


def keyed(prompts: Iterable[Prompt], samples: int) -> dict[str, Prompt]:
    return {response_key(prompt, sample): prompt for prompt in prompts for sample in range(samples)}


def stored_responses(store: Store, policy: str, sampling: str, add_keys: AddKeys | None = None) -> dict[str, Response]:
    """By key, from all of the policy's evaluations."""
    found: dict[str, Response] = {}
    for result, stored in _files(store, policy):
        if stored.sampling == sampling:
            found = {response.key: response for response in stored.responses} | found
        elif add_keys and not stored.sampling:
            found = {response.key: response for response in add_keys(result, stored.responses)} | found
    return found


def store_part(store: Store, result: str, part: Responses) -> None:
    store.write(f"results/{result}/{_PART}{digest([response.key for response in part.responses])}.json", part)


def store_whole(store: Store, result: str, whole: Responses) -> None:
    store.write(responses_key(result), whole)
    for name in store.names(f"results/{result}"):
        if name.startswith(_PART):
            store.remove(f"results/{result}/{name}")


def _files(store: Store, policy: str) -> Iterator[tuple[str, Responses]]:
    for result in store.names("results"):
        for name in store.names(f"results/{result}") if result.startswith(f"{policy}-") else ():
            key = f"results/{result}/{name}"
            if (name.startswith(_PART) or key == responses_key(result)) and (
                stored := store.read_if_whole(key, Responses)
            ):
                yield result, stored
