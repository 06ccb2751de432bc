"""How often the gap bound and the gains hold on prompts that come in groups, and what that costs in width.

python -m benchmarks.bound_groups [sizes] [hard] [rounds] [copies] [--trials 200]
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks import bound_pools as pools
from benchmarks.bound import choose, in_rounds, true_gap
from palm_engine.portfolio.bound import bound_leads, largest_bound
from palm_engine.portfolio.gains import Gains
from palm_engine.portfolio.groups import Groups, copies
from palm_engine.portfolio.rounds import Rounds

PARTS = ("sizes", "hard", "rounds", "copies")
PROMPTS = 2_000
ARC = pools.normal("arc", pools.arc(9), 3)


def equal(size, prompts=PROMPTS):
    return lambda rng: np.arange(prompts) // size


def uniform(rng):
    return np.repeat(np.arange(PROMPTS), rng.integers(1, 101, PROMPTS))[:PROMPTS]


def skewed(rng):
    """Most groups are small, and a few have up to 100 prompts."""
    return np.repeat(np.arange(PROMPTS), rng.zipf(1.7, PROMPTS).clip(max=100))[:PROMPTS]


def few_large(rng):
    return np.repeat(np.arange(1_005), [100] * 5 + [1] * 1_000)


def grouped(pool, labels, alike, rng):
    """Scores whose noise is shared within a group. `alike` is the correlation between two of its prompts."""
    shared, own = pool.draw(rng, labels.max() + 1)[:, labels], pool.draw(rng, len(labels))
    if np.isin(own, (0, 1)).all():
        return np.where(rng.random(own.shape[1:]) < alike**0.5, shared, own)
    truth = pool.truth[:, None]
    return truth + alike**0.5 * (shared - truth) + (1 - alike) ** 0.5 * (own - truth)


def trial(pool, labels, alike, rng):
    """The true gap, the bound without and with the groups, and whether the average gain's interval holds."""
    scores, truth, chosen = choose(pool, grouped(pool, labels, alike, rng))
    groups, seed = Groups(labels), int(rng.integers(2**32))
    bounds = [largest_bound(bound_leads(scores, chosen, seed=seed, groups=each)) for each in (None, groups)]
    gain = Gains(scores, len(scores), chosen, seed=seed, groups=groups).over(0).average
    weights = np.random.default_rng(0).dirichlet(np.ones(truth.shape[1]), 4_000)
    serving = chosen[(weights @ scores[chosen].mean(axis=1).T).argmax(axis=1)]
    true_gain = (weights * (truth[serving] - truth[0])).sum(axis=1).mean()
    return true_gap(scores, truth, chosen), *bounds, gain.low <= true_gain <= gain.high


def row(pool, name, labels_of, alike, trials):
    rng = np.random.default_rng(0)
    gap, ignoring, bound, gain_holds = np.array([trial(pool, labels_of(rng), alike, rng) for _ in range(trials)]).T
    rates = " | ".join(f"{each.mean():.1%}" for each in (ignoring >= gap - 1e-9, bound >= gap - 1e-9, gain_holds))
    widths = f"{gap.mean():.3f} | {bound.mean():.3f} | {bound.mean() / ignoring.mean():.2f}"
    print(f"| {pool.name} | {name} | {alike:.0%} | {rates} | {widths} |", flush=True)


def rounds_row(name, labels_of, target, trials):
    rng, found = np.random.default_rng(0), []
    for seed in range(trials):
        labels = rng.permutation(labels_of(rng))
        found.append(in_rounds(ARC, grouped(ARC, labels, 0.3, rng), Rounds(64, PROMPTS), target, seed, Groups(labels)))
    gap, bound, _ = np.array(found).T
    print(f"| {name} | {target} | {(bound >= gap - 1e-9).mean():.1%} | {(bound <= target).mean():.0%} |", flush=True)


def copies_row(name, scores):
    repeated = np.repeat(scores[:, :200], 10, axis=1)
    print(f"| {name} | {copies(scores).count:,} of {scores.shape[1]:,} | {copies(repeated).count:,} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    args = parser.parse_args()
    right_or_wrong = pools.right_or_wrong("right or wrong", 0.3, 0.8)
    if {"sizes", "hard"} & set(args.parts):
        print("| Pool | Groups | Alike | Holds if ignored | Bound holds | Gain holds | True gap | Bound | Widened by |")
    unequal = {"1 to 100": uniform, "1 to 100, most small": skewed, "5 of 100, 1,000 of 1": few_large}
    if "sizes" in args.parts:
        for size, alike in ((1, 0.3), (5, 0.3), (20, 0.3), (100, 0.3), (100, 1.0), (20, 0.0), (100, 0.0)):
            row(ARC, f"{PROMPTS // size:,} of {size}", equal(size), alike, args.trials)
        row(ARC, "10 of 20", equal(20, 200), 0.3, args.trials)
        for name, labels_of in unequal.items():
            row(ARC, name, labels_of, 0.3, args.trials)
        row(right_or_wrong, "20 of 100", equal(100), 0.3, args.trials)
        row(right_or_wrong, "1 to 100", uniform, 0.3, args.trials)
    if "hard" in args.parts:
        for name, labels_of in {"20 of 100": equal(100), "1 to 100": uniform}.items():
            count = Groups(labels_of(np.random.default_rng(0))).effective_count
            for pool in (pools.hidden_best(count, 3.6, 8), pools.lucky_survivor()):
                row(pool, name, labels_of, 1.0, args.trials)
        row(pools.right_or_wrong("nearly always right", 0.9, 0.99), "20 of 100", equal(100), 0.3, args.trials)
    if "rounds" in args.parts:
        print("| Groups | Target | Bound holds | Target met |")
        rounds_row("100 of 20", equal(20), 0.25, args.trials)
        rounds_row("1 to 100", uniform, 0.45, args.trials)
    if "copies" in args.parts:
        print("| Scores | Groups found among different prompts | Among 10 copies each of 200 |")
        for pool in (ARC, right_or_wrong, pools.right_or_wrong("nearly always right", 0.9, 0.99)):
            copies_row(pool.name, pool.draw(np.random.default_rng(0), PROMPTS))
        for pair in ("ende", "zhen"):
            copies_row(f"translations, {pair}", pools.translation_scores(args.data, pair))


if __name__ == "__main__":
    main()
