"""The verdict, on pools whose truth is known."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from palm_engine import prune
from palm_engine.cli import main
from palm_engine.portfolio.facts import Facts
from palm_engine.portfolio.gains import win_rate
from palm_engine.portfolio.verdict import verdict_on, verdict_on_a_table
from palm_engine.portfolio.wording import from_to, percent_up, shortened
from palm_engine.records.estimates import Wins
from palm_engine.records.outcome import Outcome
from palm_engine.records.verdict import Change
from palm_engine.tasks.choosing import Evidence, PromptScores, choose
from tests.manifests import make_spec, on_the_sphere
from tests.plan.test_bounds import FIVE, World, on_the_circle
from tests.plans import carry_out
from tests.portfolio.test_prune import noisy


def on_scores(scores, **options):
    result = prune(scores, **options)
    return verdict_on_a_table(result.facts, result.warnings)


def test_wins_count_every_preference_and_prompt():
    # The first prompt is won where the first weight is above 1/4, the second is lost, and the others are ties.
    ours, theirs = np.array([[[3, 0], [0, 0], [1, 1], [2, 2]]]), np.array([[[0, 1], [1, 1], [1, 1], [2, 2]]])
    wins = win_rate(ours, ours.mean(axis=1), theirs, theirs.mean(axis=1))
    assert (wins.won, wins.lost) == pytest.approx((0.75 / 4, 1.25 / 4), abs=0.01)
    # Each side routes by its own values, whichever answer turns out better.
    experts = np.eye(2)[:, None]
    assert win_rate(experts, np.eye(2), experts, np.eye(2)[::-1]) == Wins(1, 0)


def test_the_kl_penalty_decides_no_answers_win():
    """Every policy gives the base model's answers, and pays for its KL all the same."""
    spec = make_spec(search=FIVE)
    planned, tasks = carry_out(spec)
    measured = [planned.ledger.reports[member.result] for member in tasks[-1].compared]
    rewards = np.tile([[1.0, 2.0], [-1.0, 0.0]], (10, 1))
    scores = [PromptScores(list(range(20)), rewards, rewards - cost, penalties=cost) for cost in [0.1] * 5 + [0]]
    estimates = choose(spec, tasks[-1], measured[:-1], Evidence.of(measured, scores)).assessment.estimates
    assert estimates.wins_over_base == Wins(0, 0)


def test_a_clean_run_gets_a_verdict_in_the_rewards_own_units_and_no_warning(tmp_path):
    spec = make_spec(search=FIVE, training={"topK": 20}, selection={"maxPolicies": 3})
    outcome = World(tmp_path).run(spec).outcome
    verdict = verdict_on(outcome)
    assert re.fullmatch(r"Serve 3 of 5 policies: \S+, \S+ and \S+\.", verdict.opening)
    (gain,) = verdict.gains
    assert (gain.over, gain.finding) == ("the base model (org/model)", "better for every preference")
    assert [(change.before, change.after - change.before) for change in gain.changes] == [
        (reward, pytest.approx(0.7, abs=0.1)) for reward in outcome.base.rewards
    ]
    assert 0.85 < gain.wins.won == pytest.approx(1 - gain.wins.lost, abs=1e-3)
    assert f"wins {gain.wins.won:.0%} of the time" in gain.detail
    assert (verdict.is_ready, verdict.next_step.setting.split()[:2]) == (True, ["palm", "serve"])
    assert (verdict.warnings, outcome.warnings, outcome.certified_is_estimate) == ([], [], True)


@pytest.mark.parametrize(
    ("truth", "sections", "headline", "setting"),
    [
        (lambda task: np.zeros(2), {}, "Stay with the base model for now.", "training.steps"),
        (
            lambda task: on_the_circle(task) if task.weight else np.array([0.85, 0.85]),
            {},
            "Serve ",
            "selection.includeBase: true",
        ),
        (on_the_circle, {"selection": {"maxPolicies": 1, "bound": {"target": 0.05}}}, "Serve", "selection.maxPolicies"),
    ],
)
def test_what_needs_mending_is_the_next_step_and_is_said_once(tmp_path, truth, sections, headline, setting):
    outcome = World(tmp_path, truth).run(make_spec(search=FIVE, **sections)).outcome
    verdict = verdict_on(outcome)
    assert (verdict.headline.startswith(headline), verdict.next_step.setting) == (True, setting)
    assert [str(verdict.next_step) in " ".join(each.warnings) for each in (outcome, verdict)] == [True, False]


def test_the_teams_own_prompts_are_the_harder_reference():
    def measure(task):
        return on_the_sphere(task, values=[0.99, 0.99], rewards=[0.99, 0.99]) if task.origin == "prompted" else None

    spec = make_spec(search=FIVE, policies=[{"name": "brief", "system": "Be brief."}], selection={"epsilon": 0})
    verdict = verdict_on(carry_out(spec, measure=measure)[0].outcome)
    assert [gain.over for gain in verdict.gains] == ["the base model (org/model)", "your untrained policies"]
    assert verdict.gains[1].changes == [Change("a", 0.99, 1), Change("b", 0.99, 1)]
    assert verdict.gains[1].wins.won < 0.1 < verdict.gains[0].wins.won


