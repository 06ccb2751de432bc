"""A LoRA adapter as `spec.model`, against PEFT's plain forward pass of the base with that adapter."""

import json
from dataclasses import replace

import pytest

from palm_engine.export import Chosen, export_portfolio
from palm_engine.records.ledger import Ledger
from palm_engine.runtime.performing import report_on
from palm_engine.serving.fetch import fetch
from palm_engine.serving.vllm import Folders, servers_for, vllm_command
from palm_engine.spec import parse_spec
from palm_engine.tasks import PinSources
from tests.training.test_families import base_of, plain_log_probs, plain_model
from tests.training.test_serving_forms import carried_out
from tests.training.test_vllm_sampler import save_adapter

pytestmark = pytest.mark.slow


def log_probs(model, tokens):
    rows = plain_log_probs(model, tokens[:1], tokens[1:])
    return pytest.approx([float(row[token]) for row, token in zip(rows, tokens[1:], strict=True)], abs=2e-3)


def test_training_evaluation_serving_and_export_start_from_the_adapted_model(runs, chat_model, bucket):
    from peft import PeftModel

    save_adapter(plain_model(chat_model), runs.root / "sft", 0)
    runs = replace(runs, url=bucket).changed(model={"name": "sft"}, search={"strategy": "list", "weights": [[1, 1]]})
    spec = parse_spec(runs.document)
    sources = report_on(runs.workspace(), PinSources.of(spec, ""))
    assert runs.store.has_folder(sources.model.stored)
    assert sources.plain_lora

    outcome = carried_out(runs, Ledger())[0].outcome

    probe = outcome.portfolio[0].measurement.probe
    assert probe.base == log_probs(plain_model(chat_model, runs.root / "sft"), probe.tokens)
    assert probe.base != log_probs(plain_model(chat_model), probe.tokens)
    assert probe.mismatch(probe.base)

    (server,) = servers_for(spec, outcome)
    fetched = fetch(runs.store, server.stored_keys, runs.root / "fetched")
    command = vllm_command(server, spec, Folders(str(runs.root), str(fetched)), "127.0.0.1", 0)
    model, tokenizer = (command[command.index(option) + 1] for option in ("--model", "--tokenizer"))
    assert tokenizer == model
    served = PeftModel.from_pretrained(plain_model(fetched / model), json.loads(command[-1])["path"])
    assert probe.policy == log_probs(served.requires_grad_(False), probe.tokens)

    export_portfolio(Chosen("demo", spec, sources, outcome, runs.store, runs.root), runs.root / "out")
    (config,) = (runs.root / "out").glob("*/config.json")
    assert probe.policy == log_probs(plain_model(config.parent), probe.tokens)


@pytest.mark.filterwarnings("ignore:.*(tie|embedding)")
@pytest.mark.parametrize(
    ("added", "settings"),
    [
        (0, {"target_modules": ["o_proj", "lm_head"]}),
        (0, {"target_modules": ["embed_tokens"], "use_dora": True}),
        (2, {"modules_to_save": ["embed_tokens", "lm_head"]}),
        (2, {}),
        (2, {"trainable_token_indices": [512, 513]}),
    ],
    ids=["head", "embeddings", "added and trained", "added", "added and trained alone"],
)
def test_an_adapter_may_change_tied_embeddings_and_add_tokens(runs, chat_model, added, settings):
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(chat_model)
    model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(chat_model, tie_word_embeddings=True))
    for part in (model, tokenizer):
        part.save_pretrained(runs.root / "tied")
    model = plain_model(runs.root / "tied")
    assert model.lm_head.weight is model.get_input_embeddings().weight
    tokenizer.add_tokens([f"<new{number}>" for number in range(added)])
    model.resize_token_embeddings(len(tokenizer))
    tokenizer.chat_template = "Tuned: " + tokenizer.chat_template
    tokenizer.save_pretrained(runs.root / "sft")
    save_adapter(model, runs.root / "sft", 0, **settings)

    base = base_of(runs.changed(model={"name": "sft"}))

    tokens = [1, len(tokenizer) - 1, 20, 30, 40]
    assert log_probs(base.view(), tokens).expected == log_probs(model.eval().requires_grad_(False), tokens)
    assert (len(base.tokenizer), base.tokenizer.chat_template) == (len(tokenizer), tokenizer.chat_template)
