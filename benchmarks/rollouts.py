"""A training step with real vLLM, beside the code of commit ab5f343 and plain TRL.

    python -m benchmarks.rollouts thin [--steps 2] [--objectives 2 3 4]
    python -m benchmarks.rollouts smollm2 [--steps 1] [--objectives 2]
    python -m benchmarks.rollouts bytes

`thin` has a 7B model's 28 blocks, too thin to cost any arithmetic, so it times the host's work, which a GPU does not
remove. Each run is a process of its own with a colocated vLLM, and PALM's is the worker that `palm run` starts. Times
are CPU seconds of that process and its children, on one thread, after a first step that is not counted.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import peft
import psutil
import torch
import transformers

from palm_engine.spec import Lora, parse_spec
from palm_engine.training.draws import row_weights
from palm_engine.training.lora import lora_config
from tests.tiny_models import chat_tokenizer
from tests.training.runs import TOPICS, Runs

REPOSITORY, EARLIER = Path(__file__).resolve().parents[1], "ab5f343"
PATTERNS = {"vowels": "[aeiou]", "capitals": "[A-Z]", "spaces": " ", "stops": "[.,]"}
QWEN_7B = {"hidden_size": 3584, "intermediate_size": 18944, "num_attention_heads": 28, "num_key_value_heads": 4}
# One head of 32 is the least that vLLM's CPU build takes.
THIN = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 1, "num_key_value_heads": 1}
# vLLM's CPU build compiles no model that takes adapters, so none is compiled. All get the same cache.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "TORCH_COMPILE_DISABLE": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


def document(model, objectives, **training):
    """Where `training` does not say otherwise, a step has the default 8 prompts and 8 responses to each."""
    rewards = [
        {"name": name, "builtin": {"name": "regex", "options": {"pattern": pattern, "count": 100}}}
        for name, pattern in list(PATTERNS.items())[:objectives]
    ]
    prompts = {
        "train": [{"inline": [f"Tell me about {topic}." for topic in TOPICS]}],
        "evaluation": [{"inline": [f"What is {topic}?" for topic in TOPICS]}],
        "maxTokens": 64,
    }
    return {
        "model": {"name": str(model)},
        "objectives": rewards,
        "prompts": prompts,
        "search": {"strategy": "adaptive"},
        "training": {"rewardScale": "raw"} | training,
        "jobs": {"gpus": 0, "rollouts": "vllm-colocate"},
    }


def thin_settings(root):
    config = transformers.Qwen2Config(vocab_size=512, num_hidden_layers=28, max_position_embeddings=256, **THIN)
    torch.manual_seed(0)
    transformers.Qwen2ForCausalLM(config).save_pretrained(root / "model")
    chat_tokenizer().save_pretrained(root / "model")
    return root / "model", {"maxTokens": 64, "lora": {"rank": 2}}


def smollm2_settings(_):
    """A small adapter and a small step, as one core must do the arithmetic."""
    lora = {"rank": 8, "alpha": 16, "lastLayers": 8, "targetModules": ["o_proj", "down_proj"]}
    return "HuggingFaceTB/SmolLM2-135M-Instruct", {"maxTokens": 16, "groupSize": 2, "lora": lora}


def cpu_seconds(process):
    total = 0.0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(each.cpu_times()[:4])
    return total


def step_seconds(child, steps):
    """The child reports its steps as a worker does. It is ended after the last."""
    process, marks = psutil.Process(child.pid), {}
    for line in child.stdout:
        if line.startswith('{"progress": ["training"'):
            marks[json.loads(line)["progress"][1]] = cpu_seconds(process)
        if steps + 1 in marks:
            break
    else:
        sys.exit(f"{child.args} ended before its last step")
    child.kill()
    child.wait()
    return (marks[steps + 1] - marks[1]) / steps


def palm(root, spec, log):
    runs = Runs(spec, root, tempfile.mkdtemp(dir=root))
    is_joint = spec["training"]["oracle"] == "joint"
    task = runs.tasks.joint() if is_joint else runs.tasks.trained([1] * len(spec["objectives"]))
    return runs.start_worker(task, stderr=log, env=os.environ | ENVIRONMENT | {"TMPDIR": str(root)})


def baseline(name, root, spec, log):
    """That version's tests hold what TRL's vLLM needs on a CPU."""
    if not (source := root / EARLIER).exists():
        source.mkdir()
        archive = subprocess.check_output(["git", "archive", EARLIER, "palm_engine", "tests/training"], cwd=REPOSITORY)
        subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    paths = {"PYTHONPATH": os.pathsep.join([str(source), str(source / "tests/training/cpu_vllm")])}
    script = Path(__file__).with_name("rollouts_baselines.py")
    command = [sys.executable, "-P", script, name, json.dumps(spec), tempfile.mkdtemp(dir=root)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=log, text=True, env=os.environ | ENVIRONMENT | paths
    )


def times(root, settings, steps, counts):
    model, training = settings(root)

    def seconds(start, objectives, oracle):
        # One step more, so that the last that is timed is not also the run's last.
        spec = document(model, objectives, oracle=oracle, steps=steps + 2, **training)
        return step_seconds(start(root, spec, sys.stderr), steps)

    print("| Step | CPU time | Against PALM's plain step |\n|---|--:|--:|")
    plain = seconds(palm, 2, "grpo")
    print(f"| PALM, plain | {plain:.1f} s | |", flush=True)
    joint = [("PALM", palm), (EARLIER, partial(baseline, "palm"))]
    rows = [(f"{name}, joint, {count} objectives", start, count, "joint") for count in counts for name, start in joint]
    for label, *run in (*rows, ("Plain TRL", partial(baseline, "trl"), 2, "grpo")):
        taken = seconds(*run)
        print(f"| {label} | {taken:.1f} s | {taken / plain:.2f} |", flush=True)


def bytes_moved(counts):
    """In bfloat16, with the default adapter and step. The tensors have shapes and no memory."""
    print(f"| Objectives | Weights | {EARLIER} | Sent to vLLM | Copied into its slots | Share |\n" + "|--:" * 6 + "|")
    for count in counts:
        spec = parse_spec(document("Qwen/Qwen2.5-7B", count, oracle="joint"))
        with torch.device("meta"):
            model = transformers.Qwen2ForCausalLM(
                transformers.Qwen2Config(vocab_size=152_064, num_hidden_layers=28, **QWEN_7B)
            )
            whole = 2 * model.num_parameters()
            adapted = peft.get_peft_model(model, lora_config(Lora(), model, factors=spec.trained_rank // Lora().rank))
        adapter = 2 * adapted.get_nb_trainable_parameters()[0]
        weights = max(len(set(row_weights(spec, step))) for step in range(spec.training.steps))
        sizes = " | ".join(f"{size / 1e9:.3g} GB" for size in (weights * whole, adapter, weights * adapter))
        print(f"| {count} | {weights} | {sizes} | {(1 + weights) * adapter / (weights * whole):.1%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["thin", "smollm2", "bytes"])
    parser.add_argument("--steps", type=int, default=2, help="to time in each run")
    parser.add_argument("--objectives", type=int, nargs="+", default=[2, 3, 4], choices=[2, 3, 4])
    args = parser.parse_args()
    if args.what == "bytes":
        bytes_moved(args.objectives)
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as root:
        times(Path(root), thin_settings if args.what == "thin" else smollm2_settings, args.steps, args.objectives)


if __name__ == "__main__":
    main()
