"""A hosted policy's answers. The client's other behaviour is tested through the judge."""

import json
import socket
import subprocess
import sys
import threading

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.hosted import answering, service
from palm_engine.hosted.answering import Answer, Conversation, StoredAnswers, answer_all, answer_warnings
from palm_engine.spec import Endpoint, SecretKey, secret_variable
from palm_engine.store import Store
from palm_engine.store.workspace import Stopped
from tests.hosted.scripted import completion, error, reply, scripted


def echo(body):
    return completion(body["messages"][-1]["content"].upper())


def about(*texts):
    return [Conversation([{"role": "user", "content": text}]) for text in texts]


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setattr(service, "FIRST_WAIT", 0)
    monkeypatch.setattr(answering, "_KEEP_SECONDS", 0.01)
    with scripted(echo) as running:

        def ask(conversations, endpoint=(), **more):
            endpoint = Endpoint(**{"url": running.url, "model": "m", **dict(endpoint)})
            kept = StoredAnswers(Store(tmp_path), "answers")
            return answer_all(endpoint, conversations, **{"max_tokens": 9, "temperature": 0.7, **more}, kept=kept)

        running.ask = ask
        running.asked = lambda: [body["messages"][-1]["content"] for *_, body in running.requests]
        yield running


def test_the_request_its_key_and_the_answer(server, monkeypatch):
    monkeypatch.setenv("PALM_SECRET_MY_KEY", "key")
    choice = {"message": {"content": "Hi \ud83d", "reasoning_content": "Hm."}, "finish_reason": "length"}
    server.script = [(200, json.dumps({"choices": [choice], "usage": {"completion_tokens": 9}}))]
    (answer,) = server.ask(about("a"), {"tokenSecret": {"name": "my-key"}, "options": {"seed": 1}}, top_p=0.9)
    assert answer == Answer(text="Hi ?", tokens=9, truncated=True, reasoning="Hm.")
    settings = {"model": "m", "max_tokens": 9, "temperature": 0.7, "top_p": 0.9, "seed": 1}
    assert server.requests == [("/v1/chat/completions", "Bearer key", settings | {"messages": about("a")[0].messages})]


def test_only_what_differs_is_asked_for_again(server):
    first, second = about("a", "b")
    assert [answer.text for answer in server.ask([first, second, first])] == ["A", "B", "A"]
    server.ask([second, first], {"concurrency": 1, "retries": 0, "tokenSecret": {"name": "unset"}})
    assert len(server.requests) == 2
    server.ask([first, first._replace(sample=1), first._replace(tools=[{"type": "function"}])])
    for endpoint, more in [
        ({"model": "n"}, {}),
        ({"version": "2"}, {}),
        ({}, {"temperature": 1}),
        ({}, {"top_p": 0.5}),
    ]:
        server.ask([first], endpoint, **more)
    assert len(server.requests) == 8


def test_a_failure_keeps_what_has_come_and_what_was_under_way(server, monkeypatch):
    stopping, stop = threading.Event(), service.Service.stop
    monkeypatch.setattr(service.Service, "stop", lambda self: (stop(self), stopping.set()))

    def answer(body):
        text = body["messages"][-1]["content"]
        if text == "slow":
            stopping.wait(60)
        return error(402, "No credit") if text == "bad" else echo(body)

    server.answer, conversations = answer, about("slow", "a", "bad", "b")
    with pytest.raises(RunError, match=f"^{server.url}/chat/completions answered 402.*No credit") as caught:
        server.ask(conversations, {"concurrency": 2})
    assert caught.value.reason == "EndpointFailed"
    server.answer = echo
    assert [answer.text for answer in server.ask(conversations)] == ["SLOW", "A", "BAD", "B"]
    assert sorted(server.asked()) == ["a", "b", "bad", "bad", "slow"]


def test_answers_are_in_the_store_while_others_are_awaited_and_a_stop_ends_a_long_wait(server, tmp_path):
    server.script = [completion("A"), (429, "", ("Retry-After", "900"))]

    def progress(done):
        if done and len(server.requests) == 2:
            assert len(Store(tmp_path).names("answers")) == 1
            raise Stopped

    with pytest.raises(Stopped):
        server.ask(about("a", "b"), {"concurrency": 1}, progress=progress)
    server.ask(about("a", "b"))
    assert server.asked() == ["a", "b", "b"]


