"""Prompts as other tools save them: `parser: v3` reads them right, and the earlier two as released, with a warning."""

import csv
import io
import json

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.prompt_sets import pin_prompts
from palm_engine.inputs.prompts import store_prompts, stored_prompts
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import read_file, read_inline
from palm_engine.spec import Prompts, PromptSource
from palm_engine.store import Store


def lines(*rows):
    return "\n".join(map(json.dumps, rows))


def json_cells(*inputs):
    """Langfuse's CSV."""
    text = io.StringIO()
    rows = [[json.dumps(cell) for cell in (f"a{n}", [], value)] for n, value in enumerate(inputs)]
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([["id", "tags", "input"], *rows])
    return text.getvalue()


def user(text):
    return [{"role": "user", "content": text}]


@pytest.fixture
def read(tmp_path):
    def read(content, parser=3, tools=False, **settings):
        name = "p.jsonl" if content.startswith("{") else "p.csv"
        (tmp_path / name).write_text(content, encoding="utf-8")
        return read_file(PromptSource(file=name, **settings), tmp_path, Options(parser=parser, tools=tools))

    return read


def shown(found):
    return [
        " | ".join([*(f"{m['role']}: {m['content']}" for m in prompt.messages), *filter(None, [prompt.answer])])
        for prompt in found.prompts
    ]


CHATML = "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\nFirst I add.\n<think>"
NEMO = "Q\n<extra_id_1>Assistant\nA\n<extra_id_1>User\nR"
QUERY = json.dumps({"query": "Q"})
REQUEST = {"model": "m", "messages": [{"role": "system", "content": "S"}, *user("Q")]}
VERL = {"prompt": user("Q"), "solution": [True, False], "reward_model": {"ground_truth": {"text": "2 and 11"}}}
# The file, its settings, what v3 gives, and how the digest that v1 and v2 gave when they were released begins.
MISREAD = {
    "ChatML in a message": (lines({"prompt": user(CHATML)}), {}, ["system: S | user: Q"], "a66e911d"),
    "ChatML in a part": (
        lines({"prompt": user([{"type": "text", "text": CHATML}])}),
        {},
        ["system: S | user: Q"],
        "a66e911d",
    ),
    "verl's answer is an object": (lines(VERL), {}, ["user: Q"], "b67a2656"),
    "verl's answer": (lines(VERL | {"reward_model": {"ground_truth": 7}}), {}, ["user: Q | 7"], "b67a2656"),
    "verl's answer as text": (
        lines({"prompt": "Q", "reward_model": '{"ground_truth": "7"}'}),
        {},
        ["user: Q | 7"],
        "28cfed10",
    ),
    "an answer that is a list": (lines({"prompt": "Q", "answer": [1, 2]}), {}, ["user: Q | [1, 2]"], "fa4fab6a"),
    "HelpSteer": (lines({"prompt": NEMO}), {}, ["user: Q | assistant: A | user: R"], "862f8c25"),
    "NeMo's whole form": (
        lines({"prompt": "<extra_id_0>System\nS\n<extra_id_1>User\nQ\n<extra_id_1>Assistant\n"}),
        {},
        ["system: S | user: Q"],
        "2467e4c9",
    ),
    "cells of JSON": (json_cells("", QUERY, 'Say "é"\nnow', None), {}, ["user: Q", 'user: Say "é"\nnow'], "41419cd7"),
    "an object as text": (lines({"input": None}, {"input": QUERY}), {}, ["user: Q"], "dbb137f7"),
    "a request as text": (
        lines({"request": json.dumps(REQUEST)}),
        {"promptColumn": "request"},
        ["system: S | user: Q"],
        "269e9ac6",
    ),
    "a request's own system field": (
        lines({"body": {"system": [{"type": "text", "text": "S"}], "messages": user("Q")}}),
        {},
        ["system: S | user: Q"],
        "28cfed10",
    ),
    "messages that start with a name": (
        lines({"prompt": json.dumps([{"name": "ann", "role": "user", "content": "Q"}])}),
        {},
        ["user: Q"],
        "9e251972",
    ),
    "a request that was not logged": (lines({"messages": "{}"}, {"messages": user("Q")}), {}, ["user: Q"], "d6fa6d63"),
    "a path in a template": (
        lines({"q": "Q", "meta": '{"hints": ["H"]}'}),
        {"promptTemplate": "{q} {meta.hints.0}"},
        ["user: Q H"],
        "28cfed10",
    ),
}


