"""What every sampler takes and gives. `vllm_sampler.sampler_for` chooses one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from palm_engine.core.errors import RunError
from palm_engine.generation.models import FrozenBase
from palm_engine.generation.policies import Parameters
from palm_engine.generation.stops import StopStrings
from palm_engine.spec import PortfolioSpec

Tokens = tuple[int, ...]
Seed = Sequence[int]
Mixture = Sequence[tuple[float, Parameters]]
"""A policy, as parameters with their shares of the logits: none for the base model, one, or several for MOD."""


@dataclass(frozen=True)
class Decoding:
    max_tokens: int
    stop_ids: Sequence[int]
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    greedy: bool = False
    stop_strings: StopStrings = field(default_factory=StopStrings)

    def has_ended(self, token_ids: Sequence[int]) -> bool:
        return token_ids[-1] in self.stop_ids or self.stop_strings.reached(token_ids)


@dataclass
class Rollout:
    token_ids: list[int] = field(default_factory=list)
    """With the token that ended it, if one did."""
    log_probs: list[float] = field(default_factory=list)
    """At the decoding temperature, over the whole vocabulary."""
    kl: float = 0.0
    """The sum over its tokens of the exact KL from the base model's next-token distribution."""
    states: Any = None
    """In training, the frozen blocks' output for the prompt and all but the last token."""


class Sampler(Protocol):
    def sample(
        self,
        policies: Sequence[Mixture],
        prompts: Sequence[Tokens],
        seeds: Sequence[Seed],
        decoding: Decoding,
        progress: Callable[[int], None],
    ) -> Iterator[list[Rollout]]:
        """For one policy after another, a response to each prompt, drawn with that prompt's seed alone.

        `progress` is called with the number of responses that are finished, over all of the policies.
        """


def training_decoding(spec: PortfolioSpec, base: FrozenBase) -> Decoding:
    training = spec.training
    return Decoding(
        training.max_tokens,
        base.stop_ids,
        training.temperature,
        training.top_k,
        training.top_p,
        stop_strings=base.stop_strings,
    )


def evaluation_decoding(spec: PortfolioSpec, base: FrozenBase) -> Decoding:
    """Greedy decoding has no distribution of its own, so its KL is taken at the training temperature."""
    decoding, evaluation = training_decoding(spec, base), spec.evaluation
    return replace(
        decoding,
        max_tokens=evaluation.max_tokens or decoding.max_tokens,
        temperature=evaluation.temperature or decoding.temperature,
        greedy=evaluation.temperature == 0,
    )


def diverged(what: str) -> RunError:
    return RunError("NotFinite", f"{what} became NaN or infinite; lower training.learningRate, or check the model")
