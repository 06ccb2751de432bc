"""Real vLLM behind `palm serve`, after a real evaluation: its answers, its clients, and how it fails.

The servers are started as release 0.1.0 started them, with the model's own sampling defaults.
"""

import importlib.util
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import anthropic
import httpx
import openai
import psutil
import pytest

from palm_engine.runtime.finished import load
from palm_engine.serving.liveness import problem_of
from palm_engine.serving.routes import Routes, routes_for
from palm_engine.spec import parse_spec
from tests.manifests import spec_document, write_manifest
from tests.serving.commands import palm_serve
from tests.serving.portfolios import evaluated_answers
from tests.serving.stand_ins import Background, Rig, client_for, eventually
from tests.tools import require, unavailable

pytestmark = pytest.mark.slow

KEY, TOKENS, QUEUE = "sesame", 16, 3
PROMPTS = [f"Tell me about number {number}." for number in range(10)]
HELLO = [{"role": "user", "content": PROMPTS[0]}]
START_SECONDS = 600


def document(*arguments):
    spec = spec_document(
        model={"name": "base"},
        search={"strategy": "list"},
        policies=[{"name": "Adapter", "model": {"name": "adapter"}}, {"name": "Full", "model": {"name": "full"}}],
        selection={"epsilon": 0},
        training={"maxTokens": TOKENS, "rewardScale": "raw", "beta": 1e-6},
        evaluation={"temperature": 0},
        jobs={"gpus": 0},
        serving={
            "gpus": 0,
            "addSystemMessage": True,
            "frozenSeconds": 12,
            "quiz": True,
            "extraArgs": ["--dtype", "float32", "--max-num-queued-reqs", str(QUEUE), *arguments],
        },
    )
    spec["objectives"] = [
        {"name": name, "builtin": {"name": "length"}, "direction": direction}
        for name, direction in (("long", "maximize"), ("short", "minimize"))
    ]
    spec["prompts"] |= {"evaluation": [{"inline": PROMPTS}], "system": "Answer kindly."}
    return spec


def save_models(root):
    """The base model has an instruct model's sampling defaults. It and the full model each have a stop token more."""
    import peft
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from tests.tiny_models import save_chat_model

    base, full = save_chat_model(root / "base"), save_chat_model(root / "full", seed=1)
    torch.manual_seed(0)
    config = peft.LoraConfig(r=6, lora_alpha=6, target_modules=["o_proj", "down_proj"], init_lora_weights=False)
    peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).save_pretrained(root / "adapter")
    conversation = [{"role": "system", "content": "Answer kindly."}, *HELLO]
    prompt = AutoTokenizer.from_pretrained(base).apply_chat_template(
        conversation, add_generation_prompt=True, return_tensors="pt"
    )
    answer = AutoModelForCausalLM.from_pretrained(full).generate(**prompt, max_new_tokens=8)[0, -8:].tolist()
    sampling = {"do_sample": True, "temperature": 0.7, "top_k": 20, "top_p": 0.8, "repetition_penalty": 1.3}
    for folder, token in ((base, answer[7]), (full, answer[2])):
        (folder / "generation_config.json").write_text(json.dumps({**sampling, "eos_token_id": [2, token]}))


