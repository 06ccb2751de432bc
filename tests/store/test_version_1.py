"""What the first release stored must open in every later one. Never write version-1/ again."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

from palm_engine.cli import main
from palm_engine.records import shards
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Responses
from palm_engine.runtime import finished
from palm_engine.store import responses_key
from tests.training.runs import Runs


@pytest.fixture
def old(tmp_path):
    """Two finished runs, and the checkpoint of a third at step 2 of 3."""
    return shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "project")


def test_its_portfolio_opens_whole_and_nothing_is_trained_again(old, capsys):
    results = sorted((old / "store/results").iterdir())
    stored = Outcome.parse((old / "store/portfolios/demo/outcome.json").read_bytes(), "outcome.json")

    assert main(["run", str(old / "portfolio.yaml"), "--store", str(old / "store")]) == 0

    assert "Changed since" not in capsys.readouterr().err
    assert sorted((old / "store/results").iterdir()) == results
    opened = finished.load(old / "portfolio.yaml", str(old / "store"))
    assert opened.outcome.survivors == stored.survivors
    assert opened.outcome.estimates.bound.delta > stored.pool_gap.delta
    for policy, before in zip(opened.outcome.pool, stored.pool, strict=True):
        assert (policy.task, policy.measurement) == (before.task, before.measurement)
        assert len(opened.store.read(responses_key(policy.task), Responses).responses) == 10
        folder = opened.store.get_folder(policy.measurement.artifact.location, old)
        assert (folder / "adapter_model.safetensors").is_file()


def test_its_ledger_on_a_cluster_opens(old):
    config_map = json.loads((old / "ledger-config-map.json").read_text())

    assert shards.head_of(config_map).gpu_seconds == 12.5
    finished_tasks = {folder.name for folder in (old / "store/results").iterdir()}
    assert finished_tasks <= shards.ledger_in([config_map]).reports.keys()


@pytest.mark.slow
def test_its_checkpoint_is_resumed(old):
    runs = Runs(yaml.safe_load((old / "portfolio.yaml").read_text())["spec"], old, str(old / "store"))

    runs.train((1, 1))

    assert runs.steps_trained() == [2, 3]
