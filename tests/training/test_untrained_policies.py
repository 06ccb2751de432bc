"""System messages and hosted models beside a real base model."""

import pytest

from palm_engine.evaluation.calibration import Calibration, calibration_key
from tests.hosted.scripted import completion, scripted
from tests.training.test_oracles import save_adapter

pytestmark = pytest.mark.slow

SYSTEM = "Answer in one short sentence."


@pytest.mark.parametrize("has_adapter", [False, True])
def test_a_prompted_policy_answers_after_both_system_messages_and_its_kl_is_from_the_bare_base_model(
    runs, chat_model, tmp_path, has_adapter
):
    import torch
    from peft import PeftModel
    from transformers import AutoModelForCausalLM, AutoTokenizer

    policy = {"name": "brief", "system": SYSTEM}
    base, model = (AutoModelForCausalLM.from_pretrained(chat_model) for _ in range(2))
    if has_adapter:
        policy["model"] = {"name": str(save_adapter(chat_model, tmp_path / "adapter", r=2))}
        model = PeftModel.from_pretrained(model, tmp_path / "adapter")
    runs = runs.changed(policies=[policy], prompts={"system": "Be kind."}, evaluation={"temperature": 0})
    task = runs.tasks.listed(0)

    measured = runs.do(task)

    tokenizer = AutoTokenizer.from_pretrained(chat_model)
    for response in runs.responses(task)[:3]:
        bare, prompted = (
            tokenizer.apply_chat_template(
                [{"role": "system", "content": system}, {"role": "user", "content": response.prompt}],
                add_generation_prompt=True,
                return_tensors="pt",
            )["input_ids"]
            for system in ("Be kind.", f"Be kind.\n\n{SYSTEM}")
        )
        answer = model.generate(input_ids=prompted, max_new_tokens=8, do_sample=False)[:, prompted.shape[1] :]
        with torch.no_grad():
            own, of_the_base = (
                each(torch.cat([start, answer], 1)).logits[0, -answer.shape[1] - 1 : -1].log_softmax(-1)
                for each, start in ((model, prompted), (base, bare))
            )
        assert response.response == tokenizer.decode(answer[0], skip_special_tokens=True)
        assert response.kl == pytest.approx(float((own.exp() * (own - of_the_base)).sum()), rel=1e-3, abs=1e-5)
    assert measured.kl > 0
    assert (measured.artifact is not None, measured.probe is not None) == (has_adapter, has_adapter)


def test_a_system_message_that_the_template_drops_or_that_overflows_the_context_is_refused(runs):
    deaf = "{% for m in messages if m.role != 'system' %}{{ m.content }}{% endfor %}"
    dropped = runs.changed(policies=[{"name": "brief", "system": SYSTEM}], prompts={"chatTemplate": deaf})
    assert "chat template leaves system messages out" in dropped.do(dropped.tasks.listed(0)).message

    long = runs.changed(policies=[{"name": "long", "system": "x7 " * 5000}])
    assert "shorten it, or lower prompts.maxTokens" in long.do(long.tasks.listed(0)).message


def test_without_training_prompts_the_rewards_keep_their_own_units(runs):
    runs = runs.changed(
        policies=[{"name": "brief", "system": SYSTEM}], training={"oracle": "none"}, prompts={"train": []}
    )
    measured = runs.do(runs.tasks.base())
    assert measured.values == measured.rewards
    assert runs.store.read(calibration_key(runs.tasks.names.calibration), Calibration) == Calibration.raw([1, 1])


def test_a_hosted_model_answers_the_prompts_that_the_base_model_does_and_is_counted_in_its_tokens(runs, chat_model):
    from transformers import AutoTokenizer

    asked = [*runs.document["prompts"]["evaluation"][0]["inline"], "Why? " * 300]
    with scripted(lambda body: completion("A sea of rain.")) as server:
        policy = {"name": "rented", "endpoint": {"url": server.url, "model": "large"}}
        runs = runs.changed(policies=[policy], prompts={"evaluation": [{"inline": asked}], "maxTokens": 200})
        task = runs.tasks.listed(0)
        measured = runs.do(task)

    assert [response.prompt for response in runs.responses(task)] == asked[:-1]
    assert measured.mean_tokens == len(AutoTokenizer.from_pretrained(chat_model).tokenize("A sea of rain."))
    assert (measured.kl, measured.artifact, measured.values != measured.rewards) == (None, None, True)
