"""Keeps the prompts for evaluation apart from those for training.

What is held out is a *unit*: a group, or a prompt that is in none, with its copies. Its hash decides, which needs no
seed and ignores the order of the rows.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.prompts.packed import PackedPrompts
from palm_engine.inputs.prompts.prompt import Prompt
from palm_engine.records.estimates import FEWEST_PROMPTS

# A standard error needs two prompts, and a hold-out by count takes at most a quarter.
_FEWEST_FOR_EVALUATION = 2
_HOLDOUT_DIVISOR = 4


class Split(NamedTuple):
    train: Sequence[Prompt]
    evaluation: Sequence[Prompt]
    warnings: list[str]


class _Hashes:
    """One for each prompt, in one buffer."""

    _SIZE = hashlib.sha256().digest_size

    def __init__(self) -> None:
        self.buffer = bytearray()

    def __iter__(self) -> Iterator[bytes]:
        return (bytes(self.buffer[start : start + self._SIZE]) for start in range(0, len(self.buffer), self._SIZE))


class _Rows:
    """The identity and the unit of each training prompt."""

    def __init__(self, prompts: Iterable[Prompt]) -> None:
        self.identities = self.units = _Hashes()
        for prompt in prompts:
            if prompt.group is not None and not self.has_groups:
                self.units = _Hashes()
                self.units.buffer += self.identities.buffer
            self.identities.buffer += (identity := prompt_identity(prompt))
            if self.has_groups:
                self.units.buffer += identity if prompt.group is None else _group_hash(prompt.group)

    @property
    def has_groups(self) -> bool:
        return self.units is not self.identities

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return zip(self.identities, self.units, strict=True)


class _Held(NamedTuple):
    evaluation: PackedPrompts
    excludes: Callable[[bytes, bytes], bool]
    """From a prompt's identity and unit to whether training must do without it."""
    warnings: list[str]


def split_prompts(
    train: Sequence[Prompt], evaluation: Sequence[Prompt], holdout: int, system: str | None = None, share: float = 0
) -> Split:
    """With no prompts given for evaluation, hold out the `share` of all hashes or, without one, the smallest hashes."""
    rows = _Rows(train)
    held = _given(evaluation, rows) if evaluation else _held_out(train, rows, holdout, share)
    # Training has no use for groups, and without them naming a group retrains only where it moves a prompt.
    kept = PackedPrompts(
        (prompt if prompt.group is None else replace(prompt, group=None)).with_system(system)
        for hashes, prompt in zip(rows, train, strict=True)
        if not held.excludes(*hashes)
    )
    if train and not kept and evaluation:
        raise InputError(
            "spec.prompts.evaluation: it holds every training prompt or its group, and none is used for both; "
            "give other prompts, or remove it to have some held out"
        )
    if train and not kept:
        raise InputError("spec.prompts.holdoutShare: it leaves no prompt for training; lower it, or give more prompts")
    evaluated = PackedPrompts(prompt.with_system(system) for prompt in held.evaluation)
    return Split(kept, evaluated, [*held.warnings, *_on_few_groups(evaluated)])


def _given(evaluation: Sequence[Prompt], rows: _Rows) -> _Held:
    first: dict[bytes, int] = {}
    groups = set()
    for row, prompt in enumerate(evaluation):
        first.setdefault(prompt_identity(prompt), row)
        if prompt.group is not None:
            groups.add(_group_hash(prompt.group))
    if len(first) < _FEWEST_FOR_EVALUATION:
        raise InputError("spec.prompts.evaluation: there is only one prompt; give at least two different ones")
    counts = {
        "evaluation prompts that repeat an earlier one were left out": len(evaluation) - len(first),
        "training prompts that are also evaluation prompts were left out of training": sum(
            identity in first for identity in rows.identities
        ),
        "training prompts in the group of an evaluation prompt were left out of training": sum(
            unit in groups and identity not in first for identity, unit in (rows if groups else ())
        ),
    }
    return _Held(
        PackedPrompts(evaluation[row] for row in first.values()),
        lambda identity, unit: identity in first or unit in groups,
        [f"{what}: {count:,}; remove them from the source" for what, count in counts.items() if count],
    )


