import numpy as np
import pytest

import palm_engine
from palm_engine.plan import plan
from palm_engine.plan.cost import cost
from palm_engine.portfolio import dispatch
from palm_engine.records.reports import Artifact, Failure, Pin
from palm_engine.spec import parse_spec
from tests.manifests import make_spec, on_the_sphere, spec_document
from tests.plans import carry_out

FIVE = {"mu": 1, "alpha": 0.5}
BROKEN = Failure(reason="RewardFailed", message="objective 'a' gave NaN")


def trained(tasks):
    return [task.policy for task in tasks if task.kind == "train"]


def test_pins_then_calibrates_then_trains_the_grid_then_prunes():
    planned, tasks = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 1}))
    assert [task.kind for task in tasks] == ["pin", "inventory", "calibrate", *["train", "evaluate"] * 5, "select"]
    assert (planned.phase, planned.total) == ("Selected", 5)
    assert [policy.weight for policy in planned.outcome.portfolio] == [[0.5, 0.5]]
    assert planned.outcome.pool_gap.epsilon == pytest.approx(1 - 0.5**0.5)
    assert not planned.outcome.certified_is_estimate


def test_the_certified_gap_is_not_below_the_true_gap_when_ranges_differ():
    stretch = np.array([1.0, 3.0])

    def on_an_ellipse(task):
        if task.weight:
            tilted = np.array(task.weight) * stretch
            return on_the_sphere(task, values=(stretch * tilted / np.linalg.norm(tilted)).tolist())
        return None

    outcome = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 3}), measure=on_an_ellipse)[0].outcome
    weights = np.linspace([0, 1], [1, 0], 2001)
    served = (weights @ np.array([policy.scaled for policy in outcome.portfolio]).T).max(axis=1)
    true_gap = (1 - served / np.linalg.norm(weights, axis=1)).max()
    assert outcome.contradiction == pytest.approx(0, abs=1e-9)
    assert outcome.pool_gap.epsilon <= true_gap + 1e-4 <= outcome.certified_gap.epsilon + 1e-4


@pytest.mark.parametrize(
    "edit",
    [
        {"selection": {"maxPolicies": 2}},
        {"selection": {"method": "greedy", "epsilon": 0.1}},
        {"jobs": {"parallelism": 4, "gpus": 8, "zeroStage": 3, "pod": {"image": "other"}}},
        {"serving": {"mode": "shared", "replicas": 3}},
        {"training": {"steps": 200, "beta": 0.05, "lora": {"rank": 16}}},
        {"search": {"strategy": "list", "weights": [[2, 1], [1, 0], [3, 3]]}},
        {"model": {"name": "moved/elsewhere"}},
        {"suspend": True},
        {"progressDeadlineSeconds": 60},
    ],
)
def test_edits_that_need_no_gpu(edit):
    before, _ = carry_out(make_spec(search=FIVE))
    after, tasks = carry_out(make_spec(**{"search": FIVE, **edit}), before.ledger)
    assert after.phase == "Selected"
    assert {task.kind for task in tasks} <= {"pin", "inventory", "select"}


def test_renaming_an_objective_needs_no_task():
    before, _ = carry_out(make_spec(search=FIVE))
    document = spec_document(search=FIVE)
    document["objectives"][0]["name"] = "renamed"
    after = plan(parse_spec(document), before.ledger)
    assert after.outcome.objectives == ["renamed", "b"]


def test_a_finer_grid_trains_only_its_new_weights():
    before, _ = carry_out(make_spec(search=FIVE))
    after, tasks = carry_out(make_spec(search={"mu": 1, "alpha": 0.25}), before.ledger)
    assert sorted(task.weight for task in tasks if task.kind == "train") == [[0.2, 0.8], [0.8, 0.2]]
    assert len(after.outcome.pool) == 7


def test_evaluation_settings_name_new_results_of_the_same_policies():
    before, first = carry_out(make_spec(search=FIVE))
    _, second = carry_out(make_spec(search=FIVE, evaluation={"seed": 1}), before.ledger)
    evaluated = [task.policy for task in second if task.kind == "evaluate"]
    assert (trained(second), evaluated) == ([], trained(first))
    assert not {task.id for task in first} & {task.id for task in second if task.kind != "select"}


