import json

import numpy as np
import pytest
from scipy.stats import t as student

import palm_engine
from benchmarks import bound_pools as pools
from benchmarks.bound_groups import ARC, equal, grouped, trial, uniform
from palm_engine.cli import main
from palm_engine.portfolio.bound import bound_leads, largest_bound
from palm_engine.portfolio.groups import Groups, copies


def drawn(pool=ARC, prompts=200):
    return pool.draw(np.random.default_rng(0), prompts)


@pytest.mark.parametrize("labels_of", [equal(100), uniform], ids=["20 of 100", "1 to 100"])
def test_the_bound_and_the_gain_hold_where_ignoring_the_groups_fails(labels_of):
    rng = np.random.default_rng(0)
    gap, ignoring, bound, gain_holds = np.array([trial(ARC, labels_of(rng), 0.3, rng) for _ in range(30)]).T
    assert (ignoring >= gap).mean() < 0.5
    assert min((bound >= gap).mean(), gain_holds.mean()) >= 0.93


def test_equal_groups_count_as_their_means():
    labels = np.random.default_rng(0).permutation(400) // 20
    scores = grouped(ARC, labels, 0.3, np.random.default_rng(0))
    means = np.stack([scores[:, labels == label].mean(axis=1) for label in range(20)], axis=1)
    found, expected = (
        palm_engine.prune(each, max_policies=3, base=4, floors={0: 0.3}, groups=groups)
        for each, groups in ((scores, [f"passage {label}" for label in labels]), (means, None))
    )
    assert found.delta_bound == pytest.approx(expected.delta_bound, rel=0.03)
    assert found.gain_over_base.average.low == pytest.approx(expected.gain_over_base.average.low, rel=0.05)
    assert found.warnings == expected.warnings != ()
    assert "from 400 prompts in 20 groups" in str(found.estimates.bound)


def test_few_unequal_groups_get_students_margin_with_satterthwaites_freedom():
    sizes = np.array([60, 40, 30, 20, 10, 10, 10, 5, 5, 5, 4, 1])
    labels, shares = np.repeat(np.arange(12), sizes), sizes / 200
    groups = Groups(labels)
    # The variance is a quadratic form in the groups' own errors, whose matrix gives its mean and its freedom.
    residuals = groups.residuals(np.eye(12)[:, labels, None])[:, :, 0]
    form = residuals @ residuals.T
    assert shares @ shares <= np.trace(form) < 1.2 * shares @ shares
    assert groups.freedom == pytest.approx(np.trace(form) ** 2 / np.trace(form @ form))
    assert groups.freedom < 5
    scores = grouped(pools.normal("", np.array([[0.0], [2.0]]), 1), labels, 1.0, np.random.default_rng(0))
    (leads,) = bound_leads(scores, [0], groups=groups)
    assert leads.margin == pytest.approx(student.ppf(0.95, groups.freedom), rel=0.05)


def test_groups_of_one_change_nothing():
    plain, named = (palm_engine.prune(drawn(), max_policies=3, groups=each) for each in (None, np.arange(200)))
    assert (named.estimates, named.warnings) == (plain.estimates, plain.warnings)


def test_a_policy_that_was_left_out_is_compared_on_the_groups_that_it_answered():
    labels = np.arange(400) % 25
    scores = grouped(ARC, labels, 0.5, np.random.default_rng(0))
    first = largest_bound(bound_leads(scores[:, :100], [0], groups=Groups(labels[:100])))
    scores[1:, 100:] = np.nan
    assert largest_bound(bound_leads(scores, [0], groups=Groups(labels))) == pytest.approx(first)


@pytest.mark.parametrize("count", [1, 9])
def test_too_few_groups_allow_no_bound(count):
    result = palm_engine.prune(drawn(), max_policies=3, floors={0: 0}, groups=np.arange(200) % count)
    assert result.delta_bound == np.inf
    assert f"at least 10 groups of prompts, not {count}" in " ".join(result.warnings)