@pytest.mark.parametrize("case", MISREAD)
def test_v3_corrects_and_the_earlier_parsers_keep_their_prompts_and_warn(read, tmp_path, case):
    content, settings, right, released = MISREAD[case]
    assert shown(read(content, **settings)) == right
    for parser in (1, 2):
        kept = read(content, parser, **settings)
        assert store_prompts(Store(tmp_path), kept.prompts)[:8] == released
        assert any("set 'parser: v3'" in warning for warning in kept.warnings)


@pytest.mark.parametrize(
    ("content", "path"),
    [
        (lines({"input": QUERY}), "input.query"),
        (json_cells(QUERY), "Input.Query"),
        (lines({"input": json.dumps(QUERY)}), "input.query"),
        (lines({"input": "{'kwargs': {'ask': 'Q'}}"}), "input.kwargs.ask"),
        (lines({"attributes.input.value": QUERY}), "attributes.input.value.query"),
        (lines(REQUEST), "messages.1.content"),
        (lines({"request": json.dumps(REQUEST)}), "request.messages.-1.content"),
        (lines({"fields": [{"name": "topic", "value": "T"}, {"name": "ask", "value": "Q"}]}), "fields.ask.value"),
    ],
)
def test_one_path_reaches_into_objects_lists_and_json_saved_as_text(read, content, path):
    for settings in ({"promptColumn": path}, {"promptTemplate": f"{{{path}}}"}):
        found = read(content, **settings)
        assert (shown(found), found.warnings) == (["user: Q"], [])
    with pytest.raises(InputError, match=r"holds no prompts(.|\n)*set 'parser: v3'"):
        read(content, 2, promptColumn=path)


def test_a_prompt_inside_an_object_needs_v3(read):
    content = lines({"id": 1, "input": {"query": "Q"}})
    assert shown(read(content)) == ["user: Q"]
    with pytest.raises(InputError, match="set 'parser: v3'"):
        read(content, 2)


def test_v3_finds_rows_that_are_nested_in_an_object(read):
    content = json.dumps({"version": 1, "data": {"count": 2, "rows": [{"prompt": "Q"}, {"prompt": "R"}]}})
    assert shown(read(content)) == ["user: Q", "user: R"]
    with pytest.raises(InputError, match=r"the rows are under 'data\.rows'; to read those, set 'parser: v3'"):
        read(content, 2)


def test_a_request_saved_as_text_keeps_its_tools(read):
    tools = [{"type": "function", "function": {"name": "add"}}]
    content = lines({"log": {"request": json.dumps(REQUEST | {"tools": tools})}})
    assert read(content, tools=True, promptColumn="log.request").prompts[0].tools == tools


def test_a_template_is_advised_a_field_that_exists(read):
    with pytest.raises(InputError, match=r"with promptColumn .* '\{messages.1.content\}'"):
        read(lines(REQUEST), promptTemplate="{messages}")
    with pytest.raises(InputError, match=r"'messages.text' was not found in any row; .*'messages.1.content'"):
        read(lines(REQUEST, REQUEST), promptTemplate="{messages.text}")


def asked(instructions, **columns):
    return lines(*({"instruction": text, "question": f"Q{n}", **columns} for n, text in enumerate(instructions)))


