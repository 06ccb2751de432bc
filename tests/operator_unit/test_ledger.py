import base64
import json
import random
import zlib

import pytest

from palm_engine.core.errors import RunError
from palm_engine.records import shards
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import MAX_REPORT_BYTES, Failure
from palm_engine.records.shards import Head
from palm_operator.controller.ledgers import unused_shards
from palm_operator.kube.objects import COMPONENT, REVISION, Kind
from palm_operator.kube.snapshot import Child
from tests.operator_unit.scenes import scene, told


def ledger_of(count):
    """Reports as large as they come, of text that hardly compresses."""
    noise = random.Random(0)
    texts = (base64.b64encode(noise.randbytes(MAX_REPORT_BYTES * 3 // 4)).decode() for _ in range(count))
    return Ledger(reports={f"p{number}": Failure(reason="Noise", message=text) for number, text in enumerate(texts)})


def config_maps(pieces):
    names = [f"shard-{number}" for number in range(len(pieces) - 1)]
    contents = [*map(shards.content, pieces[:-1]), shards.content(pieces[-1], Head(shards=names))]
    return [{"metadata": {"name": name}, **fields} for name, fields in zip([*names, "head"], contents, strict=True)]


def test_two_thousand_of_the_largest_reports_fit_and_come_back():
    ledger = ledger_of(2000)
    stored = config_maps(shards.encode(ledger))
    assert max(len(json.dumps(item)) for item in stored) < 2**19
    assert shards.ledger_in(stored[::-1]) == ledger


def test_one_more_report_leaves_the_shards_as_they_are():
    before = shards.encode(ledger_of(150))
    after = shards.encode(ledger_of(151), before)
    assert [old is new for old, new in zip(before, after, strict=True)] == [True, True, False]


def test_no_head_is_an_empty_ledger():
    assert shards.ledger_in([]) == Ledger()


@pytest.mark.parametrize(
    ("stored", "reason"),
    [
        (config_maps([b"a", b"b"])[1:], "LedgerDamaged"),
        (config_maps([b"scribble"]), "LedgerDamaged"),
        (config_maps([shards.encode(Ledger())[0][:-6]]), "LedgerDamaged"),
        (config_maps([zlib.compress(b" " * 2**20 + b"{}")]), "LedgerDamaged"),
        (config_maps([zlib.compress(b'{"version": 2}')]), "NewerFormat"),
        ([{"metadata": {"name": "head"}, "data": {shards.HEAD_KEY: '{"version": 2}'}}], "NewerFormat"),
    ],
)
def test_damage_is_named(stored, reason):
    with pytest.raises(RunError) as raised:
        shards.ledger_in(stored)
    assert raised.value.reason == reason


def test_a_shard_that_another_operator_is_about_to_name_is_not_collected():
    def shard(name, **annotations):
        return Child(kind=Kind.ConfigMap, name=name, labels={COMPONENT: "ledger"}, annotations=annotations)

    revisions = {"used": "3", "unused": "5", "coming": "6"}
    seen = scene(shard("head"), *(shard(name, **{REVISION: revision}) for name, revision in revisions.items()))
    assert told(unused_shards(seen, Head(revision=5, shards=["used"])), "ConfigMap") == [("Delete", "unused")]
