"""How often the gap bound holds, how wide it is beside a plain bootstrap, what rounds save, and what it costs.

python -m benchmarks.bound [coverage] [hard] [rounds] [speed] [--trials 200] [--data ../shared/data]
"""

import argparse
import multiprocessing
import resource
import time
from pathlib import Path

import numpy as np

import palm_engine
from benchmarks import bound_pools as pools
from palm_engine.portfolio.bound import bound_leads, comparable_means, largest_bound, served_corners
from palm_engine.portfolio.rounds import Rounds, next_round
from palm_engine.portfolio.scale import Scale
from palm_engine.portfolio.selection import select_quickly
from palm_engine.portfolio.weights import random_weights

PARTS = ("coverage", "hard", "rounds", "speed")
DRAWS = 1_000


def choose(pool, scores):
    """The scaled scores, the scaled truth, and the survivors."""
    means = comparable_means(scores)
    scale = Scale.of(means) if pool.is_scaled else Scale.identity(means.shape[1])
    values = scale.apply(means)
    chosen = np.array(select_quickly(values - np.minimum(values.min(axis=0), 0), pool.size))
    return scale.apply_to_scores(scores), scale.apply_to_scores(pool.truth), chosen


def leads(values, weights, serving):
    return weights @ values.T - (weights * values[serving]).sum(axis=1, keepdims=True)


def true_gap(scores, truth, chosen):
    weights, places = served_corners(scores[chosen].mean(axis=1), 1)
    return leads(truth, weights, chosen[places]).max()


def plain_bound(scores, chosen, rng):
    """Each lead plus q standard errors: the 95% quantile of the largest studentised lead that could be the worst."""
    policies, prompts, objectives = scores.shape
    means = scores.mean(axis=1)
    weights, places = served_corners(means[chosen], 1)
    measured = leads(means, weights, chosen[places])
    factor = (scores - means[:, None]).transpose(0, 2, 1).reshape(-1, prompts) / prompts
    if len(factor) < prompts:
        variances, axes = np.linalg.eigh(factor @ factor.T)
        factor = axes * np.sqrt(variances.clip(min=0))
    draws = (factor @ rng.standard_normal((factor.shape[1], DRAWS))).reshape(policies, objectives, DRAWS)
    at_corners = np.tensordot(weights.astype(np.float32), draws.astype(np.float32), (1, 1))
    at_corners -= at_corners[np.arange(len(weights)), chosen[places]][:, None]
    errors = np.sqrt(np.einsum("cpb,cpb->cp", at_corners, at_corners) / DRAWS)
    at_corners /= np.maximum(errors, 1e-12)[:, :, None]
    q = np.quantile(at_corners.max(axis=(0, 1)), 0.95)
    could_be_worst = measured + q * errors >= (measured - q * errors).max()
    return (measured + np.quantile(at_corners[could_be_worst].max(axis=0), 0.95) * errors).max()


def single_round(pool, prompts, trials):
    rng, found = np.random.default_rng(prompts), []
    for trial in range(trials):
        scores, truth, chosen = choose(pool, pool.draw(rng, prompts))
        measured = true_gap(scores, scores.mean(axis=1), chosen)
        bound = largest_bound(bound_leads(scores, chosen, seed=trial))
        found.append((true_gap(scores, truth, chosen), measured, plain_bound(scores, chosen, rng), bound))
    gap, measured, plain, bound = np.array(found).T
    covered = " | ".join(f"{(each >= gap - 1e-9).mean():.1%}" for each in (measured, plain, bound))
    widths = f"{gap.mean():.3f} | {bound.mean():.3f} | {bound.mean() / plain.mean():.2f}"
    print(f"| {pool.name} | {prompts:,} | {covered} | {widths} |", flush=True)