@pytest.mark.parametrize("pool", [ARC, pools.right_or_wrong("right or wrong", 0.3, 0.8)], ids=lambda pool: pool.name)
def test_copies_do_not_narrow_the_bound(pool):
    scores = drawn(pool, 60)
    once, repeated = (palm_engine.prune(np.tile(scores, (1, times, 1)), max_policies=3) for times in (1, 10))
    assert repeated.delta_bound == pytest.approx(once.delta_bound, rel=0.03)
    assert "540 of 600 prompts repeat all the scores of another" in repeated.warnings[0]


def test_copies_join_the_groups_that_they_are_in():
    scores = drawn()
    scores[:, [10, 20]] = scores[:, [0]]
    assert palm_engine.prune(scores, groups=np.arange(200) // 10).estimates.bound.groups == 18


def test_scores_that_are_equal_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    at_the_limit = drawn()
    at_the_limit[:, ::3] = 0
    coarse = [drawn(pools.right_or_wrong("", *rates), 2000) for rates in ((0.3, 0.8), (0.9, 0.99))]
    for scores in (at_the_limit, *coarse, coarse[0][:2], rng.integers(1, 6, (3, 2000, 2)) - rng.random((3, 1, 1))):
        assert copies(scores).are_single_prompts


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (range(199), "each of the 200 prompts, not 199"),
        ("a" * 200, "in their order"),
        (7, "one label"),
        (np.zeros((200, 2)), "one label"),
        ([1] * 199 + [None], r"groups\[199\] is None"),
        (np.full(200, np.nan), r"groups\[0\] is nan"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(palm_engine.InputError, match=message):
        palm_engine.prune(drawn(), groups=groups)


def test_groups_need_prompts():
    with pytest.raises(palm_engine.InputError, match="groups needs values with the shape"):
        palm_engine.prune(np.eye(2), groups=[0, 1])


def long_table(path, scores, name_of=str, last_group=None):
    """With 20 passages, whose rows are mixed."""
    rows = [
        [f"m{policy}", name_of(prompt), prompt % 20, *scores[policy, prompt]]
        for policy, prompt in np.ndindex(scores.shape[:2])
    ]
    rows[-1][2] = rows[-1][2] if last_group is None else last_group
    path.write_text("\n".join(["model,prompt,passage,a,b", *(",".join(map(str, row)) for row in rows)]))
    return str(path)


@pytest.mark.parametrize("name_of", [str, lambda prompt: prompt // 20], ids=["unique", "numbered in each group"])
def test_the_command_takes_groups_from_a_column(tmp_path, capsys, name_of):
    labels = np.arange(200) % 20
    scores = grouped(ARC, labels, 0.5, np.random.default_rng(0))
    table = long_table(tmp_path / "scores.csv", scores, name_of)
    options = ["--by-prompt", "prompt", "--by-group", "passage", "--max-policies", "3"]
    assert main(["prune", table, *options, "-o", "json"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert (found["objectives"], found["prompts"], found["groups"]) == (["a", "b"], 200, 20)
    assert found["delta_bound"] == pytest.approx(palm_engine.prune(scores, max_policies=3, groups=labels).delta_bound)
    assert "--by-group" not in err
    assert main(["report", table, *options, "--output", str(tmp_path / "report.html")]) == 0
    assert "200 prompts in 20 groups" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_command_warns_of_a_column_that_suggests_groups(tmp_path, capsys):
    table = long_table(tmp_path / "scores.csv", drawn())
    assert main(["prune", table, "--by-prompt", "prompt", "--objectives", "a,b"]) == 0
    assert "'passage' has the same value for several prompts" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("last_group", "options", "message"),
    [
        (3, "--by-prompt prompt", "the prompt '199' is in the groups '19' and '3'"),
        ("", "--by-prompt prompt", "give the prompt a group"),
        (None, "--by-prompt prompt --id passage", "name it once"),
        (None, "", "--by-group needs a score for each prompt"),
    ],
)
def test_the_command_refuses_bad_groups(tmp_path, capsys, last_group, options, message):
    table = long_table(tmp_path / "scores.csv", drawn(), last_group=last_group)
    assert main(["prune", table, "--by-group", "passage", *options.split()]) == 2
    assert message in capsys.readouterr().err
