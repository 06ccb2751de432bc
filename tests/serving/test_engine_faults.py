"""Engines that freeze, drain, die or are full. test_real_vllm_faults.py shows that vLLM fails as the stand-in does."""

import asyncio
import itertools
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import anthropic
import openai
import pytest
from aiohttp import web

from palm_engine.serving.liveness import problem_of
from palm_engine.serving.router import backend, relay
from palm_engine.serving.vllm import liveness_command
from tests.serving.stand_ins import (
    BUSY,
    CHAT,
    DEAD,
    DRAINING,
    client_for,
    event,
    eventually,
    failing,
    never,
    open_stream,
    post,
    read_until,
    sse,
    streaming,
)

ROLE = sse({"choices": [{"delta": {"role": "assistant", "content": ""}, "finish_reason": None}]})
ABORT = sse({"choices": [{"delta": {"content": ""}, "finish_reason": "abort"}]})
DONE = b"data: [DONE]\n\n"
CREATED = sse({"type": "response.created", "response": {"usage": None}})
MESSAGE_START = sse({"type": "message_start", "message": {"usage": {"output_tokens": 0}}})
NO_TOKENS = {"usage": {"output_tokens": 0}}


def answering(document):
    async def answer(_):
        return web.Response(text=json.dumps(document, separators=(",", ":")), content_type="application/json")

    return answer


def moving_counters():
    steps = itertools.count()
    return lambda: f"vllm:generation_tokens_total {next(steps)}\n"


@pytest.fixture
def patient_rig(idle_rig, monkeypatch):
    """No event is let go, and no test given up, because the machine is busy."""
    monkeypatch.setattr(relay, "_HOLD_SECONDS", 60)
    monkeypatch.setattr(relay, "_TEST_SECONDS", 60)
    return idle_rig.start()


@pytest.mark.parametrize(
    ("path", "behave"),
    [
        (CHAT, failing(DRAINING)),
        (CHAT, failing(DEAD)),
        (CHAT, answering({"choices": [{"finish_reason": "abort"}]})),
        (CHAT, streaming(sse({"error": DEAD}), DONE)),
        (CHAT, streaming(ROLE, ABORT[:20], ABORT[20:], DONE)),
        ("/v1/responses", answering(NO_TOKENS)),
        ("/v1/responses", streaming(CREATED, sse({"type": "response.completed", "response": NO_TOKENS}))),
        ("/v1/messages", streaming(sse({"type": "error", "error": {"type": "internal_error", "message": "?"}}))),
        ("/v1/messages", streaming(MESSAGE_START, sse({"type": "message_delta", **NO_TOKENS}))),
    ],
)
def test_a_stopping_engine_costs_no_request_that_it_has_not_begun_to_answer(patient_rig, path, behave):
    rig, server = patient_rig, patient_rig.servers["kind"]
    server.behave, server.behave_in_tests = behave, failing(DRAINING)
    got = rig.call(path, {"model": "kind"})
    assert (got.status, got.document["model"], got.headers["x-palm-fallback-from"]) == (200, "even", "kind")
    assert (len(server.requests), rig.status()["policies"]["kind"]) == (1, False)
    server.behave = server.behave_in_tests = server.answer
    eventually(lambda: rig.status()["ready"])


def test_a_request_to_a_draining_pod_goes_to_the_next_pod_of_the_same_policy(patient_rig):
    rig, server = patient_rig, patient_rig.servers["kind"]
    rig.ask("kind")
    old_pod = set(server.peers)

    async def by_connection(request):
        is_old = request.transport.get_extra_info("peername") in old_pod
        return await (failing(DRAINING) if is_old else server.answer)(request)

    server.behave = by_connection
    assert rig.ask("kind").document["model"] == "kind"
    assert rig.metric("requests_total", policy="kind", code="200") == 2


def test_a_500_that_is_the_requests_own_is_passed_on(patient_rig):
    rig, error = patient_rig, {"message": "this tool call cannot be parsed", "code": 500}
    rig.servers["kind"].behave = failing(error)
    got = rig.ask("kind")
    assert (got.status, got.document, got.headers["x-palm-policy"]) == (500, {"error": error}, "kind")
    assert [len(server.requests) for server in rig.servers.values()] == [2, 0, 0]
    assert (rig.status()["ready"], rig.metric("errors_total", policy="kind", reason="upstream_failed")) == (True, 1)


