"""Earlier releases rounded some weights twice before they hashed them, which gave one run two names."""

from collections.abc import Iterator, Sequence

from palm_engine.policies.names import canonical


def other_roundings(given: Sequence[float], rounded: list[float]) -> Iterator[list[float]]:
    """The weights under which the store may have the same run."""
    if (again := canonical(rounded)) != rounded:
        yield again
    # A weight that comes from the store or from another recipe has been rounded already.
    if list(given) != rounded and all(float(f"{share:.6g}") == share for share in given) and abs(sum(given) - 1) < 1e-5:
        yield list(given)
