"""Each oracle and search at equal total steps of real GRPO, with rewards from real models and the exact optimum.

    python -m benchmarks.study FOLDER [--objectives 2 3] [--seeds 0 1 2]
    python -m benchmarks.study_report FOLDER

Each portfolio gives one file, and the same command carries on after a stop.
"""

import argparse
import functools
import itertools
import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import transformers

from benchmarks.study_runs import at_weight, lattice, merged, train
from benchmarks.study_task import Problem, hub_rewards
from palm_engine.plan.pool import better_ones
from palm_engine.plan.runs import Run
from palm_engine.policies import Trained
from palm_engine.policies.names import canonical
from palm_engine.portfolio.adaptive import propose
from palm_engine.portfolio.assessment import estimate
from palm_engine.portfolio.dispatch import select
from palm_engine.portfolio.gaps import certified_gap, contradiction, pool_gap
from palm_engine.portfolio.scale import Scale
from palm_engine.portfolio.selection import select_exact
from palm_engine.portfolio.weights import grid_weights, uniform_weights
from palm_engine.records.reports import Measurement
from palm_engine.tasks import Evaluate


class Sizes(NamedTuple):
    grid: tuple[float, float]
    """μ and α."""
    survivors: int
    adaptive_runs: int
    mesh: int
    """Gaps are found at every weight whose shares are multiples of one over this."""


SIZES = {2: Sizes((8 / 30, 0.2), 3, 6, 100), 3: Sizes((1, 0.5), 6, 10, 24)}
# The steps of each of the grid's runs. Every method gets as many in all.
GRID_STEPS = (32, 16, 8, 4, 2)
FULL, QUARTER = 32, 8
METHODS = ("joint", "soup", "uniform", "adaptive", "grid", "refined")
REFINING_SHARE = 0.25
RESAMPLES = 200


def rate(steps):
    """By the run's length alone, whichever method it is for. See study_designs.py."""
    return 0.006 if steps <= 40 else 0.003


class Policy:
    def __init__(self, problem, seed, weight, parts):
        self.weight, self._problem, self._model = weight, problem, merged(problem, parts)
        # Its value vector on each held-out prompt, from one response.
        self.measured = problem.measured(self._model, seed)

    @functools.cached_property
    def exact(self):
        """Its expected value vector on each fresh prompt."""
        return self._problem.exact(self._model)


class Truth:
    """The best possible policy at each weight of the mesh."""

    def __init__(self, problem):
        self.weights = lattice(problem.objectives, SIZES[problem.objectives].mesh)
        by_prompt = np.array([problem.optimum(weight) for weight in self.weights])
        self.best = np.einsum("wpd,wd->wp", by_prompt, self.weights)
        self.front = by_prompt.mean(axis=1)
        self.scale = Scale.of(self.front)

    def losses(self, served):
        """For each weight and fresh prompt, from the value vectors (weights, prompts, objectives) that it is served."""
        return self.best - np.einsum("wpd,wd->wp", served, self.weights)

    @functools.cached_property
    def floor(self):
        """The gap of the best portfolio of this size from optimal policies."""
        scaled, size = self.scale.apply(self.front), SIZES[len(self.front[0])].survivors
        return pool_gap(scaled, select_exact(scaled, max_policies=size).chosen).delta


