"""What vLLM's rollouts need beyond TRL's settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.generation.models import FrozenBase, is_wrapped
from palm_engine.spec import PortfolioSpec

# In nats for each token. Rounding in bfloat16 gives about a tenth of this.
_MAX_DIFFERENCE = 0.3
_MICRO_BATCHES = 4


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


@contextmanager
def colocated_vllm(spec: PortfolioSpec, base: FrozenBase) -> Iterator[None]:
    """A vLLM that TRL starts meanwhile gets the pinned commit, the trainer's number type and the run's seed."""
    if spec.jobs.rollouts != "vllm-colocate":
        yield
        return
    from trl.generation import vllm_generation

    start = vllm_generation.LLM

    def start_pinned(seed: int, **options: Any) -> Any:
        return start(
            **options,
            revision=base.source.revision,
            tokenizer_revision=base.source.revision,
            dtype=base.dtype,
            # TRL's seed is the process's number, which keeps the processes' samples apart.
            seed=(spec.training.seed * 65_536 + seed) % (2**31 - 1),
            language_model_only=is_wrapped(base.config),
        )

    vllm_generation.LLM = start_pinned
    try:
        yield
    finally:
        vllm_generation.LLM = start
