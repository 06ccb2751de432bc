"""`palm preview` on a tiny model, beside the `palm run` that it foretells."""

import json
import signal
import zlib

import pytest

from palm_engine.cli import main
from palm_engine.evaluation.calibration import Calibration
from tests.hosted.scripted import completion, scripted
from tests.manifests import write_manifest
from tests.training.runs import DIGITS, VOWELS, Runs, merged, tiny_document

pytestmark = pytest.mark.slow

COUNTING = """
import pathlib

def letters(completions, **_):
    with pathlib.Path(__file__).with_name("scored").open("a") as file:
        file.write("." * len(completions))
    return [sum(map(str.islower, each[0]["content"])) for each in completions]

def of_the_prompt(prompts, **_):
    return [len(each[0]["content"]) for each in prompts]
"""
LETTERS = {"name": "letters", "python": {"function": "reward.py:letters", "arguments": "palm"}}
PAIRS = "prompt,chosen,rejected\nA?,good words,BAD\nB?,more words,NO\nC?,fine,123\nD?,[red]OK\x1b[2J,long and wrong\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    from tests.tiny_models import save_chat_model

    return save_chat_model(tmp_path_factory.mktemp("model"))


class Folder:
    def __init__(self, path, model, capsys):
        self.path, self._document, self._capsys = path, tiny_document(model), capsys
        (path / "reward.py").write_text(COUNTING)
        (path / "pairs.csv").write_text(PAIRS)

    def edit(self, version="v1alpha1", without=(), **changes):
        self.document = {key: value for key, value in merged(self._document, changes).items() if key not in without}
        write_manifest(self.path / "demo.yaml", self.document, version=version)

    def palm(self, command, *options, store="store", code=0):
        assert main([command, "demo.yaml", "--store", store, *options]) == code, self._capsys.readouterr().err
        printed = self._capsys.readouterr()
        return json.loads(printed.out) if "json" in options else printed

    def scored(self):
        """Since the last call."""
        count = len(file.read_text()) if (file := self.path / "scored").exists() else 0
        file.unlink(missing_ok=True)
        return count

    def files(self, store, folder=""):
        root = self.path / store
        return {str(each.relative_to(root)): each.read_bytes() for each in (root / folder).rglob("*") if each.is_file()}


