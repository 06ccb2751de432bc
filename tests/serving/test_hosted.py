"""A hosted survivor behind the router, over TLS. test_real_vllm_prompted.py has vLLM as the endpoint."""

import http.client
import json
import ssl
import subprocess

import pytest
from aiohttp import web

from palm_engine.serving.router import hosted, upstream
from palm_engine.serving.routes import EndpointKey, Hosted, ScaleToZero
from tests.serving.stand_ins import Provider, eventually, never, open_stream, sse
from tests.tools import require

KEY = EndpointKey(variable="PALM_SECRET_ACME", secret="acme", key="token")
HELLO = [{"role": "user", "content": "Hi"}]


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    path = tmp_path_factory.mktemp("tls") / "localhost.pem"
    options = (
        "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(
        [require("openssl"), "req", *options.split(), "-keyout", path, "-out", path], check=True, capture_output=True
    )
    return path


@pytest.fixture
def provider(idle_rig, certificate, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    monkeypatch.setattr(upstream, "_trust", upstream._trust.__wrapped__)
    monkeypatch.setattr(hosted, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(hosted, "_RECHECK_SECONDS", 0.05)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate)
    idle_rig.servers["provider"] = provider = Provider("sk-provider", tls)
    idle_rig.background.run(provider.start())
    (idle_rig.folder / KEY.variable).write_text("sk-provider\n")
    return provider


def start(rig, provider, system=None, keys=None, routes=None, **changes):
    """The policy `kind` is hosted, and the others are vLLM's."""
    plain = rig.routes(request_defaults={"top_k": 5}, stop_token_ids=[2], **(routes or {}))
    endpoint = Hosted(**{"url": f"{provider.url}/api/v1?version=2", "model": "acme/large", "key": KEY, **changes})
    route = plain.policies[0].model_copy(
        update={"endpoint": None, "adapter": False, "hosted": endpoint, "system": system}
    )
    routes = plain.model_copy(update={"policies": [route, *plain.policies[1:]]})
    return rig.start({"endpoint_keys": rig.folder, "api_keys": keys}, routes)


def answering(status, body, kind="application/json", **headers):
    async def answer(_):
        text = body if isinstance(body, str) else json.dumps(body)
        return web.Response(status=status, text=text, content_type=kind, headers=headers)

    return answer


@pytest.mark.parametrize("stream", [False, True])
def test_it_gets_the_routers_key_and_its_own_evaluations_settings_and_nothing_of_the_callers(
    idle_rig, provider, stream
):
    rig = start(idle_rig, provider, "Be kind.", b"callers-key", request_defaults={"temperature": 0.7})
    headers = {"authorization": "Bearer callers-key", "x-api-key": "callers-key", "x-session-id": "callers-user"}
    got = rig.ask("Helpfulness=1", headers, messages=HELLO, stream=stream)
    assert (got.status, got.headers["x-palm-policy"], b"acme/large" in got.content) == (200, "kind", True)
    [(path, sent_headers, body)] = provider.requests
    assert (path, sent_headers["authorization"]) == ("/api/v1/chat/completions?version=2", "Bearer sk-provider")
    assert "callers" not in str(sent_headers)
    messages = [{"role": "system", "content": "Be kind."}, *HELLO]
    assert json.loads(body) == {"model": "acme/large", "messages": messages, "stream": stream, "temperature": 0.7}


def test_anthropics_api_gets_its_own_headers_and_a_reasoning_model_its_own_word_for_the_length(idle_rig, provider):
    rig = start(idle_rig, provider, wants_max_completion_tokens=True, request_defaults={"stop": ["END"]})
    rig.call("/v1/messages", {"model": "kind", "messages": HELLO, "max_tokens": 9}, {"x-api-key": "callers-key"})
    headers = provider.requests[-1][1]
    assert (headers["x-api-key"], headers["anthropic-version"]) == ("sk-provider", "2023-06-01")
    assert (rig.sent("provider")["max_tokens"], rig.sent("provider")["stop_sequences"]) == (9, ["END"])
    rig.ask("kind", max_tokens=9)
    assert rig.sent("provider") == {"model": "acme/large", "messages": [], "max_completion_tokens": 9, "stop": ["END"]}


@pytest.mark.parametrize("path", ["/v1/responses", "/v1/messages", "/v1/completions", "/tokenize"])
def test_an_api_that_the_endpoint_lacks_is_named(idle_rig, provider, path):
    rig = start(idle_rig, provider)
    provider.behave = answering(404, "<h1>Not Found</h1>", "text/html")
    got = rig.call(path, {"model": "kind"})
    assert (got.status, got.document["error"]["code"]) == (400, "unsupported_api")
    assert f"Policy kind is a hosted model whose endpoint has no {path}." in got.document["error"]["message"]
    assert rig.status()["ready"]


@pytest.mark.parametrize(
    ("behave", "cause"),
    [
        (answering(500, {"error": {"message": "oops"}}), "answered with status 500"),
        (answering(200, {"error": {"message": "oops", "code": 502}}), "answered with status 502"),
        (answering(200, "<h1>Log in</h1>", "text/html"), "answered with something that is no JSON object"),
        (answering(307, "", location="/elsewhere"), "answered with status 307"),
        (answering(401, {"error": {"message": "Bad key sk-provider"}}), "refuses the key; mend PALM_SECRET_ACME"),
        (answering(404, {"error": {"message": "no such model"}}), "has no model acme/large"),
        (never, "sent nothing for 0.2 s"),
    ],
)
@pytest.mark.parametrize("fallback", [True, False])
def test_a_failure_is_not_paid_for_twice_and_is_named(idle_rig, provider, behave, cause, fallback):
    options = {"timeout_seconds": 0.2} if behave is never else {}
    rig = start(idle_rig, provider, routes={"fallback": fallback, "wait_seconds": 600}, **options)
    provider.behave = behave
    got = rig.ask("kind")
    assert (len(provider.requests), b"sk-provider" in got.content) == (1, False)
    if fallback:
        assert (got.headers["x-palm-policy"], got.headers["x-palm-fallback-from"]) == ("even", "kind")
    else:
        assert (got.status, f"127.0.0.1:{provider.port} {cause}" in got.document["error"]["message"]) == (503, True)


@pytest.mark.parametrize("status", [429, 200])
def test_a_rate_limit_is_an_overload(idle_rig, provider, status):
    rig = start(idle_rig, provider)
    provider.behave = answering(status, {"error": {"message": "Slow down", "code": 429}}, **{"retry-after": "7"})
    got = rig.ask("kind")
    assert (got.status, got.document["error"]["code"], got.headers["retry-after"]) == (503, "overloaded", "7")


def test_a_refusal_of_the_request_is_passed_on_without_the_key(idle_rig, provider):
    rig = start(idle_rig, provider)
    provider.behave = answering(400, {"error": {"message": "sk-provider may not set top_k"}})
    got = rig.ask("kind")
    assert (got.status, got.document) == (400, {"error": {"message": "[key] may not set top_k"}})


def test_a_stream_that_goes_silent_ends_in_an_error(idle_rig, provider):
    async def stall(request):
        await (await open_stream(request)).write(sse({"choices": [{"delta": {"content": "Once"}}]}))
        await never(request)

    rig, provider.behave = start(idle_rig, provider, timeout_seconds=1), stall
    with pytest.raises(http.client.IncompleteRead) as cut:
        rig.ask("kind", stream=True)
    assert b"sent nothing for 1 s" in cut.value.partial


def test_a_missing_or_refused_key_is_named_and_a_new_one_needs_no_restart(idle_rig, provider):
    (file := idle_rig.folder / KEY.variable).unlink()
    rig = start(idle_rig, provider)
    assert (rig.status()["unreachable"], "the Secret acme" in rig.status()["awaited"]["kind"]) == (["kind"], True)
    file.write_text("sk-expired")
    eventually(lambda: "refuses the key" in rig.status()["awaited"]["kind"])
    file.write_text("sk-provider")
    eventually(lambda: rig.status()["ready"])
    assert (rig.ask("kind").headers["x-palm-policy"], len(provider.requests)) == ("kind", 1)


def test_an_endpoint_with_an_unknown_certificate_never_gets_the_key(idle_rig, provider, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE")
    rig = start(idle_rig, provider)
    assert "is not trusted" in rig.status()["awaited"]["kind"]
    assert (rig.ask("kind").headers["x-palm-policy"], provider.keys_seen) == ("even", set())


def test_an_endpoint_that_goes_down_is_routed_round_until_it_is_back(idle_rig, provider):
    rig = start(idle_rig, provider)
    rig.take_down("provider")
    assert rig.ask("kind").headers["x-palm-policy"] == "even"
    eventually(lambda: "cannot be reached" in rig.status()["awaited"].get("kind", ""))
    rig.background.run(provider.start())
    eventually(lambda: rig.status()["ready"])


def test_it_never_sleeps(idle_rig, provider):
    rig = start(idle_rig, provider, routes={"scale_to_zero": ScaleToZero(idle_seconds=0.01, wake_seconds=1)})
    eventually(lambda: rig.status()["idle"] == ["even", "terse"])
    assert rig.ask("kind").headers["x-palm-policy"] == "kind"


def test_a_request_that_a_gateway_drops_on_a_reused_connection_is_not_sent_again(idle_rig, provider, monkeypatch):
    monkeypatch.setattr(hosted, "_STALE_SECONDS", 0)

    async def drop(request):
        request.transport.close()
        return web.Response()

    rig = start(idle_rig, provider)
    assert rig.ask("kind").headers["x-palm-policy"] == "kind"
    provider.behave = drop
    assert (rig.ask("kind").headers["x-palm-fallback-from"], len(provider.requests)) == ("kind", 2)
