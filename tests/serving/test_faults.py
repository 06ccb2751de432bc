"""Servers that fail, routes that change, and the router's own end."""

import asyncio
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from aiohttp import web

from palm_engine.core.processes import free_port
from palm_engine.serving.routes import RouterReport
from tests.serving.stand_ins import (
    StandIn,
    client_for,
    event,
    eventually,
    open_stream,
    post,
    questions_on_a_line,
    read_until,
)


def hold_streams(stand_in):
    """Its answers stop after one word, until the event is set."""
    release = threading.Event()

    async def held(request):
        response = await open_stream(request)
        await response.write(event("kind", "first"))
        await asyncio.to_thread(release.wait, 20)
        await response.write(event("kind", "second"))
        return response

    stand_in.behave = held
    return release


def test_a_policy_that_is_down_falls_back_to_the_next_best_and_says_so(rig):
    rig.take_down("even")
    for preference, second_best in (("helpfulness=0.6,brevity=0.4", "kind"), ("helpfulness=0.4,brevity=0.6", "terse")):
        got = rig.ask(preference)
        assert got.headers["x-palm-policy"] == got.document["model"] == second_best
        assert got.headers["x-palm-fallback-from"] == "even"
    assert rig.metric("fallbacks_total", policy="even", fallback="kind") == 1
    assert rig.metric("policy_up", policy="even") == 0
    assert (rig.call("/readyz").status, rig.call("/v1/models").status, rig.status()["ready"]) == (200, 200, False)


@pytest.mark.parametrize(("fallback", "down"), [(False, ["kind"]), (True, ["kind", "even", "terse"])])
def test_without_a_fall_back_the_answer_is_503(idle_rig, fallback, down):
    rig = idle_rig.start(fallback=fallback)
    for name in down:
        rig.take_down(name)
    got = rig.ask("kind")
    assert (got.status, got.document["error"]["code"], got.headers["retry-after"]) == (503, "policy_unavailable", "1")
    assert rig.metric("errors_total", policy="kind", reason="policy_unavailable") == 1


@pytest.mark.parametrize("rescue", ["returns", "is replaced"])
def test_a_request_waits_for_its_policy(idle_rig, rescue):
    idle_rig.take_down("kind")
    rig = idle_rig.start(wait_seconds=600)
    assert rig.call("/v1/models").status == 503
    with rig.socket() as connection:
        connection.sendall(post({"model": "helpfulness=1"}, "connection: close"))
        eventually(lambda: rig.metric("preference_count", objective="brevity"))
        if rescue == "returns":
            rig.background.run(rig.servers["kind"].start())
        else:
            rig.load(rig.routes(["even", "terse"]))
        answer = read_until(connection)
    assert (b"I am kind" if rescue == "returns" else b"I am even") in answer
    assert b"fallback" not in answer
    assert rig.call("/v1/models").status == 200


@pytest.mark.parametrize("models", [{"palm/base": None}, {"kind": None}], ids=["missing", "base model under its name"])
def test_an_adapter_that_did_not_load_is_not_ready(idle_rig, models):
    idle_rig.servers["kind"].models = models
    rig = idle_rig.start(fallback=False)
    assert rig.status()["policies"] == {"kind": False, "even": True, "terse": True}
    assert (rig.ask("kind").status, rig.call("/v1/models").status) == (503, 503)
    assert not rig.servers["kind"].requests


def test_an_adapter_that_vanishes_is_not_the_callers_fault(rig):
    rig.servers["kind"].models = {"palm/base": None}
    assert rig.ask("kind").document["model"] == "even"


def test_a_request_that_breaks_every_server_is_given_up(idle_rig):
    async def crash(request):
        request.transport.abort()
        return web.Response()

    rig = idle_rig.start(names=["kind", "even"])
    rig.servers["kind"].behave = rig.servers["even"].behave = crash
    assert rig.ask("kind").status == 503
    assert [len(rig.servers[name].requests) for name in ("kind", "even")] == [3, 3]


def test_a_stream_that_breaks_is_an_error_and_not_a_short_answer(rig):
    release = hold_streams(rig.servers["kind"])
    with client_for(rig.url) as client:
        chunks = client.chat.completions.create(model="kind", messages=[], stream=True)
        assert next(chunks).choices[0].delta.content == "first"
        rig.take_down("kind")
        with pytest.raises(openai.APIError, match="went away before it finished"):
            next(chunks)
    release.set()
    assert rig.metric("requests_total", policy="kind", code="502") == 1
    assert not rig.servers["even"].requests


