"""What the router fills in. test_real_vllm.py shows that it makes vLLM answer as in the evaluation."""

import json

import pytest

from palm_engine.core.errors import InputError
from palm_engine.records.system_messages import with_policy_system
from palm_engine.serving.defaults import request_defaults
from palm_engine.serving.router.apis import APIS
from palm_engine.serving.router.bodies import Bodies
from palm_engine.serving.router.payload import read_payload
from palm_engine.serving.routes import routes_for
from palm_engine.serving.vllm import Folders, servers_for, vllm_command
from tests.manifests import make_spec, on_the_sphere
from tests.serving.portfolios import finish
from tests.serving.stand_ins import CHAT, failing, make_routes

SAMPLING = {"temperature": 0, "top_k": 20, "repetition_penalty": 1}
TEXT = {"stop": ["END"], "chat_template_kwargs": {"enable_thinking": False}}
BILLING = "x-anthropic-billing-header: 1"
USER, SYSTEM = {"role": "user", "content": "Hi"}, {"role": "system", "content": 'Be "kind".'}


def filled(body, path=CHAT, own_stop_tokens=False, policys=None, **changes):
    routes = make_routes({"kind": "http://127.0.0.1:1"}, **changes)
    route = routes.policies[0].model_copy(update={"has_own_stop_tokens": own_stop_tokens, "system": policys})
    bodies = Bodies(routes, route, APIS[path.encode()])
    sent = json.loads(bodies.body_for(read_payload(json.dumps(body, indent=1).encode())[0]))
    assert sent.pop("model") == "kind"
    return sent


@pytest.mark.parametrize(("evaluated", "served"), [(None, 0.8), (0, 0), (0.3, 0.3)])
def test_the_defaults_are_the_evaluations_sampling_without_its_length(evaluated, served):
    spec = make_spec(training={"temperature": 0.8, "topK": 7, "topP": 0.9}, evaluation={"temperature": evaluated})
    neutral = {"min_p": 0, "repetition_penalty": 1, "presence_penalty": 0, "frequency_penalty": 0}
    assert request_defaults(spec) == {"temperature": served, "top_k": 7, "top_p": 0.9, **neutral}


@pytest.mark.parametrize(
    "arguments", [[], ["--generation-config", "auto"], ['--override_generation_config={"top_k":5}']]
)
def test_sampling_defaults_that_the_user_gives_vllm_are_left_to_it(arguments):
    spec = make_spec(serving={"extraArgs": arguments})
    command = vllm_command(servers_for(spec, finish(spec).outcome)[0], spec, Folders("/", "/"), "127.0.0.1", 1)
    assert ("--generation-config vllm" in " ".join(command)) == bool(request_defaults(spec)) == (not arguments)


def test_each_api_gets_the_fields_that_it_has():
    everything = {**SAMPLING, **TEXT, "stop_token_ids": [2]}
    template = {"chat_template_kwargs": TEXT["chat_template_kwargs"]}
    assert {path: filled({}, path.decode(), request_defaults=SAMPLING | TEXT, stop_token_ids=[2]) for path in APIS} == {
        b"/v1/chat/completions": everything,
        b"/v1/responses": everything,
        b"/v1/completions": {**SAMPLING, "stop": ["END"], "stop_token_ids": [2]},
        b"/v1/messages": {"temperature": 0, "top_k": 20, "stop_sequences": ["END"], **template},
        b"/v1/messages/count_tokens": template,
        b"/tokenize": template,
        b"/detokenize": {},
    }


def test_what_a_caller_sets_wins_and_a_null_sets_nothing():
    given = {"temperature": 0.5, "top_k": None, "stop": [], "seed": None, "chat_template_kwargs": {"tone": "dry"}}
    assert filled(given, request_defaults=SAMPLING | TEXT) == {
        **given,
        "top_k": 20,
        "repetition_penalty": 1,
        "chat_template_kwargs": {"enable_thinking": False, "tone": "dry"},
    }


def test_several_answers_are_not_asked_for_greedily():
    assert "temperature" not in filled({"n": 2}, request_defaults=SAMPLING)
    assert filled({"n": 1}, request_defaults=SAMPLING)["temperature"] == 0


