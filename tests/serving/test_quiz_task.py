"""From the survivors' stored answers to the questions in the routes."""

import numpy as np
import pytest

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.inputs.prompts import Prompt, store_prompts
from palm_engine.plan import plan
from palm_engine.records.reports import Failure, Response, Responses
from palm_engine.runtime.performing import report_on
from palm_engine.serving.routes import routes_for
from palm_engine.store import Store, responses_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.quiz import MOST_BYTES, MOST_QUESTIONS
from tests.manifests import make_spec
from tests.plans import carry_out
from tests.serving.portfolios import THREE_WEIGHTS

SECTIONS = {"search": {"strategy": "list", "weights": [[1, 0], [0, 1]]}}
OFF, ON = make_spec(**SECTIONS), make_spec(**SECTIONS, serving={"quiz": True})
UNITS = [2.0, -5.0]
CONVERSATION = [{"role": role, "content": "Why?"} for role in ("user", "assistant", "user")]


def prepared(tmp_path, text=lambda survivor, prompt: f"Answer of {survivor}", count=200):
    """The plan before the quiz was asked for, the plan with it, and each stored answer's rewards."""
    store, generator = Store(tmp_path), np.random.default_rng(0)
    prompts = [Prompt([{"role": "user", "content": f"Prompt {number}"}]) for number in range(count)]
    prompts.append(Prompt(CONVERSATION))
    before = carry_out(OFF, evaluation_prompts=store_prompts(store, prompts))[0]
    waiting = plan(ON, before.ledger)
    (task,) = waiting.due
    assert (task.kind, waiting.outcome) == ("quiz", None)
    store.write(calibration_key(task.calibration), Calibration(offsets=[3, 1], units=UNITS))
    rewards = {}
    for survivor, policy in enumerate(before.outcome.portfolio):
        responses = []
        for number, prompt in enumerate(prompts):
            asked, answer = prompt.messages[-1]["content"], text(survivor, number)
            rewards[asked, answer] = generator.normal(0, 2, 2) if number < count else np.full(2, 9.0 * survivor)
            responses.append(Response(prompt=asked, response=answer, rewards=rewards[asked, answer], kl=1, tokens=3))
        store.write(responses_key(policy.task), Responses(responses=responses))
    report = report_on(Workspace(ON, store, tmp_path, scratch=tmp_path), task)
    return before, plan(ON, waiting.ledger.finished(task.id, report)), rewards


def quiz_in_routes(spec, outcome):
    return routes_for("demo", spec, outcome, dict.fromkeys(outcome.survivors, "http://127.0.0.1:1")).quiz


def test_turning_the_quiz_on_takes_one_light_task_and_changes_no_survivor(tmp_path):
    before, after, rewards = prepared(tmp_path)
    assert (after.due, after.outcome.survivors) == ([], before.outcome.survivors)
    questions = quiz_in_routes(ON, after.outcome)
    assert len(questions) == MOST_QUESTIONS
    for question in questions:
        first, second = (rewards[question.prompt, answer] for answer in question.answers)
        assert question.difference == pytest.approx((first - second) / UNITS / after.outcome.value_range, rel=1e-5)
    assert quiz_in_routes(OFF, plan(OFF, after.ledger).outcome) is None
    assert plan(make_spec(search=THREE_WEIGHTS, serving={"quiz": True}), after.ledger).outcome is None


def test_what_nobody_can_judge_is_not_shown(tmp_path):
    def text(survivor, prompt):
        return [" ", "x" * 20_000 + str(survivor), "The same", f"Fine {survivor}"][min(3, prompt // 10)]

    questions = prepared(tmp_path, text, 40)[1].outcome.quiz
    assert {frozenset(question.answers) for question in questions} == {frozenset(("Fine 0", "Fine 1"))}
    assert "Why?" not in [question.prompt for question in questions]


def test_long_answers_make_fewer_questions_and_none_is_cut(tmp_path):
    questions = prepared(tmp_path, lambda survivor, _: '"é\n' * 1000 + str(survivor))[1].outcome.quiz
    assert 0.9 * MOST_BYTES < sum(len(question.model_dump_json().encode()) for question in questions) <= MOST_BYTES
    assert {len(answer) for question in questions for answer in question.answers} == {3001}


def test_a_quiz_that_cannot_be_made_is_a_warning_and_the_portfolio_is_served(tmp_path):
    def in_an_empty_store(task):
        return task.kind == "quiz" and report_on(Workspace(ON, Store(tmp_path), tmp_path, scratch=tmp_path), task)

    planned, done = carry_out(ON, fail=in_an_empty_store)
    assert isinstance(planned.ledger.reports[done[-1].id], Failure)
    assert (planned.phase, planned.outcome.quiz) == ("Selected", None)
    assert [warning for warning in planned.outcome.warnings if "no quiz" in warning and "answers" in warning]
