"""`palm serve`, with a quick stand-in where vLLM's module would be."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import openai
import pytest

from palm_engine.cli import main
from palm_engine.core.errors import RunError
from palm_engine.records.probe import Probe
from palm_engine.serving.allotment import Machine
from palm_engine.serving.routes import RouterReport
from palm_engine.serving.supervisor import Supervisor
from tests.manifests import on_the_sphere, spec_document, write_manifest
from tests.serving.commands import palm_serve, running
from tests.serving.portfolios import store_finished
from tests.serving.stand_ins import client_for, eventually
from tests.tools import require

REPOSITORY = Path(__file__).parents[2]
ENTRY = """
import asyncio, json, os, pathlib, signal, subprocess, sys
from aiohttp import web
from tests.serving.stand_ins import StandIn

if "--crash" in sys.argv:
    raise MemoryError("the model does not fit")
# As vLLM's engine, which outlives a killed parent.
subprocess.Popen(["sh", "-c", "trap '' TERM; sleep 600"])
server = StandIn(*(json.loads(item)["name"] for item in sys.argv[sys.argv.index("--lora-modules") + 1 :]))
server.port = int(sys.argv[sys.argv.index("--port") + 1])


async def behave(request):
    # A probe is answered once the test has written the log-probability to give.
    if "prompt_logprobs" not in await request.json():
        return await server.answer(request)
    while not (text := pathlib.Path(os.environ["PROBE_ANSWER"]).read_text()):
        await asyncio.sleep(0.05)
    if text == "crash":
        os._exit(3)
    logprob = -2 if "--as-base" in sys.argv else float(text)
    return web.json_response({"choices": [{"prompt_logprobs": [None, {"7": {"logprob": logprob}}]}]})


def stop_listening():
    print("[shutdown] API server: shutdown triggered", flush=True)
    loop.create_task(server.stop())


server.behave = behave
loop = asyncio.new_event_loop()
loop.add_signal_handler(signal.SIGINT, stop_listening)
loop.run_until_complete(server.start())
loop.run_forever()
"""


def write(path, count=2, **serving):
    search = {"strategy": "list", "weights": [[1, 0], [0, 1], [1, 1]][:count]}
    return write_manifest(path, spec_document(search=search, selection={"maxPolicies": count}, serving=serving))


@pytest.fixture
def manifest(tmp_path):
    path = write(tmp_path / "portfolio.yaml")
    store_finished(path)
    return path


@pytest.fixture
def env(tmp_path):
    folder = tmp_path / "modules/vllm/entrypoints/launchers/api_server"
    folder.mkdir(parents=True)
    (tmp_path / "modules/vllm/__init__.py").touch()
    (folder / "entry.py").write_text(ENTRY)
    return {**os.environ, "PYTHONPATH": f"{tmp_path / 'modules'}:{REPOSITORY}", "CUDA_VISIBLE_DEVICES": ""}


@pytest.fixture
def probe_answer(tmp_path, env):
    """Its portfolio's policies give their probe -1, and the base model gives it -2."""
    probe = Probe(tokens=[1, 7], policy=[-1.0], base=[-2.0])
    store_finished(write(tmp_path / "portfolio.yaml", 1), measure=lambda task: on_the_sphere(task, probe=probe))
    env["PROBE_ANSWER"] = str(path := tmp_path / "probe")
    path.touch()
    return path


def answering(client, preference):
    return client.chat.completions.create(model=preference, messages=[]).model


