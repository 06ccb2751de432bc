"""No response is sampled twice."""

import pytest

from palm_engine.evaluation import evaluator
from palm_engine.store.workspace import Stopped
from tests.training.runs import TOPICS

pytestmark = pytest.mark.slow


def sampled(runs, task):
    """How many responses the task sampled."""
    runs.stages.clear()
    assert runs.do(task).kind == "measurement"
    return max((total for stage, _, total in runs.stages if stage == "evaluating"), default=0)


def texts(runs, task):
    return [(response.prompt, response.response) for response in runs.responses(task)]


def test_an_evaluation_grows_by_its_new_responses_and_ends_as_one_from_the_start_would(runs):
    more = runs.changed(evaluation={"samplesPerPrompt": 2})
    first = runs.tasks.of(runs.tasks.base().recipe, 4)

    counts = [sampled(runs, first), sampled(runs, runs.tasks.base()), sampled(more, more.tasks.base())]

    assert counts == [4, len(TOPICS) - 4, len(TOPICS)]
    fresh = more.elsewhere()
    assert sampled(fresh, fresh.tasks.base()) == 2 * len(TOPICS)
    assert texts(more, more.tasks.base()) == texts(fresh, fresh.tasks.base())
    reseeded = runs.changed(evaluation={"seed": 1})
    assert sampled(reseeded, reseeded.tasks.base()) == len(TOPICS)


def test_a_stopped_evaluation_keeps_its_finished_parts(runs, monkeypatch):
    monkeypatch.setattr(evaluator, "RESPONSES_PER_PART", 3)
    task = runs.tasks.base()

    def stop_in_the_third_part(stage, done, _):
        if stage == "evaluating" and done > 6:
            raise Stopped

    with pytest.raises(Stopped):
        runs.do(task, stop_in_the_third_part)

    assert sampled(runs, task) == len(TOPICS) - 6
    assert not [name for name in runs.store.names(f"results/{task.id}") if name.startswith("part-")]


def test_a_result_says_what_sampled_its_rollouts(runs):
    assert runs.train()[1].rollouts == ["transformers"]
