"""What `palm export` writes, loaded by plain transformers and plain vLLM, against what was evaluated."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
import yaml

from palm_engine.cli import cluster, main
from palm_engine.export.folders import with_defaults
from palm_engine.records.reports import Responses
from palm_engine.runtime import finished
from palm_engine.runtime.project import Project
from palm_engine.serving.routes import routes_for
from palm_engine.store import Store, responses_key
from tests.manifests import write_manifest
from tests.rewards.plain_vllm import plain_vllm
from tests.training.runs import merged, tiny_document

pytestmark = pytest.mark.slow

TEMPLATE = "\n{% for turn in messages %}Q: {{ turn.content }}|{% endfor %}{{ lead }}"
CHANGES = {
    "prompts": {"chatTemplate": TEMPLATE, "chatTemplateKwargs": {"lead": 'It\'s "A":'}, "stop": ["zz"]},
    "training": {"steps": 4, "learningRate": 0.03, "topK": 40},
    "evaluation": {"temperature": 0},
    "search": {"strategy": "list", "weights": [[1, 0], [0, 1]]},
    "selection": {"maxPolicies": 2},
}
QUESTION = [{"role": "user", "content": "What is rain?"}]


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    from tests.tiny_models import save_chat_model

    root = tmp_path_factory.mktemp("project")
    save_chat_model(root / "base")
    manifest = write_manifest(root / "portfolio.yaml", merged(tiny_document("base"), CHANGES))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
        assert main(["run", str(manifest)]) == 0
    return manifest


def exported(manifest, output, *options):
    assert main(["export", *map(str, [manifest, "-o", output, *options])]) == 0
    return json.loads((output / "routing.json").read_text())


def block(folder, language):
    return re.search(f"```{language}\n(.*?)```", (folder / "README.md").read_text(), re.DOTALL)[1]


def evaluated(manifest, policy_id):
    done = finished.load(manifest, None)
    policy = next(each for each in done.outcome.portfolio if each.id == policy_id)
    responses = done.store.read(responses_key(policy.task), Responses).responses
    return next(each for each in responses if each.prompt == QUESTION[0]["content"])


def as_the_card_says(folder):
    """The model, the prompt and the answer that the card's own code gives."""
    code = block(folder, "python").replace("Why is the sky blue?", QUESTION[0]["content"])
    exec(code.replace(f"folder = {folder.name!r}", f"folder = {str(folder)!r}"), scope := {})
    prompt = scope["inputs"]["input_ids"].shape[1]
    return scope["model"], scope["tokenizer"], scope["output"], prompt


def log_probs(model, ids, prompt):
    return model(ids).logits[0, prompt - 1 : -1].log_softmax(-1).detach()


@pytest.mark.parametrize("options", [[], ["--merged"]])
def test_plain_transformers_gives_the_evaluated_answer_and_divergence(manifest, tmp_path, options):
    from transformers import AutoModelForCausalLM

    base = AutoModelForCausalLM.from_pretrained(manifest.parent / "base")
    for policy in exported(manifest, tmp_path / "out", *options)["policies"]:
        folder, wanted = tmp_path / "out" / policy["folder"], evaluated(manifest, policy["id"])
        assert (folder / "adapter_config.json").exists() == (not options)
        model, tokenizer, ids, prompt = as_the_card_says(folder)
        assert tokenizer.decode(ids[0, :prompt]) == '\nQ: What is rain?|It\'s "A":'
        assert tokenizer.decode(ids[0, prompt:], skip_special_tokens=True) == wanted.response
        ours, reference = log_probs(model, ids, prompt), log_probs(base, ids, prompt)
        assert float((ours.exp() * (ours - reference)).sum()) == pytest.approx(wanted.kl, rel=1e-3)
        assert wanted.kl > 0.05
        by_its_name = AutoModelForCausalLM.from_pretrained(folder)
        assert log_probs(by_its_name, ids, prompt).allclose(ours, atol=1e-5)


