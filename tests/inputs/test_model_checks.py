"""What `palm validate` and the pin task say about quantised models, and about policies that were made elsewhere."""

import json

import pytest

from palm_engine.cli import main
from palm_engine.core.errors import InputError
from palm_engine.inputs.model_checks import model_warnings
from palm_engine.inputs.models import BASE_PIN_FILE
from palm_engine.records.reports import Pin
from palm_engine.spec import parse_spec
from tests.inputs.projects import MODEL_FILES, pinned, save_model
from tests.manifests import spec_document, write_manifest

FOUR_BIT = {"quantization_config": {"quant_method": "bitsandbytes", "load_in_4bit": True}}
FP8 = {"quantization_config": {"quant_method": "fp8"}}
GIVEN = {"policies": [{"name": "mine", "model": {"name": "given"}}]}


def with_config(folder, config):
    return save_model(folder, MODEL_FILES | {"config.json": json.dumps(config).encode()})


def save_adapter(folder, base, **settings):
    config = json.dumps({"base_model_name_or_path": base and str(base), **settings}).encode()
    return save_model(folder, {"adapter_config.json": config, "adapter_model.safetensors": b"weights"})


@pytest.fixture
def validate(tmp_path, capsys):
    def validate(**sections):
        manifest = write_manifest(tmp_path / "demo.yaml", spec_document(model={"name": "model"}) | sections)
        return main(["validate", str(manifest)]), capsys.readouterr().err

    return validate


@pytest.mark.parametrize(
    ("config", "sections", "words"),
    [
        (FOUR_BIT, {}, "model is quantised with bitsandbytes, which PALM cannot unpack; name the unquantised model"),
        ({"quantization_config": {"load_in_8bit": True}}, {}, "quantised with bitsandbytes"),
        ({"text_config": {"quantization_config": {"quant_method": "awq"}}}, {}, "quantised with awq"),
        (
            {"quantization_config": {"quant_method": "compressed-tensors", "transform_config": {"config_groups": {}}}},
            {},
            "compressed-tensors and rotations",
        ),
        (FOUR_BIT, {"model": {"name": "sft"}}, "name the unquantised model as base_model_name_or_path"),
        (FP8, {"training": {"method": "full"}}, "use training.method: lora, or name the unquantised model"),
        (FP8, {"jobs": {"rollouts": "vllm-colocate"}}, "use jobs.rollouts: transformers"),
        (FP8, {"jobs": {"zeroStage": 3}}, "use a jobs.zeroStage below 3"),
    ],
)
def test_a_quantised_base_that_cannot_work_is_refused_before_it_is_loaded(tmp_path, validate, config, sections, words):
    save_adapter(tmp_path / "sft", with_config(tmp_path / "model", config))

    code, errors = validate(**sections)

    assert code == 2
    assert words in errors
    with pytest.raises(InputError, match=words):
        pinned(tmp_path, **sections)


def test_a_base_that_is_unpacked_is_valid_and_other_quantised_models_get_a_warning(tmp_path, validate):
    with_config(tmp_path / "model", FP8)
    with_config(tmp_path / "given", FOUR_BIT)

    code, notes = validate(**GIVEN)

    assert code == 0
    assert "model is quantised with fp8. PALM unpacks it" in notes
    assert "given is quantised with bitsandbytes, whose library" in notes
    assert sum("quantised" in warning for warning in pinned(tmp_path, **GIVEN).warnings) == 1


@pytest.mark.parametrize(
    ("named", "is_other"),
    [
        ("model", False),
        ("{root}/model/", False),
        ("owner/Model", False),
        (None, False),
        ("{root}/old/model", True),
        ("old/model", True),
        ("/gone/model", True),
        ("owner/other", True),
    ],
)
def test_an_adapter_that_names_another_base_model_gets_a_warning(tmp_path, validate, named, is_other):
    for folder in ("model", "old/model"):
        save_model(tmp_path / folder)
    save_adapter(tmp_path / "given", named and named.format(root=tmp_path))
    words = "but is evaluated and served on model"

    assert (words in validate(**GIVEN)[1]) == is_other
    assert (words in " ".join(pinned(tmp_path, **GIVEN).warnings)) == is_other


@pytest.mark.parametrize(
    ("named", "revision", "is_other"),
    [
        ("owner/base", "a" * 40, False),
        ("mirror/base", "main", False),
        (f"/cache/models--owner--base/snapshots/{'a' * 40}", None, False),
        ("owner/base", "b" * 40, True),
        ("owner/base-instruct", None, True),
        ("/store/starting-models/abc", None, True),
    ],
)
def test_a_hub_models_commit_counts_too(tmp_path, named, revision, is_other):
    save_adapter(tmp_path / "given", named, revision=revision)
    spec, start = parse_spec(spec_document(model={"name": "owner/base"}) | GIVEN), Pin(digest="a" * 40, hub=True)

    found = model_warnings(spec, tmp_path, lambda model: start if model == spec.model else Pin(digest="b"), start)

    assert len(found) == is_other


def test_an_export_knows_its_base_model_after_a_move_and_after_an_overwrite(tmp_path):
    save_model(tmp_path / "model")
    save_adapter(tmp_path / "given", "/where/it/was")
    (tmp_path / "given" / BASE_PIN_FILE).write_text(json.dumps({"digest": pinned(tmp_path).model.digest}))
    assert not any("adapter of" in warning for warning in pinned(tmp_path, **GIVEN).warnings)

    (tmp_path / "model/model.safetensors").write_bytes(b"next month's")

    assert any("as it was when the adapter was exported" in each for each in pinned(tmp_path, **GIVEN).warnings)


@pytest.mark.parametrize(
    ("files", "prompts", "is_dropped"),
    [
        ({"chat_template.jinja": "Be brief. {{ messages }}"}, {}, True),
        ({"tokenizer_config.json": '{"chat_template": "Be brief. {{ messages }}"}'}, {}, True),
        ({"tokenizer_config.json": '{"chat_template": [{"name": "default", "template": "Be brief."}]}'}, {}, True),
        ({"tokenizer_config.json": '{"chat_template": "{{ messages }}"}'}, {}, False),
        ({"chat_template.jinja": "{% if a is not defined %}{% set a = 1 %}{% endif %}\n{{ messages }}"}, {}, False),
        ({"chat_template.jinja": "Ours: {{ messages }}"}, {"chatTemplate": "Ours: {{ messages }}"}, False),
        ({}, {}, False),
    ],
)
def test_a_given_models_own_template_is_not_dropped_in_silence(tmp_path, validate, files, prompts, is_dropped):
    save_model(tmp_path / "model")
    texts = {"config.json": "{}", "model.safetensors": "weights", **files}
    save_model(tmp_path / "given", {name: text.encode() for name, text in texts.items()})
    sections = GIVEN | {"prompts": spec_document()["prompts"] | prompts}

    assert ("set spec.policies[].system" in validate(**sections)[1]) == is_dropped
    assert ("chat template of its own" in " ".join(pinned(tmp_path, **sections).warnings)) == is_dropped


@pytest.mark.parametrize(("share", "warns"), [(0, True), (0.3, False)])
def test_an_export_may_have_been_trained_on_a_hold_out_by_count(tmp_path, share, warns):
    save_model(tmp_path / "model")
    save_adapter(tmp_path / "given", "model")
    (tmp_path / "given" / BASE_PIN_FILE).write_text(json.dumps({"digest": pinned(tmp_path).model.digest}))
    found = pinned(tmp_path, prompts=spec_document()["prompts"] | {"holdoutShare": share}, **GIVEN).warnings
    assert any("prompts that it was trained on" in warning for warning in found) == warns
