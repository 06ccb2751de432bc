"""The mathematics of comparing two releases. benchmarks/promotion.py has the rates at which it holds one."""

import numpy as np
import pytest

from palm_engine.portfolio.comparison import Side, compare
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.weights import random_weights

FRONT = np.array([[1.0, 0.0], [0.7, 0.7], [0.0, 1.0]])


def side(means, seed, routing=None, prompts=300, noise=0.3):
    scores = means[:, None] + np.random.default_rng(seed).normal(0, noise, (len(means), prompts, means.shape[1]))
    return Side(scores, means if routing is None else routing)


def change(old, new, groups=None):
    return compare(old, new, groups or Groups.independent(old.scores.shape[1]))


def test_a_release_has_no_gain_over_itself():
    found = change(side(FRONT, 0), side(FRONT, 0))
    assert not found.is_worse
    assert {value for each in vars(found.gain).values() for value in vars(each).values()} == {0.0}


def test_a_loss_for_a_few_preferences_is_found_though_the_average_gains():
    new = np.array([[1.1, 0.1], [0.8, 0.8], [0.0, 0.8]])
    found = change(side(FRONT, 0), side(new, 1))
    assert found.is_worse
    assert found.gain.average.low > 0
    assert found.worst.weight.tolist() == [0, 1]
    assert found.gain.worst.low < -0.2 < found.gain.worst.high


def test_a_clear_loss_that_is_negligible_holds_nothing():
    found = change(side(FRONT, 0, noise=0.001), side(FRONT - 0.01, 1, noise=0.001))
    assert (found.gain.best.high < 0, found.is_worse) == (True, False)


def test_each_side_routes_as_it_would_when_serving():
    """The same policies, of which the new release sends every caller to the wrong one."""
    corners = np.eye(2)
    assert change(side(corners, 0), side(corners, 0, routing=corners[::-1])).gain.worst.value < -0.9


def test_a_border_that_both_sides_share_is_no_region():
    """There the old release's first policy would meet the new one's second, which no caller ever sees."""
    means, routing = np.array([[1.0, 0.9], [0.0, 0.1]]), np.eye(2)
    found = change(side(means, 0, routing), side(means, 1, routing))
    assert abs(found.gain.worst.value) < 0.1


@pytest.mark.parametrize("objectives", [1, 2, 3, 5, 12])
def test_no_preference_lies_outside_the_worst_and_the_best(objectives):
    rng = np.random.default_rng(objectives)
    old, new = (side(rng.random((4, objectives)), seed, rng.random((4, objectives)), prompts=30) for seed in (0, 1))
    weights = random_weights(objectives, 5000, 7) if objectives > 1 else np.ones((1, 1))
    was, now = (each.scores.mean(axis=1)[(weights @ each.routing.T).argmax(axis=1)] for each in (old, new))
    gains, found = (weights * (now - was)).sum(axis=1), change(old, new).gain
    slack = 0.05 if objectives == 12 else 1e-9
    assert found.worst.value - slack <= gains.min() <= gains.max() <= found.best.value + slack
    assert found.average.value == pytest.approx(gains.mean(), abs=0.02)


def test_prompts_of_one_group_count_once():
    old, new = (side(FRONT, seed, prompts=15) for seed in (0, 1))
    copies = [each._replace(scores=each.scores.repeat(20, axis=1)) for each in (old, new)]
    named, ignored = change(*copies, Groups(np.arange(300) // 20)).gain.average, change(*copies).gain.average
    assert named.high - named.low > 4 * (ignored.high - ignored.low)
