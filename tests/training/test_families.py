"""Each family of models against a plain forward pass of the architecture that its checkpoint names."""

import json

import pytest

from palm_engine.store.workspace import Stopped
from palm_engine.training.layout import Layout
from tests.tasks import making
from tests.training.families import FAMILIES, with_family
from tests.training.runs import DIGITS, distance

pytestmark = pytest.mark.slow


def base_of(runs):
    from palm_engine.generation.base import base_model

    return base_model(runs.workspace(), runs.sources.model)


def plain_model(folder, adapter=None):
    """As TRL and vLLM would load it."""
    import transformers
    from peft import PeftModel

    (architecture,) = json.loads((folder / "config.json").read_text())["architectures"]
    model = getattr(transformers, architecture).from_pretrained(folder)
    return (PeftModel.from_pretrained(model, adapter) if adapter else model).eval().requires_grad_(False)


def plain_log_probs(model, prompt, response):
    import torch

    return model(input_ids=torch.tensor([[*prompt, *response]])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)


def trainer_for(runs):
    from palm_engine.training.grpo import build_trainer

    runs.do(runs.tasks.base())
    workspace = runs.workspace()
    trainer = build_trainer(
        workspace, making(runs.tasks.trained((1, 1))).run, base_of(runs), Layout(), workspace.scratch
    )
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 1
    return trainer


def stored(runs, task):
    from palm_engine.generation.models import Source
    from palm_engine.generation.policies import inspect

    return inspect(Source(str(runs.folder(task))))


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"qwen3.5-attention"}))
def test_training_sampling_and_scoring_agree_with_a_plain_forward_pass(runs, family):
    from palm_engine.generation.policies import load_policy
    from palm_engine.generation.sampling import training_decoding
    from palm_engine.generation.scoring import score
    from palm_engine.generation.tokenizing import training_prompts
    from palm_engine.generation.vllm_sampler import sampler_for

    runs = with_family(runs, family)
    workspace, base = runs.workspace(), base_of(runs)
    prompts = [question.token_ids for question in training_prompts(workspace, base, runs.sources).kept]
    batch = trainer_for(runs)._generate_and_score_completions(
        [{"prompt": str(row)} for row in (0, len(prompts) - 1) for _ in range(4)]
    )
    task, _ = runs.train()
    parameters, seeds = stored(runs, task), [(row,) for row in range(len(prompts))]
    decoding = training_decoding(workspace.spec, base)
    (rollouts,) = sampler_for(workspace, base).sample([[(1.0, parameters)]], prompts, seeds, decoding, lambda _: None)
    scored = score(load_policy(base, parameters), base.view(), prompts, [each.token_ids for each in rollouts])

    assert not batch["prompt_mask"].all()
    untrained = (batch["sampling_per_token_logps"] - batch["ref_per_token_logps"]) * batch["completion_mask"]
    assert untrained.abs().max() < 1e-3
    assert all(tensor.any() for tensor in runs.parameters(task).values())
    policy, reference = plain_model(runs.root / family, runs.folder(task)), plain_model(runs.root / family)
    for prompt, rollout, (own, _, kl) in zip(prompts, rollouts, scored, strict=True):
        theirs, bases = (plain_log_probs(model, prompt, rollout.token_ids) for model in (policy, reference))
        chosen = [float(row[token]) for row, token in zip(theirs, rollout.token_ids, strict=True)]
        assert rollout.log_probs + own == pytest.approx(chosen * 2, abs=1e-3)
        assert [rollout.kl, kl] == pytest.approx([float((theirs.exp() * (theirs - bases)).sum())] * 2, abs=1e-3)
    assert max(each.kl for each in rollouts) > 0.01


