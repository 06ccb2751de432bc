"""Training on top of a system message: the policy reads it, and the reference and the rewards do not."""

import pytest

from palm_engine.runtime.performing import report_on
from tests.tasks import making
from tests.training.runs import DIGITS, VOWELS

pytestmark = pytest.mark.slow

SYSTEM = "Answer in one short sentence."


@pytest.fixture
def runs(runs):
    return runs.changed(
        objectives=[VOWELS | {"startFrom": "brief"}, DIGITS], policies=[{"name": "brief", "system": SYSTEM}]
    )


@pytest.mark.parametrize(("oracle", "method"), [("joint", "lora"), ("grpo", "full")])
def test_only_near_its_corner_the_policy_reads_the_message_and_the_reference_never_does(
    runs, chat_model, oracle, method
):
    import torch
    from transformers import AutoModelForCausalLM

    from palm_engine.generation.base import base_model
    from palm_engine.training.grpo import build_trainer
    from palm_engine.training.layout import Layout

    training = {"oracle": oracle, "method": method, "joint": {"cornerShare": 1}}
    runs = runs.changed(training=training)
    runs.do(runs.tasks.base())
    workspace, task = runs.workspace(), runs.tasks.joint() if oracle == "joint" else runs.tasks.trained((3, 1))
    base = base_model(workspace, task.sources.model)
    trainer = build_trainer(workspace, making(task).run, base, Layout(), workspace.scratch)
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 1

    batch = trainer._generate_and_score_completions([{"prompt": "0"}] * 8)

    question, model = (
        [{"role": "user", "content": "Tell me about rain."}],
        AutoModelForCausalLM.from_pretrained(chat_model),
    )
    bare, prompted = (
        base.tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")["input_ids"][0]
        for messages in (question, [{"role": "system", "content": SYSTEM}, *question])
    )
    for row, asked in enumerate([prompted] * 4 + [bare if oracle == "joint" else prompted] * 4):
        assert batch["prompt_ids"][row][batch["prompt_mask"][row] > 0].tolist() == asked.tolist()
        response = batch["completion_ids"][row][batch["completion_mask"][row] > 0]
        for name, prompt in (("sampling_per_token_logps", asked), ("ref_per_token_logps", bare)):
            with torch.no_grad():
                logits = model(torch.cat([prompt, response])[None]).logits[0, len(prompt) - 1 : -1]
            expected = logits.log_softmax(-1).gather(1, response[:, None])[:, 0]
            torch.testing.assert_close(batch[name][row, : len(response)], expected, atol=1e-3, rtol=0)
    trainer.compute_loss(trainer.model, batch)
    assert trainer._metrics["train"]["kl"][-1] > 1e-4


def test_a_run_that_has_learnt_nothing_is_measured_as_the_prompted_policy_or_as_the_base_model(runs):
    runs = runs.changed(training={"oracle": "joint", "steps": 1, "learningRate": 1e-9})
    assert report_on(runs.workspace(), runs.tasks.joint()).kind == "completion"

    tasks = runs.tasks.listed(0), runs.tasks.from_joint((2, 1)), runs.tasks.base(), runs.tasks.from_joint((1, 1))
    prompted, near, base, between = (runs.do(task) for task in tasks)

    assert (near.rewards, between.rewards) == (prompted.rewards, base.rewards)
    assert near.kl == pytest.approx(prompted.kl, rel=1e-3)
    assert between.kl < prompted.kl / 100


def test_a_message_that_leaves_no_room_is_refused_before_any_step(runs):
    runs = runs.changed(policies=[{"name": "brief", "system": "x7 " * 5000}])

    failure = runs.do(runs.tasks.trained((1, 0)))

    assert "shorten it" in failure.message
    assert runs.steps_trained() == []
