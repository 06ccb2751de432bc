"""The gap bound, floors and rounds of a Portfolio, with the real select task on a store of made-up scores."""

from collections import Counter

import numpy as np
import pytest

import palm_engine
from palm_engine.cli.summary import print_outcome, print_verdict
from palm_engine.cli.terminal import console
from palm_engine.core.errors import InputError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.measurement import measure
from palm_engine.plan import plan
from palm_engine.portfolio.verdict import verdict_on
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Failure, Pin, Response, Responses, Sources
from palm_engine.report.page import render
from palm_engine.report.view import view_of_outcome
from palm_engine.serving.routes import routes_for
from palm_engine.serving.vllm import servers_for
from palm_engine.spec import parse_spec
from palm_engine.store import Store, responses_key, result_key
from palm_engine.store.workspace import Workspace
from tests.manifests import make_spec, on_the_sphere, spec_document
from tests.plans import carry_out, report_for

FIVE = {"mu": 1, "alpha": 0.5}
NINE = {"strategy": "uniform", "maxRuns": 9}
ROUNDS = {"maxPolicies": 3, "bound": {"target": 0.08, "firstPrompts": 32}}


def on_the_circle(task):
    return np.array(on_the_sphere(task).values if task.weight else [0.3, 0.3])


def weak_in_between(task):
    return on_the_circle(task) * (1 if task.weight is None or task.weight[0] in (0, 0.5, 1) else 0.3)


class World:
    """Does a Portfolio's tasks. A policy's scores are its `truth`, with noise and the prompt's difficulty."""

    def __init__(self, folder, truth=on_the_circle, prompts=200, usable=None, fails=lambda task: False):
        self.store, self.truth, self.prompts, self.fails = Store(folder), truth, prompts, fails
        self.usable, self.answered, self.tasks, self.ledger = usable or prompts, Counter(), [], Ledger()

    def text(self, task, number):
        return {"prompt": str(number), "response": "A"}

    def scores(self, task):
        noise = np.random.default_rng(list(f"{task.origin}{task.weight}".encode())).normal(0, 0.3, (self.usable, 2))
        return self.truth(task) + noise + np.random.default_rng(0).normal(0, 1, (self.usable, 2))

    def run(self, spec):
        while (planned := plan(spec, self.ledger)).due:
            self.ledger = planned.ledger
            for task in planned.due:
                self.tasks.append(task)
                self.ledger = self.ledger.finished(task.id, self._report(spec, task))
            self.ledger = Ledger.parse(self.ledger.model_dump_json(), "the ledger")
        return planned

    def _report(self, spec, task):
        if task.kind == "pin":
            pins = {"model": Pin(digest="m", hub=True), "rewards": [Pin(digest="")] * 2, "experts": [None] * 2}
            sets = {"train_prompts": "t", "evaluation_prompts": "e", "train_count": 9}
            return Sources(**pins, **sets, policies=[], evaluation_count=self.prompts)
        if task.kind == "select":
            # As in a Job, which is not given the selection's settings.
            bare = parse_spec(spec.changed("selection"))
            return task.perform(Workspace(bare, self.store, self.store.folder, self.store.folder))
        if task.kind not in ("calibrate", "evaluate"):
            return report_for(spec, self.ledger, task, None)
        if self.fails(task):
            return Failure(reason="RewardFailed", message="the scorer is down")
        calibration = Calibration.raw([objective.sign for objective in spec.objectives])
        rewards = (self.scores(task) * calibration.units)[: task.prompt_count].tolist()
        responses = [Response(**self.text(task, n), rewards=row, kl=0, tokens=1) for n, row in enumerate(rewards)]
        self.answered[task.policy] = max(self.answered[task.policy], len(responses))
        measured = measure(responses, 1, calibration, 0).model_copy(update={"artifact": on_the_sphere(task).artifact})
        self.store.write(calibration_key(task.calibration), calibration)
        self.store.write(responses_key(task.id), Responses(responses=responses))
        self.store.write(result_key(task.id), measured)
        return measured


