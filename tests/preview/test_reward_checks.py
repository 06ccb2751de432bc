"""The checks on groups whose right verdict is known; no torch."""

import numpy as np
import pytest

from palm_engine.core.errors import InputError
from palm_engine.evaluation.calibration import Calibration
from palm_engine.evaluation.reward_checks import Comparisons, find, warnings_about
from palm_engine.evaluation.samples import sampled_groups
from palm_engine.preview.front import best_of_group
from palm_engine.records.reports import Response
from palm_engine.spec import parse_spec
from palm_engine.store import Store
from tests.manifests import make_spec, spec_document

SHAPE = (16, 4)


def noise(seed, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def grouped(*columns, tokens=10, truncated=False):
    scores, tokens = np.stack(columns, axis=-1), np.broadcast_to(tokens, columns[0].shape)

    def response(rewards, count):
        rewards = [None if np.isnan(reward) else reward for reward in rewards]
        return Response(prompt="?", response="x" * count, rewards=rewards, kl=0, tokens=count, truncated=truncated)

    return [list(map(response, group, counts)) for group, counts in zip(scores, tokens.tolist(), strict=True)]


def found(*columns, signs=None, spec=None, **options):
    """The groups' responses stand in for calibration's."""
    groups, signs = grouped(*columns, **options), signs or [1.0] * len(columns)
    calibration = Calibration.fit(np.stack(columns, axis=-1).reshape(-1, len(columns)), signs, min_max=False)
    findings = find(groups, [response for group in groups for response in group], calibration, signs)
    return findings, warnings_about(findings, spec or make_spec(len(columns), search={"strategy": "adaptive"}))


@pytest.mark.parametrize("seed", range(0, 60, 3))
def test_sound_rewards_get_no_warning(seed):
    lengths = np.random.default_rng(seed).integers(1, 50, SHAPE)
    assert found(noise(seed), noise(seed + 1) > 1, np.exp(noise(seed + 2) / 2), tokens=lengths)[1] == []


def test_a_reward_that_reads_only_the_prompt_teaches_nothing_though_it_has_a_scale():
    by_prompt = np.repeat(noise(1, (16, 1)), 4, axis=1) * (1 + 1e-8 * noise(2))
    findings, (warning,) = found(noise(0), by_prompt)
    assert (findings.idle, findings.flat) == ([1], [])
    assert warning.startswith("b scored all responses to a prompt alike, in each of 16 groups, so it can teach nothing")


def test_a_constant_reward_is_put_down_to_the_cut_only_where_responses_are_cut_off():
    for truncated in (False, True):
        findings, (warning,) = found(np.zeros(SHAPE), noise(0), truncated=truncated)
        assert findings.idle == findings.flat == [0]
        assert ("100% of the base model's responses are cut off at training.maxTokens (256)" in warning) == truncated


def test_one_success_is_enough_to_teach_and_is_no_outlier():
    rare = np.zeros(SHAPE)
    rare[3, 1] = 1
    assert found(rare, noise(0))[1] == []
    rare[5, 0] = 0.1
    assert found(rare, noise(0))[1] == []
    rare[3, 1] = -1e4
    assert list(found(rare, noise(0))[0].outliers) == [0]


def test_a_missing_score_differs_from_no_other():
    column = np.where(noise(1) > 0, 1.0, np.nan)
    assert found(noise(0), column)[0].idle == [1]


@pytest.mark.parametrize(
    ("count", "start"), [(1, "One response, scored -10000, sets"), (3, "3 responses, up to -10000")]
)
def test_penalties_that_set_the_scale_are_named(count, start):
    column = noise(1)
    column[:count, 0] = -1e4
    findings, (warning,) = found(column, noise(0))
    assert warning.startswith(start)
    assert findings.outliers[0].factor == pytest.approx(column.std() / column[column > -1e4].std(), rel=0.05)


def test_a_score_too_large_to_scale_is_refused_by_name():
    with pytest.raises(InputError, match=r"objective 'digits' gave the score 1e\+200"):
        Calibration.fit([[1, 2], [2, 1e200], [3, 1]], [1.0, 1.0], min_max=False, names=["letters", "digits"])


def test_paying_for_length_alone_is_a_warning_unless_that_is_the_reward():
    lengths = np.random.default_rng(0).integers(1, 200, SHAPE)
    # Between prompts the score has nothing to do with length, and it is a cost.
    column = np.log(lengths) + 100 * noise(1, (16, 1))
    findings, (warning,) = found(noise(0), column, tokens=lengths, signs=[1.0, -1.0])
    assert findings.by_length == {1: -1}
    assert warning.startswith("b nearly always prefers the shorter")
    objectives = [{"name": name, "builtin": {"name": name}} for name in ("readability", "length")]
    spec = parse_spec(spec_document() | {"objectives": objectives})
    assert found(noise(0), column, tokens=lengths, spec=spec)[1] == []


def test_objectives_are_alike_by_their_order_within_groups_and_their_direction():
    first, hard = noise(0), 100 * noise(1, (16, 1))
    findings, (warning,) = found(first + hard, noise(2) + hard, -np.exp(first / 4), signs=[1.0, 1.0, -1.0])
    assert findings.alike == [[0, 2]]
    assert warning == "a and c rank responses alike, so there is little to trade off. Keep one of them."
    assert "One policy would do" in found(first, 2 * first)[1][0]
    assert found(first, -first)[0].alike == []
    assert found(first[:2], first[:2])[0].alike == [], "two groups are too few to tell"


def test_the_front_is_the_mean_of_each_groups_best_response():
    gain, other, cost = np.array([[[0, 3, 4], [1, 1, 1]], [[9, 9, 0], [0, 0, 0]], [[0, 1, 4], [5, 3, 3]]], dtype=float)
    groups, signs = grouped(gain, cost, other), [1.0, -1.0, 1.0]
    front = best_of_group(groups, Calibration.raw(signs), Comparisons(groups, signs))
    rewards = {tuple(point.weight): point.rewards for point in front.points}
    assert rewards[1, 0, 0] == [2.5, 3.5, 0]
    assert rewards[0, 1, 0] == [0.5, 1.5, 4.5]
    assert rewards[0.5, 0.5, 0] == rewards[0, 0, 1] == [2, 2, 4.5]
    assert front.base == pytest.approx([10 / 6, 16 / 6, 3])


@pytest.mark.parametrize(
    ("pays_in", "asked"),
    [(0, [(0, 16)]), (40, [(0, 16), (16, 32), (32, 64)]), (None, [(0, 16), (16, 32), (32, 64), (64, 100)])],
)
def test_groups_are_doubled_while_a_reward_has_not_varied_and_never_sampled_twice(tmp_path, pays_in, asked):
    spec, calls = make_spec(training={"groupSize": 2, "calibrationPrompts": 100}), []

    def sample(numbers):
        calls.append((numbers.start, numbers.stop))
        rare = np.array([[number == pays_in, 0] for number in numbers], dtype=float)
        return [response for group in grouped(rare, noise(0, rare.shape)) for response in group]

    first, second = (sampled_groups(Store(tmp_path), "name", spec, sample) for _ in range(2))
    assert (calls, len(first), second) == (asked, asked[-1][1], first)
