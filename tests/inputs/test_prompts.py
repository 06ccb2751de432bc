import csv
import json
import random

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.prompts import Prompt, store_prompts, stored_prompts
from palm_engine.inputs.prompts.split import split_prompts
from palm_engine.store import Store
from tests.manifests import spec_document, write_manifest


def said(*texts):
    return [{"role": ("user", "assistant")[i % 2], "content": text} for i, text in enumerate(texts)]


def system(text):
    return [{"role": "system", "content": text}]


@pytest.fixture
def show(tmp_path, capsys):
    """The prompts that `palm prompts` prints, or its complaint."""

    def show(content, name="prompts.jsonl", *options):
        path = tmp_path / name
        if isinstance(content, list):
            content = "\n".join(map(json.dumps, content))
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        code = main(["prompts", str(path), "-o", "json", *options])
        out, show.errors = capsys.readouterr()
        assert code in (0, 2)
        return show.errors if code else json.loads(out)["prompts"]

    return show


HH = "\n\nHuman: Q\n\nAssistant: A\n\nHuman: R\n\nAssistant: "
SHAPES = {
    "text": ("Q", said("Q"), None),
    "GSM8K": ({"question": "Q", "answer": "SECRET steps\n#### 1,200"}, said("Q"), "1,200"),
    "MATH": ({"problem": "Q", "solution": r"SECRET \boxed{\frac{1}{2}}."}, said("Q"), r"\frac{1}{2}"),
    "RLVR": ({"messages": said("Q", "SECRET"), "ground_truth": "3", "dataset": "gsm8k"}, said("Q"), "3"),
    "RLVR-MATH": ({"messages": said("Q"), "ground_truth": "x^2", "constraint": None}, said("Q"), "x^2"),
    "SafeRLHF": ({"prompt": "Q", "response_0": "SECRET", "response_1": "SECRET"}, said("Q"), None),
    "hh-rlhf": ({"chosen": HH + "SECRET", "rejected": HH + "no"}, said("Q", "A", "R"), None),
    "hh-rlhf, an answer that plays both parts": (
        {"chosen": HH + "SECRET\n\nHuman: more\n\nAssistant: SECRET", "rejected": HH + "no"}, said("Q", "A", "R"), None
    ),
    "a transcript that awaits its answer": ({"prompt": HH, "chosen": "SECRET"}, said("Q", "A", "R"), None),
    "a pair of conversations": ({"chosen": said("Q", "SECRET"), "rejected": said("Q", "no")}, said("Q"), None),
    "Alpaca": ({"instruction": "Q", "input": "I", "output": "SECRET"}, said("Q\n\nI"), None),
    "Alpaca with history": (
        {"instruction": "R", "input": "", "history": [["Q", "A"]], "system": "S"},
        system("S") + said("Q", "A", "R"), None,
    ),
    "ShareGPT": (
        {"conversations": [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "SECRET"}]}, said("Q"), None
    ),
    "MT-Bench": ({"turns": ["Q", "R"], "reference": ["1", "2"]}, said("Q"), "1"),
    "OpenAI batch": ({"custom_id": "a", "body": {"messages": system("S") + said("Q")}}, system("S") + said("Q"), None),
    "parts": ({"messages": said([{"type": "text", "text": "Q"}, {"type": "text", "value": "R"}])}, said("Q\nR"), None),
    "TRL": ({"prompt": said("Q"), "completion": [{"role": "assistant", "content": "SECRET"}]}, said("Q"), None),
    "verl": ({"prompt": said("Q"), "reward_model": {"ground_truth": "7"}}, said("Q"), "7"),
    "Guanaco": ({"text": "### Human: Q### Assistant: SECRET"}, said("Q"), None),
    "ChatML": ({"text": "<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\nSECRET<|im_end|>"}, said("Q"), None),
    "a bare conversation": (said("Q", "SECRET"), said("Q"), None),
    "zero as the answer": ({"Question": "Q", "Answer": 0.0}, said("Q"), "0"),
    "a question about a speaker": ({"prompt": "Human: or animal?"}, said("Human: or animal?"), None),
}  # fmt: skip


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_are_recognised_and_no_answer_leaks(show, shape):
    row, messages, answer = SHAPES[shape]
    expected = [{"messages": messages, "answer": answer}]
    assert show([row]) == expected
    assert show([row, row]) == expected * 2
    assert show(json.dumps([row, row], indent=1), "prompts.json") == expected * 2
    assert show(json.dumps({"prompts": expected}), "again.json") == expected


