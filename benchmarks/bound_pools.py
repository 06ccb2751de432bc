"""Pools whose true values are known, from which the benchmark of the bound draws prompts."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.weights import grid_weights

_BETA = 0.5
_POPULATION = 6_000


@dataclass(frozen=True)
class Pool:
    name: str
    truth: Floats
    draw: Callable[[np.random.Generator, int], Floats]
    """Scores on that many new prompts, with the shape (policies, prompts, objectives)."""
    size: int
    """How many policies survive."""
    is_scaled: bool = True


def resampled(name: str, population: Floats, size: int) -> Pool:
    def draw(rng: np.random.Generator, prompts: int) -> Floats:
        return population[:, rng.integers(population.shape[1], size=prompts)]

    return Pool(name, population.mean(axis=1), draw, size)


def exact_oracle(data: Path, objectives: int) -> Pool:
    """The optimal policies of the paper's grids. A prompt is one draw of Gumbel noise over the scored responses."""
    columns = ["gpt2-helpful", "gpt2-harmless", "humor"][:objectives]
    with (data / "scores" / "llama2_chat.csv").open(newline="") as file:
        scores = np.array([[float(row[column]) for column in columns] for row in csv.DictReader(file)])
    rewards = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    weights = grid_weights(2, 16 / 30, 0.01) if objectives == 2 else grid_weights(3, 19 / 30, 0.2)
    noise = np.random.default_rng(0).gumbel(size=(_POPULATION, len(rewards))).astype(np.float32)
    population = []
    for logits in weights @ rewards.T / _BETA:
        log_p = logits - np.log(np.exp(logits).sum())
        kl = np.exp(log_p) @ log_p + np.log(len(rewards))
        population.append(rewards[(noise + logits.astype(np.float32)).argmax(axis=1)] - _BETA * kl)
    return resampled(f"exact oracle, {objectives} objectives", np.array(population), 2 * objectives - 1)


def translations(data: Path, pair: str) -> Pool:
    return resampled(f"translations, {pair}", translation_scores(data, pair), 2)


def translation_scores(data: Path, pair: str) -> Floats:
    systems: dict[str, dict[str, list[float]]] = {}
    with (data / "translations" / f"{pair}.csv").open(newline="") as file:
        for system, segment, *scores in list(csv.reader(file))[1:]:
            systems.setdefault(system, {})[segment] = [float(score) for score in scores]
    return np.array([[scores[segment] for segment in sorted(scores)] for scores in systems.values()])


def right_or_wrong(name: str, low: float, high: float) -> Pool:
    """Twelve policies that trade one pass rate for another. Half of the time, luck is shared by all policies."""
    rates = low + (high - low) * arc(12)

    def draw(rng: np.random.Generator, prompts: int) -> Floats:
        own, shared = rng.random((12, prompts, 2)), rng.random((prompts, 2))
        return (np.where(rng.random(own.shape) < 0.5, own, shared) < rates[:, None]).astype(float)

    return Pool(name, rates, draw, 3)


def normal(name: str, truth: Floats, size: int, noise: float = 1.0) -> Pool:
    """Independent noise for each answer, on top of each prompt's difficulty."""

    def draw(rng: np.random.Generator, prompts: int) -> Floats:
        policies, objectives = truth.shape
        own = rng.standard_normal((policies, prompts, objectives))
        return truth[:, None] + noise * (own + rng.standard_normal((prompts, objectives)))

    return Pool(name, truth, draw, size)


def hidden_best(prompts: int, lead: float, policies: int = 30) -> Pool:
    """All are equal, but for one policy on each objective that is `lead` standard errors better."""
    truth = np.zeros((policies, 3))
    truth[:3] = np.eye(3) * lead / np.sqrt(prompts)
    return replace(normal(f"{policies} equal, but for three by {lead:g} errors", truth, 3), is_scaled=False)


def lucky_survivor(policies: int = 40) -> Pool:
    """Equal compromises, of which the luckiest survives, and two specialists that are far ahead."""
    truth = np.vstack([[1.0, 0.0], [0.0, 1.0], np.tile([0.5, 0.8], (policies - 2, 1))])
    return normal("lucky survivor", truth, 1, noise=0.3)


def mostly_dominated() -> Pool:
    """Ten policies on the front, and forty from 0.1 to 0.6 behind it."""
    rng = np.random.default_rng(0)
    behind = arc(40) - rng.uniform(0.1, 0.6, (40, 1))
    return normal("50 policies, 40 dominated", np.vstack([arc(10), behind]), 4, noise=0.5)


def arc(policies: int) -> Floats:
    angles = np.linspace(0, np.pi / 2, policies)
    return np.column_stack([np.cos(angles), np.sin(angles)])
