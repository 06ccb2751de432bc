"""The arithmetic of calibration, measurement and layout; no torch."""

import numpy as np
import pytest

from palm_engine.core.errors import InputError
from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.measurement import is_empty, is_repetitive, measure
from palm_engine.records.reports import MAX_REPORT_BYTES, Artifact, Response
from palm_engine.spec import Jobs
from palm_engine.store import Store
from palm_engine.training.checkpoints import Checkpoints, Effort
from palm_engine.training.layout import Layout
from tests.manifests import make_spec


def measured(rewards, kls, per_prompt=1, calibration=None, beta=0.5):
    responses = [
        Response(prompt="Why?", response="So.", rewards=list(row), kl=kl, tokens=2)
        for row, kl in zip(rewards, kls, strict=True)
    ]
    return measure(responses, per_prompt, calibration or Calibration.raw([1.0] * len(rewards[0])), beta)


def test_calibration_standardises_and_turns_costs_round():
    calibration = Calibration.fit([[1, 10], [3, 30], [5, 50]], [1.0, -1.0], min_max=False)

    assert calibration.scaled([[5, 50], [3, 10]]).tolist() == [[1, -1], [0, 1]]


def test_the_papers_scale_is_fixed_for_evaluation_by_the_base_models_range():
    calibration = Calibration.fit([[1, 10], [5, 50]], [1.0, -1.0], min_max=True)

    assert calibration.scaled([[1, 10], [4, 50]]).tolist() == [[0, 1], [0.75, 0]]


@pytest.mark.parametrize("column", [[0, 0, 0], [0.1 + 0.2, 0.3, 0.3], [-1e9, -1e9, -1e9]])
def test_a_reward_without_spread_is_not_divided_by(column):
    calibration = Calibration.fit(np.column_stack([[1e-9, 2e-9, 3e-9], column]), [1.0, -1.0], min_max=False)

    assert (calibration.flat, calibration.units) == ((1,), [pytest.approx(1e-9), -1])


def test_values_are_scaled_rewards_less_beta_kl_and_errors_are_over_prompts():
    calibration = Calibration(offsets=[1, 0], units=[2, -1])

    result = measured([[1, 0], [1, 2], [5, 2], [5, 0]], [0, 2, 4, 2], per_prompt=2, calibration=calibration)

    assert (result.rewards, result.errors, result.kl) == ([3, 1], [2, 0], 2)
    assert result.values == [0, -2]
    assert result.blocks == [[-0.5, -1.5], [0.5, -2.5]]


def test_errors_and_blocks_keep_a_group_of_prompts_together():
    rows = [("a", 1), ("b", 5), ("a", 1), ("b", 5)]
    responses = [Response(prompt="", response="", rewards=[x], kl=0, tokens=1, group=group) for group, x in rows]

    result = measure(responses, 1, Calibration.raw([1.0]), 0)

    assert (result.errors, result.blocks) == ([2], [[1], [5]])


def test_sixteen_objectives_fit_a_termination_message_with_room_for_text():
    rewards = -np.random.default_rng(0).random((400, 16)) * 1e-7
    artifact = Artifact(format="lora", location="policies/p0123456789ab/model", rank=512)

    result = measured(rewards, [0.0] * 400).model_copy(update={"artifact": artifact})

    assert len(result.blocks) == 8
    assert len(result.model_dump_json()) < MAX_REPORT_BYTES - 1000


def test_empty_and_repetitive_answers_are_told_from_short_ones():
    assert [is_empty(text) for text in ("", " \n", "...", "7", "是")] == [True, True, True, False, False]
    assert is_repetitive([4] * 8)
    assert is_repetitive([9, 8, *[1, 2, 3, 4] * 5])
    assert not is_repetitive([4, 4, 4])
    assert not is_repetitive([1, 2, 3, 4, 1, 2, 3, 5, 6, 7])


@pytest.mark.parametrize(
    ("jobs", "visible", "processes", "gpus"),
    [
        ({}, 0, 1, 0),
        ({"gpus": 0, "processes": 2}, 8, 2, 0),
        ({"gpus": 4}, 8, 4, 4),
        ({"gpus": 4}, 2, 2, 2),
        ({"gpus": 4, "rollouts": "vllm-server"}, 4, 3, 4),
        ({"gpus": 4, "rollouts": "vllm-colocate"}, 4, 4, 4),
    ],
)
def test_each_gpu_that_trains_gets_a_process(jobs, visible, processes, gpus):
    assert Layout.of(Jobs(**jobs), visible, {}) == Layout(processes=processes, gpus=gpus)


@pytest.mark.parametrize("jobs", [{"gpus": 2, "processes": 2}, {"gpus": 2, "rollouts": "vllm-server"}])
def test_too_few_gpus_are_refused(jobs):
    with pytest.raises(InputError, match="GPU"):
        Layout.of(Jobs(**jobs), 1, {})


def test_a_step_is_cut_into_equal_micro_batches_within_the_limit():
    spec = make_spec(training={"promptsPerStep": 12, "groupSize": 4}, jobs={"microBatchSize": 5})

    assert Layout(processes=3).micro_batches(spec) == (4, 4)
    assert Layout(nodes=2, processes=4).micro_batches(spec) == (3, 2)


def test_a_sharded_checkpoint_needs_every_pods_part_and_its_own_layout(tmp_path):
    store = Store(tmp_path / "store")
    pods = [Checkpoints(store, "p", Layout(nodes=2, node=node), zero_stage=2) for node in range(2)]
    for step, node in [(2, 0), (2, 1), (10, 0), (10, 1), (11, 0)]:
        (folder := tmp_path / "draft").mkdir()
        (folder / f"shard-{node}").touch()
        (folder / "state").write_text(f"of pod {node}")
        pods[node].publish(step, folder, Effort(seconds=step))

    assert pods[0].steps() == pods[1].steps() == [10, 2]
    fetched, effort = pods[1].fetch(10, tmp_path)
    assert effort.seconds == 10
    assert sorted(file.name for file in fetched.glob("shard-*")) == ["shard-0", "shard-1"]
    assert (fetched / "state").read_text() == "of pod 1"
    assert Checkpoints(store, "p", Layout(processes=2), zero_stage=2).steps() == []
