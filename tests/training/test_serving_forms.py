"""Survivors that vLLM cannot load as they are, from the plan's merge task to the real vLLM."""

import subprocess
import sys

import pytest

from palm_engine.plan import plan
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Failure, Measurement
from palm_engine.runtime import finished
from palm_engine.runtime.performing import report_on
from palm_engine.spec import parse_spec
from palm_engine.store import result_key
from tests.manifests import write_manifest
from tests.serving.commands import palm_serve
from tests.training.families import with_family
from tests.training.test_families import base_of, plain_log_probs, plain_model
from tests.training.test_vllm_sampler import save_adapter

pytestmark = pytest.mark.slow


def carried_out(runs, ledger):
    """The last plan, and the kinds of task that were due on the way."""
    kinds = []
    while (planned := plan(parse_spec(runs.document), ledger)).due:
        task = planned.due[0]
        kinds.append(task.kind)
        ledger = planned.ledger.finished(task.id, report_on(runs.workspace(), task))
    return planned, kinds


def with_given(runs, folder):
    return runs.changed(search={"strategy": "list"}, policies=[{"name": "mine", "model": {"name": folder}}])


def assert_gives_the_probe(model, probe):
    rows = plain_log_probs(model, probe.tokens[:1], probe.tokens[1:])
    assert [float(row[token]) for row, token in zip(rows, probe.tokens[1:], strict=True)] == pytest.approx(
        probe.policy, abs=2e-3
    )
    assert probe.mismatch(probe.base)


def test_a_dora_survivor_is_merged_and_a_plain_one_is_not(runs):
    save_adapter(base_of(runs).view(), runs.root / "dora", 0, use_dora=True)
    save_adapter(base_of(runs).view(), runs.root / "plain", 0)

    planned, kinds = carried_out(with_given(runs, "dora"), Ledger())

    measured = planned.outcome.portfolio[0].measurement
    assert (kinds[-1], measured.artifact.format, measured.served.format) == ("merge", "lora", "full")
    assert_gives_the_probe(plain_model(runs.store.get_folder(measured.served.location, runs.root)), measured.probe)
    assert "merge" not in carried_out(with_given(runs, "plain"), Ledger())[1]

    merge = next(name for name in planned.ledger.reports if name.startswith("v"))
    failed = planned.ledger.finished(merge, Failure(reason="OutOfMemory", message="no room"))
    assert "could not be prepared for vLLM" in plan(parse_spec(with_given(runs, "dora").document), failed).message


@pytest.mark.parametrize("plain_lora", [False, None])
def test_the_first_releases_qwen3_5_adapter_is_served_under_the_models_own_names(runs, plain_lora):
    """Its results have no probe; and on a cluster, where nothing is pinned again, only the model's name tells."""
    from transformers import AutoModelForCausalLM

    runs = with_given(with_family(runs, "qwen3.5-attention"), "old")
    save_adapter(AutoModelForCausalLM.from_pretrained(runs.root / "qwen3.5-attention"), runs.root / "old", 0)
    ledger, reports = carried_out(runs.changed(serving={"enabled": False}), Ledger())[0].ledger, {}
    for name, report in ledger.reports.items():
        old = {"probe": None, "needs_merge": False} if isinstance(report, Measurement) else {"plain_lora": plain_lora}
        reports[name] = report.model_copy(update=old)
        if isinstance(report, Measurement):
            runs.store.write(result_key(name), reports[name])

    planned, kinds = carried_out(runs, ledger.model_copy(update={"reports": reports}))

    measured = planned.outcome.portfolio[0].measurement
    assert (kinds, measured.served.format) == (["merge"], "lora")
    folder = runs.store.get_folder(measured.served.location, runs.root)
    assert_gives_the_probe(plain_model(runs.root / "qwen3.5-attention", folder), measured.probe)


def test_vllm_serves_a_gpt2_survivor_merged_and_its_probe_is_checked(runs):
    runs = with_family(runs, "gpt2").changed(
        search={"strategy": "list", "weights": [[1, 1]]}, serving={"gpus": 0, "mode": "shared", "maxModelLength": 128}
    )
    manifest = write_manifest(runs.root / "portfolio.yaml", runs.document)
    carried_out(runs, Ledger())
    subprocess.run([sys.executable, "-m", "palm_engine", "run", manifest, "--store", runs.url], check=True)
    (survivor,) = finished.load(manifest, runs.url).outcome.portfolio

    with palm_serve(manifest, "--store", runs.url) as served:
        served.url()
        (log,) = runs.root.rglob("router.log")

        assert f"{survivor.id} answers its probe as evaluated" in log.read_text()
    assert survivor.measurement.probe.mismatch(survivor.measurement.probe.base)
