import json

import pytest

from palm_engine.cli import main

RESULTS = "name,quality,latency,gpus\nbig,10,900,1\nsmall,0,100,1\nmiddle,8,260,1\nworse,7,300,1\ntwin,8,260,1\n"


@pytest.fixture
def palm(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results.csv").write_text(RESULTS)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


def test_grid_takes_fractions_and_prints_each_format(palm):
    code, out, _ = palm("grid --objectives 3 --mu 19/30 --alpha 1/5 -o json")
    assert (code, len(json.loads(out)["weights"])) == (0, 91)
    assert palm("grid --objectives 2 --alpha 1 -o csv")[1] == "w1,w2\n1.0,0.0\n0.0,1.0\n0.5,0.5\n"
    assert len(palm("grid --objectives 2")[1].splitlines()) == 11
    assert palm("grid --objectives 12 --mu 0.01 --count")[1] == "about 2.7e+25\n"


def test_prune_answers_with_pool_gaps(palm):
    code, out, err = palm("prune results.csv --max-policies 1 --minimize latency --sizes 5 -o json")
    answer = json.loads(out)
    assert (code, answer["policies"], answer["proven"]) == (0, ["middle"], True)
    assert (answer["epsilon"], answer["delta"], answer["perplexity"]) == pytest.approx((0.2, 0.2, 1))
    assert [size["epsilon"] for size in answer["sizes"]] == pytest.approx([0.2, 0.2, 0])
    assert "'gpus' is the same in every row" in err


def test_prune_by_target_gap_with_named_columns(palm):
    code, out, err = palm("prune results.csv --epsilon 0.1 --objectives quality,latency --minimize latency --keep twin")
    assert (code, err) == (0, "")
    assert [line.split() for line in out.split("\n\n")[1].splitlines()[1:]] == [
        ["big", "10", "900", "20.0%"],
        ["small", "0", "100", "20.0%"],
        ["twin", "8", "260", "60.0%"],
    ]


def test_prune_says_when_the_size_limit_defeats_the_target(palm):
    assert "was not reached" in palm("prune results.csv --epsilon 0.1 --max-policies 2 --minimize latency")[2]


def test_prune_numbers_rows_that_have_no_name(palm, shared_data, tmp_path):
    (tmp_path / "front.csv").symlink_to(shared_data / "fronts" / "deep_sea_treasure_concave.csv")
    assert json.loads(palm("prune front.csv --max-policies 4 -o json")[1])["policies"] == ["1", "10"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grid --objectives 1", "--objectives"),
        ("grid --objectives 2 --mu 1/0", "--mu"),
        ("grid --objectives 2 --alpha nan", "--alpha"),
        ("grid --objectives 12 --mu 0.01", "Raise mu or alpha"),
        ("grid --objectives 999999999999", "Raise mu or alpha"),
        ("prune results.csv --max-policies 0", "--max-policies"),
        ("prune results.csv --epsilon 5", "--epsilon"),
        ("prune results.csv --keep huge", "huge"),
        ("prune results.csv --minimize cost", "cost"),
    ],
)
def test_bad_input_exits_2_with_its_cause(palm, line, message):
    code, out, err = palm(line)
    assert (code, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) <= 2