def test_survivors_change_under_traffic_and_no_request_fails(idle_rig):
    rig = idle_rig.start(names=["kind", "terse"], fallback=False, wait_seconds=0)
    old, answered, done = rig.servers["kind"], [], threading.Event()
    release = hold_streams(old)

    def keep_asking():
        while not done.is_set():
            got = rig.ask("helpfulness=1")
            answered.append((got.status, got.headers["x-palm-policy"]))

    with rig.socket() as long_stream, ThreadPoolExecutor() as threads:
        long_stream.sendall(post({"model": "kind"}))
        read_until(long_stream, b"first")
        old.behave = old.answer
        traffic = [threads.submit(keep_asking) for _ in range(3)]
        try:
            eventually(lambda: answered)
            rig.servers["even"] = rig.servers["terse"] = shared = StandIn("even", "terse")
            rig.background.run(shared.start())
            rig.load(rig.routes(["even", "terse"], fallback=False, wait_seconds=0))
            eventually(lambda: rig.status()["draining"] == 1)
            release.set()
            read_until(long_stream, b"second")
            eventually(lambda: rig.status()["draining"] == 0)
            rig.take_down("kind")
            eventually(lambda: len(shared.requests) > 20)
        finally:
            done.set()
    assert [future.result() for future in traffic] == [None] * 3
    assert set(answered) == {(200, "kind"), (200, "even")}


def test_damaged_routes_are_reported_and_the_old_ones_kept(rig, caplog):
    good = rig.routes()
    damaged = [
        "{",
        good.model_dump_json().replace('"version":1', '"version":3'),
        good.model_dump_json().replace("0.7,", ""),
    ]
    for count, content in enumerate(damaged, 1):
        rig.write(content)
        eventually(lambda count=count: rig.metric("reload_errors_total") == count)
    assert (rig.status()["routes"], rig.ask("kind").status) == (good.digest, 200)
    assert "upgrade PALM" in caplog.text


def test_a_stopping_router_still_takes_requests_for_its_delay(idle_rig):
    rig = idle_rig.start({"drain_delay": 600})
    rig.ask_to_stop()
    eventually(lambda: rig.call("/readyz").status == 503)
    got = rig.ask("kind")
    assert (got.status, got.headers["connection"]) == (200, "close")


@pytest.mark.slow
def test_sigterm_lets_open_streams_finish(idle_rig):
    rig = idle_rig
    rig.write(rig.routes().model_dump_json())
    release = hold_streams(rig.servers["kind"])
    command = [
        sys.executable,
        "-m",
        "palm_engine.serving.router",
        "--routes",
        rig.folder / "routes.json",
        "--port",
        "0",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as router:
        try:
            address = next(line for line in router.stderr if "listening" in line).split()[5].rstrip(",")
            host, _, port = address.partition(":")
            assert host == "127.0.0.1"
            rig.port = int(port)
            with rig.socket() as stream, rig.socket() as idle:
                stream.sendall(post({"model": "kind"}))
                read_until(stream, b"first")
                router.send_signal(signal.SIGTERM)
                assert read_until(idle) == b""
                with pytest.raises(ConnectionRefusedError):
                    rig.status()
                release.set()
                assert read_until(stream).endswith(b"\r\n0\r\n\r\n")
            assert router.wait(20) == 0
        finally:
            router.kill()


def test_a_router_of_the_first_release_serves_from_todays_routes(idle_rig, first_release):
    new = {"request_defaults": {"top_k": 5}, "stop_token_ids": [2], "allowed_origins": ["https://app.example"]}
    routes = idle_rig.routes(**new, quiz=questions_on_a_line(), scale_to_zero={"idle_seconds": 1, "wake_seconds": 1})
    idle_rig.write(routes.model_dump_json())
    idle_rig.mark_asleep()
    idle_rig.port = free_port()
    command = [sys.executable, "-m", "palm_engine.serving.router", "--routes", idle_rig.folder / "routes.json"]
    with subprocess.Popen([*command, f"--port={idle_rig.port}"], cwd=first_release, stderr=subprocess.PIPE) as router:
        try:
            assert any(b"listening" in line for line in router.stderr)
            report = RouterReport.model_validate(idle_rig.status())
            assert (report.routes, report.ready, "idle" in report.model_fields_set) == (routes.digest, True, False)
            assert idle_rig.ask("Short").document["model"] == "terse"
        finally:
            router.kill()
