import hashlib
import json
import shutil
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.inputs.fingerprints import digest_of, memory_key
from palm_engine.inputs.pinning import check_sources, pin_sources
from palm_engine.rewards import code_digest, load_rewards, release_rewards, setting_warnings
from palm_engine.rewards.code import find_code
from palm_engine.spec import PythonReward, parse_spec
from palm_engine.store import Store
from tests.rewards.helpers import batch_of, load, objective, sources_of, workspace_with

SCORES = "def score(completions):\n    return [{}] * len(completions)\n"
LAYOUTS = {
    "re-export": ("acme:score", {"acme/__init__.py": "from .core import score"}, "acme/core.py"),
    "neighbour": ("mine.py:score", {"mine.py": "from acme_util import score"}, "acme_util.py"),
    "beside the manifest": ("a/mine.py:score", {"a/mine.py": "from acme_util import score"}, "acme_util.py"),
    "inside a function": (
        "mine.py:score",
        {"mine.py": "def score(completions):\n  import acme_util\n  return acme_util.score(completions)"},
        "acme_util.py",
    ),
    "through a cycle": (
        "acme.a.b:score",
        {"acme/a/b.py": "from ..c import score", "acme/c.py": "import acme.a.b\nfrom acme.d.e import *"},
        "acme/d/e.py",
    ),
    "named in a string": (
        "mine.py:score",
        {"mine.py": "import importlib\nscore = importlib.import_module('acme_util').score"},
        "acme_util.py",
    ),
    "computed name": (
        "acme:score",
        {"acme/__init__.py": "from importlib import import_module\nscore = import_module(__name__ + '.core').score"},
        "acme/core.py",
    ),
    "installed": (
        "acme:score",
        {"site-packages/acme/__init__.py": "from .core import *"},
        "site-packages/acme/core.py",
    ),
    "on the path": ("mine.py:score", {"mine.py": "from acme_util import score"}, "shared/acme_util.py"),
}


@pytest.fixture(autouse=True)
def _libraries(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path / "site-packages"), str(tmp_path / "shared")])
    yield
    for name in [name for name in sys.modules if name.startswith("acme")]:
        del sys.modules[name]


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def digest(root, function):
    return code_digest(objective(python={"function": function}), root, Store(root / "store"))


@pytest.mark.parametrize(("function", "files", "edited"), LAYOUTS.values(), ids=LAYOUTS)
def test_an_edit_of_imported_code_names_new_runs_and_is_refused_by_old_ones(tmp_path, function, files, edited):
    write(tmp_path, files | {edited: SCORES.format(1)})
    workspace = workspace_with(tmp_path, python={"function": function})
    sources = sources_of(workspace)
    assert not any(name.startswith("acme") for name in sys.modules)

    write(tmp_path, {edited: SCORES.format(22)})
    with pytest.raises(RunError, match="a module that it imports") as caught:
        load_rewards(workspace, sources)
    assert caught.value.reason == "SourceChanged"
    assert load(tmp_path, python={"function": function})(batch_of("a")) == [22]

    write(tmp_path, {edited: SCORES.format(1)})
    assert digest(tmp_path, function) == sources.rewards[1].digest
    assert load_rewards(workspace, sources)[1](batch_of("a")) == [1]


def test_runs_that_are_named_after_the_one_file_keep_their_names_until_an_edit(tmp_path):
    entry = "from .core import score"
    names = []
    write(tmp_path, {"store/results/earlier/result.json": "{}"})
    for value in (1, 2, 3):
        write(tmp_path, {"acme/__init__.py": entry, "acme/core.py": SCORES.format(value)})
        names.append(digest(tmp_path, "acme:score"))
    assert names[0] == hashlib.sha256(entry.encode()).hexdigest()[:32]
    assert len(set(names)) == 3


