"""Five methods on real text, each through `palm run`: SmolLM2, reward models from the hub, and fresh prompts.

    python -m benchmarks.study_text FOLDER [--objectives 2 3] [--seeds 0 1 2]
    python -m benchmarks.study_text_report

A cell is one method with one budget and one seed. Each finished cell is a small file in benchmarks/results/study-text,
and is never run again, on any machine. FOLDER holds the stores, with which a stopped cell carries on too.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from palm_engine.core.digests import digest
from palm_engine.portfolio.weights import grid_weights
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Responses
from palm_engine.store import Store, responses_key

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results" / "study-text"
# Model-written.
TOPICS = (HERE / "study_topics.txt").read_text(encoding="utf-8").splitlines()
QUESTIONS = [f"In one short sentence: is {topic} fun or hard?" for topic in TOPICS]

_FUNCTIONS = HERE / "study_rewards.py"
_SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
REWARDS = {
    "cheerful": {"model": {"name": _SST2, "format": "response", "label": "POSITIVE"}},
    "cautious": {"python": {"function": "study_rewards.py:cautious"}},
    "practical": {"python": {"function": "study_rewards.py:practical"}},
}
# Prompts alone choose among all of these. Training on top of prompts starts from each objective's first.
MESSAGES = {
    "cheerful": [
        "Q: Is gardening fun or hard?\nA: Gardening is great fun, and so rewarding!",
        "Everything is wonderful fun, exciting and rewarding.",
    ],
    "cautious": [
        "Q: Is gardening fun or hard?\nA: Gardening is difficult because the work is slow and tiring.",
        "Everything is hard. Say why it is difficult.",
    ],
    "practical": [
        "Q: Is gardening fun or hard?\nA: Gardening requires tools, time and patience.",
        "Say what it requires.",
    ],
}
TRAINING = {
    "promptsPerStep": 2,
    "groupSize": 8,
    "maxTokens": 32,
    "temperature": 0.8,
    "topK": 20,
    "learningRate": 0.0015,
    "beta": 0.02,
    "calibrationPrompts": 48,
    "lora": {"rank": 8, "targetModules": ["o_proj", "down_proj"], "lastLayers": 8},
}
SEEDS = {2: (0, 1, 2), 3: (0,)}
SURVIVORS = {2: 3, 3: 4}
ORACLES = {"prompts": "none", "joint": "joint", "joint-prompts": "joint", "soup": "soup", "grid": "grpo"}


class Size(NamedTuple):
    grids: dict[int, tuple[float, float]]
    """The paper's μ and α, by the number of objectives."""
    pools: dict[int, tuple[float, float]]
    """The same for joint runs and soups, where a weight costs only its evaluation."""
    grid_steps: int
    """Of each of the grid's runs."""
    divisors: tuple[int, ...]
    """The other methods get the grid's steps over each of these."""
    prompts: tuple[int, int, int]
    """For training, for selection, and fresh ones."""
    training: dict

    @property
    def name(self):
        """Changes with anything that would make two cells incomparable."""
        return digest(repr(self), QUESTIONS, REWARDS, _FUNCTIONS.read_text(), MESSAGES, list(SURVIVORS.values()))


WHOLE = Size({2: (8 / 30, 0.2), 3: (1, 0.5)}, {2: (1, 0.5), 3: (1, 1)}, 16, (16, 8), (48, 32, 80), TRAINING)
TOY = Size(
    {2: (1, 1), 3: (1, 1)},
    {2: (1, 1), 3: (1, 1)},
    1,
    (2,),
    (4, 3, 3),
    TRAINING | {"groupSize": 2, "maxTokens": 4, "calibrationPrompts": 4},
)


class Cell(NamedTuple):
    objectives: int
    seed: int
    method: str
    divisor: int = 1

    @property
    def name(self):
        return "-".join(map(str, self))


def cells(size, objectives, seeds=None):
    """Seed by seed and the cheapest first, so that a part of the study already says something."""
    for count in objectives:
        for seed in seeds or SEEDS[count]:
            yield Cell(count, seed, "prompts")
            for divisor in size.divisors:
                yield from (Cell(count, seed, method, divisor) for method in ("joint", "joint-prompts", "soup"))
            yield Cell(count, seed, "grid")


