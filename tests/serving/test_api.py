"""The API, as the official client and other callers see it."""

import json
import logging
import subprocess
import sys

import anthropic
import openai
import pytest
from aiohttp import web

from palm_engine.core.errors import InputError
from tests.serving.stand_ins import BUSY, CHAT, client_for, eventually, failing

MESSAGES = [{"role": "user", "content": "Hello"}]


@pytest.mark.filterwarnings("ignore:deprecated")  # Plain completions.
def test_the_official_client_works_unchanged(rig):
    with client_for(rig.url) as client:
        assert [model.id for model in client.models.list()] == ["demo", "Short", "kind", "even", "terse"]
        assert client.models.retrieve("Short").id == "Short"
        raw = client.chat.completions.with_raw_response.create(model="helpfulness=9,brevity=1", messages=MESSAGES)
        assert (raw.headers["x-palm-policy"], raw.parse().choices[0].message.content) == ("kind", "I am kind")
        chunks = client.chat.completions.create(model="short", messages=MESSAGES, stream=True)
        assert "".join(chunk.choices[0].delta.content for chunk in chunks) == "I am terse"
        assert client.completions.create(model="demo", prompt="Hi").choices[0].text == "I am even"
        chunks = client.completions.create(model="KIND", prompt="Hi", stream=True)
        assert "".join(chunk.choices[0].text for chunk in chunks) == "I am kind"
        by_field = client.completions.create(model="demo", prompt="Hi", extra_body={"preference": {"brevity": 2}})
        by_header = client.completions.create(model="x", prompt="Hi", extra_headers={"x-palm-preference": "brevity=1"})
        assert by_field.model == by_header.model == "terse"
        with pytest.raises(openai.BadRequestError, match="Helpfulness, brevity") as caught:
            client.chat.completions.create(model="gpt-4", messages=MESSAGES)
    assert (caught.value.type, caught.value.param, caught.value.code) == (
        "invalid_request_error",
        "model",
        "model_not_found",
    )
    assert [path for path, *_ in rig.servers["kind"].requests] == [CHAT, "/v1/completions"]


def test_the_field_beats_the_header_which_beats_the_model(rig):
    header = {"x-palm-preference": "Short"}
    assert rig.ask("kind", header, preference="demo").headers["x-palm-policy"] == "even"
    assert rig.ask("kind", header, preference=None).headers["x-palm-policy"] == "terse"
    assert rig.call(CHAT, {"messages": []}).headers["x-palm-policy"] == "even"


def test_other_fields_reach_vllm_byte_for_byte(rig):
    rest = '"seed":123456789012345678901234567890,"x":{"model": 1.10, "t": "\\u00e9é"},"top_p":1e-400'
    headers = {"authorization": "Bearer secret", "traceparent": "00-1-2-01", "cookie": "a=b"}
    rig.call(CHAT, f'{{"model":"palm/base","mod\\u0065l":"x","preference":"kind",{rest}}}'.encode(), headers)
    [(_, seen, body)] = rig.servers["kind"].requests
    assert body.decode() == f'{{{rest},"model":"kind"}}'
    assert (seen["traceparent"], seen.get("authorization"), seen.get("cookie")) == ("00-1-2-01", None, None)


def test_json_that_vllm_takes_is_taken(rig):
    assert rig.call(CHAT, b'\xef\xbb\xbf{"model":"kind","bias":-Infinity,"prompt":"\\ud83d"}').status == 200
    assert json.loads(rig.servers["kind"].requests[0][2]) == {"model": "kind", "bias": -1e999, "prompt": "\ud83d"}


def test_bad_requests_are_refused_in_openais_shape_and_reach_no_server(rig):
    cases = [
        (rig.call(CHAT, b""), 400, "invalid_json"),
        (rig.call(CHAT, b"[1]"), 400, "invalid_json"),
        (rig.call(CHAT, b'{"model": "\xff"}'), 400, "invalid_json"),
        (rig.call(CHAT, b'{"a":' + b"[" * 100_000), 400, "invalid_json"),
        (rig.call(CHAT, b'{"preference": {"brevity": NaN}}'), 400, "invalid_preference"),
        (rig.call(CHAT, b'{"preference": {"brevity": 1e999}}'), 400, "invalid_preference"),
        (rig.call(CHAT, b'{"model": "\\ud83d"}'), 400, "model_not_found"),
        (rig.ask("palm/base"), 400, "model_not_found"),
        (rig.ask(0), 400, "invalid_preference"),
        (rig.ask("kind", {"content-encoding": "gzip"}), 415, "compressed_body"),
        (rig.call(CHAT), 405, "wrong_method"),
        (rig.call("/v1/load_lora_adapter", {}), 404, "unknown_path"),
        (rig.call("/v1/completions/../../tokenize", {}), 404, "unknown_path"),
        (rig.call("/v1/route?brevity=1"), 400, "invalid_preference"),
    ]
    assert [(got.status, got.document["error"]["code"]) for got, *_ in cases] == [case[1:] for case in cases]
    assert all(got.document["error"].keys() == {"message", "type", "param", "code"} for got, *_ in cases)
    assert not any(server.requests for server in rig.servers.values())


