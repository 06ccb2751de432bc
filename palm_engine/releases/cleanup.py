"""Finds and removes what a Portfolio made and nobody needs any more. store/needs.py says why that is safe."""

import json
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from palm_engine.compat.ownerless import needs_of_ledgers
from palm_engine.core.errors import InputError, RunError
from palm_engine.policies.stored import recipe_key
from palm_engine.records.release import Identity
from palm_engine.records.reports import policy_of, vllm_copy_of
from palm_engine.releases.needs import needs_of_release
from palm_engine.releases.promotion import Wanted, standing_after
from palm_engine.releases.stored import StoredReleases
from palm_engine.store import Store
from palm_engine.store.needs import Needed, needs_key
from palm_engine.store.store import REMOVABLE, complete_key, made_key

_THREADS = 16
# The lease is checked again after this many removals.
_AT_ONCE = 50
_HASHED_NAME = re.compile(r"[a-z-]+/[a-z]?[0-9a-f]{12,}(-[0-9a-f]{8})?(\.json)?")

_Asked = TypeVar("_Asked")
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Garbage:
    kept: list[int]
    releases: list[int]
    items: list[str]
    gone: list[str]
    """Items that are only recorded as made."""
    unowned: int
    """How many items stay only because it is not known who made them."""


def unneeded(
    items: Iterable[str], needs: Iterable[Needed], setups: Mapping[str, str], exists: Callable[[str], bool]
) -> list[str]:
    """`setups` has each policy's."""
    members: dict[str, set[str]] = {}
    for policy, setup in setups.items():
        members.setdefault(setup, set()).add(policy)
    needed: set[str] = set()
    for need in needs:
        needed.update(need.items, *(each for key, each in need.until.items() if not exists(key)))
        listed = {item.removeprefix("policies/") for item in need.items if item.startswith("policies/")}
        for policy in listed | members.get(need.setup, set()):
            copy = vllm_copy_of(policy)
            needed.update((f"policies/{policy}", f"policies/{copy}", f"results/{copy}"))
            needed.update(f"results/{policy}-{evaluation}" for evaluation in need.evaluations)
    return [item for item in items if item not in needed]


def kept_releases(stored: StoredReleases, wanted: Wanted, keep: int | None, routed: Container[int]) -> list[int]:
    """The newest always stays, as the next plan would publish it again. All do without `keep`, or if none serves."""
    numbers, before = stored.numbers(), stored.standing()
    standings = (before, standing_after(before, wanted, numbers))
    serving = {*wanted.named.values(), *(number for each in standings for number in (each.serving, each.canary))}
    newest = numbers if keep is None or not standings[-1].serving else numbers[-max(keep, 1) :]
    return [number for number in numbers if number in serving or number in newest or number in routed]


def find_garbage(stored: StoredReleases, kept: list[int], takes_unowned: bool = False) -> Garbage:
    """It may be removed only if the store has been `undisturbed` since."""
    store, given_up = stored.store, [number for number in stored.folders() if number not in kept]
    # Results are listed before policies, so the policy of one that a search has just written is seen too.
    present = [f"{kind}/{name}" for kind in REMOVABLE for name in store.names(kind)]
    needs = list(_needs(store, set(map(stored.needs_key, given_up))))
    spare = unneeded(present, needs, {}, store.exists)
    policies = {policy_of(item.partition("/")[2]) for item in spare if item.startswith(("policies/", "results/"))}
    setups = _setups(store, sorted(policies & {item.removeprefix("policies/") for item in present}))
    spare = unneeded(spare, needs, setups, store.exists)

    ours = _made_by(store, stored.identity.path)
    others = (_made_by(store, owner) for owner in _paths(store, "owners") if owner != stored.identity.path)
    # On a cluster, users' own files lie in the store's folders too.
    unowned = {item for item in set(spare).difference(ours, *others) if _HASHED_NAME.fullmatch(item)}
    # A run that is just starting has its folder a moment before its recipe, which says whose set-up it has.
    starting = {item for item in ours if item.startswith("policies/p") and item.partition("/")[2] not in setups}
    has_recorded = any(store.exists(needs_key(stored.identity.path, use)) for use in ("work", "preview"))
    going = (ours - starting if has_recorded else set()) | (unowned if takes_unowned else set())
    gone = unneeded(ours.difference(present), needs, {}, store.exists)
    return Garbage(kept, given_up, [item for item in spare if item in going], gone, len(unowned - going))


