"""v1beta1 is v1alpha1 with other defaults."""

import json

import pytest

from palm_engine.core.errors import InputError
from palm_engine.spec import load_manifest, parse_stored_spec
from palm_engine.spec.crd import crd, field_at, portfolio_schema
from palm_engine.spec.versions import NEW_DEFAULTS
from tests.manifests import spec_document

PYTHON = [{"name": name, "python": {"function": f"rewards.py:{name}"}} for name in "ab"]
BUCKET = {"url": "s3://bucket/prefix"}


@pytest.fixture
def read(tmp_path):
    def read(version, spec):
        document = {"apiVersion": f"palm.dev/{version}", "kind": "Portfolio", "metadata": {"name": "a"}, "spec": spec}
        (tmp_path / "a.yaml").write_text(json.dumps(document))
        return load_manifest(tmp_path / "a.yaml").spec

    return read


def test_a_plain_manifest_gets_the_defaults_of_its_version(read):
    def chosen(spec):
        arguments = [objective.python.arguments for objective in spec.objectives]
        return *arguments, spec.selection.scale, spec.evaluation.sampler, spec.storage.model_cache

    plain = spec_document() | {"objectives": PYTHON, "selection": None}
    new, old = read("v1beta1", plain), read("v1alpha1", plain)
    assert chosen(new) == ("trl", "trl", "front", "auto", True)
    assert chosen(old) == ("palm", "palm", "pool", "transformers", False)
    assert (new.jobs.rollouts, old.jobs.rollouts) == ("auto", "transformers")
    assert (new.prompts.parser, old.prompts.parser) == ("v3", "v1")


@pytest.mark.parametrize(("made", "other"), [("v1alpha1", "v1beta1"), ("v1beta1", "v1alpha1")])
def test_values_that_are_written_out_mean_the_same_in_both_versions(read, made, other):
    spec = read(made, spec_document() | {"objectives": PYTHON})
    assert read(other, spec.model_dump(mode="json")) == spec


@pytest.mark.parametrize(("storage", "is_cached"), [({}, True), (BUCKET, False), (BUCKET | {"claimName": "c"}, True)])
def test_models_are_cached_wherever_there_is_a_claim(read, storage, is_cached):
    stored = {"spec": spec_document(storage=storage | {"modelCache": True})}
    assert read("v1beta1", spec_document(storage=storage)).storage.model_cache == is_cached
    assert parse_stored_spec(stored).storage.model_cache == is_cached


@pytest.mark.parametrize(
    ("version", "sections", "message"),
    [
        ("v1beta1", {"storage": BUCKET | {"modelCache": True}}, "give claimName beside url"),
        ("v1beta1", {"selection": "front"}, "spec.selection: should be a block of fields"),
        ("v1beta1", {"selection": [{}]}, "spec.selection: should be a block of fields"),
        ("v1beta1", {"prompts": None}, "spec.prompts: this field is required"),
        ("v1beta1", {"objectives": ["a", {"name": "b", "python": "f"}]}, r"spec.objectives\[0\]: should be a block"),
        ("v1", {}, "apiVersion: should be 'palm.dev/v1beta1' or 'palm.dev/v1alpha1'"),
    ],
)
def test_defaults_hide_no_mistake(read, version, sections, message):
    with pytest.raises(InputError, match=message):
        read(version, spec_document() | sections)


def test_the_schemas_differ_only_in_defaults_that_a_stored_object_can_keep():
    old, new = (portfolio_schema(version)["properties"] for version in ("v1alpha1", "v1beta1"))
    for path, default in NEW_DEFAULTS.items():
        # With no default of its own, a stored object would get the new one at its next `kubectl edit`.
        assert field_at(old["spec"], path)["default"] != default
        field_at(old["spec"], path)["default"] = default
    assert old == new


def test_the_crd_fits_the_annotation_in_which_kubectl_apply_keeps_it():
    # Go writes each of <, > and & in six bytes.
    text = json.dumps(crd(), separators=(",", ":"))
    assert len(text) + 5 * sum(map(text.count, "<>&")) < 0.9 * 2**18