class Live:
    def __init__(self, served, root):
        self.served, self.root, self.url = served, root, served.url()
        [path] = root.glob(".palm/portfolios/demo/serve-*/routes.json")
        self.endpoints = {route.id: route.endpoint for route in Routes.parse(path.read_bytes(), "routes").policies}

    def wait_until_ready(self):
        def works(policy):
            return httpx.get(f"{self.url}/status").json()["ready"] and problem_of(self.port(policy), 60) is None

        eventually(lambda: all(map(works, self.endpoints)) or time.sleep(0.5), START_SECONDS)

    def port(self, policy):
        return int(self.endpoints[policy].rpartition(":")[2])

    def server(self, policy):
        return next(child for child in self.served.children() if self.is_server(child, policy))

    def is_server(self, process, policy):
        return f"--port {self.port(policy)}" in " ".join(process.cmdline())

    def engine(self, policy):
        return next(child for child in self.server(policy).children() if "EngineCore" in " ".join(child.cmdline()))

    def ask(self, policy, path="/v1/chat/completions", **fields):
        body = {"model": policy, "messages": HELLO, "max_tokens": 2, **fields}
        return httpx.post(self.url + path, json=body, timeout=START_SECONDS)

    def open_stream(self, stack, policy, tokens=2000):
        """Its lines, once it has begun."""
        body = {"model": policy, "messages": HELLO, "stream": True, "max_tokens": tokens, "ignore_eos": True}
        answer = stack.enter_context(httpx.stream("POST", f"{self.url}/v1/chat/completions", json=body, timeout=120))
        assert answer.headers["x-palm-policy"] == policy
        return answer.iter_lines()

    def metric(self, sample):
        lines = httpx.get(f"{self.url}/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"palm_router_{sample}"))


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    root = tmp_path_factory.mktemp("faults")
    save_models(root)
    manifest = write_manifest(root / "portfolio.yaml", document("--generation-config", "auto"))
    # Greedy answers agree token for token only in one number type, so the evaluation uses the servers' float32.
    without_bfloat16 = {**os.environ, "ONEDNN_MAX_CPU_ISA": "AVX2"}
    subprocess.run([sys.executable, "-m", "palm_engine", "run", manifest], check=True, env=without_bfloat16)
    # As on a new machine, where vLLM compiles a kernel for the first probe.
    caches = ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR", "VLLM_CACHE_ROOT", "XDG_CACHE_HOME")
    cold = {name: str(tmp_path_factory.mktemp("cache")) for name in caches}
    with palm_serve(manifest, env={**os.environ, **cold, "OMP_NUM_THREADS": "1"}) as served:
        live = Live(served, root)
        assert httpx.get(f"{live.url}/status").json()["policies"] == {"Adapter": True, "Full": True}, served.said
        yield live


@pytest.fixture
def live(servers):
    servers.wait_until_ready()
    return servers


@pytest.fixture
def upgraded(live, tmp_path):
    """A second router before the same servers, for the manifest without sampling defaults of its own."""
    outcome, background = load(live.root / "portfolio.yaml", None).outcome, Background()
    routes = routes_for("demo", parse_spec(document()), outcome, live.endpoints)
    yield Rig(background, tmp_path).start({"api_keys": KEY.encode()}, routes)
    background.close()


def test_a_request_that_sets_nothing_gets_the_evaluated_answer(live, upgraded):
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(live.root / "base")

    def answers(url, policy):
        """Decoded from vLLM's tokens, as the evaluation decoded its own."""
        with client_for(url, KEY) as client:
            for prompt in PROMPTS:
                messages = [{"role": "user", "content": prompt}]
                request = {"model": policy, "messages": messages, "max_tokens": TOKENS}
                [choice] = client.chat.completions.create(**request, extra_body={"return_token_ids": True}).choices
                tokens = choice.token_ids[:-1] if choice.finish_reason == "stop" else choice.token_ids
                yield tokenizer.decode(tokens, skip_special_tokens=True), len(tokens)

    evaluated = stored_answers(live.root)
    assert evaluated["Full"][0][1] == 7, "it passes its own stop token, and ends at the base model's"
    for policy, expected in evaluated.items():
        assert list(answers(upgraded.url, policy)) == expected
        assert list(answers(live.url, policy)) != expected
    with client_for(upgraded.url, KEY) as client:
        unlimited = client.chat.completions.create(model="Adapter", messages=HELLO, extra_body={"min_tokens": 40})
        assert unlimited.usage.completion_tokens >= 40 > TOKENS


def test_the_quiz_shows_answers_that_the_evaluation_stored(live):
    question = httpx.post(f"{live.url}/v1/quiz", json={"choices": []}).json()["question"]
    stored = {answers[PROMPTS.index(question["prompt"])][0] for answers in stored_answers(live.root).values()}
    assert set(question["answers"]) == stored


def test_the_openai_anthropic_and_vercel_clients_get_the_same_answer_through_every_api(upgraded):
    script = Path(__file__).with_name("node") / "ask.mjs"
    if not script.with_name("node_modules").is_dir():
        unavailable("Vercel's AI SDK is not installed; run tests/install-tools")
    model, prompt = "Adapter", PROMPTS[0]
    printed = subprocess.check_output([require("node"), script, upgraded.url, KEY, model, prompt])
    texts = {f"Vercel, {api}": text for api, text in json.loads(printed).items()}
    with client_for(upgraded.url, KEY) as client:
        chat = client.chat.completions.create(model=model, messages=HELLO, max_tokens=TOKENS)
        request = {"model": model, "input": prompt, "max_output_tokens": TOKENS}
        texts["responses"] = client.responses.create(**request).output_text
        with client.responses.stream(**request) as events:
            texts["responses, streamed"] = "".join(e.delta for e in events if e.type == "response.output_text.delta")
        with pytest.raises(openai.NotFoundError):
            client.responses.create(**request, previous_response_id="resp_1")
        assert {card.max_model_len for card in client.models.list()} == {2048}
    assert list(texts.values()) == [chat.choices[0].message.content] * 6

    with anthropic.Anthropic(base_url=upgraded.url, api_key=KEY, max_retries=0) as client:
        request = {"model": model, "messages": HELLO}
        with client.messages.stream(**request, max_tokens=TOKENS) as events:
            assert events.get_final_text() == client.messages.create(**request, max_tokens=TOKENS).content[0].text
        counted = client.messages.count_tokens(**request).input_tokens
    tokens = upgraded.call("/tokenize", {**request, "model": "long=1+short=2"}, {"x-api-key": KEY}).document["tokens"]
    assert counted == len(tokens) == chat.usage.prompt_tokens
    text = upgraded.call("/detokenize", {"tokens": tokens}, {"x-api-key": KEY}).document["prompt"]
    assert "system\nAnswer kindly." in text


def test_overload_reaches_the_caller_as_overload(live):
    with ExitStack() as stack:
        streams = [live.open_stream(stack, "Adapter") for _ in range(QUEUE)]
        refused = [live.ask("Adapter"), live.ask("Adapter", stream=True), live.ask("Adapter", "/v1/messages")]
        assert all(map(next, streams))
    for answer in refused:
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "1")
        assert (answer.json()["error"]["code"], "busy" in answer.json()["error"]["message"]) == ("overloaded", True)
    assert live.metric("fallbacks_total") == 0


