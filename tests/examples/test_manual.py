"""The manual's links lead somewhere, and the tutorial's commands work as the page gives them."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from palm_engine.core.processes import free_port
from palm_engine.runtime import finished
from tests.serving.commands import Served
from tests.tools import require, unavailable

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "tests/cluster/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block, with the file name that ends the sentence before it, as in "Save it as `portfolio.yaml`:".
BLOCK = re.compile(r"(?:\sas\s`(?P<file>[\w.]+)`:\n\n)?^```(?P<language>\w*)\n(?P<text>.*?)^```$", re.M | re.S)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))]
    broken, linked = [], set()
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = (page.parent / path).resolve() if path else page
        linked.add(target)
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []
    assert [page for page in PAGES[1:] if page.resolve() not in linked] == []


@pytest.mark.slow
def test_the_tutorial_leads_from_prompts_and_rewards_to_answers_from_vllm(tmp_path):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    require("curl")
    from tests.tiny_models import save_chat_model

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8").replace("8000", str(free_port()))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = {"env": {**os.environ, "PATH": path, "no_proxy": "127.0.0.1"}, "text": True, "stdout": subprocess.PIPE}
    folder, printed = tmp_path, {}
    with ExitStack() as stack:
        for file, language, text in BLOCK.findall(page):
            if file:
                (folder / file).write_text(text, encoding="utf-8")
                if language == "yaml":
                    # A folder comes before a hub id of the same name.
                    save_chat_model(folder / yaml.safe_load(text)["spec"]["model"]["name"])
                    # The random model uses none of a ticket's terms.
                    (folder / file).write_text(text.replace("    steps:", "    idleObjectives: warn\n    steps:"))
            elif text.startswith("palm serve"):
                server = subprocess.Popen(["bash", "-c", f"exec {text}"], cwd=folder, stderr=subprocess.STDOUT, **shell)
                stack.enter_context(server)
                stack.callback(server.kill)
                Served(server).url()
            elif language == "sh":
                done = subprocess.run(["bash", "-ec", f"{text}echo; pwd"], cwd=folder, check=True, **shell)
                printed[" ".join(text.split()[:2])], last = done.stdout.rstrip().rsplit("\n", 1)
                folder = Path(last)
            else:
                assert language == "text", "a block is a file, commands or their output"

    for command in ("palm prompts", "palm validate"):
        assert printed[command].splitlines()[0] in page
    outcome = finished.load(folder / "portfolio.yaml", None).outcome
    assert len({policy.measurement.rewards[0] for policy in outcome.pool}) == 3, "the runs learn different things"
    answered = dict(re.findall(r"^(\S+) -> (\w+): ['\"].+['\"]$", printed["python ask.py"], re.M))
    assert len(answered) == 3
    assert answered["beginner"] == max(outcome.portfolio, key=lambda policy: policy.scaled[0]).id
    assert answered["technician"] == json.loads(printed["curl --fail"])["policy"]