@pytest.mark.parametrize("options", [[], ["--merged"]])
def test_plain_vllm_gives_the_same_answer_and_log_probabilities(manifest, tmp_path, monkeypatch, options):
    import openai

    table = exported(manifest, tmp_path / "out", *options)
    policy = table["policies"][0]
    monkeypatch.chdir(tmp_path / "out")
    model, _, ids, prompt = as_the_card_says(folder := tmp_path / "out" / policy["folder"])
    with plain_vllm("--model", *shlex.split(block(folder, "sh"), comments=True)[2:]) as url:
        request = {"model": folder.name, "messages": QUESTION, "logprobs": True}
        request |= {name: table["request"][name] for name in ("max_tokens", "stop")}
        choice = openai.OpenAI(base_url=url, api_key="none").chat.completions.create(**request).choices[0]
    assert choice.message.content == evaluated(manifest, policy["id"]).response
    wanted = log_probs(model, ids, prompt).gather(1, ids[0, prompt:, None])[:, 0]
    assert [token.logprob for token in choice.logprobs.content] == pytest.approx(wanted.tolist(), abs=2e-3)


def test_the_cards_and_the_table_agree_with_the_portfolio(manifest, tmp_path, monkeypatch):
    done = finished.load(manifest, None)
    kept, other = done.outcome.portfolio
    (output := tmp_path / "empty").mkdir()
    table = exported(manifest, output, "--policy", kept.id.upper())
    routes = routes_for("demo", done.portfolio.spec, done.outcome, dict.fromkeys(done.outcome.survivors, "http://a"))
    assert [(each["id"], each["scaled"]) for each in table["policies"]] == [(r.id, r.scaled) for r in routes.policies]
    assert [each["folder"] for each in table["policies"]] == [routes.policies[0].name, None]
    assert sorted(path.name for path in output.iterdir()) == sorted(
        ["README.md", "routing.json", routes.policies[0].name]
    )
    card = (output / routes.policies[0].name / "README.md").read_text()
    assert yaml.safe_load(card.split("---")[1])["library_name"] == "peft"
    assert f"| vowels | {kept.weight[0]:g} | {kept.measurement.rewards[0]:.4g} ± " in card
    assert f"within {done.outcome.pool_gap.epsilon:.1%}" in card
    monkeypatch.chdir(output)
    exec(block(output, "python"), scope := {"json": json})
    assert scope["policy"]["id"] == [kept.id, other.id][np.argmax([sum(kept.scaled), sum(other.scaled)])]


def weights(folder):
    return {path.parent.name: path.read_bytes() for path in folder.glob("*/*.safetensors")}


def test_a_clusters_store(manifest, tmp_path, monkeypatch, bucket, capsys):
    """A claim holds the models beside the results, and no ledger."""
    project = Project.open(manifest, None)
    claim = shutil.copytree(project.store.folder, tmp_path / "claim", ignore=shutil.ignore_patterns("portfolios"))
    shutil.copytree(manifest.parent / "base", claim / "base")
    before, on_s3 = sorted(claim.rglob("*")), Store(bucket)
    for file in filter(lambda path: path.is_file(), claim.glob("policies/*/model/*")):
        on_s3.write_bytes(file.relative_to(claim).as_posix(), file.read_bytes())
    found = (
        {"metadata": {"name": "demo", "namespace": "team"}},
        project.portfolio.spec,
        project.plan(project.read_ledger()).ledger,
    )
    monkeypatch.setattr(cluster, "read_portfolio", lambda *where: found)
    table = exported(manifest, tmp_path / "local")
    ways = {
        "mounted": ["portfolio/demo", "--store", claim],
        "s3": ["portfolio/demo", "--store", bucket, "--root", claim],
        "in a pod": [manifest, "--store", claim, "--root", claim],
    }
    for name, (source, *options) in ways.items():
        assert exported(source, tmp_path / name, *options) == table
        assert weights(tmp_path / name) == weights(tmp_path / "local") != {}
    assert sorted(claim.rglob("*")) == before
    assert main(["export", "portfolio/demo", "-o", str(tmp_path / "no")]) == 2
    assert "in the claim palm-store" in capsys.readouterr().err


