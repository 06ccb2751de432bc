import sys

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.rewards import check_objective, code_digest, load_rewards, release_rewards
from palm_engine.store import Store
from tests.rewards.helpers import batch_of, load, objective, sources_of, workspace_with

COUNTS = "def score(completions, **kwargs):\n    return [len(each[0]['content']) for each in completions]\n"


@pytest.fixture
def function(tmp_path):
    def written(code, **settings):
        (tmp_path / "mine.py").write_text(code, encoding="utf-8")
        return load(tmp_path, python={"function": "mine.py:score", **settings})

    return written


def test_a_function_gets_what_trl_would_give_it_and_its_options(function):
    reward = function(
        "def score(**given):\n    score.given = given\n    return [True]",
        options={"scale": 2},
    )
    assert reward(batch_of("It is 4", question="2+2?", answer="4")) == [1.0]
    assert sys.modules["mine"].score.given == {
        "prompts": [[{"role": "user", "content": "2+2?"}]],
        "completions": [[{"role": "assistant", "content": "It is 4"}]],
        "completion_ids": [[7, 7, 7]],
        "answer": ["4"],
        "solution": ["4"],
        "truncated": [False],
        "max_tokens": 48,
        "scale": 2,
    }


@pytest.mark.parametrize(
    "code",
    [
        "def score(completion_ids): return [len(ids) for ids in completion_ids]",
        "async def score(completion_ids, **_): return [len(ids) for ids in completion_ids]",
        "import numpy\ndef score(completion_ids): return numpy.array([len(ids) for ids in completion_ids])",
        "def score(completion_ids): return (len(ids) for ids in completion_ids)",
        "from __future__ import annotations\nimport dataclasses\n@dataclasses.dataclass\nclass Count:\n  by: int\n"
        "  def __call__(self, completion_ids): return [len(ids) * self.by for ids in completion_ids]\nscore = Count(1)",
    ],
    ids=["plain", "async", "array", "generator", "object"],
)
def test_kinds_of_function(function, code):
    reward = function(code)
    assert reward(batch_of("a", "a b")) == [1, 2]
    assert reward(batch_of("a b c")) == [3]


def test_a_function_cannot_spoil_the_batch(function):
    batch = batch_of("a")
    function("def score(prompts, completion_ids):\n  prompts[0][0].clear(); completion_ids[0].clear(); return [0]")(
        batch
    )
    assert batch == batch_of("a")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return [1, float('nan')]", "gave nan for the response 'second'"),
        ("return [1, float('inf')]", "gave inf"),
        ("return [None, 1]", "gave None for the response 'first'"),
        ("return ['1', '2']", "gave '1'"),
        ("return [[1], [2]]", "gave [1]"),
        ("return [1]", "gave 1 scores for 2 responses"),
        ("return None", "gave None; it must give a list"),
        ("return 0.5", "gave 0.5; it must give a list"),
        ("return {0: 5, 1: 6}", "it must give a list"),
        ("return 1 / 0", "raised ZeroDivisionError: division by zero"),
        ("raise SystemExit(0)", "raised SystemExit"),
    ],
)
def test_a_bad_score_fails_by_name(function, body, message):
    reward = function(f"def score(**kwargs):\n    {body}")
    with pytest.raises(RunError, match=r"^objective 'mine': ") as caught:
        reward(batch_of("first", "second"))
    assert message in str(caught.value)
    assert caught.value.reason == "RewardFailed"


@pytest.mark.parametrize(
    ("code", "options", "error", "message"),
    [
        ("other = 1", {}, InputError, "defines no function named score"),
        ("def score(completions, difficulty): ...", {}, InputError, "missing a required argument: 'difficulty'"),
        ("def score(completions): ...", {"scael": 1}, InputError, "unexpected keyword argument 'scael'"),
        ("import not_installed", {}, RunError, "No module named 'not_installed'"),
    ],
)
def test_a_function_that_cannot_be_called_fails_on_loading(function, code, options, error, message):
    with pytest.raises(error, match=f"^objective 'mine': .*{message}"):
        function(code, options=options)


