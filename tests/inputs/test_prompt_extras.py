"""What a prompt carries only on request: its row, its plain text, and tools."""

import datetime
import json

import pytest

from palm_engine.core.errors import InputError
from palm_engine.inputs.prompt_sets import pin_prompts, read_source
from palm_engine.inputs.prompts import Prompt, store_prompts, stored_prompts
from palm_engine.inputs.prompts.options import Options
from palm_engine.spec import Prompts, PromptSource
from palm_engine.store import Store

USER = {"role": "user", "content": "Rain in Oslo?"}
WEATHER = {"name": "weather", "parameters": {"type": "object"}}
TOOLS = [{"type": "function", "function": WEATHER}]
CALL = {"type": "function", "function": {"name": "weather", "arguments": {"city": "Oslo"}}}


@pytest.fixture
def read(tmp_path):
    def read(rows, source=None, **options):
        (tmp_path / "p.jsonl").write_text(json.dumps(rows))
        return read_source(PromptSource(file="p.jsonl", **(source or {})), tmp_path, Options(**options))

    return read


def test_columns_and_text_are_kept_untouched_and_only_on_request(read):
    row = {"Question": " Why? ", "Solution": "so #### 4", "tests": [{"in": 1}], "level": float("nan")}
    assert read([row]).prompts[0] == Prompt([{"role": "user", "content": "Why?"}], "4")
    kept = read([row], keep_columns=True).prompts[0]
    assert (kept.columns, kept.text, kept.answer) == (row | {"level": None}, " Why? ", "4")
    assert read([row], {"answerColumn": "tests"}, keep_columns=True).prompts[0].answer is None


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ("Q", "Q"),
        ({"instruction": "Q", "input": "I"}, "Q\n\nI"),
        ({"prompt": [USER]}, None),
        ({"prompt": json.dumps([USER])}, None),
        ({"prompt": "User: Q\nAssistant: SECRET"}, None),
    ],
)
def test_text_is_set_for_plain_text_and_never_holds_an_answer(read, row, text):
    assert read([row], keep_columns=True).prompts[0].text == text


def test_parquet_cells_are_kept_in_the_types_of_json(tmp_path):
    import pyarrow.parquet

    source, keep = PromptSource(file="p.parquet"), Options(keep_columns=True)
    pyarrow.parquet.write_table(
        pyarrow.table({"prompt": ["Q"], "day": [datetime.date(2025, 3, 1)]}), tmp_path / "p.parquet"
    )
    assert read_source(source, tmp_path, keep).prompts[0].columns == {"prompt": "Q", "day": "2025-03-01"}
    pyarrow.parquet.write_table(pyarrow.table({"prompt": ["Q"], "blob": [b"\0"]}), tmp_path / "p.parquet")
    with pytest.raises(InputError, match=r"record 1: .* cannot be kept"):
        read_source(source, tmp_path, keep)


OPENAI = {
    "messages": [
        USER,
        {"role": "assistant", "tool_calls": [{"function": {"name": "weather", "arguments": '{"city": "Oslo"}'}}]},
        {"role": "tool", "content": "0"},
        {"role": "assistant", "content": "SECRET"},
    ],
    "tools": TOOLS,
}
SHAREGPT = {
    "conversations": [
        {"from": "human", "value": USER["content"]},
        {"from": "function_call", "value": json.dumps(CALL["function"])},
        {"from": "observation", "value": 0},
        {"from": "gpt", "value": "SECRET"},
    ],
    "tools": json.dumps([WEATHER]),
}


@pytest.mark.parametrize("row", [OPENAI, SHAREGPT, {"body": OPENAI}, {"input": OPENAI}])
def test_tools_are_kept_on_request_and_otherwise_named(read, row):
    found = read([row], tools=True)
    turns = [USER, {"role": "assistant", "content": "", "tool_calls": [CALL]}, {"role": "tool", "content": "0"}]
    assert (found.prompts[0], found.warnings) == (Prompt(turns, tools=TOOLS), [])
    without = read([row])
    assert without.prompts[0] == Prompt([USER])
    assert "tools' were left out; keep them with 'tools: true'" in without.warnings[0]


def test_the_call_that_answers_the_user_is_no_part_of_the_prompt(read):
    assert read([OPENAI | {"messages": OPENAI["messages"][:2]}], tools=True).prompts[0] == Prompt([USER], tools=TOOLS)


def test_everything_that_is_kept_is_stored_and_changes_the_digest(tmp_path):
    called = [USER, {"role": "assistant", "content": "", "tool_calls": [CALL]}, USER]
    prompts = [
        Prompt([USER]),
        Prompt([USER], columns={}),
        Prompt([USER], columns={"n": 10**30, "x": float("inf")}),
        Prompt([USER], columns={}, text="Rain in Oslo?"),
        Prompt([USER], tools=TOOLS),
        Prompt(called),
        Prompt([USER, {"role": "assistant", "content": ""}, USER]),
    ]
    store = Store(tmp_path)
    digests = [store_prompts(store, [prompt]) for prompt in prompts]
    assert len(set(digests)) == len(prompts)
    assert [stored_prompts(store, digest)[0] for digest in digests] == prompts


def test_the_store_remembers_each_setting_apart(tmp_path):
    store, prompts = Store(tmp_path), Prompts(train=[PromptSource(inline=list("abcdefgh"))])
    plain, kept, again = (pin_prompts(prompts, tmp_path, store, "", None, keep) for keep in (False, True, False))
    assert plain == again
    assert [stored_prompts(store, pinned.train)[0].text for pinned in (plain, kept)] == [None, "a"]