@pytest.mark.parametrize("pinned", [{"model": Pin(digest="moved")}, {"train_prompts": "rewritten"}])
def test_changed_content_is_never_mixed_with_old_results(pinned):
    before, first = carry_out(make_spec(search=FIVE))
    after, second = carry_out(make_spec(search=FIVE), before.ledger, refresh="again", **pinned)
    assert {policy.id for policy in after.outcome.pool} == set(trained(second))
    assert not set(trained(first)) & set(trained(second))


def test_another_learning_rate_retrains_on_the_same_calibration():
    before, first = carry_out(make_spec(search=FIVE))
    _, second = carry_out(make_spec(search=FIVE, training={"learningRate": 1e-3}), before.ledger)
    assert [task.kind for task in second] == ["inventory", *["train", "evaluate"] * 5, "select"]
    assert not set(trained(first)) & set(trained(second))


def test_another_store_is_asked_for_every_result():
    before, first = carry_out(make_spec(search=FIVE))
    _, second = carry_out(make_spec(search=FIVE, storage={"claimName": "other"}), before.ledger)
    assert [task.id for task in second] == [task.id for task in first if task.kind != "select"]


def test_a_failed_run_lets_the_others_finish_and_the_user_decide():
    def fail_one(task):
        return BROKEN if task.weight == [0.5, 0.5] else None

    failed, tasks = carry_out(make_spec(search=FIVE), fail=fail_one)
    assert (failed.phase, len(trained(tasks)), failed.outcome) == ("Failed", 5, None)
    assert "objective 'a' gave NaN" in failed.message
    assert failed.failures[0].id in failed.message

    partial, _ = carry_out(make_spec(search=FIVE, selection={"allowPartial": True}), failed.ledger)
    assert len(partial.outcome.pool) == 4
    assert "lacks 1 failed" in partial.outcome.warnings[0]

    retried, tasks = carry_out(make_spec(search=FIVE), failed.ledger.without_failures())
    assert (retried.phase, [task.weight for task in tasks if task.kind == "train"]) == ("Selected", [[0.5, 0.5]])


@pytest.mark.parametrize("kind", ["pin", "inventory", "calibrate"])
def test_nothing_trains_after_failed_preparation(kind):
    planned, tasks = carry_out(make_spec(), fail=lambda task: BROKEN if task.kind == kind else None)
    assert (planned.phase, planned.message, trained(tasks)) == ("Failed", BROKEN.message, [])


def test_soup_trains_the_experts_only_and_its_certificate_is_an_estimate():
    planned, tasks = carry_out(make_spec(training={"oracle": "soup"}))
    assert [task.weight for task in tasks if task.kind == "train"] == [[1, 0], [0, 1]]
    assert {tuple(expert.id for expert in task.recipe.experts) for task in tasks if task.kind == "derive"} == {
        tuple(trained(tasks))
    }
    assert planned.outcome.certified_is_estimate


def test_mixtures_wait_for_an_expert_that_failed():
    spec = make_spec(training={"oracle": "soup"})
    planned, tasks = carry_out(spec, fail=lambda task: BROKEN if task.weight == [1, 0] else None)
    assert planned.phase == "Failed"
    assert "soup" not in [task.origin for task in tasks]


def test_mod_serves_and_reports_the_grpo_runs_of_its_survivors():
    def grpo_is_worse(task):
        return on_the_sphere(task, values=[0.6, 0.6]) if (task.origin, task.weight) == ("grpo", [0.5, 0.5]) else None

    spec = make_spec(search=FIVE, training={"oracle": "mod"}, selection={"maxPolicies": 1})
    planned, tasks = carry_out(spec, measure=grpo_is_worse)
    assert [task.origin for task in tasks if task.kind == "evaluate"] == ["grpo", "grpo", "mod", "mod", "mod", "grpo"]
    assert (planned.outcome.survivors, tasks[-1].kind) == ([tasks[-2].policy], "select")
    assert planned.outcome.pool_gap.epsilon == pytest.approx(0.4)
    assert not planned.outcome.proven


