"""The quickstart's own manifest and script, shortened, on its real model from the hub and with the real vLLM."""

import importlib.util
import os
import re
import runpy
import shutil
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
    shutil.copy(EXAMPLES / "quickstart_rewards.py", folder)
    # Shorter responses would be unfinished, and all get the same score.
    spec["training"] |= {"steps": 2, "groupSize": 4, "maxTokens": 20, "calibrationPrompts": 4}
    return write_manifest(folder / "quickstart.yaml", spec, name="quickstart", version="v1beta1")


def python(*arguments):
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=online)
    if done.returncode and "the hub did not answer" in done.stderr:
        unavailable("the Hugging Face hub cannot be reached")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_it_trains_on_its_real_model_and_answers_through_vllm(tmp_path):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    manifest = shortened(tmp_path)

    python("-m", "palm_engine", "run", manifest)
    printed = python(EXAMPLES / "quickstart_ask.py", "--manifest", manifest, "--max-tokens", 8)

    outcome = finished.load(manifest, None).outcome
    assert re.fullmatch("[0-9a-f]{40}", outcome.model_revision)
    assert [policy.origin for policy in outcome.pool] == ["joint"] * 3 + ["prompted"] * 2
    assert [policy.system is None for policy in outcome.pool] == [False, True, False, False, False]
    assert all(policy.measurement.kl > 0 for policy in outcome.pool)
    assert all(error > 0 for error in outcome.base.errors)
    answers = re.findall(r"encouraging=(\S+),cautious=\S+ -> policy (\S+), \d tokens\n  \S+ \S+", printed)
    assert [share for share, _ in answers] == ["1", "0.5", "0"]
    assert {name for _, name in answers} <= {policy.name for policy in outcome.portfolio}


@pytest.mark.parametrize(
    ("answer", "encouraging", "cautious"),
    [
        ("Learning the violin is fun, exciting and rewarding.", 3, -1),
        ("The violin is hard to learn, and can be stressful and exhausting.", -1, 3),
        ("Learning the violin is difficult but rewarding.", 0.5, 0.5),
        ("Learning to play the violin is not as challenging as it initially seems.", 0, 0),
        ("The violin isn't fun, exciting or rewarding, but frustrating.", -0.5, 1),
        ("Learning the violin is stress-free.", 0, 0),
        ("", -1, -1),
        ("Hard.", -1, -1),
        ("Violin: fun, exciting, rewarding!", -1, -1),
        ("Learning the violin is a challenging and challenging task.", -1, -1),
        ("Learning the violin is fun, exciting and", -1, -1),
        ("Everything is hard, stressful and exhausting.", -1, -1),
        ("I'm sorry, but I can't answer that.", -1, -1),
        ("You ask whether learning the violin is fun or hard.", -1, -1),
    ],
)
def test_the_rewards_pay_for_no_obvious_shortcut(answer, encouraging, cautious):
    rewards = runpy.run_path(str(EXAMPLES / "quickstart_rewards.py"))
    asked = ["In one short sentence: is learning the violin fun or hard?"], [answer]

    assert rewards["encouraging"](*asked) + rewards["cautious"](*asked) == [encouraging, cautious]


@pytest.mark.parametrize("name", sorted(file.stem for file in EXAMPLES.glob("*.yaml")))
def test_the_manifest_is_valid_as_it_stands(name, tmp_path, capsys):
    assert main(["validate", str(EXAMPLES / f"{name}.yaml"), "--store", str(tmp_path)]) == 0
    out, errors = capsys.readouterr()
    assert f"{name} is valid" in out
    assert "warning" not in f"{out}{errors}".lower()
