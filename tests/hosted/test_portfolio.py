"""`palm run` on a pool of hosted models alone, with the real worker."""

import json
import re
import shutil
from pathlib import Path

import pytest

from palm_engine.cli import main
from palm_engine.runtime import finished
from palm_engine.serving.routes import routes_for
from tests.hosted.scripted import error, reply, scripted

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
ANSWER = (
    "Forests store carbon, shelter wildlife and keep rivers clean, because their roots hold the soil while their "
    "leaves cool the air. Many towns also draw timber, food and medicine from them."
)


def as_told(body):
    """The longer the system message, the longer the answer."""
    if "messages" not in body:
        return error(400, "messages is required")
    system = body["messages"][0]["content"] if len(body["messages"]) > 1 else "x" * 40
    words = ANSWER.split()[: len(system) - 22 + len(body["messages"][-1]["content"]) % 3]
    # As if each word were a phrase, so that the answers span the example's maxTokens as a real model's do.
    usage = {"completion_tokens": 8 * len(words)}
    return (
        200,
        json.dumps({"choices": [reply(" ".join(words).rstrip(",.") + ".")], "usage": usage}),
        ("Content-Type", "application/json"),
    )


def copy_of_the_example(folder, url, model="my-model"):
    for name in ("chat-held-out.txt", "chat-prompts.txt"):
        shutil.copy(EXAMPLES / name, folder)
    text = (EXAMPLES / "hosted.yaml").read_text().replace("https://api.example.com/v1", url)
    (folder / "hosted.yaml").write_text(text.replace("my-model", model))
    return folder / "hosted.yaml"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("PALM_SECRET_LLM_KEY", "secret")
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with scripted(as_told) as running:
        yield running


def test_the_example_is_evaluated_selected_bounded_quizzed_and_exported_and_no_answer_is_paid_for_twice(
    server, tmp_path, capsys
):
    manifest = copy_of_the_example(tmp_path, server.url)
    manifest.write_text(manifest.read_text() + "  serving: {quiz: true}\n  jobs: {retries: 0}\n")
    server.answer = lambda body: as_told(body) if len(server.requests) <= 100 else error(401, "bad key")
    assert main(["run", str(manifest)]) == 1
    assert re.search(rf"policy '\w+': .*{re.escape(server.url)}.*401", capsys.readouterr().err)

    server.answer, paid = as_told, 100
    server.requests.clear()
    assert main(["run", str(manifest), "-o", "json"]) == 0
    outcome = json.loads(capsys.readouterr().out)
    # Requests that were open when the key was refused may have been answered too late.
    assert 4 * 80 - paid <= len(server.requests) <= 4 * 80 - paid + 16
    assert {key for _, key, _ in server.requests} == {"Bearer secret"}
    assert "terse" in outcome["survivors"]
    assert (outcome["base"], outcome["compares_kl"], outcome["estimates"]["bound"]["prompts"]) == (None, False, 80)
    assert outcome["quiz"]
    assert outcome["warnings"] == []
    terse = next(policy for policy in outcome["pool"] if policy["id"] == "terse")
    assert (terse["system"], terse["endpoint"]["url"]) == ("Answer in one short sentence.", server.url)
    assert (terse["measurement"]["kl"], terse["measurement"]["request_fields"]) == (None, {"temperature": 1})

    # Another reward scores the answers that are kept.
    server.requests.clear()
    manifest.write_text(manifest.read_text().replace("{name: detail}", "{name: length}"))
    assert main(["run", str(manifest), "--details"]) == 0
    assert "on rewards alone, as a hosted model has no KL" in capsys.readouterr().out
    assert server.requests == []

    assert main(["export", str(manifest), "--output", str(tmp_path / "exported")]) == 0
    table = json.loads((tmp_path / "exported/routing.json").read_text())
    route = next(route for route in table["policies"] if route["id"] == "terse")
    assert (route["system"], route["endpoint"]["model"]) == ("Answer in one short sentence.", "my-model")
    assert route["endpoint"]["request"] == {"max_tokens": 256, "temperature": 1}
    assert "secret" not in "".join(file.read_text() for file in (tmp_path / "exported").rglob("*.*")).replace(
        "Secret", ""
    )


def test_a_missing_key_is_named_before_anything_is_asked(server, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("PALM_SECRET_LLM_KEY")
    assert main(["run", str(copy_of_the_example(tmp_path, server.url))]) == 2
    assert "spec.policies[0]: endpoint.tokenSecret: PALM_SECRET_LLM_KEY must hold" in capsys.readouterr().err
    assert server.requests == []


def test_an_endpoint_is_served_with_the_settings_that_it_accepted(server, tmp_path):
    def as_a_reasoning_model(body):
        if "max_tokens" in body:
            return error(400, "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.")
        return error(400, "Unsupported value: 'temperature'") if "temperature" in body else as_told(body)

    server.answer = as_a_reasoning_model
    manifest = copy_of_the_example(tmp_path, server.url)
    assert main(["run", str(manifest)]) == 0

    done = finished.load(manifest, None)
    for route in routes_for("hosted", done.portfolio.spec, done.outcome, {}).policies:
        assert (route.hosted.wants_max_completion_tokens, route.hosted.request_defaults) == (True, {})
