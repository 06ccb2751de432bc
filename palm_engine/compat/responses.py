"""The first release stored responses without their keys."""

from palm_engine.core.digests import digest
from palm_engine.evaluation.measurement import is_repetitive
from palm_engine.evaluation.stored_scores import keyed
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.tokenizing import evaluation_prompts
from palm_engine.records.reports import Response, Sources
from palm_engine.store.workspace import Workspace


def with_keys(
    workspace: Workspace, base: FrozenBase, sources: Sources, result: str, responses: list[Response]
) -> list[Response]:
    """A result's name tells which of the store's sets of prompts it is for."""
    evaluation = workspace.spec.evaluation
    limit = evaluation.max_tokens or workspace.spec.training.max_tokens

    def completed(key: str, response: Response) -> Response:
        repetitive = is_repetitive(base.tokenizer.encode(response.response, add_special_tokens=False))
        return response.model_copy(update={"key": key, "truncated": response.tokens >= limit, "repetitive": repetitive})

    for name in (file.removesuffix(".json") for file in workspace.store.names("prompts")):
        if result.endswith(digest(name, evaluation.changed())[:8]):
            asked = evaluation_prompts(workspace, base, sources.model_copy(update={"evaluation_prompts": name})).kept
            keys = keyed((each.prompt for each in asked), evaluation.samples_per_prompt)
            return list(map(completed, keys, responses)) if len(keys) == len(responses) else []
    return []