@pytest.mark.parametrize(
    ("given", "own", "added"),
    [
        ({}, False, {"stop_token_ids": [2, 9]}),
        ({"seed": 1}, True, {"stop_token_ids": [2, 9], "ignore_eos": True}),
        ({"stop_token_ids": [5]}, True, {"stop_token_ids": [5, 2, 9], "ignore_eos": True}),
        ({"ignore_eos": False}, True, {"stop_token_ids": [2, 9]}),
        ({"ignore_eos": True}, False, {}),
        ({"ignore_eos": True, "stop_token_ids": [5]}, True, {}),
        ({"use_beam_search": True}, True, {}),
    ],
)
def test_the_evaluations_stop_tokens_take_the_place_of_the_models(given, own, added):
    assert filled(given, own_stop_tokens=own, stop_token_ids=[2, 9]) == given | added


def test_a_model_keeps_its_own_stop_tokens_where_the_evaluations_cannot_be_sent():
    assert filled({}, own_stop_tokens=True) == filled({}, "/v1/messages", True, stop_token_ids=[2]) == {}


@pytest.mark.parametrize(
    ("path", "given", "added"),
    [
        (CHAT, {"messages": [USER]}, {"messages": [SYSTEM, USER]}),
        ("/tokenize", {"messages": [USER]}, {"messages": [SYSTEM, USER]}),
        (CHAT, {"messages": [{"role": "user", "content": "\ud83d"}, {"role": "developer"}]}, {}),
        (CHAT, {"messages": [{"role": "system", "content": ""}, USER]}, {}),
        (CHAT, {"messages": []}, {}),
        (CHAT, {"messages": "Hi"}, {}),
        ("/tokenize", {"prompt": "Hi"}, {}),
        ("/v1/completions", {"prompt": "Hi", "messages": [USER]}, {}),
        ("/v1/responses", {"input": "Hi", "instructions": None}, {"instructions": SYSTEM["content"]}),
        ("/v1/responses", {"input": [{"type": "reasoning"}, USER]}, {"instructions": SYSTEM["content"]}),
        ("/v1/responses", {"input": "Hi", "instructions": "Be brief."}, {}),
        ("/v1/responses", {"input": [{"role": "developer"}, USER]}, {}),
        ("/v1/messages", {"messages": [USER]}, {"system": SYSTEM["content"]}),
        ("/v1/messages/count_tokens", {"messages": [USER], "system": [{"type": "text"}]}, {}),
    ],
)
def test_the_system_message_is_added_to_requests_without_one_if_the_manifest_says_so(path, given, added):
    assert filled(given, path, system=SYSTEM["content"], add_system=True) == given | added
    assert filled(given, path, system=SYSTEM["content"]) == given


def turn(content, role="system"):
    return {"role": role, "content": content}


def text(words, kind="text"):
    return {"type": kind, "text": words}