@pytest.mark.slow
@pytest.mark.parametrize(("how", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_it_serves_with_a_key_and_leaves_no_process(manifest, env, how, code):
    with palm_serve(manifest, env={**env, "PALM_API_KEY": "sesame"}) as served:
        url = served.url()
        assert url.startswith("http://127.0.0.1:")
        assert answering(client_for(url, "sesame"), "a=1") != answering(client_for(url, "sesame"), "b=1")
        with pytest.raises(openai.AuthenticationError):
            client_for(url).models.list()
        children = served.descendants()
        assert sum(child.name() == "sleep" for child in children) == 2
        served.process.send_signal(how)
        assert served.process.wait(30) == code
        eventually(lambda: not running(children))


@pytest.mark.slow
def test_it_follows_a_later_run_and_outlives_bad_edits_and_a_dead_server(manifest, env):
    with palm_serve(manifest, env=env) as served:
        client = client_for(served.url())
        assert answering(client, "demo") in (answering(client, "a=1"), answering(client, "b=1"))
        write(manifest, 3)
        served.wait_for("Keeping the routes as they are: .*run: palm run")
        store_finished(manifest)
        served.url()
        assert len({answering(client, preference) for preference in ("a=1", "demo", "b=1")}) == 3
        assert served.said.count("Starting vLLM") == 3, "servers that are still wanted stay"

        manifest.write_text("kind: [")
        served.wait_for("Keeping the routes as they are: .*not valid YAML")
        write(manifest, 3, extraArgs=["--crash"])
        served.wait_for("Keeping the routes as they are: .*the model does not fit")

        policy = answering(client, "a=1")
        [server] = [c for c in running(served.descendants()) if "python" in c.name() and policy in str(c.cmdline())]
        server.kill()
        served.wait_for("vLLM for mostly-a stopped: it was killed")
        served.wait_for("vLLM for mostly-a is ready")
        assert answering(client, "a=1") == policy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "ending"),
    [
        ("-2", "palm: Policy .* is not served, as vLLM answers as the base model"),
        ("crash", "palm: vLLM for .* stopped"),
    ],
)
def test_it_says_what_it_waits_for_and_never_serves_what_then_fails_its_probe(probe_answer, env, answer, ending):
    with palm_serve(probe_answer.with_name("portfolio.yaml"), env=env) as served:
        served.wait_for("Waiting for policy .*: its probe is not answered yet")
        probe_answer.write_text(answer)
        served.wait_for(ending)
        assert (served.process.wait(30), "Serving" in served.said) == (1, False)


@pytest.mark.slow
def test_a_mismatch_after_an_edit_keeps_the_old_servers_and_one_after_a_restart_is_told(probe_answer, env):
    manifest = write(probe_answer.with_name("portfolio.yaml"), 1, frozenSeconds=3)
    probe_answer.write_text("-1")
    with palm_serve(manifest, env=env) as served:
        client = client_for(served.url())
        policy = answering(client, "demo")
        write(manifest, 1, extraArgs=["--as-base"])
        served.wait_for("Keeping the routes as they are: .* as the base model")
        assert answering(client, "demo") == policy

        [server] = served.servers()
        probe_answer.write_text("-2")
        server.send_signal(signal.SIGINT)
        served.wait_for("stopped: it was sent SIGTERM or SIGINT")
        served.wait_for("Warning: Policy .* is not served, as vLLM answers as the base model")


def test_a_wait_that_runs_out_is_an_error_that_names_what_was_awaited(tmp_path, monkeypatch):
    supervisor = Supervisor("127.0.0.1", 0, tmp_path, Machine([], 1, False), print)
    monkeypatch.setattr(supervisor, "_report", lambda: RouterReport(awaited={"p1": "its vLLM does not answer"}))
    with pytest.raises(RunError, match="waited 0 s for policy p1: its vLLM does not answer"):
        supervisor._await(lambda report: report.first_awaited, 0)


