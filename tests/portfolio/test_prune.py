import doctest
import importlib
import json
import math

import numpy as np
import pytest

from benchmarks.bound_pools import arc
from palm_engine import InputError, prune, search
from palm_engine.cli import main
from palm_engine.portfolio.selection import gap_by_size, size_curve
from tests.portfolio.oracles import sphere

TRUTH = np.array([[1, 0], [0.8, 0.8], [0, 1], [0.3, 0.3]])


def noisy(truth=TRUTH, prompts=200, noise=0.3):
    return truth[:, None] + np.random.default_rng(0).normal(0, noise, (len(truth), prompts, truth.shape[1]))


def test_the_docstrings_example():
    assert tuple(doctest.testmod(importlib.import_module("palm_engine.portfolio.prune"))) == (0, 2)


def test_prompts_add_a_bound_and_change_nothing_else():
    scores = noisy()
    plain, bounded = (prune(each, max_policies=3, normalize=False) for each in (scores.mean(axis=1), scores))
    assert plain.chosen == bounded.chosen == (0, 1, 2)
    assert [bounded.route(weight) for weight in ([1, 0], [2, 2], [0, 1])] == [0, 1, 2]
    assert (plain.delta_bound, plain.confidence, bounded.confidence) == (None, None, 0.95)
    assert bounded.delta == plain.delta < bounded.delta_bound < 0.1
    assert prune(scores, max_policies=3, normalize=False).delta_bound == bounded.delta_bound


def test_it_selects_as_search_does():
    for options in ({"max_policies": 3}, {"epsilon": 0.01, "normalize": False}, {"method": "greedy", "epsilon": 0.1}):
        found = search(sphere, 2, strategy="uniform", max_runs=12, **options)
        weights = found.pool_weights if "method" in options else None
        pruned = prune(found.pool_values, weights=weights, **options)
        assert (pruned.chosen, pruned.delta) == (found.chosen, pytest.approx(found.delta))


@pytest.mark.parametrize(
    ("scores", "cause"),
    [(noisy(prompts=1), "at least 10"), (noisy(prompts=9), "at least 10"), (noisy(noise=0), "no policy's score")],
)
def test_scores_that_say_nothing_get_no_bound(scores, cause):
    result = prune(scores, max_policies=2)
    assert (result.delta_bound, result.gain_over_best_single) == (math.inf, None)
    assert sum(cause in warning for warning in result.warnings) == 1


def test_the_prompts_that_it_asks_for_reach_the_target_if_they_score_alike():
    needed = prune(noisy(), max_policies=1, target_bound=0.22, normalize=False).prompts_needed
    assert needed > 200
    more = np.tile(noisy(), (1, math.ceil(needed / 200), 1))[:, :needed]
    # Exact copies would count as one prompt.
    more += np.random.default_rng(0).normal(0, 1e-9, more.shape)
    assert prune(more, max_policies=1, normalize=False).delta_bound == pytest.approx(0.22, abs=0.01)
    hopeless = prune(noisy(), max_policies=1, target_bound=0.1)
    assert hopeless.prompts_needed is None
    assert any("let more policies survive" in warning for warning in hopeless.warnings)


def test_a_collapsed_policy_moves_only_the_pools_scale():
    collapsed = np.vstack([arc(9), [-6, -6]])
    clean, stretched, front = prune(arc(9)), prune(collapsed), prune(collapsed, scale="front")
    assert len(stretched.chosen) == 1 < len(clean.chosen)
    assert "7.0 times" in stretched.warnings[0]
    assert (front.chosen, front.delta, front.warnings) == (clean.chosen, clean.delta, ())
    assert "no range" in prune([[1, 1], [0, 0]], scale="front").warnings[0]


def test_a_front_that_is_no_wider_than_the_noise_is_called_so():
    scores = noisy(np.array([[1, 1], [1, 1], [0, 0]]))
    scores[:2] += np.array([[1.01, 1], [1, 1.01]])[:, None] - scores[:2].mean(axis=1, keepdims=True)
    warned = ["within its error" in " ".join(prune(scores, scale=scale).warnings) for scale in ("pool", "front")]
    assert warned == [False, True]


def test_search_takes_the_fronts_scale():
    def oracle(weight):
        return [-6, -6] if abs(weight[0] - 0.5) < 1e-6 else sphere(weight)

    stretched, front = (search(oracle, 2, strategy="uniform", max_runs=9, scale=scale) for scale in ("pool", "front"))
    sound = np.delete(front.pool_values, front.pool_values[:, 0].argmin(), axis=0)
    assert front.delta == pytest.approx(prune(sound).delta)
    assert len(stretched.chosen) < len(front.chosen)
    assert front.values[front.route([1, 0]), 0] == front.values[:, 0].max()


