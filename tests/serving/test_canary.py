"""Two releases behind one router."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from palm_engine.serving.router.releases import place_of
from palm_engine.serving.routes import CanaryRoutes, RouterReport, Routes, ScaleToZero, routes_for
from tests.manifests import make_spec
from tests.serving.portfolios import finish
from tests.serving.stand_ins import BUSY, DEAD, eventually, failing

CALLERS = [f"person-{number}" for number in range(40)]


def with_canary(rig, percent, main=None, **changes):
    """Release 1 has kind and even; release 2 has even and terse."""
    canary = CanaryRoutes(percent=percent, routes=rig.routes(["even", "terse"], release=2, **changes))
    return rig.routes(["kind", "even"], release=1, canary=canary, **(main or {}))


def start(rig, percent, main=None, settings=None, **changes):
    rig.start(settings, with_canary(rig, percent, main, **changes))
    eventually(lambda: rig.status()["canary"]["ready"])
    return rig


def served(response):
    assert response.status == 200, response.content
    return int(response.headers["x-palm-release"]), response.headers["x-palm-policy"]


def on_canary(rig, ask):
    return {caller for caller in CALLERS if served(ask(caller))[0] == 2}


def test_a_caller_keeps_its_release_however_it_is_named_and_a_higher_percent_only_adds_callers(idle_rig):
    rig = start(idle_rig, 30)
    few = on_canary(rig, lambda caller: rig.ask("demo", user=caller))
    # Nothing but the caller and the canary's number enters, so every router agrees.
    assert few == {caller for caller in CALLERS if place_of(caller.encode(), 2) < 30} != set()
    for ask in (
        lambda caller: rig.ask("demo", {"x-palm-caller": "another"}, safety_identifier=caller, user="another"),
        lambda caller: rig.call("/v1/messages", {"metadata": {"user_id": caller}}),
        lambda caller: rig.ask("demo", {"x-palm-caller": caller, "x-forwarded-for": "10.0.0.1"}, user=None),
        lambda caller: rig.ask("demo", {"x-forwarded-for": f"{caller}, 10.0.0.1", "authorization": "Bearer unused"}),
    ):
        assert on_canary(rig, ask) == few
    rig.load(with_canary(rig, 70))
    assert few < on_canary(rig, lambda caller: rig.ask("demo", user=caller)) < set(CALLERS)


def test_the_canary_gets_its_percent_and_the_next_one_other_callers():
    first, second = ({n for n in range(20_000) if place_of(b"%d" % n, canary) < 10} for canary in (2, 3))
    assert (len(first), len(first & second)) == (pytest.approx(2000, abs=130), pytest.approx(200, abs=45))


def test_a_caller_without_a_name_is_its_key_in_either_header(idle_rig):
    rig = start(idle_rig, 50, settings={"api_keys": "\n".join(CALLERS).encode()})
    some = on_canary(rig, lambda key: rig.ask("demo", {"authorization": f"Bearer {key}", "x-forwarded-for": "a"}))
    assert set() < some == on_canary(rig, lambda key: rig.ask("demo", {"x-api-key": key})) < set(CALLERS)


def test_a_request_may_name_its_release_and_gets_that_releases_settings(idle_rig):
    rig = start(idle_rig, 0, request_defaults={"temperature": 0.2}, system="Be new.", add_system=True)
    hello = [{"role": "user", "content": "Hello"}]
    assert served(rig.ask("even", {"x-palm-release": "2"}, messages=hello)) == (2, "even")
    assert (rig.sent("even")["temperature"], rig.sent("even")["messages"][0]["content"]) == (0.2, "Be new.")
    assert served(rig.ask("even", messages=hello)) == (1, "even")
    assert rig.sent("even") == {"model": "even", "messages": hello}
    for path in ("/v1/portfolio", "/v1/route", "/v1/models"):
        assert [rig.call(path, headers={"x-palm-release": n}).headers["x-palm-release"] for n in "12"] == ["1", "2"]
    for unknown in ("3", "two"):
        got = rig.ask("demo", {"x-palm-release": unknown})
        assert (got.status, got.document["error"]["code"], got.headers["x-palm-release"]) == (
            400,
            "release_not_served",
            "1",
        )
        assert "give 1 or 2" in got.document["error"]["message"]
    assert rig.ask("terse", {"x-palm-release": "1"}).status == 400
    assert rig.metric("release_requests_total", release="2", policy="even", code="200") == 1
    assert rig.metric("requests_total", policy="even", code="200") == 2
    assert rig.metric("release_share", release="1", role="main") == 1


@pytest.mark.parametrize("percent", [0, 100])
def test_what_only_one_release_understands_goes_to_that_one(idle_rig, percent):
    main = {"absent_objectives": ["Wit"], "absent_in_profiles": {"Short": ["Wit"]}}
    rig = start(idle_rig, percent, main, objectives=["Helpfulness", "Wit"])
    asked = {"kind": (1, "kind"), "terse": (2, "terse"), "brevity=1": (1, "even"), "wit=1": (2, "terse")}
    assert {model: served(rig.ask(model)) for model in asked} == asked
    assert served(rig.ask("Short")) == (2, "terse")
    assert rig.call("/v1/route?model=wit=1").document["release"] == 2
    assert rig.ask("humour=1").status == 400
    assert rig.metric("preference_count", objective="Wit") == 2

    rig.load(rig.routes(["kind", "even"], release=1, **main))
    rolled_back = [rig.ask(model) for model in ("wit=9+helpfulness=1", "wit=1", "Short", "wit=0+helpfulness=1")]
    assert [served(got)[1] for got in rolled_back] == ["kind", "even", "even", "kind"]
    assert [got.headers["x-palm-ignored"] for got in rolled_back] == ["Wit", "Wit", "Wit", None]


async def hang_up(request):
    request.transport.abort()


@pytest.mark.parametrize(
    ("behave", "reason"),
    [
        (failing(BUSY), "failed"),
        (failing(DEAD), "failed"),
        (hang_up, "failed"),
        (failing({"message": "The prompt is too long.", "code": 400}), "refused"),
    ],
    ids=["busy", "dead", "gone", "refusing"],
)
def test_what_the_canary_cannot_answer_the_main_release_does(idle_rig, behave, reason):
    rig = start(idle_rig, 100, {"fallback": False, "wait_seconds": 600})
    rig.servers["terse"].behave = behave
    got = rig.ask("brevity=1")
    assert (served(got), got.headers["x-palm-fallback-from"]) == ((1, "even"), "terse")
    assert (len(rig.servers["terse"].requests), rig.metric("canary_fallbacks_total", release="2", reason=reason)) == (
        1,
        1,
    )


def test_a_canary_that_is_loading_holds_up_nothing_and_takes_over_once_it_is_up(idle_rig):
    idle_rig.take_down("terse")
    rig = idle_rig.start(routes=with_canary(idle_rig, 100, {"fallback": False}))
    report = RouterReport.model_validate(rig.status())
    assert (report.release, report.ready, report.first_awaited, report.canary.ready) == (1, True, None, False)
    assert report.canary_awaited == "policy terse: its vLLM does not answer"
    assert served(rig.ask("brevity=1")) == (1, "even")
    assert [rig.call(path).document["release"] for path in ("/v1/route?model=brevity=1", "/v1/portfolio")] == [1, 1]
    assert rig.call("/v1/models").status == 200
    assert rig.metric("canary_fallbacks_total", release="2", reason="down") == 1
    named = rig.ask("brevity=1", {"x-palm-release": "2"})
    assert (named.status, named.headers["x-palm-release"]) == (503, "2")
    rig.background.run(rig.servers["terse"].start())
    eventually(lambda: served(rig.ask("brevity=1")) == (2, "terse"))


def test_a_sleeping_canary_is_woken_while_the_main_release_answers(idle_rig):
    idle_rig.take_down("terse")
    idle_rig.mark_asleep("terse")
    rig = start(idle_rig, 100, {"scale_to_zero": ScaleToZero(idle_seconds=60, wake_seconds=60)})
    assert (served(rig.ask("brevity=1")), rig.status()["wanted"]) == ((1, "even"), ["terse"])


def test_no_request_fails_through_a_canary_its_promotion_and_a_rollback(idle_rig):
    first = idle_rig.routes(["kind", "even"], release=1)
    rig, steps = idle_rig.start(routes=first), []

    def ask_on(caller):
        answers = set()
        while len(steps) < 4:
            answers.add(served(rig.ask("brevity=1", user=caller, stream=caller == CALLERS[0])))
        return answers

    with ThreadPoolExecutor() as threads:
        asking = [threads.submit(ask_on, caller) for caller in CALLERS[:3]]
        try:
            for routes in (
                with_canary(rig, 50),
                with_canary(rig, 100),
                rig.routes(["even", "terse"], release=2),
                first,
            ):
                rig.load(routes)
                steps.append(routes)
        finally:
            steps += [None] * 4
    assert set().union(*(each.result() for each in asking)) == {(1, "even"), (2, "terse")}


def test_routes_without_a_release_are_written_as_before_and_serve_without_the_header(rig):
    assert (
        json.loads(rig.routes().model_dump_json()).keys().isdisjoint({"release", "canary", "log", "absent_objectives"})
    )
    assert rig.ask("demo").headers["x-palm-release"] is None
    assert rig.ask("demo", {"x-palm-release": "1"}).document["error"]["code"] == "release_not_served"
    both = with_canary(rig, 0)
    assert Routes.parse(both.model_dump_json(), "routes") == both
    assert [policy.id for policy in both.all_policies] == ["kind", "even", "terse"]


def test_an_older_release_is_served_with_todays_profiles():
    outcome = finish(make_spec(2)).outcome
    profiles = [{"name": "new", "preference": {"c": 1}}, {"name": "old", "preference": {"a": 1, "c": 0}}]
    today = make_spec(
        3, search={"strategy": "adaptive"}, serving={"profiles": profiles, "defaultPreference": {"b": 1, "c": 1}}
    )
    routes = routes_for("demo", today, outcome, dict.fromkeys(outcome.survivors, "http://a"), 1, objectives="abcd")
    assert (routes.release, routes.absent_objectives, routes.absent_in_profiles) == (1, ["c", "d"], {"new": ["c"]})
    assert (routes.profiles, routes.default_preference) == ({"new": [0.5, 0.5], "old": [1, 0]}, [0, 1])
