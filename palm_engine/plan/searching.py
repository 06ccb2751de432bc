"""Which weights to have, given the results so far."""

from dataclasses import dataclass

import numpy as np

from palm_engine.compat.ledgers import with_search_renamed
from palm_engine.core.digests import digest
from palm_engine.plan.runs import Runs
from palm_engine.policies.recipes import distinct, fixed_weights
from palm_engine.portfolio.scale import constant_objectives, levelled
from palm_engine.records.ledger import Ledger
from palm_engine.spec import PortfolioSpec


@dataclass(frozen=True)
class Searched:
    weights: list[list[float]]
    ledger: Ledger
    stop_reason: str | None = None


def search(spec: PortfolioSpec, all_runs: Runs, ledger: Ledger, in_store: list[list[float]]) -> Searched:
    """`in_store` are weights with stored runs. An adaptive search that has lost its ledger goes on from them."""
    known = ledger.weights.get(all_runs.key, [])
    if spec.is_adaptive:
        return _adapt(spec, all_runs, ledger, known or in_store)
    weights = fixed_weights(spec)
    # Remembered so that a later switch to adaptive search builds on these runs.
    remembered = set(map(tuple, known))
    new = [weight for weight in weights if tuple(weight) not in remembered and all_runs.is_measured(weight)]
    return Searched(weights, _remember(ledger, all_runs, distinct(known + new)) if new else ledger)


def _adapt(spec: PortfolioSpec, all_runs: Runs, ledger: Ledger, known: list[list[float]]) -> Searched:
    from palm_engine.portfolio.adaptive import STOP_REASONS, propose

    runs = [(weight, all_runs.at(weight)) for weight in known]
    pending = [weight for weight, run in runs if run.report is None]
    failed = [weight for weight, run in runs if run.failure]
    # Another evaluation gives other values, on which the reason to stop may not hold.
    limits = digest(all_runs.key, spec.search.max_runs, spec.search.target_gap)
    search_key = digest(limits, all_runs.recipes.names.evaluation)
    if all_runs.first_prompts:
        search_key = digest(search_key, all_runs.first_prompts)
    ledger = with_search_renamed(_remember(ledger, all_runs, known), limits, search_key, bool(pending))
    if reason := ledger.finished_searches.get(search_key):
        return Searched(known, ledger, reason)
    # An evaluation is short, and its result may make the next run needless.
    if len(pending) >= spec.jobs.parallelism or any(run.awaits_evaluation for _, run in runs):
        return Searched(known, ledger)

    def matrix(rows: list[list[float]]) -> np.ndarray:
        return np.array(rows, dtype=float).reshape(-1, len(spec.objectives))

    measured = [run.measurement for _, run in runs if run.measurement]
    proposal = propose(
        matrix([weight for weight, run in runs if run.measurement]),
        levelled(matrix([each.values for each in measured]), constant_objectives([each.rewards for each in measured])),
        pending=matrix(pending),
        failed=matrix(failed),
        count=spec.jobs.parallelism - len(pending),
        max_runs=spec.search.max_runs,
        max_policies=spec.selection.max_policies,
        target_gap=spec.search.target_gap,
        over=spec.selection.scale,
    )
    weights = distinct(known + [[float(share) for share in weight] for weight in proposal.weights])
    ledger = _remember(ledger, all_runs, weights)
    # After a failure the search stays open: a retry may change what it should do.
    reason = STOP_REASONS[proposal.stop_reason] if proposal.stop_reason else None
    if reason and not failed:
        ledger = ledger.model_copy(update={"finished_searches": {**ledger.finished_searches, search_key: reason}})
    return Searched(weights, ledger, reason)


def _remember(ledger: Ledger, all_runs: Runs, weights: list[list[float]]) -> Ledger:
    if weights == ledger.weights.get(all_runs.key, []):
        return ledger
    return ledger.model_copy(update={"weights": {**ledger.weights, all_runs.key: weights}})
