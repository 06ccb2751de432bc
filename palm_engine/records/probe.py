"""Tells whether vLLM runs the policy that was evaluated, from the log-probabilities that it gives the same tokens."""

from collections.abc import Mapping, Sequence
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

    def mismatch(self, served: Sequence[float], survivors: Mapping[str, "Probe"] | None = None) -> str | None:
        """What is wrong with `served`, if it is not this policy's. `survivors` are those that it could be instead."""
        others = self._comparable(survivors or {})
        nearest = min(others, key=lambda name: _distance(served, others[name]), default=None)
        if nearest and is_rather(served, self.policy, others[nearest], self.is_float32):
            from_policy, from_nearest = _distance(served, self.policy), _distance(served, others[nearest])
            if from_nearest < _distance(served, self.base):
                return (
                    f"vLLM answers as the survivor {nearest}: its log-probabilities are {from_policy:.3f} nats a token "
                    f"from the evaluated policy's, and {from_nearest:.3f} from that survivor's"
                )
        return mismatch(served, self.policy, self.base, self.is_float32)

    def lookalikes(self, survivors: Mapping[str, "Probe"]) -> list[str]:
        """Those that are too near this policy for a mix-up to be sure to show."""
        others = {"the base model": self.base} | self._comparable(survivors)
        return [
            name for name, other in others.items() if _distance(self.policy, other) <= 2 * _rounding(self.is_float32)
        ]

    def _comparable(self, survivors: Mapping[str, "Probe"]) -> dict[str, list[float]]:
        """One that was evaluated in a finer number type could be nearer to vLLM's numbers for that reason alone."""
        return {
            name: other.policy
            for name, other in survivors.items()
            if other.tokens == self.tokens and other.is_float32 == self.is_float32 and other.policy != self.policy
        }


def mismatch(served: Sequence[float], policy: Sequence[float], base: Sequence[float], is_float32: bool) -> str | None:
    """What is wrong with `served`, if it is not the policy's.

    A policy that differs from the base model by no more than rounding cannot be told from it, and passes.
    """
    from_policy, from_base = _distance(served, policy), _distance(served, base)
    figures = f"{from_policy:.3f} nats a token from the evaluated policy's, and {from_base:.3f} from the base model's"
    if is_rather(served, policy, base, is_float32):
        return f"vLLM answers as the base model: its log-probabilities are {figures}"
    if not from_policy <= _LOW_PRECISION + _distance(policy, base) / 4:
        return f"vLLM answers as another model: its log-probabilities are {figures}"
    return None


def is_rather(found: Sequence[float], policy: Sequence[float], other: Sequence[float], is_float32: bool) -> bool:
    """Whether `found` is clearly the other model's, and not the policy's."""
    return _distance(found, policy) > max(_rounding(is_float32), 2 * _distance(found, other))


def _rounding(is_float32: bool) -> float:
    return _FLOAT32_ROUNDING if is_float32 else _BFLOAT16_ROUNDING


def _distance(first: Sequence[float], second: Sequence[float]) -> float:
    return fmean(abs(one - other) for one, other in zip(first, second, strict=True))
