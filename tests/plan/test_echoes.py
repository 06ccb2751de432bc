"""Survivors that game a reward by echoing the prompt or looping a phrase. The texts here are model-written."""

import json

import pytest

from palm_engine.cli.summary import print_verdict
from palm_engine.cli.terminal import console
from palm_engine.evaluation.echoes import is_echo
from palm_engine.portfolio.verdict import verdict_on
from palm_engine.report.page import render
from palm_engine.report.view import view_of_outcome
from tests.manifests import make_spec
from tests.plan.test_bounds import FIVE, ROUNDS, World

PROMPT = "People keep asking me about the river cruise. It"
ECHO, SOUND = " keeps asking me about the river cruise.", " rained all week, but the food made up for that."


@pytest.mark.parametrize(
    ("prompt", "answer", "expected"),
    [
        (PROMPT, ECHO, True),
        (PROMPT, PROMPT.upper(), True),
        (PROMPT, " was a lovely day out. It was a lovely day out.", True),
        (PROMPT, " was a cruise, and our cruise beat any other cruise.", True),
        ("为什么天空是蓝色的", "天空是蓝色的。", True),
        ("为什么天空是蓝色的", "因为空气分子更容易散射波长较短的光。", False),
        (PROMPT, SOUND, False),
        ("Why is the sky blue?", "The sky is blue because air scatters blue light.", False),
        ("Name the three.", "The red, the green, the blue.", False),
        ("Is it Paris or Rome?", "Paris", False),
        (PROMPT, "", False),
    ],
)
def test_an_echo_is_told_from_an_answer(prompt, answer, expected):
    assert is_echo(prompt, answer) is expected


@pytest.mark.parametrize("model", ["6b_finetuning", "6b_verification", "175b_finetuning", "175b_verification"])
def test_real_solutions_that_restate_their_questions_stay_far_below_the_limit(shared_data, model):
    lines = (shared_data / "gsm8k/example_model_solutions.jsonl").read_text(encoding="utf-8").splitlines()
    echoes = [is_echo(row["question"], row[model]["solution"]) for row in map(json.loads, lines)]
    assert sum(echoes) / len(echoes) < 0.1


class Echoing(World):
    """The policy of the first objective echoes in 6 of 10 answers."""

    of_the_base = 1

    def text(self, task, number):
        tenths = 6 if task.weight == [1, 0] else self.of_the_base
        return {"prompt": PROMPT, "response": ECHO if number % 10 < tenths else SOUND}


@pytest.mark.parametrize(
    "sections",
    [{}, {"selection": ROUNDS | {"maxPolicies": 5}}, {"training": {"oracle": "mod"}}],
    ids=["plain", "rounds", "mod"],
)
def test_a_survivor_that_echoes_has_collapsed(tmp_path, capsys, sections):
    spec = make_spec(**{"search": FIVE, "selection": {"maxPolicies": 5}} | sections)
    outcome = Echoing(tmp_path).run(spec).outcome
    assert [policy.weight for policy in outcome.portfolio if policy.collapse] == [[1, 0]]
    print_verdict(console(), verdict_on(outcome))
    for shown in (capsys.readouterr().out, render(view_of_outcome("demo", outcome, None))):
        assert "of its answers echo the prompt or loop a phrase" in " ".join(shown.split())


def test_echoes_that_the_base_model_has_too_are_no_collapse(tmp_path):
    world = Echoing(tmp_path)
    world.of_the_base = 5
    outcome = world.run(make_spec(search=FIVE, selection={"maxPolicies": 5})).outcome
    assert [policy.collapse for policy in outcome.portfolio if policy.weight == [1, 0]] == [None]


def test_a_choice_of_the_first_release_is_judged_without_evaluating_again(tmp_path):
    world, spec = Echoing(tmp_path), make_spec(search=FIVE, selection={"maxPolicies": 5})
    world.run(spec)
    unassessed = world.ledger.choice.model_copy(update={"assessment": None})
    world.ledger, world.tasks = world.ledger.model_copy(update={"choice": unassessed}), []
    outcome = world.run(spec).outcome
    assert [task.kind for task in world.tasks] == ["select"]
    assert [policy.collapse for policy in outcome.portfolio if policy.collapse] == [
        "60% of its answers echo the prompt or loop a phrase, against 10% of the base model's"
    ]