def test_the_second_releases_note_of_which_state_that_was_still_counts(tmp_path):
    entry = "import acme_util, acme_beside_manifest"
    write(tmp_path, {"a/mine.py": entry, "a/acme_util.py": "a = 2", "acme_beside_manifest.py": ""})
    alone, helper = (hashlib.sha256(text.encode()).hexdigest()[:32] for text in (entry, "a = 1"))
    note = json.dumps({"digest": digest_of(alone, {"acme_util": helper})})
    write(tmp_path / "store", {memory_key("code", alone, "score"): note})
    # That release's name for a later state.
    assert digest(tmp_path, "a/mine.py:score") == digest_of(
        alone, {"acme_util": hashlib.sha256(b"a = 2").hexdigest()[:32]}
    )
    write(tmp_path, {"a/acme_util.py": "a = 1"})
    shutil.rmtree(tmp_path / "store/reward-code")
    assert digest(tmp_path, "a/mine.py:score") == alone


@pytest.mark.parametrize(("had_runs", "lost"), [(False, "pins"), (False, "reward-code"), (True, "pins")])
def test_an_edit_is_seen_even_if_the_store_has_lost_what_it_noted(tmp_path, had_runs, lost):
    run = {"store/results/earlier/result.json": "{}"}
    write(
        tmp_path,
        {"mine.py": "from acme_util import score", "acme_util.py": SCORES.format(1)} | (run if had_runs else {}),
    )
    first = digest(tmp_path, "mine.py:score")
    write(tmp_path, run)
    assert digest(tmp_path, "mine.py:score") == first
    write(tmp_path, {"acme_util.py": SCORES.format(22)})
    shutil.rmtree(tmp_path / "store" / lost, ignore_errors=True)
    assert digest(tmp_path, "mine.py:score") != first


def test_what_the_function_cannot_reach_and_installed_libraries_rename_nothing(tmp_path):
    write(tmp_path, {"mine.py": "import json, numpy, acme_library, palm_engine.spec\n" + SCORES.format(1)})
    names = set()
    for text in ("a = 1", "a = 2"):
        write(tmp_path, {"notebook.py": text, "site-packages/acme_library.py": text})
        names.add(digest(tmp_path, "mine.py:score"))
    assert len(names) == 1
    assert not find_code(PythonReward(function="mine.py:score"), tmp_path).others


def test_of_trl_only_its_rewards_count(tmp_path):
    others = find_code(PythonReward(function="trl.rewards:accuracy_reward"), tmp_path).others
    assert "trl.rewards.accuracy_rewards" in others
    assert all(name.startswith("trl.rewards.") for name in others)


LAZY = "def score(completions):\n    from {} import score\n    return score(completions)\n"
EXTENDS_THE_PATH = "import sys\nsys.path.insert(0, __file__.replace('mine.py', 'lib'))\n"


@pytest.mark.parametrize(
    ("code", "neighbour"),
    [
        ("from acme_util import score", "acme_util.py"),
        (LAZY.format("acme_util"), "acme_util.py"),
        (LAZY.format("acme.util"), "acme/util.py"),
        (EXTENDS_THE_PATH + LAZY.format("acme_util"), "lib/acme_util.py"),
    ],
)
def test_two_rewards_each_keep_their_own_neighbour_of_one_name(tmp_path, code, neighbour):
    for folder, start in (("a", 10), ("b", 20)):
        counting = f"import itertools\ncalls = itertools.count({start})\n" + SCORES.format("next(calls)")
        write(tmp_path / folder, {"mine.py": code, neighbour: counting})
    rewards = [load(tmp_path, python={"function": f"{folder}/mine.py:score"}) for folder in "ab"]
    assert [reward(batch_of("x")) for reward in rewards * 2] == [[10], [20], [11], [21]]


@pytest.mark.parametrize("folders", [("", "manifests"), ("manifests", "")])
def test_the_current_folder_renames_nothing_and_an_edit_there_does(tmp_path, monkeypatch, folders):
    write(tmp_path, {"manifests/mine.py": "from acme_util import score", "acme_util.py": SCORES.format(1)})

    def from_folder(name):
        monkeypatch.chdir(tmp_path / name)
        return digest(tmp_path / "manifests", "mine.py:score")

    (first,) = set(map(from_folder, folders))
    write(tmp_path, {"acme_util.py": SCORES.format(2)})
    assert from_folder("") != first
    write(tmp_path, {"acme_util.py": SCORES.format(1)})
    assert from_folder("") == first