def test_given_experts_and_policies_are_evaluated_not_trained():
    document = spec_document(search=FIVE, training={"oracle": "soup"})
    for objective in document["objectives"]:
        objective["expert"] = {"name": f"org/{objective['name']}"}
    document["policies"] = [{"name": "mine", "model": {"name": "org/mine"}}]
    spec = parse_spec(document)
    planned, tasks = carry_out(
        spec, measure=lambda t: on_the_sphere(t, values=[2, 2]) if t.origin == "given" and not t.weight else None
    )
    assert trained(tasks) == []
    assert planned.outcome.survivors == ["mine"]
    assert planned.outcome.contradiction > 0


def test_a_collapsed_survivor_is_flagged_and_can_be_excluded():
    def mute(task):
        return on_the_sphere(task, empty=0.9) if task.weight == [0.5, 0.5] else None

    planned, _ = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 1}), measure=mute)
    (survivor,) = planned.outcome.portfolio
    assert survivor.collapse == "its answers are 90% empty"
    assert f"{survivor.name} has collapsed" in planned.outcome.warnings[0]
    assert f"add {survivor.id} to selection.exclude" in planned.outcome.warnings[0]
    without, _ = carry_out(
        make_spec(search=FIVE, selection={"maxPolicies": 1, "exclude": [survivor.id]}), planned.ledger
    )
    assert without.outcome.survivors != [survivor.id]
    assert not without.outcome.warnings


@pytest.mark.parametrize(("of_the_base", "warned"), [(0.3, True), (0.8, False)])
def test_a_survivor_that_has_learnt_not_to_stop_gets_a_warning_of_its_own(of_the_base, warned):
    def endless(task):
        return on_the_sphere(task, truncated=of_the_base if task.origin == "base" else 1.0)

    planned, _ = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 1}), measure=endless)
    assert planned.outcome.portfolio[0].collapse is None
    assert ["token limit in 100%" in warning for warning in planned.outcome.warnings] == [True] * warned


def test_a_missed_target_is_said():
    planned, _ = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 1, "epsilon": 0.01}))
    assert "0.293 is above the target 0.01" in planned.outcome.warnings[0]


def test_a_settled_plan_changes_nothing():
    spec = make_spec(search=FIVE)
    planned, _ = carry_out(spec)
    assert plan(spec, planned.ledger) == planned


def test_adaptive_keeps_its_runs_in_flight_and_stays_finished():
    search = {"strategy": "adaptive", "maxRuns": 20, "targetGap": 0.1}
    spec = make_spec(search=search, selection={"maxPolicies": 3}, jobs={"parallelism": 2})
    planned, tasks = carry_out(spec)
    assert planned.outcome.certified_gap.epsilon <= 0.1
    assert planned.total == len(trained(tasks)) < 20
    assert planned.outcome.stop_reason

    fewer, more = carry_out(make_spec(search=search, selection={"maxPolicies": 1}), planned.ledger)
    assert [task.kind for task in more] == ["select"]
    assert "these miss it" in fewer.outcome.stop_reason


def test_survivors_keep_the_certified_gap_that_the_search_reached():
    planned, _ = carry_out(make_spec(search={"strategy": "adaptive", "targetGap": 0.03}))
    assert planned.outcome.certified_gap.epsilon <= 0.03


def test_adaptive_builds_on_an_earlier_grid():
    grid, _ = carry_out(make_spec(search=FIVE))
    spec = make_spec(search={"strategy": "adaptive", "maxRuns": 7}, jobs={"parallelism": 2})
    first, _ = carry_out(spec, grid.ledger, until="train")
    assert len(first.due) == 2
    assert plan(spec, first.ledger).due == first.due
    assert len(carry_out(spec, first.ledger)[0].outcome.pool) == 7


