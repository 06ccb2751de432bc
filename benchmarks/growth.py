"""The CPU time of `palm run` itself as the weights grow, and of `palm validate` as the steps do.

    python -m benchmarks.growth

The worker makes up its scores, so nothing is trained, and its own time is not counted.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.manifests import spec_document, write_manifest

WEIGHTS, PROMPTS = (20, 200, 2000), 200
PALM = """
import resource, sys
from functools import partial
from palm_engine.cli import main, run
if sys.argv[1] == "run":
    from tests.local.scored_worker import COMMAND
    run.execute = partial(run.execute, worker=COMMAND)
code, used = main(), resource.getrusage(resource.RUSAGE_SELF)
print(used.ru_utime + used.ru_stime)
sys.exit(code)
"""


def cpu_seconds(command, folder, weights, steps=200):
    prompts = {"train": [{"inline": ["Say it"]}], "evaluation": [{"inline": [f"Why {n}?" for n in range(PROMPTS)]}]}
    spec = spec_document(3, model={"name": "model"}, prompts=prompts, selection={"maxPolicies": 4})
    spec |= {"search": {"strategy": "random", "maxRuns": weights}, "training": {"oracle": "joint", "steps": steps}}
    arguments = [sys.executable, "-c", PALM, command, write_manifest(folder / "demo.yaml", spec)]
    return float(subprocess.run(arguments, capture_output=True, text=True, check=True).stdout.split()[-1])


def main():
    with tempfile.TemporaryDirectory() as name:
        (model := Path(name, "model")).mkdir()
        (model / "config.json").write_text('{"model_type": "llama"}')
        (model / "tokenizer_config.json").write_text('{"chat_template": "{{ messages }}"}')
        (model / "model.safetensors").write_text("parameters")
        for weights in reversed(WEIGHTS):
            shutil.rmtree(Path(name, ".palm"), ignore_errors=True)
            seconds = cpu_seconds("run", Path(name), weights)
            print(
                f"palm run, {weights:,} weights: {seconds:.1f} s, {1000 * seconds / weights:.0f} ms a weight",
                flush=True,
            )
        # These made-up runs have no record of their calibration, so their names are guessed, which is the slow way.
        for steps in (201, 100_000):
            print(f"palm validate, {steps:,} steps: {cpu_seconds('validate', Path(name), WEIGHTS[0], steps):.2f} s")


if __name__ == "__main__":
    main()
