"""Prompted policies on real vLLM after a real evaluation, and that vLLM as a hosted model's endpoint."""

import importlib.util
import json
import os
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import httpx
import pytest

from palm_engine.runtime.finished import load
from palm_engine.serving.allotment import Machine
from palm_engine.serving.lineup import Deployed
from palm_engine.serving.supervisor import Supervisor
from palm_engine.traffic.entries import StoredLog
from tests.manifests import spec_document, write_manifest
from tests.serving.commands import palm_serve
from tests.serving.portfolios import evaluated_answers
from tests.serving.stand_ins import client_for, eventually
from tests.tools import unavailable

pytestmark = pytest.mark.slow

TOKENS = 12
SERVING = {"gpus": 0, "log": {"rate": 1}}
# Each prompt's own system message, and its question.
PROMPTS = [("You work at a zoo." if number % 2 else None, f"Tell me about number {number}.") for number in range(8)]
SYSTEM = {"terse": "Be terse.", "kind": 'Answer "kindly", and at length.', "tuned": "Think first."}


def conversation(own, question):
    return [*([{"role": "system", "content": own}] if own else []), {"role": "user", "content": question}]


def write(folder, prompts, **sections):
    spec = spec_document(training={"oracle": "none", "maxTokens": TOKENS}, evaluation={"temperature": 0}, **sections)
    spec["objectives"] = [
        {"name": name, "builtin": {"name": "regex", "options": {"pattern": pattern, "count": 50}}}
        for name, pattern in (("early", "[a-k]"), ("late", "[l-z]"))
    ]
    spec["prompts"] = {"evaluation": [{"file": str(prompts)}]}
    spec = {name: section for name, section in spec.items() if section is not None}
    return write_manifest(folder / "portfolio.yaml", spec)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Every policy is served, as which of a random model's would survive is chance."""
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    import peft
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from tests.tiny_models import save_chat_model

    root = tmp_path_factory.mktemp("prompted")
    base = save_chat_model(root / "base")
    torch.manual_seed(0)
    config = peft.LoraConfig(r=6, lora_alpha=6, target_modules=["o_proj", "down_proj"], init_lora_weights=False)
    peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).save_pretrained(root / "adapter")
    (prompts := root / "prompts.jsonl").write_text(
        "\n".join(json.dumps({"messages": conversation(*each)}) for each in PROMPTS)
    )
    policies = [{"name": name, "system": system} for name, system in SYSTEM.items()]
    policies[-1]["model"] = {"name": "adapter"}
    manifest = write(root, prompts, model={"name": "base"}, policies=policies, jobs={"gpus": 0}, serving=SERVING)
    # Greedy answers agree token for token only in one number type, so the evaluation uses the server's float32.
    without_bfloat16 = {**os.environ, "ONEDNN_MAX_CPU_ISA": "AVX2"}
    subprocess.run([sys.executable, "-m", "palm_engine", "run", manifest], check=True, env=without_bfloat16)
    finished, said = load(manifest, None), []
    outcome = finished.outcome.model_copy(update={"survivors": list(SYSTEM)})
    with closing(Supervisor("127.0.0.1", 0, root / "logs", Machine([], 1, False), said.append)) as supervisor:
        routes = supervisor.serve(
            "demo", Deployed(replace(finished.lineup.serving, outcome=outcome)), finished.store, root
        )
        [vllm] = {route.endpoint for route in routes.policies}
        yield SimpleNamespace(
            url=f"http://127.0.0.1:{supervisor.port}",
            vllm=vllm,
            store=finished.store,
            prompts=prompts,
            tokenizer=AutoTokenizer.from_pretrained(base),
            evaluated=evaluated_answers(finished.store, outcome.portfolio),
        )


def post(url, path, **body):
    answer = httpx.post(url + path, json=body, timeout=300)
    assert answer.status_code == 200, answer.text
    return answer.json()


def chat(url, policy, messages):
    return post(url, "/v1/chat/completions", model=policy, messages=messages, max_tokens=TOKENS, return_token_ids=True)


def as_evaluated(tokenizer, answer):
    """Decoded from vLLM's tokens, as the evaluation decoded its own."""
    [choice] = answer["choices"]
    tokens = choice["token_ids"][:-1] if choice["finish_reason"] == "stop" else choice["token_ids"]
    return tokenizer.decode(tokens, skip_special_tokens=True), len(tokens)


def test_each_prompted_policy_answers_token_for_token_as_it_was_evaluated(live):
    assert len({tuple(answers) for answers in live.evaluated.values()}) == 3, "the system messages make a difference"
    for policy, expected in live.evaluated.items():
        answers = [chat(live.url, policy, conversation(*prompt)) for prompt in PROMPTS]
        assert [as_evaluated(live.tokenizer, answer) for answer in answers] == expected
        assert {answer["model"] for answer in answers} == {policy}
        assert f"zoo.\n\n{SYSTEM[policy]}" in live.tokenizer.decode(answers[-1]["prompt_token_ids"])