def test_changed_code_is_refused_before_it_runs(tmp_path):
    (tmp_path / "mine.py").write_text(COUNTS)
    workspace = workspace_with(tmp_path, python={"function": "mine.py:score"})
    sources = sources_of(workspace)
    (tmp_path / "mine.py").write_text("raise AssertionError('ran')")
    with pytest.raises(RunError, match=r"objective 'mine': .*mine\.py has changed") as caught:
        load_rewards(workspace, sources)
    assert caught.value.reason == "SourceChanged"


def test_rewards_stay_loaded_until_released_or_their_pin_changes(function):
    first = function(COUNTS)
    assert function(COUNTS) is first
    release_rewards()
    assert function(COUNTS) is not first
    assert function(COUNTS.replace("[len", "[2 * len"))(batch_of("abc")) == [6]


def test_a_file_saved_on_windows_is_the_same_code(tmp_path):
    reward = objective(python={"function": "mine.py:score"})
    (tmp_path / "mine.py").write_text(COUNTS)
    clean = code_digest(reward, tmp_path, Store(tmp_path / "store"))
    (tmp_path / "mine.py").write_text(COUNTS, encoding="utf-8-sig", newline="\r\n")
    assert code_digest(reward, tmp_path, Store(tmp_path / "store")) == clean != ""
    assert load(tmp_path, python={"function": "mine.py:score"})(batch_of("abc")) == [3]


def test_a_mounted_config_map_takes_the_place_of_the_local_file(tmp_path, monkeypatch):
    monkeypatch.setattr("palm_engine.rewards.code.CONFIG_MAPS", tmp_path / "mounts")
    reward = {"function": "code/mine.py:score", "configMap": "scorers"}
    (tmp_path / "code").mkdir()
    (tmp_path / "code/mine.py").write_text(COUNTS)
    assert load(tmp_path, python=reward)(batch_of("abc")) == [3]

    mount = tmp_path / "mounts/scorers"
    mount.mkdir(parents=True)
    with pytest.raises(InputError, match=r"give the ConfigMap scorers the key mine\.py"):
        load(tmp_path, python=reward)
    (mount / "mine.py").write_text("from palm_test_neighbour import score")
    (mount / "palm_test_neighbour.py").write_text("def score(): return [9]")
    assert load(tmp_path, python=reward)(batch_of("abc")) == [9]


@pytest.mark.parametrize("installed", [True, False])
def test_a_module_is_checked_and_hashed_without_being_imported(tmp_path, installed):
    name = f"palm_test_package_{installed}"
    package = tmp_path / ("site" if installed else "") / name
    package.mkdir(parents=True)
    sys.path.append(str(tmp_path / "site"))
    (package / "__init__.py").touch()
    (package / "scorers.py").write_text(COUNTS)
    reward = {"function": f"{name}.scorers:score"}
    check_objective(objective(python=reward), tmp_path)
    assert code_digest(objective(python=reward), tmp_path, Store(tmp_path / "store"))
    assert name not in sys.modules
    assert load(tmp_path, python=reward)(batch_of("abc")) == [3]


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        ({"function": "absent.py:score"}, "absent.py is not a file"),
        ({"function": "absent.module:score"}, "no module 'absent.module'"),
        ({"function": "json.absent:score"}, "no module 'json.absent'"),
        ({"function": "../mine:score"}, "no module '../mine'"),
        ({"function": "broken.py:score"}, "not valid Python.*line 1"),
        ({"function": "broken.py:score", "options": {"prompts": 1}}, "python.options.prompts"),
    ],
)
def test_mistakes_show_without_running_anything(tmp_path, reward, message):
    (tmp_path / "broken.py").write_text("def score(:")
    with pytest.raises(InputError, match=f"^objective 'mine': .*{message}"):
        check_objective(objective(python=reward), tmp_path)


@pytest.mark.slow
def test_one_of_trls_own_rewards_works_unchanged(tmp_path):
    reward = load(tmp_path, python={"function": "trl.rewards:think_format_reward"})
    assert reward(batch_of("<think>\nHm.\n</think>\nBlue.", "Blue.")) == [1, 0]
