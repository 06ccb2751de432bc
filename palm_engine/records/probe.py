"""Tells whether vLLM runs the policy that was evaluated, from the log-probabilities that it gives the same tokens."""

from collections.abc import Sequence
from statistics import fmean

from pydantic import BaseModel, ConfigDict

# In nats for each token: how far two computations of one model can differ, in float32 and in bfloat16.
_FLOAT32_ROUNDING, _BFLOAT16_ROUNDING = 0.005, 0.05
# The same with weights of 8 bits.
_LOW_PRECISION = 0.2


class Probe(BaseModel):
    """A short text, and the log-probabilities that the evaluation gave each of its tokens after the first."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    tokens: list[int]
    policy: list[float]
    base: list[float]
    is_float32: bool = False

    def mismatch(self, served: Sequence[float]) -> str | None:
        return mismatch(served, self.policy, self.base, self.is_float32)


def mismatch(served: Sequence[float], policy: Sequence[float], base: Sequence[float], is_float32: bool) -> str | None:
    """What is wrong with `served`, if it is not the policy's.

    A policy that differs from the base model by no more than rounding cannot be told from it, and passes.
    """
    from_policy, from_base = _distance(served, policy), _distance(served, base)
    figures = f"{from_policy:.3f} nats a token from the evaluated policy's, and {from_base:.3f} from the base model's"
    if is_the_base(served, policy, base, is_float32):
        return f"vLLM answers as the base model: its log-probabilities are {figures}"
    if not from_policy <= _LOW_PRECISION + _distance(policy, base) / 4:
        return f"vLLM answers as another model: its log-probabilities are {figures}"
    return None


def is_the_base(found: Sequence[float], policy: Sequence[float], base: Sequence[float], is_float32: bool) -> bool:
    rounding = _FLOAT32_ROUNDING if is_float32 else _BFLOAT16_ROUNDING
    return _distance(found, policy) > max(rounding, 2 * _distance(found, base))


def _distance(first: Sequence[float], second: Sequence[float]) -> float:
    return fmean(abs(one - other) for one, other in zip(first, second, strict=True))
