"""The adapter of a joint run, which is several LoRA factors side by side.

At the weight `w` a layer is `W + Σ gₖ(w)·Bₖ·Aₖ`. Stored runs are read through these gates, so they can never change.
"""

from collections.abc import Sequence


def factor_count(objectives: int) -> int:
    return len(gates([1.0] * objectives))


def gates(weight: Sequence[float]) -> list[float]:
    """One factor that every weight shares, and one for each objective, whose gate is 1 at that objective's corner.

    From three objectives on, those gates are centred: they sum to 0, which leaves what all weights have in common to
    the shared factor and keeps the corners stronger. With two it matters only if they are opposed; see
    docs/benchmarks/study.md.
    """
    count, shares = len(weight), [share / sum(weight) for share in weight]
    if count < 3:
        return [1.0, *shares]
    return [1.0, *((share * count - 1) / (count - 1) for share in shares)]
