"""`palm run` with real processes, a real store and real pinning; only the training is an exact oracle."""

import json
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import psutil
import pytest

from palm_engine.cli import main
from palm_engine.runtime.executor import _WORKER
from tests.manifests import spec_document, write_manifest

pytestmark = pytest.mark.slow

WITH_QUICK_WORKER = f"""
import sys
from functools import partial
from palm_engine.cli import main, run
run.execute = partial(run.execute, worker=[sys.executable, {str(Path(__file__).with_name("quick_worker.py"))!r}])
sys.exit(main())
"""


class Folder:
    def __init__(self, path):
        self.path = path
        (path / "model").mkdir()
        (path / "model/config.json").write_text('{"model_type": "llama"}')
        (path / "model/tokenizer_config.json").write_text('{"chat_template": "{{ messages }}"}')
        (path / "model/model.safetensors").write_text("parameters")
        (path / "prompts.txt").write_text("".join(f"Question {number}?\n" for number in range(12)))
        self.edit()

    def edit(self, name="demo", **sections):
        usual = {
            "model": {"name": "model"},
            "prompts": {"train": [{"file": "prompts.txt"}]},
            "search": {"mu": 1, "alpha": 0.5},
            "selection": {"maxPolicies": 3},
        }
        self.manifest = write_manifest(self.path / f"{name}.yaml", {**spec_document(), **usual, **sections}, name)

    def use_reward(self, code, **sections):
        """The worker calls it once, as in a step of training."""
        head = "import multiprocessing, os, pathlib, signal, subprocess, sys, time\n"
        (self.path / "reward.py").write_text(f"{head}here = pathlib.Path(__file__).parent\n{code}")
        objectives = spec_document()["objectives"]
        objectives[0] = {"name": objectives[0]["name"], "python": {"function": "reward.py:score"}}
        self.edit(objectives=objectives, **sections)

    def start(self, *options):
        command = [sys.executable, "-c", WITH_QUICK_WORKER, "run", self.manifest, *options]
        # A shell's background job ignores SIGINT, and so would its children.
        as_in_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, **pipes, text=True, preexec_fn=as_in_a_terminal)

    def run(self, *options, code=0):
        process = self.start(*options)
        self.out, self.err = process.communicate(timeout=300)
        assert process.returncode == code, self.err

    def wait_for(self, name):
        deadline = time.monotonic() + 120
        while not (self.path / name).exists():
            assert time.monotonic() < deadline, f"no {name}"
            time.sleep(0.05)

    def log(self, name):
        return (self.path / name).read_text().split() if (self.path / name).exists() else []

    @property
    def performed(self):
        """Every evaluation, the base model's too. No policy may be trained twice."""
        assert len(set(self.log("trained"))) == len(self.log("trained"))
        return self.log("evaluated")

    def validate(self, capsys):
        """The last line of `palm validate`, which must leave the store as it is."""
        before = {path: path.stat().st_mtime_ns for path in self.path.rglob("*")}
        assert main(["validate", str(self.manifest)]) == 0
        assert {path: path.stat().st_mtime_ns for path in self.path.rglob("*")} == before
        return capsys.readouterr().out.splitlines()[-1]


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_a_run_prints_the_portfolio_and_is_never_paid_for_twice(folder):
    folder.edit(jobs={"parallelism": 2})
    folder.run("--details")
    first = folder.out
    # This worker stores no scores for each prompt.
    assert first.startswith("It is too early to choose. The best choice so far is 3 of 5 policies: ")
    assert "] 67% a + 33% b: a " in folder.err
    # At 22.5 degrees the survivors give cos 22.5°, and the policy for (2, 1) gives cos 4.07°.
    assert "Pool gap       0.074" in first
    assert first.count(r"[bold]Because\x1b[2J") == 3
    assert "[5/5]" in folder.err
    assert Path(first.splitlines()[-1].removeprefix("Report: ")).is_file()

    folder.run("--details")
    assert (folder.out, folder.err) == (first, "")

    folder.edit(selection={"maxPolicies": 1})
    (folder.path / ".palm/portfolios/demo/ledger.json").unlink()
    folder.run("-o", "json")
    assert len(json.loads(folder.out)["survivors"]) == 1
    assert "1 of 5 policies" in json.loads(folder.out)["verdict"]["scope"]
    assert len(folder.performed) == 6

    (folder.path / "prompts.txt").write_text("".join(f"Other {number}?\n" for number in range(12)))
    folder.run()
    assert "Changed: prompts.train; prompts.evaluation." in folder.err
    assert len(set(folder.performed)) == 12