def test_an_endpoint_that_is_down_slow_or_wrong_is_named(server):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/v1"
        with pytest.raises(RunError, match=f"^{url}.* cannot be reached"):
            server.ask(about("a"), {"url": url})
        silent.listen()
        with pytest.raises(RunError, match=f"^{url}.* within timeoutSeconds"):
            server.ask(about("a"), {"url": url, "timeoutSeconds": 0.05, "retries": 0})
    for step, message in [((401, ""), "endpoint.tokenSecret"), ((200, '{"choices": [{}]}'), "not a chat completion")]:
        server.script = [step]
        with pytest.raises(RunError, match=f"^{server.url}.*{message}"):
            server.ask(about("a"))
    with pytest.raises(InputError, match="PALM_SECRET_UNSET must hold the token"):
        server.ask(about("a"), {"tokenSecret": {"name": "unset"}})


def test_answers_that_are_not_what_was_asked_for_are_counted_even_when_read_from_the_store(server):
    call = {"message": {"tool_calls": [{"id": "1", "function": {"name": "look"}}]}}
    refusal = reply(None) | {"message": {"refusal": "No."}}
    server.script = [
        error(400, "temperature is deprecated"),
        error(400, "", code="content_filter"),
        completion(None, finish="length"),
        *((200, json.dumps({"choices": [choice]})) for choice in (call, refusal)),
    ]
    answers = server.ask(about(*"abcd"), {"concurrency": 1})
    assert [answer.text for answer in answers] == ["", "", '{"name": "look"}', "No."]
    refused, blocked, unfinished = answer_warnings("mine", server.ask(about(*"abcd")))
    assert "does not take temperature" in refused
    assert "blocked 1 of the 4 answers of mine" in blocked
    assert unfinished.startswith("1 of the 4 answers of mine are empty")
    assert not answer_warnings("mine", server.ask(about("e")))


def test_no_two_secrets_share_a_variable():
    secrets = [("a-b", "token"), ("a.b", "token"), ("a--b", "token"), ("a", "b"), ("a-b", "c"), ("a", "b-c")]
    secrets += [("a", "b_c"), ("a", "B_C"), ("a", "b.c")]
    names = [secret_variable(SecretKey(name=name, key=key)) for name, key in secrets]
    assert len(set(names)) == len(names)
    assert (names[0], names[3]) == ("PALM_SECRET_A_B", "PALM_SECRET_A__B")


WITHOUT_TORCH = """
import sys
from pathlib import Path

sys.modules.update(dict.fromkeys(["torch", "transformers", "tokenizers", "trl", "peft", "datasets", "pandas", "vllm"]))
from palm_engine.hosted.answering import Conversation, StoredAnswers, answer_all
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards import Batch
from palm_engine.rewards.arguments import trl_arguments
from palm_engine.rewards.builtin import BUILTINS
from palm_engine.rewards.code import find_code
from palm_engine.rewards.python import function_scorer
from palm_engine.spec import Endpoint, PythonReward
from palm_engine.store import Store
from tests.rewards.helpers import load

url, root = sys.argv[1], Path(sys.argv[2])
prompt, kept = Prompt([{"role": "user", "content": "<think>so</think> great: 4"}], "4"), StoredAnswers(Store(root), "a")
endpoint = Endpoint(url=url, model="policy")
(answer,) = answer_all(endpoint, [Conversation(prompt.messages)], max_tokens=9, temperature=1, kept=kept)
batch = Batch.of_texts([prompt], [answer.text], [answer.tokens], [answer.truncated], 9)
for name in BUILTINS.keys() - {"regex"}:
    load(root, builtin={"name": name})(batch)
assert load(root, builtin={"name": "length"})(batch) == [7]
assert load(root, builtin={"name": "regex", "options": {"pattern": "^great"}}, reads="answer")(batch) == [1]
assert load(root, judge={"url": url, "model": "judge", "criterion": "Good?"})(batch) == [1]
assert load(root, http={"url": url})(batch) == [5]
(root / "mine.py").write_text("def score(completions, trainer_state=None, **_): return [trainer_state.global_step]")
reward = PythonReward(function="mine.py:score", arguments="trl")
assert function_scorer(reward, find_code(reward, root), trl_arguments([], 3, always_messages=False))(batch) == [3]
"""


def test_answering_and_scoring_need_no_torch(server, tmp_path, request):
    def answer(body):
        if "items" in body:
            return 200, '{"scores": [5]}'
        return completion("B" if body["model"] == "judge" else body["messages"][0]["content"])

    server.answer = answer
    subprocess.run([sys.executable, "-c", WITHOUT_TORCH, server.url, tmp_path], cwd=request.config.rootpath, check=True)
