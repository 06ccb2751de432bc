"""Tokens, feedback and the traffic log, with the real writer."""

import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
from aiohttp import web

from palm_engine.core.processes import Child
from palm_engine.serving.router import log as router_log
from palm_engine.serving.router.answers import AnswerReader
from palm_engine.serving.router.feedback import new_answer_id
from palm_engine.serving.routes import LogSettings
from palm_engine.store import Store
from palm_engine.store.traffic import DAY_SECONDS, expired_log_files, new_file_name
from palm_engine.traffic.entries import StoredLog
from tests.serving.stand_ins import CHAT, Rig, eventually, open_stream, post, read_until, sse, streaming

HELLO = [{"role": "user", "content": "Hello"}]
DONE = b"data: [DONE]\n\n"
USAGE = {"prompt_tokens": 5, "completion_tokens": 2}
TOKENS = {"input_tokens": 5, "output_tokens": 2}


def chunk(text, finish=None, index=0):
    return sse({"choices": [{"index": index, "delta": {"content": text}, "finish_reason": finish}]})


TEXT = chunk("Hé") + chunk("Other", index=1) + chunk('"usage": {}', "stop")
COUNTED = TEXT + sse({"choices": [], "usage": USAGE}) + DONE


def logging_to(rig, store, rate=1.0, **settings):
    return rig.start(
        settings, release=2, log=LogSettings(rate=rate, retention_days=3, url=f"{store}/traffic/team/demo")
    )


def stop(rig):
    rig.ask_to_stop()
    eventually(rig.running.done)


def writer_of(store):
    return eventually(lambda: [each for each in psutil.Process().children() if str(store) in str(each.cmdline())])[0]


def rate(rig, answer, rating="good"):
    return rig.call("/v1/feedback", {"id": answer, "rating": rating})


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_a_stream_is_read_however_it_is_cut_and_only_the_routers_own_event_is_taken_out(size):
    for hides, expected in ((True, TEXT + DONE), (False, COUNTED)):
        reader = AnswerReader(is_stream=True, hides_usage=hides, keeps_text=True)
        passed = b"".join(reader.read(COUNTED[at : at + size], False) for at in range(0, len(COUNTED), size))
        assert (passed + reader.read(b"", True)).split() == expected.split()
        assert (reader.text, reader.finish, reader.prompt_tokens, reader.completion_tokens) == (
            'Hé"usage": {}',
            "stop",
            5,
            2,
        )


def test_tokens_are_counted_though_the_caller_does_not_ask_for_them(idle_rig):
    rig = idle_rig.start(release=2)
    rig.servers["kind"].behave = streaming(TEXT, COUNTED[len(TEXT) :])
    assert rig.ask("kind", stream=True).content == TEXT + DONE
    assert rig.sent("kind")["stream_options"] == {"include_usage": True}
    assert rig.ask("kind", stream=True, stream_options={"include_usage": True}).content == COUNTED
    rig.servers["kind"].behave = streaming(TEXT, DONE)
    rig.ask("kind", stream=True, stream_options={"include_usage": False})
    names = ("prompt_tokens_total", "completion_tokens_total", "uncounted_answers_total")
    assert [rig.metric(name, release="2", policy="kind") for name in names] == [10, 4, 1]


def test_any_router_takes_a_rating_and_bad_feedback_changes_nothing(idle_rig, tmp_path):
    rig = idle_rig.start(release=2)
    answer = rig.ask("kind").headers["x-palm-answer"]
    assert rig.servers["kind"].requests[0][1]["x-request-id"] == answer
    (tmp_path / "other").mkdir()
    other = Rig(rig.background, tmp_path / "other").start(release=2)
    assert rate(other, answer).document == {"id": answer, "rating": "good", "release": 2, "policy": "kind"}
    assert rate(other, f"chatcmpl-{answer}", "bad").status == 200
    # Another router may have newer routes, and a label is never a caller's text.
    assert rate(other, new_answer_id("demo", 9, "unheard-of", b"")).status == 200
    bad = [
        *(rate(other, answer, rating) for rating in (1, None, "Good", ["good"])),
        *(rate(other, each) for each in (None, 5, "chatcmpl-1", answer.replace(".2.", ".1."), "\ud83d")),
        rate(other, new_answer_id("another-portfolio", 2, "kind", b"")),
        other.call("/v1/feedback", {"id": answer, "rating": "good", "stars": 5}),
    ]
    assert {(got.status, got.document["error"]["code"]) for got in bad} == {(400, "invalid_feedback")}
    assert [other.call("/v1/feedback", body).status for body in (b"[", None)] == [400, 405]
    counted = [("2", "kind", "good"), ("2", "kind", "bad"), ("", "", "good")]
    assert [other.metric("feedback_total", release=n, policy=p, rating=r) for n, p, r in counted] == [1, 1, 1]
    assert b"unheard-of" not in other.call("/metrics").content
    stop(other)