def test_mistakes_are_named_and_leave_nothing(manifest, tmp_path, capsys):
    from tests.tiny_models import save_chat_model

    (tmp_path / "full").mkdir()
    (tmp_path / "full/mine.txt").write_text("mine")
    save_chat_model(tmp_path / "other/base", seed=5)
    for options, code, message in [
        (["-o", tmp_path / "full"], 2, "not an empty folder"),
        (["--policy", "absent"], 2, "not a survivor"),
        (["--dtype", "bfloat16"], 2, "add --merged"),
        (["--store", tmp_path / "none"], 2, "no finished portfolio"),
        (["--root", tmp_path / "other"], 1, "has changed or gone"),
    ]:
        assert main(["export", *map(str, [manifest, "-o", tmp_path / "out", *options])]) == code
        assert message in capsys.readouterr().err
        assert sorted(path.name for path in tmp_path.iterdir()) == ["full", "other"]


def test_a_given_full_model_and_an_adapter_that_vllm_cannot_load(tmp_path, capsys):
    import peft
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from tests.serving.portfolios import measuring_given, store_finished
    from tests.tiny_models import save_chat_model

    base, given = save_chat_model(tmp_path / "base"), save_chat_model(tmp_path / "given", seed=1)
    for file in [*given.glob("tokenizer*"), *given.glob("*.jinja")]:
        file.unlink()
    config = peft.LoraConfig(r=2, target_modules=["o_proj"], init_lora_weights=False, use_dora=True)
    dora = peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).eval()
    document = tiny_document("base") | {"search": CHANGES["search"], "selection": {"maxPolicies": 3}}
    manifest = write_manifest(
        tmp_path / "p.yaml", document | {"policies": [{"name": "Mine", "model": {"name": "given"}}]}
    )
    measure = measuring_given({"format": "full", "location": "given"}, (0.8, 0.8))
    store_finished(manifest, lambda folder, task: dora.save_pretrained(folder), measure)
    policies, ids = exported(manifest, tmp_path / "out")["policies"], torch.tensor([[5, 6, 7]])
    assert len(policies) == 3
    assert "as vLLM cannot load an adapter with DoRA" in capsys.readouterr().out
    for policy in policies:
        folder = tmp_path / "out" / policy["folder"]
        wanted = AutoModelForCausalLM.from_pretrained(given) if policy["id"] == "Mine" else dora
        assert AutoModelForCausalLM.from_pretrained(folder)(ids).logits.allclose(wanted(ids).logits, atol=1e-4)
        assert AutoTokenizer.from_pretrained(folder).chat_template == AutoTokenizer.from_pretrained(base).chat_template


@pytest.mark.parametrize("value", [False, None, 1.5, "é 世界 😀\n'\"\\ %} {{ 1 }}", [1, {"a": True}]])
def test_a_templates_defaults_are_the_values_and_yield_to_a_request(value):
    from tests.tiny_models import chat_tokenizer

    tokenizer = chat_tokenizer(template=with_defaults("{{ x | tojson }}", {"x": value}))
    assert json.loads(tokenizer.apply_chat_template(QUESTION, tokenize=False)) == value
    assert tokenizer.apply_chat_template(QUESTION, tokenize=False, x=7) == "7"


def test_a_prompted_survivor_is_exported_with_its_system_message_and_without_the_base_models_weights(
    manifest, tmp_path
):
    prompted = {"training": {"oracle": "none"}, "policies": [{"name": "told", "system": "Be brief."}]}
    document = merged(merged(tiny_document("base"), CHANGES), prompted)
    manifest = write_manifest(manifest.with_name("prompted.yaml"), document, "prompted")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
        assert main(["run", str(manifest)]) == 0

    (policy,) = exported(manifest, tmp_path / "out")["policies"]

    assert (policy["system"], list((tmp_path / "out/told").glob("*.safetensors"))) == ("Be brief.", [])
    _, tokenizer, ids, prompt = as_the_card_says(tmp_path / "out/told")
    assert tokenizer.decode(ids[0, :prompt]) == '\nQ: Be brief.|Q: What is rain?|It\'s "A":'
    assert tokenizer.decode(ids[0, prompt:], skip_special_tokens=True) == evaluated(manifest, "told").response
