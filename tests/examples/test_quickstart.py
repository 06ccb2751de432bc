"""The quickstart's own manifest and script, shortened, on its real models from the hub and with the real vLLM."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from palm_engine.cli import main
from palm_engine.runtime import finished
from tests.manifests import write_manifest
from tests.tools import unavailable

EXAMPLES = Path(__file__).parents[2] / "examples"


def shortened(folder):
    spec = yaml.safe_load((EXAMPLES / "quickstart.yaml").read_text(encoding="utf-8"))["spec"]
    for source in spec["prompts"]["train"] + spec["prompts"]["evaluation"]:
        lines = (EXAMPLES / source["file"]).read_text(encoding="utf-8").splitlines(keepends=True)
        (folder / source["file"]).write_text("".join(lines[:4]), encoding="utf-8")
    spec["training"] |= {"steps": 2, "maxTokens": 12, "calibrationPrompts": 4}
    # So few and such short responses may hold no cautious word.
    spec["training"] |= {"idleObjectives": "warn"}
    return write_manifest(folder / "quickstart.yaml", spec, name="quickstart", version="v1beta1")


def python(*arguments):
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=online)
    if done.returncode and "the hub did not answer" in done.stderr:
        unavailable("the Hugging Face hub cannot be reached")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_it_trains_on_its_real_models_and_answers_through_vllm(tmp_path):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    manifest = shortened(tmp_path)

    python("-m", "palm_engine", "run", manifest)
    printed = python(EXAMPLES / "quickstart_ask.py", "--manifest", manifest, "--max-tokens", 8)

    outcome = finished.load(manifest, None).outcome
    assert re.fullmatch("[0-9a-f]{40}", outcome.model_revision)
    assert [policy.origin for policy in outcome.pool] == ["joint"] * 5
    assert all(policy.measurement.kl > 0 for policy in outcome.pool)
    assert all(error > 0 for error in outcome.base.errors)
    answers = re.findall(r"encouraging=(\S+),cautious=\S+ -> policy (\S+), 8 tokens\n  \w+ \w+", printed)
    assert [share for share, _ in answers] == ["1", "0.5", "0"]
    assert {name for _, name in answers} <= {policy.name for policy in outcome.portfolio}


@pytest.mark.parametrize("name", ["quickstart", "chat"])
def test_the_manifest_is_valid_as_it_stands(name, tmp_path, capsys):
    assert main(["validate", str(EXAMPLES / f"{name}.yaml"), "--store", str(tmp_path)]) == 0
    assert f"{name} is valid" in capsys.readouterr().out