def test_a_portfolio_has_the_bound_of_its_scores_and_its_verdict_says_it(tmp_path, capsys):
    world = World(tmp_path)
    planned = world.run(make_spec(search=FIVE, selection={"maxPolicies": 2}))
    scores = [world.scores(run.task) for run in planned.runs]
    estimates = planned.outcome.estimates
    assert estimates.bound.delta == pytest.approx(palm_engine.prune(scores, max_policies=2).delta_bound)
    assert 0 < estimates.over_base.worst.low < estimates.over_base.average.low
    assert f"a gap bound of {estimates.bound.rounded_up}" in planned.message
    print_verdict(console(), verdict_on(planned.outcome))
    for shown in (capsys.readouterr().out, render(view_of_outcome("demo", planned.outcome, None))):
        assert shown.index("Serve 2 of 5 policies") < shown.index(f"(gap bound {estimates.bound.rounded_up})")


def test_training_that_bought_nothing_is_called_so(tmp_path):
    outcome = World(tmp_path, lambda task: np.zeros(2)).run(make_spec(search=NINE)).outcome
    assert sum("Training shows no gain" in warning for warning in outcome.warnings) == 1
    assert outcome.estimates.bound.delta > 0.5


def test_a_choice_of_the_first_release_is_served_while_it_gets_its_bound(tmp_path):
    world, spec = World(tmp_path), make_spec(search=FIVE, selection={"maxPolicies": 2})
    others = [run.id for run in world.run(spec).runs[:2]]
    old = world.ledger.choice.model_copy(update={"assessment": None, "survivors": others})
    world.ledger = world.ledger.model_copy(update={"choice": old})
    meanwhile = plan(spec, world.ledger)
    assert (meanwhile.outcome.survivors, [task.kind for task in meanwhile.due]) == (others, ["select"])
    failed = plan(spec, world.ledger.finished(meanwhile.due[0].id, Failure(reason="Evicted", message="no room")))
    assert (failed.outcome.survivors, failed.due, "no room" in failed.outcome.warnings[0]) == (others, [], True)
    outcome = world.run(spec).outcome
    assert outcome.survivors == others
    assert outcome.estimates.bound.delta > outcome.pool_gap.delta > 0.1


def test_scores_that_have_left_the_store_give_no_bound(tmp_path):
    world = World(tmp_path)
    world.store.remove(responses_key(world.run(make_spec(search=FIVE)).runs[0].task.id))
    outcome = world.run(make_spec(search=FIVE, selection={"maxPolicies": 2})).outcome
    assert (outcome.estimates.bound.delta, len(outcome.survivors)) == (None, 2)
    assert "the store lacks the scores" in " ".join(outcome.warnings)


def test_rounds_stop_at_the_target_and_leave_out_what_cannot_matter(tmp_path):
    world, spec = World(tmp_path, weak_in_between, 5000), make_spec(search=NINE, selection=ROUNDS)
    outcome = world.run(spec).outcome
    bound = outcome.estimates.bound
    assert bound.delta <= 0.08
    assert 32 < bound.prompts < 5000
    assert sorted(policy.weight[0] for policy in outcome.portfolio) == [0, 0.5, 1]
    assert {world.answered[policy] for policy in (*outcome.survivors, outcome.base_task[:13])} == {bound.prompts}
    assert sum(world.answered.values()) < 0.6 * 10 * bound.prompts
    assert Counter(task.kind for task in world.tasks)["train"] == 9
    # The first prompts are easier or harder than the rest by far more than this.
    truth = np.array([weak_in_between(run.task) for run in plan(spec, world.ledger).runs])
    values = np.array([policy.scaled for policy in outcome.pool]) * outcome.value_range
    assert np.abs((values - truth) - (values - truth).mean(axis=0)).max() < 0.15

    world.tasks.clear()
    assert world.run(make_spec(search=NINE, selection={**ROUNDS, "timeLimitSeconds": 5})).outcome == outcome
    assert {task.kind for task in world.tasks} == {"select"}


