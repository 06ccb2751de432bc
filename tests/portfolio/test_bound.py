import numpy as np
import pytest
from scipy.stats import t as student

from benchmarks import bound_pools as pools
from benchmarks.bound import choose, in_rounds, true_gap
from palm_engine.portfolio import bound
from palm_engine.portfolio.assessment import Candidates, assess
from palm_engine.portfolio.bound import bound_leads, comparable_means, largest_bound
from palm_engine.portfolio.gains import Gains
from palm_engine.portfolio.rounds import Rounds, next_round
from palm_engine.records.estimates import RISK, Interval


def bound_of(scores, chosen):
    return largest_bound(bound_leads(scores, chosen))


def noisy(truth, prompts, noise=0.3, seed=0):
    return pools.normal("", np.array(truth, dtype=float), 0, noise).draw(np.random.default_rng(seed), prompts)


def test_with_one_competitor_it_is_the_paired_t_bound():
    scores = noisy([[0.0], [0.5]], 200)
    leads = scores[1, :, 0] - scores[0, :, 0]
    margin = student.ppf(0.95, 199) * leads.std(ddof=1) / np.sqrt(200)
    assert bound_of(scores, [0]) == pytest.approx(leads.mean() + margin, abs=0.03 * margin)


@pytest.mark.parametrize(
    ("pool", "prompts"),
    [
        (pools.lucky_survivor(20), 200),
        (pools.hidden_best(100, 3.6, 8), 100),
        (pools.right_or_wrong("nearly always right", 0.9, 0.99), 32),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_it_holds_where_the_measured_gap_does_not(pool, prompts):
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        scores, truth, chosen = choose(pool, pool.draw(rng, prompts))
        found.append([true_gap(scores, each, chosen) for each in (truth, scores.mean(axis=1))])
        found[-1].append(bound_of(scores, chosen))
    gap, measured, bounds = np.array(found).T
    assert (bounds >= gap).mean() >= 0.92
    assert (measured >= gap).mean() < 0.3
    assert (bounds >= measured).all()


def test_a_hard_prompt_adds_no_noise_and_the_unit_plays_no_part():
    scores = noisy(pools.arc(6), 100)
    difficulty = np.random.default_rng(1).normal(0, 50, (100, 2))
    expected = bound_of(scores, [1, 4])
    assert bound_of(scores + difficulty - difficulty.mean(axis=0), [1, 4]) == pytest.approx(expected, rel=1e-3)
    assert bound_of(scores * 1e200, [1, 4]) == pytest.approx(expected * 1e200, rel=1e-3)


def test_policies_that_never_disagreed_may_still_differ():
    passes = (np.random.default_rng(0).random((1, 50, 2)) < 0.9).astype(float)
    assert bound_of(np.repeat(passes, 2, axis=0), [0]) >= 3 / 50


def test_the_bound_for_too_many_corners_is_wider_than_the_usual_one(monkeypatch):
    scores = noisy(np.abs(np.random.default_rng(0).normal(size=(12, 4))), 200)
    scores[8:, 50:] = np.nan
    usual = [group.bound for group in bound_leads(scores, [0, 1, 2])]
    monkeypatch.setattr(bound, "_MOST_SIMULATED_CORNERS", 0)
    unsimulated = [group.bound for group in bound_leads(scores, [0, 1, 2])]
    monkeypatch.setattr(bound, "_MOST_CORNERS", 0)
    cornerless = [group.bound for group in bound_leads(scores, [0, 1, 2])]
    for narrow, middle, wide in zip(usual, unsimulated, cornerless, strict=True):
        assert narrow - 1e-3 <= middle <= wide < narrow + 0.3


def test_a_policy_that_was_left_out_is_not_flattered_by_easy_prompts():
    scores = np.array([0.0, -1.0])[:, None, None] + np.repeat([10.0, 0.0], 20)[None, :, None]
    scores[1, 20:] = np.nan
    assert comparable_means(scores).ravel().tolist() == [5, 4]


def test_rounds_double_and_share_the_risk():
    rounds = Rounds(32, 300)
    assert rounds.sizes == [32, 64, 128, 256, 300]
    assert sum(map(rounds.risk, rounds.sizes)) == pytest.approx(RISK)
    assert Rounds(64, 20).risk(20) == pytest.approx(RISK)


def test_the_next_round_is_for_the_policies_that_can_matter():
    def wanted(scores, chosen, target, most=1000):
        rounds = Rounds(50, most)
        return next_round(bound_leads(scores, chosen, rounds.risk), chosen, rounds, target)

    scores = noisy([[1, 0], [0, 1], [0.98, 0], [-1, -1]], 100)
    assert wanted(scores, [0, 1], 0.01) == {0: 200, 1: 200, 2: 200}
    assert wanted(scores, [0, 1], 0.5) == {}, "the target is met"
    assert wanted(scores, [0], 0.1) == {}, "no number of prompts can meet it"
    assert wanted(scores, [0, 1], 0.01, most=100) == {}, "the prompts have run out"
    scores[1, 50:] = np.nan
    assert wanted(scores, [0], 0.1, most=100) == {1: 100}, "a policy that was left out wrongly comes back"


def test_rounds_reach_the_target_with_few_answers():
    pool = pools.mostly_dominated()
    gap, found, answers = in_rounds(pool, pool.draw(np.random.default_rng(0), 2000), Rounds(32, 2000), 0.06, 0)
    assert gap <= found <= 0.06
    assert answers < 50 * 400


def test_the_gains_of_two_specialists():
    gains = Gains(noisy([[1, 0], [0, 1], [0.6, 0.6], [0.2, 0.2]], 2000), 3, [0, 1])
    assert gains.best_single == 2
    for gain, truth in ((gains.over(3), (0.3, 0.55, 0.8)), (gains.over_best_single(), (-0.1, 0.15, 0.4))):
        for interval, value in zip((gain.worst, gain.average, gain.best), truth, strict=True):
            assert value - 0.06 < interval.low <= value <= interval.high < value + 0.06


def test_the_luckiest_of_equal_policies_show_no_gain():
    pool, rng, shown = pools.normal("", np.zeros((20, 2)), 2), np.random.default_rng(0), []
    for _ in range(40):
        scores = pool.draw(rng, 60)
        gains = Gains(scores, 19, np.unique(scores[:19].mean(axis=1).argmax(axis=0)))
        shown += [gains.over(19).is_shown, gains.over_best_single().is_shown]
    assert np.mean(shown) <= 0.05


@pytest.mark.parametrize("most_corners", [20_000, 0])
def test_the_gain_over_the_best_reference_for_each_preference(most_corners, monkeypatch):
    monkeypatch.setattr(bound, "_MOST_CORNERS", most_corners)
    gain = Gains(noisy([[1, 0], [0, 1], [0.8, 0.8], [0.9, 0], [0, 0.9]], 2000), 5, [0, 1, 2]).over(3, 4)
    # The references are furthest behind between them, and closest where a specialist hands over.
    for interval, value in zip((gain.worst, gain.average, gain.best), (0.08, 0.165, 0.35), strict=True):
        assert value - 0.06 < interval.low <= value <= interval.high < value + 0.06


def test_the_gain_over_many_equal_references_allows_for_the_luckiest():
    pool, rng, held = pools.normal("", np.repeat([[1.0, 1.0], [0.5, 0.5]], 10, axis=0), 2), np.random.default_rng(0), []
    for _ in range(40):
        scores = pool.draw(rng, 150)
        gain = Gains(scores, 20, np.unique(scores.mean(axis=1).argmax(axis=0))).over(*range(10, 20))
        held += [each.low <= 0.5 <= each.high for each in (gain.worst, gain.average, gain.best)]
    assert np.mean(held) >= 0.95


def test_the_base_model_counts_among_the_untrained_policies_if_there_is_one():
    def estimates(scores, survivors, untrained, base=None):
        candidates = Candidates("abcd", "xy", comparable_means(scores), scores, scores, base_values=base)
        return assess(candidates, None, over=None, keep=survivors, untrained=untrained).estimates

    *pool, base = noisy([[1, 1], [0.6, 0], [0, 0.6], [0, 0], [0.7, 0.7]], 500)
    pool = np.array(pool)
    with_base, without = estimates(pool, [0], [1, 2], base), estimates(pool, [0], [1, 2])
    assert with_base.over_untrained.average.value == pytest.approx(with_base.over_base.average.value)
    assert (without.over_base, without.over_untrained.best.value) == (None, pytest.approx(0.7, abs=0.04))
    assert estimates(pool, [0], None, base).over_untrained is None
    assert estimates(pool, [1, 2], [1, 2, 3]).over_untrained.best == Interval(0, 0, 0)
    pool[2, 100:] = np.nan
    assert estimates(pool, [0], [1, 2], base).over_untrained is None
