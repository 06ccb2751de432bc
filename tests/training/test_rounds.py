"""Rounds of evaluation with a real model, from the plan's first task to its outcome."""

import pytest

from palm_engine.plan import plan
from palm_engine.records.ledger import Ledger
from palm_engine.runtime.performing import report_on

pytestmark = pytest.mark.slow

PROMPTS = [f"What is {number} and one?" for number in range(40)]


def test_each_round_samples_only_new_prompts_in_a_random_order(runs):
    runs = runs.changed(
        prompts={"evaluation": [{"inline": PROMPTS}]},
        search={"strategy": "list", "weights": [[1, 0], [0, 1]]},
        selection={"includeBase": True, "epsilon": 0, "bound": {"target": 0.001, "firstPrompts": 10}},
    )
    workspace, ledger, done = runs.workspace(), Ledger(), []
    while (planned := plan(workspace.spec, ledger)).due:
        done.append(planned.due[0])
        ledger = planned.ledger.finished(done[-1].id, report_on(workspace, done[-1]))

    bound = planned.outcome.estimates.bound
    assert (bound.prompts, bound.misses_target) == (40, True)
    ledger = Ledger()
    while (again := plan(workspace.spec, ledger)).due:
        assert again.due[0].needs.is_light, "without its ledger, it finds every round in the store"
        ledger = again.ledger.finished(again.due[0].id, report_on(workspace, again.due[0]))
    assert again.outcome.estimates == planned.outcome.estimates
    of_the_base = [runs.responses(task) for task in done if task.origin == "base"]
    assert [len(responses) for responses in of_the_base] == [10, 20, 40]
    assert of_the_base[-1][:20] == of_the_base[1]
    asked = [response.prompt for response in of_the_base[-1]]
    assert sorted(asked) == sorted(PROMPTS)
    assert set(asked[:10]) != set(PROMPTS[:10])
    sampled = sum(total for stage, done, total in runs.stages if stage == "evaluating" and done == 0)
    last_rounds = {task.policy: task for task in done if task.kind in ("calibrate", "evaluate")}
    assert sampled == sum(len(runs.responses(task)) for task in last_rounds.values())
