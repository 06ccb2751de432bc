"""Files that are easily misread: `parser: v2` reads them right, and `v1` reads them as released and says so."""

import json

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.prompt_sets import pin_prompts
from palm_engine.inputs.prompts import store_prompts
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import read_file
from palm_engine.spec import Prompts, PromptSource
from palm_engine.store import Store


def lines(*rows):
    return "\n".join(map(json.dumps, rows))


@pytest.fixture
def read(tmp_path):
    def read(name, content, parser=1, **settings):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return read_file(PromptSource(file=name, **settings), tmp_path, Options(parser=parser))

    return read


def pairs(found):
    return [(prompt.messages[-1]["content"], prompt.answer) for prompt in found.prompts]


QUIZ = [("2+2?", "4"), ("Peru?", "Lima")]
LOG = [{"role": role, "content": text} for role, text in (("user", "Q"), ("assistant", "SECRET"), ("user", "R"))]
VERL = """prompt,reward_model\n"[{'role': 'user', 'content': 'Q'}]","{'ground_truth': '2'}"\n"""
# The file, what v2 gives or says, and how the digest that release 0.1.0 gave its prompts begins.
MISREAD = {
    "a title": ("p.txt", "Quiz\n\nquestion\tanswer\n2+2?\t4\nPeru?\tLima\n", QUIZ, "9c946836"),
    "a long name": ("p.txt", "question\tanswer\tlevel (1-5)\n2+2?\t4\t1\nPeru?\tLima\t2\n", QUIZ, "7fb0b579"),
    "spaces": ("p.txt", "question, answer\n2+2?, 4\nPeru?, Lima\n", QUIZ, "ccdcf834"),
    "one column": ("p.txt", "Mine\nprompt\nQ\n", [("Q", None)], "b5e7b13a"),
    "Markdown": ("p.md", "| question | answer |\n|---|---|\n| 2+2? | 4 |\n| Peru? | Lima |\n", QUIZ, "d7c87d50"),
    "Markdown as CSV": ("p.csv", "question|answer\n---|---\n2+2?|4\nPeru?|Lima\n", QUIZ, "d96d7257"),
    "other names": ("p.txt", "Frage\tAntwort\n2+2?\t4\nPeru?\tLima\n", "name one of 'Frage', 'Antwort'", "8c4f2853"),
    "other names and commas": ("p.txt", "Frage,Antwort\n2+2?,4\nPeru?,Lima\n", "name one of 'Frage'", "a17e44bb"),
    "a log": ("p.jsonl", lines(*LOG), [("Q", None), ("R", None)], "ac00b9fb"),
    "an image": ("p.jsonl", lines({"prompt": "<image>Q", "images": ["a.png"]}), "'images' holds an image", "803b76f3"),
    "a web page": ("p.html", "<!DOCTYPE html>\n<body>Sign in</body>", "a web page", "b0d0d2a2"),
    "quotations": ("p.csv", 'prompt\n"Yes" or "no"\n', [('"Yes" or "no"', None)], "221271c0"),
    "a list of answers": ("p.csv", "question,answer\nPeru?,\"['Lima', 'lima']\"\n", QUIZ[1:], "eb8b76bd"),
    "an array of answers": ("p.csv", "question,answer\nPeru?,['Lima' 'lima']\n", QUIZ[1:], "25236666"),
    "an object with the answer": ("p.csv", VERL, [("Q", "2")], "28cfed10"),
}


@pytest.mark.parametrize("case", MISREAD)
def test_v2_corrects_and_v1_keeps_its_prompts_and_warns(read, tmp_path, case):
    name, content, right, released = MISREAD[case]
    kept = read(name, content)
    assert store_prompts(Store(tmp_path), kept.prompts)[:8] == released
    if isinstance(right, str):
        assert kept.warnings
        with pytest.raises(InputError, match=right):
            read(name, content, parser=2)
    else:
        assert "set 'parser: v2'" in kept.warnings[0]
        assert pairs(read(name, content, parser=2)) == right


@pytest.mark.parametrize(
    ("source", "settings", "released"),
    [({}, {"system": "S"}, ("c1c6223e", "a707f7ea")), ({"limit": 20}, {"holdout": 5}, ("b8aecec5", "ea4a537a"))],
)
def test_the_public_files_keep_their_released_digests(shared_data, tmp_path, source, settings, released):
    paths = sorted([*shared_data.glob("gsm8k/*"), *shared_data.glob("prompts/*")])
    prompts = Prompts(train=[PromptSource(file=str(path), **source) for path in paths], **settings)
    pinned = pin_prompts(prompts, tmp_path, Store(tmp_path), "", None)
    assert (pinned.train[:8], pinned.evaluation[:8], pinned.warnings) == (*released, [])


def test_the_manifest_chooses_the_parser_and_the_command_says_where_they_differ(tmp_path, capsys):
    (tmp_path / "p.txt").write_text("question, answer\n" + "".join(f"Q{n}?, {n}\n" for n in range(8)))
    for parser, count in (("v1", 9), ("v2", 8)):
        prompts = Prompts(train=[PromptSource(file="p.txt")], parser=parser)
        pinned = pin_prompts(prompts, tmp_path, Store(tmp_path), "", None)
        assert (pinned.train_count + pinned.evaluation_count, bool(pinned.warnings)) == (count, parser == "v1")
    assert main(["prompts", str(tmp_path / "p.txt")]) == 0
    out, errors = capsys.readouterr()
    assert out.startswith("8 prompts")
    assert "the prompt from 'question'; the answer from 'answer'" in out
    assert "a v1alpha1 Portfolio needs 'parser: v2'" in errors


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.txt", "Hello, who are you?\nWell, what now?\nSo, tell me more\n"),
        ("p.txt", "Why?\nFix this:\tx = 1\nHow?\nWhen?\n"),
        ("p.csv", 'prompt\n"Sum up:\n| question | b |\n|---|---|\n| 1 | 2 |"\n'),
        ("p.csv", 'question,answer\nWhich interval?,"[1, 2]"\n'),
        ("p.jsonl", lines({"prompt": "Q", "role": "assistant", "images": [], "tools": "[]"})),
    ],
)
def test_files_that_only_resemble_those_are_left_alone(read, name, content):
    kept = read(name, content)
    assert (kept.prompts, kept.warnings) == (read(name, content, parser=2).prompts, [])


