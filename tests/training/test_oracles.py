"""MOD, soup and what users give."""

import pytest

pytestmark = pytest.mark.slow


def mix(runs, kind, weight, experts=None):
    experts = experts or [runs.tasks.trained(each) for each in ((1, 0), (0, 1))]
    assert [runs.do(expert).kind for expert in experts] == ["measurement"] * 2
    task = runs.tasks.mixed(kind, weight, experts)
    return task, runs.do(task)


def given_experts(runs, *folders):
    objectives = [
        objective | {"expert": {"name": str(folder)}}
        for objective, folder in zip(runs.document["objectives"], folders, strict=True)
    ]
    runs = runs.changed(objectives=objectives)
    return runs, [runs.tasks.given(i, (1 - i, i)) for i in range(2)]


def give(runs, folder):
    runs = runs.changed(policies=[{"name": "mine", "model": {"name": str(folder)}}])
    task = runs.tasks.given(0)
    return task, runs.do(task)


def save_adapter(model, folder, **settings):
    import torch
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    torch.manual_seed(len(str(settings)))
    config = LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, **settings)
    get_peft_model(AutoModelForCausalLM.from_pretrained(model), config).save_pretrained(folder)
    return folder


def merged_weights(model, folder):
    """As PEFT and transformers alone would load it."""
    from peft import PeftModel
    from transformers import AutoModelForCausalLM

    if not (folder / "adapter_config.json").exists():
        return AutoModelForCausalLM.from_pretrained(folder).state_dict()
    return (
        PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(model), folder).merge_and_unload().state_dict()
    )


def test_mod_runs_from_one_expert_to_the_other_and_stores_no_policy(runs):
    runs = runs.changed(
        training={"steps": 10, "groupSize": 8, "learningRate": 0.02}, evaluation={"samplesPerPrompt": 4}
    )
    (_, vowels), (_, digits) = runs.train((1, 0)), runs.train((0, 1))

    _, nearly = mix(runs, "mod", (1, 1e-9))
    task, between = mix(runs, "mod", (1, 1))

    assert nearly.values == pytest.approx(vowels.values, abs=1e-3)
    assert digits.rewards[0] < between.rewards[0] < vowels.rewards[0]
    assert vowels.rewards[1] < between.rewards[1] < digits.rewards[1]
    assert between.kl > 0
    assert between.artifact is None
    assert not runs.store.exists(f"policies/{task.policy}")


@pytest.mark.parametrize(
    ("second", "kind", "rank"), [("lora", "lora", 9), ("dora", "full", None), ("full", "full", None)]
)
def test_a_soups_weights_are_the_weighted_sum_of_its_experts(runs, chat_model, second, kind, rank):
    import torch

    from tests.tiny_models import save_chat_model

    folders = [runs.root / "first", runs.root / "second"]
    save_adapter(chat_model, folders[0], r=4, lora_alpha=6, target_modules=["q_proj", "o_proj"], use_rslora=True)
    if second == "full":
        save_chat_model(folders[1], seed=1, layers=3)
    else:
        settings = {"target_modules": ["o_proj", "up_proj"], "rank_pattern": {"up_proj": 5}}
        save_adapter(chat_model, folders[1], r=2, use_dora=second == "dora", **settings)
    runs, experts = given_experts(runs, *folders)

    task, soup = mix(runs, "soup", (1, 3), experts)

    assert (soup.artifact.format, soup.artifact.rank, soup.artifact.stored) == (kind, rank, True)
    one, other, both = (merged_weights(chat_model, folder) for folder in (*folders, runs.folder(task)))
    torch.testing.assert_close(both, {name: 0.25 * one[name] + 0.75 * other[name] for name in one})
    assert mix(runs, "mod", (1, 3), experts)[1].kl > 0


@pytest.mark.parametrize("stored", ["bfloat16", "float16"])
def test_a_soup_in_bfloat16_keeps_each_share_of_updates_as_small_as_its_rounding(chat_model, tmp_path, stored):
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from palm_engine.generation.models import FrozenBase, Source
    from palm_engine.generation.policies import inspect
    from palm_engine.training.merging import save_soup

    def weights(name):
        model = AutoModelForCausalLM.from_pretrained(tmp_path / name, dtype=torch.bfloat16)
        return torch.nn.utils.parameters_to_vector(model.parameters()).detach().float()

    for seed, name in enumerate(("base", "first", "second")):
        model = AutoModelForCausalLM.from_pretrained(chat_model, dtype=torch.bfloat16).requires_grad_(False)
        torch.manual_seed(seed)
        for weight in model.parameters() if seed else ():
            weight.copy_(weight.nextafter(weight + torch.randint_like(weight, -1, 2)))
        model.to(torch.bfloat16 if seed else getattr(torch, stored)).save_pretrained(tmp_path / name)
    AutoTokenizer.from_pretrained(chat_model).save_pretrained(tmp_path / "base")
    base = FrozenBase(Source(str(tmp_path / "base")), torch.device("cpu"), torch.float32)
    first, second = (inspect(Source(str(tmp_path / name))) for name in ("first", "second"))

    for name in ("soup", "again"):
        save_soup(base, [(0.25, first), (0.75, second)], tmp_path / name)

    start = weights("base")
    # In steps of rounding, so that the few large weights do not decide.
    steps = torch.stack([weights(name) - start for name in ("first", "second", "soup")], dim=1) / start.abs()[:, None]
    steps = steps[start.abs() > 1e-3]
    assert torch.linalg.lstsq(steps[:, :2], steps[:, 2]).solution.tolist() == pytest.approx([0.25, 0.75], abs=0.02)
    assert torch.equal(weights("soup"), weights("again"))


@pytest.mark.parametrize("method", ["lora", "full"])
def test_a_given_policy_measures_as_it_did_when_it_was_trained(runs, method):
    task, trained = runs.changed(training={"method": method}).train()
    folder = runs.folder(task).relative_to(runs.root)

    _, given = give(runs, folder)

    assert given.values == trained.values
    assert given.artifact == trained.artifact.model_copy(update={"stored": False, "location": str(folder)})


def test_a_soup_of_trained_experts_trains_nothing_more(runs):
    _, soup = mix(runs, "soup", (1, 1))
    runs.stages.clear()
    _, other = mix(runs, "soup", (1, 2))

    assert runs.steps_trained() == []
    assert (soup.artifact.rank, other.artifact.rank) == (8, 8)
    assert soup.values != other.values


def test_an_adapter_of_another_model_is_refused(runs):
    from tests.tiny_models import save_chat_model

    deeper = save_chat_model(runs.root / "deeper", layers=5)

    _, failure = give(runs, save_adapter(deeper, runs.root / "adapter", r=2, target_modules=["o_proj"]))

    assert failure.permanent
    assert "is not an adapter of the base model" in failure.message


def test_a_full_model_with_another_tokenizer_is_refused(runs):
    import json

    from tests.tiny_models import save_chat_model

    file = save_chat_model(runs.root / "other") / "tokenizer.json"
    tokenizer = json.loads(file.read_text())
    vocabulary = tokenizer["model"]["vocab"]
    vocabulary["a"], vocabulary["b"] = vocabulary["b"], vocabulary["a"]
    file.write_text(json.dumps(tokenizer))

    _, failure = give(runs, file.parent)

    assert failure.permanent
    assert "another tokenizer" in failure.message