def test_vllms_own_errors_are_passed_on_and_not_tried_again(rig):
    async def refuse(_):
        return web.json_response({"error": {"message": "too long"}}, status=400)

    rig.servers["kind"].behave = refuse
    got = rig.ask("kind")
    assert (got.status, got.document, got.headers["x-palm-policy"]) == (400, {"error": {"message": "too long"}}, "kind")
    assert len(rig.servers["kind"].requests) == 1
    assert rig.metric("errors_total", policy="kind", reason="upstream_refused") == 1


def test_a_route_is_shown_without_generating(rig):
    shown = rig.call("/v1/route?model=helpfulness=3,BREVITY=1").document
    assert (shown["policy"], shown["value"], shown["rewards"]) == ("kind", 0.75, {"Helpfulness": 10, "brevity": 0})
    assert shown["preference"] == {"Helpfulness": 0.75, "brevity": 0.25}
    assert [other["policy"] for other in shown["alternatives"]] == ["even", "terse"]
    assert rig.call("/v1/route", {"preference": {"helpfulness": 3, "brevity": 1}}).document == shown
    assert rig.call("/v1/route?model=terse").document["preference"] is None
    assert not any(server.requests for server in rig.servers.values())


def test_keys_guard_the_api_and_follow_their_file(idle_rig, tmp_path):
    keys = tmp_path / "keys"
    keys.write_bytes(b"\xef\xbb\xbfone\r\n\r\n two \r\n")
    rig = idle_rig.start({"api_key_file": keys})

    def status(key):
        return rig.ask("kind", {"authorization": f"Bearer {key}"}).status

    assert [status(key) for key in ("one", "two", "", "on", "one two")] == [200, 200, 401, 401, 401]
    guarded = ["/v1/models", "/v1/models/demo", "/v1/route", "/v1/portfolio", "/v1/nothing", "/healthz/../v1/models"]
    assert {rig.call(path).status for path in guarded} == {401}
    assert {rig.call(path).status for path in ("/healthz", "/readyz", "/status", "/metrics", "/")} == {200}
    keys.write_text("three")
    eventually(lambda: status("three") == 200)
    assert status("one") == 401
    keys.write_text("\n")
    eventually(lambda: status("three") == 401)
    assert rig.ask("kind").status == 401


def test_a_router_that_should_have_keys_does_not_start_without(idle_rig):
    with pytest.raises(InputError, match="PALM_API_KEY holds no API key"):
        idle_rig.start({"api_keys": b" \n"})


def test_metrics_show_how_traffic_matches_the_portfolio(rig):
    assert rig.metric("usage_perplexity") is None
    for model in ("helpfulness=0.9,brevity=0.1", "helpfulness=1", "Short"):
        rig.ask(model)
    rig.ask("terse", stream=True)
    rig.ask("nobody")
    assert [rig.metric("requests_total", policy=name, code="200") for name in ("kind", "even", "terse")] == [2, 0, 2]
    assert rig.metric("requests_total", policy="", code="400") == 1
    assert rig.metric("usage_perplexity") == pytest.approx(2)
    assert rig.metric("expected_perplexity") == pytest.approx(3)
    assert [rig.metric("preference_bucket", objective="brevity", le=le) for le in ("0.1", "0.8", "0.9")] == [2, 2, 3]
    assert rig.metric("request_duration_seconds_count", policy="terse") == 2
    assert rig.metric("time_to_first_token_seconds_bucket", policy="terse", le="+Inf") == 1
    assert rig.metric("requests_in_flight", policy="terse") == 0


def test_the_default_is_not_counted_as_a_callers_preference(rig):
    for model in ("demo", "demo", None, "helpfulness=1+brevity=1", "Short", "kind"):
        rig.ask(model)
    counts = {
        source: rig.metric("choices_total", source=source) for source in ("default", "stated", "profile", "policy")
    }
    assert counts == {"default": 3, "stated": 1, "profile": 1, "policy": 1}
    assert [rig.metric("preference_bucket", objective="brevity", le=le) for le in ("0.4", "0.5", "1.0")] == [0, 1, 2]


@pytest.mark.parametrize("taken", [{"name": "kind"}, {"profiles": {"Kind": [1, 1]}}])
def test_a_policy_does_not_capture_the_name_of_its_portfolio_or_of_a_profile(idle_rig, taken):
    rig = idle_rig.start(**taken)
    assert rig.ask("kind").headers["x-palm-policy"] == "even"
    assert rig.ask("brevity=0+helpfulness=1").headers["x-palm-policy-name"] == "kind-2"
    assert rig.ask("kind-2").headers["x-palm-policy"] == "kind"


