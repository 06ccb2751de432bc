"""A store that an earlier release's own code left finished, and in mid-training, under this release."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from palm_engine.cli import main
from palm_engine.compat.task_format import encode_task
from palm_engine.evaluation.evaluator import Evaluator
from palm_engine.records.reports import Responses
from palm_engine.releases.answering import answers_for
from palm_engine.runtime import finished
from palm_engine.runtime.performing import report_on
from palm_engine.runtime.project import Project
from palm_engine.store import responses_key
from tests.manifests import write_manifest
from tests.tasks import making
from tests.training.runs import TOPICS, Runs, last_report, merged, tiny_document

pytestmark = pytest.mark.slow

STEPS = 30
ONCE = {"name": "digits", "builtin": {"name": "regex", "options": {"pattern": "[0-9A-Z]", "count": 1}}}


def document(*weights):
    usual = tiny_document("model")
    sections = {
        "objectives": [usual["objectives"][0], ONCE],
        "search": {"strategy": "list", "weights": list(weights)},
        "training": {"steps": STEPS, "lora": {"targetModules": ["v_proj", "q_proj"]}},
    }
    return merged(usual, sections)


DONE, GOING = document([1, 0], [0, 1]), document([1, 0], [0, 1], [1, 1])


def with_code_of(source):
    return os.environ | {"PYTHONPATH": str(source), "ONEDNN_MAX_CPU_ISA": "AVX2"}


@pytest.fixture(scope="module", params=["first_release", "second_release"])
def released(request):
    return request.getfixturevalue(request.param)


def unfinished_checkpoints(store):
    return [path for path in store.glob("policies/*/checkpoints/*") if not (path.parents[1] / "model").exists()]


@pytest.fixture(scope="module")
def left(released, tmp_path_factory):
    """`done` is finished, and `going` was stopped in its third run."""
    from tests.tiny_models import save_chat_model

    folder = tmp_path_factory.mktemp("left")
    save_chat_model(folder / "model", layers=3)
    command = [sys.executable, "-m", "palm_engine", "run"]
    going = write_manifest(folder / "going.yaml", merged(GOING, {"jobs": {"checkpointSeconds": 0.0}}), "going")
    options = {"cwd": folder, "env": with_code_of(released)}
    with subprocess.Popen([*command, going], **options) as process:
        store = folder / ".palm"
        while len(list(store.glob("results/*/result.json"))) < 3 or not unfinished_checkpoints(store):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    subprocess.run([*command, write_manifest(folder / "done.yaml", DONE, "done")], check=True, **options)
    where = [sys.executable, "-c", "import palm_engine; print(palm_engine.__file__)"]
    assert subprocess.check_output(where, text=True, **options).startswith(str(released))
    return folder


@pytest.fixture
def folder(left, tmp_path, monkeypatch):
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
    return shutil.copytree(left, tmp_path / "project")


def carry_on(folder, name, spec, monkeypatch):
    """What `palm run` does, in this process: the outcome, the steps trained and the number of responses sampled."""
    sampled, answer = [], Evaluator._scored
    monkeypatch.setattr(Evaluator, "_scored", lambda *given: sampled.extend(given[2]) or answer(*given))
    project, runs = Project.open(write_manifest(folder / f"{name}.yaml", spec, name), None), runs_in(folder, spec)
    planned = project.plan(project.pinned(project.read_ledger()))
    while planned.due:
        task = planned.due[0]
        planned = project.plan(planned.ledger.finished(task.id, report_on(runs.workspace(), task)))
    assert planned.outcome, planned.message
    return planned.outcome, runs.steps_trained(), len(sampled)


def runs_in(folder, spec):
    return Runs(spec, folder, str(folder / ".palm"))


def test_a_finished_portfolio_opens_with_its_survivors_and_nothing_to_do(folder, monkeypatch):
    stored = json.loads((folder / ".palm/portfolios/done/outcome.json").read_text())
    assert finished.load(folder / "done.yaml", None).outcome.survivors == stored["survivors"]

    outcome, steps, sampled = carry_on(folder, "done", DONE, monkeypatch)

    assert (outcome.survivors, steps, sampled) == (stored["survivors"], [], 0)


def stored_work(folder):
    paths = [path for kind in ("calibrations", "policies", "results") for path in (folder / ".palm" / kind).rglob("*")]
    return {path: path.stat().st_mtime_ns for path in paths if path.is_file()}


def test_palm_run_repeats_nothing_before_or_after_palm_migrate(folder, capsys):
    manifest, before = str(folder / "done.yaml"), stored_work(folder)
    stored = json.loads((folder / ".palm/portfolios/done/outcome.json").read_text())
    for command in (["run", manifest], ["migrate", manifest], ["run", manifest]):
        assert main(command) == 0, capsys.readouterr()
    outcome = finished.load(folder / "done.yaml", None).outcome

    assert "v1beta1" in (folder / "done.yaml").read_text()
    assert before.items() <= stored_work(folder).items()
    assert {path.parent for path in stored_work(folder)} == {path.parent for path in before}
    assert [policy.id for policy in outcome.pool] == [policy["id"] for policy in stored["pool"]]
    assert outcome.survivors == stored["survivors"]
    assert releases_of(manifest, capsys) == [(1, "serving", stored["survivors"])]


def releases_of(manifest, capsys):
    capsys.readouterr()
    assert main(["releases", str(manifest), "-o", "json"]) == 0
    return [
        (each["number"], each["state"], each["survivors"]) for each in json.loads(capsys.readouterr().out)["releases"]
    ]


def test_what_it_served_is_release_1_and_is_compared_across_a_new_base_model_objective_and_prompts(folder, capsys):
    from tests.tiny_models import save_chat_model

    stored = json.loads((folder / ".palm/portfolios/done/outcome.json").read_text())
    save_chat_model(folder / "newer", seed=1)
    spaces = {"name": "spaces", "builtin": {"name": "regex", "options": {"pattern": " ", "count": 4}}}
    more = {"inline": [f"Who came in place {place}?" for place in range(10)]}
    edit = {
        "model": {"name": "newer"},
        "objectives": [*DONE["objectives"], spaces],
        "prompts": {"evaluation": [*DONE["prompts"]["evaluation"], more]},
        "search": {"weights": [[1, 1, 1]]},
        "training": {"steps": 1},
        "serving": {"promotion": "if-not-worse"},
    }
    manifest = write_manifest(folder / "done.yaml", merged(DONE, edit), "done")
    assert releases_of(manifest, capsys) == [(1, "serving", stored["survivors"])]
    assert main(["run", str(manifest)]) == 0
    assert [state for _, state, _ in releases_of(manifest, capsys)] == ["serving", "held"]
    assert main(["compare", str(manifest), "1", "2", "-o", "json"]) == 0
    compared = json.loads(capsys.readouterr().out)
    assert (compared["is_worse"], compared["counts_kl"], compared["prompts"]) == (True, False, len(TOPICS) + 10)

    # The old survivors answered on their own base model, as they always have.
    project = Project.open(manifest, None)
    old, new = project.releases.all()
    for policy, answering in zip(old.outcome.portfolio, answers_for(old, new), strict=True):
        was, now = (
            project.store.read(responses_key(task), Responses).responses for task in (policy.task, answering.result)
        )
        assert np.mean([each.rewards[:2] for each in now], axis=0) == pytest.approx(
            policy.measurement.rewards, abs=0.25
        )
        assert not was[0].key or [each.response for each in was] == [each.response for each in now[: len(was)]]

    # Nobody is known to have made the old work, and a rollback needs the old model's folder as it was.
    assert main(["gc", str(manifest), "--keep", "1", "--yes", "--unowned"]) == 0
    assert finished.load(manifest, None).outcome.survivors == stored["survivors"]
    save_chat_model(folder / "model", seed=2)
    write_manifest(manifest, merged(DONE, edit | {"serving": {"release": 1}}), "done")
    assert main(["export", str(manifest), "--output", str(folder / "exported")]) == 2
    assert f"release 1 cannot be served: {folder / 'model'} has changed" in capsys.readouterr().err


def test_a_stopped_run_goes_on_from_its_checkpoint(folder, monkeypatch):
    (checkpoint,) = unfinished_checkpoints(folder / ".palm")

    outcome, steps, sampled = carry_on(folder, "going", GOING, monkeypatch)

    assert steps == list(range(int(checkpoint.name.removeprefix("plain-")), STEPS + 1))
    assert (len(outcome.pool), sampled) == (3, len(TOPICS))


def test_another_spelling_of_its_settings_finds_its_runs(folder, monkeypatch):
    default_left_out = ONCE | {"builtin": {"name": "regex", "options": {"pattern": "[0-9A-Z]"}}}
    edit = {
        "objectives": [DONE["objectives"][0], default_left_out],
        "training": {"lora": {"targetModules": ["q_proj", "v_proj"]}},
        "evaluation": {"maxTokens": DONE["training"]["maxTokens"]},
    }
    assert carry_on(folder, "done", merged(DONE, edit), monkeypatch)[1:] == ([], 0)


def test_more_prompts_cost_only_the_new_ones(folder, monkeypatch):
    before = finished.load(folder / "done.yaml", None)
    more = [{"inline": ["Who came first?"]}, *DONE["prompts"]["evaluation"], {"inline": ["And who came last?"]}]

    outcome, steps, sampled = carry_on(folder, "done", merged(DONE, {"prompts": {"evaluation": more}}), monkeypatch)

    assert (steps, sampled) == ([], 2 * 3)
    for old, new in zip(before.outcome.pool, outcome.pool, strict=True):
        was, now = (before.store.read(responses_key(policy.task), Responses).responses for policy in (old, new))
        assert [(r.prompt, r.response, r.rewards) for r in was] == [
            (r.prompt, r.response, r.rewards) for r in now[1:-1]
        ]
        assert sum(response.truncated for response in now[1:-1]) == round(old.measurement.truncated * len(was))


def test_more_steps_carry_on_from_its_finished_runs(folder, released, first_release, monkeypatch):
    outcome, steps, _ = carry_on(folder, "done", merged(DONE, {"training": {"steps": STEPS + 1}}), monkeypatch)

    assert steps == [STEPS, STEPS + 1] * 2
    # The first release kept no finished run's checkpoint.
    assert any("without its optimiser state" in warning for warning in outcome.warnings) == (released == first_release)


def test_workers_and_operators_of_every_release_understand_each_other(folder, released, first_release):
    runs = runs_in(folder, merged(DONE, {"training": {"oracle": "soup"}}))
    experts = [runs.tasks.trained(weight) for weight in ((1, 0), (0, 1))]
    for_old, for_new = (runs.tasks.mixed("soup", weight, experts) for weight in ((1, 1), (1, 2)))
    unknown = {"typed", "task"} if released == first_release else {"typed"}
    asked = {name: value for name, value in json.loads(encode_task(making(for_new))).items() if name not in unknown}

    old_worker = runs.start_worker(for_old, env=with_code_of(released), cwd=folder)
    new_worker = runs.start_worker(json.dumps(asked))

    for task, worker in ((for_old, old_worker), (for_new, new_worker)):
        report = last_report(worker)
        assert runs.store.has_whole_folder(f"policies/{task.policy}/model")
        if released == first_release:
            # Its one task also evaluated the policy.
            assert report.artifact.location == f"policies/{task.policy}/model"
            assert runs.store.exists(responses_key(task.id))
        else:
            assert report.kind == "completion"