def test_a_draining_server_costs_no_request_and_finishes_its_stream(live):
    server, engine, endpoint = live.server("Full"), live.engine("Full"), live.endpoints["Full"]
    with ExitStack() as stack:
        lines = live.open_stream(stack, "Full", 600)
        # The stream stays open, and so the server drains, for as long as the test needs.
        engine.suspend()
        server.send_signal(signal.SIGTERM)
        eventually(lambda: httpx.post(f"{endpoint}/tokenize", json={"messages": HELLO}).status_code == 500)
        with ThreadPoolExecutor() as threads:
            answers = list(threads.map(lambda stream: live.ask("Full", stream=stream), (False, True)))
        assert {(answer.status_code, answer.headers["x-palm-policy"]) for answer in answers} == {(200, "Adapter")}
        assert httpx.get(f"{endpoint}/health").status_code == 200, "vLLM itself still looks well"
        engine.resume()
        *_, last, done = filter(None, lines)
    assert ('"finish_reason":"length"' in last, done) == (True, "data: [DONE]")
    with suppress(psutil.NoSuchProcess):
        server.kill()


def test_a_frozen_engine_is_routed_round_and_restarted(live):
    old = live.server("Adapter")
    live.engine("Adapter").suspend()
    with ThreadPoolExecutor() as threads:
        liveness = threads.submit(problem_of, live.port("Adapter"), 2)
        requests = [{}, {"path": "/v1/responses", "input": "Hi", "max_output_tokens": 2, "stream": True}]
        for answer in threads.map(lambda fields: live.ask("Adapter", **fields), requests):
            assert (answer.status_code, answer.headers["x-palm-fallback-from"]) == (200, "Adapter")
    assert "no progress" in liveness.result()
    live.served.wait_for("vLLM for Adapter is frozen")
    live.served.wait_for("vLLM for Adapter is ready")
    live.wait_until_ready()
    assert (old.is_running(), live.ask("Adapter").headers["x-palm-policy"]) == (False, "Adapter")


def test_a_dying_engine_costs_only_the_stream_that_had_begun_and_that_counts_as_failed(live):
    failed, in_flight = 'requests_total{code="502",policy="Full"', 'requests_in_flight{policy="Full"'
    with ExitStack() as stack, ThreadPoolExecutor() as threads:
        engine, lines = live.engine("Full"), live.open_stream(stack, "Full")
        engine.suspend()
        waiting = [threads.submit(live.ask, "Full", stream=stream) for stream in (False, True)]
        eventually(lambda: live.metric(in_flight) == 3)
        engine.kill()
        assert any(line.startswith('data: {"error"') for line in lines)
        answers = [each.result() for each in waiting] + [live.ask("Full")]
    assert {(answer.status_code, answer.headers["x-palm-policy"]) for answer in answers} == {(200, "Adapter")}
    assert not [answer.text for answer in answers if '"error"' in answer.text]
    assert live.metric(failed) == 1


def stored_answers(root):
    finished = load(root / "portfolio.yaml", None)
    return evaluated_answers(finished.store, finished.outcome.portfolio)
