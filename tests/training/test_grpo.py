import pytest

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.store import checkpoints_key, result_key
from tests.training.runs import DIGITS, VOWELS, distance

pytestmark = pytest.mark.slow


def test_each_weight_raises_its_own_objective(runs):
    runs = runs.changed(
        training={"steps": 12, "groupSize": 8, "beta": 0.01, "learningRate": 0.02}, evaluation={"samplesPerPrompt": 4}
    )
    base = runs.do(runs.tasks.base())
    (task, vowels), (_, digits) = runs.train((1, 0)), runs.train((0, 1))

    assert vowels.rewards[0] > max(base.rewards[0], digits.rewards[0]) + 3 * vowels.errors[0]
    assert digits.rewards[1] > max(base.rewards[1], vowels.rewards[1]) + 3 * digits.errors[1]
    assert base.kl == 0 < vowels.kl
    assert (base.artifact, vowels.artifact.format, vowels.artifact.rank) == (None, "lora", 4)
    assert {file.name for file in runs.folder(task).iterdir()} == {
        "COMPLETE",
        "adapter_config.json",
        "adapter_model.safetensors",
    }
    assert all(".layers.2." in name for name in runs.parameters(task))
    assert not runs.store.exists(checkpoints_key(task.policy))
    assert runs.steps_trained() == [*range(13)] * 2


def test_a_cost_is_trained_down_and_beta_holds_the_policy_back(runs):
    runs = runs.changed(
        objectives=[VOWELS | {"direction": "minimize"}, DIGITS],
        training={"steps": 12, "groupSize": 8, "beta": 0.0},
        evaluation={"samplesPerPrompt": 4},
    )
    base = runs.do(runs.tasks.base())
    _, free = runs.train((1, 0))
    _, held = runs.changed(training={"beta": 2.0}).train((1, 0))

    assert free.rewards[0] < base.rewards[0] - 2 * base.errors[0]
    assert free.values[0] > base.values[0]
    assert held.kl < free.kl / 2


def test_a_policy_is_the_same_whichever_tasks_ran_before_it(runs):
    from palm_engine.generation import base as bases

    bases._cached.clear()
    task, alone = runs.train()
    after = runs.elsewhere()
    after.do(after.tasks.base())
    after.changed(training={"method": "full", "temperature": 0.7}).train((1, 0))
    after.changed(jobs={"gradientCheckpointing": True}, training={"seed": 5, "lora": {"lastLayers": 3}}).train((0, 1))
    _, later = after.train()

    assert distance(after.parameters(task), runs.parameters(task)) == 0
    assert later.model_copy(update={"seconds": 0}) == alone.model_copy(update={"seconds": 0})


@pytest.mark.parametrize("jobs", [{"microBatchSize": 3}, {"gradientCheckpointing": True}])
def test_how_a_run_is_carried_out_does_not_change_its_policy(runs, jobs):
    task, _ = runs.train()
    other = runs.elsewhere().changed(jobs=jobs)
    other.train()

    assert distance(other.parameters(task), runs.parameters(task)) < 1e-3


@pytest.mark.parametrize(
    "training",
    [
        {"seed": 1},
        {"schedule": "linear"},
        {"schedule": "cosine"},
        {"warmupSteps": 2},
        {"temperature": 0.5},
        {"topK": 5},
        {"topP": 0.5},
        {"rewardScale": "raw"},
        {"rewardScale": "batch"},
        {"lora": {"alpha": 8}},
    ],
    ids=str,
)
def test_each_training_setting_has_an_effect(runs, training):
    usual, _ = runs.train()
    changed, _ = runs.changed(training=training).train()

    assert distance(runs.parameters(changed), runs.parameters(usual)) > 0.01