@pytest.fixture
def folder(model, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    before = signal.getsignal(signal.SIGTERM)
    yield Folder(tmp_path, model, capsys)
    signal.signal(signal.SIGTERM, before)


@pytest.fixture
def judge():
    with scripted(lambda body: completion("ABC"[zlib.crc32(str(body["messages"]).encode()) % 3])) as server:
        settings = {"url": server.url, "model": "judge", "criterion": "Is it kind?", "choices": ["No", "Partly", "Yes"]}
        server.objective = {"name": "kind", "judge": settings}
        yield server


def test_the_counts_are_those_of_a_real_run_and_nothing_is_paid_for_twice(folder, judge):
    search = {"strategy": "list", "weights": [[1, 0], [1, 1]]}
    folder.edit(objectives=[LETTERS, judge.objective], search=search, training={"steps": 4})
    found = folder.palm("preview", "--labels", "pairs.csv", "-o", "json")
    letters, cost = found["objectives"][0], found["cost"]
    assert (letters["name"], letters["teaches"], letters["agreement"]) == ("letters", True, 0.75)
    assert (cost["exact"], cost["timed_steps"]) == (True, 3)
    assert cost["hours"] > 0
    assert not folder.files("store", "policies") | folder.files("store", "results"), "the trial leaves nothing"

    folder.scored(), judge.requests.clear()
    assert folder.palm("preview", "--labels", "pairs.csv", "-o", "json") == found
    text = folder.palm("preview", "--labels", "pairs.csv").out
    assert (folder.scored(), judge.requests) == (0, [])
    assert f"at most {cost['judge_requests']}, and any retries" in text
    assert "chosen, scored 3: [red]OK\\x1b[2J" in text

    folder.palm("run", store="other")
    assert folder.scored() == cost["responses"] == 16 + 16 * 4 + 2 * 4 * 8 + 3 * 10
    # The run for the first objective alone asks no judge, and few responses of this model are equal.
    assert 0.9 * cost["judge_requests"] <= len(judge.requests) <= cost["judge_requests"] == cost["responses"] - 4 * 8
    stored = sum(
        len(data) for part in ("policies", "results", "samples") for data in folder.files("other", part).values()
    )
    assert cost["disk_bytes"] == pytest.approx(stored, rel=0.5)
    assert folder.files("other", "calibrations") == folder.files("store", "calibrations")
    assert folder.files("other", "samples").items() < folder.files("store", "samples").items()


def test_an_idle_objective_stops_the_run_and_once_allowed_decides_nothing(folder):
    never = {"name": "cites", "builtin": {"name": "regex", "options": {"pattern": "KB-[0-9]{4}"}}}
    settings = {"objectives": [LETTERS, never], "search": {"strategy": "list", "weights": [[1, 0], [0, 1]]}}
    folder.edit("v1beta1", **settings, training={"oracle": "joint"})
    found = folder.palm("preview", "-o", "json")
    assert [(each["teaches"], each["agreement"]) for each in found["objectives"]] == [(True, None), (False, None)]
    assert found["stops"]

    folder.scored()
    said = " ".join(folder.palm("run", code=2).err.split())
    assert "palm: cites gave all of the base model's responses the same score, so it can teach nothing" in said
    assert "cut off at training.maxTokens (8)" in said
    assert (folder.scored(), folder.files("store", "policies")) == (10, {}), "it only evaluates the base model"

    folder.edit("v1beta1", **settings, training={"oracle": "joint", "idleObjectives": "warn"})
    said = folder.palm("run").err
    assert said.index("Warning: cites gave all") < said.index("Training the joint run")
    outcome = folder.palm("run", "-o", "json")
    (survivor,) = [policy for policy in outcome["pool"] if policy["id"] in outcome["survivors"]]
    assert "cites" not in survivor["name"]
    assert len({policy["measurement"]["kl"] for policy in outcome["pool"]}) == 2


def test_a_store_that_an_earlier_release_calibrated_is_asked_for_no_groups(folder):
    folder.edit(objectives=[LETTERS, DIGITS])
    runs = Runs(folder.document, folder.path, str(folder.path / "store"))
    task = runs.tasks.base()
    runs.store.write(f"calibrations/{task.calibration}.json", Calibration(offsets=[1, 0], units=[2, 1], flat=(1,)))
    findings = runs.do(task).findings
    assert (findings.groups, findings.idle, folder.scored()) == (0, [1], 10)


def test_where_nothing_is_trained_no_steps_are_timed(folder):
    level = {"name": "level", "python": {"function": "reward.py:of_the_prompt"}}
    settings = {"objectives": [VOWELS, level], "policies": [{"name": "brief", "system": "Be brief."}]}
    folder.edit(**settings, training={"oracle": "none", "idleObjectives": "stop"})
    found = folder.palm("preview", "-o", "json")
    assert ([each["teaches"] for each in found["objectives"]], found["stops"]) == ([True, False], False)
    assert (found["cost"]["runs"], found["cost"]["timed_steps"], found["cost"]["hours"] > 0) == (0, 0, True)

    folder.edit(**settings, training={"oracle": "none"}, prompts={"train": []})
    assert "With no training prompts there are no groups" in folder.palm("preview").out


def test_hosted_policies_alone_get_counts_and_agreement(folder, judge):
    policies = [{"name": name, "endpoint": {"url": judge.url, "model": name}} for name in ("one", "two")]
    objectives = [LETTERS, {"name": "right", "builtin": {"name": "correctness"}}]
    (folder.path / "sums.csv").write_text("prompt,answer\n1 + 1?,2\n2 + 2?,4\n3 + 3?,6\n")
    prompts = {"train": [], "evaluation": [{"file": "sums.csv"}]}
    folder.edit(
        without=["model"], objectives=objectives, policies=policies, prompts=prompts, training={"oracle": "none"}
    )
    found = folder.palm("preview", "--labels", "pairs.csv", "-o", "json")
    assert [(each["teaches"], each["agreement"]) for each in found["objectives"]] == [(None, 0.75), (None, None)]
    assert found["warnings"][0].startswith("right could not be compared with the labels: it needs reference answers")
    assert (found["cost"]["hosted_requests"], found["cost"]["hours"], judge.requests) == (6, None, [])
    assert "With no base model there are no groups" in folder.palm("preview", "--labels", "pairs.csv").out