@pytest.mark.parametrize(("budget", "usable", "prompts"), [({"maxPrompts": 100}, 300, 100), ({}, 90, 90)])
def test_when_the_prompts_run_out_it_says_how_many_it_needs(tmp_path, budget, usable, prompts):
    selection = {"maxPolicies": 5, "bound": {"target": 0.03, "firstPrompts": 32, **budget}}
    outcome = World(tmp_path, prompts=300, usable=usable).run(make_spec(search=FIVE, selection=selection)).outcome
    bound = outcome.estimates.bound
    assert (bound.prompts, bound.prompts_needed > 3 * prompts) == (prompts, True)
    assert f"about {bound.prompts_needed:,} prompts" in " ".join(outcome.warnings)


def test_rounds_give_up_on_a_target_that_so_few_survivors_cannot_meet(tmp_path):
    world = World(tmp_path, prompts=5000)
    outcome = world.run(make_spec(search=FIVE, selection={**ROUNDS, "maxPolicies": 1})).outcome
    assert max(world.answered.values()) <= 256
    assert "let more policies survive" in " ".join(outcome.warnings)


def test_a_failure_in_a_later_round_is_a_failed_run(tmp_path):
    world = World(tmp_path, prompts=2000, fails=lambda task: task.weight == [0.5, 0.5] and task.prompt_count > 32)
    assert world.run(make_spec(search=FIVE, selection=ROUNDS)).phase == "Failed"
    partial = make_spec(search=FIVE, selection={**ROUNDS, "allowPartial": True})
    assert len(world.run(partial).outcome.pool) == 4
    world.fails, world.ledger = lambda task: False, world.ledger.without_failures()
    assert len(world.run(partial).outcome.pool) == 5


@pytest.mark.parametrize("selection", [{"maxPolicies": 3}, ROUNDS])
def test_the_bound_of_mod_is_that_of_the_policies_that_replace_its_survivors(tmp_path, selection):
    def truth(task):
        return on_the_circle(task) * (0.5 if task.origin == "grpo" and max(task.weight) < 1 else 1)

    spec = make_spec(search=FIVE, training={"oracle": "mod"}, selection=selection)
    outcome = World(tmp_path, truth, 1000).run(spec).outcome
    assert {policy.origin for policy in outcome.portfolio} == {"grpo"}
    assert outcome.estimates.bound.delta > outcome.pool_gap.delta > 0.15


@pytest.mark.parametrize("rounds", [{}, {"bound": ROUNDS["bound"]}])
def test_floors_on_a_cost(tmp_path, rounds):
    document = spec_document(search=FIVE, selection={"floors": [{"objective": "B", "base": True}], **rounds})
    document["objectives"][1]["direction"] = "minimize"
    outcome = World(tmp_path, prompts=1000).run(parse_spec(document)).outcome
    assert [policy.weight for policy in outcome.pool if policy.misses_floor] == [[1, 0]]
    assert all(policy.measurement.rewards[1] <= outcome.base.rewards[1] for policy in outcome.portfolio)
    assert max(policy.scaled[0] for policy in outcome.pool if not policy.misses_floor) == 1
    assert outcome.pool_gap.epsilon <= 0.05


@pytest.mark.parametrize("rounds", [{}, {"bound": ROUNDS["bound"]}])
def test_no_policy_meeting_the_floors_is_a_clear_failure(tmp_path, rounds):
    world = World(tmp_path)
    planned = world.run(make_spec(search=FIVE, selection={"floors": [{"objective": "a", "value": 3}], **rounds}))
    assert (planned.phase, planned.outcome) == ("Failed", None)
    assert "misses the floor on a (at least 3) by" in planned.message
    assert max(world.answered.values()) == (32 if rounds else 200)


def test_a_replacement_that_misses_a_floor_is_not_served(tmp_path):
    def truth(task):
        return on_the_circle(task) - (2 if task.origin == "grpo" and max(task.weight) < 1 else 0)

    selection = {"maxPolicies": 1, "floors": [{"objective": "a", "value": -0.5}]}
    planned = World(tmp_path, truth).run(make_spec(search=FIVE, training={"oracle": "mod"}, selection=selection))
    assert (planned.phase, "selection.exclude" in planned.message) == ("Failed", True)


