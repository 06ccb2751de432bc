"""A joint run trains, at each weight, exactly the plain adapter that is derived for that weight."""

import pytest

from palm_engine.inputs.memory import adapters_at_once
from palm_engine.records.curves import Curves, curves_key
from palm_engine.runtime.performing import report_on
from palm_engine.spec import parse_spec
from palm_engine.store import checkpoints_key
from palm_engine.store.workspace import Stopped
from tests.manifests import make_spec
from tests.tasks import making
from tests.training.families import with_family
from tests.training.runs import DIGITS, VOWELS, distance

pytestmark = pytest.mark.slow

PARTS = ("prompt", "completion")
THREE = [VOWELS, DIGITS, {"name": "spaces", "builtin": {"name": "regex", "options": {"pattern": " ", "count": 5}}}]


@pytest.fixture
def runs(runs):
    return runs.changed(training={"oracle": "joint", "promptsPerStep": 4, "groupSize": 2, "topK": 4})


def train_jointly(runs):
    task = runs.tasks.joint()
    report = report_on(runs.workspace(), task)
    assert report.kind == "completion", report
    return task


def joint_trainer(runs):
    from palm_engine.generation.base import base_model
    from palm_engine.training.grpo import build_trainer
    from palm_engine.training.layout import Layout

    runs.do(runs.tasks.base())
    workspace, task = runs.workspace(), runs.tasks.joint()
    return build_trainer(
        workspace, making(task).run, base_model(workspace, task.sources.model), Layout(), workspace.scratch
    )


@pytest.mark.parametrize(("family", "objectives"), [("llama", 2), ("llama", 3), ("gpt2", 2), ("opt", 2), ("mamba", 2)])
def test_each_response_is_sampled_and_scored_by_the_adapter_that_is_derived_for_its_weight(
    runs, family, objectives, monkeypatch
):
    import torch
    from peft import PeftModel
    from transformers import AutoModelForCausalLM

    from palm_engine.policies.joint import save_gated

    # A model that stops early drops rows while it samples; two micro-batches cut across the groups.
    runs = (runs if family == "llama" else with_family(runs, family)).changed(
        training={"topK": 0, "stopTokenIds": list(range(300, 316)), "maxTokens": 16}, jobs={"microBatchSize": 4}
    )
    runs = runs.changed(objectives=THREE[:objectives], search={"strategy": "adaptive"})
    trainer = joint_trainer(runs)
    for weight in trainer.model.parameters():
        weight.data += 0.1 * torch.randn_like(weight) * weight.requires_grad
    trainer.model.save_pretrained(runs.root / "run")
    trainer.model.train()
    trainer.current_gradient_accumulation_steps = 2
    scored, score = [], trainer._get_per_token_logps_and_entropies

    step = [{"prompt": str(prompt)} for prompt in (0, 1, 2, 2) for _ in range(2)]
    batch = trainer._prepare_inputs(step)
    monkeypatch.setattr(
        trainer, score.__name__, lambda *args, **options: scored.append(score(*args, **options)) or scored[-1]
    )
    trainer.compute_loss(trainer.model, batch)

    weights = [trainer._weights[row] for row in batch["rows"]]
    assert len(set(weights)) > 1
    for row, weight in enumerate(weights):
        (folder := runs.root / f"derived-{row}").mkdir()
        save_gated(runs.root / "run", weight, folder)
        base = AutoModelForCausalLM.from_pretrained(runs.root / runs.document["model"]["name"])
        prompt, response = (batch[f"{part}_ids"][row][batch[f"{part}_mask"][row] > 0] for part in PARTS)
        with torch.no_grad():
            logits = PeftModel.from_pretrained(base, folder).eval()(torch.cat([prompt, response])[None]).logits
        expected = logits[0, len(prompt) - 1 : -1].log_softmax(-1).gather(1, response[:, None])[:, 0]
        for found in (batch["sampling_per_token_logps"], scored[0][0].detach()):
            torch.testing.assert_close(found[row, : len(response)], expected, atol=1e-3, rtol=0)


def test_the_corners_learn_their_own_objectives_and_further_training_starts_from_one(runs):
    training = {"steps": 16, "groupSize": 8, "topK": 0, "learningRate": 0.02, "joint": {"refineSteps": 2}}
    runs = runs.changed(training=training, evaluation={"samplesPerPrompt": 4})
    run = train_jointly(runs)

    tasks = [runs.tasks.from_joint(weight) for weight in ((1, 0), (0, 1))]
    base, vowels, digits = (runs.do(task) for task in (runs.tasks.base(), *tasks))

    assert vowels.rewards[0] > max(base.rewards[0], digits.rewards[0])
    assert digits.rewards[1] > max(base.rewards[1], vowels.rewards[1])
    assert (vowels.artifact.rank, vowels.needs_merge) == (parse_spec(runs.document).trained_rank, False)
    assert len(runs.store.read(curves_key(run.policy), Curves).steps) == 16

    slowly = runs.changed(training={"learningRate": 1e-6})
    refined = runs.tasks.refined(tasks[0])
    assert slowly.do(refined).kl == pytest.approx(vowels.kl, rel=0.05)
    assert slowly.steps_trained() == [0, 1, 2]
    assert 0 < distance(runs.parameters(refined), runs.parameters(tasks[0])) < 1e-3


