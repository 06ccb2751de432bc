"""Reading a team's labels, and a reward's agreement with them; no torch."""

import json
import math

import numpy as np
import pytest
from scipy.stats import binomtest, mannwhitneyu

from palm_engine.core.errors import InputError
from palm_engine.inputs.prompts import Prompt
from palm_engine.inputs.prompts.options import Options
from palm_engine.preview.agreement import agreement
from palm_engine.preview.labels import MOST_LABELS, Label, Labels, read_labels


def user(text):
    return {"role": "user", "content": text}


def assistant(text):
    return {"role": "assistant", "content": text}


@pytest.fixture
def read(tmp_path):
    def read(rows, options=Options(parser=3), system=None):  # noqa: B008
        is_text = isinstance(rows, str)
        file = tmp_path / ("labels.csv" if is_text else "labels.jsonl")
        file.write_text(rows if is_text else "\n".join(map(json.dumps, rows)), encoding="utf-8")
        return read_labels(str(file), options, system)

    return read


@pytest.mark.parametrize(
    "rows",
    [
        [{"prompt": "Why?", "chosen": " Because.", "rejected": "No."}],
        [{"prompt": [user("Why?")], "chosen": [assistant("Because.")], "rejected": [assistant("No.")]}],
        [{"chosen": [user("Why?"), assistant("Because.")], "rejected": [user("Why?"), assistant("No.")]}],
        [{"prompt": "Why?", "chosen": [user("Why?"), assistant("Because.")], "rejected": assistant("No.")}],
        [{"chosen": "\n\nHuman: Why?\n\nAssistant: Because.", "rejected": "\n\nHuman: Why?\n\nAssistant: No."}],
        "\ufeffOur labels\n\nPrompt;Chosen;Rejected\r\nWhy?;Because.;No.\r\n;;\r\n",
        f'prompt,chosen,rejected\nWhy?,"{[assistant("Because.")]}",No.\n',
    ],
)
def test_every_shape_of_a_pair_gives_the_same(read, rows):
    (label,) = read(rows).rows
    assert (label.prompt.messages, label.good, label.bad) == ([user("Why?")], "Because.", "No.")


@pytest.mark.parametrize(("up", "down"), [(True, False), (1, 0), (1.0, -1.0), ("TRUE", " False"), ("👍", "👎")])
def test_thumbs_are_read_however_they_are_spelt(read, up, down):
    labels = read([{"prompt": "Why?", "completion": text, "label": label} for text, label in (("a", up), (7, down))])
    assert ([(row.good, row.bad) for row in labels.rows], labels.are_pairs) == ([("a", None), (None, "7")], False)


def test_a_response_that_looks_like_data_or_a_conversation_stays_whole(read):
    texts = ['[{"name": "x"}]', "User: hi\nAssistant: hello"]
    (label,) = read([{"prompt": "Write it.", "chosen": texts[0], "rejected": texts[1]}]).rows
    assert [label.good, label.bad] == texts


def test_a_prompt_keeps_what_the_rewards_read(read):
    row = {"prompt": "1 + 1?", "chosen": "2", "rejected": "3", "answer": "2", "level": 5}
    (label,) = read([row], Options(keep_columns=True), "Be brief.").rows
    assert label.prompt.messages == [{"role": "system", "content": "Be brief."}, user("1 + 1?")]
    assert (label.prompt.answer, label.prompt.columns["level"]) == ("2", 5)


def test_rows_that_say_nothing_are_left_out_and_counted(read):
    labels = read("prompt,chosen,rejected\nA?,x,y\nB?,x,x\nC?,,y\nD?,x,\n")
    assert [row.place for row in labels.rows] == ["line 2"]
    same, lacking = labels.warnings
    assert same.endswith("line 3: the row was left out, as its two responses are the same; correct or remove it")
    assert lacking.endswith("line 4 and 1 more: the row lacks a response, and was left out; give it one or remove it")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("prompt,completion,label\nA?,x,1\nB?,y,4\n", "line 3: the label '4' is not a thumb up or down"),
        ("prompt,completion,label\nA?,x,1\nB?,y,1\n", "every label is true"),
        ("prompt,response,rating\nA?,x,1\n", "has 'prompt', 'response', 'rating'; give the columns prompt, chosen"),
        ("chosen,rejected\nx,y\n", "add a column 'prompt'"),
        ("prompt,chosen,rejected\nA?,x,x\n", "holds no labels\n.*are the same"),
        ([{"prompt": "A?", "chosen": [user("x")], "rejected": "y"}], "does not end with a message of the assistant's"),
        ([{"prompt": "A?", "chosen": "x", "rejected": "y"}, {"prompt": "A?", "completion": "x", "label": 1}], "mixes"),
    ],
)
def test_labels_that_cannot_be_used_are_refused_with_the_cause(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


def test_a_long_sorted_file_gives_a_fair_sample(read):
    rows = "".join(f"Q{number},x,{number < MOST_LABELS}\n" for number in range(2 * MOST_LABELS))
    labels = read(f"prompt,completion,label\n{rows}")
    assert len(labels.rows) == MOST_LABELS
    assert np.mean([row.good is not None for row in labels.rows]) == pytest.approx(0.5, abs=0.04)
    assert "a random 2,000 of its 4,000 labels are used" in labels.warnings[0]


def pairs(prompts):
    return Labels([Label(f"line {at}", Prompt([user(str(text))]), "g", "b") for at, text in enumerate(prompts)], [])


def test_pairs_give_the_share_in_the_right_order_with_wilsons_interval():
    scores = [1, 0] * 15 + [0, 1, 0, 9, 0, 5, 0, 2, 0, 3] + [math.nan, 1]
    found = agreement(pairs(range(21)), scores, 1.0)
    assert (found.share, found.labels) == (0.75, 20)
    assert (found.low, found.high) == pytest.approx(tuple(binomtest(15, 20).proportion_ci(method="wilson")))
    assert [(each.bad.place, each.bad.score) for each in found.worst] == [
        ("line 16", 9),
        ("line 17", 5),
        ("line 19", 3),
    ]
    assert agreement(pairs(range(21)), scores, -1.0).share == 0.25


def test_a_constant_reward_agrees_by_chance_and_one_that_never_applies_not_at_all():
    found = agreement(pairs(range(4)), [2] * 8, 1.0)
    assert (found.share, found.worst) == (0.5, [])
    assert agreement(pairs(range(4)), [math.nan] * 8, 1.0) is None


def test_more_pairs_for_the_same_prompts_do_not_narrow_the_interval():
    once, tenfold = (agreement(pairs([*range(4)] * n), [1, 0, 1, 0, 1, 0, 0, 1] * n, 1.0) for n in (1, 10))
    assert (tenfold.low, tenfold.high) == pytest.approx((once.low, once.high))


def test_thumbs_give_the_area_under_the_curve_and_its_interval_holds():
    ups, downs = 60, 20
    rows = [
        Label("", Prompt([user(str(at))]), *(("g", None) if at < ups else (None, "b"))) for at in range(ups + downs)
    ]
    truth, held = (1 + math.erf(1 / 2)) / 2, 0
    for seed in range(200):
        scores = np.random.default_rng(seed).normal(size=ups + downs) + (np.arange(ups + downs) < ups)
        found = agreement(Labels(rows, []), scores.tolist(), 1.0)
        held += found.low <= truth <= found.high
    assert held >= 190
    assert found.share == pytest.approx(mannwhitneyu(scores[:ups], scores[ups:]).statistic / (ups * downs))
    assert (found.worst[0].good.score, found.worst[0].bad.score) == (scores[:ups].min(), scores[ups:].max())
