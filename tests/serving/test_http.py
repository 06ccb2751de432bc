"""The router's HTTP, byte by byte."""

import asyncio
import json
import re
import socket
import threading
import time
from contextlib import ExitStack

import pytest
from aiohttp import web

from palm_engine.serving.router import downstream
from tests.serving.stand_ins import CHAT, event, eventually, open_stream, post, read_until

CLOSE = "connection: close"


def policies_in(data):
    return [name.decode() for name in re.findall(rb"x-palm-policy: (\w+)", data)]


def test_both_sides_keep_their_connections(rig):
    connection = rig.connection()
    for stream in (False, True, False):
        connection.request("POST", CHAT, json.dumps({"model": "kind", "stream": stream}))
        response = connection.getresponse()
        assert b"kind" in response.read()
        assert not response.will_close
    connection.close()
    assert len(rig.servers["kind"].peers) == 1


def test_pipelined_requests_are_answered_in_order(rig):
    health = b"GET /healthz HTTP/1.1\r\n\r\n" * 1500
    with rig.socket() as connection:
        first = post({"model": "terse", "stream": True}) + post({"model": "nobody"})
        connection.sendall(first + health + post({"model": "kind"}) + post({"model": "even"}, CLOSE))
        data = read_until(connection)
    assert policies_in(data) == ["terse", "kind", "even"]
    assert re.findall(rb"HTTP/1.1 (\d+)", data) == [b"200", b"400", *[b"200"] * 1502]


def test_a_chunked_body_may_come_a_byte_at_a_time(rig):
    message = (
        f"POST {CHAT} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n{CLOSE}\r\n\r\n"
        '9;note=1\r\n{"model":\r\n7\r\n"kind"}\r\n0\r\nx-palm-preference: terse\r\n\r\n'
    )
    with rig.socket() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for character in message:
            connection.sendall(character.encode())
            time.sleep(0.0002)
        assert policies_in(read_until(connection)) == ["kind"], "a trailer is no header"


def test_expect_100_continue(rig):
    head, _, body = post({"model": "kind"}, "Expect: 100-continue", CLOSE).partition(b"\r\n\r\n")
    with rig.socket() as connection:
        connection.sendall(head + b"\r\n\r\n")
        assert read_until(connection, b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(body)
        assert policies_in(read_until(connection)) == ["kind"]


def test_a_large_body_is_refused_before_it_is_read(idle_rig):
    rig = idle_rig.start(max_body_bytes=1024)
    assert rig.call(CHAT, b'{"model":"kind"}'.ljust(1024)).status == 200
    assert rig.call(CHAT, b'{"model":"kind"}'.ljust(1025)).status == 413
    assert rig.call(CHAT, b" " * 20_000_000).document["error"]["code"] == "body_too_large"
    assert rig.call(CHAT, iter([b" " * 600] * 2)).status == 413
    with rig.socket() as connection:
        connection.sendall(f"POST {CHAT} HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 9999\r\n\r\n".encode())
        assert read_until(connection).startswith(b"HTTP/1.1 413")


def test_bodies_together_are_bounded_and_every_end_of_a_request_frees_its_room(rig):
    large, server, go_on = b'{"model":"kind"}'.ljust(4 * 2**20), rig.servers["kind"], asyncio.Event()
    head = f"POST {CHAT} HTTP/1.1\r\ncontent-length: {len(large)}\r\n\r\n".encode()

    async def later(request):
        await go_on.wait()
        return await server.answer(request)

    server.behave = later
    with ExitStack() as stack:
        # These announce a body and stall, which takes no room.
        for _ in range(8):
            stack.enter_context(rig.socket()).sendall(head + large[:10])
        waiting = [stack.enter_context(rig.socket()) for _ in range(3)]
        for connection in waiting:
            connection.sendall(head + large)
        eventually(lambda: len(server.requests) == 3)
        for body in (large, iter([large])):
            refused = rig.call(CHAT, body)
            assert (refused.status, refused.headers["retry-after"]) == (503, "1")
            assert refused.document["error"]["code"] == "overloaded"
        assert rig.ask("terse").status == 200
        waiting.pop().close()
        rig.background.loop.call_soon_threadsafe(go_on.set)
        assert all(read_until(connection, b"I am kind") for connection in waiting)
        assert [rig.call(CHAT, body).status for body in [large, large[1:]] * 3] == [200, 400] * 3
    eventually(lambda: rig.router._server.held_bytes == 0)


@pytest.mark.parametrize(
    ("message", "status"),
    [
        (b"\x16\x03\x01 hello", 400),
        (b"POST /v1/completions HTTP/1.1\r\ncontent-length: 2\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (b"POST /v1/completions HTTP/1.1\r\ncontent-length: 2\r\ncontent-length: 3\r\n\r\n{} ", 400),
        (b"POST /v1/completions HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\nzz\r\n", 400),
        (b"CONNECT 127.0.0.1:1 HTTP/1.1\r\n\r\n", 400),
        (b"GET /healthz HTTP/1.1\r\nx: " + b"y" * 100_000, 431),
    ],
    ids=["not HTTP", "two framings", "two lengths", "bad chunk", "tunnel", "endless header"],
)
def test_broken_http_is_refused_and_the_connection_closed(rig, message, status):
    with rig.socket() as connection:
        connection.sendall(message)
        assert read_until(connection).startswith(b"HTTP/1.1 %d" % status)


def test_an_offer_of_http_2_is_ignored(rig):
    offer = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}, *offer) + post({"model": "terse"}, CLOSE))
        assert policies_in(read_until(connection)) == ["kind", "terse"]


