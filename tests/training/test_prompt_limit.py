"""An edit of `prompts.maxTokens` retrains only if it changes the training prompts."""

import pytest

from palm_engine.runtime.performing import report_on
from palm_engine.tasks import TakeInventory

pytestmark = pytest.mark.slow


def names_in_the_store(runs, limit):
    runs = runs.changed(prompts={"maxTokens": limit})
    return report_on(runs.workspace(), TakeInventory(id="i", sources=runs.sources)).names


def test_a_limit_that_no_training_prompt_is_near_names_the_same_runs(runs):
    first = runs.tasks.names
    assert runs.do(runs.tasks.base()).kind == "measurement"

    for limit in (200, 5000):
        names = names_in_the_store(runs, limit)
        assert (names.setup, names.calibration) == (first.setup, first.calibration)
        # It may let other evaluation prompts in.
        assert names.evaluation != first.evaluation
    assert names_in_the_store(runs, 1024) == first
    assert names_in_the_store(runs, 5).setup != first.setup