def test_a_module_in_the_current_folder_is_found_last_and_tracked(tmp_path, monkeypatch):
    write(tmp_path, {"manifests/mine.py": "from acme_util import score", "acme_util.py": SCORES.format(1)})
    monkeypatch.chdir(tmp_path)
    assert load(tmp_path / "manifests", python={"function": "mine.py:score"})(batch_of("a")) == [1]
    assert list(find_code(PythonReward(function="mine.py:score"), tmp_path / "manifests").others) == ["acme_util"]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_two_rewards_of_one_file_can_hand_its_functions_to_other_processes(tmp_path, method):
    code = f"""
import concurrent.futures, multiprocessing
def size(completion):
    return len(completion[0]["content"])
def first(completions):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context({method!r})) as pool:
        return list(pool.map(size, completions))
second = first
"""
    write(tmp_path, {"acme_reward.py": code})
    first, _ = (load(tmp_path, python={"function": f"acme_reward.py:{name}"}) for name in ("first", "second"))
    assert first(batch_of("abc")) == [3]


def test_a_neighbour_that_an_installed_module_hides_draws_a_warning(tmp_path):
    write(tmp_path, {"mine.py": "import statistics, acme_util", "statistics.py": "", "acme_util.py": "", "json.py": ""})
    (warning,) = setting_warnings(objective(python={"function": "mine.py:score"}), tmp_path)
    assert f"'import statistics' finds an installed module, not {tmp_path}/statistics.py" in warning


@pytest.mark.parametrize(
    ("code", "refused"),
    [
        ("def score(completions, topic, resolution, **_): ...", True),
        ("class score:\n  async def __call__(me, completions, *, resolution): ...", True),
        ("def score(completions, topic, level, option, answer, trainer_state, resolution=None): ...", False),
        ("@supplied\ndef score(completions, resolution): ...", False),
        ("def score(completions, resolution): ...\nscore = partial(score, resolution=1)", False),
    ],
)
def test_a_column_that_the_function_surely_requires_must_be_in_the_prompts(tmp_path, code, refused):
    rows = [{"prompt": f"Why {n}?", "topic": "sky"} for n in range(7)] + [{"prompt": "How?", "level": 1}]
    model = {"base/config.json": '{"model_type": "llama"}', "base/model.safetensors": ""}
    model["base/tokenizer_config.json"] = '{"chat_template": "{{ messages }}"}'
    write(tmp_path, model | {"mine.py": code, "rows.jsonl": "\n".join(map(json.dumps, rows))})
    workspace = workspace_with(
        tmp_path, python={"function": "mine.py:score", "arguments": "trl", "options": {"option": 1}}
    )
    spec = parse_spec(workspace.spec.changed() | {"prompts": {"train": [{"file": "rows.jsonl"}]}})
    for check in (
        lambda: check_sources(spec, tmp_path),
        lambda: pin_sources(replace(workspace, spec=spec)),
    ):
        message = r"objectives\[1\].*requires resolution, but the prompts have no such column \(they have .*topic"
        with pytest.raises(InputError, match=message) if refused else nullcontext():
            check()


def test_a_reward_that_extends_the_path_loads_a_second_time(tmp_path):
    code = f"import sys\nsys.path.insert(0, {str(tmp_path / 'lib')!r})\nfrom acme_util import score"
    write(tmp_path, {"mine.py": code, "lib/acme_util.py": SCORES.format(1)})
    workspace = workspace_with(tmp_path, python={"function": "mine.py:score"})
    sources = sources_of(workspace)
    for _ in range(2):
        release_rewards()
        assert load_rewards(workspace, sources)[1](batch_of("a")) == [1]