@pytest.mark.parametrize(
    ("name", "count", "answers"),
    [
        ("prompts/alpaca_50.json", 50, 0),
        ("prompts/sharegpt_50.json", 50, 0),
        ("prompts/mt_bench_80.jsonl", 80, 38),
        ("prompts/messages_rlvr_100.jsonl", 100, 100),
        ("prompts/openai_batch.jsonl", 3, 0),
        ("prompts/messages_content_parts_20.jsonl", 20, 0),
        ("prompts/hh_rlhf_5.jsonl", 5, 0),
        ("prompts/prompts_25.csv", 25, 0),
        ("gsm8k/test.jsonl", 1319, 1319),
    ],
)
def test_the_public_files(show, shared_data, name, count, answers):
    text = (shared_data / name).read_text(encoding="utf-8")
    prompts = show(text, name.partition("/")[2])
    assert (len(prompts), sum(prompt["answer"] is not None for prompt in prompts)) == (count, answers)
    assert {prompt["messages"][-1]["role"] for prompt in prompts} == {"user"}
    assert show(text.replace("\n", "\r\n").encode("utf-16"), name.partition("/")[2]) == prompts


def test_both_files_of_gsm8k_give_the_same_labels(show, shared_data):
    test, solved = (
        show((shared_data / "gsm8k" / n).read_bytes()) for n in ("test.jsonl", "example_model_solutions.jsonl")
    )
    assert test[0]["answer"] == "18"
    assert test == solved


TWO = [{"messages": said("Café, or tea?"), "answer": None}, {"messages": said('Say "hi"; go'), "answer": None}]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.txt", '\ufeffCafe\u0301, or tea? \r\n\r\nSay "hi"; go'),
        ("p", 'Café, or tea?\nSay "hi"; go\n'),
        ("p.csv", 'Prompt\nCafé, or tea?\nSay "hi"; go\n'),
        ("p.csv", 'prompt\n"Café, or tea?"\n"Say ""hi""; go"\n'),
        ("p.csv", 'act,prompt\n"a","Café, or tea?"\n"b","Say "hi"; go"\n'),
        ("p.CSV", 'My prompts;\n;\nact; PROMPT \na;Café, or tea?\n;\nb;"Say ""hi""; go"\n'),
        ("p.txt", 'id\tprompt\r\n1\tCafé, or tea?\r\n2\t"Say ""hi""; go"\r\n'.encode("utf-16")),
        ("p.json", json.dumps({"prompts": ["Café, or tea?", 'Say "hi"; go']})),
        ("p.json", json.dumps({"prompt": ["Café, or tea?", 'Say "hi"; go']})),
        ("p.txt", json.dumps(["Café, or tea?", 'Say "hi"; go'])),
    ],
)
def test_files_as_people_save_them(show, name, content):
    assert show(content, name) == TWO


def test_plain_text_is_not_taken_for_anything_else(show):
    lines = ["Question, or answer?", "[1] is what?", "one\u2028line", "{x}"]
    assert [prompt["messages"][0]["content"] for prompt in show("\n".join(lines), "p.txt")] == lines


def test_conversations_in_parquet_and_in_csv_cells(show, tmp_path):
    import pyarrow.parquet

    expected = [{"messages": said("Q"), "answer": "3"}]
    row = {"messages": said("Q", "SECRET"), "ground_truth": "3"}
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), tmp_path / "made")
    assert show((tmp_path / "made").read_bytes(), "p.parquet") == expected
    with (tmp_path / "made").open("w", newline="") as file:
        csv.writer(file).writerows([row.keys(), row.values()])
    assert show((tmp_path / "made").read_bytes(), "p.csv") == expected


