"""A portfolio's gaps, shares and cautions, put together for everything that shows or serves it."""

import numpy as np

from palm_engine.inputs.model_shape import longrope_notes
from palm_engine.plan.cautions import cautions, collapse, why_not_certified
from palm_engine.plan.pool import Pool
from palm_engine.plan.runs import Run
from palm_engine.plan.survivor_names import policy_names
from palm_engine.policies import JointSlice, Recipes
from palm_engine.portfolio import gaps, usage
from palm_engine.portfolio.adaptive import STOP_REASONS
from palm_engine.portfolio.weights import paper_bounds
from palm_engine.records.outcome import Gap, Outcome, PaperBounds, Policy, StatedFloor
from palm_engine.records.reports import Choice
from palm_engine.spec import PortfolioSpec


def describe(
    recipes: Recipes, base: Run | None, pool: Pool, choice: Choice, stop_reason: str | None, warnings: list[str]
) -> Outcome:
    spec, sources, of_the_base = recipes.spec, recipes.sources, base and base.measurement
    assert choice.assessment
    chosen = pool.rows(choice.survivors)
    shares = usage.shares(pool.scaled, chosen)
    share_of = dict(zip(chosen, shares.tolist(), strict=True))
    trained = (pool.trained_rows, pool.trained_weights)
    certified = gaps.certified_gap(pool.scaled, chosen, *trained) if pool.trained_rows else None
    contradiction = gaps.contradiction(pool.scaled, *trained) if pool.trained_rows else 0.0
    doubts = why_not_certified(spec, pool, contradiction)
    spelling = {name.lower(): name for name in spec.objective_names}
    outcome = Outcome(
        objectives=spec.objective_names,
        minimized=[objective.direction == "minimize" for objective in spec.objectives],
        pool=[
            *(
                _policy(spec, run, pool.scaled[row], share_of.get(row, 0.0), base, choice.assessment.echoing)
                for row, run in enumerate(pool.runs)
            ),
            *(_disqualified(spec, run, pool, base) for run in pool.disqualified),
        ],
        survivors=choice.survivors,
        base=of_the_base,
        base_name=spec.model.name if base else None,
        base_task=base and base.task.id,
        base_scaled=of_the_base and pool.scale.apply(np.array([of_the_base.values]))[0].tolist(),
        compares_kl=spec.compares_kl,
        value_range=pool.scale.range.tolist(),
        scale=spec.selection.scale,
        floors=[StatedFloor(objective=spelling[f.objective.lower()], value=f.value) for f in spec.selection.floors],
        estimates=choice.assessment.estimates,
        pool_gap=_stored(gaps.pool_gap(pool.scaled, chosen)),
        proven=choice.proven,
        certified_gap=_stored(certified) if certified else None,
        certified_is_estimate=bool(doubts),
        why_not_certified=doubts if certified else [],
        contradiction=contradiction,
        perplexity=usage.perplexity(shares),
        gap_by_size=choice.gap_by_size,
        paper_bounds=_paper_bounds(spec, pool),
        stop_reason=_true_stop_reason(spec, stop_reason, certified, bool(doubts)),
        model_revision=sources.model.digest if sources.model.hub else None,
        stored_model=sources.model.stored,
        joint_run=next((run.recipe.run for run in pool.runs if isinstance(run.recipe, JointSlice)), None),
    )
    names = policy_names(outcome, spec.serving.profile_names)
    named = [p.model_copy(update={"name": names[p.id]}) if p.id in names else p for p in outcome.pool]
    outcome = outcome.model_copy(update={"pool": named})
    of_the_sources = sources.warnings + longrope_notes(spec, sources.longrope_switch)
    unique = dict.fromkeys(warnings + cautions(spec, pool, choice.assessment, outcome) + of_the_sources)
    return outcome.model_copy(update={"warnings": list(unique)})


def headline(outcome: Outcome) -> str:
    size, gap = (
        f"{len(outcome.survivors)} of {len(outcome.pool)} policies",
        f"a pool gap of {outcome.pool_gap.epsilon:.3f}",
    )
    if outcome.estimates and outcome.estimates.bound.delta is not None:
        bound = outcome.estimates.bound
        void = ", which promises nothing," * bound.promises_nothing
        return f"{size}, with a gap bound of {bound.rounded_up}{void} and {gap}"
    return f"{size}, with {gap}"


def _policy(
    spec: PortfolioSpec, run: Run, scaled: np.ndarray, share: float, base: Run | None, echoing: dict[str, float]
) -> Policy:
    assert run.measurement
    base_echoing = echoing.get(base.id, 0.0) if base else 0.0
    return Policy(
        id=run.id,
        task=run.task.id,
        origin=run.task.origin,
        weight=run.task.weight,
        scaled=scaled.tolist(),
        share=share,
        collapse=collapse(run.measurement, base.measurement if base else None, echoing.get(run.id, 0.0), base_echoing),
        measurement=run.measurement,
        **run.recipe.serving_fields(spec),
    )


def _disqualified(spec: PortfolioSpec, run: Run, pool: Pool, base: Run | None) -> Policy:
    assert run.measurement
    policy = _policy(spec, run, pool.scale.apply(run.measurement.values), 0.0, base, {})
    return policy.model_copy(update={"misses_floor": True})


def _true_stop_reason(
    spec: PortfolioSpec, reason: str | None, certified: gaps.Gap | None, is_estimate: bool
) -> str | None:
    """An edit of the selection does not start a search again, but can undo what the search had reached."""
    target = spec.search.target_gap
    if reason != STOP_REASONS["TargetReached"] or (target and certified and certified.epsilon <= target + 1e-9):
        return reason.replace("certified gap", "estimated gap") if reason and is_estimate else reason
    return "the target was reached by other survivors, and these miss it; raise search.maxRuns to search on"


def _paper_bounds(spec: PortfolioSpec, pool: Pool) -> PaperBounds | None:
    if spec.search.strategy != "grid" or not spec.trains:
        return None
    # The KL term is inside the scaled values, so the theorem applies to them with no regulariser of its own.
    largest_total = float(pool.scaled.sum(axis=1).max())
    bounds = paper_bounds(len(spec.objectives), spec.search.mu, spec.search.alpha, largest_total, 0.0)
    return PaperBounds(size=bounds.size, epsilon=bounds.epsilon, delta=bounds.delta)


def _stored(gap: gaps.Gap) -> Gap:
    return Gap(epsilon=gap.epsilon, delta=gap.delta, worst_weight=[float(share) for share in gap.worst_weight])