def remove_garbage(stored: StoredReleases, garbage: Garbage) -> None:
    """It may be killed at any point: first goes the file that makes a thing count, and last what says whose it is."""
    store, owner = stored.store, stored.identity.path

    def remove(keys: Iterable[str]) -> None:
        listed = list(keys)
        batches = [listed[start : start + _AT_ONCE] for start in range(0, len(listed), _AT_ONCE)]
        with ThreadPoolExecutor(_THREADS) as threads:
            list(threads.map(lambda batch: store.remove(*batch), batches))

    remove(map(stored.key, garbage.releases))
    remove(map(stored.needs_key, garbage.releases))
    remove(f"{stored.folder}/{number}" for number in garbage.releases)
    remove(f"{item}/result.json" for item in garbage.items if item.startswith("results/"))
    policies = [item for item in garbage.items if item.startswith("policies/")]
    parts = _each(store, lambda item: [f"{item}/{name}" for name in store.names(item)], policies)
    remove(complete_key(f"{item}/model") for item in policies)
    remove(key for keys in parts for key in keys if not key.endswith("/recipe.json"))
    remove(garbage.items)
    remove(made_key(owner, item) for item in (*garbage.items, *garbage.gone))


def _needs(store: Store, given_up: set[str]) -> Iterator[Needed]:
    """Those of every Portfolio. One that cannot be read stops everything, as it may name any item."""
    owners = _paths(store, "owners")
    keys = {needs_key(o, name.removesuffix(".json")) for o in owners for name in store.names(f"owners/{o}/needs")}
    for key in sorted(keys - given_up):
        try:
            yield store.read(key, Needed) or Needed()
        except RunError as error:
            if error.reason != "InvalidResult":
                raise
            remedy = "Restore it, or remove it and run that Portfolio again"
            raise InputError(f"{store.url}/{key} is damaged, so it is not known what is needed. {remedy}") from None
    for releases in (StoredReleases(store, Identity.at(path)) for path in _paths(store, "releases")):
        for number in releases.folders():
            if releases.needs_key(number) not in keys | given_up and (release := releases.find(number)):
                yield needs_of_release(releases.whole(release))
    at_work = (Identity.at(owner) for owner in owners if needs_key(owner, "work") in keys)
    yield from needs_of_ledgers(store, but_for={each.name for each in at_work if each.is_local})


def _setups(store: Store, policies: Sequence[str]) -> dict[str, str]:
    def setup(policy: str) -> str | None:
        # Not as a record, since a later release may have made a kind of policy that this one does not know.
        with suppress(ValueError, KeyError, TypeError):
            return str(json.loads(store.read_bytes(recipe_key(policy)) or b"")["names"]["setup"])
        return None

    return {policy: found for policy, found in zip(policies, _each(store, setup, policies), strict=True) if found}


def _made_by(store: Store, owner: str) -> set[str]:
    return {f"{kind}/{name}" for kind in REMOVABLE for name in store.names(made_key(owner, kind))}


def _paths(store: Store, folder: str) -> list[str]:
    return [f"{scope}/{name}" for scope in store.names(folder) for name in store.names(f"{folder}/{scope}")]


def _each(store: Store, ask: Callable[[_Asked], _Found], asked: Sequence[_Asked]) -> list[_Found]:
    """A bucket answers slowly, and many at once."""
    if store.folder:
        return list(map(ask, asked))
    with ThreadPoolExecutor(_THREADS) as threads:
        return list(threads.map(ask, asked))
