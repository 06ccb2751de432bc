"""`objectives[].startFrom`: which policies get a message, and what an edit of it trains again."""

import pytest

from palm_engine.core.errors import InputError
from palm_engine.serving.vllm import servers_for
from palm_engine.spec import parse_spec
from tests.manifests import on_the_sphere, spec_document
from tests.plans import carry_out

SEARCH = {"strategy": "list", "weights": [[1, 0], [2, 1], [3, 2], [0, 1]]}


def starting(system="Be brief.", oracle="grpo", name="brief", start=True, **fields):
    policy = {"name": name, "system": system} | fields.pop("policy", {})
    document = spec_document(search=SEARCH, training={"oracle": oracle}, policies=[policy], selection={"epsilon": 0})
    first, second = document["objectives"]
    return parse_spec(document | {"objectives": [first | ({"startFrom": name} if start else {}) | fields, second]})


def weak_prompts(task):
    return on_the_sphere(task, values=[0.1, 0.1], rewards=[0.1, 0.1]) if task.origin == "prompted" else None


@pytest.mark.parametrize("oracle", ["grpo", "joint", "soup"])
def test_from_two_thirds_on_a_policy_is_served_with_its_objectives_message(oracle):
    spec = starting(oracle=oracle)
    outcome = carry_out(spec, measure=weak_prompts)[0].outcome

    systems = {round(policy.weight[0], 2): policy.system for policy in outcome.portfolio}
    assert systems == {1: "Be brief.", 0.67: "Be brief.", 0.6: None, 0: None}
    assert sorted(each for server in servers_for(spec, outcome) for each in server.policies) == sorted(
        outcome.survivors
    )


@pytest.mark.parametrize(("oracle", "runs"), [("grpo", 2), ("joint", 1), ("soup", 1)])
def test_a_new_message_trains_only_the_runs_that_read_it_and_a_new_name_none(oracle, runs):
    ledger = carry_out(starting(oracle=oracle, start=False), measure=weak_prompts)[0].ledger

    for edit, expected in (({}, runs), ({"name": "short"}, 0), ({"system": "Be terse."}, runs)):
        planned, tasks = carry_out(starting(oracle=oracle, **edit), ledger, weak_prompts)
        kinds, ledger = [task.kind for task in tasks], planned.ledger
        assert (kinds.count("train"), kinds.count("calibrate")) == (expected, 0)
        assert "inventory" in kinds or not expected


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"startFrom": "breif"}, "'breif' is not a policy that has only a system message; use brief"),
        ({"policy": {"model": {"name": "org/other"}}}, "list one under policies"),
        ({"expert": {"name": "org/expert"}}, "has an expert, which is not trained"),
        ({"oracle": "mod"}, "use joint, soup or grpo"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        starting(**fields)
