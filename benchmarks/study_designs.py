"""Designs of a joint run on the study's task, by their exact loss at the corners and at equal shares.

    python -m benchmarks.study_designs FOLDER
    python -m benchmarks.study_designs FOLDER --opposed

The seeds are not the study's. The same command carries on after a stop.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import transformers

from benchmarks.study_runs import RANK, at_weight, merged, train
from benchmarks.study_task import Problem, hub_rewards, made_up_rewards
from palm_engine.records import factors

SEEDS, MORE_SEEDS = (10, 11), (12, 13, 14, 15)
GATES = {
    "own": lambda shares: [*shares],
    "shared": lambda shares: [1.0, *shares],
    "centred": lambda shares: [1.0, *((share * len(shares) - 1) / (len(shares) - 1) for share in shares)],
}


class Design(NamedTuple):
    gates: str | None = "shared"
    """Without gates, each weight has a run of its own."""
    corner_share: float = 0.5
    weights_per_step: int | None = None
    rank: int = RANK
    rate: float = 0.003
    steps: int = 80


DESIGNS = {
    "The baseline": Design(),
    "`cornerShare: 0`": Design(corner_share=0),
    "`cornerShare: 0.8`": Design(corner_share=0.8),
    "No shared factor": Design(gates="own"),
    "Centred gates": Design(gates="centred"),
    "`weightsPerStep: 1`": Design(weights_per_step=1),
    "Rank 16": Design(rank=16),
    "A third of the learning rate": Design(rate=0.001),
    "Three times the learning rate": Design(rate=0.009),
    "A run of 40 steps for each weight": Design(gates=None, steps=40),
    "The same at twice the learning rate": Design(gates=None, steps=40, rate=0.006),
}
FINALISTS = ("The baseline", "`cornerShare: 0.8`", "Centred gates")

OPPOSED_SEEDS = (10, 11, 12)
OPPOSED_DESIGNS = (
    "The baseline",
    "`cornerShare: 0`",
    "Centred gates",
    "A run of 40 steps for each weight",
)


def opposed_rewards():
    """Their correlation is about -0.9, so at equal shares they nearly cancel."""
    first, _, other = made_up_rewards()
    return [first, 0.44 * other - 0.9 * first]


def losses(problem, design, seed):
    """How far the design's policy is from the optimum at each corner, and then at equal shares."""
    weights = [*np.eye(problem.objectives).tolist(), [1 / problem.objectives] * problem.objectives]
    steps, settings = design.steps, {"learningRate": design.rate, "seed": seed, "rank": design.rank}
    if design.gates is None:
        adapters = [train(problem, weight, [steps], **settings)[steps] for weight in weights]
    else:
        with mock.patch.object(factors, "gates", lambda weight: GATES[design.gates]([w / sum(weight) for w in weight])):
            joint = {"cornerShare": design.corner_share, "weightsPerStep": design.weights_per_step}
            run = train(problem, None, [steps], joint=joint, **settings)[steps]
            adapters = [at_weight(run, weight) for weight in weights]
    return [
        float((problem.optimum(weight) - problem.exact(merged(problem, [(1, adapter)]))).mean(axis=0) @ weight)
        for weight, adapter in zip(weights, adapters, strict=True)
    ]


def stored_losses(problem, design, seed):
    file = problem.folder / "designs" / f"{'-'.join(map(str, (problem.objectives, *design, seed)))}.json"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(losses(problem, design, seed)))
    return json.loads(file.read_text())


def cells(by_seed):
    found = np.array(by_seed)
    return " | ".join(", ".join(f"{loss:.2f}" for loss in each) for each in (found[:, :-1].max(axis=1), found[:, -1]))


def print_opposed(folder):
    problem, equal = Problem(folder, opposed_rewards, 2), [0.5, 0.5]
    print("| Opposed objectives | Worst corner | Equal shares |\n|---|--:|--:|")
    for name in OPPOSED_DESIGNS:
        found = [stored_losses(problem, DESIGNS[name], seed) for seed in OPPOSED_SEEDS]
        print(f"| {name} | {cells(found)} |", flush=True)
    base = (problem.optimum(equal) - problem.exact(problem.model)).mean(axis=0) @ equal
    print(f"| The base model | | {base:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="the study's")
    parser.add_argument("--opposed", action="store_true", help="two made-up rewards that nearly cancel")
    args = parser.parse_args()
    folder = args.folder.absolute()
    transformers.utils.logging.disable_progress_bar()
    if args.opposed:
        print_opposed(folder / "opposed")
        return
    problems = [Problem(folder, hub_rewards, count) for count in (2, 3)]
    print("| Design | Worst corner, 2 objectives | Equal shares | Worst corner, 3 objectives | Equal shares |")
    print("|---|--:|--:|--:|--:|")
    for name, design in DESIGNS.items():
        found = [[stored_losses(problem, design, seed) for seed in SEEDS] for problem in problems]
        print(f"| {name} | {' | '.join(map(cells, found))} |", flush=True)
    print("\n| 3 objectives, new seeds | Worst corner | Equal shares |\n|---|--:|--:|")
    for name in FINALISTS:
        found = [stored_losses(problems[1], DESIGNS[name], seed) for seed in MORE_SEEDS]
        print(f"| {name} | {cells(found)} |", flush=True)


if __name__ == "__main__":
    main()
