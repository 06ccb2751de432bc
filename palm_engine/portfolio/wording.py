"""Names and numbers, short enough for a sentence or a chart."""

import math
from collections.abc import Sequence


def shortened(names: Sequence[str], length: int) -> list[str]:
    """Each on one line of about `length` characters at most. Names that differ still do."""
    lines = [" ".join("".join(each if each.isprintable() else " " for each in name).split()) for name in names]

    def cut(line: str) -> str:
        if len(line) <= length:
            return line
        head = length // 2
        room = length - head - 1
        # The end is kept, unless the difference from the most similar name comes before it.
        shared = max((_shared(line, other) for other in lines if other != line), default=0)
        rest = line[min(shared - 2 if shared >= head else len(line), len(line) - room) :]
        return f"{line[:head]}…{rest if len(rest) <= room else rest[: room - 1] + '…'}"

    cuts = list(map(cut, lines))
    return [each if cuts.count(each) == 1 else f"{each} #{place}" for place, each in enumerate(cuts, 1)]


def _shared(first: str, second: str) -> int:
    differing = (at for at, pair in enumerate(zip(first, second, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(first), len(second)))


def number(value: float, digits: int = 3) -> str:
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    text = f"{value:z.{digits}g}"
    # Beside 0.238, 0.51 would look less precise than it is.
    return text if value == round(value) or "e" in text else f"{value:z#.{digits}g}".rstrip(".")


def percent_up(share: float) -> str:
    """Never less than it is."""
    places = 0 if share >= 0.01 else 1
    return f"{math.ceil(share * 10 ** (2 + places) - 1e-6) / 10**places:z.{places}f}%"


def from_to(before: float, after: float) -> str:
    """With the digits that it takes to show a difference."""
    for digits in range(3, 7):
        if number(before, digits) != number(after, digits):
            return f"from {number(before, digits)} to {number(after, digits)}"
    return f"from {number(before)} to {number(after)}"
