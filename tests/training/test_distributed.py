"""Real torchrun and DeepSpeed on two CPU ranks, each compared with the same run in one process."""

import os
import signal
import subprocess
import sys

import pytest

from palm_engine.records.reports import STOPPED
from palm_engine.runtime import finished
from palm_engine.store import checkpoints_key
from tests.manifests import write_manifest
from tests.serving.commands import palm_serve
from tests.serving.stand_ins import client_for
from tests.training.runs import VOWELS, distance, last_report, wait_for_step

pytestmark = pytest.mark.slow


@pytest.fixture
def runs(runs):
    """Among few candidates, rounding seldom tips a draw to another token, after which two runs part ways."""
    return runs.changed(training={"topK": 4})


def in_one_process(runs):
    alone = runs.elsewhere().changed(jobs={"processes": 1, "zeroStage": 0, "nodes": 1, "checkpointSeconds": 600.0})
    return alone.parameters(alone.train()[0])


def test_two_pods_with_zero_2_stop_together_resume_and_end_as_one_process_would(runs, monkeypatch):
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(runs.root / "extensions"))
    runs = runs.changed(training={"steps": 12}, jobs={"nodes": 2, "zeroStage": 2})
    task = runs.tasks.trained((1, 1))

    def pods():
        shared = os.environ | {"PALM_NODES": "2", "PALM_MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
        return [runs.start_worker(task, env=shared | {"PALM_NODE_RANK": str(rank)}) for rank in range(2)]

    first, second = pods()
    with first, second:
        wait_for_step(second, 0)
        second.send_signal(signal.SIGTERM)
        assert (first.wait(), second.wait()) == (STOPPED, STOPPED)
    (checkpoint,) = runs.store.names(checkpoints_key(task.policy))
    assert checkpoint.startswith("zero2-2x1-")

    first, second = pods()
    with first, second:
        assert wait_for_step(first, 0) == int(checkpoint.rpartition("-")[2])
        assert last_report(first).kind == "completion"
        assert last_report(second) is None
    assert not (runs.root / "extensions").exists(), "DeepSpeed compiles nothing"
    assert distance(runs.parameters(task), in_one_process(runs)) < 2e-3


def test_a_full_model_from_zero_3_equals_that_of_one_process_and_vllm_serves_it(runs):
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    runs = runs.changed(
        training={"method": "full"},
        search={"strategy": "list", "weights": [[1, 1]]},
        jobs={"processes": 2, "zeroStage": 3, "retries": 0},
        serving={"gpus": 0, "maxModelLength": 128},
    )
    manifest, task = write_manifest(runs.root / "portfolio.yaml", runs.document), runs.tasks.trained((1, 1))

    subprocess.run([sys.executable, "-m", "palm_engine", "run", manifest, "--store", runs.url], check=True)

    assert finished.load(manifest, runs.url).outcome.survivors == [task.policy]
    assert distance(runs.parameters(task), in_one_process(runs)) < 2e-3
    messages = [{"role": "user", "content": "Tell me about rain."}]
    with palm_serve(manifest, "--store", runs.url) as served:
        answer = client_for(served.url()).chat.completions.create(
            model="demo", messages=messages, max_tokens=1, temperature=0, logprobs=True
        )
    prompt = AutoTokenizer.from_pretrained(runs.folder(task)).apply_chat_template(
        messages, add_generation_prompt=True, return_tensors="pt"
    )
    with torch.no_grad():
        trained, base = (
            float(AutoModelForCausalLM.from_pretrained(folder)(**prompt).logits[0, -1].log_softmax(-1).max())
            for folder in (runs.folder(task), runs.document["model"]["name"])
        )
    assert answer.choices[0].logprobs.content[0].logprob == pytest.approx(trained, abs=2e-3)
    assert trained != pytest.approx(base, abs=0.02)


def test_plain_data_parallelism_ends_as_one_process_would(runs):
    task, _ = runs.changed(jobs={"processes": 2}).train()

    assert distance(runs.parameters(task), in_one_process(runs)) < 2e-3


def test_a_reward_that_fails_in_one_rank_fails_the_run_by_name(runs):
    (runs.root / "second.py").write_text(
        "import os\n"
        "def score(completions, **_):\n"
        "    assert os.environ.get('RANK') != '1', 'no score today'\n"
        "    return [len(str(text)) for text in completions]\n"
    )
    runs = runs.changed(
        objectives=[VOWELS, {"name": "moody", "python": {"function": "second.py:score"}}], jobs={"processes": 2}
    )

    failure = runs.do(runs.tasks.trained((1, 1)))

    assert failure.reason == "RewardFailed"
    assert "objective 'moody'" in failure.message
    assert "no score today" in failure.message
