"""The quiz: which pairs are kept, what is asked, and what it concludes."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

from palm_engine.portfolio.pairs import choose_pairs
from palm_engine.serving.router.interview import Quiz
from tests.serving.stand_ins import SCALED, questions_on_a_line

QUESTIONS = questions_on_a_line()


def take(rig, helpfulness, choices=()):
    """Every answer of the router to a person who never errs."""
    choices = list(choices)
    while True:
        step = rig.call("/v1/quiz", {"choices": choices}).document
        yield step
        if step["question"] is None:
            return
        threshold = int(step["question"]["prompt"].split()[1]) / 20
        choices.append({"question": step["question"]["id"], "answer": int(helpfulness < threshold)})


@pytest.mark.parametrize(("helpfulness", "policy"), [(0.12, "terse"), (0.42, "even"), (0.77, "kind")])
def test_a_few_picks_give_a_preference_that_routes_to_the_persons_policy(idle_rig, helpfulness, policy):
    rig = idle_rig.start(quiz=QUESTIONS)
    first, *_, last = steps = list(take(rig, helpfulness))
    assert (first["preference"], first["policy"]) == ({"Helpfulness": 0.5, "brevity": 0.5}, "even")
    assert first["question"].keys() == {"id", "prompt", "answers"}
    assert len({step["question"]["id"] for step in steps[:-1]}) == len(steps) - 1 <= 8
    assert last["preference"]["Helpfulness"] == pytest.approx(helpfulness, abs=0.07)
    assert sum(last["preference"].values()) == pytest.approx(1)
    assert not any(server.requests for server in rig.servers.values())
    by_field, by_model = rig.ask(None, preference=last["preference"]), rig.ask(last["model"])
    assert last["policy"] == by_field.document["model"] == by_model.document["model"] == policy


def test_any_router_can_take_the_next_request_and_the_order_of_picks_does_not_count():
    one, other = (Quiz(questions, list(SCALED.values())) for questions in (QUESTIONS, QUESTIONS[::-1]))
    picks = dict(zip(list(one.questions)[3::4], (0, 1, 0, 1), strict=True))
    assert one.step(picks) == other.step(dict(reversed(picks.items())))


def test_picks_that_contradict_each_other_throughout_still_give_a_preference():
    quiz = Quiz(QUESTIONS, list(SCALED.values()))
    step = quiz.step({question: number % 2 for number, question in enumerate(quiz.questions)})
    assert (step.question, step.preference) == (None, pytest.approx([0.5, 0.5], abs=0.1))


def test_it_is_off_unless_asked_for_and_needs_the_key(idle_rig):
    rig, key = idle_rig.start({"api_keys": b"k"}), {"x-api-key": "k"}
    off = rig.call("/v1/quiz", {}, key)
    assert (off.status, off.document["error"]["code"]) == (404, "quiz_off")
    rig.load(rig.routes(quiz=QUESTIONS))
    assert [rig.call("/v1/quiz", {}).status, rig.call("/v1/quiz", headers=key).status] == [401, 405]
    assert rig.call("/v1/quiz", b"", key).document["question"]
    rig.load(rig.routes(["even"], quiz=[]))
    assert rig.call("/v1/quiz", {}, key).document["question"] is None


def test_bad_picks_are_refused_and_none_is_dropped(idle_rig):
    rig = idle_rig.start(quiz=QUESTIONS)
    pick = {"question": rig.call("/v1/quiz", {}).document["question"]["id"], "answer": 0}
    bad = [{**pick, "answer": answer} for answer in (2, -1, True, "0", 0.5, None)] + [{"answer": 0}, [], None]
    bodies = [{"choices": [each]} for each in bad] + [{"choices": [pick, pick]}, {"choices": pick}, {"picks": [pick]}]
    assert {rig.call("/v1/quiz", body).document["error"]["code"] for body in bodies} == {"invalid_choices"}
    gone = rig.call("/v1/quiz", {"choices": [pick, {**pick, "question": "0123"}]})
    assert (gone.status, gone.document["error"]["code"]) == (400, "unknown_question")


def test_pairs_are_trade_offs_that_may_be_shown_and_fit():
    generator = np.random.default_rng(0)
    scores, sizes = generator.normal(0, 0.5, (3, 50, 3)), generator.uniform(1, 9, (3, 50))
    sizes[0, ::2] = np.inf
    pairs = choose_pairs(scores, sizes, 64, 200)
    differences = np.array([scores[a, prompt] - scores[b, prompt] for prompt, a, b in pairs])
    assert ((differences.max(axis=1) > 0) & (differences.min(axis=1) < 0)).all()
    assert 190 < sum(sizes[a, prompt] + sizes[b, prompt] for prompt, a, b in pairs) <= 200
    assert len({(prompt, frozenset(answers)) for prompt, *answers in pairs}) == len(pairs)
    assert {a < b for _, a, b in pairs} == {True, False}
    assert len(choose_pairs(scores, sizes, 5, np.inf)) == 5


@pytest.mark.parametrize("scores", [[[[1, 0]]], [[[1, 0]], [[1, 0]]], [[[1, 1]], [[0, 0]]]], ids=str)
def test_without_a_trade_off_there_is_no_question(scores):
    assert choose_pairs(np.array(scores, dtype=float), np.ones((len(scores), 1)), 64, np.inf) == []


@pytest.mark.parametrize(("objectives", "most"), [(2, 0.15), (3, 0.3)])
def test_five_picks_of_people_who_err_remove_most_of_the_defaults_loss(objectives, most):
    found = importlib.util.spec_from_file_location("quiz", Path(__file__).parents[2] / "benchmarks/quiz.py")
    found.loader.exec_module(benchmark := importlib.util.module_from_spec(found))
    totals = benchmark.losses(objectives, portfolios=2, people=300).sum(axis=0)
    assert totals[5] / totals[0] <= most
