"""The manual's links lead somewhere, and the tutorial's commands work as the page gives them."""

import http.client
import importlib.util
import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

import pytest
import yaml

from palm_engine.core.processes import free_port
from palm_engine.runtime.project import Project
from tests.serving.commands import Served
from tests.tools import unavailable

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "tests/cluster/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block, with the file name that ends the sentence before it, as in "Save it as `portfolio.yaml`:".
BLOCK = re.compile(r"(?:\sas\s`(?P<file>[\w.]+)`:\n\n)?^```(?P<language>\w*)\n(?P<text>.*?)^```$", re.M | re.S)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


@cache
def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def target_of(page, link):
    path = link.partition("#")[0]
    return (page.parent / path).resolve() if path else page


def leads_somewhere(page, link):
    target, anchor = target_of(page, link), link.partition("#")[2]
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_link_leads_to_a_file_and_a_heading():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))]
    assert [f"{page.relative_to(ROOT)}: {link}" for page, link in links if not leads_somewhere(page, link)] == []
    linked = {target_of(page, link) for page, link in links if not link.startswith("#")}
    assert [page for page in PAGES[1:] if page.resolve() not in linked] == []


def test_the_pages_that_code_and_manifests_name_exist():
    folders = ["palm_engine", "operator", "charts", "crds", "examples", "benchmarks", "images", "Makefile"]
    command = ["git", "grep", "-IoE", r"docs/[A-Za-z/-]+\.md(#[a-z0-9-]+)?", "--", *folders]
    named = subprocess.run(command, cwd=ROOT, check=True, text=True, stdout=subprocess.PIPE).stdout.splitlines()
    assert [each for each in named if not leads_somewhere(ROOT / "README.md", each.partition(":")[2])] == []


def edited(manifest, diff):
    lines = diff.splitlines(keepends=True)
    old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
    assert manifest.count(old) == 1
    return manifest.replace(old, new)


class Reader:
    """Follows a page. A `text` block is what the last command printed, or what `palm serve` is about to."""

    def __init__(self, folder, stack, port):
        self.port = port
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env = {**os.environ, "PATH": path, "no_proxy": "127.0.0.1"}
        self.shell = {"env": env, "text": True, "stdout": subprocess.PIPE}
        self.folder, self.stack, self.served, self.printed = folder, stack, None, []

    def follow(self, file, language, text):
        if file:
            self.save(file, text)
        elif language == "diff":
            self.replace("portfolio.yaml", edited((self.folder / "portfolio.yaml").read_text(), text))
        elif text.startswith("palm serve"):
            command = ["bash", "-c", f"exec {text}"]
            server = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.STDOUT, **self.shell)
            self.served = Served(self.stack.enter_context(server))
            self.stack.callback(server.kill)
        elif language == "sh":
            self.type(text)
        elif self.served:
            self.served.wait_for(re.escape(text.strip()))
        else:
            assert language == "text"
            assert text in self.printed[-1][1]

    def save(self, file, text):
        if file.endswith(".yaml"):
            from tests.tiny_models import save_chat_model

            # A folder comes before a hub id of the same name.
            save_chat_model(self.folder / yaml.safe_load(text)["spec"]["model"]["name"])
            # The random model uses none of a ticket's terms.
            text = text.replace("  training:\n", "  training:\n    idleObjectives: warn\n")
        self.replace(file, text)

    def replace(self, file, text):
        """At once, as `palm serve` may be reading it."""
        (self.folder / "edited").write_text(text, encoding="utf-8")
        (self.folder / "edited").replace(self.folder / file)

    def type(self, commands):
        if commands.startswith("palm traffic"):
            self.wait_for_the_log()
        elif "ask.py" in commands:
            self.wait_for_the_canary()
        done = subprocess.run(["bash", "-ec", f"{commands}echo; pwd"], cwd=self.folder, check=True, **self.shell)
        output, _, folder = done.stdout.rstrip().rpartition("\n")
        self.printed.append((commands, output))
        self.folder = Path(folder)

    def output_of(self, command):
        return [output for commands, output in self.printed if command in commands]

    def wait_for_the_canary(self):
        """Until it has passed its probe, the main release answers its callers."""
        deadline = time.monotonic() + 300
        while True:
            with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
                connection.request("GET", "/status")
                canary = json.load(connection.getresponse()).get("canary")
            if not canary or canary["ready"]:
                return
            assert time.monotonic() < deadline, "the canary does not become ready"
            time.sleep(0.2)

    def wait_for_the_log(self):
        """It has a line for each answer and one for its rating, and is written every two seconds."""
        lines = 2 * sum(len(output.splitlines()) for output in self.output_of("ask.py"))
        deadline = time.monotonic() + 60
        while sum(file.read_text().count("\n") for file in self.folder.glob(".palm/traffic/**/*.jsonl")) < lines:
            assert time.monotonic() < deadline, "the log lacks some requests"
            time.sleep(0.2)


@pytest.mark.slow
def test_the_tutorial_leads_from_system_messages_to_a_rollback_and_a_clean_store(tmp_path):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    port = free_port()
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8").replace("8000", str(port))
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack, port)
        for block in BLOCK.findall(page):
            reader.follow(*block)

    untrained, trained, updated = reader.output_of("palm run")
    assert "This is release 1." in untrained
    assert re.search(r"^Release 2 is held.*^Gain .*Over release 1: .*^How sure .*^Next ", trained, re.M | re.S)
    assert re.search(r"^ *plain +yes ", reader.output_of("palm preview")[0], re.M)
    assert "12 of release 2's evaluation" in reader.output_of("palm compare")[0]

    releases = Project.open(reader.folder / "portfolio.yaml", None).releases
    first, last = (releases.whole(releases.read(number)).outcome for number in (1, 3))
    rewards = {policy.measurement.rewards[0] for policy in last.pool if policy.weight}
    assert len(rewards) == 3, "the weights learn different things"

    answer = re.compile(r"^(\w+), (\S+): release (\d), (\S+): ['\"].*['\"]$", re.M)
    before, with_a_canary, promoted = map(answer.findall, reader.output_of("ask.py"))
    assert [release for _, _, release, _ in before + promoted] == ["1"] * 12 + ["2"] * 12
    plainest = max(first.portfolio, key=lambda policy: policy.scaled[0])
    assert {policy for _, preference, _, policy in before if preference == "beginner"} == {plainest.id}
    users = {(user, release) for user, _, release, _ in with_a_canary}
    assert len(users) == 4
    assert {release for _, release in users} == {"1", "2"}
    assert "Starting vLLM" not in reader.served.said.partition("gets 50%")[2]

    (traffic,) = reader.output_of("palm traffic")
    assert "Of 36 logged requests" in traffic
    assert "Release 2 is rated" in traffic
    assert "Why is my phone so slow?" in (reader.folder / "asked.jsonl").read_text()
    assert re.findall(r"^Release (\d) \((\w+)\)", updated, re.M) == [("1", "serving"), ("3", "held")]