def test_an_error_gives_the_policys_name_the_cause_and_what_to_do(idle_rig):
    routes = idle_rig.routes(["kind"])
    named = routes.policies[0].model_copy(update={"name": "mostly-kind"})
    idle_rig.take_down("kind")
    rig = idle_rig.start(routes=routes.model_copy(update={"policies": [named]}))
    assert rig.ask("demo").document["error"]["message"] == (
        "Policy mostly-kind is not available (its vLLM does not answer), and no other can answer. Ask again shortly."
    )
    assert rig.call("/v1/models").document["error"]["message"] == "Still waiting for mostly-kind."


def test_a_callers_text_is_in_no_log_and_no_metric(rig, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG, "palm_engine")
    secret = "tell" + "nobody"
    for got in (rig.ask(secret), rig.ask(f"{secret}=1"), rig.call(f"/{secret}"), rig.ask("kind", prompt=secret)):
        assert got.status < 500

    def crash(body):
        raise KeyError(body)

    monkeypatch.setattr("palm_engine.serving.router.relay.read_payload", crash)
    with pytest.raises(ConnectionError):
        rig.ask("kind", prompt=secret)
    assert "KeyError" in caplog.text
    assert secret not in caplog.text + rig.call("/metrics").content.decode()


def test_the_router_imports_no_numerical_library():
    code = "import sys, palm_engine.serving.router.__main__; print({'numpy', 'scipy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_paths_are_found_however_a_base_url_was_joined_to_them(rig):
    assert rig.call("/v1//models").document == rig.call("/v1/models/").document == rig.call("/v1/models").document
    assert rig.call("/v1/chat/completions/?api-version=1", {"model": "kind"}).status == 200
    assert rig.call(f"{rig.url}/tokenize", {"model": "kind"}).status == 200
    assert [path for path, *_ in rig.servers["kind"].requests] == [CHAT, "/tokenize"]
    assert "no path '/v1/v1/messages'" in rig.call("/v1/v1/messages", {}).document["error"]["message"]
    assert rig.call("/health").status == 200


def test_an_empty_preference_leaves_the_choice_to_the_model(rig):
    assert {rig.ask("Short", preference=empty).document["model"] for empty in ("", " ", None)} == {"terse"}
    assert rig.call("/v1/route?model=Short&preference=").document["policy"] == "terse"


def test_headers_that_vllm_reads_reach_it_and_an_odd_encoding_is_no_compression(rig):
    for encoding in ("Identity", "UTF-8"):
        assert (
            rig.ask("kind", {"content-encoding": encoding, "x-vllm-priority": "-5", "x-session-id": "s"}).status == 200
        )
    [_, (_, seen, _)] = rig.servers["kind"].requests
    assert (seen["x-vllm-priority"], seen["x-session-id"]) == ("-5", "s")


def test_anthropics_client_gives_its_key_and_reads_the_routers_errors(idle_rig):
    rig = idle_rig.start({"api_keys": b"sesame"})
    rig.servers["kind"].behave = failing(BUSY)

    def error_of(key, model):
        client = anthropic.Anthropic(base_url=rig.url, api_key=key, max_retries=0)
        with client, pytest.raises(anthropic.APIStatusError) as caught:
            client.messages.create(model=model, max_tokens=5, messages=MESSAGES)
        return caught.value.status_code, caught.value.body["type"], caught.value.body["error"]["type"]

    assert error_of("wrong", "kind") == (401, "error", "authentication_error")
    assert error_of("sesame", "claude") == (400, "error", "invalid_request_error")
    assert error_of("sesame", "kind") == (503, "error", "overloaded_error")
    assert "x-api-key" not in rig.servers["kind"].requests[0][1]


def test_a_response_that_vllm_has_not_stored_is_not_an_outage(rig):
    rig.servers["kind"].behave = failing({"message": "Not found.", "param": "response_id", "code": 404})
    assert rig.call("/v1/responses", {"model": "kind", "previous_response_id": "1"}).status == 404
    assert [len(server.requests) for server in rig.servers.values()] == [1, 0, 0]


def test_a_policy_goes_by_its_readable_name_unless_the_portfolio_has_that_name(rig):
    routes = rig.routes()
    names = ("mostly-Helpfulness", "Demo", "mostly-brevity")
    policies = [route.model_copy(update={"name": name}) for route, name in zip(routes.policies, names, strict=True)]
    rig.load(routes.model_copy(update={"policies": policies, "default_preference": [1, 0]}))
    cards = rig.call("/v1/models").document["data"]
    assert [(card["id"], card["policy"], card["max_model_len"]) for card in cards] == [
        ("demo", "kind", 128),
        ("Short", "terse", 128),
        ("mostly-Helpfulness", "kind", 128),
        ("even", "even", 128),
        ("mostly-brevity", "terse", 128),
        ("kind", "kind", 128),
        ("terse", "terse", 128),
    ]
    for model in ("MOSTLY-brevity", "terse"):
        headers = rig.ask(model).headers
        assert (headers["x-palm-policy"], headers["x-palm-policy-name"]) == ("terse", "mostly-brevity")