@pytest.mark.parametrize("rounds", [{}, {"bound": ROUNDS["bound"]}])
def test_the_base_model_can_survive_and_be_served(tmp_path, rounds):
    world = World(tmp_path, lambda task: on_the_circle(task) if task.weight else np.array([0.9, 0.9]), 1000)
    spec = make_spec(search=FIVE, selection={"includeBase": True, "maxPolicies": 3, **rounds})
    outcome = world.run(spec).outcome
    (server,) = [server for server in servers_for(spec, outcome) if "base" in server.policies]
    assert (server.model.location, server.model.revision, server.adapters) == ("org/model", "m", {})
    routes = routes_for("demo", spec, outcome, dict.fromkeys(outcome.survivors, "http://host:1"))
    assert [route.name for route in routes.policies if route.id == "base"] == ["base"]
    assert (outcome.estimates.over_base.worst.value, len(world.answered)) == (pytest.approx(0), 6)


def test_a_front_of_one_policy_still_gives_a_gap_to_its_replacement():
    def one_dominates(task):
        return (
            on_the_sphere(task, values=[2 if task.origin == "mod" else 1.5] * 2) if task.weight == [0.5, 0.5] else None
        )

    spec = make_spec(search=FIVE, training={"oracle": "mod"}, selection={"scale": "front"})
    gap = carry_out(spec, measure=one_dominates)[0].outcome.pool_gap
    assert (gap.epsilon, gap.delta) == pytest.approx((0.5, 0.5))


def test_a_collapsed_run_hides_a_gap_only_in_the_pools_scale():
    def collapsed(task):
        return on_the_sphere(task, values=[-6, -6]) if task.weight == [0.5, 0.5] else None

    stretched, front = (
        carry_out(make_spec(search=NINE, selection={"maxPolicies": 1, "scale": scale}), measure=collapsed)[0].outcome
        for scale in ("pool", "front")
    )
    assert stretched.pool_gap.delta == pytest.approx(front.pool_gap.delta / 7)
    assert ["selection.scale: front" in " ".join(each.warnings) for each in (stretched, front)] == [True, False]
    assert (front.certified_is_estimate, "beats a run" in " ".join(front.why_not_certified)) == (True, True)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"evaluation": {"temperature": 0}}, "evaluation.temperature"),
        ({"evaluation": {"maxTokens": 8}}, "evaluation.maxTokens"),
        ({"training": {"topK": 20}}, "training.topK"),
        ({"training": {"topP": 0.9}}, "training.topP"),
        ({"training": {"rewardScale": "batch"}}, "training.rewardScale"),
        ({"training": {"oracle": "soup"}}, "soup"),
        ({"evaluation": {"temperature": 1, "maxTokens": 256}}, None),
    ],
)
def test_nothing_is_called_certified_unless_it_can_be(sections, cause, capsys):
    outcome = carry_out(make_spec(search=FIVE, **sections))[0].outcome
    assert [cause in doubt for doubt in outcome.why_not_certified] == [True] * bool(cause)
    assert outcome.warnings == []
    print_outcome(console(), outcome, has_details=True)
    for shown in (capsys.readouterr().out, render(view_of_outcome("demo", outcome, None))):
        assert ("Certified gap" in shown, "Estimated gap" in shown) == (not cause, bool(cause))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"selection": {"floors": [{"objective": "harm", "value": 0}]}}, "'harm' is not an objective"),
        ({"selection": {"floors": [{"objective": "a"}]}}, "either value, or base"),
        ({"selection": {"floors": [{"objective": "a", "value": 0, "base": True}]}}, "either value, or base"),
        ({"selection": {"includeBase": True}, "policies": [{"name": "Base", "model": {"name": "x/y"}}]}, "rename"),
    ],
)
def test_mistakes_are_named(sections, message):
    with pytest.raises(InputError, match=message):
        make_spec(**sections)
