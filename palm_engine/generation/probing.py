"""Makes the probe by which the router later tells whether vLLM serves a policy as it was evaluated."""

from typing import Any

import torch

from palm_engine.generation.models import FrozenBase
from palm_engine.generation.scoring import score
from palm_engine.records.probe import Probe

# Any text would do, since training shifts the probabilities of all. It is short, because every result stores it.
_TEXT = (
    "Why is the sky blue? Air scatters short waves of light more than long ones, so blue reaches us from every side."
)
_TOKENS = 32


def probe_of(base: FrozenBase, policy: Any) -> Probe:
    start = [] if base.tokenizer.bos_token_id is None else [base.tokenizer.bos_token_id]
    tokens = [*start, *base.tokenizer.encode(_TEXT, add_special_tokens=False)][: min(_TOKENS, base.context or _TOKENS)]
    ((own, bases, _),) = score(policy, base.view(), [(tokens[0],)], [tokens[1:]])
    return Probe(
        tokens=tokens,
        policy=[round(each, 3) for each in own],
        base=[round(each, 3) for each in bases],
        is_float32=base.dtype == torch.float32,
    )
