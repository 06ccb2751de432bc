"""The host's cost of sampling, on a model with 36 blocks that are too thin to cost any arithmetic.

    python -m benchmarks.sampling evaluation [--adapters 8] [--samplers transformers vllm]
    python -m benchmarks.sampling training [--steps 3]

A GPU removes the arithmetic and leaves this cost. Times are CPU seconds of the process and its children.
"""

import argparse
import tempfile
import time
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import peft
import psutil
import torch
import transformers
from datasets import Dataset

from palm_engine.generation.base import base_model
from palm_engine.generation.imports import import_trl_without_vllm
from palm_engine.generation.machine import keep_freed_memory
from palm_engine.generation.models import Source
from palm_engine.generation.policies import inspect
from palm_engine.generation.sampling import Decoding
from palm_engine.generation.vllm_sampler import release_engine, sampler_for
from palm_engine.training.layout import Layout
from tests.tasks import making
from tests.tiny_models import chat_tokenizer
from tests.training.runs import Runs, tiny_document

PROMPTS, TOKENS = 256, 128


def thin_runs(root):
    # One head of 32 is the least that vLLM's CPU build takes.
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 1, "num_key_value_heads": 1}
    config = transformers.Qwen2Config(vocab_size=512, num_hidden_layers=36, max_position_embeddings=256, **sizes)
    torch.manual_seed(0)
    transformers.Qwen2ForCausalLM(config).save_pretrained(root / "model")
    chat_tokenizer().save_pretrained(root / "model")
    training = {"promptsPerStep": 8, "groupSize": 8, "maxTokens": TOKENS, "rewardScale": "raw", "learningRate": 1e-5}
    runs = Runs(tiny_document(root / "model"), root, str(root / "store"))
    return runs.changed(training=training | {"lora": {"rank": 16, "lastLayers": None}})


def cpu_seconds():
    return time.process_time() + sum(sum(each.cpu_times()[:4]) for each in psutil.Process().children(recursive=True))


def evaluation(runs, adapters, samplers):
    base, policies = base_model(runs.workspace(), runs.sources.model), []
    for number in range(adapters):
        config = peft.LoraConfig(r=16, lora_alpha=1, target_modules="all-linear", init_lora_weights=False)
        peft.get_peft_model(base.view(), config).save_pretrained(runs.root / str(number))
        policies.append([(1.0, inspect(Source(str(runs.root / str(number)))))])
    prompts = [tuple(row) for row in torch.randint(8, 512, (PROMPTS, 20)).tolist()]
    seeds, decoding = [(row,) for row in range(PROMPTS)], Decoding(TOKENS, stop_ids=[])

    print(f"| {adapters} adapters × {PROMPTS} prompts × {TOKENS} tokens | CPU time |\n|---|--:|")
    for name in samplers:
        sampler, started = sampler_for(runs.changed(evaluation={"sampler": name}).workspace(), base), cpu_seconds()
        tokens = sum(
            len(each.token_ids) for one in sampler.sample(policies, prompts, seeds, decoding, int) for each in one
        )
        seconds = cpu_seconds() - started
        release_engine()
        assert tokens == adapters * PROMPTS * TOKENS
        print(f"| `{name}` | {seconds:.0f} s |", flush=True)


def training(runs, steps):
    import_trl_without_vllm()
    from trl import GRPOConfig, GRPOTrainer

    from palm_engine.training.grpo import build_trainer

    runs = runs.changed(training={"steps": steps}, evaluation={"maxTokens": 1})
    runs.do(runs.tasks.base())
    workspace = runs.workspace()
    base = base_model(workspace, runs.sources.model)
    own = build_trainer(workspace, making(runs.tasks.trained((1, 1))).run, base, Layout(), workspace.scratch)
    same = ["max_steps", "learning_rate", "per_device_train_batch_size", "gradient_accumulation_steps", "beta", "bf16"]
    same += ["num_generations", "max_completion_length", "gradient_checkpointing", "use_cpu", "output_dir"]
    same += ["save_strategy", "report_to", "disable_tqdm"]
    questions = runs.document["prompts"]["train"][0]["inline"] * steps
    plain = GRPOTrainer(
        model=transformers.AutoModelForCausalLM.from_pretrained(base.source.name, dtype=base.dtype),
        reward_funcs=lambda completions, **_: [len(str(each)) for each in completions],
        train_dataset=Dataset.from_dict({"prompt": [[{"role": "user", "content": text}] for text in questions]}),
        peft_config=peft.LoraConfig(task_type="CAUSAL_LM", r=16, lora_alpha=32, target_modules="all-linear"),
        args=GRPOConfig(**{name: getattr(own.args, name) for name in same}),
    )
    print(f"| 64 responses × {TOKENS} tokens | CPU time for a step |\n|---|--:|")
    for name, trainer in (("Plain TRL", plain), ("PALM", own)):
        started = cpu_seconds()
        with redirect_stdout(StringIO()):
            trainer.train()
        print(f"| {name} | {(cpu_seconds() - started) / steps:.1f} s |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("evaluation", "training"))
    parser.add_argument("--adapters", type=int, default=8)
    parser.add_argument("--samplers", nargs="+", default=["transformers", "vllm"])
    parser.add_argument("--steps", type=int, default=3)
    args = parser.parse_args()
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as folder:
        runs = thin_runs(Path(folder))
        if args.part == "evaluation":
            evaluation(runs, args.adapters, args.samplers)
        else:
            training(runs, args.steps)


if __name__ == "__main__":
    main()