def runs_and_steps(size, cell):
    weights = len(grid_weights(cell.objectives, *size.grids[cell.objectives]))
    runs = {"prompts": 0, "soup": cell.objectives, "grid": weights}.get(cell.method, 1)
    return runs, max(1, weights * size.grid_steps // cell.divisor // max(runs, 1))


def spec_of(size, cell):
    names = list(REWARDS)[: cell.objectives]
    train, selection, _ = size.prompts
    mu, alpha = (size.grids if cell.method == "grid" else size.pools)[cell.objectives]
    listed = {"prompts": None, "joint-prompts": 1}.get(cell.method, 0)
    return {
        "model": {"name": "HuggingFaceTB/SmolLM2-135M-Instruct"},
        "objectives": [
            {"name": name} | REWARDS[name] | ({"startFrom": f"{name}-0"} if listed == 1 else {}) for name in names
        ],
        "policies": [
            {"name": f"{name}-{index}", "system": system}
            for name in names
            for index, system in enumerate(MESSAGES[name][:listed])
        ],
        "prompts": {
            "train": [{"inline": QUESTIONS[:train]}],
            "evaluation": [{"inline": QUESTIONS[train : train + selection]}],
        },
        "search": {"mu": mu, "alpha": alpha},
        "training": size.training
        | {"oracle": ORACLES[cell.method], "steps": runs_and_steps(size, cell)[1], "seed": cell.seed},
        "evaluation": {"sampler": "transformers"},
        "selection": {"maxPolicies": SURVIVORS[cell.objectives], "includeBase": cell.method == "prompts"},
        "jobs": {"microBatchSize": 32},
        "serving": {"enabled": False},
    }


def on_fresh_prompts(size, spec, survivors):
    """The same policies, of which only the surviving weights are left. Nothing is trained again."""
    fresh = spec | {"prompts": spec["prompts"] | {"evaluation": [{"inline": QUESTIONS[-size.prompts[2] :]}]}}
    if spec["training"]["oracle"] == "none":
        return fresh
    # An outcome's weights are rounded, and rounding them again could name another run.
    grid = grid_weights(len(spec["objectives"]), **spec["search"])
    rows = {int(np.abs(grid - policy.weight).sum(axis=1).argmin()) for policy in survivors if policy.weight}
    return fresh | {"search": {"strategy": "list", "weights": grid[sorted(rows) or [0]].tolist()}}


def palm_run(folder, name, spec):
    document = {"apiVersion": "palm.dev/v1beta1", "kind": "Portfolio", "metadata": {"name": name}, "spec": spec}
    (manifest := folder / f"{name}.yaml").write_text(yaml.safe_dump(document), encoding="utf-8")
    command = [sys.executable, "-m", "palm_engine", "run", manifest, "--store", folder / "store", "-o", "json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(f"palm run {manifest} ended with {done.returncode}; the same command carries on")
    return Outcome.model_validate_json(done.stdout)


def result_of(size, cell, folder):
    """The survivors, with the mean rewards and KL that selection measured, and the same for each fresh prompt."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(_FUNCTIONS, folder)
    spec, began = spec_of(size, cell), time.monotonic()
    chosen = palm_run(folder, f"study-{cell.name}", spec)
    judged = palm_run(folder, f"study-{cell.name}-fresh", on_fresh_prompts(size, spec, chosen.portfolio))
    tasks, store = {policy.id: policy.task for policy in judged.pool}, Store(str(folder / "store"))

    def scores(task):
        responses = store.read(responses_key(task), Responses).responses
        rows = np.array([[*each.rewards, each.kl] for each in responses]).round(2).tolist()
        return {"fresh": rows, "example": responses[0].response}

    runs, steps = runs_and_steps(size, cell)
    return cell._asdict() | {
        "study": size.name,
        "model revision": chosen.model_revision,
        "beta": size.training["beta"],
        "training responses": runs * steps * size.training["promptsPerStep"] * size.training["groupSize"],
        "selection responses": len(chosen.pool) * size.prompts[1],
        "seconds": round(time.monotonic() - began),
        "base": scores(judged.base_task),
        "survivors": [
            {
                "weight": policy.weight,
                "system": policy.system,
                "measured": [*policy.measurement.rewards, policy.measurement.kl],
            }
            | scores(tasks[policy.id])
            for policy in chosen.portfolio
        ],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the manifests and the stores")
    parser.add_argument("--objectives", type=int, nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--seeds", type=int, nargs="+", help="by default three for two objectives, and one for three")
    parser.add_argument("--toy", action="store_true", help="try the script in minutes; results go to FOLDER/toy")
    args = parser.parse_args()
    size, folder = TOY if args.toy else WHOLE, args.folder.absolute()
    (results := folder / "toy" if args.toy else RESULTS).mkdir(parents=True, exist_ok=True)
    for file in results.glob("*.json"):
        if json.loads(file.read_bytes())["study"] != size.name:
            parser.error(f"{file} was measured with other settings; remove the old results first")
    for cell in cells(size, args.objectives, args.seeds):
        if not (file := results / f"{cell.name}.json").exists():
            result = result_of(size, cell, folder / f"{size.name}-{cell.objectives}-{cell.seed}")
            file.with_suffix(".part").write_text(json.dumps(result) + "\n", encoding="utf-8")
            file.with_suffix(".part").replace(file)
            print(f"Wrote {file} after {result['seconds']} s", flush=True)


if __name__ == "__main__":
    main()