def _held_out(train: Sequence[Prompt], rows: _Rows, holdout: int, share: float) -> _Held:
    smallest = _smallest(rows.units, holdout * _HOLDOUT_DIVISOR)
    what = "groups of prompts" if rows.has_groups else "different prompts"
    if len(smallest) < _FEWEST_FOR_EVALUATION * _HOLDOUT_DIVISOR:
        raise InputError(
            f"spec.prompts.train: too few {what} ({len(smallest)}) to hold some out; give at least "
            f"{_FEWEST_FOR_EVALUATION * _HOLDOUT_DIVISOR}, or give spec.prompts.evaluation"
        )
    warnings = []
    limit = int(share * 2**256).to_bytes(32)
    count = sum(unit < limit for unit in smallest) if share else len(smallest) // _HOLDOUT_DIVISOR
    if count < _FEWEST_FOR_EVALUATION:
        count = _FEWEST_FOR_EVALUATION
        warnings.append(
            f"spec.prompts.holdoutShare covers fewer than two of the {len(smallest)} {what}, so two are held out, "
            "which may go to training when prompts are added; raise it, or give more prompts"
        )
    elif count < FEWEST_PROMPTS <= len(smallest) // _HOLDOUT_DIVISOR and not rows.has_groups:
        warnings.append(
            f"spec.prompts.holdoutShare covers {count} prompts, and a gap bound takes {FEWEST_PROMPTS}; raise it"
        )
    taken, evaluated = _whole_units(smallest[: min(count, holdout)], rows, holdout)

    def excludes(_: bytes, unit: bytes) -> bool:
        return unit in taken or unit < limit

    if rows.has_groups:
        # The copy in training wins, so that a prompt which was once trained on is never evaluated.
        trained = {identity for identity, unit in rows if identity in evaluated and not excludes(identity, unit)}
        evaluated = {identity: row for identity, row in evaluated.items() if identity not in trained}
        if len(evaluated) < _FEWEST_FOR_EVALUATION:
            raise InputError(
                "spec.prompts.train: the prompts of the held-out groups are in other groups too, which leaves none "
                "to evaluate; check groupColumn, or add what sets the groups apart with promptTemplate"
            )
        if trained:
            warnings.append(
                f"held-out prompts with a copy in a training group are not evaluated: {len(trained):,}; "
                "give copies the same group"
            )
        if len(evaluated) > 2 * holdout:
            warnings.append(
                f"groups are held out whole, so {len(evaluated):,} prompts are evaluated where spec.prompts.holdout "
                f"asks for {holdout:,}; to evaluate fewer, give spec.prompts.evaluation"
            )
    if count > len(taken) and (unused := sum(unit < limit and unit not in taken for unit in rows.units)):
        warnings.append(
            f"{unused:,} held-out prompts are beyond spec.prompts.holdout ({holdout:,}), and are not used; raise it to "
            "evaluate on them, or lower holdoutShare to train on them"
        )
    return _Held(PackedPrompts(train[row] for row in evaluated.values()), excludes, warnings)


def _whole_units(units: list[bytes], rows: _Rows, holdout: int) -> tuple[set[bytes], dict[bytes, int]]:
    """The first units that give `holdout` prompts and are enough for a bound, and the row of each of those prompts."""
    members: dict[bytes, dict[bytes, int]] = {unit: {} for unit in units}
    for row, (identity, unit) in enumerate(rows):
        if unit in members:
            members[unit].setdefault(identity, row)
    taken: set[bytes] = set()
    evaluated: dict[bytes, int] = {}
    for unit, first_rows in members.items():
        if len(evaluated) >= holdout and len(taken) >= FEWEST_PROMPTS:
            break
        taken.add(unit)
        for identity in sorted(first_rows):
            evaluated.setdefault(identity, first_rows[identity])
    return taken, evaluated


def _on_few_groups(evaluation: Sequence[Prompt]) -> Iterator[str]:
    """Said now, as the selection would say it only after all the training."""
    count = len({row if prompt.group is None else prompt.group for row, prompt in enumerate(evaluation)})
    if count < min(FEWEST_PROMPTS, len(evaluation)):
        yield (
            f"a gap bound takes at least {FEWEST_PROMPTS} groups of evaluation prompts, not {count}; give more "
            "groups, or hold more out"
        )


def prompt_identity(prompt: Prompt) -> bytes:
    """The same for prompts that differ only in spacing, letter case or system message."""
    turns = [
        " ".join(message["content"].casefold().split()) for message in prompt.messages if message["role"] != "system"
    ]
    return hashlib.sha256("\n".join(turns).encode()).digest()


def _group_hash(group: str) -> bytes:
    # The capital keeps it apart from every identity.
    return hashlib.sha256(f"Group {group}".encode()).digest()


def _smallest(hashes: Iterable[bytes], count: int) -> list[bytes]:
    """The `count` smallest distinct hashes, in order."""
    kept: set[bytes] = set()
    largest = None
    for each in hashes:
        if largest is None or each < largest:
            kept.add(each)
        if len(kept) > 2 * count:
            kept = set(sorted(kept)[:count])
            largest = max(kept)
    return sorted(kept)[:count]
