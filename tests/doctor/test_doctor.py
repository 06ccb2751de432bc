import json

import pytest

from palm_engine.cli import main
from palm_engine.doctor.checks import CHECKS, Machine, gains_as_much, measured_alike
from palm_engine.records.reports import Measurement


def measured(reward, kl=10.0):
    shares = {"empty": 0, "repetitive": 0, "truncated": 0}
    return Measurement(rewards=[reward], errors=[0.01], kl=kl, values=[0], blocks=[], mean_tokens=1, **shares)


@pytest.mark.parametrize(
    ("machine", "obstacles"),
    [
        (Machine(2, "gpu", deepspeed=True), {}),
        (
            Machine(1, "gpu", deepspeed=True),
            dict.fromkeys(
                ["data-parallel", "zero-2", "zero-3", "auto-zero-3", "vllm-server", "vllm-server-full"], "needs 2 GPUs"
            ),
        ),
        (
            Machine(8, "cpu", deepspeed=False),
            dict.fromkeys(["zero-2", "zero-3", "auto-zero-3"], "needs the 'deepspeed' extra")
            | dict.fromkeys(
                [
                    *(f"vllm-{mode}{full}" for mode in ("colocate", "server") for full in ("", "-full")),
                    "auto",
                    "vllm-evaluation",
                    "serving",
                ],
                "needs vLLM's build for the GPU",
            ),
        ),
    ],
)
def test_a_check_that_the_machine_cannot_try_says_why(machine, obstacles):
    assert {check.name: check.obstacle(machine) for check in CHECKS if check.obstacle(machine)} == obstacles


def test_numbers_far_from_the_cpus_fail():
    base, on_cpu = measured(0.1), measured(0.6)

    assert [gains_as_much(base, measured(reward), on_cpu)[0] for reward in (0.55, 0.3)] == [True, False]
    others = (measured(0.63, 11), measured(0.5), measured(0.6, 0))
    assert [measured_alike(each, on_cpu)[0] for each in others] == [True, False, False]


@pytest.mark.slow
def test_every_check_is_a_manifest_that_can_run_on_its_gpus():
    from palm_engine.doctor.trials import spec_for
    from palm_engine.spec import parse_spec
    from palm_engine.training.layout import Layout

    for check in CHECKS:
        spec = parse_spec(spec_for(check))
        layout = Layout.as_asked(spec.jobs)
        size, count = layout.micro_batches(spec)
        assert (layout.gpus, size * count * layout.world) == (max(1, check.gpus), 32)


@pytest.mark.slow
def test_on_the_cpu_it_tries_what_it_can_and_names_the_rest(capsys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")

    code = main(["doctor", "--only", "evaluation", "--only", "zero-3", "-o", "json"])

    report = json.loads(capsys.readouterr().out)
    rows = {row["name"]: row["result"] for row in report["checks"]}
    assert (code, rows) == (0, {"cpu-reference": "ok", "zero-3": "not tried", "evaluation": "ok"}), report
    assert "torch 2." in report["machine"]["packages"]


@pytest.mark.slow
def test_a_failure_is_a_row_with_its_cause_and_its_log(capsys, monkeypatch, tmp_path):
    from palm_engine.doctor import trials

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(trials, "save_model", lambda folder: folder.mkdir())

    code = main(["doctor", "--only", "evaluation"])

    table, errors = capsys.readouterr()
    assert code == 1
    assert all(words in table for words in ("| failed ", "has no config.json", "needs the CPU's numbers"))
    assert f"The manifests and whole logs are in {tmp_path}" in errors


@pytest.mark.slow
def test_the_reference_can_be_tried_alone(capsys, monkeypatch):
    from palm_engine.doctor.trials import Trials

    monkeypatch.setattr(Trials, "_train_on_cpu", lambda _: (True, "it learnt"))

    code = main(["doctor", "--only", "cpu-reference", "-o", "json"])

    assert (code, [row["name"] for row in json.loads(capsys.readouterr().out)["checks"]]) == (0, ["cpu-reference"])