@pytest.mark.parametrize(("method", "rate"), [("lora", 0.01), ("full", 0.001)])
def test_bfloat16_has_the_gradients_of_float32_on_the_same_samples(runs, monkeypatch, request, method, rate):
    import torch
    from torch.optim.optimizer import register_optimizer_step_pre_hook

    from palm_engine.generation import base as bases
    from palm_engine.generation import transformers_sampler as sampling

    runs, choose = runs.changed(training={"method": method, "learningRate": rate}), sampling.choose
    drawn, gradients = [], []

    def note_gradient(optimizer, *_):
        trained = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in trained]))

    request.addfinalizer(register_optimizer_step_pre_hook(note_gradient).remove)
    monkeypatch.setattr(sampling, "choose", lambda *arguments: drawn.append(choose(*arguments)) or drawn[-1])
    runs.elsewhere().train()
    monkeypatch.setattr(sampling, "choose", lambda *_: drawn.pop(0))
    monkeypatch.setattr(bases, "number_type", lambda device: torch.bfloat16)
    task, measured = runs.train()

    # Of the first step: after it, Adam has magnified the rounding of the smallest components.
    exact, rounded = gradients[:: len(gradients) // 2]
    assert 0 < (rounded - exact).norm() < 0.1 * exact.norm()
    assert measured.artifact.format == method
    assert measured.kl > 0.01
    assert {tensor.dtype for tensor in runs.parameters(task).values()} == {torch.float32}


def test_other_evaluation_settings_train_nothing(runs):
    task, first = runs.train()
    again = runs.changed(evaluation={"temperature": 0.0, "maxTokens": 3, "samplesPerPrompt": 2})
    other, second = again.train()

    assert (other.policy, second.artifact) == (task.policy, first.artifact)
    assert again.steps_trained() == []
    responses = again.responses(other)
    assert len(responses) == 20
    assert [each.response for each in responses[::2]] == [each.response for each in responses[1::2]]
    assert max(each.tokens for each in responses) == 3


def test_every_policy_is_sampled_with_the_same_random_numbers(runs):
    runs = runs.changed(training={"learningRate": 1e-12})
    base = runs.tasks.base()
    runs.do(base)
    task, _ = runs.train()
    reseeded = runs.changed(evaluation={"seed": 1})
    reseeded.do(reseeded.tasks.base())

    texts = [each.response for each in runs.responses(base)]
    assert [each.response for each in runs.responses(task)] == texts
    assert [each.response for each in runs.responses(reseeded.tasks.base())] != texts


def test_the_stored_calibration_is_the_one_used(runs):
    task = runs.tasks.base()
    runs.store.write(calibration_key(task.calibration), Calibration(offsets=[1, 2], units=[4, 8]))

    measured = runs.do(task)

    assert measured.values == pytest.approx([(measured.rewards[0] - 1) / 4, (measured.rewards[1] - 2) / 8])
    assert "calibrating" not in {stage for stage, _, _ in runs.stages}


def test_a_reward_without_spread_and_long_prompts_are_warned_of(runs):
    never = {"name": "never", "builtin": {"name": "regex", "options": {"pattern": "zzzzzz"}}}
    prompts = runs.document["prompts"]
    runs = runs.changed(
        objectives=[VOWELS, never],
        prompts={
            "maxTokens": 40,
            "train": [*prompts["train"], {"inline": ["rain " * 60]}],
            "evaluation": [*prompts["evaluation"], {"inline": ["snow " * 60, "hail " * 60]}],
        },
    )
    task = runs.tasks.base()

    measured = runs.do(task)
    training, evaluation = measured.warnings

    assert measured.findings.flat == measured.findings.idle == [1]
    assert training.startswith("1 of 11 training prompts are longer than prompts.maxTokens (40)")
    assert evaluation.startswith("2 of 12 evaluation prompts")
    assert len(runs.responses(task)) == 10
    assert runs.train()[1].rewards[1] == 0


def test_the_specs_chat_template_replaces_the_models(runs):
    template = "{% for message in messages %}{{ message['content'] }}{% endfor %}"
    runs = runs.changed(prompts={"chatTemplate": template}, training={"method": "full"})
    task, _ = runs.train()

    assert (runs.folder(task) / "chat_template.jinja").read_text() == template


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"training": {"lora": {"targetModules": ["o_proj", "dwn_proj"]}}}, "no linear layer 'dwn_proj'; use q_proj"),
        ({"prompts": {"maxTokens": 2}}, "leaves too few"),
        ({"training": {"maxTokens": 2048}}, "the model's context (2048)"),
        ({"jobs": {"processes": 3}}, "cannot be shared evenly by 3 processes"),
        ({"jobs": {"gpus": 1, "rollouts": "vllm-colocate"}}, "needs at least 1 GPU"),
    ],
)
def test_bad_settings_fail_for_good_before_any_training(runs, changes, words):
    runs = runs.changed(**changes)

    failure = runs.do(runs.tasks.trained((1, 1)))

    assert failure.permanent
    assert words in failure.message
    assert runs.steps_trained() == []


def test_a_run_that_diverges_fails_by_name_and_publishes_nothing(runs):
    runs = runs.changed(training={"learningRate": 1e30})
    task = runs.tasks.trained((1, 1))

    failure = runs.do(task)

    assert failure.reason == "NotFinite"
    assert not runs.store.exists(result_key(task.id))
    assert not runs.store.exists(f"policies/{task.policy}/model")


def test_a_reward_that_fails_in_training_is_named(runs):
    (runs.root / "flaky.py").write_text(
        "def score(completions, **_):\n"
        "    return [float('nan') if len(completions) == 8 else len(str(text)) for text in completions]\n"
    )
    runs = runs.changed(objectives=[VOWELS, {"name": "flaky", "python": {"function": "flaky.py:score"}}])

    failure = runs.do(runs.tasks.trained((1, 1)))

    assert (failure.reason, runs.steps_trained()) == ("RewardFailed", [0])
    assert "objective 'flaky'" in failure.message
