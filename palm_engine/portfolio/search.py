"""The whole method for callers with a trainer of their own: choose weights, call the oracle, select."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from palm_engine.core.errors import InputError
from palm_engine.portfolio.adaptive import propose
from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.checks import (
    MOST_OBJECTIVES,
    check_choice,
    check_count,
    check_number,
    check_selection,
    checked_weights,
)
from palm_engine.portfolio.dispatch import Method, select
from palm_engine.portfolio.gaps import certified_gap, contradiction, pool_gap
from palm_engine.portfolio.scale import ScaleOver, scale_of
from palm_engine.portfolio.usage import perplexity, shares
from palm_engine.portfolio.weights import describe_count, grid_size, grid_weights, random_weights, uniform_weights

Oracle = Callable[[Floats], ArrayLike]
Strategy = Literal["adaptive", "grid", "uniform", "random", "list"]

_DEFAULT_RUNS = 32
_RUNS_WITHOUT_ASKING = 2_000
_MOST_RUNS = 10_000


@dataclass(frozen=True, eq=False)
class SearchResult:
    """A portfolio and the pool it came from. Gaps and shares are min-max scaled if `normalize` was on."""

    runs: int
    """How often the oracle was called."""
    values: Floats
    """The survivors' value vectors, as the oracle gave them."""
    weights: Floats
    """The weights that the survivors were trained for."""
    chosen: tuple[int, ...]
    """The survivors' places among the runs."""
    pool_values: Floats
    pool_weights: Floats
    epsilon: float
    """The worst multiplicative gap to the best of the pool."""
    delta: float
    """The worst additive gap to the best of the pool."""
    worst_weight: tuple[float, ...]
    certified_epsilon: float | None
    """The same against every possible policy, if the oracle is optimal. Needs the single-objective runs."""
    certified_delta: float | None
    contradiction: float
    """The most by which the pool beats a run at its own weight. Above 0, the certified gaps are only estimates."""
    shares: Floats
    """The part of all preferences that each survivor serves."""
    perplexity: float
    proven: bool
    """Whether the selection is proven the best from this pool."""
    stop_reason: str
    normalize: bool
    scale: ScaleOver = "pool"

    def route(self, preference: ArrayLike) -> int:
        """The place in `values` of the survivor that serves `preference`."""
        scale = scale_of(self.pool_values, self.scale if self.normalize else None)
        return int((scale.apply(self.values) @ checked_weights([preference], self.values.shape[1])[0]).argmax())