@pytest.mark.parametrize(
    ("path", "given", "changed"),
    [
        (CHAT, {"messages": [USER]}, {"messages": [turn("P"), USER]}),
        (CHAT, {"messages": [turn("Own"), USER]}, {"messages": [turn("Own\n\nP"), USER]}),
        (
            CHAT,
            {"messages": [turn("\ud83d", "developer"), USER]},
            {"messages": [turn("\ud83d\n\nP", "developer"), USER]},
        ),
        (CHAT, {"messages": [turn(None), USER]}, {"messages": [turn("P"), USER]}),
        (CHAT, {"messages": [USER, turn("Late")]}, {"messages": [turn("P"), USER, turn("Late")]}),
        (CHAT, {"messages": [turn([text("A"), text("B")])]}, {"messages": [turn([text("A"), text("B\n\nP")])]}),
        (CHAT, {"messages": [turn([{"type": "image_url"}])]}, {"messages": [turn([{"type": "image_url"}, text("P")])]}),
        (CHAT, {"messages": [turn(7), 8]}, {}),
        (CHAT, {"messages": "Hi"}, {}),
        ("/tokenize", {"messages": [USER]}, {"messages": [turn("P"), USER]}),
        ("/tokenize", {"prompt": "Hi"}, {}),
        ("/v1/responses", {"input": "Hi"}, {"instructions": "P"}),
        ("/v1/responses", {"previous_response_id": "1", "instructions": ""}, {"instructions": "P"}),
        ("/v1/responses", {"input": "Hi", "instructions": "Own"}, {"instructions": "Own\n\nP"}),
        ("/v1/responses", {"input": [turn("Own"), USER]}, {"input": [turn("Own\n\nP"), USER]}),
        ("/v1/messages", {"messages": [USER]}, {"system": "P"}),
        ("/v1/messages", {"messages": [USER], "system": "Own"}, {"system": "Own\n\nP"}),
        ("/v1/messages", {"messages": [USER], "system": [text("Own")]}, {"system": [text("Own"), text("\n\nP")]}),
        ("/v1/messages", {"messages": [], "system": [text(BILLING)]}, {"system": [text(BILLING), text("P")]}),
        ("/v1/messages/count_tokens", {"messages": [turn("Own"), USER]}, {"messages": [turn("Own\n\nP"), USER]}),
    ],
)
def test_a_policys_system_message_follows_the_callers(path, given, changed):
    assert filled(given, path, policys="P") == given | changed


@pytest.mark.parametrize("own", [[], [turn("Own")], [turn("")], [turn("One"), turn("Two")]])
def test_a_conversation_reaches_vllm_as_it_reached_the_evaluation(own):
    evaluated = with_policy_system([*(own or [turn("Manifest")]), USER], "P")
    assert filled({"messages": [*own, USER]}, policys="P", system="Manifest", add_system=True)["messages"] == evaluated


@pytest.fixture
def prompted(idle_rig):
    routes = idle_rig.routes()
    policies = [each.model_copy(update={"system": "P"}) if each.id == "even" else each for each in routes.policies]
    return idle_rig.start(routes=routes.model_copy(update={"policies": policies}))


def test_a_plain_completion_never_reaches_a_prompted_policy(prompted):
    got = prompted.call("/v1/completions", {"model": "demo", "prompt": "Once"})
    assert (got.status, got.document["error"]["code"]) == (400, "unsupported_api")
    assert "Policy even needs its system message" in got.document["error"]["message"]
    prompted.take_down("kind")
    assert prompted.call("/v1/completions", {"model": "kind", "prompt": "Once"}).headers["x-palm-policy"] == "terse"


def test_a_policy_that_stands_in_does_not_get_the_system_message_of_the_one_that_failed(prompted):
    prompted.servers["even"].behave = failing({"message": "gone", "code": 502})
    stand_in = prompted.ask("even", messages=[USER]).headers["x-palm-policy"]
    assert (prompted.sent("even")["messages"], prompted.sent(stand_in)["messages"]) == ([turn("P"), USER], [USER])


def test_the_manifests_settings_reach_vllm_once_however_often_a_request_is_sent(idle_rig):
    prompts = {"train": [{"inline": ["Hi"]}], "system": SYSTEM["content"]}
    spec = make_spec(prompts=prompts, evaluation={"temperature": 0}, serving={"addSystemMessage": True})
    outcome = finish(spec, lambda task: on_the_sphere(task, stop_token_ids=[2, 9])).outcome
    routes = routes_for("demo", spec, outcome, dict.fromkeys(outcome.survivors, "http://127.0.0.1:1"))
    rig = idle_rig.start(**routes.model_dump(include={"request_defaults", "stop_token_ids", "system", "add_system"}))
    rig.servers["kind"].models = {}
    assert rig.ask("kind", messages=[USER]).status == 200
    assert rig.sent("even") == {
        **request_defaults(spec),
        "stop_token_ids": [2, 9],
        "messages": [SYSTEM, USER],
        "model": "even",
    }


def test_a_system_message_cannot_be_added_unless_there_is_one():
    with pytest.raises(InputError, match=r"addSystemMessage adds prompts\.system"):
        make_spec(serving={"addSystemMessage": True})