def test_a_request_that_kills_engines_is_not_sent_to_a_third(patient_rig):
    for server in patient_rig.servers.values():
        server.behave = server.behave_in_tests = failing(DEAD)
    assert patient_rig.ask("kind").status == 500
    assert [len(server.requests) for server in patient_rig.servers.values()] == [1, 1, 0]


@pytest.mark.parametrize("behave", [failing(BUSY), streaming(sse({"error": BUSY}), DONE)], ids=["status", "event"])
def test_overload_reaches_the_caller_at_once(idle_rig, behave):
    rig = idle_rig.start(wait_seconds=600)
    rig.servers["kind"].behave = behave
    got = rig.ask("kind", stream=True)
    assert (got.status, got.document["error"]["code"], got.headers["retry-after"]) == (503, "overloaded", "1")
    assert BUSY["message"] in got.document["error"]["message"]
    assert [len(server.requests) for server in rig.servers.values()] == [1, 0, 0]
    assert (rig.status()["ready"], rig.metric("errors_total", policy="kind", reason="overloaded")) == (True, 1)


def test_a_proxys_503_is_no_overload(rig):
    async def no_pod(_):
        return web.Response(status=503, text="no healthy upstream")

    rig.servers["kind"].behave = no_pod
    assert rig.ask("kind").document["model"] == "even"


@pytest.mark.parametrize(
    ("path", "ending"),
    [
        (CHAT, sse({"error": DEAD}) + DONE),
        (CHAT, ABORT + DONE),
        ("/v1/messages", sse({"type": "error", "error": DEAD})),
        ("/v1/responses", sse({"type": "response.failed"})),
    ],
)
def test_a_stream_that_fails_is_passed_on_whole_and_counted_as_failed(rig, path, ending):
    rig.servers["kind"].behave = streaming(event("kind", "first"), ending[:9], ending[9:])
    assert rig.call(path, {"model": "kind"}).content == event("kind", "first") + ending
    assert [rig.metric("requests_total", policy="kind", code=code) for code in ("200", "502")] == [0, 1]
    assert rig.metric("errors_total", policy="kind", reason="upstream_failed") == 1


@pytest.mark.parametrize("path", [CHAT, "/v1/messages", "/v1/responses"])
def test_an_answer_that_quotes_an_error_is_no_failure(rig, path):
    text = (b"\n" + sse({"error": DEAD}) + ABORT + sse({"type": "error", **NO_TOKENS})).decode()
    rig.servers["kind"].behave = streaming(ROLE, event("kind", text), event("kind", text), DONE)
    assert rig.call(path, {"model": "kind"}).content == ROLE + event("kind", text) * 2 + DONE
    assert rig.metric("requests_total", policy="kind", code="200") == 1


def test_the_first_event_is_not_held_for_long(rig):
    async def think(request):
        await (await open_stream(request)).write(ROLE)
        await never(request)

    rig.servers["kind"].behave = think
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}))
        assert read_until(connection, ROLE).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize("frozen", ["engine", "engine with a full queue", "whole server"])
def test_a_frozen_engine_is_routed_round_and_reported_until_it_works(idle_rig, monkeypatch, frozen):
    monkeypatch.setattr(backend, "_UP_INTERVAL", 0.01)
    rig, server = idle_rig.start(frozen_seconds=0.3), idle_rig.servers["kind"]
    server.behave, server.behave_in_tests = never, failing(BUSY) if "queue" in frozen else never
    server.listing_hangs = frozen == "whole server"
    assert rig.ask("kind").headers["x-palm-fallback-from"] == "kind"
    eventually(lambda: rig.status()["frozen"] == ["kind"])
    assert (rig.ask("kind").document["model"], len(server.requests)) == ("even", 1)
    server.behave = server.behave_in_tests = server.answer
    server.listing_hangs = False
    eventually(lambda: rig.status()["ready"])
    assert (rig.status()["frozen"], rig.ask("kind").document["model"]) == ([], "kind")


