"""What each Portfolio needs in a store that others share, so that `palm gc` leaves it alone.

    owners/<namespace>/<name>/made/<item>         an empty file for each item that it was the first to write
    owners/<namespace>/<name>/needs/<use>.json    what a release, the work in progress or a comparison needs

`palm gc` reads these and removes under one lease. Whoever records a new need takes that lease too, and only then looks
at what the store has. So whatever it finds there stays.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from palm_engine.records.base import Record
from palm_engine.store.leases import LeaseHeld, leased
from palm_engine.store.store import DraftStore, Store

OWNER_VARIABLE = "PALM_PORTFOLIO"
"""Tells a worker whose work it does. An earlier release's worker ignores it, and leaves work with no owner."""


class Needed(Record):
    items: list[str] = []
    """Such as `policies/<id>` and `prompts/<digest>.json`."""
    setup: str = ""
    """Every policy of this set-up is needed too, as a search may come to any of them."""
    evaluations: list[str] = []
    """The results of the needed policies whose names end in one of these."""
    until: dict[str, list[str]] = {}
    """Items from which work carries on, by the key that is stored when that work is finished."""


def needs_key(owner: str, use: str) -> str:
    return f"owners/{owner}/needs/{use}.json"


@contextmanager
def undisturbed(store: Store, removes: bool = False) -> Iterator[Store]:
    """Waits for the lease under which needs are recorded, releases change and items are removed.

    Nothing is made or removed in a bucket without exclusive writes, but what it already holds may be released.
    """
    if isinstance(store, DraftStore):
        yield store
        return
    with ExitStack() as stack:
        while True:
            try:
                held = stack.enter_context(leased(store, "owners", is_strict=removes))
                break
            except LeaseHeld:
                time.sleep(0.1)
        yield held


def record_needs(store: Store, use: str, needed: Needed) -> None:
    if store.owner and store.read_if_whole(key := needs_key(store.owner, use), Needed) != needed:
        with undisturbed(store) as held:
            held.write(key, needed)