@pytest.mark.parametrize("on_s3", [False, True])
def test_the_log_has_every_apis_requests_and_answers_and_their_ratings(idle_rig, tmp_path, request, on_s3):
    store = Store(request.getfixturevalue("bucket") if on_s3 else tmp_path / "store")
    expired, kept = (f"traffic/team/demo/answers/{new_file_name(time.time() - n * DAY_SECONDS, 30)}" for n in (4, 2))
    for key in (expired, kept):
        store.write_bytes(key, b"")
    assert [expired_log_files(store, "team/demo", days, time.time()) for days in (3, None)] == [[expired], []]
    rig = logging_to(idle_rig, store.url)
    spread = json.dumps({"model": "helpfulness=3+brevity=1", "messages": HELLO, "user": "Ann", "seed": 1}, indent=2)
    first = rig.call(CHAT, spread, {"authorization": "Bearer sesame"}).headers["x-palm-answer"]
    rate(rig, first)
    rig.call("/tokenize", {"prompt": "Not an answer"})

    async def whole(request):
        thought = {"type": "reasoning", "content": [{"type": "reasoning_text", "text": "Hm"}]}
        output = [thought, {"type": "message", "content": [{"type": "output_text", "text": "Hi"}]}]
        documents = {
            "/v1/responses": {"status": "completed", "output": output},
            "/v1/messages": {"stop_reason": "end_turn", "content": [{"type": "text", "text": "Hi"}]},
        }
        return web.json_response(documents[request.path] | {"usage": TOKENS})

    rig.servers["even"].behave = whole
    rig.call("/v1/responses", {"input": "Hello", "instructions": "Be brief."})
    rig.call("/v1/messages", {"messages": HELLO})
    rig.servers["terse"].behave = streaming(chunk("H"), chunk("i", "stop"), sse({"choices": [], "usage": USAGE}), DONE)
    rig.ask("Short", messages=HELLO, stream=True)
    rig.servers["terse"].behave = streaming(
        sse({"type": "message_start", "message": {"usage": {"input_tokens": 5, "output_tokens": 0}}}),
        sse({"type": "content_block_delta", "delta": {"type": "text_delta", "text": "Hi"}}),
        sse({"type": "message_delta", "delta": {"stop_reason": "max_tokens"}, "usage": {"output_tokens": 2}}),
    )
    rig.call("/v1/messages", {"model": "terse", "messages": HELLO, "stream": True})
    eventually(lambda: rig.metric("log_written_total") == 6)

    async def unfinished(request):
        await (response := await open_stream(request)).write(chunk("Hi"))
        return request.transport.close() or response

    rig.servers["terse"].behave = unfinished
    with rig.socket() as connection:
        connection.sendall(post({"model": "terse", "messages": HELLO, "stream": True}))
        read_until(connection, b"answer_cut_off")
    writer = writer_of(store.url)
    stop(rig)

    log = StoredLog(store, "team/demo", 3, time.time())
    answers = list(log.answers())
    assert [
        (each.policy, each.source, each.stated, each.answer, each.finish, each.completion_tokens) for each in answers
    ] == [
        ("kind", "stated", True, "I am kind", "stop", 3),
        ("even", "default", False, "Hi", "completed", 2),
        ("even", "default", False, "Hi", "end_turn", 2),
        ("terse", "profile", True, "Hi", "stop", 2),
        ("terse", "policy", False, "Hi", "max_tokens", 2),
        ("terse", "policy", False, "Hi", None, None),
    ]
    assert (answers[0].id, answers[0].release, answers[0].preference) == (
        first,
        2,
        {"Helpfulness": 0.75, "brevity": 0.25},
    )
    assert [each.request for each in answers[:2]] == [
        {"messages": HELLO},
        {"instructions": "Be brief.", "input": "Hello"},
    ]
    assert [(each.id, each.rating, bool(each.caller)) for each in log.ratings()] == [(first, "good", True)]
    assert (store.exists(expired), store.exists(kept), store.names("")) == (False, True, ["traffic"])
    assert (log.unreadable, writer.is_running()) == (0, False)


def test_the_log_takes_its_share_and_ends_when_it_is_turned_off(idle_rig, tmp_path):
    rig = logging_to(idle_rig, tmp_path / "store", rate=0.25)
    for _ in range(200):
        rig.ask("kind")
    writer = writer_of(tmp_path / "store")
    rig.load(rig.routes(release=2))
    eventually(lambda: not writer.is_running())
    rate(rig, rig.ask("kind").headers["x-palm-answer"])
    stop(rig)
    log = StoredLog(Store(tmp_path / "store"), "team/demo", None, time.time())
    assert (15 < len(list(log.answers())) < 90, list(log.ratings())) == (True, [])


def test_a_store_that_hangs_or_is_full_and_a_writer_that_dies_cost_entries_and_no_request(
    idle_rig, tmp_path, monkeypatch
):
    monkeypatch.setattr(router_log, "_RETRY_SECONDS", 0.05)
    store = tmp_path / "store"
    store.write_text("Nothing can be written under a file.")
    with tempfile.TemporaryDirectory() as folder:
        # As on a cluster, where the writer is a container of its own.
        command = [sys.executable, "-m", "palm_engine.serving.log_writer", f"--into={store}", "--retention-days=1"]
        command.append(f"--socket={folder}/socket")
        rig, sent = logging_to(idle_rig, "unused", log_socket=Path(folder, "socket")), []

        def ask(size=1):
            sent.append(rig.ask("kind", prompt="x" * size).status)

        def dropped(reason):
            return rig.metric("log_dropped_total", reason=reason)

        ask()
        writer = Child("the writer", command, os.environ)
        try:
            eventually(lambda: dropped("refused") == 1)
            os.kill(writer.pid, signal.SIGSTOP)
            ask(2**20)
            eventually(lambda: ask(2**19) or dropped("no_room"))
            writer.kill()
            store.unlink()
            writer = Child("the writer", command, os.environ)
            reasons = ("too_large", "no_room", "refused", "lost")
            eventually(lambda: sum(map(dropped, reasons)) + rig.metric("log_written_total") == len(sent))
            assert (set(sent), dropped("too_large"), dropped("lost") > 0) == ({200}, 1, True)
            stored = sum(len(file.read_bytes().splitlines()) for file in store.glob("answers/*"))
            assert stored == rig.metric("log_written_total") > 0
            stop(rig)
        finally:
            writer.kill()