def test_columns_can_be_named(show):
    table = "ticket,fix\nQ,A\nR,B\n"
    assert "name one of 'ticket', 'fix'" in show(table, "p.csv")
    assert "name one of 'kind', 'words'" in show("kind,words\nquestion,Why?\nremark,Hm.\n", "p.csv")
    assert "no column 'nope'" in show(table, "p.csv", "--prompt-column", "nope")
    named = show(table, "p.csv", "--prompt-column", "Ticket", "--answer-column", "fix", "--limit", "1")
    assert named == [{"messages": said("Q"), "answer": "A"}]
    assert show([{"a": {"b": "Q"}}] * 2, "p.jsonl", "--prompt-column", "a.b")[0]["messages"] == said("Q")
    alpaca = show([{"instruction": "Q", "input": "A"}], "p.jsonl", "--answer-column", "input")
    assert alpaca == [{"messages": said("Q"), "answer": "A"}]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"answer": "1"}, "line 2: 'prompt' is missing"),
        ({"prompt": {"a": 1}}, "line 2: {'a': 1} is not a prompt"),
        ({"messages": [{"content": "Q"}]}, "give each a role and a content"),
        ({"messages": said([{"type": "image_url", "image_url": "x"}])}, "only text is supported"),
        ({"messages": [{"role": "tool", "content": "x"}, *said("Q")]}, "role 'tool' is not supported"),
        ({"prompt": "[INST] Q [/INST] SECRET"}, "holds an answer after '[/INST]'"),
        ({"prompt": "cut \ud83d"}, "half of a character"),
    ],
)
def test_faults_are_named_by_line(show, row, message):
    assert message in show([{"prompt": "fine"}, row])


def test_an_answer_is_never_used_in_place_of_a_prompt(show):
    assert "holds an answer with no conversation" in show([{"chosen": "SECRET", "rejected": "no"}])
    assert len(show([{"prompt": "Q", "chosen": "A"}, {"prompt": " ", "chosen": "SECRET"}])) == 1
    assert "line 2: the row has no words from the user, and was left out" in show.errors
    assert "holds no prompts" in show([{"prompt": None}])


def test_a_manifest_shows_its_split_and_text_stays_text(tmp_path, capsys):
    spec = spec_document(prompts={"train": [{"inline": [f"Q{n}\x1b[2J" for n in range(12)]}], "system": "S"})
    manifest = str(write_manifest(tmp_path / "p.yaml", spec))
    assert main(["prompts", manifest, "-o", "json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (len(shown["prompts"]), len(shown["evaluation"])) == (9, 3)
    assert shown["evaluation"][0]["messages"][:1] == system("S")
    assert main(["prompts", manifest]) == 0
    text = capsys.readouterr().out
    assert "9 prompts for training" in text
    assert "3 prompts for evaluation" in text
    assert "\x1b" not in text


def prompts(*texts):
    return [Prompt(said(text)) for text in texts]


def texts(prompts):
    return [prompt.messages[-1]["content"] for prompt in prompts]


def test_the_holdout_ignores_order_and_takes_every_duplicate_with_it():
    originals = [f"q {number}" for number in range(40)]
    given = prompts(*originals, *(text.upper().replace(" ", "  ") for text in originals))
    split = split_prompts(given, [], holdout=200)
    assert (len(split.train), len(split.evaluation)) == (60, 10)
    assert not {text.split()[1] for text in texts(split.train)} & {text.split()[1] for text in texts(split.evaluation)}
    random.Random(0).shuffle(originals)
    assert split_prompts(prompts(*originals), [], holdout=10).evaluation == split.evaluation


def test_the_holdout_and_the_digest_never_change(tmp_path):
    """Runs are named after both, so a change would retrain everyone's portfolio."""
    split = split_prompts(prompts(*"abcdefgh"), [], holdout=2)
    store = Store(tmp_path)
    digest = store_prompts(store, split.train)
    assert (texts(split.evaluation), digest) == (["d", "f"], "0e72e093c9be80ebaff9789be43d57c4")
    assert stored_prompts(store, digest) == split.train


def test_given_evaluation_prompts_leave_training():
    own = Prompt(system("own") + said("c"))
    split = split_prompts([*prompts("a", "B", "b"), own], prompts("b", "b", "d"), holdout=2, system="S")
    assert split.train == [Prompt(system("S") + said("a")), own]
    assert texts(split.evaluation) == ["b", "d"]
    assert [warning.partition(";")[0][-1] for warning in split.warnings] == ["1", "2"]


@pytest.mark.parametrize(
    ("train", "evaluation", "message"),
    [("abcdefgg", "", "at least 8"), ("ab", "ab", "every training prompt"), ("ab", "cc", "at least two")],
)
def test_too_few_prompts(train, evaluation, message):
    with pytest.raises(InputError, match=message):
        split_prompts(prompts(*train), prompts(*evaluation), holdout=200)
