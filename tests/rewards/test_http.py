import json
import os
import re
import socket
import subprocess
import sys
import threading
import traceback
import urllib.error
import urllib.request
from dataclasses import replace
from http.server import ThreadingHTTPServer

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.hosted import service as calling
from palm_engine.inputs.prompts import Prompt
from palm_engine.rewards import check_objective, server
from palm_engine.rewards.http import Request
from tests.hosted.scripted import Handler
from tests.rewards.helpers import batch_of, load, objective

TOKEN = "s3cret-token"
SECRET = {"tokenSecret": {"name": "scorer"}}


class Service(Handler):
    """Plays its script, one step a request, and then scores each response by its length."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers["Authorization"], body))
        scores = json.dumps({"scores": [len(item["response"]) for item in body["items"]]})
        step = self.server.script.pop(0) if self.server.script else (200, scores)
        if step == "hang":
            self.server.over.wait()
        if step in ("hang", "drop"):
            return
        self.send(*step)


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(calling, "FIRST_WAIT", 0)
    monkeypatch.setenv("PALM_REWARD_TOKEN_2", TOKEN + "\n")
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as running:
        running.script, running.requests, running.over = [], [], threading.Event()
        running.url = f"http://127.0.0.1:{running.server_port}/score"
        threading.Thread(target=running.serve_forever, args=(0.005,)).start()
        yield running
        running.over.set()
        running.shutdown()


def test_the_request_is_the_documented_one(tmp_path, service):
    assert load(tmp_path, http={"url": service.url, **SECRET})(batch_of("It is 4", question="2+2?", answer="4")) == [7]
    item = {
        "messages": [{"role": "user", "content": "2+2?"}],
        "response": "It is 4",
        "answer": "4",
        "tokenIds": [7, 7, 7],
        "truncated": False,
    }
    assert service.requests == [("/score", f"Bearer {TOKEN}", {"version": 1, "items": [item], "maxTokens": 48})]


def test_batches_keep_their_order_and_only_the_failed_one_is_sent_again(tmp_path, service):
    service.script = [(200, '{"scores": [1, 2]}'), (503, "busy")]
    assert load(tmp_path, http={"url": service.url, "batchSize": 2})(batch_of("a", "bb", "ccc")) == [1, 2, 3]
    assert [len(body["items"]) for _, _, body in service.requests] == [2, 1, 1]


@pytest.mark.parametrize("fault", [(500, ""), (429, ""), "drop"])
def test_passing_faults_are_tried_again_a_bounded_number_of_times(tmp_path, service, fault):
    reward = load(tmp_path, http={"url": service.url, "retries": 2})
    service.script = [fault] * 2
    assert reward(batch_of("abc")) == [3]
    service.script = [fault] * 9
    with pytest.raises(RunError, match=r"objective 'mine': .*\(try 3 of 3\)"):
        reward(batch_of("abc"))
    assert len(service.requests) == 6


def test_waits_grow_and_follow_retry_after_within_a_limit(tmp_path, service, monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.extend([seconds] if seconds else [])

    monkeypatch.setattr(calling, "FIRST_WAIT", 1)
    monkeypatch.setattr(calling.asyncio, "sleep", sleep)
    service.script = [(503, ""), (503, ""), (429, "", ("Retry-After", "20")), (429, "", ("Retry-After", "86400"))]
    assert load(tmp_path, http={"url": service.url, "retries": 4})(batch_of("abc")) == [3]
    assert 1 <= waits[0] < 2 <= waits[1] <= 3
    assert waits[2:] == [20, 60]


def test_a_service_that_hangs_times_out(tmp_path, service):
    service.script = ["hang"] * 2
    with pytest.raises(RunError, match=r"did not answer within timeoutSeconds \(0.05\) \(try 2 of 2\)"):
        load(tmp_path, http={"url": service.url, "timeoutSeconds": 0.05, "retries": 1})(batch_of("a"))


def test_a_service_that_is_down_is_named_without_its_query(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/score"
        with pytest.raises(RunError, match=f"{url} cannot be reached") as caught:
            load(tmp_path, http={"url": f"{url}?key={TOKEN}", "retries": 0})(batch_of("a"))
    assert TOKEN not in str(caught.value)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ((200, '{"scores": [1]}'), "1 scores for 2 responses"),
        ((200, '{"scores": [1, NaN]}'), "gave nan"),
        ((200, '{"scores": [1, null]}'), "gave None"),
        ((200, '{"scores": ["1", "2"]}'), 'not {"scores"'),
        ((200, "[1, 2]"), 'not {"scores"'),
        ((200, "<html>Welcome</html>"), "Welcome"),
        ((401, ""), "give a token with http.tokenSecret"),
        ((413, ""), "lower http.batchSize"),
        ((422, "no such label"), "answered 422 no such label"),
    ],
)
def test_a_wrong_answer_fails_by_name_at_once(tmp_path, service, step, message):
    service.script = [step]
    with pytest.raises(RunError, match=f"^objective 'mine': .*{re.escape(message)}"):
        load(tmp_path, http={"url": service.url})(batch_of("a", "b"))
    assert len(service.requests) == 1


def test_a_redirect_is_not_followed(tmp_path, service):
    service.script = [(307, "", ("Location", "/elsewhere"))]
    with pytest.raises(RunError, match="redirects are not followed"):
        load(tmp_path, http={"url": service.url, **SECRET})(batch_of("a"))
    assert [path for path, _, _ in service.requests] == ["/score"]


def test_the_token_is_not_shown_even_when_the_service_repeats_it(tmp_path, service, capsys):
    service.script = [(500, f"bad header Bearer {TOKEN}")] * 2
    with pytest.raises(RunError, match=r"Bearer \[token\]") as caught:
        load(tmp_path, http={"url": service.url, "retries": 1, **SECRET})(batch_of("a"))
    log = capsys.readouterr().err
    assert "trying again" in log
    assert TOKEN not in log + "".join(traceback.format_exception(caught.value))


def test_the_variable_that_is_named_after_the_secret_comes_first(tmp_path, service, monkeypatch):
    monkeypatch.setenv("PALM_SECRET_SCORER", "its-own")
    load(tmp_path, http={"url": service.url, **SECRET})(batch_of("a"))
    assert service.requests[0][1] == "Bearer its-own"


def test_no_token_is_sent_unless_the_objective_asks_for_one(tmp_path, service):
    load(tmp_path, http={"url": service.url})(batch_of("a"))
    assert service.requests[0][1] is None


@pytest.mark.parametrize("token", ["", "two\nlines"])
def test_a_missing_or_broken_token_names_its_variable(tmp_path, service, monkeypatch, token):
    monkeypatch.setenv("PALM_REWARD_TOKEN_2", token)
    with pytest.raises(InputError, match="PALM_REWARD_TOKEN_2 must hold the token"):
        load(tmp_path, http={"url": service.url, **SECRET})


@pytest.mark.parametrize("url", ["http://", "http://scorer:port/", "http://a b/", f"https://me:{TOKEN}@scorer/"])
def test_a_bad_url_is_refused_on_sight(tmp_path, url):
    with pytest.raises(InputError, match=r"objective 'mine': http\.url") as caught:
        check_objective(objective(http={"url": url}), tmp_path)
    assert TOKEN not in str(caught.value)


@pytest.fixture(scope="module")
def real_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scorer")
    (folder / "mine.py").write_text("def score(completions): return [6 / len(c[0]['content']) for c in completions]")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "palm_engine.rewards.server", "--python", "mine.py:score", "--port", str(port)]
    environment = os.environ | {"PALM_REWARD_TOKEN": TOKEN}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert f"http://127.0.0.1:{port}" in process.stdout.readline()
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
    assert process.returncode == 0


def call(url, body=None, token=TOKEN):
    request = urllib.request.Request(url, body, {"Authorization": f"Bearer {token}"})
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


@pytest.mark.slow
def test_the_server_scores_for_the_client_and_outlives_a_failed_reward(tmp_path, real_server, monkeypatch):
    monkeypatch.setenv("PALM_REWARD_TOKEN_2", TOKEN)
    reward = load(tmp_path, http={"url": f"{real_server}/score", **SECRET})
    with pytest.raises(RunError, match=r"objective 'mine': .* answered 422 .*ZeroDivisionError"):
        reward(batch_of(""))
    assert reward(batch_of("é", "ab", "abc")) == [6, 3, 2]


@pytest.mark.slow
def test_the_server_guards_its_route(real_server):
    least = b'{"items": [{"messages": [{"role": "user", "content": "Hi"}], "response": "ab"}]}'
    url = f"{real_server}/score"
    assert call(url, least) == (200, '{"scores": [3.0]}')
    assert call(url, least, token="wröng")[0] == 401
    assert call(url, b"{")[0] == 400
    assert call(url, b'{"items": [{"response": "a"}]}') == (400, '{"error": "items.0.messages: Field required"}')
    assert call(url, b'{"version": 2, "items": []}')[0] == 400
    assert call(url, b" " * (server.MAX_BODY_BYTES + 1))[0] == 413
    assert call(f"{real_server}/healthz", token="")[0] == 200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--python", "absent.py:score"], "absent.py is not a file"),
        (["--python", "mine.py:score", "--label", "1"], "--python takes none"),
        (["--model", "some/model", "--batch-size", "0"], "batchSize"),
    ],
)
def test_the_server_refuses_bad_arguments(arguments, message, capsys):
    assert server.main(arguments) == 2
    assert message in capsys.readouterr().err


def test_an_empty_token_does_not_open_the_server(monkeypatch, capsys):
    monkeypatch.setenv("PALM_REWARD_TOKEN", "")
    assert server.main(["--python", "mine.py:score"]) == 2
    assert "PALM_REWARD_TOKEN is empty" in capsys.readouterr().err


def test_tools_and_tool_turns_reach_the_service_and_the_server_reads_them_back():
    turns = [
        {"role": "user", "content": "Oslo?"},
        {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "weather", "arguments": {}}}]},
        {"role": "tool", "content": "Rain", "tool_call_id": "1"},
    ]
    batch = replace(batch_of("It rains."), prompts=[Prompt(turns, tools=[{"type": "function"}])])
    body = Request.of(batch).body()
    assert json.loads(body)["items"][0]["messages"] == turns
    assert Request.model_validate_json(body, strict=True).batch() == batch
