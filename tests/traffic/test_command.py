"""From `palm serve` through the log to `palm traffic` and the next release."""

import json

import httpx
import pytest

from palm_engine.inputs.prompts.options import Options
from palm_engine.inputs.prompts.reading import read_file
from palm_engine.spec import PromptSource
from tests.hosted.scripted import completion, scripted
from tests.releases.team import BETTER, GOOD, Team, answer
from tests.serving.commands import palm_serve


def poor_at_new_topics(body):
    """The canary's model for digits does badly on what callers ask, though not on the evaluation's prompts."""
    is_poor = body["model"] == BETTER[1] and "Live" in body["messages"][-1]["content"]
    return completion("a 1 then!") if is_poor else answer(body)


@pytest.mark.slow
def test_it_finds_a_canary_that_does_worse_live_and_hands_on_the_prompts(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("palm_engine.report.write_report", lambda page, *_, **__: page.write_text("a report"))
    with scripted(poor_at_new_topics) as server:
        team = Team(tmp_path, server.url, capsys)
        for models in (GOOD, BETTER):
            team.edit(models, promotion="manual")
            team.palm("run")
        assert "set serving.log" in team.palm("traffic")
        assert "set serving.log" in team.palm("traffic", "--prompts", tmp_path / "none.jsonl", code=2)
        team.edit(BETTER, promotion="manual", canary={"release": 2, "percent": 50}, log={"rate": 1})
        with palm_serve(team.manifest) as served, httpx.Client(base_url=served.url(), timeout=60) as client:
            for number in range(100):
                model = "digits=9+letters=1" if number % 5 else "demo"
                messages = [{"role": "user", "content": f"Live question {number % 90}?"}]
                got = client.post(
                    "/v1/chat/completions", json={"model": model, "user": str(number), "messages": messages}
                )
                rating = "bad" if got.json()["choices"][0]["message"]["content"] == "a 1 then!" else "good"
                client.post(
                    "/v1/feedback", json={"id": got.headers["x-palm-answer"], "rating": rating}
                ).raise_for_status()
            served.process.terminate()
            assert served.process.wait(60) == 0

        asked = len(server.requests)
        team.palm("run")
        assert (len(server.requests), len(team.states())) == (asked, 2), "a log is no reason to run anything"

    [file] = (tmp_path / ".palm/traffic/_default/demo/answers").iterdir()
    file.write_bytes(file.read_bytes() + b'{"id": "half a li')
    found = team.json("traffic")
    assert "1 lines of the log cannot be read" in team.err
    assert (found["preferences"]["answers"], found["preferences"]["stated"]) == (100, 80)
    assert found["preferences"]["commonest"] == [{"preference": {"digits": 0.9, "letters": 0.1}, "share": 1}]
    [difference] = found["feedback"]["differences"]
    assert (difference["old"], difference["new"], difference["high"] < -0.4, difference["same_period"]) == (
        1,
        2,
        True,
        True,
    )
    verdicts = {
        (each["release"], score["objective"]): score["verdict"]
        for each in found["scores"]
        for score in each["scores"]
        if score["name"] == "numeric"
    }
    assert [verdicts[release, "digits"] for release in (1, 2)] == ["no clear change", "worse"]
    said = team.palm("traffic", "--days", 1)
    assert "Release 2 is rated worse than release 1" in said
    assert "Worse than evaluated: numeric on letters, numeric on digits" in said
    assert team.json("traffic", "--score", 0)["scores"] == []

    prompts = tmp_path / "june.jsonl"
    assert "Wrote 90 prompts" in team.palm("traffic", "--prompts", prompts)
    assert "give a new name" in team.palm("traffic", "--prompts", prompts, code=2)
    assert json.loads(prompts.read_text().splitlines()[0]).keys() == {"messages", "conversation_id"}
    source = PromptSource(file="june.jsonl", groupColumn="conversation_id")
    read = read_file(source, tmp_path, Options(parser=3))
    assert (len({prompt.group for prompt in read.prompts}), read.warnings) == (90, [])
