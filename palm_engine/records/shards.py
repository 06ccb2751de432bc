"""A ledger as ConfigMaps hold it. The operator writes them; `palm status` and `palm report` read them.

The ledger's JSON is cut into pieces, each compressed. The last piece lies in the *head*, the one ConfigMap that ever
changes; the others are immutable *shards* that the head names. So one write of the head commits the whole ledger, and
as reports are only appended, that write is usually the only one.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field

from palm_engine.core.errors import RunError
from palm_engine.records.base import Record
from palm_engine.records.ledger import Ledger

PIECE_BYTES = 256 * 1024
HEAD_KEY = "head.json"
PIECE_KEY = "piece"


class Head(Record):
    revision: int = 0
    shards: list[str] = Field(default_factory=list)
    """The ConfigMaps with the earlier pieces, in order."""
    store: str = ""
    """The ledger's own `store`."""
    retry: str = ""
    """The last value of the retry annotation that was acted on."""
    gpu_seconds: float = 0.0
    counted: list[str] = Field(default_factory=list)
    """The uids of the Jobs whose end is recorded, and of the pods whose time is."""
    lost: dict[str, int] = Field(default_factory=dict)
    """For each task, how many of its Jobs ended without a word about it."""
    deferred: dict[str, tuple[int, float]] = Field(default_factory=dict)
    """For each task that another Portfolio is doing: how often that was found, and when to ask again."""
    stops: dict[str, tuple[int, str]] = Field(default_factory=dict)
    """For each task, how many of its Jobs in a row were interrupted soon after their start, and why the last was."""
    tries: dict[str, int] = Field(default_factory=dict)
    """For each task, the failures that Kubernetes did not retry, as an injected container kept the pod running."""
    owner: str = ""
    """The uid of the Portfolio that wrote it. Another has adopted it, perhaps from an old backup."""


def encode(ledger: Ledger, previous: Sequence[bytes] = ()) -> list[bytes]:
    """The compressed pieces. Those that have not changed are taken from `previous`, byte for byte."""
    text = ledger.model_dump_json().encode()
    known = {_expand(piece): piece for piece in previous}
    cuts = (text[start : start + PIECE_BYTES] for start in range(0, len(text), PIECE_BYTES))
    return [known.get(cut) or zlib.compress(cut) for cut in cuts]


def decode(pieces: Sequence[bytes]) -> Ledger:
    return Ledger.parse(b"".join(map(_expand, pieces)), "the ledger") if pieces else Ledger()


def head_of(config_map: Mapping[str, Any]) -> Head:
    return Head.parse(config_map.get("data", {}).get(HEAD_KEY, ""), f"ConfigMap {config_map['metadata']['name']}")


def piece_of(config_map: Mapping[str, Any]) -> bytes:
    return base64.b64decode(config_map.get("binaryData", {}).get(PIECE_KEY, ""))


def content(piece: bytes, head: Head | None = None) -> dict[str, Any]:
    """The fields of a head's ConfigMap or, without `head`, of a shard's."""
    fields = {"data": {HEAD_KEY: head.model_dump_json()}} if head else {"immutable": True}
    return {**fields, "binaryData": {PIECE_KEY: base64.b64encode(piece).decode()}}


def ledger_in(config_maps: Sequence[Mapping[str, Any]]) -> Ledger:
    """From one listing of a Portfolio's ledger ConfigMaps; empty if there is no head yet."""
    head = next((item for item in config_maps if HEAD_KEY in item.get("data", {})), None)
    if head is None:
        return Ledger()
    by_name = {item["metadata"]["name"]: item for item in config_maps}
    shards = head_of(head).shards
    if missing := [name for name in shards if name not in by_name]:
        raise missing_shard(missing[0])
    return decode([*(piece_of(by_name[name]) for name in shards), piece_of(head)])


def missing_shard(name: str) -> RunError:
    return RunError("LedgerDamaged", f"the ledger is damaged: its ConfigMap {name} is missing")


def _expand(piece: bytes) -> bytes:
    expander = zlib.decompressobj()
    try:
        text = expander.decompress(piece, PIECE_BYTES + 1)
    except zlib.error as error:
        raise RunError("LedgerDamaged", f"the ledger is damaged: {error}") from None
    if not expander.eof:
        raise RunError("LedgerDamaged", "the ledger is damaged: a piece is cut short or too long")
    return text
