"""Quantised base models, against the plain model whose weights they round."""

import json
import shutil

import pytest

from palm_engine.export import Chosen, export_portfolio
from palm_engine.records.ledger import Ledger
from palm_engine.spec import parse_spec
from tests.training.test_families import base_of, plain_model
from tests.training.test_serving_forms import assert_gives_the_probe, carried_out
from tests.training.test_vllm_sampler import save_adapter

pytestmark = pytest.mark.slow

TOKENS = list(range(40, 70))


def compressed(form, weights, **more):
    group = {"targets": ["Linear"], "weights": weights | {"symmetric": True, "strategy": "channel"}, **more}
    settings = {"format": form, "quantization_status": "compressed", "ignore": ["lm_head"]}
    return {"quant_method": "compressed-tensors", "config_groups": {"group_0": group}, **settings}


def fp8_blocks(weight):
    import torch

    scale = weight.abs().max().reshape(1, 1) / 448
    rounded = (weight / scale).to(torch.float8_e4m3fn)
    return rounded.float() * scale, {"": rounded, "_scale_inv": scale}


def fp8_channels(weight):
    import torch

    scale = weight.abs().amax(1, keepdim=True) / 448
    rounded = (weight / scale).to(torch.float8_e4m3fn)
    return rounded.float() * scale, {"": rounded, "_scale": scale}


def int4_channels(weight):
    import torch
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

    scale = weight.abs().amax(1, keepdim=True) / 7
    rounded = (weight / scale).round().to(torch.int8)
    stored = {"_packed": pack_to_int32(rounded, 4), "_scale": scale, "_shape": torch.tensor(weight.shape)}
    return rounded.float() * scale, stored


EIGHT = {"num_bits": 8, "type": "float"}
FORMS = {
    "fp8": ({"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [128, 128]}, fp8_blocks),
    "compressed-fp8": (
        compressed("float-quantized", EIGHT, input_activations=EIGHT | {"strategy": "token", "dynamic": True}),
        fp8_channels,
    ),
    "compressed-int4": (compressed("pack-quantized", {"num_bits": 4, "type": "int"}), int4_channels),
}


def save_as(folder, settings, weights):
    from safetensors.torch import save_file

    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | ({"quantization_config": settings} if settings else {})))
    save_file(
        {name: each.contiguous() for name, each in weights.items()}, folder / "model.safetensors", {"format": "pt"}
    )


def quantised(runs, chat_model, form):
    """Also writes `rounded`, a plain model of the very numbers that the quantised one stands for."""
    from safetensors.torch import load_file

    (settings, pack), weights = FORMS[form], load_file(chat_model / "model.safetensors")
    packed = {name: each for name, each in weights.items() if not name.endswith("_proj.weight")}
    for name in weights.keys() - packed.keys():
        weights[name], parts = pack(weights[name])
        packed |= {name + suffix: part for suffix, part in parts.items()}
    save_as(shutil.copytree(chat_model, runs.root / "rounded"), None, weights)
    save_as(shutil.copytree(chat_model, runs.root / form), settings, packed)
    return runs.changed(model={"name": form})


def assert_alike(model, expected, tolerance=1e-4):
    import torch

    ids = torch.tensor([TOKENS])
    assert (model(ids).logits - expected(ids).logits).abs().max() < tolerance


@pytest.mark.parametrize("form", FORMS)
def test_a_quantised_base_trains_and_its_merged_export_is_the_policy(runs, chat_model, form):
    runs = quantised(runs, chat_model, form).changed(search={"strategy": "list", "weights": [[1, 1]]})
    assert_alike(base_of(runs).view(), plain_model(runs.root / "rounded"))

    outcome = carried_out(runs, Ledger())[0].outcome
    chosen = Chosen("demo", parse_spec(runs.document), runs.sources, outcome, runs.store, runs.root)
    export_portfolio(chosen, runs.root / "out", merged=True)

    (config,) = (runs.root / "out").glob("*/config.json")
    measured = outcome.portfolio[0].measurement
    adapter = runs.store.get_folder(measured.artifact.location, runs.root)
    assert "quantization_config" not in config.read_text()
    assert_alike(plain_model(config.parent), plain_model(runs.root / "rounded", adapter))
    assert_gives_the_probe(plain_model(config.parent), measured.probe)

    # Settings with which no run would start do not keep a finished adapter from being copied.
    refused = parse_spec(runs.changed(jobs={"rollouts": "vllm-colocate"}).document)
    export_portfolio(Chosen("demo", refused, runs.sources, outcome, runs.store, runs.root), runs.root / "adapters")
    assert len(list((runs.root / "adapters").glob("*/adapter_model.safetensors"))) == 1


def test_a_soup_and_a_starting_model_of_a_quantised_base_are_plain_models(runs, chat_model):
    from palm_engine.training.merging import save_soup

    runs = quantised(runs, chat_model, "fp8")
    dora = save_adapter(base_of(runs).view(), runs.root / "dora", 0, use_dora=True)
    expected = plain_model(runs.root / "rounded", runs.root / "dora")

    save_soup(base_of(runs), [(1.0, dora)], soup := runs.workspace().scratch)

    assert_alike(plain_model(soup), expected)
    assert_alike(base_of(runs.changed(model={"name": "dora"}, training={"method": "full"})).view(), expected)


def test_a_model_in_mxfp4_is_unpacked_and_saved_plain(tmp_path):
    import torch
    from transformers import GptOssConfig, GptOssForCausalLM

    from palm_engine.generation.models import Source, load_model

    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 1, "head_dim": 32, "vocab_size": 128}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 2, "num_experts_per_tok": 1}
    torch.manual_seed(0)
    model = GptOssForCausalLM(GptOssConfig(**sizes, **heads)).eval().requires_grad_(False)
    model.save_pretrained(tmp_path / "mxfp4")
    weights = model.state_dict()
    for name in [name for name in weights if name.endswith("_proj")]:
        # Two numbers to a byte, the low half first; a scale is a power of two, and 127 stands for 1.
        weight = weights.pop(name)
        codes = torch.randint(16, weight.mT.shape, dtype=torch.uint8)
        numbers = torch.tensor([sign * size for sign in (1, -1) for size in (0, 0.5, 1, 1.5, 2, 3, 4, 6)])
        weight.copy_(numbers[codes.long()].mT / 32)
        weights[f"{name}_blocks"] = (codes[..., ::2] | codes[..., 1::2] << 4).unflatten(-1, (-1, 16))
        weights[f"{name}_scales"] = torch.full(weights[f"{name}_blocks"].shape[:-1], 122, dtype=torch.uint8)
    save_as(tmp_path / "mxfp4", {"quant_method": "mxfp4"}, weights)

    load_model(Source(str(tmp_path / "mxfp4")), torch.float32, None).save_pretrained(tmp_path / "saved")

    assert_alike(load_model(Source(str(tmp_path / "mxfp4")), torch.float32, None), model)
    assert_alike(plain_model(tmp_path / "saved"), model)