def search(
    oracle: Oracle,
    objectives: int,
    *,
    strategy: Strategy = "adaptive",
    max_runs: int | None = None,
    max_policies: int | None = None,
    epsilon: float | None = None,
    delta: float = 0.0,
    target_gap: float | None = None,
    normalize: bool = True,
    scale: ScaleOver = "pool",
    mu: float = 0.5,
    alpha: float = 0.2,
    weights: Sequence[ArrayLike] | Floats | None = None,
    seed: int = 0,
    method: Method = "exact",
    parallelism: int = 1,
    time_limit: float = 10.0,
) -> SearchResult:
    """Find a small portfolio. `oracle(weight)` returns the value vector `g` of the policy that maximises `weight·g`.

    Every argument is checked before the first call, and no weight is asked for twice. docs/reference/prune.md describes
    the arguments.
    """
    check_choice("strategy", strategy, get_args(Strategy))
    check_selection(method, scale, max_policies, epsilon, delta, time_limit)
    check_count("objectives", objectives, 2, MOST_OBJECTIVES)
    check_count("parallelism", parallelism, 1)
    check_count("seed", seed, 0)
    if max_runs is not None:
        check_count("max_runs", max_runs, objectives if strategy == "adaptive" else 1, _MOST_RUNS)
    for name, part in {"mu": mu, "alpha": alpha, "target_gap": target_gap or 0}.items():
        check_number(name, part, 1)
    if (weights is not None) != (strategy == "list"):
        raise InputError("weights and strategy='list' go together; give both or neither")

    if strategy == "adaptive":
        budget = max_runs or max(_DEFAULT_RUNS, 2 * objectives)
        trained, found = np.empty((0, objectives)), np.empty((0, objectives))
        while True:
            proposal = propose(
                trained,
                found,
                count=parallelism,
                max_runs=budget,
                max_policies=max_policies,
                target_gap=target_gap,
                normalize=normalize,
                over=scale,
                decimals=12,
            )
            if proposal.stop_reason is not None:
                stop_reason = proposal.stop_reason
                break
            batch = np.array(proposal.weights)
            trained, found = np.vstack([trained, batch]), np.vstack([found, _train(oracle, batch, parallelism)])
    else:
        trained = _fixed_weights(strategy, objectives, max_runs, mu, alpha, weights, seed)
        found, stop_reason = _train(oracle, trained, parallelism), "AllTrained"

    scaling = scale_of(found, scale if normalize else None)
    pool, scaled_weights = scaling.apply(found), scaling.from_training(trained)
    everyone = range(len(pool))
    selection = select(
        pool,
        everyone,
        scaled_weights,
        method=method,
        adaptive=strategy == "adaptive",
        max_policies=max_policies,
        epsilon=epsilon,
        delta=delta,
        target_gap=target_gap,
        mu=mu,
        time_limit=time_limit,
    )
    chosen = list(selection.chosen)
    gap = pool_gap(pool, chosen)
    certified = certified_gap(pool, chosen, everyone, scaled_weights)
    usage = shares(pool, chosen)
    return SearchResult(
        runs=len(trained),
        values=found[chosen],
        weights=trained[chosen],
        chosen=selection.chosen,
        pool_values=found,
        pool_weights=trained,
        epsilon=gap.epsilon,
        delta=gap.delta,
        worst_weight=gap.worst_weight,
        certified_epsilon=None if certified is None else certified.epsilon,
        certified_delta=None if certified is None else certified.delta,
        contradiction=contradiction(pool, everyone, scaled_weights),
        shares=usage,
        perplexity=perplexity(usage),
        proven=selection.proven,
        stop_reason=stop_reason,
        normalize=normalize,
        scale=scale,
    )


def _fixed_weights(
    strategy: str,
    d: int,
    max_runs: int | None,
    mu: float,
    alpha: float,
    listed: Sequence[ArrayLike] | Floats | None,
    seed: int,
) -> Floats:
    limit = max_runs or _RUNS_WITHOUT_ASKING
    if listed is not None:
        weights = checked_weights(listed, d)
        weights = weights[np.sort(np.unique(weights.round(12), axis=0, return_index=True)[1])]
        if len(weights) > limit:
            raise InputError(f"{len(weights)} weights are listed, but at most {limit} runs are allowed (max_runs)")
        return weights
    if strategy == "grid":
        if (size := grid_size(d, mu, alpha)) > limit:
            raise InputError(
                f"the grid has {describe_count(size)} weights, but at most {limit} runs are allowed (max_runs).\n"
                "Raise mu or alpha, or use strategy='adaptive'."
            )
        return grid_weights(d, mu, alpha)
    return (uniform_weights if strategy == "uniform" else random_weights)(d, max_runs or _DEFAULT_RUNS, seed)


def _train(oracle: Oracle, weights: Floats, parallelism: int) -> Floats:
    def run(weight: Floats) -> Floats:
        answer = oracle(weight.copy())
        try:
            value = np.array(answer, dtype=np.float64)
        except (TypeError, ValueError):
            value = np.empty(0)
        if value.shape != weight.shape or not np.isfinite(value).all():
            raise InputError(
                f"the oracle must return {len(weight)} finite numbers, "
                f"but for the weight {weight.round(6).tolist()} it returned {answer!r:.200}"
            )
        return value

    if parallelism == 1:
        return np.array([run(weight) for weight in weights])
    with ThreadPoolExecutor(parallelism) as threads:
        return np.array(list(threads.map(run, weights)))