@pytest.mark.slow
def test_it_serves_from_a_read_only_store_and_takes_only_the_free_part_of_a_gpu(manifest, env, tmp_path):
    driver = tmp_path / "modules/nvidia-smi"
    driver.write_text('#!/bin/sh\ncase "$1" in *free*) echo "0, GPU-a, 20000 MiB, 24000 MiB";; *) echo GPU-a;; esac\n')
    driver.chmod(0o755)
    (tmp_path / "modules/vllm-1.dist-info").mkdir()
    (tmp_path / "modules/vllm-1.dist-info/METADATA").write_text("Name: vllm\nVersion: 1\n")
    env |= {"PATH": f"{driver.parent}:{env['PATH']}", "CUDA_VISIBLE_DEVICES": "0", "TMPDIR": str(tmp_path)}
    subprocess.run(["chmod", "-R", "a-w", tmp_path / ".palm"], check=True)
    without_privilege = [require("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    with palm_serve(write(manifest, mode="shared"), env=env, prefix=without_privilege) as served:
        logs = Path(served.wait_for("The logs are in (.*), as .* cannot be written to")[1])
        assert answering(client_for(served.url()), "a=1")
        assert list(logs.glob("serve-*/router.log"))
        [server] = served.servers()
        assert "--gpu-memory-utilization 0.791" in " ".join(server.cmdline())
        assert server.environ()["VLLM_USE_FLASHINFER_SAMPLER"] == "0"


@pytest.mark.slow
def test_an_idle_server_is_stopped_until_a_request_wants_it(manifest, env):
    with palm_serve(write(manifest, scaleToZero={"idleSeconds": 1, "whileWaking": "wait"}), env=env) as served:
        client = client_for(served.url())
        served.wait_for("until a request wants it")
        served.wait_for("until a request wants it")
        eventually(lambda: not served.servers())
        answer = client.chat.completions.with_raw_response.create(model="a=1", messages=[])
        assert (answer.headers["x-palm-policy-name"], len(served.servers())) == ("mostly-a", 1)


@pytest.mark.slow
def test_a_server_that_cannot_start_is_named_with_its_cause(manifest, env):
    with palm_serve(write(manifest, extraArgs=["--crash"]), env=env) as served:
        served.wait_for(r"^palm: vLLM for (mostly-[ab]|balanced) stopped: MemoryError: the model does not fit$")
        assert "Traceback" in Path(served.wait_for("Its log is (.*)")[1]).read_text()
        assert served.process.wait(30) == 1


@pytest.mark.slow
def test_the_quickstart_asks_under_both_extremes_and_between_them(manifest, env):
    command = [sys.executable, REPOSITORY / "examples/quickstart_ask.py", "Why?", "--manifest", manifest]
    printed = subprocess.check_output(command, env=env, text=True, timeout=120)
    ends = {tuple(policy.weight): policy.id for policy in store_finished(manifest).portfolio}
    assert f"a=1,b=0 -> policy mostly-a, 3 tokens\n  I am {ends[1, 0]}" in printed
    assert f"a=0,b=1 -> policy mostly-b, 3 tokens\n  I am {ends[0, 1]}" in printed
    assert "a=0.5,b=0.5 -> policy mostly-" in printed


def test_what_stands_in_the_way_is_named_before_anything_starts(manifest, tmp_path, capsys, monkeypatch):
    def refusal(*arguments):
        return main(["serve", str(manifest), *arguments]), capsys.readouterr().err

    def check(found, code, text):
        assert found[0] == code
        assert text in found[1]

    check(refusal("--store", str(tmp_path / "empty")), 2, "run: palm run")
    check(refusal("--port", "70000"), 2, "at most 65535")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "vllm", None)
        check(refusal(), 1, "needs the 'serve' extra")
    monkeypatch.setattr("palm_engine.cli.serve.require_extra", lambda *_: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        check(refusal("--port", str(taken.getsockname()[1])), 1, "Address already in use; change --port")
    (tmp_path / "org/model").mkdir(parents=True)
    store_finished(manifest)
    (tmp_path / "org/model/model.safetensors").write_text("other weights")
    check(refusal("--port", "0"), 1, "org/model has changed")
    monkeypatch.setenv("PALM_API_KEY", "")
    check(refusal(), 2, "PALM_API_KEY is set but empty")
