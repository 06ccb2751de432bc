"""`palm migrate` adds to a manifest, and changes neither its meaning nor anything that its author wrote."""

import codecs
import json

import pytest
import yaml

from palm_engine.cli import main
from palm_engine.spec import load_manifest, versions
from tests.manifests import spec_document

HEAD = "apiVersion: palm.dev/v1alpha1  # the version\nkind: Portfolio\nmetadata: {name: demo}\n"
REST = """\
  model: {name: org/model}
  objectives: [{name: a, builtin: {name: brevity}}, {name: b, builtin: {name: detail}}]
"""
PROMPTS = "  prompts: {train: [{file: a.txt}]}\n"
# A line that starts with + is one that the command adds.
COMMENTED = """\
# Ours, for the 🙂 desk.
kind: ConfigMap
data: {apiVersion: palm.dev/v1alpha1}
---
apiVersion: "palm.dev/v1alpha1"  # the version
kind: Portfolio
metadata: {name: demo}
spec:
    model:   {name: 'org/model'}
    objectives:
    -   name: a
        python: { function: "r.py:a" }  # in braces
    -   python:
            function: r.py:b  # in a block
+            arguments: palm

        # Its name comes last.
        name: b
    -   {name: c, python: {function: "r.py:c", arguments: trl}}
    search: {strategy: adaptive}
    training: {learningRate: 1e-5}
    prompts:
        train: [{file: a.txt}]
        chatTemplate: |+
            {{ messages }}
            # part of the template

+        parser: v1
    # Which survive.
    selection:
        maxPolicies: 2
        # epsilon: 0.1
+        scale: pool
+    evaluation:
+      sampler: transformers
# The end.
"""
DOCUMENT = yaml.safe_load(HEAD) | {"spec": spec_document(selection={}, evaluation=None)}
SHAPES = {
    "no last line break": f"{HEAD}spec:\n{REST}  prompts:\n    train:\n    - file: a.txt",
    "empty blocks": f"{HEAD}spec:\n{REST}{PROMPTS}  selection:\n  evaluation: ~\n  storage: {{}}\n",
    "empty fields": f"{HEAD}spec:\n{REST}{PROMPTS}  selection:\n    scale:  # later\n  evaluation: {{sampler: null}}\n",
    "an empty block last": f"{HEAD}spec:\n{REST}{PROMPTS}  selection:",
    "a last comma": f"{HEAD}spec:\n{REST}  prompts: {{\n    train: [{{file: a.txt}}],  # ours\n  }}\n",
    "a bucket": f"{HEAD}spec:\n{REST}{PROMPTS}  storage: {{url: 's3://bucket/a'}}\n",
    "a status": f"{HEAD}spec:\n{REST}{PROMPTS}status:\n  phase: Ready\n...\n",
    "aliases": f"{HEAD}spec:\n  model: {{name: m}}\n  search: {{maxRuns: 91}}\n{PROMPTS}  objectives:\n  - &a\n"
    "    name: a\n    python: &p\n      function: r.py:a\n  - {name: b, python: *p}\n  - <<: [*a]\n    name: c\n",
    "json": json.dumps(DOCUMENT),
    "indented json": json.dumps(DOCUMENT, indent="\t"),
}


@pytest.fixture
def manifest(tmp_path):
    return tmp_path / "portfolio.yaml"


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [(b"", "utf-8", "\n"), (codecs.BOM_UTF8, "utf-8", "\r\n"), (codecs.BOM_UTF16_BE, "utf-16-be", "\r\n")],
)
def test_comments_layout_and_encoding_are_kept(manifest, monkeypatch, capsys, mark, encoding, newline):
    def encoded(text):
        return mark + text.replace("\n", newline).encode(encoding)

    # The layout is spelled out for these, and the next test covers the whole table.
    shown = ("objectives[].python.arguments", "prompts.parser", "evaluation.sampler", "selection.scale")
    monkeypatch.setattr(versions, "NEW_DEFAULTS", {path: versions.NEW_DEFAULTS[path] for path in shown})
    manifest.write_bytes(encoded("".join(line for line in COMMENTED.splitlines(True) if not line.startswith("+"))))

    assert main(["migrate", str(manifest)]) == 0
    expected = COMMENTED.replace("\n+", "\n").replace('v1alpha1"', 'v1beta1"').replace('a" }', 'a", arguments: palm }')
    assert manifest.read_bytes() == encoded(expected)
    assert "\n  spec.objectives[1].python.arguments: palm\n  spec.prompts.parser: v1\n" in capsys.readouterr().out


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spec_stays_the_same_and_a_second_call_changes_nothing(manifest, capsys, shape):
    manifest.write_text(SHAPES[shape])
    before = load_manifest(manifest)
    assert main(["migrate", str(manifest)]) == 0
    after, text = load_manifest(manifest), manifest.read_text()
    assert (after.api_version, after.spec) == ("palm.dev/v1beta1", before.spec)
    assert versions.omitted((json.loads if "json" in shape else yaml.safe_load)(text)["spec"]) == []
    assert main(["migrate", str(manifest)]) == 0
    assert manifest.read_text() == text
    assert "is already palm.dev/v1beta1" in capsys.readouterr().out


def test_each_old_portfolio_of_a_file_is_rewritten_and_a_link_stays_a_link(manifest, tmp_path):
    old = f"{HEAD}spec:\n{REST}{PROMPTS}"
    new = old.replace("v1alpha1", "v1beta1")
    (target := tmp_path / "all.yaml").write_text("---\n".join([old, new, old]))
    target.chmod(0o640)
    manifest.symlink_to(target)
    assert main(["migrate", str(manifest)]) == 0
    first, second, third = target.read_text().split("---\n")
    assert (second, third) == (new, first)
    assert "scale: pool" in first
    assert (manifest.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o640)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all.yaml", "portfolio.yaml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: ConfigMap\n", "holds no object with 'kind: Portfolio'"),
        (f"{HEAD}spec:\n{REST}{PROMPTS}  selecton: {{}}\n", "did you mean selection?"),
        (f"{HEAD}spec:\n{REST}{PROMPTS}  model: [\n", "not valid YAML"),
        (f"{HEAD}spec:\n{REST}{PROMPTS}  search: &s {{seed: 1}}\n  evaluation: *s\n", "spec.evaluation.sampler: trans"),
    ],
)
def test_what_cannot_be_rewritten_is_left_as_it_is(manifest, capsys, text, message):
    manifest.write_text(text)
    assert main(["migrate", str(manifest)]) == 2
    assert message in capsys.readouterr().err
    assert manifest.read_text() == text
