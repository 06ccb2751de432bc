"""The real TensorBoard and MLflow, each read back with its own client."""

import sys
from dataclasses import replace

import pytest

from palm_engine.records.curves import Curves, curves_key
from tests.training.runs import DIGITS

pytestmark = pytest.mark.slow

LOGGING = """
def score(completions, log_metric, trainer_state, **kwargs):
    log_metric("seen_at", trainer_state.global_step)
    return [len(each) for each in completions]
"""


def curves(runs, task):
    steps = runs.store.read(curves_key(task.policy), Curves).steps
    return {
        "palm/objective": [step.objective for step in steps],
        "palm/kl": [step.kl for step in steps],
        "palm/tokens": [step.tokens for step in steps],
        "palm/rewards/digits": [step.rewards[1] for step in steps],
    }


def scalars(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload()
    return {
        tag.removeprefix("train/"): [each.value for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]
    }


@pytest.fixture
def mlflow_client(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "demo")
    import mlflow

    return mlflow.MlflowClient()


def test_each_run_reaches_both_trackers_under_its_own_unchanged_name(runs, mlflow_client):
    (runs.root / "mine.py").write_text(LOGGING)
    quiet = runs.changed(
        objectives=[{"name": "a", "python": {"function": "mine.py:score", "arguments": "trl"}}, DIGITS]
    )
    runs = quiet.changed(jobs={"reportTo": ["tensorboard", "mlflow"]})
    tasks = [runs.train(weight)[0] for weight in ((1, 1), (1, 2))]
    assert tasks[0].id == quiet.tasks.trained((1, 1)).id
    experiment = mlflow_client.get_experiment_by_name("demo").experiment_id
    tracked = {run.info.run_name: run.info for run in mlflow_client.search_runs([experiment])}
    assert {name: run.status for name, run in tracked.items()} == {task.policy: "FINISHED" for task in tasks}
    for task in tasks:
        board = scalars(runs.store.folder / "tensorboard" / task.policy)
        for name, values in (curves(runs, task) | {"seen_at": [0, 1, 2]}).items():
            history = mlflow_client.get_metric_history(tracked[task.policy].run_id, name)
            assert {each.step: each.value for each in history} == dict(enumerate(values, 1))
            assert board[name] == pytest.approx(values, rel=1e-6)


def test_tensorboards_files_reach_a_bucket(runs, bucket, tmp_path):
    runs = replace(runs, url=bucket).changed(jobs={"reportTo": ["tensorboard"]})
    task, _ = runs.train()
    [name] = runs.store.names(f"tensorboard/{task.policy}")
    (tmp_path / name).write_bytes(runs.store.read_bytes(f"tensorboard/{task.policy}/{name}"))
    assert scalars(tmp_path / name)["palm/tokens"] == curves(runs, task)["palm/tokens"]


def test_a_tracker_that_fails_costs_no_run(runs, monkeypatch, capsys):
    (runs.root / "a-file").touch()
    monkeypatch.setenv("TENSORBOARD_LOGGING_DIR", str(runs.root / "a-file"))
    runs.changed(jobs={"reportTo": ["tensorboard"]}).train()
    assert capsys.readouterr().err.count("tensorboard failed, and the run goes on") == 1


def test_a_tracker_that_is_not_installed_is_named_before_the_first_step(runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    runs = runs.changed(jobs={"reportTo": ["wandb"]})
    report = runs.do(runs.tasks.trained((1, 1)))
    assert (report.kind, report.permanent, runs.steps_trained()) == ("failure", True, [])
    assert "pip install wandb" in report.message