@pytest.mark.parametrize("oracle", ["grpo", "soup", "mod"])
@pytest.mark.parametrize(
    "search",
    [
        FIVE,
        {"strategy": "random", "maxRuns": 4},
        {"strategy": "uniform", "maxRuns": 4},
        {"strategy": "adaptive", "maxRuns": 4},
    ],
)
def test_the_cost_told_in_advance_is_the_cost_paid(oracle, search):
    spec = make_spec(search=search, training={"oracle": oracle}, selection={"maxPolicies": 2})
    _, tasks = carry_out(spec)
    told, paid = cost(spec), (len(trained(tasks)), sum(task.kind in ("calibrate", "evaluate") for task in tasks))
    if told.exact:
        assert paid == (told.runs, told.evaluations)
    else:
        assert paid[0] <= told.runs
        assert paid[1] <= told.evaluations


def test_a_search_that_reached_its_target_goes_on_when_a_new_evaluation_undoes_that():
    def straight(task):
        return on_the_sphere(task, values=task.weight) if task.weight else None

    search = {"strategy": "adaptive", "maxRuns": 20, "targetGap": 0.02}
    before, _ = carry_out(make_spec(search=search), measure=straight)
    assert before.outcome.stop_reason == "the certified gap reached the target"

    after, tasks = carry_out(make_spec(search=search, evaluation={"seed": 1}), before.ledger)

    kinds = [task.kind for task in tasks]
    assert kinds[: kinds.index("train")].count("evaluate") == len(before.runs)
    assert after.outcome.stop_reason == before.outcome.stop_reason
    assert after.outcome.certified_gap.epsilon <= 0.02


def test_mod_replaces_a_survivor_whose_grpo_policy_is_excluded():
    sections = {"search": FIVE, "training": {"oracle": "mod"}}
    before, _ = carry_out(make_spec(**sections, selection={"maxPolicies": 1}))
    excluded = before.outcome.survivors

    after, tasks = carry_out(make_spec(**sections, selection={"maxPolicies": 1, "exclude": excluded}), before.ledger)

    assert after.outcome.survivors == trained(tasks) != excluded


def test_a_given_policy_that_was_moved_is_served_from_where_it_is_now():
    def at(place):
        return make_spec(search={"strategy": "list"}, policies=[{"name": "mine", "model": {"name": place}}])

    def measure(task):
        return on_the_sphere(task, artifact=Artifact(format="lora", stored=False, location="old"))

    before, _ = carry_out(at("old"), measure=measure, policies=[Pin(digest="same")])
    after, tasks = carry_out(at("new"), before.ledger, policies=[Pin(digest="same")])

    assert [task.kind for task in tasks] == ["pin"]
    assert after.outcome.portfolio[0].measurement.artifact.location == "new"


@pytest.mark.parametrize(
    "edit", [{"timeoutSeconds": 5}, {"retries": 9}, {"batchSize": 2}, {"tokenSecret": {"name": "s"}}]
)
def test_how_a_scorer_is_called_causes_no_task(edit):
    def with_scorer(**settings):
        document = spec_document(search=FIVE)
        document["objectives"][0] = {"name": "a", "http": {"url": "http://scorer", **settings}}
        return parse_spec(document)

    before, _ = carry_out(with_scorer(), until="train")
    assert plan(with_scorer(**edit), before.ledger).due == before.due


def test_a_pool_that_mixes_rollouts_says_so():
    def measure(task):
        return on_the_sphere(task, rollouts=["vllm-server" if task.weight == [1, 0] else "transformers"])

    (warning,) = carry_out(make_spec(search=FIVE), measure=measure)[0].outcome.warnings
    assert "several values of jobs.rollouts (transformers, vllm-server)" in warning


@pytest.mark.parametrize(("strategy", "aimed"), [("adaptive", True), ("uniform", False)])
def test_a_plan_selects_as_search_does(monkeypatch, strategy, aimed):
    calls, select_aimed = [], dispatch.select_aimed
    monkeypatch.setattr(dispatch, "select_aimed", lambda *a, **k: calls.append(1) or select_aimed(*a, **k))

    spec = make_spec(search={"strategy": strategy, "maxRuns": 7}, selection={"maxPolicies": 3})
    outcome = carry_out(spec)[0].outcome
    found = palm_engine.search(lambda w: w / np.linalg.norm(w), 2, strategy=strategy, max_runs=7, max_policies=3)

    assert len(calls) == 2 * aimed
    assert np.array([policy.weight for policy in outcome.portfolio]) == pytest.approx(found.weights, abs=1e-3)