def in_rounds(pool, everything, rounds, target, seed, groups=None):
    """The true gap, the bound and the number of answers when evaluation stops."""
    counts = np.full(len(everything), rounds.sizes[0])
    while True:
        prompts = int(counts.max())
        seen = np.where((np.arange(prompts) < counts[:, None])[:, :, None], everything[:, :prompts], np.nan)
        scores, truth, chosen = choose(pool, seen)
        if counts[chosen].min() < prompts:
            counts[chosen] = prompts
            continue
        by_round = bound_leads(scores, chosen, rounds.risk, seed, groups)
        if not (wanted := next_round(by_round, chosen, rounds, target)):
            return true_gap(scores, truth, chosen), largest_bound(by_round), counts.sum()
        counts[list(wanted)] = list(wanted.values())


def rounds_case(pool, target, most, trials):
    rng = np.random.default_rng(1)
    found = [in_rounds(pool, pool.draw(rng, most), Rounds(32, most), target, trial) for trial in range(trials)]
    gap, bound, answers = np.array(found).T
    figures = f"{(bound >= gap - 1e-9).mean():.1%} | {(bound <= target).mean():.0%} | {bound.mean():.3f}"
    print(f"| {pool.name} | {target} | {figures} | {answers.mean() / len(pool.truth):,.0f} |", flush=True)
    return bound.mean(), answers.mean()


def saving(target, trials):
    """Rounds against one evaluation of every policy, on just as many prompts as give the same mean bound."""
    pool, rng = pools.mostly_dominated(), np.random.default_rng(2)
    bound, answers = rounds_case(pool, target, 2_000, trials)
    sizes, means = (300, 600, 1_200, 2_400), []
    for prompts in sizes:
        looks = (choose(pool, pool.draw(rng, prompts)) for _ in range(trials // 4))
        means.append(np.mean([largest_bound(bound_leads(scores, chosen)) for scores, _, chosen in looks]))
    needed = np.exp(np.interp(-np.log(bound), -np.log(means), np.log(sizes)))
    print(
        f"One round needs {needed:,.0f} prompts for that bound; rounds use {answers / needed / 50:.0%} of its answers"
    )


def speed(shape):
    policies, _, objectives = shape
    truth = random_weights(objectives, policies)
    scores = pools.normal("", truth / np.linalg.norm(truth, axis=1, keepdims=True), 5).draw(
        np.random.default_rng(0), shape[1]
    )
    times = []
    for _ in range(3):
        start = time.process_time()
        palm_engine.prune(scores, max_policies=5)
        times.append(time.process_time() - start)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {shape} | {times[0]:.2f} s with imports | {min(times):.2f} s | {megabytes:.0f} MB |", flush=True)


def usual_pools(data):
    return [
        pools.exact_oracle(data, 2),
        pools.exact_oracle(data, 3),
        pools.translations(data, "ende"),
        pools.translations(data, "zhen"),
        pools.right_or_wrong("right or wrong", 0.3, 0.8),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    args = parser.parse_args()
    if "speed" in args.parts:
        for shape in ((13, 500, 3), (100, 2_000, 3)):
            process = multiprocessing.get_context("spawn").Process(target=speed, args=(shape,))
            process.start()
            process.join()
    if {"coverage", "hard"} & set(args.parts):
        print("| Pool | Prompts | Pool gap holds | Plain holds | Bound holds | True gap | Bound | Bound / plain |")
    if "coverage" in args.parts:
        for pool in usual_pools(args.data):
            for prompts in (32, 200, 2_000):
                single_round(pool, prompts, args.trials)
    if "hard" in args.parts:
        single_round(pools.right_or_wrong("nearly always right", 0.9, 0.99), 32, args.trials)
        single_round(pools.lucky_survivor(), 200, args.trials)
        for policies, lead in ((8, 3.6), (30, 4.4)):
            single_round(pools.hidden_best(200, lead, policies), 200, args.trials)
    if "rounds" in args.parts:
        print("| Pool | Target | Bound holds | Target met | Bound | Answers for each policy |")
        for pool, target in zip(usual_pools(args.data), (0.07, 0.15, 0.3, 0.3, 0.1), strict=True):
            rounds_case(pool, target, 2_000, args.trials)
        saving(0.06, args.trials)


if __name__ == "__main__":
    main()
