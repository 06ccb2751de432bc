"""The plan of `oracle: joint`, and of training its survivors further."""

import numpy as np
import pytest

from palm_engine.core.errors import InputError
from palm_engine.plan import plan
from palm_engine.plan.cost import Cost, cost
from palm_engine.policies import Refined
from palm_engine.policies.names import names_of
from palm_engine.records.factors import gates
from palm_engine.records.reports import Failure
from tests.manifests import make_spec, on_the_sphere
from tests.plans import carry_out, pins

FIVE = {"mu": 1, "alpha": 0.5}
BROKEN = Failure(reason="NotFinite", message="the loss became NaN")


def joint_spec(search=FIVE, selection=None, **joint):
    training = {"oracle": "joint", "joint": joint}
    return make_spec(search=search, training=training, selection=selection or {"maxPolicies": 3})


def refines(task):
    return isinstance(getattr(task, "recipe", None), Refined)


def trainings(tasks):
    return [task for task in tasks if task.kind == "train"]


def refined_to(change):
    """A policy that was trained further has the sphere's values, changed."""

    def measure(task):
        values = change(np.array(on_the_sphere(task).values)).tolist()
        return refines(task) and on_the_sphere(task, values=values, rewards=values, blocks=[values] * 4)

    return measure


@pytest.mark.parametrize("search", [FIVE, {"strategy": "adaptive", "maxRuns": 5}])
def test_one_run_gives_every_weight_and_the_gap_to_any_policy_is_an_estimate(search):
    spec = joint_spec(search)

    planned, tasks = carry_out(spec)

    (run,) = trainings(tasks)
    assert [task.recipe.run for task in tasks if task.kind == "derive"] == [run.id] * 5
    assert (cost(spec).runs, cost(spec).evaluations) == (1, 6)
    assert planned.outcome.joint_run == run.id
    assert planned.outcome.certified_is_estimate
    assert "1 trained policy and 6 evaluations. Nothing is left" in str(planned.estimate)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        ((1, 0), [1, 1, 0]),
        ((1, 3), [1, 0.25, 0.75]),
        ((0, 2, 0), [1, -0.5, 1, -0.5]),
        ((1, 1, 1), [1, 0, 0, 0]),
        ((1, 1, 0, 0), [1, 1 / 3, 1 / 3, -1 / 3, -1 / 3]),
    ],
)
def test_the_gates_that_stored_runs_are_read_through_stay_as_they_are(weight, expected):
    assert gates(weight) == pytest.approx(expected)


def test_the_run_is_due_once_and_counts_once():
    planned, _ = carry_out(joint_spec(), until="train")

    assert len(planned.due) == 1
    assert planned.estimate.left == Cost(1, 5, exact=True)


def test_more_weights_train_nothing_and_other_draws_train_again():
    ledger = carry_out(joint_spec())[0].ledger

    assert not trainings(carry_out(joint_spec({"strategy": "uniform", "maxRuns": 9}), ledger)[1])
    assert len(trainings(carry_out(joint_spec(cornerShare=0.1), ledger)[1])) == 1


def test_the_joint_settings_rename_no_other_oracles_runs():
    plain, with_settings = make_spec(), make_spec(training={"joint": {"cornerShare": 0.1, "refineSteps": 3}})

    assert names_of(with_settings, pins(plain)) == names_of(plain, pins(plain))


def test_a_failed_joint_run_fails_the_portfolio_by_its_cause_and_can_be_retried():
    spec = joint_spec()

    planned, _ = carry_out(spec, fail=lambda task: task.kind == "train" and BROKEN)

    assert planned.phase == "Failed"
    assert BROKEN.message in planned.message
    assert planned.estimate.left.runs == 1
    assert carry_out(spec, planned.ledger.without_failures())[0].outcome


@pytest.mark.parametrize(("change", "kept"), [(0.01, 3), (-0.01, 0)])
def test_a_survivor_that_was_trained_further_is_served_only_if_it_measures_better(change, kept):
    before, _ = carry_out(joint_spec())
    spec = joint_spec(refineSteps=5)

    planned, tasks = carry_out(spec, before.ledger, refined_to(lambda values: values + change))

    assert [task.recipe.start for task in trainings(tasks)] == before.outcome.survivors
    assert len(planned.outcome.survivors) == 3
    assert len(set(planned.outcome.survivors) - set(before.outcome.survivors)) == kept
    assert cost(spec) == Cost(4, 9, exact=False)
    assert carry_out(joint_spec(), planned.ledger)[0].outcome.survivors == before.outcome.survivors


def test_a_gain_at_its_own_weight_does_not_count_if_other_preferences_lose_more():
    spec = joint_spec(selection={"maxPolicies": 1}, refineSteps=5)

    planned, _ = carry_out(spec, measure=refined_to(lambda values: values + np.array([0.25, -0.2])))

    assert [policy.origin for policy in planned.outcome.portfolio] == ["joint"]


def test_further_training_that_misses_a_floor_or_fails_leaves_the_survivor_as_it_was():
    floor = {"maxPolicies": 1, "floors": [{"objective": "b", "value": 0.6}]}
    spec = joint_spec({"strategy": "list", "weights": [[1, 1]]}, floor, refineSteps=5)

    lopsided, _ = carry_out(spec, measure=refined_to(lambda values: values + np.array([0.5, -0.2])))
    failed, _ = carry_out(spec, fail=lambda task: refines(task) and BROKEN)

    for planned in (lopsided, failed):
        assert [policy.origin for policy in planned.outcome.portfolio] == ["joint"]
        assert not plan(spec, planned.ledger).due
    assert any(BROKEN.message in warning for warning in failed.outcome.warnings)


@pytest.mark.parametrize(
    ("training", "words"), [({"method": "full"}, "use method: lora"), ({"lora": {"rank": 256}}, "use at most 170")]
)
def test_what_cannot_be_trained_jointly_is_refused(training, words):
    with pytest.raises(InputError, match=words):
        make_spec(training={"oracle": "joint", **training})
