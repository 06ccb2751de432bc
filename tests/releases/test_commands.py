"""Releases through `palm run`, `releases`, `compare`, `serve`, `export` and `gc`."""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from palm_engine.runtime import finished
from palm_engine.store import Store
from tests.hosted.scripted import completion, error, scripted
from tests.releases.team import BETTER, GOOD, OBJECTIVES, WORSE, Team, answer, counting


@pytest.fixture
def server():
    with scripted(answer) as running:
        yield running


@pytest.fixture
def team(tmp_path, server, capsys, monkeypatch):
    monkeypatch.setattr("palm_engine.report.write_report", lambda page, *_, **__: page.write_text("a report"))
    return Team(tmp_path, server.url, capsys)


def served_models(team):
    return {policy.endpoint["model"] for policy in finished.load(team.manifest, None).outcome.portfolio}


def test_a_worse_release_is_held_until_it_is_named_and_a_better_one_takes_over(team, server):
    team.edit(GOOD)
    said = team.palm("run")
    assert "Serve 2 of 2 policies: wordy and numeric. This is release 1." in said
    assert f"Start the endpoint: palm serve {team.manifest}" in said
    team.palm("run")
    assert team.states() == {1: "serving"}
    first = (team.path / ".palm/releases/_default/demo/1/release.json").read_bytes()

    team.edit(WORSE, "June")
    said = team.palm("run")
    assert "Release 2 is held, and release 1 goes on serving" in said
    assert "the preference digits=1 is clearly worse off: digits goes from 0.7" in said
    assert f"set serving.release: 2. First compare them: palm compare {team.manifest} 1 2" in said
    verdict = team.json("run")["verdict"]
    over = verdict["gains"][-1]
    assert (verdict["is_ready"], over["over"], "worse for some" in over["finding"]) == (False, "release 1", True)
    assert over["changes"][1]["after"] - over["changes"][1]["before"] == pytest.approx(-4 / 12, abs=0.05)
    assert over["wins"]["lost"] > 0.3 > over["wins"]["won"]
    assert (team.states(), served_models(team)) == ({1: "serving", 2: "held"}, set(GOOD))
    listed = team.json("releases")["releases"][1]
    assert (listed["survivors"], listed["changes"]) == (["wordy", "numeric"], ["prompts.evaluation", "policies"])
    assert listed["trained_from"]["evaluation"]["sources"] == ["prompts.txt"]

    # The old survivor that the new pool has too was not asked twice, and nothing is asked again.
    asked = [(body["model"], body["messages"][-1]["content"]) for _, _, body in server.requests]
    assert len(asked) == len(set(asked)) == 5 * 30
    compared, text = team.json("compare", 1, 2), team.palm("compare", 1, 2)
    assert len(server.requests) == len(asked)
    assert set(compared["gain"]) == {"worst", "average", "best"}
    # On the old scale, 1 is the seven digits between its two policies.
    assert compared["gain"]["worst"]["low"] < -4 / 7 < compared["gain"]["worst"]["high"] < 0
    digits = compared["preferences"][0]["rewards"][1]
    assert digits["change"]["low"] < -4 / 12 < digits["change"]["high"]
    assert "of June?" in text

    team.edit(WORSE, "June", release=2)
    assert "Release 2 is serving" in team.palm("run")
    team.edit(BETTER, "July")
    said = team.palm("run")
    assert ("Release 3 is serving" in said, "Over release 2: better" in said) == (True, True)
    assert (team.states(), served_models(team)) == ({1: "past", 2: "past", 3: "serving"}, set(BETTER))

    # Going back needs none of the old inputs, and no run.
    team.edit(BETTER, "July", release=1, canary={"release": 3, "percent": 5})
    (team.path / "prompts.txt").unlink()
    assert (team.states(), served_models(team)) == ({1: "serving", 2: "past", 3: "canary"}, set(GOOD))
    team.palm("export", "--release", 2, "--output", team.path / "second")
    routes = json.loads((team.path / "second/routing.json").read_text())["policies"]
    assert {route["endpoint"]["model"] for route in routes} == set(WORSE)
    assert (team.path / ".palm/releases/_default/demo/1/release.json").read_bytes() == first

    assert team.json("gc", "--keep", 1)["releases"] == [2]
    assert len(team.states()) == 3
    team.palm("gc", "--keep", 1, "--yes")
    assert team.states() == {1: "serving", 3: "canary"}
    stored = b"".join(file.read_bytes() for file in (team.path / ".palm").rglob("*") if file.is_file())
    assert (b"of May?" in stored, b"of June?" in stored, b"of July?" in stored) == (True, False, True)
    assert "nothing to remove" in team.palm("gc", "--keep", 1)


def test_an_unknown_release_is_named_and_changes_nothing(team):
    team.edit(GOOD)
    team.palm("run")
    team.edit(GOOD, release=7)
    for command in ("run", "serve"):
        assert "serving.release: there is no release 7; the releases are 1" in team.palm(command, code=2)
    assert "there is no release 3" in team.palm("compare", 1, 3, code=2)
    assert "there is no release 3" in team.palm("report", "--release", 3, "--output", team.path / "r.html", code=2)
    assert team.states() == {1: "serving"}

    # One edit may start a release and name it.
    team.edit(BETTER, "June", canary={"release": 2, "percent": 5})
    assert served_models(team) == set(GOOD)
    assert team.states() == {1: "serving"}


