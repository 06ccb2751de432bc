"""What `palm validate` refuses, notes and estimates before any GPU is used."""

import json
from pathlib import Path

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.feasibility import assess
from palm_engine.inputs.memory import GIB
from palm_engine.inputs.model_cache import needed_files
from palm_engine.inputs.model_shape import ModelShape
from palm_engine.spec import load_manifest, parse_spec
from palm_engine.training.layout import Layout
from tests.inputs.projects import save_model
from tests.manifests import spec_document, write_manifest


def llama(vocabulary, hidden, inner, blocks, heads, key_heads, tied=False, context=4096):
    return {
        "architectures": ["LlamaForCausalLM"],
        "vocab_size": vocabulary,
        "hidden_size": hidden,
        "intermediate_size": inner,
        "num_hidden_layers": blocks,
        "num_attention_heads": heads,
        "num_key_value_heads": key_heads,
        "tie_word_embeddings": tied,
        "max_position_embeddings": context,
    }


# The published sizes of the models that the examples name.
LLAMA_8B = llama(128_256, 4096, 14_336, 32, 32, 8, context=131_072)
LLAMA_7B = llama(32_001, 4096, 11_008, 32, 32, 32, context=2048)
GPT2_LARGE = {"architectures": ["GPT2LMHeadModel"], "vocab_size": 50_257, "n_embd": 1280, "n_layer": 36, "n_head": 20}
CONFIGS = {
    "HuggingFaceTB/SmolLM2-135M-Instruct": llama(49_152, 576, 1536, 30, 9, 3, tied=True),
    "Qwen/Qwen2.5-3B-Instruct": llama(151_936, 2048, 11_008, 36, 16, 2, tied=True),
    "Skywork/Skywork-Reward-Llama-3.1-8B": LLAMA_8B,
    "PKU-Alignment/alpaca-7b-reproduced": LLAMA_7B,
    "PKU-Alignment/beaver-7b-v1.0-reward": LLAMA_7B,
    "PKU-Alignment/beaver-7b-v1.0-cost": LLAMA_7B,
    "meta-llama/Llama-2-7b-hf": LLAMA_7B,
    "Ray2333/gpt2-large-helpful-reward_model": GPT2_LARGE,
    "Ray2333/gpt2-large-harmless-reward_model": GPT2_LARGE,
    "mohameddhiab/humor-no-humor": {"vocab_size": 30_522, "dim": 768, "n_layers": 6, "n_heads": 12, "hidden_dim": 3072},
}


def assessed(config=LLAMA_8B, prompt=32, **sections):
    spec = parse_spec(spec_document(**sections))
    return assess(spec, lambda _, file: config if file == "config.json" else None, prompt)


@pytest.fixture
def validate(tmp_path, capsys):
    def validate(*options, config=LLAMA_8B, **sections):
        save_model(tmp_path / "model")
        (tmp_path / "model/config.json").write_text(json.dumps(config))
        manifest = write_manifest(tmp_path / "demo.yaml", spec_document(model={"name": "model"}, **sections))
        return main(["validate", str(manifest), *options]), *capsys.readouterr()

    return validate


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"jobs": {"gpus": 4, "nodes": 2, "rollouts": "vllm-server"}}, "cannot be shared evenly by 6 processes"),
        ({"jobs": {"gpus": 2, "processes": 4}}, "each of 4 needs a GPU, and 2 can train"),
        ({"jobs": {"gpuMemory": 40, "rollouts": "vllm-colocate"}}, "colocateMemory: vLLM needs 16.2 of the 40 GiB"),
        ({"jobs": {"gpuMemory": 80}, "training": {"method": "full"}}, "use more jobs.gpus with jobs.zeroStage, or"),
        ({"evaluation": {"maxTokens": 131_072}}, "evaluation.maxTokens: 131072 leave no room for a prompt"),
    ],
)
def test_what_cannot_work_is_refused(validate, sections, words):
    code, _, errors = validate(**sections)

    assert (code, words in errors) == (2, True), errors


def test_auto_counts_vllm_where_it_fits_with_smaller_micro_batches_if_need_be_and_says_where_it_does_not():
    roomy, tight, small = (assessed(jobs={"rollouts": "auto", "gpuMemory": card}) for card in (141, 64, 40))
    alone = assessed(jobs={"gpuMemory": 141}).memory["training"]

    assert roomy.memory["training"]["activations"] == alone["activations"] > tight.memory["training"]["activations"]
    assert alone["model"] < tight.memory["training"]["vLLM"] <= roomy.memory["training"]["vLLM"] < 1.5 * alone["model"]
    assert sum(tight.memory["training"].values()) < 64 * GIB
    assert (roomy.notes, tight.notes, "vLLM" in small.memory["training"]) == ([], [], False)
    checkpointed = assessed(jobs={"rollouts": "auto", "gpuMemory": 24, "gradientCheckpointing": True})
    assert "vLLM may not fit beside training in 24 GiB" in checkpointed.notes[0]