@pytest.mark.parametrize("parser", [1, 3])
@pytest.mark.parametrize(
    ("content", "settings", "warning"),
    [
        (asked("AA"), {}, "all 2 prompts are the same, while 'question' varies; name the right column"),
        (asked("AA"), {"promptColumn": "instruction"}, "all 2 prompts are the same"),
        (asked("ABAB"), {}, "the prompts repeat, while 'question' varies"),
        (lines({"prompt": "Q"}, {"prompt": [{"role": "customer", "content": "R"}]}), {}, "'user', not 'customer'"),
        (lines({"user": "u1", "request": REQUEST}), {}, "there is a conversation in 'request'"),
        (lines({"prompt": user("[INST] Q [/INST]")}), {}, "holds '[INST]', so a chat template would be applied"),
        (lines({"prompt": "<|start_header_id|>user<|end_header_id|>Q"}), {}, "a chat template would be applied"),
        (lines({"prompt": user("Solve it. User: Q\nAssistant: Let me see")}), {}, "may be an answer"),
        (lines({"input": '{"kwargs": {"ask": "Q"}}'}), {}, "braces included; name one of 'input.kwargs.ask'"),
        (lines({"prompt": "Q", "answer": ["2", "11"]}), {}, "only the first item of 'answer'"),
        (lines({"prompt": "Q", "meta": {"gold": 1}}), {"answerColumn": "meta.label"}, "name one of 'meta.gold'"),
    ],
)
def test_what_is_doubtful_is_named_by_every_parser(read, parser, content, settings, warning):
    (only,) = read(content, parser, **settings).warnings
    assert warning in only


def test_v3_names_what_it_leaves_out(read):
    assert "was cut as an answer" in read(lines({"prompt": user(CHATML)})).warnings[0]
    assert "such as 'reward_model.ground_truth.text'" in read(lines(VERL)).warnings[0]
    assert "without 'input.context'" in read(lines({"input": '{"question": "Q", "context": "C"}'})).warnings[0]


@pytest.mark.parametrize(
    "content",
    [
        'prompt\n"""To be"""\n"""Or not"""\n',
        'prompt,answer\n"""Hello.""","""Salut."""\nBye,Adieu\n',
        lines({"prompt": "{x} is a set, and so is {y}"}, {"prompt": '["a", "b"]'}),
        lines({"prompt": user("User: Where?\nBot: No idea.\n\nRate the reply.")}),
        lines({"prompt": "Fill in: the <extra_id_1> sat"}),
        lines({"prompt": "Q", "answer": "7", "reward_model": {"ground_truth": "#### 7"}}),
        asked("A" * 1500 + "B").replace("question", "note"),
    ],
    ids=range(7),
)
def test_files_that_only_resemble_those_are_left_alone(read, content):
    kept = read(content, 2)
    assert (kept.prompts, kept.warnings) == (read(content).prompts, [])


def test_inline_prompts_that_are_all_the_same_are_named():
    assert "all 2 inline prompts are the same" in read_inline(PromptSource(inline=["Q", "Q"])).warnings[0]


def test_warnings_that_differ_in_every_row_are_cut_short(read):
    found = read(lines(*({"input": json.dumps({f"field{n}": "Q"})} for n in range(100))))
    assert (len(found.warnings), found.warnings[-1][:25]) == (31, "p.jsonl: 70 more warnings")


def test_the_command_reads_with_v3_and_says_so(tmp_path, capsys):
    (tmp_path / "p.jsonl").write_text(lines({"input": QUERY}))
    assert main(["prompts", str(tmp_path / "p.jsonl"), "-o", "json"]) == 0
    out, errors = capsys.readouterr()
    assert json.loads(out) == {"prompts": [{"messages": user("Q"), "answer": None}]}
    assert "a v1alpha1 Portfolio needs 'parser: v3'" in errors


@pytest.mark.parametrize(
    ("settings", "systems", "is_warned"),
    [
        ({"system": "Mine"}, {"Logged", "In a column"}, True),
        ({"system": "Logged"}, {"Logged", "In a column"}, False),
        ({"system": "Mine", "keepSystemMessages": False}, {"Mine"}, False),
        ({"keepSystemMessages": False}, set(), False),
    ],
)
def test_logged_system_messages_are_kept_replaced_or_dropped(tmp_path, settings, systems, is_warned):
    rows = [{"messages": [{"role": "system", "content": "Logged"}, *user(f"Q{n}")]} for n in range(11)]
    (tmp_path / "p.jsonl").write_text(lines(*rows, {"messages": user("R"), "system": "In a column"}))
    store = Store(tmp_path)
    pinned = pin_prompts(Prompts(train=[PromptSource(file="p.jsonl")], **settings), tmp_path, store, "", None)
    prompts = stored_prompts(store, pinned.train) + stored_prompts(store, pinned.evaluation)
    assert {message["content"] for prompt in prompts for message in prompt.messages[:-1]} == systems
    assert any("reaches no prompt for training or evaluation" in text for text in pinned.warnings) == is_warned
