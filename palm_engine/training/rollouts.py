"""What vLLM gives the trainer, however it gets the policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from palm_engine.core.errors import RunError
from palm_engine.generation.gated_lora import Gating
from palm_engine.generation.sampling import Seed, Tokens
from palm_engine.generation.stops import StopStrings

# In nats for each token. Rounding in bfloat16 gives about a tenth of this.
_MAX_DIFFERENCE = 0.3
_MICRO_BATCHES = 4


@dataclass(frozen=True)
class Rollouts:
    """One process's responses in a step."""

    token_ids: list[list[int]]
    log_probs: list[list[float]]
    candidates: list[list[list[int]]] | None = None
    """For each token, those among which it was drawn, if its log-probability is over these alone."""

    def cut(self, stop_strings: StopStrings) -> "Rollouts":
        ends = [stop_strings.length(each) for each in self.token_ids]
        return Rollouts(
            [row[:end] for row, end in zip(self.token_ids, ends, strict=True)],
            [row[:end] for row, end in zip(self.log_probs, ends, strict=True)],
            self.candidates and [row[:end] for row, end in zip(self.candidates, ends, strict=True)],
        )


class VllmRollouts(Protocol):
    is_comparable: bool
    """Whether the trainer can compute the same log-probabilities, and so correct and check vLLM's."""

    def sample(self, prompts: Sequence[Tokens], seeds: Sequence[Seed], gating: Gating | None) -> Rollouts:
        """From the policy as it is now. Every process calls it."""


class WeightCheck:
    """Ends a run in which vLLM keeps sampling from other weights than the trainer's; it would learn nothing useful."""

    def __init__(self) -> None:
        self._in_a_row = 0

    def note(self, difference: float) -> None:
        """The mean difference between the two's log-probabilities in one micro-batch."""
        self._in_a_row = self._in_a_row + 1 if difference > _MAX_DIFFERENCE else 0
        if self._in_a_row == _MICRO_BATCHES:
            raise RunError(
                "RolloutsStale",
                f"vLLM is not sampling from the policy in training: their log-probabilities differ by {difference:.2f} "
                "nats a token. Run 'palm doctor', or use jobs.rollouts: transformers",
            )
