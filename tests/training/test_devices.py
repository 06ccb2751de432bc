"""The branches that PALM and its libraries take on a GPU, forced on the CPU. docs/contributing.md lists them."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from palm_engine.core.errors import RunError
from palm_engine.spec import parse_spec
from tests.training.runs import distance
from tests.training.test_families import base_of, trainer_for
from tests.training.test_fast_paths import PROMPTS, altered, tiny

pytestmark = pytest.mark.slow

GIB = 2**30
WITH_TRITON = """
import sys, torch
from palm_engine.generation.imports import import_trl_without_vllm
import_trl_without_vllm()
from trl.kernels import chunked_logprob
from trl.trainer import utils
from palm_engine.runtime.worker import main
# The interpreter lacks CUDA's own library of functions.
chunked_logprob.libdevice.expm1 = lambda number: chunked_logprob.tl.exp(number) - 1
calls = []
chunked_logprob._use_triton = utils._use_triton = lambda device: calls.append(device) or True
sys.exit(main(sys.argv[1:]) or not calls)
"""


def test_an_h100_gets_neither_cudnns_attention_nor_the_padding_for_it(runs, monkeypatch):
    import torch
    from trl import GRPOConfig

    from palm_engine.generation import base as bases

    def as_on_h100(config, plain=GRPOConfig.__post_init__):
        """There TRL leaves `auto` for the trainer to turn into 128."""
        asked = config.pad_to_multiple_of
        plain(config)
        config.pad_to_multiple_of = asked

    monkeypatch.setattr(GRPOConfig, "__post_init__", as_on_h100)
    monkeypatch.setattr(bases, "_cached", {})
    torch.backends.cuda.enable_cudnn_sdp(True)

    runs.train()

    assert not torch.backends.cuda.cudnn_sdp_enabled()


def test_trls_triton_kernels_train_the_same_policy(runs, monkeypatch):
    """Triton's interpreter runs the kernels that compute the loss on a GPU."""
    runs = runs.changed(training={"steps": 2, "topK": 4})
    task, _ = runs.train()
    forced, popen = runs.elsewhere(), subprocess.Popen
    forced.do(forced.tasks.base())
    monkeypatch.setattr(
        subprocess,
        "Popen",
        lambda command, **options: popen([sys.executable, "-c", WITH_TRITON, *command[3:]], **options),
    )

    with forced.start_worker(task, env=os.environ | {"TRITON_INTERPRET": "1"}) as worker:
        said = worker.communicate()[0]

    assert worker.returncode == 0, said
    assert distance(forced.parameters(task), runs.parameters(task)) < 2e-3


@pytest.mark.parametrize("architecture", ["llama", "gpt2"])
def test_sampling_and_scoring_make_every_tensor_on_the_models_device(architecture):
    """The models stay on the CPU, so a tensor that is made without a device lands on another one, as on a GPU."""
    import torch

    from palm_engine.generation.sampling import Decoding
    from palm_engine.generation.scoring import score
    from palm_engine.generation.transformers_sampler import sample_batches

    base = tiny(architecture)
    policy, decoding = altered(base, 1), Decoding(8, [1, 2, 3], top_k=20, top_p=0.9)

    def work():
        (rollouts,) = sample_batches([(1.0, policy)], PROMPTS, [(row,) for row in range(5)], decoding, 8, base)
        return rollouts, score(policy, base, PROMPTS, [each.token_ids for each in rollouts])

    expected = work()
    with torch.device("meta"):
        assert work() == expected


def test_the_tree_loss_makes_every_tensor_on_the_models_device(runs):
    import torch

    trainer = trainer_for(runs)
    batch = trainer._generate_and_score_completions([{"prompt": "0"}] * 4 + [{"prompt": "3"}] * 4)
    expected = trainer.compute_loss(trainer.model, batch).item()

    with torch.device("meta"):
        assert trainer.compute_loss(trainer.model, batch).item() == expected


def test_a_gpus_free_memory_sets_the_sampling_batch(runs, monkeypatch):
    import torch
    from transformers import LlamaConfig

    from palm_engine.generation.transformers_sampler import batch_size_for

    # Llama-3.1-8B: a row of 1,024 tokens holds 128 MiB of keys and values for each model.
    config = LlamaConfig(vocab_size=128_256, intermediate_size=14_336, num_key_value_heads=8)
    model = SimpleNamespace(config=config, device=torch.device("cuda", 0), dtype=torch.bfloat16)

    def size(free, **jobs):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free * GIB, 80 * GIB))
        return batch_size_for(parse_spec(runs.changed(jobs=jobs).document).jobs, model, 2, [(1,) * 512], 512)

    assert [size(60), size(30), size(1), size(1, microBatchSize=2), size(60, samplingBatchSize=5)] == [64, 32, 16, 2, 5]


def test_an_evaluations_vllm_takes_the_free_memory_or_says_that_there_is_too_little(runs, monkeypatch):
    import torch

    from palm_engine.generation.vllm_sampler import VllmSampler

    model, on_gpu = base_of(runs).view(), SimpleNamespace(device=torch.device("cuda", 0))

    def settings(free, sampler):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free * GIB, 80 * GIB))
        spec = parse_spec(runs.changed(evaluation={"sampler": sampler}).document)
        return VllmSampler(on_gpu, spec, None)._memory_settings(model)

    assert settings(46, "vllm") == {"gpu_memory_utilization": 0.5}
    assert settings(8, "auto") is None
    with pytest.raises(RunError, match="needs 9 GiB beside the models that are loaded, and 8 are free"):
        settings(8, "vllm")
