"""Whatever is done to a file, its reader gives a result or an InputError, and never a traceback."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from palm_engine.core.errors import InputError
from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import read_file
from palm_engine.inputs.tables import read_table
from palm_engine.spec import PromptSource, load_manifest

PIECES = [b"", b"\xff", b"\0", b"null", b"[]", b"{}", b"1e999", b"\\ud83d", b"!!int ", b"*a", b"\n---|---\n"]
PIECES += [bytes([character]) for character in b'",;|\t\n:[]{}1 ']
EDITS = st.lists(st.tuples(st.integers(0, 400), st.integers(0, 8), st.sampled_from(PIECES)), min_size=1, max_size=3)


def prompts(path):
    return read_file(PromptSource(file=str(path)), Path(), Options(keep_columns=True, tools=True, parser=3))


FILES = {
    "t.csv": (read_table, b'Sweep\n\nname;a;b\n"x";1,5;2\ny;2;1.900\nTotal;3,5;1.902\n'),
    "t.md": (read_table, b"| name | a | b |\n|---|---|---|\n| x | **1** | 2% |\n| y | 2 | 1% |\n"),
    "t.json": (read_table, b'{"columns": ["a", "b"], "index": ["x", "y"], "data": [[1, 2], [2, 1]]}'),
    "long.csv": (lambda path: read_table(path, by_prompt="q"), b"m,q,a,b\nx,1,1,2\nx,2,3,4\ny,1,5,6\ny,2,7,8\n"),
    "p.txt": (prompts, b"Quiz\n\nquestion\tanswer\nWhy?\t['a' 'b']\nHow?\t4\n"),
    "p.jsonl": (
        prompts,
        b'{"messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "tool_calls": [{"name": "f"}]}, '
        b'{"role": "tool", "content": [1]}], "tools": [{"name": "f"}], "answer": [1]}',
    ),
    "m.yaml": (
        load_manifest,
        b"apiVersion: palm.dev/v1alpha1\nkind: Portfolio\nmetadata: {name: d}\nspec:\n  model: &a {name: m}\n"
        b"  objectives: [{name: a, model: {<<: *a}}, {name: b, model: *a}]\n  prompts: {train: [{inline: [a]}]}\n",
    ),
}


@pytest.mark.filterwarnings("ignore::palm_engine.core.errors.InputWarning")
@pytest.mark.parametrize("name", FILES)
def test_damage_gives_no_traceback(tmp_path, name):
    read, whole = FILES[name]
    path = tmp_path / name
    path.write_bytes(whole)
    assert read(path)

    @settings(max_examples=100, derandomize=True, deadline=None, database=None)
    @given(EDITS)
    def check(edits):
        data = whole
        for place, length, piece in edits:
            start = place % (len(data) + 1)
            data = data[:start] + piece + data[start + length :]
        path.write_bytes(data)
        with suppress(InputError):
            read(path)

    check()
