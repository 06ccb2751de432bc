"""What the plan and the operator do about an objective that can teach nothing, or on which all policies are equal."""

import numpy as np
import pytest

from palm_engine.plan import plan
from palm_engine.plan.cost import Training, workload
from palm_engine.records.findings import Findings
from palm_engine.spec.manifest import parse_portfolio
from palm_engine.tasks.choosing import Evidence, PromptScores, choose
from palm_operator.kube.events import events_between
from palm_operator.serving.rollout import ServingRollout
from palm_operator.status.conditions import describe, status_of
from tests.manifests import make_spec, on_the_sphere, spec_document
from tests.operator_unit.scenes import THREE, progress_before, scene
from tests.plans import carry_out

WARNING = "b scored all responses to a prompt alike, in each of 16 groups, so it can teach nothing."


def with_b_idle(task):
    return on_the_sphere(task, findings=Findings(groups=16, cut_off=0, idle=[1])) if task.origin == "base" else None


def spec_of(version, weights=THREE["weights"], **training):
    spec = spec_document(search={"strategy": "list", "weights": weights}, training=training)
    document = {"apiVersion": f"palm.dev/{version}", "kind": "Portfolio", "metadata": {"name": "demo"}, "spec": spec}
    return parse_portfolio(document).spec


@pytest.mark.parametrize("oracle", ["grpo", "joint", "soup"])
def test_v1beta1_stops_before_the_first_run_until_the_manifest_says_to_go_on(oracle):
    stopped, tasks = carry_out(spec_of("v1beta1", oracle=oracle), measure=with_b_idle)
    assert ([task.kind for task in tasks], stopped.phase) == (["pin", "inventory", "calibrate"], "Failed")
    assert stopped.message.startswith(WARNING)
    assert stopped.message.endswith("To train anyway, set training.idleObjectives: warn.")

    done, tasks = carry_out(spec_of("v1beta1", oracle=oracle, idleObjectives="warn"), stopped.ledger)
    assert tasks[0].kind == "train"
    assert any(warning.startswith(WARNING) for warning in done.outcome.warnings)


def test_v1alpha1_warns_before_the_first_run():
    planned, _ = carry_out(spec_of("v1alpha1"), measure=with_b_idle, until="train")
    assert (planned.phase, len(planned.due)) == ("Training", 3)
    assert planned.warnings[0].startswith(WARNING)


def test_only_runs_that_would_train_on_it_are_stopped():
    assert carry_out(spec_of("v1beta1", [[1, 0]]), measure=with_b_idle)[0].outcome
    trained, _ = carry_out(spec_of("v1beta1", idleObjectives="warn"), measure=with_b_idle)
    assert plan(spec_of("v1beta1"), trained.ledger).outcome == trained.outcome


@pytest.mark.parametrize(
    ("version", "phase", "warned"), [("v1alpha1", "Training", []), ("v1beta1", "Failed", ["IdleObjective"])]
)
def test_the_status_has_the_warning_before_any_run(version, phase, warned):
    spec, portfolio = spec_of(version), {"metadata": {"generation": 1}}
    status = describe(portfolio, scene(), spec, progress_before(spec, "train", with_b_idle), ServingRollout(), 0)
    assert status.phase == phase
    assert status.warnings[0].startswith(f"Calibration: {WARNING}")
    assert [event.reason for event in events_between(status_of(portfolio), status) if event.type == "Warning"] == warned


def only_kl_differs_on_b(task):
    """The run for `a` gains 1 on it and pays 0.2 for its KL, as it does on `b`. No policy changes `b`."""
    share = (task.weight or [0])[0]
    values = [0.8 * share, -0.2 * share]
    fields = {"rewards": [share, 0.0], "kl": 4 * share, "values": values, "blocks": [values] * 4}
    return on_the_sphere(task, **fields)


@pytest.mark.parametrize("scale", ["pool", "front"])
def test_kl_alone_does_not_stretch_a_constant_objective(scale):
    spec = make_spec(search=THREE, selection={"scale": scale, "maxPolicies": 2})
    outcome = carry_out(spec, measure=only_kl_differs_on_b)[0].outcome
    assert [policy.weight for policy in outcome.portfolio] == [[1, 0]]
    assert [policy.scaled[1] for policy in outcome.pool] == [0, 0, 0]
    assert "Every policy scores the same on b, so it decides nothing." in " ".join(outcome.warnings)


def test_nor_does_it_count_in_a_gain_there_on_any_prompt():
    spec = make_spec(search=THREE, selection={"maxPolicies": 2})
    planned, _ = carry_out(spec, measure=only_kl_differs_on_b, until="select")
    (task,), draw = planned.due, np.random.default_rng(0)
    measured, scores = [planned.ledger.reports[member.result] for member in task.compared], []
    for each in measured:
        rewards = each.rewards + draw.normal(size=(100, 2)) * [0.1, 0]
        penalties = 0.05 * each.kl * draw.uniform(0, 2, 100)
        scores.append(PromptScores(list(range(100)), rewards, rewards - penalties[:, None], penalties=penalties))
    assessment = choose(spec, task, measured[:-1], Evidence.of(measured, scores)).assessment
    assert assessment.constant == [1]
    assert assessment.estimates.over_base.worst.value == pytest.approx(0, abs=1e-9)
    assert not assessment.estimates.over_best_single.is_shown


def test_an_adaptive_search_does_not_explore_a_constant_objective():
    spec = make_spec(search={"strategy": "adaptive", "maxRuns": 6, "targetGap": 0.05})
    _, tasks = carry_out(spec, measure=only_kl_differs_on_b)
    assert [task.weight for task in tasks if task.kind == "train"] == [[1, 0], [0, 1]]


def test_the_workload_has_each_run_with_its_length():
    joint = {"oracle": "joint", "steps": 50, "joint": {"refineSteps": 7}}
    work = workload(make_spec(search=THREE, training=joint, selection={"maxPolicies": 2}))
    assert work.trainings == [Training(50, None), Training(7, None), Training(7, None)]
    assert (work.evaluations, work.stored, work.exact) == (6, 6, False)
    work = workload(make_spec(search=THREE, training={"oracle": "soup"}))
    assert (work.trainings, work.stored) == ([Training(200, [1, 0]), Training(200, [0, 1])], 3)
