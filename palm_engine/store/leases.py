"""Leases, so that workers that share a store never do the same task at once.

Whoever creates the file `leases/<task>/<n + 1>` holds the lease, and keeps rewriting that file. Others tell a live
holder from a dead one by watching the file for a change, so no two clocks are compared. A holder that was only frozen
finds a higher number when it wakes, and the store then refuses its writes.
"""

import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from palm_engine.core.errors import RunError
from palm_engine.records.base import Record
from palm_engine.store.store import Lease, Store

RENEW_SECONDS = 2.0
# Longer than NFS caches a folder's entries by default.
EXPIRY_SECONDS = 75.0


class LeaseHeld(Exception):
    """A live worker is doing the task."""


class _Holder(Record):
    run: str
    """Shared by the pods of one run."""
    machine: str
    pid: int
    token: str
    renewals: int = 0
    released: bool = False


@contextmanager
def leased(store: Store, name: str, run: str = "", is_strict: bool = True) -> Iterator[Store]:
    """The store as the holder may write to it. Waits out a dead holder's lease; raises LeaseHeld for a live one's.

    Unless `is_strict`, a bucket is accepted in which two who ask at the same moment may both get the lease.
    """
    if is_strict:
        store.require_exclusive_writes()
    holder = _Holder(run=run, machine=_machine(), pid=os.getpid(), token=uuid.uuid4().hex)
    lease, done = _acquire(store, name, holder), threading.Event()

    def renew() -> None:
        renewals = 0
        while not done.wait(RENEW_SECONDS):
            renewals += 1
            # An outage must not end the renewals. If it lasts, the lease is lost and the holder's writes say so.
            with suppress(Exception):
                store.write(lease.key, holder.model_copy(update={"renewals": renewals}))

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield Store(store.url, lease, store.owner)
    finally:
        done.set()
        renewing.join()
        # A lease that cannot be released expires.
        with suppress(Exception):
            store.write(lease.key, holder.model_copy(update={"released": True}))


def is_held_by(store: Store, name: str, run: str) -> bool:
    lease = store.latest_lease(name)
    holder = _parsed(store.read_bytes(lease.key)) if lease else None
    return holder is not None and holder.run == run and not holder.released


def _acquire(store: Store, name: str, holder: _Holder) -> Lease:
    while True:
        last = store.latest_lease(name)
        if last:
            _await_end(store, last)
        lease = Lease(name=name, number=last.number + 1 if last else 1)
        # A slow worker can create a number that was used and removed meanwhile; then it is not the latest.
        if store.create(lease.key, holder.model_dump_json().encode()) and store.latest_lease(name) == lease:
            if last:
                store.remove(last.key)
            return lease


def _await_end(store: Store, lease: Lease) -> None:
    first = content = store.read_bytes(lease.key)
    deadline = time.monotonic() + EXPIRY_SECONDS
    while content is not None and not _has_ended(_parsed(content)):
        if content != first:
            raise LeaseHeld
        if time.monotonic() > deadline:
            return
        time.sleep(RENEW_SECONDS / 4)
        content = store.read_bytes(lease.key)


def _parsed(content: bytes | None) -> _Holder | None:
    """None for a file that its creator has not filled yet."""
    with suppress(RunError):
        return _Holder.parse(content or b"", "a lease")
    return None


def _has_ended(holder: _Holder | None) -> bool:
    """A process of this machine that has gone need not be waited for."""
    if holder is None:
        return False
    is_here = bool(holder.machine) and holder.machine == _machine()
    return holder.released or (is_here and not _exists(holder.pid))


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


def _machine() -> str:
    """The same for processes that see each other's ids; empty where that cannot be told."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return ""
