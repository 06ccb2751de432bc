"""Tells apart the HTTP scorers that have the same `version`.

A version lets a scorer's URL move, and an objective can be renamed, so neither alone names the scorer. It is the one
that the store has seen before if either is the same.
"""

from palm_engine.core.digests import digest
from palm_engine.inputs.fingerprints import memory_key
from palm_engine.records.base import Part, Record
from palm_engine.spec import Objective
from palm_engine.store import Store


class _Scorer(Part):
    addresses: list[str]
    """Hashes of its URLs, which may hold keys. The first names the scorer."""
    objectives: list[str]


class _Scorers(Record):
    scorers: list[_Scorer] = []  # noqa: RUF012
    first_at: dict[int, str] = {}  # noqa: RUF012
    """The first scorer seen at each place among the objectives. The first release named runs by the version alone."""


def scorer_digest(store: Store, objective: Objective, place: int) -> tuple[str, list[str]]:
    """What names the scorer besides its version, and a warning where that is a guess."""
    assert objective.http
    key, address = memory_key("scorers", objective.http.version), digest(objective.http.url)
    known = store.read(key, _Scorers) or _Scorers()
    by_address = next((scorer for scorer in known.scorers if address in scorer.addresses), None)
    by_name = next((scorer for scorer in known.scorers if objective.name in scorer.objectives), None)
    old = by_address or by_name or _Scorer(addresses=[], objectives=[])
    new = _Scorer(
        addresses=list(dict.fromkeys([*old.addresses, address])),
        objectives=list(dict.fromkeys([*old.objectives, objective.name])),
    )
    name = new.addresses[0]
    updated = _Scorers(
        scorers=[new if scorer is old else scorer for scorer in known.scorers] + [new] * (not old.addresses),
        first_at={place: name} | known.first_at,
    )
    if updated != known:
        store.write(key, updated)
    moved = (
        f"The scorer of {objective.name} has a new URL and the same version, so it is taken for the same scorer and "
        "its stored runs are used. If it is another, change http.version."
    )
    return "" if updated.first_at[place] == name else name, [moved] * bool(by_name and not by_address)
