import json
import random
from dataclasses import replace

import pytest
import yaml

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.evaluation.stored_scores import response_key
from palm_engine.inputs.prompts import Prompt
from palm_engine.inputs.prompts.split import split_prompts


def asked(text, group=None):
    return Prompt([{"role": "user", "content": text}], group=group)


def numbered(count, size=None):
    return [asked(f"{row // (size or 1)} {row}", size and str(row // size)) for row in range(count)]


def texts(prompts):
    return {prompt.messages[-1]["content"] for prompt in prompts}


def passages(prompts):
    return {text.split()[0] for text in texts(prompts)}


@pytest.fixture
def shown(tmp_path, capsys):
    """What `palm prompts` gives for a manifest with these rows."""

    def show(rows, version="v1beta1", **source):
        (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        spec = {
            "model": {"name": "model"},
            "objectives": [{"name": name, "builtin": {"name": name}} for name in ("brevity", "detail")],
            "prompts": {"train": [{"file": "rows.jsonl", **source}]},
        }
        manifest = {"apiVersion": f"palm.dev/{version}", "kind": "Portfolio", "metadata": {"name": "p"}, "spec": spec}
        (tmp_path / "p.yaml").write_text(yaml.safe_dump(manifest))
        code = main(["prompts", str(tmp_path / "p.yaml"), "-o", "json"])
        out, err = capsys.readouterr()
        return (None if code else [[Prompt(**each) for each in part] for part in json.loads(out).values()]), err

    return show


@pytest.mark.parametrize("source", [{}, {"groupColumn": "meta.page"}], ids=["prompts", "groups"])
def test_in_v1beta1_a_prompt_stays_on_its_side_when_others_are_added(shown, source):
    rows = [{"prompt": f"{row % 150} {row}", "meta": {"page": row % 150}} for row in range(600)]
    (november, warnings), (december, _) = shown(rows[:100], **source), shown(rows, **source)
    assert warnings == ""
    for before, after in zip(november, december, strict=True):
        assert texts(before) < texts(after)
    assert sum(map(len, december)) == 600
    assert len(december[1]) == pytest.approx(120, abs=50 if source else 25)
    assert passages(december[0]).isdisjoint(passages(december[1])) == bool(source)


def test_v1alpha1_keeps_its_holdout_by_count(shown):
    rows = [{"prompt": f"q {row}"} for row in range(1000)]
    assert [len(shown(rows[:count], "v1alpha1")[0][1]) for count in (100, 1000)] == [25, 200]


def test_the_hashes_of_a_share_never_change():
    """Runs are named after the training prompts, so a change would retrain."""
    assert passages(split_prompts(numbered(24), [], 200, share=0.2).evaluation) == {"1", "2", "7", "8", "12", "15"}
    assert passages(split_prompts(numbered(48, 2), [], 200, share=0.2).evaluation) == {"4", "5", "10", "11", "15", "22"}


def test_held_out_prompts_beyond_the_limit_are_not_trained_on():
    whole, limited = (split_prompts(numbered(500), [], holdout, share=0.2) for holdout in (500, 20))
    assert (limited.train, limited.evaluation) == (whole.train, whole.evaluation[:20])
    assert limited.warnings[0].startswith(f"{len(whole.evaluation) - 20} held-out prompts are beyond")


def test_a_share_that_covers_too_few_prompts_is_named():
    split = split_prompts(numbered(20), [], 200, share=1e-6)
    assert (len(split.train), len(split.evaluation)) == (18, 2)
    assert "may go to training when prompts are added" in split.warnings[0]
    assert "and a gap bound takes 10; raise it" in split_prompts(numbered(60), [], 200, share=0.08).warnings[0]


@pytest.mark.parametrize(("size", "holdout", "held"), [(4, 50, 13), (20, 50, 10), (2, 200, 15)])
def test_a_holdout_by_count_takes_whole_groups_and_enough_for_a_bound(size, holdout, held):
    given = numbered(60 * size, size)
    split = split_prompts(given, [], holdout)
    assert (len(split.train), len(split.evaluation)) == ((60 - held) * size, held * size)
    assert passages(split.train).isdisjoint(passages(split.evaluation))
    assert ("held out whole" in " ".join(split.warnings)) == (size == 20)
    random.Random(0).shuffle(given)
    assert split_prompts(given, [], holdout).evaluation == split.evaluation


def test_too_few_groups_are_named_before_training():
    assert "at least 10 groups of evaluation prompts, not 3" in split_prompts(numbered(60, 5), [], 200).warnings[0]
    with pytest.raises(InputError, match=r"too few groups of prompts \(7\)"):
        split_prompts(numbered(70, 10), [], 200)


def test_a_copy_in_a_training_group_is_not_evaluated():
    thanks = [asked("Thanks!", str(group)) for group in range(60)]
    split = split_prompts([asked("in no group"), *numbered(120, 2), *thanks], [], 200, share=0.2)
    assert "Thanks!" in texts(split.train) - texts(split.evaluation)
    (warning,) = split.warnings
    assert warning.startswith("held-out prompts with a copy in a training group are not evaluated: 1; ")


def test_the_groups_of_given_evaluation_prompts_leave_training():
    split = split_prompts(numbered(9, 3), [asked("new", "0"), asked("other", "7")], 200)
    assert passages(split.train) == {"1", "2"}
    (warning,) = split.warnings
    assert warning.startswith("training prompts in the group of an evaluation prompt were left out of training: 3; ")


def test_naming_groups_trains_and_samples_nothing_again_where_no_prompt_moves():
    given = numbered(12, 3)
    plain = [replace(prompt, group=None) for prompt in given]
    assert split_prompts(given[:6], given[6:], 200).train == split_prompts(plain[:6], plain[6:], 200).train
    assert response_key(given[0], 0) == response_key(plain[0], 0)


def test_labels_are_the_same_in_any_spelling_and_a_blank_one_is_counted(tmp_path, capsys):
    cells = [7, 7.0, " 7", "long " * 50, "long " * 50, None]
    (tmp_path / "p.jsonl").write_text("\n".join(json.dumps({"prompt": "q", "Page": cell}) for cell in cells))
    assert main(["prompts", str(tmp_path / "p.jsonl"), "--group-column", "page", "-o", "json"]) == 0
    out, err = capsys.readouterr()
    *seven, long, same, blank = [prompt.get("group") for prompt in json.loads(out)["prompts"]]
    assert (seven, long == same, len(long) < 64, blank) == (["7"] * 3, True, True, None)
    assert "line 6: 'page' is blank" in err


@pytest.mark.parametrize(("column", "message"), [("page", "there is no column 'page'"), ("meta.x", "no row has")])
def test_a_group_column_that_is_not_there_is_refused(shown, column, message):
    found, err = shown([{"prompt": f"q {row}", "meta": {"page": row}} for row in range(20)], groupColumn=column)
    assert found is None
    assert message in err


def story(number):
    return " ".join(random.Random(number).choices(["sun", "rain", "wind", "snow"], k=60))


def chat(row):
    turns = [f"{'asked' if turn % 2 == 0 else 'said'} {row // 3} {turn}" for turn in range(row % 3 * 2 + 1)]
    return [{"role": "assistant" if turn % 2 else "user", "content": text} for turn, text in enumerate(turns)]


@pytest.mark.parametrize(
    ("row_of", "sign"),
    [
        (lambda row: {"prompt": f"q {row}", "conversation_id": row // 3}, "'conversation_id' has the same value"),
        (lambda row: {"prompt": f"q {row}", "meta": {"sessionId": row // 3}}, "'meta.sessionId' has the same value"),
        (lambda row: {"prompt": f"{story(-99)} {story(row // 3)} q {row}"}, "start with the same long text"),
        (lambda row: {"messages": chat(row)}, "continue the conversation"),
        (lambda row: {"prompt": f"q {row}", "conversation_id": row, "topic": row % 4, "user_id": "me"}, None),
        (lambda row: {"prompt": f"{story(row % 3)} q {row}"}, None),
        (lambda row: {"prompt": story(row // 2), "passage_id": row // 2}, None),
    ],
    ids=["column", "nested", "passage", "turns", "other columns", "templates", "copies"],
)
def test_signs_of_groups_are_named_until_a_column_is(shown, row_of, sign):
    rows = [row_of(row) | {"n": row} for row in range(120)]
    _, err = shown(rows)
    assert (sign in err and "groupColumn" in err) if sign else err == ""
    assert "groupColumn" not in shown(rows, groupColumn="n")[1]