def test_http_1_0_gets_no_chunks_and_head_no_body(rig):
    async def slowly(request):
        response = await open_stream(request)
        await response.write(b"data: 1\n\n")
        await asyncio.sleep(0.01)
        await response.write(b"data: 2\n\n")
        return response

    rig.servers["kind"].behave = slowly
    with rig.socket() as connection:
        connection.sendall(b"HEAD /healthz HTTP/1.1\r\n\r\n" + post({"model": "kind"}).replace(b"/1.1", b"/1.0"))
        first, second, body = read_until(connection).split(b"\r\n\r\n")
    assert (b"content-length: 15" in first, second[:12], body) == (True, b"HTTP/1.1 200", b"data: 1\n\ndata: 2\n\n")


def test_each_chunk_is_passed_on_before_the_next_exists(rig):
    seen = threading.Semaphore(0)

    async def in_step(request):
        response = await open_stream(request)
        for number in range(3):
            await response.write(event("kind", f"word{number}"))
            await asyncio.to_thread(seen.acquire, timeout=20)
        return response

    rig.servers["kind"].behave = in_step
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}))
        for number in range(3):
            assert b"word%d" % (number + 1) not in read_until(connection, b"word%d" % number)
            seen.release()
        read_until(connection, b"0\r\n\r\n")


@pytest.mark.parametrize("streaming", [True, False])
def test_a_caller_that_leaves_closes_the_request_to_vllm(rig, streaming):
    cancelled = threading.Event()

    async def for_ever(request):
        if streaming:
            await (await open_stream(request)).write(event("kind", "word"))
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    rig.servers["kind"].behave = for_ever
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}))
        eventually(lambda: rig.servers["kind"].requests)
        assert rig.metric("requests_in_flight", policy="kind") == 1
    assert cancelled.wait(20)
    assert rig.metric("requests_total", policy="kind", code="499") == 1
    assert rig.metric("requests_in_flight", policy="kind") == 0


def test_a_slow_reader_slows_vllm_and_loses_nothing(rig):
    sent, megabytes = [], 64

    async def flood(request):
        response = await open_stream(request)
        for number in range(megabytes):
            await response.write(bytes([number]) * 2**20)
            sent.append(number)
        return response

    rig.servers["kind"].behave = flood
    connection = rig.connection()
    connection.request("POST", CHAT, '{"model": "kind"}')
    response = connection.getresponse()
    eventually(lambda: any(client.writing_paused for client in list(rig.router._server.clients)))
    time.sleep(0.15)
    assert len(sent) < megabytes
    assert all(response.read(2**20) == bytes([number]) * 2**20 for number in range(megabytes))
    assert response.read() == b""
    connection.close()


def test_a_connection_that_vllm_closed_as_idle_is_replaced_unnoticed(idle_rig):
    rig = idle_rig.start(fallback=False, wait_seconds=0)
    stand_in = rig.servers["kind"]
    rig.ask("kind")

    async def close_the_old_one(request):
        stand_in.behave = stand_in.answer
        request.transport.close()
        return web.Response()

    stand_in.behave = close_the_old_one
    assert (rig.ask("kind").status, len(stand_in.peers)) == (200, 2)
    assert rig.metric("requests_in_flight", policy="kind") == 0


def test_a_caller_that_never_finishes_its_request_is_dropped_but_not_one_that_waits(rig):
    async def never(_):
        await asyncio.Event().wait()

    async def let_time_pass():
        for _ in range(downstream._QUIET_SECONDS):
            rig.router._server.tick()

    rig.servers["kind"].behave = never
    with rig.socket() as dawdling, rig.socket() as waiting:
        dawdling.sendall(b"GET /healthz HT")
        waiting.sendall(post({"model": "kind"}))
        eventually(lambda: rig.servers["kind"].requests)
        rig.background.run(let_time_pass())
        assert read_until(dawdling) == b""
        assert rig.metric("requests_in_flight", policy="kind") == 1
