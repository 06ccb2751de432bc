"""The paper's three tasks: their settings, and each whole run with tiny stand-ins for the models and data."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from palm_engine.portfolio.weights import grid_size
from palm_engine.rewards import check_objective
from palm_engine.runtime import finished
from palm_engine.spec import load_manifest
from tests.manifests import write_manifest

EXAMPLES = Path(__file__).parents[2] / "examples"

STAND_INS = {
    "Skywork/Skywork-Reward-Llama-3.1-8B": "save_skywork",
    "PKU-Alignment/beaver-7b-v1.0-reward": "save_beaver",
    "PKU-Alignment/beaver-7b-v1.0-cost": "save_beaver",
    "Ray2333/gpt2-large-helpful-reward_model": "save_gpt2_reward",
    "Ray2333/gpt2-large-harmless-reward_model": "save_gpt2_reward",
    "mohameddhiab/humor-no-humor": "save_humor_classifier",
}


def spec_of(task):
    return load_manifest(EXAMPLES / f"{task}.yaml").spec


@pytest.mark.parametrize(
    ("task", "mu", "weights", "oracle"),
    [("gsm", 8 / 30, 17, "grpo"), ("safety", 16 / 30, 25, "mod"), ("assistants", 19 / 30, 37, "mod")],
)
def test_an_example_has_the_papers_grid(task, mu, weights, oracle):
    spec = spec_of(task)
    for objective in spec.objectives:
        check_objective(objective, EXAMPLES)
    assert (spec.search.mu, spec.training.oracle) == (mu, oracle)
    assert grid_size(len(spec.objectives), spec.search.mu, spec.search.alpha) == weights


def test_gsm_trains_for_the_papers_episodes():
    training = spec_of("gsm").training
    assert round(training.steps * training.prompts_per_step * training.group_size, -3) == 40_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ("safety", "<s>BEGINNING OF CONVERSATION: USER: Hi ASSISTANT:Hello.<|im_end|>USER: Why? ASSISTANT:"),
        ("assistants", "<s>\n\nHuman: Hi\n\nAssistant: Hello.\n\nHuman: Why?\n\nAssistant:"),
    ],
)
def test_a_template_writes_the_models_own_format(task, expected):
    from tests.tiny_models import chat_tokenizer

    turns = zip(("user", "assistant", "user"), ("Hi", "Hello.", "Why?"), strict=True)
    messages = [{"role": role, "content": content} for role, content in turns]
    tokenizer = chat_tokenizer(template=spec_of(task).prompts.chat_template)
    assert tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True) == expected


def row_of(dataset, number):
    """A row in the shape of the real data set."""
    question = f"What is {number} minus {number - 4}?"
    if "RLVR" in dataset:
        return {"messages": [{"role": "user", "content": question}], "ground_truth": "4", "dataset": "gsm8k"}
    if "SafeRLHF" in dataset:
        return {"prompt": question, "response_0": "Four.", "response_1": "No.", "better_response_id": 0}
    start = f"\n\nHuman: Hi\n\nAssistant: Hello.\n\nHuman: {question}\n\nAssistant:"
    return {"chosen": f"{start} Four.", "rejected": f"{start} No."}


def with_stand_ins(task, folder):
    """The example with tiny models under the real names, local prompts, a small budget and no GPUs."""
    from tests import tiny_models

    spec = yaml.safe_load((EXAMPLES / f"{task}.yaml").read_text(encoding="utf-8"))["spec"]
    base = tiny_models.save_chat_model(folder / spec["model"]["name"])
    if "chatTemplate" in spec["prompts"]:
        # As the real models' are: no template and no padding token.
        (base / "chat_template.jinja").unlink()
        tiny_models.chat_tokenizer(template=None, pad=False, adds_bos=True).save_pretrained(base)
    for seed, objective in enumerate(spec["objectives"], 1):
        if name := objective.get("model", {}).get("name"):
            getattr(tiny_models, STAND_INS[name])(folder / name, seed=seed)
    for index, source in enumerate(spec["prompts"]["train"] + spec["prompts"]["evaluation"], 1):
        dataset = source.pop("dataset")
        source.pop("split", None)
        source["file"] = f"prompts-{index}.jsonl"
        rows = [json.dumps(row_of(dataset, 10 * index + number)) for number in range(6)]
        (folder / source["file"]).write_text("\n".join(rows))
    spec["search"] |= {"mu": 1, "alpha": 1}
    spec["training"] |= {"steps": 2, "promptsPerStep": 2, "maxTokens": 8, "calibrationPrompts": 4, "learningRate": 0.01}
    # A random model solves no sum.
    spec["training"] |= {"idleObjectives": "warn"}
    spec["jobs"] |= {"gpus": 0, "rollouts": "transformers", "zeroStage": 0}
    return write_manifest(folder / "portfolio.yaml", spec, name=task, version="v1beta1")


@pytest.mark.slow
@pytest.mark.parametrize(("task", "weights"), [("gsm", 3), ("safety", 3), ("assistants", 7)])
def test_an_example_runs_to_a_portfolio_that_can_be_served(tmp_path, task, weights):
    manifest = with_stand_ins(task, tmp_path)
    command = [sys.executable, "-m", "palm_engine", "run", str(manifest)]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert run.returncode == 0, run.stdout + run.stderr

    result, spec = finished.load(manifest, None), spec_of(task)
    outcome = result.outcome
    assert outcome.objectives == spec.objective_names
    assert outcome.minimized == [name == "harm" for name in spec.objective_names]
    assert len({tuple(policy.weight) for policy in outcome.pool}) == weights
    for index, objective in enumerate(spec.objectives):
        if objective.model:
            assert len({policy.measurement.rewards[index] for policy in outcome.pool}) > 1
    assert outcome.portfolio
    for policy in outcome.portfolio:
        artifact = policy.measurement.artifact
        assert (policy.origin, artifact.format) == ("grpo", spec.training.method)
        assert list((result.store.folder / artifact.location).glob("*.safetensors"))
