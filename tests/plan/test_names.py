"""Stores keep these names for ever. The first release wrote names-version-1.json: never write it again."""

import json
from pathlib import Path

import pytest

from palm_engine.compat.ledgers import first_release_pin_id
from palm_engine.serving.vllm import servers_for
from palm_engine.spec import parse_spec
from tests.manifests import spec_document
from tests.plans import carry_out

GOLDEN = json.loads(Path(__file__).with_name("names-version-1.json").read_text())


@pytest.mark.parametrize("case", GOLDEN.values(), ids=GOLDEN)
def test_results_selections_and_servers_keep_their_names(case):
    spec = parse_spec(spec_document() | case["sections"])
    planned, (pin, *_) = carry_out(spec)
    results = planned.ledger.reports.keys() - {pin.id}
    assert sorted([first_release_pin_id(spec, ""), *results]) == case["reports"]
    assert planned.ledger.choice.key == case["choice"]
    assert [server.key for server in servers_for(spec, planned.outcome)] == case["servers"]


@pytest.mark.parametrize("setting", [{"parser": "v2"}, {"tools": True}])
def test_reading_the_same_prompts_another_way_trains_nothing_again(setting):
    document = spec_document()
    planned, _ = carry_out(parse_spec(document))
    _, tasks = carry_out(parse_spec(document | {"prompts": document["prompts"] | setting}), planned.ledger)
    assert tasks[0].kind == "pin"
    assert not {"calibrate", "train", "evaluate"} & {task.kind for task in tasks}