CHOICES = {"passage": "P", "question": "Q", "choices": ["Wood", "Iron"], "answer": 1}
RATE = "User: Where?\nAssistant: No idea.\n\nRate the reply."


@pytest.mark.parametrize(
    ("name", "content", "warning"),
    [
        ("p.jsonl", lines(CHOICES), "do not include 'passage', 'choices'"),
        ("p.csv", "question,A,B,answer\nQ,x,y,A\n", "do not include 'A', 'B'"),
        ("p.jsonl", lines({"prompt": RATE}), "line 1: the text reads as a conversation, so what follows"),
        ("p.jsonl", lines({"prompt": "What is [/INST] for?"}, {"prompt": "Q"}), "line 1: the row was left out"),
        ("p.jsonl", lines({"text": "<start_of_turn>user\nQ<start_of_turn>model\nA"}), "may be an answer"),
        ("p.txt", "Q: Why?\nA: So.\nQ: How?\nA: Thus.\n", "line 2 and 1 more: the line looks like an answer"),
        ("p.txt", "Read this.\nSum it up.\n\nRead that.\nSum it up.\n", "each line is one prompt"),
        ("p.md", "# Mine\nWhy?\n", "line 1: the line looks like a heading"),
        ("p.jsonl", lines({"question": "Q", "context": ["a", "b"]}), "'context' is not text"),
        ("p.json", json.dumps({"system": "S", "prompts": ["Q"]}), "only the list under 'prompts' was read"),
        ("p.jsonl", '{"prompt": "Q", "prompt": "R"}', "repeats the key 'prompt'"),
        ("p.csv", "Exported 1 March\nBy the team\nprompt\nQ\n", "line 3 was taken for the header"),
    ],
)
def test_what_is_left_out_or_doubtful_is_named(read, name, content, warning):
    assert warning in read(name, content).warnings[0]


@pytest.mark.parametrize(
    ("row", "template", "prompt"),
    [
        (CHOICES, "{Passage}\n{question} {{}}\n{choices:A}", "P\nQ {}\nA. Wood\nB. Iron"),
        ({"q": "Q", "choices": {"text": ["x", "y"]}}, "{q}\n{choices.text:0}", "Q\n0. x\n1. y"),
        ({"q": "Q", "c": "['x' 'y']"}, "{q}\n{c:1}", "Q\n1. x\n2. y"),
        ({"prompt": RATE}, "{prompt}", RATE),
        ({"prompt": "[INST] {x} [/INST] y"}, "{prompt}", "[INST] {x} [/INST] y"),
    ],
)
def test_a_template_joins_columns_and_takes_their_text_as_it_is(read, row, template, prompt):
    found = read("p.jsonl", lines(row), promptTemplate=template)
    assert (pairs(found)[0][0], found.warnings) == (prompt, [])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"promptTemplate": "{question"}, "not paired"),
        ({"promptTemplate": "{question!r}"}, "promptTemplate takes"),
        ({"promptTemplate": "question"}, "names no column"),
        ({"promptTemplate": "{questoin}"}, "no column 'questoin'"),
        ({"promptTemplate": "{question:A}"}, "needs a list"),
        ({"promptTemplate": r"{passage}\n{question}"}, "as two characters"),
        ({"promptTemplate": "{answer}", "answerColumn": "answer"}, "both the prompt and the answer"),
        ({"promptTemplate": "{question}", "promptColumn": "question"}, "not both"),
    ],
)
def test_a_faulty_template_is_refused(read, settings, message):
    with pytest.raises(InputError, match=message):
        read("p.jsonl", lines(CHOICES), **settings)


def test_a_template_warns_of_gaps(read):
    found = read("p.jsonl", lines(CHOICES | {"passage": ""}), promptTemplate="{passage} {question}")
    assert "'passage' is blank" in found.warnings[0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.jsonl", lines({"turns": [{"content": "Q"}, {"content": "R"}]})),
        ("p.jsonl", lines({"input": {"messages": LOG[:1], "tools": []}, "preferred_output": LOG[1:2]})),
        ("p.csv", """prompt\n"[{'role': 'system', 'content': 'It} {'}\n {'role': 'user', 'content': 'Q'}]"\n"""),
    ],
)
def test_shapes_that_need_no_setting(read, name, content):
    found = read(name, content)
    assert (pairs(found), found.warnings) == ([("Q", None)], [])


def test_a_long_line_of_stray_quotes_is_read(read):
    line = ',"a"b' * 40_000
    assert pairs(read("p.csv", f"prompt\n{line}\n")) == [(line, None)]


def test_deep_nesting_is_an_error(read):
    with pytest.raises(InputError, match="line 1: the row is nested too deeply"):
        read("p.jsonl", '{"messages": [{"role": "user", "content": ' + "[" * 600 + "]" * 600 + "}]}")
