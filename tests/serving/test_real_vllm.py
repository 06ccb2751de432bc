"""Real vLLM behind `palm serve`. Whose weights answered is told from the log-probabilities, against transformers."""

import importlib.util
import os
import subprocess
import sys
import threading

import openai
import pytest

from palm_engine.core.processes import cause_in, free_port
from palm_engine.serving.vllm import Folders, servers_for, vllm_command, vllm_environment
from palm_engine.spec import parse_spec
from tests.manifests import spec_document, write_manifest
from tests.serving.commands import palm_serve, running
from tests.serving.portfolios import measuring_given, store_finished
from tests.serving.stand_ins import client_for, eventually
from tests.tools import unavailable

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:deprecated")]  # Plain completions.

MESSAGES = [{"role": "user", "content": "Why is the sky blue?"}]
ARGUMENTS = ["--dtype", "float32", "--shutdown-timeout", "1"]
TEMPLATE = "{% for message in messages %}Q: {{ message['content'] }}\n{% endfor %}A:"


def document(mode, **serving):
    spec = spec_document(
        model={"name": "base"},
        search={"strategy": "list", "weights": [[1, 0], [0, 1]]},
        policies=[{"name": "Given", "model": {"name": "given"}}],
        selection={"maxPolicies": 3},
        serving={"mode": mode, "gpus": 0, "maxModelLength": 128, "extraArgs": ARGUMENTS, **serving},
    )
    spec["prompts"]["chatTemplate"] = TEMPLATE
    return spec


@pytest.fixture(scope="module")
def portfolio(tmp_path_factory):
    """Two trained adapters and a given full model: the folder, the outcome, and every model by its name."""
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    import peft
    import torch
    from transformers import AutoModelForCausalLM

    from tests.tiny_models import save_chat_model

    root = tmp_path_factory.mktemp("real vllm, a=b")
    base, given = save_chat_model(root / "base"), save_chat_model(root / "given", seed=1)
    for file in [*given.glob("tokenizer*"), *given.glob("*.jinja")]:
        file.unlink()
    models = {name: AutoModelForCausalLM.from_pretrained(path) for name, path in (("base", base), ("Given", given))}

    def save(folder, task):
        torch.manual_seed(len(models))
        config = peft.LoraConfig(r=6, lora_alpha=6, target_modules=["o_proj", "down_proj"], init_lora_weights=False)
        models[task.policy] = peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), config)
        models[task.policy].save_pretrained(folder)

    manifest = write_manifest(root / "portfolio.yaml", document("shared"))
    measure = measuring_given({"format": "full", "location": "given"}, (0.8, 0.8))
    return root, store_finished(manifest, save, measure), models


def who_answered(client, preference, root, models):
    """The policy in the header, and the models whose own log-probabilities match the answer's."""
    import torch
    from transformers import AutoTokenizer

    raw = client.chat.completions.with_raw_response.create(
        model=preference,
        messages=MESSAGES,
        max_tokens=6,
        temperature=0,
        logprobs=True,
        extra_body={"return_token_ids": True, "ignore_eos": True},
    )
    choice = raw.parse().choices[0]
    prompt = AutoTokenizer.from_pretrained(root / "base")("Q: Why is the sky blue?\nA:").input_ids
    reported = torch.tensor([token.logprob for token in choice.logprobs.content])
    assert len(reported) == 6
    matching = []
    for name, model in models.items():
        with torch.no_grad():
            logits = model(torch.tensor([prompt + choice.token_ids])).logits[0, len(prompt) - 1 : -1]
        if torch.allclose(logits.log_softmax(-1)[range(6), choice.token_ids], reported, atol=2e-3):
            matching.append(name)
    return raw.headers["x-palm-policy"], matching


