"""Scale to zero: what the router does and reports, and what is decided from that."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from palm_engine.serving.router.waiting import decide
from palm_engine.serving.routes import RouterReport, ScaleToZero
from palm_engine.serving.sleep import Scaling, next_scaling
from tests.serving.stand_ins import SCALED, eventually, make_routes, never, post

AWAKE, MARKED, STOPPED = Scaling(False, False), Scaling(True, False), Scaling(True, True)


def scaling(**changes):
    return ScaleToZero(**{"idle_seconds": 600, "wake_seconds": 600, **changes})


def report(*states):
    return RouterReport(policies={"p": "up" in states}, **{state: ["p"] for state in states if state != "up"})


@pytest.mark.parametrize(
    ("now", "ready", "reports", "then"),
    [
        (AWAKE, True, [report("up", "idle")] * 2, MARKED),
        (AWAKE, True, [report("up", "idle"), report("up")], AWAKE),
        (AWAKE, True, [report("up", "idle"), None], AWAKE),
        (AWAKE, True, [], AWAKE),
        (AWAKE, False, [report("idle")], AWAKE),
        (MARKED, True, [report("up", "idle", "asleep"), report("up", "idle")], MARKED),
        (MARKED, True, [report("up", "idle", "asleep")] * 2, STOPPED),
        (MARKED, True, [report("up", "idle", "asleep"), report("up", "asleep")], AWAKE),
        (STOPPED, False, [report("idle", "asleep"), report("asleep")], STOPPED),
        (STOPPED, True, [report("up", "asleep")], STOPPED),
        (STOPPED, False, [None, report("asleep", "wanted")], MARKED),
        (MARKED, True, [report("up", "asleep", "wanted"), report("asleep")], MARKED),
        (MARKED, True, [report("up", "asleep", "wanted")], AWAKE),
        (MARKED, False, [report("idle", "asleep")], STOPPED),
        (Scaling(False, True), False, [report()], AWAKE),
    ],
)
def test_the_steps_down_and_up(now, ready, reports, then):
    assert next_scaling(["p"], now, ready, reports) == then


@pytest.mark.parametrize(
    ("changes", "up", "asleep", "waited", "expected"),
    [
        ({}, "c", "ab", 0, ("c", "a")),
        ({}, "", "abc", 0, (None, "a", 600)),
        ({"fallback": False}, "b", "a", 0, (None, "a", 600)),
        ({"fallback": False}, "b", "a", 600, (None, "a", 0)),
        ({"scale_to_zero": scaling(while_waking="wait")}, "b", "a", 599, (None, "a", 1)),
        ({"scale_to_zero": scaling(while_waking="wait")}, "b", "a", 600, ("b", "a")),
        ({}, "c", "b", 1, (None, None, 1)),
        ({}, "c", "b", 2, ("c", None)),
        ({}, "", "c", 2, (None, "c", 598)),
        ({}, "", "", 2, (None, None, 0)),
    ],
)
def test_what_a_request_does_while_its_policy_sleeps_or_is_down(changes, up, asleep, waited, expected):
    routes = make_routes({"kind": "http://127.0.0.1:1"}, **{"scale_to_zero": scaling(), "wait_seconds": 2, **changes})
    assert decide("abc", up, asleep, routes, waited)[: len(expected)] == expected


def test_a_policy_is_idle_only_without_requests_and_the_default_can_be_kept(idle_rig):
    rig = idle_rig.start(scale_to_zero=scaling())
    assert rig.status()["idle"] == []
    rig.servers["kind"].behave = never
    with rig.socket() as connection:
        connection.sendall(post({"model": "kind"}))
        eventually(lambda: rig.servers["kind"].requests)
        rig.load(rig.routes(scale_to_zero=scaling(idle_seconds=0.01, keep_default=True)))
        eventually(lambda: rig.status()["idle"] == ["terse"])
    eventually(lambda: rig.status()["idle"] == ["kind", "terse"])


def test_a_sleeping_policy_is_no_outage_and_the_next_best_answers_at_once(idle_rig):
    idle_rig.take_down("kind")
    idle_rig.mark_asleep("kind")
    rig = idle_rig.start(scale_to_zero=scaling(), wait_seconds=600)
    assert (rig.call("/v1/models").status, rig.call("/v1/route?model=kind").document["asleep"]) == (200, True)
    assert (rig.status()["ready"], rig.status()["wanted"], rig.metric("policy_asleep", policy="kind")) == (True, [], 1)
    assert rig.metric("policy_waking", policy="kind") == 0
    assert rig.ask("kind").headers["x-palm-fallback-from"] == "kind"
    assert (rig.status()["wanted"], rig.metric("policy_asleep", policy="kind")) == (["kind"], 0)
    assert rig.metric("policy_waking", policy="kind") == 1


@pytest.mark.parametrize(("while_waking", "asleep"), [("wait", ["kind"]), ("fallback", list(SCALED))])
def test_a_request_waits_until_its_policy_has_woken(idle_rig, while_waking, asleep):
    for name in asleep:
        idle_rig.take_down(name)
    idle_rig.mark_asleep(*asleep)
    rig = idle_rig.start(scale_to_zero=scaling(while_waking=while_waking), wait_seconds=0)
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(rig.ask, "kind")
        eventually(lambda: rig.status()["wanted"] == ["kind"])
        rig.background.run(rig.servers["kind"].start())
    assert answer.result().document["model"] == "kind"


def test_a_request_wakes_a_policy_whose_server_stopped_before_any_probe_noticed(idle_rig):
    rig = idle_rig.start(scale_to_zero=scaling(while_waking="wait"), wait_seconds=0)
    server = rig.servers["kind"]

    async def hang_up(request):
        request.transport.abort()
        await never(request)

    rig.mark_asleep("kind")
    server.listing_hangs, server.behave = True, hang_up
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(rig.ask, "kind")
        eventually(lambda: answer.done() or rig.status()["wanted"] == ["kind"])
        server.listing_hangs, server.behave = False, server.answer
    assert answer.result().document["model"] == "kind"


def test_turning_it_off_wants_every_sleeping_policy(idle_rig):
    rig = idle_rig.start(scale_to_zero=scaling())
    rig.mark_asleep("kind", "terse")
    rig.load(rig.routes())
    assert rig.status()["wanted"] == ["kind", "terse"]