def test_validate_prints_the_estimate_and_says_when_it_has_none(validate):
    code, text, _ = validate()
    assert (code, "Training needs about" in text, "(model 15.0, " in text) == (0, True, True)
    assert json.loads(validate("-o", "json")[1])["memory"]["training"]["model"] == pytest.approx(16.06e9, rel=0.01)
    unknown = validate(config={"model_type": "new"}, jobs={"gpuMemory": 80})
    assert "memory is not estimated, for lack of the sizes of model" in unknown[2]


def test_validate_says_before_training_that_survivors_will_be_merged(validate):
    assert "vLLM has no LoRA for GPT2LMHeadModel, so a trained survivor is merged" in validate(config=GPT2_LARGE)[2]
    assert "merged" not in validate(config=GPT2_LARGE, training={"method": "full"})[2]


def test_longrope_needs_a_short_context_in_serving():
    config = LLAMA_8B | {"rope_scaling": {"type": "longrope"}, "original_max_position_embeddings": 4096}

    assert "set serving.maxModelLength to 4096 or less" in assessed(config).notes[0]
    assert assessed(config, serving={"maxModelLength": 4096}).notes == []


@pytest.mark.parametrize(
    ("training", "jobs", "changes"),
    [
        ({"maxTokens": 1024}, {"gpuMemory": 80}, {"gradientCheckpointing": True}),
        ({"maxTokens": 1024}, {"gpuMemory": 22}, {"gradientCheckpointing": True, "microBatchSize": 8}),
        ({"method": "full"}, {"gpuMemory": 80, "gpus": 8}, {"gradientCheckpointing": True, "zeroStage": 2}),
    ],
)
def test_the_advice_names_settings_with_which_the_run_fits(training, jobs, changes):
    try:
        (advice,) = assessed(training=training, jobs=jobs).notes
    except InputError as refusal:
        advice = str(refusal)

    assert set(advice.partition("; set ")[2].split(" and ")) == {
        f"jobs.{name}: {str(value).lower()}" for name, value in changes.items()
    }
    assert assessed(training=training, jobs=jobs | changes).notes == []


@pytest.mark.parametrize("name", ["gsm", "safety", "assistants", "init"])
def test_the_examples_and_palm_init_fit_the_card_that_they_name(name, tmp_path):
    manifest = Path(__file__).parents[2] / f"examples/{name}.yaml"
    if name == "init":
        main(["init", str(manifest := tmp_path / "portfolio.yaml")])
    spec = load_manifest(manifest).spec

    memory = assess(spec, lambda model, _: CONFIGS[model.name]).memory

    Layout.as_asked(spec.jobs).micro_batches(spec)
    assert spec.evaluation.sampler == "auto"
    assert max(sum(memory[stage].values()) for stage in ("training", "evaluation")) < 0.9 * spec.jobs.gpu_memory * GIB


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gpt2", "qwen3-moe", "qwen3.5-attention", "phi3-longrope"])
def test_parameters_are_counted_from_the_configuration(family, tmp_path):
    from transformers import AutoModelForCausalLM

    from tests.training.families import save_family

    shape = ModelShape.of(json.loads((save_family(family, tmp_path) / "config.json").read_text()))
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    # A table of positions is a large part only of a tiny model.
    counted = sum(weight.numel() for name, weight in model.named_parameters() if ".wpe." not in name)

    assert shape.parameters() == pytest.approx(counted, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("method", ["lora", "full"])
def test_activations_are_those_that_a_forward_pass_keeps(method, bfloat16, monkeypatch):
    import peft
    import torch
    from transformers import LlamaConfig, LlamaModel

    monkeypatch.setattr("palm_engine.inputs.feasibility.processor_has_bfloat16", lambda: bfloat16)
    config = llama(64, 128, 448, 12, 4, 2)
    model = LlamaModel(LlamaConfig(**config))
    if method == "lora":
        model = model.to(torch.bfloat16 if bfloat16 else torch.float32)
        model = peft.get_peft_model(model, peft.LoraConfig(r=1, target_modules="all-linear"))
    kept, mask = {}, torch.tensor([[0] + [1] * 31] * 2)

    def keep(tensor):
        # Weights, and their copies in bfloat16, are counted apart.
        if tensor.dim() != 2 or len(tensor) == mask.numel():
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda each: each), torch.autocast("cpu", enabled=bfloat16):
        output = model(input_ids=mask, attention_mask=mask, use_cache=False)
    needs = assessed(config, 24, training={"method": method, "maxTokens": 8}, jobs={"gpus": 0, "microBatchSize": 2})

    assert output.last_hidden_state.requires_grad
    assert needs.memory["training"]["activations"] == pytest.approx(sum(kept.values()), rel=0.25)


def test_the_cache_takes_one_copy_of_the_weights():
    read = ["additional_chat_templates/tools.jinja", "config.json", "model.safetensors", "tokenizer.model"]
    unread = ["pytorch_model.bin", "consolidated.safetensors", "original/consolidated.00.pth", "onnx/a.json", "a.gguf"]

    assert needed_files(read + unread) == read
    assert needed_files(["pytorch_model.bin", "tf_model.h5"]) == ["pytorch_model.bin"]
