"""The router serves a survivor only once vLLM's log-probabilities on its probe are the evaluated policy's."""

import asyncio

import pytest
from aiohttp import web

from palm_engine.records.probe import Probe
from palm_engine.serving.router import fleet, policy_check
from tests.serving.stand_ins import BUSY, DEAD, eventually, failing, make_routes

PROBE = Probe(tokens=[1, 7, 9], policy=[-1.5, -0.5], base=[-1.0, -2.0])


def answering_the_probe(server, log_probs):
    """In vLLM's format, which tests/training/test_serving_forms.py meets for real."""

    async def behave(request):
        if (await request.json()).get("prompt") != PROBE.tokens:
            return await server.answer(request)
        places = [{str(token): {"logprob": each}} for token, each in zip(PROBE.tokens[1:], log_probs, strict=True)]
        return web.json_response({"choices": [{"prompt_logprobs": [None, *places]}]})

    return behave


def with_probe(routes, name, probe=PROBE):
    policies = [route.model_copy(update={"probe": probe}) if route.id == name else route for route in routes.policies]
    return routes.model_copy(update={"policies": policies})


@pytest.fixture
def kind(idle_rig, monkeypatch):
    monkeypatch.setattr(policy_check, "_RETRY_SECONDS", 0.01)
    return idle_rig.servers["kind"]


def test_a_survivor_that_vllm_serves_as_the_base_model_gets_no_request_until_its_server_is_mended(idle_rig, kind):
    kind.behave = answering_the_probe(kind, PROBE.base)
    rig = idle_rig.start(routes=with_probe(idle_rig.routes(), "kind"))

    status = eventually(lambda: (status := rig.status())["mismatched"] and status)
    assert "vLLM answers as the base model" in status["mismatched"]["kind"]
    assert (status["ready"], status["policies"]["kind"]) == (False, False)
    assert rig.ask("Helpfulness=1").headers["x-palm-policy"] == "even"
    assert len(kind.requests) == 1

    rig.take_down("kind")
    eventually(lambda: not rig.status()["mismatched"])
    kind.behave = answering_the_probe(kind, PROBE.policy)
    rig.background.run(kind.start())
    eventually(lambda: rig.status()["ready"])
    assert rig.ask("Helpfulness=1").headers["x-palm-policy"] == "kind"


def test_a_survivor_that_vllm_serves_as_another_survivor_gets_no_request(idle_rig, kind):
    # As near as two corners of a joint run are, which is within what 8-bit weights may do.
    other = PROBE.model_copy(update={"policy": [-1.34, -0.66]})
    for server in (kind, idle_rig.servers["even"]):
        server.behave = answering_the_probe(server, [-1.3, -0.62])
    rig = idle_rig.start(routes=with_probe(with_probe(idle_rig.routes(), "kind"), "even", other))

    status = eventually(lambda: (status := rig.status())["mismatched"] and status["policies"]["even"] and status)
    assert list(status["mismatched"]) == ["kind"]
    assert "vLLM answers as the survivor even" in status["mismatched"]["kind"]


@pytest.mark.parametrize(
    ("other", "is_alike"),
    [
        ({"policy": [-1.54, -0.46]}, True),
        ({"policy": [-1.57, -0.43], "is_float32": True}, False),
        ({"policy": [-1.57, -0.43], "tokens": [1, 2, 3]}, False),
        ({}, False),
    ],
)
def test_rounding_is_not_taken_for_another_survivor(other, is_alike):
    survivors = {"other": PROBE.model_copy(update=other)}

    assert PROBE.mismatch(survivors["other"].policy, survivors) is None
    assert PROBE.lookalikes(survivors) == ["other"] * is_alike


def test_a_server_that_comes_back_is_probed_again(idle_rig, kind):
    kind.behave = answering_the_probe(kind, PROBE.policy)
    rig = idle_rig.start(routes=with_probe(idle_rig.routes(), "kind"))
    rig.take_down("kind")
    eventually(lambda: rig.status()["awaited"] == {"kind": "its vLLM does not answer"})

    kind.behave = answering_the_probe(kind, PROBE.base)
    rig.background.run(kind.start())

    assert "as the base model" in eventually(lambda: rig.status()["mismatched"])["kind"]


def test_a_probe_never_meets_the_test_of_an_engine_that_is_back(idle_rig, kind):
    events = []

    def slowly(behave):
        async def record(request):
            events.append("asked")
            await asyncio.sleep(0.1)
            events.append("answered")
            return await behave(request)

        return record

    kind.behave = answering_the_probe(kind, PROBE.policy)
    rig = idle_rig.start(routes=with_probe(idle_rig.routes(), "kind"))
    kind.behave = kind.behave_in_tests = failing(DEAD)
    rig.ask("kind")
    rig.take_down("kind")
    eventually(lambda: rig.status()["awaited"] == {"kind": "its vLLM does not answer"})
    kind.behave, kind.behave_in_tests = slowly(answering_the_probe(kind, PROBE.policy)), slowly(kind.answer)
    rig.background.run(kind.start())

    eventually(lambda: rig.status()["ready"])
    assert events == ["asked", "answered"] * max(2, len(events) // 2)


def test_routes_whose_probe_takes_too_long_are_loaded_with_that_policy_down(idle_rig, kind, monkeypatch):
    monkeypatch.setattr(fleet, "CHECK_SECONDS", 0.1)
    kind.behave = failing(BUSY)
    rig = idle_rig.start(routes=with_probe(idle_rig.routes(), "kind"))
    eventually(lambda: rig.status()["awaited"] == {"kind": "its probe is sent again, as vLLM answered 503"})


def test_a_busy_server_is_asked_again(idle_rig, kind):
    kind.behave = failing(BUSY)
    rig = idle_rig.start()
    rig.write(with_probe(rig.routes(), "kind").model_dump_json())
    eventually(lambda: len(kind.requests) > 2)

    kind.behave = answering_the_probe(kind, PROBE.base)

    eventually(lambda: rig.status()["mismatched"])


def test_new_routes_wait_for_the_probe_so_that_no_request_finds_the_survivor_down(idle_rig, kind):
    async def slowly(request):
        await asyncio.sleep(0.2)
        return await answering_the_probe(kind, PROBE.policy)(request)

    kind.behave = slowly
    rig = idle_rig.start(routes=idle_rig.routes(["even", "terse"]))

    rig.load(with_probe(rig.routes(), "kind"))

    assert rig.status()["policies"]["kind"]


def test_a_server_that_refuses_the_question_is_served_unchecked_and_the_log_says_so(idle_rig, kind, caplog):
    kind.behave = failing({"message": "too long", "code": 400})

    rig = idle_rig.start(routes=with_probe(idle_rig.routes(), "kind"))

    eventually(lambda: rig.status()["ready"])
    assert "kind is served unchecked" in caplog.text


def test_the_survivors_of_one_server_are_probed_one_at_a_time(idle_rig, kind):
    events = []

    async def slowly(request):
        events.append("asked")
        await asyncio.sleep(0.1)
        events.append("answered")
        return await answering_the_probe(kind, PROBE.policy)(request)

    kind.behave, kind.models["even"] = slowly, "palm/base"
    shared = make_routes({"kind": kind.url, "even": kind.url})
    rig = idle_rig.start(routes=with_probe(with_probe(shared, "kind"), "even"))

    eventually(lambda: rig.status()["ready"])
    assert events == ["asked", "answered"] * 2