class Case:
    """One problem and one seed. A run is trained once, and gives its earlier steps to whichever method asks."""

    def __init__(self, problem, truth, seed):
        self.problem, self.truth, self.seed, self.sizes = problem, truth, seed, SIZES[problem.objectives]
        self.grid = grid_weights(problem.objectives, *self.sizes.grid).tolist()
        self.corners = np.eye(problem.objectives).tolist()
        self._runs = {}

    def adapter(self, weight, steps):
        key = weight and tuple(canonical(weight)), rate(steps)
        if steps not in self._runs.get(key, ()):
            self._runs[key] = train(self.problem, weight, range(1, steps + 1), learningRate=rate(steps), seed=self.seed)
        return self._runs[key][steps]

    def policy(self, weight, parts):
        return Policy(self.problem, self.seed, weight, parts)

    def separate(self, weights, steps):
        return [self.policy(weight, [(1, self.adapter(weight, steps))]) for weight in weights]

    def adaptive(self, total):
        pool, count, most = [], self.problem.objectives, self.sizes.adaptive_runs
        while True:
            weights = np.array([policy.weight for policy in pool]).reshape(-1, count)
            proposal = propose(
                weights, means(pool).reshape(-1, count), max_runs=most, max_policies=self.sizes.survivors
            )
            if not len(proposal.weights):
                return pool
            pool += self.separate([list(map(float, weight)) for weight in proposal.weights], total // most)

    def soup(self, total):
        experts = [self.adapter(corner, total // len(self.corners)) for corner in self.corners]
        return [self.policy(weight, list(zip(weight, experts, strict=True))) for weight in self.grid]

    def joint(self, total):
        run = self.adapter(None, total)
        return [self.policy(weight, [(1, at_weight(run, weight))]) for weight in self.grid]

    def refined(self, total):
        """The pool and its survivors, by the plan's own rule. Further training keeps the joint run's rate."""
        steps = max(1, round(total * REFINING_SHARE / self.sizes.survivors))
        first = total - steps * self.sizes.survivors
        pool, run = self.joint(first), self.adapter(None, first)
        chosen = self.chosen(pool)
        for weight in [pool[row].weight for row in chosen]:
            further = train(self.problem, weight, [steps], run, learningRate=rate(first), seed=self.seed)
            pool.append(self.policy(weight, [(1, further[steps])]))
        runs = [
            Run(
                Evaluate.model_construct(recipe=Trained(id=str(row), weight=each.weight)),
                Measurement.model_construct(values=values),
            )
            for row, (each, values) in enumerate(zip(pool, means(pool).tolist(), strict=True))
        ]
        rivals = {str(row): rival for row, rival in zip(chosen, runs[len(self.grid) :], strict=True)}
        return pool, [int(run.id) for run in better_ones([runs[row] for row in chosen], rivals, runs, "pool")]

    def chosen(self, pool, adaptive=False):
        scale = Scale.of(means(pool))
        weights = scale.from_training([policy.weight for policy in pool])
        settings = {"adaptive": adaptive, "max_policies": self.sizes.survivors}
        return list(select(scale.apply(means(pool)), range(len(pool)), weights, **settings).chosen)

    def result(self, method, grid_steps):
        total = grid_steps * len(self.grid)
        if method == "refined":
            pool, chosen = self.refined(total)
        else:
            weights = {"grid": self.grid, "uniform": uniform_weights(len(self.corners), self.sizes.survivors).tolist()}
            if method in weights:
                pool = self.separate(weights[method], total // len(weights[method]))
            else:
                pool = {"joint": self.joint, "soup": self.soup, "adaptive": self.adaptive}[method](total)
            chosen = self.chosen(pool, method == "adaptive")
        served = self.served(pool, chosen)
        # Checking what PALM states takes the exact values of the whole pool, which is slow.
        stated = self.stated(pool, chosen, served) if grid_steps in (FULL, QUARTER) else {}
        return {"steps": total, "floor": self.truth.floor, **self.judged(served), **stated}

    def served(self, pool, chosen):
        """Each weight is routed by what was measured, and gets that survivor's exact values."""
        exact = np.array([pool[row].exact for row in chosen])
        return exact[(self.truth.weights @ means(pool)[chosen].T).argmax(axis=1)]

    def judged(self, served):
        """In the scale of the true front, which is the same for every method."""
        weights = self.truth.weights
        losses = self.truth.losses(served) / (weights @ self.truth.scale.range)[:, None]
        prompts = losses.shape[1]
        counts = np.random.default_rng(0).multinomial(prompts, [1 / prompts] * prompts, RESAMPLES)
        return {
            "gap": losses.mean(axis=1).max(),
            "mean gap": losses.mean(),
            "corner gap": losses.mean(axis=1)[weights.max(axis=1) == 1].max(),
            "gap over prompts": np.percentile((losses @ counts.T / prompts).max(axis=0), [2.5, 97.5]).tolist(),
        }

    def stated(self, pool, chosen, served):
        """The gaps that PALM states and the true ones that they stand for, in the scale of its own pool."""
        weights, scale = self.truth.weights, Scale.of(means(pool))
        units, values, rows = weights @ scale.range, scale.apply(means(pool)), range(len(pool))
        trained = scale.from_training([policy.weight for policy in pool])
        best = (weights @ np.array([policy.exact.mean(axis=0) for policy in pool]).T).max(axis=1)
        by_prompt = scale.apply_to_scores([policy.measured for policy in pool])
        return {
            "true to any": (self.truth.losses(served).mean(axis=1) / units).max(),
            "true to pool": ((best - (served.mean(axis=1) * weights).sum(axis=1)) / units).max(),
            "pool gap": pool_gap(values, chosen).delta,
            "gap bound": estimate(by_prompt, list(map(str, rows)), chosen)[0].bound.delta,
            "certified gap": certified_gap(values, chosen, rows, trained).delta,
            "contradiction": contradiction(values, rows, trained),
        }


def means(pool):
    return np.array([policy.measured.mean(axis=0) for policy in pool])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the model, the rewards' scores and the results")
    parser.add_argument("--objectives", type=int, nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args()
    transformers.utils.logging.disable_progress_bar()
    problems = {count: Problem(args.folder.absolute(), hub_rewards, count) for count in args.objectives}
    truths = {count: Truth(problem) for count, problem in problems.items()}
    (folder := args.folder / "results").mkdir(exist_ok=True)
    for seed, count in itertools.product(args.seeds, problems):
        case = Case(problems[count], truths[count], seed)
        # The longest runs come first, so that none is trained twice.
        for steps, method in itertools.product(GRID_STEPS, args.methods):
            file = folder / f"{count}-{seed}-{method}-{steps}.json"
            if not file.exists() and (method != "refined" or steps == QUARTER):
                key = {"objectives": count, "seed": seed, "method": method, "grid steps": steps}
                file.write_text(json.dumps(key | case.result(method, steps)))
                print(f"Wrote {file.name} after {time.process_time():.0f} s of CPU time", flush=True)


if __name__ == "__main__":
    main()