def test_an_export_says_when_it_is_from_before_an_edit_and_which_options_it_ignores(team):
    team.edit(GOOD)
    team.palm("run")
    said = team.palm("export", "-o", team.path / "first", "--context", "prod", "-n", "research")
    assert ("--context is for" in said, "--namespace is ignored" in said, "last edit" in said) == (True, True, False)

    team.edit(BETTER)
    assert "This is release 1, from before the last edit" in team.palm("export", "-o", team.path / "second")
    team.palm("export", "-o", team.path / "third", "--release", 1)
    assert team.err == ""


def test_a_held_release_does_not_take_over_when_the_store_loses_which_one_serves(team):
    for models in (GOOD, WORSE):
        team.edit(models)
        team.palm("run")
    (standing := team.path / ".palm/releases/_default/demo/standing.json").write_text("{")
    assert "standing.json" in team.palm("run", code=1)

    standing.unlink()
    for command in ("run", "serve"):
        assert "does not say which release serves; set serving.release" in team.palm(command, code=2)
    assert "serving" not in team.states().values()
    assert team.json("gc", "--keep", 1)["releases"] == []

    team.edit(WORSE, release=1)
    team.palm("run")
    team.edit(WORSE)
    assert "Release 2 is held" in team.palm("run")
    assert served_models(team) == set(GOOD)


def test_a_comparison_that_fails_holds_the_release_and_the_next_run_tries_again(team, server):
    team.edit(GOOD)
    team.palm("run")
    server.answer = lambda body: error(404, "no such model") if body["model"] in GOOD else answer(body)
    team.edit(BETTER, "June")
    said = team.palm("run")
    assert "Release 2 is held" in said
    assert "They cannot be compared: wordy of release 1 could not answer" in said
    assert team.states() == {1: "serving", 2: "held"}

    server.answer = answer
    team.palm("run")
    assert team.states() == {1: "past", 2: "serving"}


def test_a_collapsed_survivor_holds_a_release_that_scores_well(team, server):
    team.edit(GOOD)
    team.palm("run")
    server.answer = lambda body: completion("a " * 40) if body["model"] == "loop" else answer(body)
    team.edit(("loop", GOOD[1]))
    assert "Its survivor wordy has collapsed" in team.palm("run")
    assert team.states() == {1: "serving", 2: "held"}


def test_in_a_bucket_a_release_with_another_objective_waits_for_a_person(tmp_path, server, capsys, bucket, team):
    team = Team(tmp_path, server.url, capsys, bucket)
    team.edit(GOOD, promotion="manual")
    team.palm("run")
    team.edit(BETTER, "June", [*OBJECTIVES, counting("marks", "!")], promotion="manual")
    said = team.palm("run")
    assert ("serving.promotion is manual." in said, "Over release 1: better" in said) == (True, True)
    compared = team.json("compare", 1, 2)
    assert (compared["objectives"], compared["gain"]["average"]["low"] > 0) == (["letters", "digits"], True)
    assert "Only release 2 has marks" in compared["notes"][0]

    team.edit(BETTER, "June", [*OBJECTIVES, counting("marks", "!")], promotion="manual", release=2)
    team.palm("run")
    removed = team.json("gc", "--keep", 1, "--yes")
    assert (removed["releases"], team.states()) == ([1], {2: "serving"})
    assert removed["bytes"] > 0
    # June's prompts and the empty set for training; a result for each policy.
    assert (len(Store(bucket).names("prompts")), len(Store(bucket).names("results"))) == (2, 2)


@pytest.mark.slow
def test_no_request_fails_through_a_canary_a_promotion_and_a_rollback(team):
    for models in (GOOD, BETTER):
        team.edit(models, promotion="manual")
        team.palm("run")
    command = [sys.executable, "-m", "palm_engine", "serve", str(team.manifest), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as serving, ThreadPoolExecutor(1) as threads:
        done = threading.Event()
        try:
            url = next(line for line in serving.stdout if line.startswith("Serving")).split()[3].rstrip(",")
            client = httpx.Client(base_url=url, timeout=60)

            def release_of(user):
                body = {"model": "letters=1", "user": user, "messages": [{"role": "user", "content": "Why?"}]}
                response = client.post("/chat/completions", json=body)
                assert response.status_code == 200, response.text
                release = int(response.headers["x-palm-release"])
                _, expected = answer({**body, "model": (GOOD, BETTER)[release - 1][0]})
                assert response.json()["choices"] == json.loads(expected)["choices"]
                return release

            def everybody():
                return [release_of(f"user {number}") for number in range(20)]

            def traffic():
                while not done.wait(0.02):
                    release_of("somebody")

            def releases_after(expected, **fields):
                team.edit(BETTER, promotion="manual", **fields)
                deadline = time.monotonic() + 120
                while set(found := everybody()) != expected:
                    assert time.monotonic() < deadline, found

            calls = threads.submit(traffic)
            releases_after({1})
            releases_after({1, 2}, canary={"release": 2, "percent": 50})
            assert everybody() == everybody()
            releases_after({2}, release=2)
            releases_after({1}, release=1)
            done.set()
            calls.result()
        finally:
            done.set()
            serving.terminate()
    assert team.states() == {1: "serving", 2: "past"}
