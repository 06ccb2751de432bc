"""Loads and saves a Portfolio's ledger; palm_engine/records/shards.py has the format."""

import hashlib
from dataclasses import dataclass, field

from palm_engine.core.errors import RunError
from palm_engine.records import shards
from palm_engine.records.shards import Head
from palm_operator.kube.actions import Action, Create, Delete, create
from palm_operator.kube.api import Api, ApiError
from palm_operator.kube.objects import REVISION, Key, Kind, Owner, child_name, controller_uid
from palm_operator.kube.snapshot import Child, Snapshot


@dataclass(frozen=True)
class Saved:
    """The ledger as the cluster has it. It stays compressed here: only the planner's process reads it."""

    head: Head = field(default_factory=Head)
    pieces: list[bytes] = field(default_factory=list)
    version: str = ""
    """The head's resourceVersion; empty while there is none."""
    controller: str = ""
    damage: RunError | None = None


def head_name(portfolio: str) -> str:
    return child_name(portfolio, "ledger")


async def load(api: Api, key: Key, config_maps: list[Child], known: Saved) -> Saved:
    """`known` saves fetching what a fresh listing shows to be unchanged."""
    listed = {child.name: child for child in config_maps}
    if (name := head_name(key.name)) not in listed:
        return Saved()
    if listed[name].version == known.version and all(shard in listed for shard in known.head.shards):
        return known
    if not (found := await api.get(Kind.ConfigMap, key.namespace, name)):
        return Saved()
    version, controller = found["metadata"]["resourceVersion"], controller_uid(found)
    at_hand = dict(zip(known.head.shards, known.pieces, strict=False))
    pieces = []
    try:
        head = shards.head_of(found)
        for shard in head.shards:
            if shard in at_hand and shard in listed:
                pieces.append(at_hand[shard])
            elif stored := await api.get(Kind.ConfigMap, key.namespace, shard):
                pieces.append(shards.piece_of(stored))
            elif shard in listed or version != listed[name].version:
                raise ApiError(409, "the ledger changed while it was read")
            else:
                raise shards.missing_shard(shard)
    except RunError as error:
        return Saved(controller=controller, damage=error)
    return Saved(head, [*pieces, shards.piece_of(found)], version, controller)


async def save(api: Api, owner: Owner, saved: Saved, head: Head, pieces: list[bytes]) -> Saved:
    """Fails with a conflict, and changes nothing that counts, if anybody has saved since `saved` was loaded."""
    if (head, pieces) == (saved.head, saved.pieces):
        return saved
    revision, labels = saved.head.revision + 1, owner.labels("ledger")
    names = dict(zip(saved.pieces, saved.head.shards, strict=False))
    for piece in pieces[:-1]:
        if piece not in names:
            names[piece] = child_name(owner.name, f"ledger-{revision}-{hashlib.sha256(piece).hexdigest()[:10]}")
            shard = owner.child(
                Kind.ConfigMap, names[piece], labels, {REVISION: str(revision)}, **shards.content(piece)
            )
            await Create(shard).send(api, owner)
    head = head.model_copy(update={"revision": revision, "shards": [names[piece] for piece in pieces[:-1]]})
    manifest = owner.child(Kind.ConfigMap, head_name(owner.name), labels, **shards.content(pieces[-1], head))
    if saved.version:
        manifest["metadata"]["resourceVersion"] = saved.version
        written = await api.write("PUT", Kind.ConfigMap.path(owner.namespace, head_name(owner.name)), manifest)
    else:
        written = await create(api, owner, manifest)
    return Saved(head, pieces, written["metadata"]["resourceVersion"], owner.uid)


def unused_shards(seen: Snapshot, head: Head) -> list[Action]:
    """A shard of a later revision may be another operator's, about to be named by the next head."""
    return [
        Delete(child)
        for child in seen.others
        if child.component == "ledger"
        and child.name not in head.shards
        and (revision := child.annotations.get(REVISION, "")).isdecimal()
        and int(revision) <= head.revision
    ]