def test_a_longer_run_carries_on_from_a_shorter_one_and_ends_as_an_unbroken_one(runs):
    shorter, longer = train_jointly(runs), runs.changed(training={"steps": 5})
    task = longer.tasks.joint().model_copy(update={"shorter_runs": {shorter.policy: 3}})

    assert report_on(longer.workspace(), task).kind == "completion"

    assert longer.steps_trained() == [3, 4, 5]
    unbroken = longer.elsewhere()
    assert distance(longer.parameters(task), unbroken.parameters(train_jointly(unbroken))) < 1e-5


def test_a_stopped_run_resumes_from_its_checkpoint_and_ends_as_an_unbroken_one(runs):
    from palm_engine.generation.base import base_model
    from palm_engine.training.grpo import train
    from palm_engine.training.layout import Layout

    runs = runs.changed(objectives=THREE, search={"strategy": "adaptive"})
    runs.do(runs.tasks.base())
    workspace, task = runs.workspace(), runs.tasks.joint()
    with pytest.raises(Stopped):
        train(workspace, making(task).run, base_model(workspace, task.sources.model), Layout(), lambda: True)
    assert runs.store.names(checkpoints_key(task.policy)) == ["plain-1"]

    resumed, unbroken = runs.changed(), runs.elsewhere()
    train_jointly(resumed)

    assert resumed.steps_trained() == [1, 2, 3]
    assert distance(resumed.parameters(task), unbroken.parameters(train_jointly(unbroken))) < 1e-5


def test_two_processes_with_zero_3_end_as_one_would_and_can_train_a_survivor_further(runs):
    """With three groups, one is cut in two by the processes."""
    runs = runs.changed(training={"promptsPerStep": 3, "joint": {"refineSteps": 1}}, jobs={"microBatchSize": 2})
    spread = runs.elsewhere().changed(jobs={"processes": 2, "zeroStage": 3, "gradientCheckpointing": True})
    survivor = runs.tasks.from_joint((1, 2))

    for each in (runs, spread):
        run = train_jointly(each)
        assert [each.do(task).kind for task in (survivor, runs.tasks.refined(survivor))] == ["measurement"] * 2

    for task in (run, runs.tasks.refined(survivor)):
        assert distance(spread.parameters(task), runs.parameters(task)) < 2e-3


def test_a_mixtures_experts_are_refused(runs):
    runs = with_family(runs, "qwen3-moe").changed(training={"lora": {"targetModules": ["down_proj"]}})

    failure = report_on(runs.workspace(), runs.tasks.joint())

    assert failure.permanent
    assert "name only attention layers" in failure.message


def test_the_corners_come_in_turn_at_their_share_and_a_group_has_one_weight(runs):
    from palm_engine.training.draws import row_weights

    spec = parse_spec(runs.changed(training={"joint": {"cornerShare": 0.25, "weightsPerStep": 2}}).document)

    steps = [row_weights(spec, step) for step in range(8)]

    assert all(step == [step[0]] * 4 + [step[4]] * 4 for step in steps)
    drawn = [weight for step in steps for weight in step[::4]]
    assert [weight for weight in drawn if 0 in weight] == [(1, 0), (0, 1)] * 2
    assert len(set(drawn)) == 14


@pytest.mark.parametrize(("groups", "weights", "engines", "share"), [(11, 7, 8, 0.5), (32, 32, 1, 0.5), (6, 4, 2, 0.3)])
def test_vllm_has_a_slot_for_each_weight_of_a_step_and_hardly_more(groups, weights, engines, share):
    from palm_engine.training.draws import row_weights

    joint = {"weightsPerStep": weights, "cornerShare": share}
    training = {"oracle": "joint", "promptsPerStep": groups, "groupSize": 8, "joint": joint}
    spec = make_spec(3, search={"strategy": "uniform"}, training=training)
    rows, steps = 8 * groups // engines, [row_weights(spec, step) for step in range(30)]
    most = max(len(set(step[start : start + rows])) for step in steps for start in range(0, len(step), rows))
    assert most <= adapters_at_once(spec, engines) <= most + 1