@pytest.mark.parametrize("policy", ["kind", "tuned"])
@pytest.mark.parametrize(("own", "question"), [PROMPTS[0], PROMPTS[-1]])
def test_every_chat_api_gives_that_prompt_and_that_answer(live, policy, own, question):
    def parts(kind):
        return own and [{"type": kind, "text": own}]

    turns, asked = conversation(own, question), conversation(None, question)
    reference = chat(live.url, policy, turns)
    expected = reference["choices"][0]["message"]["content"], len(reference["prompt_token_ids"])
    assert post(live.url, "/tokenize", model=policy, messages=turns)["tokens"] == reference["prompt_token_ids"]
    assert (
        chat(live.url, policy, conversation(parts("text"), question))["prompt_token_ids"]
        == reference["prompt_token_ids"]
    )
    for given in (
        {"input": question, "instructions": own},
        {"input": turns},
        {"input": conversation(parts("input_text"), question)},
    ):
        got = post(live.url, "/v1/responses", model=policy, max_output_tokens=TOKENS, **given)
        assert (got["output"][0]["content"][0]["text"], got["usage"]["input_tokens"]) == expected
    for given in (
        {"messages": asked, "system": own},
        {"messages": asked, "system": parts("text")},
        {"messages": turns},
    ):
        text = post(live.url, "/v1/messages", model=policy, max_tokens=TOKENS, **given)["content"][0]["text"]
        assert (text, post(live.url, "/v1/messages/count_tokens", model=policy, **given)["input_tokens"]) == expected


def test_every_apis_answer_is_logged_with_its_tokens_and_a_completions_id_can_be_rated(live):
    turns = conversation(*PROMPTS[0])
    reference, ids = chat(live.url, "kind", turns), []
    for path, given in (
        ("/v1/chat/completions", {"messages": turns, "max_tokens": TOKENS}),
        ("/v1/responses", {"input": turns, "max_output_tokens": TOKENS}),
        ("/v1/messages", {"messages": turns, "max_tokens": TOKENS}),
    ):
        for stream in (False, True):
            got = httpx.post(live.url + path, json={"model": "kind", "stream": stream, **given}, timeout=300)
            ids.append(got.headers["x-palm-answer"])

    def logged():
        found = [each for each in StoredLog(live.store, live.store.owner, 1, time.time()).answers() if each.id in ids]
        return len(found) == len(ids) and found

    expected = reference["choices"][0]["message"]["content"], reference["usage"]["completion_tokens"], True
    assert [(each.answer, each.completion_tokens, bool(each.finish)) for each in eventually(logged)] == [expected] * 6
    with client_for(live.url) as client:
        chunks = list(client.chat.completions.create(model="kind", messages=turns, max_tokens=TOKENS, stream=True))
        assert all(chunk.choices for chunk in chunks), "the event with the tokens is the router's own"
        rated = client.post("/feedback", body={"id": chunks[0].id, "rating": "good"}, cast_to=object)
    assert (rated["release"], rated["policy"]) == (1, "kind")


def test_hosted_policies_alone_are_evaluated_and_served_without_torch_or_vllm(live, tmp_path):
    for library in ("torch", "transformers", "vllm"):
        (tmp_path / f"{library}.py").write_text("raise ImportError('this is the base install')")
    keyless = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    env = keyless | {"PALM_SECRET_ACME": "sk-acme"}
    # vLLM itself has only the base model under this name.
    endpoint = {"url": f"{live.vllm}/v1", "model": "terse", "tokenSecret": {"name": "acme"}}
    policies = [{"name": name, "system": SYSTEM[name], "endpoint": endpoint} for name in ("terse", "kind")]
    manifest = write(tmp_path, live.prompts, model=None, policies=policies)
    subprocess.run([sys.executable, "-m", "palm_engine", "run", manifest], check=True, env=env)
    finished = load(manifest, None)
    with palm_serve(manifest, env=keyless) as served:
        served.wait_for("palm: Policy .* is not served, as its key is missing; .* PALM_SECRET_ACME")
    with palm_serve(manifest, env=env) as served:
        url = served.url()
        served.wait_for("Warning: anyone who can reach the router can spend the key of .*; set PALM_API_KEY")
        assert "vLLM" not in served.said
        for policy, evaluated in evaluated_answers(finished.store, finished.outcome.portfolio).items():
            answers = [chat(url, policy, conversation(*prompt)) for prompt in PROMPTS]
            assert [each["choices"][0]["message"]["content"] for each in answers] == [text for text, _ in evaluated]
            assert [as_evaluated(live.tokenizer, answer) for answer in answers] == live.evaluated[policy]
