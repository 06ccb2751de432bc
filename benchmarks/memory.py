"""`palm validate`'s estimate of training memory, beside the peak resident size of real runs on the CPU.

python -m benchmarks.memory
"""

import os
import subprocess
import tempfile
from pathlib import Path

import transformers

from palm_engine.generation.base import base_model
from palm_engine.generation.tokenizing import training_prompts
from palm_engine.inputs.feasibility import assess
from palm_engine.inputs.memory import GIB
from tests.tiny_models import chat_tokenizer
from tests.training.runs import Runs, tiny_document

SIZES = {"hidden_size": 512, "intermediate_size": 1792, "num_hidden_layers": 12, "num_attention_heads": 8}
CASES = {
    "LoRA": {},
    "LoRA, gradient checkpointing": {"jobs": {"gradientCheckpointing": True}},
    "Full, micro-batches of 8": {"training": {"method": "full"}, "jobs": {"microBatchSize": 8}},
}


def peak_bytes(runs):
    runs.do(runs.tasks.base())
    with runs.start_worker(runs.tasks.trained((1, 1)), stderr=subprocess.DEVNULL) as worker:
        said = worker.stdout.read()
        _, code, usage = os.wait4(worker.pid, 0)
    assert code == 0, said
    return usage.ru_maxrss * 1024


def main():
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        config = transformers.LlamaConfig(vocab_size=512, num_key_value_heads=2, **SIZES)
        transformers.LlamaForCausalLM(config).save_pretrained(root / "model")
        chat_tokenizer().save_pretrained(root / "model")
        # Prompts that share no start, so that the loss has no tokens to save.
        prompts = [f"{number} {'rain ' * 30}" for number in range(64)]
        usual = Runs(tiny_document(root / "model"), root, str(root / "store")).changed(
            prompts={"train": [{"inline": prompts}], "evaluation": [{"inline": ["Why?", "How?"]}]},
            training={"steps": 2, "promptsPerStep": 8, "groupSize": 2, "rewardScale": "raw", "learningRate": 1e-4},
        )
        print("| Run | Estimate | Measured | Ratio |\n|---|--:|--:|--:|")
        for name, changes in CASES.items():
            runs = usual.changed(training={"lora": {"lastLayers": None, "rank": 16}}).changed(**changes)
            workspace = runs.workspace()
            kept = training_prompts(workspace, base_model(workspace, runs.sources.model), runs.sources).kept
            needs = assess(workspace.spec, lambda *_: config.to_dict(), max(len(each.token_ids) for each in kept))
            estimate, measured = sum(needs.memory["training"].values()), peak_bytes(runs)
            print(f"| {name} | {estimate / GIB:.2f} GiB | {measured / GIB:.2f} GiB | {estimate / measured:.2f} |")


if __name__ == "__main__":
    main()
