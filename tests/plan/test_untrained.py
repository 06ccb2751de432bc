"""Pools with system messages and hosted models, and what the manifest lists in vain."""

import pytest

from palm_engine.core.errors import InputError
from palm_engine.plan import plan
from palm_engine.plan.cost import cost
from palm_engine.records.ledger import Ledger
from palm_engine.spec import parse_spec
from palm_engine.tasks import PinSources
from palm_operator.tasks.jobs import placement
from tests.manifests import make_spec, on_the_sphere, spec_document
from tests.plans import carry_out, pins

THREE = {"strategy": "list", "weights": [[1, 0], [1, 1], [0, 1]]}
ENDPOINT = {"url": "https://api.example.com/v1", "model": "large"}
BRIEF = {"name": "brief", "system": "Be brief."}
LONG = {"name": "long", "system": "Go on."}
HOSTED = {"name": "rented", "endpoint": ENDPOINT}


def scoring(values, kl=0.0):
    """The listed policies get these values in turn."""
    left = list(values)

    def measure(task):
        if task.origin in ("prompted", "hosted"):
            each = left.pop(0)
            return on_the_sphere(task, values=each, rewards=each, kl=kl if task.origin == "prompted" else None)
        return None

    return measure


def test_with_no_oracle_only_the_listed_policies_and_the_base_model_are_evaluated():
    spec = make_spec(training={"oracle": "none"}, policies=[BRIEF, LONG])
    planned, tasks = carry_out(spec, measure=scoring([[1, 0], [0, 1]]))

    assert [task.kind for task in tasks] == ["pin", "inventory", "calibrate", "evaluate", "evaluate", "select"]
    assert (cost(spec).runs, cost(spec).evaluations) == (0, 3)
    brief, long = planned.outcome.portfolio
    assert (brief.id, brief.origin, brief.system, long.system) == ("brief", "prompted", "Be brief.", "Go on.")
    assert (brief.measurement.artifact.location, brief.measurement.artifact.format) == ("org/model", "full")
    assert planned.outcome.estimates.over_untrained is None
    assert planned.outcome.paper_bounds is planned.outcome.certified_gap is None


def test_training_is_measured_against_the_best_untrained_policy_for_each_preference():
    spec = make_spec(search=THREE, policies=[BRIEF, LONG], selection={"epsilon": 0})
    estimates = carry_out(spec, measure=scoring([[1, 0], [0, 1]]))[0].outcome.estimates
    # The prompts match training at both corners, and it adds most at the even weight.
    assert estimates.over_untrained.worst.value == pytest.approx(0, abs=1e-6)
    assert estimates.over_untrained.best.value == pytest.approx(0.5**0.5 - 0.5, abs=1e-6)
    assert estimates.over_base.worst.value > 0.7


def test_training_that_bought_nothing_is_said_to():
    outcome = carry_out(make_spec(search=THREE, policies=[BRIEF]), measure=scoring([[2, 2]]))[0].outcome
    assert outcome.survivors == ["brief"]
    assert outcome.estimates.over_untrained.best.high <= 0
    assert any(warning.startswith("Training bought nothing") for warning in outcome.warnings)


def test_beside_a_hosted_model_no_policy_is_charged_for_its_kl():
    """The prompted policy has rewards of 1.2, and at β = 0.05 a penalty of 0.5."""
    spec = make_spec(training={"oracle": "none"}, policies=[BRIEF, HOSTED], selection={"maxPolicies": 1})
    planned, tasks = carry_out(spec, measure=scoring([[0.7, 0.7], [1, 1]], kl=10))

    assert (planned.outcome.survivors, planned.outcome.compares_kl) == (["brief"], False)
    assert planned.outcome.portfolio[0].measurement.values == pytest.approx([1.2, 1.2])
    assert [placement(spec, task)[1] for task in tasks if task.kind == "evaluate"] == [1, 0]


def test_a_system_message_is_evaluated_once_whatever_is_trained_beside_it():
    planned, _ = carry_out(make_spec(training={"oracle": "none"}, policies=[BRIEF]), measure=scoring([[1, 0]]))
    _, tasks = carry_out(make_spec(search=THREE, training={"steps": 9}, policies=[BRIEF]), planned.ledger)
    assert {task.origin for task in tasks if task.kind in ("calibrate", "evaluate")} == {"grpo"}


def test_uncalibrated_rewards_that_the_kl_penalty_outweighs_get_a_warning():
    prompts = {"evaluation": spec_document()["prompts"]["train"]}
    spec = make_spec(training={"oracle": "none"}, policies=[BRIEF, LONG], prompts=prompts)
    results = [{"rewards": [0.1, 0.2], "kl": 1}, {"rewards": [0.2, 0.1], "kl": 30}]

    def measure(task):
        return on_the_sphere(task, **results.pop()) if task.origin == "prompted" else None

    assert any("Set training.beta to 0" in each for each in carry_out(spec, measure=measure)[0].outcome.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policies": [{"name": "empty"}]}, "give a policy a model, a system message or an endpoint"),
        ({"policies": [HOSTED | {"model": {"name": "m"}}]}, "either model or endpoint"),
        ({"policies": []}, "list the policies to choose from"),
        ({"model": None, "policies": [HOSTED, BRIEF]}, "model: this field is required, unless"),
        ({"model": None, "training": {}}, "model: this field is required, unless"),
        ({"model": None, "selection": {"includeBase": True}}, "includeBase needs a base model"),
        ({"prompts": {}}, "prompts.train: this field is required, unless"),
    ],
)
def test_a_pool_that_lacks_something_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        parse_spec(spec_document(training={"oracle": "none"}, policies=[HOSTED]) | changes)


def test_of_two_listed_policies_that_are_the_same_the_one_that_is_left_out_is_named():
    same = [{"name": name, "model": {"name": "org/tuned"}} for name in ("first", "second")]
    outcome = carry_out(make_spec(search=THREE, policies=same))[0].outcome
    assert "policies: first is the same as second, and is left out. Remove one, or check it." in outcome.warnings


def test_an_exclusion_that_leaves_nothing_out_is_never_silent():
    planned, _ = carry_out(make_spec(search=THREE))
    survivor = planned.outcome.portfolio[0]

    by_name, _ = carry_out(make_spec(search=THREE, selection={"exclude": [survivor.name]}), planned.ledger)
    assert (by_name.phase, by_name.outcome) == ("Failed", None)
    assert f"{survivor.name} is {survivor.id}" in by_name.message

    unknown, _ = carry_out(make_spec(search=THREE, selection={"exclude": ["p123", survivor.id]}), planned.ledger)
    assert any(warning.startswith("selection.exclude lists p123, which") for warning in unknown.outcome.warnings)


@pytest.mark.parametrize(
    "pinned",
    [{"longrope_switch": 4096}, {"warnings": ["with a longer context; set serving.maxModelLength to 4096 or less"]}],
)
def test_the_warning_about_a_longrope_model_goes_once_its_remedy_is_applied(pinned):
    """Earlier releases stored it as text."""

    def warnings(**serving):
        spec = make_spec(search=THREE, serving=serving)
        ledger = Ledger().finished(PinSources.of(spec, "").id, pins(spec, **pinned))
        outcome = plan(spec, carry_out(spec, ledger)[0].ledger).outcome
        return [warning for warning in outcome.warnings if "maxModelLength to 4096" in warning]

    assert (len(warnings()), warnings(maxModelLength=4096)) == (1, [])
