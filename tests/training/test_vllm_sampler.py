"""Evaluation through the real vLLM, against the sampler of transformers."""

import importlib.util
from dataclasses import replace

import pytest

from palm_engine.core.errors import RunError
from palm_engine.inputs.adapters import WITHOUT_LORA, why_merged
from palm_engine.records.probe import mismatch
from tests.tools import unavailable
from tests.training.families import with_family

PROMPTS = [(5, 6, 7, 8, 9), (5, 6, 10), (11,), (5, 6, 10)]
SEEDS = [(row,) for row in range(len(PROMPTS))]


def save_adapter(model, folder, seed, **settings):
    import peft
    import torch

    torch.manual_seed(seed)
    settings = {"r": 4, "target_modules": ["o_proj", "down_proj"], "init_lora_weights": False} | settings
    peft.get_peft_model(model, peft.LoraConfig(**settings)).save_pretrained(folder)
    return read(folder)


def read(folder):
    from palm_engine.generation.models import Source
    from palm_engine.generation.policies import inspect

    return inspect(Source(str(folder)))


@pytest.mark.slow
def test_one_engine_answers_for_every_adapter_as_transformers_does(runs, monkeypatch, request):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    from transformers import AutoModelForCausalLM

    from palm_engine.generation import vllm_sampler
    from palm_engine.generation.base import base_model
    from palm_engine.generation.sampling import training_decoding
    from palm_engine.generation.vllm_form import save_for_vllm
    from palm_engine.generation.vllm_sampler import sampler_for

    runs = with_family(runs, "qwen3.5-attention").changed(evaluation={"sampler": "vllm"})
    workspace, started, engine = runs.workspace(), [], vllm_sampler.Engine
    base = base_model(workspace, runs.sources.model)
    monkeypatch.setattr(vllm_sampler, "Engine", lambda settings: started.append(settings) or engine(settings))
    request.addfinalizer(vllm_sampler.release_engine)
    sampler, decoding = sampler_for(workspace, base), training_decoding(workspace.spec, base)
    greedy = replace(decoding, greedy=True, temperature=0.7)
    first, second = (save_adapter(base.view(), runs.root / str(seed), seed) for seed in (1, 2))
    text_only = save_adapter(AutoModelForCausalLM.from_pretrained(base.source.name), runs.root / "text-only", 3)
    save_for_vllm(base, text_only, runs.root / "renamed", probe=None)

    def sample(with_this, policies, decoding, rows=slice(None)):
        return list(with_this.sample(policies, PROMPTS[rows], SEEDS[rows], decoding, lambda _: None))

    def assert_alike(found, expected):
        for rollouts, wanted in zip(found, expected, strict=True):
            assert [each.token_ids for each in rollouts] == [each.token_ids for each in wanted]
            assert [each.kl for each in rollouts] == pytest.approx([each.kl for each in wanted], abs=1e-3)

    policies = [[], [(1.0, first)], [(1.0, second)], [(1.0, read(runs.root / "renamed"))]]
    answers = sample(sampler, policies, greedy)
    assert_alike(answers, sample(sampler.fallback, [*policies[:3], [(1.0, text_only)]], greedy))
    assert len({str([each.token_ids for each in rollouts]) for rollouts in answers}) == 4

    (drawn,) = sample(sampler, policies[1:2], decoding)
    assert drawn[1].token_ids != drawn[3].token_ids
    assert_alike(sample(sampler, policies[1:2], decoding, slice(2, None)), [drawn[2:]])

    # More tokens than vLLM reads in one step.
    many, brief = [(row + 5, *range(5, 105)) for row in range(100)], replace(decoding, max_tokens=2)
    (rollouts,) = sampler.sample([[]], many, [(row,) for row in range(100)], brief, lambda _: None)
    assert all(each.token_ids for each in rollouts)

    with monkeypatch.context() as unaware:
        unaware.setattr(vllm_sampler, "why_converted", lambda *_: None)
        with pytest.raises(RunError, match="vLLM answers as the base model"):
            sample(sampler, [[(1.0, text_only)]], decoding)

    dora = save_adapter(base.view(), runs.root / "dora", 4, use_dora=True)
    others = [[(0.5, first), (0.5, second)], [(1.0, dora)], [(1.0, text_only)]]
    assert_alike(sample(sampler, others, decoding), sample(sampler.fallback, others, decoding))
    assert len(started) == 1


@pytest.mark.slow
def test_the_installed_vllm_has_no_lora_for_the_listed_architectures():
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    import subprocess
    import sys

    # In a process of its own, because importing vLLM patches torch.
    script = f"""
from vllm import ModelRegistry
from vllm.model_executor.models.interfaces import supports_lora
names = {(*WITHOUT_LORA, "LlamaForCausalLM")}
print([name for name in names if supports_lora(ModelRegistry.models[name].load_model_cls())])
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)

    assert said.stdout.splitlines()[-1:] == ["['LlamaForCausalLM']"], said.stderr[-2000:]


@pytest.mark.parametrize(
    ("architecture", "adapter", "words"),
    [
        ("LlamaForCausalLM", {"r": 512, "use_rslora": True, "bias": "none", "modules_to_save": None}, None),
        ("GPT2LMHeadModel", {}, "no LoRA for GPT2LMHeadModel"),
        ("LlamaForCausalLM", {"use_dora": True}, "DoRA"),
        ("LlamaForCausalLM", {"bias": "all"}, "trained biases"),
        ("LlamaForCausalLM", {"init_lora_weights": "pissa"}, "the pissa initialisation"),
        ("LlamaForCausalLM", {"r": 8, "rank_pattern": {"q_proj": 513}}, "a rank above 512"),
    ],
)
def test_an_adapter_is_merged_only_where_vllm_cannot_load_it(architecture, adapter, words):
    reason = why_merged({"architectures": [architecture]}, adapter)

    assert reason is None if words is None else words in reason


@pytest.mark.parametrize(
    ("policy", "served", "words"),
    [
        ([-1.5, -1.5], [-1.52, -1.47], None),
        ([-1.5, -1.5], [-1.02, -1.97], "as the base model"),
        ([-1.02, -1.98], [-1.0, -2.0], "as the base model"),
        ([-1.5, -1.5], [-3.0, -0.2], "as another model"),
        ([-1.5, -1.5], [float("nan"), -1.5], "as another model"),
        # A policy that has hardly moved, under the rounding of bfloat16.
        ([-1.01, -2.01], [-1.02, -1.98], None),
    ],
)
def test_served_log_probabilities_must_be_the_policys_and_not_the_base_models(policy, served, words):
    problem = mismatch(served, policy, [-1.0, -2.0], is_float32=True)

    assert problem is None if words is None else words in problem
