"""`palm status`, with what kubectl would print. The tests on the cluster use kubectl itself."""

import json

import pytest

from palm_engine.cli import cluster, main
from palm_engine.records import shards
from palm_engine.records.reports import Failure
from palm_operator.kube.objects import Kind
from tests.manifests import on_the_sphere, spec_document
from tests.operator_unit.scenes import OWNER, THREE, ledger_before, spec_with


@pytest.fixture
def on_cluster(monkeypatch):
    def put(ledger, **sections):
        metadata = {"name": OWNER.name, "namespace": OWNER.namespace, "uid": OWNER.uid, "generation": 2}
        status = {"phase": "Training", "message": "[bold]Busy\x1b[2J", "observedGeneration": 1}
        portfolio = {"metadata": metadata, "spec": spec_document(**{"search": THREE} | sections), "status": status}
        head = OWNER.child(Kind.ConfigMap, "head", {}, **shards.content(*shards.encode(ledger), shards.Head()))
        monkeypatch.setattr(
            cluster, "_get", lambda words, *_: {"items": [head]} if "configmaps" in words else portfolio
        )

    return put


def test_every_run_is_shown_with_its_rewards(on_cluster, capsys):
    on_cluster(ledger_before(spec_with(selection={"maxPolicies": 1})), selection={"maxPolicies": 1})
    assert main(["status", "demo", "-o", "json"]) == 0
    runs = json.loads(capsys.readouterr().out)["runs"]
    assert [(run["state"], round(run["rewards"]["a"], 2)) for run in runs] == [
        ("pruned", 1),
        ("survivor", 0.71),
        ("pruned", 0),
    ]
    assert main(["status", "demo"]) == 0
    text = capsys.readouterr().out
    assert all(run["id"] in text for run in runs)
    assert (text.startswith("Serve 1 of 3 policies: balanced."), "Pool gap" in text) == (True, False)
    assert main(["status", "demo", "--details"]) == 0
    assert "Pool gap" in capsys.readouterr().out


def test_failures_show_and_text_stays_text(on_cluster, capsys):
    def result(task):
        return Failure(reason="DiskFull", message="no\x1b[2J room") if task.weight == [1, 0] else on_the_sphere(task)

    on_cluster(ledger_before(spec_with(), measure=result))
    assert main(["status", "demo"]) == 0
    text = capsys.readouterr().out
    for expected in (r"DiskFull: no\x1b[2J room", r"[bold]Busy\x1b[2J", "has not seen this spec yet"):
        assert expected in text


def test_the_status_shows_even_when_the_spec_is_invalid(on_cluster, capsys):
    on_cluster(ledger_before(spec_with(), "pin"), search={"mu": 0.01})
    assert main(["status", "demo"]) == 1
    out, err = capsys.readouterr()
    assert ("research/demo: Training" in out, "search.maxRuns" in err) == (True, True)


@pytest.mark.parametrize(("name", "code", "said"), [("Demo!", 2, "not a Portfolio"), ("demo", 1, "needs kubectl")])
def test_a_bad_name_or_no_kubectl(monkeypatch, capsys, tmp_path, name, code, said):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["status", name]) == code
    assert said in capsys.readouterr().err
