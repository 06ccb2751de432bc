"""Readable names for the survivors, such as `mostly-brevity`."""

from collections.abc import Iterable, Sequence
from itertools import chain, count

from palm_engine.records.outcome import Outcome

# As parts of a policy's highest scaled value: it is strong on an objective above the first, and weak below the second.
_STRONG = 0.8
_WEAK = 0.5


def policy_names(outcome: Outcome, taken: Iterable[str] = ()) -> dict[str, str]:
    """A name for each survivor's id, from what it was measured to be good at. A given policy keeps its own.

    No name equals another, an id or one of `taken` (the profiles), in any letter case.
    """
    labels = [f"low-{name}" if low else name for name, low in zip(outcome.objectives, outcome.minimized, strict=True)]
    used = {name.lower() for name in (*taken, *outcome.survivors)}
    names = {}
    # Of two that fit one name, the more one-sided gets it without a number.
    for policy in sorted(outcome.portfolio, key=lambda policy: (min(policy.scaled) - max(policy.scaled), policy.id)):
        if policy.weight is None:
            names[policy.id] = policy.id
            continue
        stem = _describe(policy.scaled, labels)
        candidates = chain([stem], (f"{stem}-{number}" for number in count(2)))
        names[policy.id] = next(name for name in candidates if name.lower() not in used)
        used.add(names[policy.id].lower())
    return {survivor: names[survivor] for survivor in outcome.survivors}


def _describe(scaled: Sequence[float], labels: Sequence[str]) -> str:
    highest, second = sorted(scaled, reverse=True)[:2]
    strong = [label for label, value in zip(labels, scaled, strict=True) if value >= _STRONG * highest]
    others = [label for label in labels if label not in strong]
    if not (strong and others):
        return "balanced"
    if len(strong) == 1:
        return f"{'mostly' if second <= _WEAK * highest else 'leans'}-{strong[0]}"
    if len(others) < len(strong) and len(strong) > 2:
        return f"all-but-{'-and-'.join(others)}"
    return "-and-".join(strong)