def test_what_the_first_release_stored_gets_a_verdict():
    stored = Path(__file__).parents[1] / "store/version-1/store/portfolios/demo/outcome.json"
    outcome = Outcome.parse(stored.read_bytes(), "the outcome")
    verdict = verdict_on(outcome)
    assert verdict.headline.startswith(f"Serve {len(outcome.survivors)} of 2 policies: 100% ")
    assert (verdict.gains[0].wins, [c.before for c in verdict.gains[0].changes]) == (None, outcome.base.rewards)
    assert verdict.certainty.endswith("That may not hold on other prompts.")


def test_a_bound_that_promises_nothing_says_so_and_names_its_cause():
    noise = on_scores(noisy(np.zeros((6, 2)), prompts=30), max_policies=2, scale="front")
    assert (noise.is_ready, noise.headline) == (False, "It is too early to choose.")
    assert noise.certainty == "These 30 prompts are too few to promise anything about the choice of policies."
    alone = on_scores(noisy(np.eye(2)), max_policies=1)
    assert (alone.certainty.split(":")[0], alone.next_step.setting) == (
        "So few policies promise nothing",
        "max_policies",
    )
    assert on_scores(noisy(prompts=5)).certainty.startswith("Nothing is promised for new prompts, as it takes at least")
    assert "promises nothing" not in str(prune(100 * noisy(), max_policies=1, normalize=False).warnings)


def test_real_translations_are_too_close_to_promise_anything(shared_data, capsys):
    table = str(shared_data / "translations/zhen.csv")
    assert main(["prune", table, "--by-prompt", "segment", "--scale", "front", "--max-policies", "3"]) == 0
    verdict = capsys.readouterr().out.split("\n\n")[0]
    assert verdict.startswith("It is too early to choose.")
    assert "529 prompts are too few to promise anything" in verdict
    assert verdict.endswith("add them to zhen.csv")


def test_a_table_of_means_names_its_floor_and_its_base_model(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("name,quality,latency\nbig,10,900\nsmall,0,100\nmiddle,8,260\nworse,7,300\n")
    command = ["prune", str(tmp_path / "t.csv"), "--minimize", "latency", "--base", "worse", "--floor", "quality=base"]
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[:2] == [
        "Serve 2 of 4 policies: big and middle. The floor on quality (at least the base model's) rules out 1 of the 4.",
        "Gain      Over the base model (worse): better on 2 of 2 objectives, as measured. For callers who put it "
        "first, quality goes from 7 to 10 and latency from 300 to 260.",
    ]
    assert main([*command, "-o", "json"]) == 0
    changes = json.loads(capsys.readouterr().out)["verdict"]["gains"][0]["changes"]
    assert changes[1] == {"objective": "latency", "before": 300, "after": 260}


def test_a_workers_warning_is_said_once_and_by_name():
    def measure(task):
        text = f"Policy {task.policy} lost {len(str(task.weight))} answers to judge_v%d. Mend it."
        return on_the_sphere(task, warnings=[text % 1, text % 2] if task.weight else [])

    outcome = carry_out(make_spec(search=FIVE, selection={"maxPolicies": 3}), measure=measure)[0].outcome
    assert [warning.count("judge_v") for warning in outcome.warnings] == [1, 1]
    assert all(policy.name in warning for policy in outcome.portfolio for warning in outcome.warnings)
    assert not any(policy in str(outcome.warnings) for policy in outcome.survivors)


@pytest.mark.parametrize(
    "names",
    [
        ["helpfulness_score_judge_gpt4o_v1", "helpfulness_score_judge_gpt4o_v2", "tone"],
        [f"{'a' * 30}{middle}{'z' * 30}" for middle in "xy"],
        [f"{'a' * 30}{first}{'m' * 30}{second}" for first in "xy" for second in "12"],
        ["one\ttwo", "one two"],
    ],
)
def test_shortened_names_still_differ(names):
    short = shortened(names, 20)
    assert (len(set(short)), max(map(len, short)) <= 23) == (len(names), True)


def test_numbers_show_a_difference_and_never_understate_a_loss():
    assert [from_to(0.238, 0.51), from_to(1000.21, 1000.44)] == ["from 0.238 to 0.510", "from 1000.2 to 1000.4"]
    assert [percent_up(share) for share in (0.2, 0.1501, 0.00001)] == ["20%", "16%", "0.1%"]


def test_a_policy_that_a_floor_rules_out_is_never_recommended():
    def measure(task):
        return on_the_sphere(task, values=[-1, 9], rewards=[-1, 9]) if not task.weight else None

    policies, floors = [{"name": "brief", "system": "Be brief."}], [{"objective": "a", "value": 0}]
    outcome = carry_out(make_spec(search=FIVE, policies=policies, selection={"floors": floors}), measure=measure)[
        0
    ].outcome
    verdict = verdict_on(outcome)
    assert Facts.of(outcome).base.misses_floor
    assert verdict.headline.startswith("Serve")
    assert verdict.next_step.setting not in ("selection.includeBase: true", "training.oracle: none")
