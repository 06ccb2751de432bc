import json
from collections import Counter

import numpy as np
import pytest

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.records.curves import Curves, Step, curves_key, trend
from tests.hosted.scripted import completion, error, scripted
from tests.training.runs import DIGITS

SPY = """
import json, pathlib

def score(completions, completion_ids):
    scores = [len(each[0]["content"]) for each in completions]
    with pathlib.Path(__file__).with_name("seen.jsonl").open("a") as file:
        print(json.dumps([scores, [len(ids) for ids in completion_ids]]), file=file)
    return scores
"""
SHAPES = {
    "still improving": lambda x: 2 * x,
    "levelled off": lambda x: 4 * np.minimum(1, 3 * x),
    "getting worse": lambda x: 2 - 4 * np.abs(x - 0.5),
    "no clear gain": lambda x: 0 * x,
}


def curves_of(values):
    steps = [Step(step=n, rewards=[], kl=None, tokens=1, objective=y, logged={}) for n, y in enumerate(values, 1)]
    return Curves(steps=steps)


@pytest.mark.parametrize("word", SHAPES)
def test_the_word_fits_the_shape_of_noisy_curves(word):
    generator, shape = np.random.default_rng(0), SHAPES[word](np.linspace(0, 1, 200))
    words = Counter(trend(curves_of(shape + generator.normal(0, 0.3, 200))) for _ in range(100))
    assert words[word] >= 90, words


def test_the_word_admits_what_it_cannot_tell():
    assert trend(curves_of(range(11))) == "too short"
    assert trend(curves_of([0.1] * 50)) == "no clear gain"
    assert trend(curves_of([0] * 10 + [5, 7, 3, 5, 7, 3, 5, 7, 3, 5])) == "too noisy to tell"


def steps_of(runs, task):
    return runs.store.read(curves_key(task.policy), Curves).steps


@pytest.mark.slow
def test_each_step_holds_what_the_rewards_saw(runs):
    (runs.root / "spy.py").write_text(SPY)
    spy = {"name": "spy", "direction": "minimize", "python": {"function": "spy.py:score"}}
    runs = runs.changed(
        objectives=[spy, DIGITS, {"name": "unused", "builtin": {"name": "length"}}], search={"maxRuns": 99}
    )
    task, _ = runs.train((3, 1, 0))
    calls = map(json.loads, (runs.root / "seen.jsonl").read_text().splitlines())
    seen = [call for call in calls if len(call[0]) == 8]
    calibration, steps = runs.store.read(calibration_key(task.calibration), Calibration), steps_of(runs, task)
    assert [step.step for step in steps] == [1, 2, 3]
    for step, (scores, tokens) in zip(steps, seen, strict=True):
        assert (step.rewards[0], step.rewards[2], step.tokens) == (np.mean(scores), None, np.mean(tokens))
        gain = calibration.scaled([*step.rewards[:2], 0]) @ [0.75, 0.25, 0]
        assert step.objective == pytest.approx(gain - 0.05 * step.kl, abs=1e-4)
        assert step.logged["reward"] == pytest.approx(gain, abs=1e-4)
    assert steps[0].kl == pytest.approx(0, abs=1e-4)
    assert abs(steps[-1].kl) > 1e-3


@pytest.mark.slow
def test_a_run_goes_on_past_blocked_responses_once_they_have_a_score_and_counts_them(runs):
    def verdict(body):
        is_blocked = "What is rain?" in (text := body["messages"][0]["content"]) or "Tell me" in text
        return error(400, "", code="content_filter") if is_blocked else completion("B")

    with scripted(verdict) as server:
        judge = {"url": server.url, "model": "judge", "criterion": "Polite?"}
        runs = runs.changed(objectives=[DIGITS, {"name": "polite", "judge": judge}])
        failed = runs.tasks.trained((1, 1))
        failure = runs.do(failed)
        assert failure.permanent
        assert "judge.blockedScore: 0" in failure.message
        task, report = runs.changed(
            objectives=[DIGITS, {"name": "polite", "judge": judge | {"blockedScore": 0}}]
        ).train()
    assert task.id == failed.id
    assert report.rewards[1] == pytest.approx(0.9)
    evaluated, trained = report.warnings
    assert f"polite's judge blocked 1 of the 10 evaluated responses of {task.policy}" in evaluated
    assert f"polite's judge blocked 24 of the responses in the training of {task.policy}" in trained


@pytest.mark.slow
def test_a_resumed_run_has_each_step_once(runs, monkeypatch):
    monkeypatch.setattr("palm_engine.training.curves._WRITE_SECONDS", 0)
    runs = runs.changed(jobs={"checkpointSeconds": 0})
    task = runs.tasks.trained((1, 1))

    def crash(stage, done, total):
        if (stage, done) == ("training", 2):
            raise RuntimeError("the machine is gone")

    assert runs.do(task, crash).kind == "failure"
    assert len(steps_of(runs, task)) == 2
    runs.train()
    assert runs.steps_trained() == [1, 2, 3]
    unbroken = runs.elsewhere()
    unbroken.train()
    for ours, theirs in zip(steps_of(runs, task), steps_of(unbroken, task), strict=True):
        assert (ours.step, ours.rewards) == (theirs.step, theirs.rewards)