@pytest.mark.parametrize("listens", [True, False])
def test_a_stream_that_a_stopping_server_leaves_open_ends_in_an_error(idle_rig, listens):
    rig, server = idle_rig.start(frozen_seconds=0.3), idle_rig.servers["kind"]

    async def strand(request):
        response = await open_stream(request)
        await response.write(event("kind", "first"))
        server.behave_in_tests = failing(DRAINING)
        if not listens:
            await next(iter(server._runner.sites)).stop()
        while True:
            await response.write(b": keep-alive\n\n")
            await asyncio.sleep(0.05)

    server.behave = strand
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}))
        assert b"first" in read_until(connection, b"answer_cut_off")


def test_a_stopping_server_keeps_a_request_that_it_is_still_working_on(idle_rig):
    rig, server = idle_rig.start(frozen_seconds=1.5), idle_rig.servers["kind"]

    async def slowly(request):
        await asyncio.sleep(2.5)
        return await server.answer(request)

    server.behave, server.behave_in_tests, server.counters = slowly, failing(DRAINING), moving_counters()
    assert (rig.ask("kind").document["model"], rig.status()["policies"]["kind"]) == ("kind", False)


def test_a_frozen_engine_is_noticed_though_its_callers_give_up(idle_rig):
    rig, server = idle_rig.start(frozen_seconds=0.6), idle_rig.servers["kind"]
    server.behave = server.behave_in_tests = never

    def give_up():
        with rig.socket() as connection:
            connection.sendall(post({"model": "kind"}))
            rig.background.run(asyncio.sleep(0.05))
        return rig.status()["frozen"]

    assert eventually(give_up) == ["kind"]


@pytest.mark.parametrize("counters", [moving_counters(), lambda: ""], ids=["counters move", "no counters"])
def test_a_busy_engine_keeps_its_requests(idle_rig, counters):
    rig, server = idle_rig.start(frozen_seconds=1.5), idle_rig.servers["kind"]

    async def slowly(request):
        await asyncio.sleep(3.5)
        return await server.answer(request)

    server.behave, server.behave_in_tests, server.counters = slowly, never, counters
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(rig.ask, "kind")
        eventually(lambda: rig.status()["frozen"] or answer.done())
    assert (answer.result().document["model"], len(server.requests), rig.status()["frozen"]) == ("kind", 1, [])
    assert server.tests > 0


@pytest.mark.parametrize(
    ("behave", "counters", "problem"),
    [
        (None, None, None),
        (never, moving_counters(), None),
        (failing(BUSY), moving_counters(), None),
        (never, lambda: "", None),
        (never, None, "no progress"),
        (failing(BUSY), None, "no progress"),
        (failing(DEAD), None, "EngineCore"),
    ],
)
def test_the_liveness_probe_tells_a_frozen_engine_from_a_busy_one(idle_rig, behave, counters, problem):
    server = idle_rig.servers["kind"]
    server.behave_in_tests, server.counters = behave or server.answer, counters or server.counters
    found = problem_of(server.port, 0.1 if behave is never or problem == "no progress" else 20)
    assert problem in found if problem else found is None


def test_the_liveness_probe_runs_without_palm(idle_rig, tmp_path):
    command = liveness_command(idle_rig.servers["kind"].port, 20)
    assert "$(" not in str(command), "Kubernetes would expand it"
    assert subprocess.run(command, cwd=tmp_path).returncode == 0
    idle_rig.take_down("kind")
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, "does not answer" in ended.stderr) == (1, True)


def test_each_sdk_raises_the_routers_error_when_its_stream_is_cut(rig):
    async def cut(request):
        await (await open_stream(request)).write(sse({"type": "ping"}))
        await asyncio.sleep(0.05)
        request.transport.abort()
        return web.Response()

    rig.servers["kind"].behave = cut
    with client_for(rig.url) as client, pytest.raises(openai.APIError, match="went away before it finished"):
        list(client.responses.create(model="kind", input="Hi", stream=True))
    client = anthropic.Anthropic(base_url=rig.url, api_key="unused", max_retries=0)
    with client, pytest.raises(anthropic.APIStatusError, match="went away before it finished"):
        list(client.messages.create(model="kind", messages=[], max_tokens=5, stream=True))
