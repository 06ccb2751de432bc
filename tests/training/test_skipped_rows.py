"""An objective that gives None for the prompts that it does not apply to."""

import json

import numpy as np
import pytest

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.records.curves import Curves, curves_key
from tests.training.runs import DIGITS, TOPICS, distance

pytestmark = pytest.mark.slow

CODE = """
def some(completions, task, **kwargs):
    return [100 + len(text) if kind == "length" else None for text, kind in zip(completions, task)]

def constant_elsewhere(completions, task, **kwargs):
    return [score or 7 for score in some(completions, task)]

def none(completions, **kwargs):
    return [None] * len(completions)

def by_response(completions, **kwargs):
    return [len(text) if len(text) % 2 else None for text in completions]
"""


@pytest.fixture
def mixed(runs):
    (runs.root / "mine.py").write_text(CODE)
    for name in ("train", "evaluation"):
        rows = [{"prompt": f"{name}: {topic}", "task": ["length", "other"][n % 2]} for n, topic in enumerate(TOPICS)]
        (runs.root / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    runs = runs.changed(prompts={name: [{"file": f"{name}.jsonl"}] for name in ("train", "evaluation")})
    return lambda function, **changes: runs.changed(
        objectives=[{"name": "mine", "python": {"function": f"mine.py:{function}", "arguments": "trl"}}, DIGITS],
        **changes,
    )


@pytest.mark.parametrize("scale", ["calibrated", "batch"])
def test_skipped_rows_are_left_out_of_the_mean_and_add_nothing_to_the_value(mixed, scale):
    runs = mixed("some", training={"rewardScale": scale})
    task, report = runs.train()
    responses = runs.responses(task)
    assert [each.rewards[0] is None for each in responses] == [False, True] * 5
    scores = np.array([each.rewards[0] for each in responses[::2]])
    assert report.rewards[0] == pytest.approx(scores.mean())
    assert report.errors[0] == pytest.approx(scores.std(ddof=1) / np.sqrt(5), rel=0.06)
    calibration = runs.store.read(calibration_key(task.calibration), Calibration)
    assert calibration.offsets[0] > 100
    gain = ((scores - calibration.offsets[0]) / calibration.units[0]).sum() / 10
    assert report.values[0] == pytest.approx(gain - 0.05 * report.kl, abs=1e-5)
    trained = [step.rewards[0] for step in runs.store.read(curves_key(task.policy), Curves).steps]
    assert all(score is None or score > 100 for score in trained)
    assert any("does not apply to" in warning for warning in runs.do(runs.tasks.base()).warnings)


def test_a_skipped_prompt_teaches_nothing_about_that_objective(mixed):
    skipping, constant = (mixed(name, training={"rewardScale": "raw"}) for name in ("some", "constant_elsewhere"))
    assert distance(skipping.parameters(skipping.train()[0]), constant.parameters(constant.train()[0])) < 1e-3


@pytest.mark.parametrize("scale", ["calibrated", "raw"])
def test_an_objective_that_applies_to_nothing_fails_by_name(mixed, scale):
    runs = mixed("none", training={"rewardScale": scale})
    report = runs.do(runs.tasks.base())
    assert (report.kind, report.permanent) == ("failure", True)
    assert "objective 'mine' applies to 0 of" in report.message


def test_skipping_by_the_response_draws_a_warning(mixed):
    for function, warnings in (("by_response", 1), ("some", 0)):
        runs = mixed(function, training={"learningRate": 0.1})
        runs.do(runs.tasks.base())
        assert sum("decide None by the prompt" in warning for warning in runs.train()[1].warnings) == warnings