def test_validate_says_what_an_edit_will_cost_and_which_field_causes_it(folder, capsys):
    assert folder.validate(capsys).endswith("Work that the store already has is not repeated.")
    folder.run()
    has_all = "For this manifest, the store has 5 trained policies and 6 evaluations."
    assert folder.validate(capsys) == f"{has_all} Nothing is left to train or evaluate."

    edits = [
        ({"search": {"mu": 1, "alpha": 0.25}}, "2 training runs and 2", "search.alpha from 0.5 to 0.25"),
        ({"evaluation": {"seed": 1}}, "0 training runs and 6", "evaluation.seed from 0 to 1"),
        ({"training": {"beta": 0.1}}, "5 training runs and 5", "training.beta from 0.05 to 0.1"),
        (
            {"training": {"steps": 300}},
            "5 training runs (5 resuming from step 200) and 5",
            "training.steps from 200 to 300",
        ),
    ]
    for edit, left, cause in edits:
        folder.edit(**edit)
        assert folder.validate(capsys).endswith(f"Left to do: {left} evaluations. Changed: {cause}.")

    folder.edit(search={"mu": 1, "alpha": 0.25})
    assert main(["validate", str(folder.manifest), "-o", "json"]) == 0
    told = json.loads(capsys.readouterr().out)
    folder.run()
    assert (told["runs"], told["store"]["left"]["runs"], len(folder.log("trained"))) == (7, 2, 7)


def test_two_runs_that_share_a_store_share_the_work(folder):
    (folder.path / "hang").touch()
    first = folder.start()
    folder.wait_for("hanging")
    folder.edit("other")
    second = folder.start()
    assert any("another process is working on it" in line for line in second.stderr)
    (folder.path / "hanging").unlink()

    outputs = [process.communicate(timeout=120)[0] for process in (first, second)]

    assert ["3 of 5 policies" in output for output in outputs] == [True, True]
    assert (len(folder.log("trained")), len(folder.performed)) == (5, 6)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_checkpoints_and_the_same_command_carries_on(folder, how):
    (folder.path / "hang").touch()
    process = folder.start()
    folder.wait_for("hanging")
    process.send_signal(how)
    process.communicate(timeout=120)
    assert 0 < len(folder.performed) < 6
    folder.run()
    assert (folder.path / "checkpointed").exists()
    assert len(folder.performed) == len(set(folder.performed)) == 6


def test_a_crash_is_retried_and_a_failure_spares_the_other_runs(folder):
    (folder.path / "crash-once").touch()
    (folder.path / "fail").touch()
    folder.edit(jobs={"retries": 1})
    folder.run(code=1)
    assert "trying again: the worker was killed" in folder.err
    assert "palm: 1 of 5 runs failed" in folder.err
    assert "RewardFailed: objective 'a' gave NaN" in folder.err
    assert len(folder.performed) == 5

    (folder.path / "fail").unlink()
    folder.run()
    assert len(folder.performed) == 6


STARTS_PROCESSES = """
def length(completion):
    return len(completion)

def score(completions):
    for _ in range(20):
        check = multiprocessing.Process(target=time.sleep, args=(3600,))
        check.start()
        check.terminate()
        check.join()
        assert check.exitcode == -signal.SIGTERM
    assert subprocess.check_output([sys.executable, "-c", "print(len(open(0).read()))"]) == b"0\\n"
    with multiprocessing.Pool(2) as pool:
        scores = pool.map(length, completions)
        if not (here / "orphan").exists():
            (here / "orphan").write_text(str(pool.apply(os.getpid)))
            multiprocessing.Process(target=time.sleep, args=(3600,)).start()
            os.kill(os.getpid(), signal.SIGKILL)
    return scores
"""


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_reward_starts_and_ends_processes_as_in_plain_python_and_they_do_not_hide_the_workers_death(folder):
    folder.use_reward(STARTS_PROCESSES, jobs={"retries": 1})
    folder.run()
    assert folder.err.count("failed") == folder.err.count("trying again: the worker was killed") == 1
    assert not is_running(*folder.log("orphan"))


def test_a_reward_that_does_not_return_is_named_and_a_second_interruption_ends_everything(folder):
    folder.use_reward("""
def score(completions):
    if not (here / "worker").exists():
        (here / "worker").write_text(str(os.getpid()))
        time.sleep(3600)
    return [1]
""")
    process = folder.start()
    folder.wait_for("worker")
    process.send_signal(signal.SIGINT)
    assert "Still waiting for the reward of 'a'.\n" in process.stderr
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=120)
    assert process.returncode == 130
    assert not is_running(*folder.log("worker"))


def test_a_file_in_the_current_folder_takes_no_librarys_place_in_the_worker(tmp_path):
    (tmp_path / "pydantic.py").write_text("raise SystemExit('the wrong one')")
    subprocess.run([*_WORKER, "--help"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("edit", "field"),
    [
        ({"model": {"name": "./absent"}}, "model.name"),
        ({"prompts": {"train": [{"file": "absent.jsonl"}]}}, "prompts.train[0]"),
        ({"search": {"mu": 0.01}}, "search.maxRuns"),
    ],
)
def test_bad_input_starts_no_training(folder, edit, field):
    folder.edit(**edit)
    folder.run(code=2)
    assert field in folder.err
    assert len(folder.err.splitlines()) <= 2
    assert folder.performed == []
