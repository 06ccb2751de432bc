"""Sets of weights that are fixed before training: the paper's grid and its two baselines."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from palm_engine.core.errors import InputError
from palm_engine.portfolio.arrays import Floats, on_simplex

# The gap that the survivors keep to, where neither a gap nor their number is given.
DEFAULT_EPSILON = 0.05

COUNT_CEILING = 10**300
MAX_GRID_NUMBERS = 3_000_000


@dataclass(frozen=True)
class PaperBounds:
    """What the paper's theorem promises for the grid, pruned with μ′ = μ and α′ = 0."""

    size: float
    epsilon: float
    delta: float


def grid_size(d: int, mu: float, alpha: float) -> int:
    """How many weights the grid has, without building it. Exact below `COUNT_CEILING`, where it stops."""
    _check_objectives(d)
    steps = _steps(mu, alpha)
    if (d - 1) * math.log10(steps + 2) > math.log10(COUNT_CEILING):
        return COUNT_CEILING
    return min(int((steps + 2) ** d - (steps + 1) ** d), COUNT_CEILING)


def describe_count(count: int) -> str:
    """A result of `grid_size`, short enough for a message."""
    if count >= COUNT_CEILING:
        return "over 1e+300"
    return f"{count:,}" if count < 10**12 else f"about {count:.1e}"


def grid_weights(d: int, mu: float, alpha: float) -> Floats:
    """The paper's grid: each share is 0 or a power of 1 + mu, down to `alpha` times the largest."""
    size = grid_size(d, mu, alpha)
    if size * d > MAX_GRID_NUMBERS:
        raise InputError(
            f"the grid for {d} objectives at mu = {mu:g}, alpha = {alpha:g} has {describe_count(size)} weights, "
            f"and at most {MAX_GRID_NUMBERS // d:,} can be listed.\nRaise mu or alpha, or use adaptive search."
        )
    if d == 1:
        return np.ones((1, 1))
    axis = [(1 + mu) ** -step for step in range(_steps(mu, alpha) + 1)] + [0.0]
    # Splitting by the first coordinate that is 1 yields each weight once.
    points = [
        point
        for first in range(d)
        for point in itertools.product(*[axis[1:]] * first, [1.0], *[axis] * (d - first - 1))
    ]
    return _single_objectives_first(on_simplex(points))


def uniform_weights(d: int, n: int, seed: int = 0) -> Floats:
    """`n` points drawn from the coarsest evenly spaced lattice that has as many, as in the paper."""
    _check_objectives(d, n)
    if n == 1 or d == 1:
        return np.full((1, d), 1 / d)
    parts = next(m for m in itertools.count(1) if math.comb(m + d - 1, d - 1) >= n)
    drawn = np.zeros(math.comb(parts + d - 1, d - 1), dtype=bool)
    drawn[np.random.default_rng(seed).choice(len(drawn), n, replace=False)] = True
    bars = np.array(list(itertools.compress(itertools.combinations(range(parts + d - 1), d - 1), drawn)))
    counts = np.diff(bars, axis=1, prepend=-1, append=parts + d - 1) - 1
    return _single_objectives_first(counts[::-1] / parts)


def random_weights(d: int, n: int, seed: int = 0) -> Floats:
    """`n` draws from the flat Dirichlet distribution. A larger `n` keeps the earlier draws."""
    _check_objectives(d, n)
    return on_simplex(np.random.default_rng(seed).standard_exponential((n, d)))


def paper_bounds(d: int, mu: float, alpha: float, r_max: float, f_max: float) -> PaperBounds:
    """`r_max` bounds the sum of a policy's absolute mean rewards, and `f_max` its penalty β·KL."""
    _check_objectives(d)
    _check_grid(mu, alpha)
    try:
        size = d * (2 - 2 * math.log(alpha) / mu) ** (d - 1)
    except OverflowError:
        size = math.inf
    return PaperBounds(size=size, epsilon=4 * mu, delta=2 * (d * alpha * r_max + mu * f_max))


def _steps(mu: float, alpha: float) -> int:
    _check_grid(mu, alpha)
    # Where alpha is an exact power of 1 + mu, rounding must not add a step.
    return math.ceil(min(-math.log(alpha) / math.log1p(mu), float(COUNT_CEILING)) - 1e-9)


def _check_grid(mu: float, alpha: float) -> None:
    for name, value in (("mu", mu), ("alpha", alpha)):
        if not 0 < value <= 1:
            raise InputError(f"{name} must be above 0 and at most 1, not {value:g}")


def _check_objectives(d: int, n: int = 1) -> None:
    if d < 1:
        raise InputError(f"there must be at least one objective, not {d}")
    if n < 1:
        raise InputError(f"there must be at least one weight, not {n}")


def _single_objectives_first(weights: Floats) -> Floats:
    return weights[np.argsort(np.count_nonzero(weights, axis=1) > 1, kind="stable")]