def test_floors_leave_out_policies_from_the_choice_and_the_gap():
    result = prune(noisy(), floors={1: "base"}, base=3, max_policies=2)
    assert (result.qualified, result.chosen, result.delta) == ((1, 2, 3), (1, 2), 0)
    assert result.gain_over_base.worst.low > 0
    assert prune(noisy(), floors={1: 0.5}, base=3, max_policies=2).gain_over_base.is_shown
    assert prune([[0.1 + 0.7, 0], [0, 1]], floors={0: 0.8}).chosen == (0,)
    barely = noisy()[1, :, 1].mean() - 0.001
    assert "only within the noise by row 1" in " ".join(prune(noisy(), floors={1: barely}).warnings)


def test_one_warning_names_all_survivors_that_cannot_be_told_apart():
    warnings = prune(noisy(np.zeros((30, 4))), epsilon=0, base=0).warnings
    for cause in ("told apart", "within its error", "shows no gain"):
        assert sum(cause in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([[[1, 2], [3, np.nan]]], {}, r"values\[0, 1, 1\] is nan"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), {}, r"values\[1, 0\]"),
        ([[[1, 2], [3, 4]], [[1, 2]]], {}, "no cell may be missing"),
        ([1, 2], {}, "shape"),
        (noisy() * 1e307, {}, "too large"),
        (np.empty((3, 0, 2)), {}, "at least one of each"),
        (TRUTH, {"floors": {0: 2}}, "misses the floor on objective 0 .at least 2. by 1"),
        (TRUTH, {"floors": {0: 0.9, 1: 0.9}}, "not all by one"),
        (TRUTH, {"floors": {0: "base"}}, "needs base"),
        (TRUTH, {"floors": {2: 0}}, "from 0 to 1"),
        (TRUTH, {"keep": [4]}, "from 0 to 3"),
        (TRUTH, {"scale": "best"}, "pool, front"),
        (TRUTH, {"target_bound": 0.1}, "prompts"),
        (TRUTH, {"method": "greedy"}, "weights"),
    ],
)
def test_mistakes_are_named(values, options, message):
    with pytest.raises(InputError, match=message):
        prune(values, **options)


def test_the_size_curve_ends_with_its_time_but_sizes_that_were_asked_for_do_not():
    assert len(size_curve(arc(40), 30, 1e-9)) == 8
    assert len(gap_by_size(arc(40), 12, 1e-9)) == 12


@pytest.fixture
def long_table(tmp_path):
    path = tmp_path / "scores.csv"
    rows = [
        f"{name},q{prompt},{helpful!r},{-harmless!r}"
        for name, scores in zip(["bold", "even", "safe", "<sft>"], noisy().tolist(), strict=True)
        for prompt, (helpful, harmless) in enumerate(scores)
    ]
    path.write_text("\n".join(["policy,prompt,helpful,harm", *rows]))
    return [str(path), "--by-prompt", "prompt", "--minimize", "harm", "--max-policies", "2", "--base", "<sft>"]


def test_the_command_gives_the_functions_bound(long_table, capsys):
    expected = prune(noisy(), max_policies=2, base=3, floors={1: 0.5}, scale="front")
    assert main(["prune", *long_table, "--floor", "harm=-0.5", "--scale", "front", "--sizes", "2", "-o", "json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["policies"] == answer["qualified"] == answer["sizes"][1]["policies"] == ["even", "safe"]
    assert (answer["delta_bound"], answer["confidence"]) == (pytest.approx(expected.delta_bound), 0.95)
    assert answer["gain_over_base"]["average"]["low"] == pytest.approx(expected.gain_over_base.average.low)
    assert main(["prune", *long_table]) == 0
    assert capsys.readouterr().out.startswith("Serve 2 of 4 policies: ")


@pytest.mark.parametrize(
    ("floor", "message"),
    [("harm=-5", "no policy meets the floors"), ("hram=1", "helpful, harm"), ("harm=low", "a number or 'base'")],
)
def test_the_command_refuses_a_floor(long_table, capsys, floor, message):
    assert main(["prune", *long_table, "--floor", floor]) == 2
    assert message in capsys.readouterr().err


def test_the_report_of_a_long_table_draws_the_uncertainty(long_table, tmp_path):
    assert main(["report", *long_table, "--floor", "harm=base", "-o", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.index('id="gap-bound"') < page.index('id="pool-gap"')
    assert page.count("as measured and with its confidence interval") == 3
    assert (page.count("Misses a floor"), page.count("<small>± "), "<sft>" in page) == (1, 10, False)
