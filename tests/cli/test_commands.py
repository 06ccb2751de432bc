import json

import pytest

from palm_engine.cli import _COMMANDS, main
from palm_engine.spec import load_manifest
from tests.manifests import spec_document, write_manifest


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    assert f"palm {command}" in capsys.readouterr().out.partition("examples:")[2]


@pytest.mark.parametrize("arguments", [["frobnicate"], ["run"], ["run", "absent.yaml"], ["validate", "."]])
def test_a_wrong_call_is_two_plain_lines_at_most(arguments, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("palm: ")
    assert len(err.splitlines()) <= 2


def test_init_writes_a_valid_manifest_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert main(["validate", "portfolio.yaml"]) == 0
    assert "It costs 1 joint run of 40 steps, and 8 evaluations" in capsys.readouterr().out
    assert main(["prompts", "portfolio.yaml"]) == 0
    assert capsys.readouterr().err == ""
    (tmp_path / "portfolio.yaml").write_text("mine")
    assert main(["init"]) == 2
    assert (tmp_path / "portfolio.yaml").read_text() == "mine"


def test_init_points_at_a_model_folder_from_beside_the_manifest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a: #model").mkdir()
    (tmp_path / "sub").mkdir()
    assert main(["init", "sub/p.yaml", "--model", "a: #model"]) == 0
    assert (tmp_path / "sub" / load_manifest(tmp_path / "sub/p.yaml").spec.model.name).samefile("a: #model")


def test_validate_counts_runs_and_looks_for_files_unless_told_not_to(tmp_path, capsys):
    spec = spec_document(
        prompts={"train": [{"file": "absent.jsonl"}]}, search={"mu": 8 / 30, "alpha": 0.2}, training={"oracle": "soup"}
    )
    manifest = str(write_manifest(tmp_path / "p.yaml", spec))
    assert main(["validate", manifest]) == 2
    assert "absent.jsonl" in capsys.readouterr().err
    assert main(["validate", manifest, "--skip-files", "-o", "json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"runs": 2, "evaluations": 18, "exact": True}