@pytest.mark.parametrize("method", ["lora", "full"])
@pytest.mark.parametrize("family", ["qwen3.5-attention", "gemma3"])
def test_a_run_that_version_0_1_began_on_a_wrapped_model_is_finished_and_read_rightly(
    runs, monkeypatch, family, method
):
    """That version loaded models with AutoModelForCausalLM, and adapted every linear layer."""
    from transformers import AutoModelForCausalLM

    from palm_engine.generation import base as bases
    from palm_engine.generation import models
    from palm_engine.generation.policies import load_policy
    from palm_engine.training import lora
    from palm_engine.training.grpo import train
    from palm_engine.training.merging import save_soup

    runs = with_family(runs, family).changed(training={"method": method})
    whole, task = runs.elsewhere(), runs.tasks.trained((1, 1))
    with monkeypatch.context() as old:
        old.setattr(bases, "_cached", {})
        old.setattr(models, "_architecture", lambda *_: AutoModelForCausalLM)
        old.setattr(lora, "text_prefix", lambda _: "")
        whole.train()
        runs.do(runs.tasks.base())
        with pytest.raises(Stopped):
            train(runs.workspace(), making(task).run, base_of(runs), Layout(), lambda: True)
    runs = runs.changed()
    runs.train()

    assert runs.steps_trained() == [1, 2]
    assert distance(runs.parameters(task), whole.parameters(task)) < 1e-4
    loaded = AutoModelForCausalLM.from_pretrained(runs.folder(task)).requires_grad_(False)
    save_soup(base_of(runs), [(0.5, stored(runs, task))] * 2, soup := runs.workspace().scratch)
    of_the_soup = plain_model(soup) if method == "full" else plain_model(runs.root / family, soup)
    expected = plain_log_probs(loaded, (5, 6), (7, 8, 9))
    assert (plain_log_probs(plain_model(runs.root / family), (5, 6), (7, 8, 9)) - expected).abs().max() > 0.01
    for model in (load_policy(base_of(runs), stored(runs, task)), of_the_soup):
        assert (plain_log_probs(model, (5, 6), (7, 8, 9)) - expected).abs().max() < 1e-3


def test_a_full_run_resumes_weights_that_are_stored_under_other_names(runs):
    from palm_engine.training.grpo import train

    runs = with_family(runs, "qwen3-moe").changed(training={"method": "full"})
    task, _ = (whole := runs.elsewhere()).train()
    runs.do(runs.tasks.base())
    with pytest.raises(Stopped):
        train(runs.workspace(), making(task).run, base_of(runs), Layout(), lambda: True)

    runs.train()

    assert distance(runs.parameters(task), whole.parameters(task)) < 1e-4


def test_a_full_model_is_stored_with_its_processor(runs):
    runs = with_family(runs, "gemma3").changed(training={"method": "full", "steps": 1})
    (runs.root / "gemma3/processor_config.json").write_text('{"image_seq_length": 4}')

    task, _ = runs.train()

    assert (runs.folder(task) / "processor_config.json").read_text() == '{"image_seq_length": 4}'


def test_a_mixtures_experts_can_be_adapted_and_no_balancing_loss_is_added(runs):
    runs = with_family(runs, "qwen3-moe").changed(training={"lora": {"targetModules": ["gate_proj", "down_proj"]}})

    task, measured = runs.train()

    assert not trainer_for(runs).aux_loss_enabled
    assert all(".experts." in name for name in runs.parameters(task))
    assert measured.kl > 1e-4


def test_equal_rewards_leave_the_policy_as_it_was(runs):
    never = {"name": "never", "builtin": {"name": "regex", "options": {"pattern": "zzzzzz"}}}
    runs = runs.changed(objectives=[never, DIGITS])

    task, _ = runs.train((1, 0))

    assert not any(tensor.any() for name, tensor in runs.parameters(task).items() if "lora_B" in name)


def test_a_template_in_the_processors_file_is_used_with_a_date_that_never_changes(runs):
    from palm_engine.generation.tokenizing import training_prompts

    runs = with_family(runs, "gpt2")
    (runs.root / "gpt2/chat_template.jinja").unlink()
    (runs.root / "gpt2/chat_template.json").write_text(json.dumps({"chat_template": "{{ strftime_now('%d %b %Y') }}"}))

    first, *_ = training_prompts(runs.workspace(), base_of(runs), runs.sources).kept

    assert base_of(runs).tokenizer.decode(first.token_ids) == "26 Jul 2024"


def test_a_turns_end_that_is_no_stop_is_warned_of_and_can_be_made_one(runs):
    from palm_engine.generation.tokenizing import training_prompts

    template = "{% for message in messages %}{{ message['content'] }}<|im_start|>{% endfor %}"
    runs = runs.changed(prompts={"chatTemplate": template})
    fixed = runs.changed(training={"stopTokenIds": [3]})

    (warning,) = training_prompts(runs.workspace(), base_of(runs), runs.sources).warnings

    assert warning.endswith("set training.stopTokenIds: [3]")
    assert base_of(fixed).stop_ids == [2, 3]
    assert training_prompts(fixed.workspace(), base_of(fixed), fixed.sources).warnings == []
