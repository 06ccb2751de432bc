"""PALM as users get it: installed outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import openai
import pytest
import yaml
from uv import find_uv_bin

from palm_engine.runtime import finished
from tests.hosted.scripted import scripted
from tests.hosted.test_portfolio import as_told, copy_of_the_example
from tests.readme import block_with
from tests.serving.commands import Served
from tests.tools import with_a_gpu

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def call(*command, cwd=None, code=0, env=None):
    done = subprocess.run([str(part) for part in command], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done


def uv(*arguments):
    return call(sys.executable, "-m", "uv", *arguments)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree's package, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("palm_engine", "operator"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for step in (("init",), ("add", "."), ("commit", "-m", "Package")):
        call(*git, *step)
    return folder


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    from tests.tiny_models import save_chat_model

    return save_chat_model(tmp_path_factory.mktemp("model"))


def install(folder, *what):
    uv("venv", "--python", sys.executable, folder / ".venv")
    uv("pip", "install", "--python", folder / ".venv", "--constraints", ROOT / "constraints.txt", *what)
    return folder / ".venv/bin/palm"


def test_the_base_install_from_git_prunes_and_names_what_training_needs(tmp_path, repository, model):
    palm = install(tmp_path, f"git+{repository.as_uri()}")
    assert not list(tmp_path.glob(".venv/lib/*/site-packages/torch"))
    assert call(palm, "--version").stdout.startswith("palm 0.")

    (tmp_path / "table.csv").write_text("id,a,b\nx,1,0\ny,0,1\nz,0.8,0.8\n")
    assert json.loads(call(palm, "prune", "table.csv", "--max-policies=1", "-ojson", cwd=tmp_path).stdout)[
        "policies"
    ] == ["z"]
    call(palm, "report", "table.csv", "--max-policies=1", "--output=page.html", cwd=tmp_path)
    assert "<svg" in (tmp_path / "page.html").read_text()

    call(palm, "init", "--model", model, cwd=tmp_path)
    assert "pip install '.[train]'" in call(palm, "run", "portfolio.yaml", cwd=tmp_path, code=1).stderr

    # The README's way in with no training.
    installing, key, running, serving = block_with("examples/hosted.yaml").splitlines()
    assert installing == "pip install ."
    (tmp_path / "examples").mkdir()
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"no_proxy": "127.0.0.1"}
    before = f". .venv/bin/activate\n{key}\n"
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with scripted(as_told) as endpoint:
        copy_of_the_example(tmp_path / "examples", endpoint.url)
        assert "2 of 4 policies" in call("bash", "-ec", before + running, cwd=tmp_path, env=env).stdout
        with subprocess.Popen(["bash", "-ec", f"{before}exec {serving}"], cwd=tmp_path, env=env, **output) as server:
            try:
                client = openai.OpenAI(base_url=f"{Served(server).url()}/v1", api_key="the caller's")
                client.chat.completions.create(model="brevity=1", messages=[{"role": "user", "content": "Why?"}])
            finally:
                server.terminate()
    _, sent_key, request = endpoint.requests[-1]
    assert (sent_key, request["messages"][0]["content"]) == ("Bearer your-key", "Answer in one short sentence.")


def test_the_wheel_goes_from_init_to_an_answer_as_the_readme_has_it(tmp_path, repository, model):
    uv("build", "--wheel", "--out-dir", tmp_path, repository)
    install(tmp_path, "--no-deps", *tmp_path.glob("*.whl"))
    # The training stack is 6 GB, so it is borrowed. The editable PALM there is not: .pth files do not nest.
    (packages,) = tmp_path.glob(".venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    activate, init, *steps, serve = block_with("palm init").splitlines()
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"no_proxy": "127.0.0.1"}

    call("bash", "-ec", f"{activate}\n{init}", cwd=tmp_path, env=env)
    manifest = tmp_path / "portfolio.yaml"
    manifest.write_text(manifest.read_text().replace("steps: 40", "steps: 1"))
    # A folder comes before a hub id of the same name.
    shutil.copytree(model, tmp_path / yaml.safe_load(manifest.read_text())["spec"]["model"]["name"])
    call("bash", "-ec", "\n".join([activate, *steps]), cwd=tmp_path, env=env)

    outcome = finished.load(manifest, None).outcome
    assert [policy.origin for policy in outcome.pool if policy.weight] == ["joint"] * 5
    assert {policy.id for policy in outcome.pool if not policy.weight} == {"terse", "explaining"}
    assert (tmp_path / ".palm/portfolios/my-portfolio/report.html").is_file()

    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(["bash", "-ec", f"{activate}\nexec {serve}"], cwd=tmp_path, env=env, **output) as server:
        try:
            Served(server).url()
            *setup, request = re.split(r"^(?=client)", block_with("openai.OpenAI"), flags=re.M)
            script = f"import openai\n{''.join(setup)}print({request.strip()}.model)"
            answered_by = call(sys.executable, "-c", script, env=env).stdout.strip()
        finally:
            server.kill()
    assert answered_by in {name for policy in outcome.portfolio for name in (policy.id, policy.name)}


@pytest.mark.parametrize("target", ["install", ".venv/installed-dev"])
def test_on_a_machine_with_a_gpu_make_resolves_the_official_vllm(tmp_path, repository, target):
    """The real uv says what it would install."""
    folder = shutil.copytree(repository, tmp_path / "palm")
    shutil.copytree(ROOT / "images", folder / "images")
    for name in ("Makefile", "constraints.txt"):
        shutil.copy(ROOT / name, folder)
    uv("venv", "--python", sys.executable, folder / ".venv")
    wrapper = f"os.execv({find_uv_bin()!r}, [*(word for word in sys.argv if word != '--quiet'), '--dry-run'])"
    (folder / ".venv/bin/uv").write_text(f"#!{sys.executable}\nimport os, sys\n{wrapper}\n")
    (folder / ".venv/bin/uv").chmod(0o755)

    planned = call("make", target, cwd=folder, env=with_a_gpu(tmp_path)).stderr

    assert set(re.findall(r"^ \+ (vllm\S*|trl)==", planned, re.M)) == {"vllm", "trl"}