def sigterm_ends_an_answer_that_outlasts_the_drain(served, client, policy):
    [server] = [child for child in served.children() if policy in str(child.cmdline())]
    [engine] = [child for child in server.children() if "EngineCore" in str(child.cmdline())]
    long = {"max_tokens": 100, "n": 32, "extra_body": {"ignore_eos": True}}
    with client.completions.create(model=policy, prompt="Once", stream=True, **long) as stream:
        next(stream)
        # No machine is then fast enough to finish the answer.
        engine.suspend()
        server.terminate()
        with pytest.raises(openai.APIError, match="Policy mostly-a went away before it finished"):
            list(stream)
    served.wait_for("vLLM for mostly-a stopped: it was sent SIGTERM")
    served.wait_for("Starting vLLM for mostly-a")


def test_each_route_is_answered_by_its_own_weights_in_both_modes_and_between_them(portfolio):
    root, outcome, models = portfolio
    trained = {tuple(policy.weight): policy.id for policy in outcome.portfolio if policy.weight}
    expected = {"a=1": trained[1, 0], "b=1": trained[0, 1], "a=1,b=1": "Given"}

    def check_every_route():
        for preference, policy in expected.items():
            assert who_answered(client, preference, root, models) == (policy, [policy])

    # Importing TRL sets this too, so without it the test would depend on those before it.
    with palm_serve(root / "portfolio.yaml", env=os.environ | {"VLLM_LOGGING_LEVEL": "ERROR"}) as served:
        client = client_for(served.url())
        assert served.said.count("Starting vLLM") == 2
        names = {"mostly-a", "mostly-b"}
        assert {model.id for model in client.models.list()} == {"demo", *names, *expected.values()}
        check_every_route()
        options = {"model": "a=1", "prompt": "Once", "max_tokens": 5, "temperature": 0}
        streamed = "".join(chunk.choices[0].text for chunk in client.completions.create(**options, stream=True))
        assert streamed == client.completions.create(**options).choices[0].text != ""

        answered, moved = [], threading.Event()

        def keep_asking():
            while not moved.wait(0.3):
                try:
                    answered.append(client.completions.create(**options).model)
                except Exception as error:
                    answered.append(error)

        traffic = threading.Thread(target=keep_asking, daemon=True)
        traffic.start()
        write_manifest(root / "portfolio.yaml", document("dedicated"))
        served.url()
        moved.set()
        traffic.join()
        assert set(answered) == {expected["a=1"]}
        assert served.said.count("Starting vLLM") == 4, "the given model's server stays"
        check_every_route()

        write_manifest(root / "portfolio.yaml", document("dedicated", frozenSeconds=6))
        served.url()
        sigterm_ends_an_answer_that_outlasts_the_drain(served, client, expected["a=1"])

        # It is killed while that server loads again. A child's watcher starts a moment after the child.
        eventually(lambda: len(served.servers()) == 2)
        eventually(lambda: 2 * sum(child.name() == "sh" for child in served.children()) == len(served.children()))
        children = served.descendants()
        served.process.kill()
        eventually(lambda: not running(children))


def test_vllm_with_a_damaged_adapter_exits_instead_of_serving_the_base_model(portfolio, tmp_path):
    root, outcome, _ = portfolio
    spec = parse_spec(document("dedicated"))
    server = next(server for server in servers_for(spec, outcome) if server.adapters)
    damaged = tmp_path / server.stored_keys[0]
    damaged.mkdir(parents=True)
    config = root / ".palm" / server.stored_keys[0] / "adapter_config.json"
    (damaged / config.name).write_bytes(config.read_bytes())
    (damaged / "adapter_model.safetensors").write_bytes(b"half a file")
    folders, port = Folders(str(root), str(tmp_path)), free_port()
    ended = subprocess.run(
        vllm_command(server, spec, folders, "127.0.0.1", port, sys.executable),
        env={**os.environ, **vllm_environment(spec)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
    )
    assert ended.returncode != 0
    assert "Application startup complete" not in ended.stdout
    assert "header" in cause_in(ended.stdout), ended.stdout[-3000:]
