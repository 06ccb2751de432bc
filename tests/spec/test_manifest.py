import re

import pytest

from palm_engine.core.errors import InputError
from palm_engine.spec import load_manifest
from tests.manifests import spec_document, write_manifest

A, B = spec_document()["objectives"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"trainig": {}}, "spec.trainig: unknown field; did you mean training?"),
        (
            {"training": {"learning_rate": 1.0}},
            "spec.training.learning_rate: unknown field; did you mean learningRate?",
        ),
        ({"search": {"zzz": 1}}, "spec.search.zzz: unknown field; the fields here are strategy, mu"),
        ({"objectives": [A]}, "spec.objectives: give at least 2, not 1"),
        ({"objectives": [A, {**B, "name": "A"}]}, "spec.objectives must have different names"),
        ({"objectives": [A, {"name": "b"}]}, "spec.objectives[1]: give exactly one of builtin, model, python, http"),
        (
            {"objectives": [A, {**B, "builtin": {"nam": "x"}}]},
            "spec.objectives[1].builtin.nam: unknown field; did you mean name?",
        ),
        ({"search": {"mu": 0}}, "spec.search.mu: should be greater than 0, not 0"),
        ({"search": {"alpha": 1.5}}, "spec.search.alpha: should be less than or equal to 1, not 1.5"),
        ({"search": {"mu": float("nan")}}, "spec.search.mu: should be a finite number"),
        ({"search": {"mu": "16/30"}}, "spec.search.mu: should be a valid number, not '16/30'"),
        ({"search": {"mu": 0.01}}, "has 327 weights, above search.maxRuns (32); raise search.maxRuns"),
        ({**spec_document(12), "search": {"mu": 0.01}}, "above search.maxRuns (32); raise mu or alpha"),
        ({"search": {"mu": 1e-300}}, "above search.maxRuns"),
        ({"search": {"weights": [[1, 0]]}}, "only with strategy: list"),
        ({"search": {"strategy": "list", "weights": [[1, 0, 0]]}}, "one number per objective"),
        ({"search": {"strategy": "list", "weights": [[0, 0]]}}, "all zeros"),
        ({"search": {"strategy": "list"}}, "needs weights"),
        ({"model": None}, "spec.model: this field is required"),
        ({"model": "org/model"}, "spec.model: should be a block of fields (name, revision"),
        ({"training": {"steps": True}}, "spec.training.steps: should be a valid integer"),
        ({"training": {"method": "full"}, "serving": {"mode": "shared"}}, "shared serves LoRA adapters"),
        (
            {"serving": {"defaultPreference": {"c": 1}}},
            "spec.serving.defaultPreference: 'c' is not an objective; use a, b",
        ),
        ({"selection": {"method": "greedy", "maxPolicies": 2}}, "cannot keep to maxPolicies"),
    ],
)
def test_a_mistake_is_named_with_its_mend(tmp_path, edit, message):
    with pytest.raises(InputError) as refusal:
        load_manifest(write_manifest(tmp_path / "p.yaml", {**spec_document(), **edit}))
    assert message in str(refusal.value)
    assert len(str(refusal.value).splitlines()) <= 2


@pytest.mark.parametrize("name", ["a.b", "1a", "a" * 64, "Upper"])
def test_the_name_must_suit_a_service(tmp_path, name):
    with pytest.raises(InputError, match="also names a Service"):
        load_manifest(write_manifest(tmp_path / "p.yaml", spec_document(), name))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: f"---\napiVersion: v1\nkind: ConfigMap\n---\n{text}---\n".encode(),
        lambda text: f"{text}  evaluation:\nstatus: {{phase: Serving}}\n".encode(),
        lambda text: text.replace("metadata:\n", "metadata:\n  uid: u\n  labels: {a: b}\n").encode(),
        lambda text: text.replace("0.002", "2e-3").encode(),
    ],
)
def test_a_manifest_as_people_save_it_reads_the_same(tmp_path, save):
    clean = write_manifest(tmp_path / "clean.yaml", spec_document(training={"learningRate": 0.002}))
    saved = tmp_path / "saved.yaml"
    saved.write_bytes(save(clean.read_text()))
    assert saved.read_bytes() != clean.read_bytes()
    assert load_manifest(saved) == load_manifest(clean)


@pytest.mark.parametrize(("written", "scope"), [("ml", "ml"), ("", "default"), ("'../${NS}'", "[0-9a-f]{12}")])
def test_any_namespace_names_a_folder_and_changes_nothing_else(tmp_path, written, scope):
    path = write_manifest(tmp_path / "p.yaml", spec_document())
    clean = load_manifest(path)
    path.write_text(path.read_text().replace("metadata:\n", f"metadata:\n  namespace: {written}\n"))
    found = load_manifest(path)
    assert re.fullmatch(scope, found.metadata.scope)
    assert (found.metadata.name, found.spec) == (clean.metadata.name, clean.spec)


BOMB = "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}' if n else 'x'] * 9)}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "one object with 'kind: Portfolio', and has 0"),
        (b"kind: Portfolio\n---\nkind: Portfolio\n", "and has 2"),
        (b"kind: Portfolio\nspec:\n\tmodel: x\n", "line 3: not valid YAML"),
        (b"kind: Portfolio\nspec: {}\nspec: {}\n", "line 3: not valid YAML: 'spec' is given twice"),
        (b"kind: Portfolio\nx: caf\xe9\n", "UTF-8"),
        (f"kind: Portfolio\n{BOMB}".encode(), "over 200,000 values"),
        (b"#" * 2**22, "over 3 MiB"),
    ],
    ids=["empty", "two", "tab", "twice", "latin-1", "aliases", "huge"],
)
def test_an_unreadable_file_is_refused(tmp_path, content, message):
    (tmp_path / "p.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_manifest(tmp_path / "p.yaml")
