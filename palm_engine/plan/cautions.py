"""What a user should know before trusting a portfolio."""

from collections.abc import Iterator

import numpy as np

from palm_engine.plan.pool import Pool
from palm_engine.portfolio.doubts import listed, on_estimates, on_noise, on_the_scale
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.reports import Assessment, Measurement
from palm_engine.spec import PortfolioSpec

# A fault counts when this share of a policy's answers has it, and that is clearly more than the base model's.
_FAULTY_SHARE = {"empty": 0.25, "repetitive": 0.25, "echoing": 0.25, "truncated": 0.9}
_MARGIN_OVER_BASE = {"empty": 0.15, "repetitive": 0.15, "echoing": 0.15, "truncated": 0.4}
# Less than this shows as 0.000.
_NOTABLE_CONTRADICTION = 5e-4


def collapse(policy: Measurement, base: Measurement | None, echoing: float, base_echoing: float) -> str | None:
    faults = [f"{getattr(policy, fault):.0%} {fault}" for fault in ("empty", "repetitive") if _has(fault, policy, base)]
    causes = [f"its answers are {' and '.join(faults)}"] if faults else []
    if _exceeds("echoing", echoing, base_echoing):
        against = f", against {base_echoing:.0%} of the base model's" if base else ""
        causes.append(f"{echoing:.0%} of its answers echo the prompt or loop a phrase{against}")
    return ", and ".join(causes) or None


def cautions(spec: PortfolioSpec, pool: Pool, assessment: Assessment, outcome: Outcome) -> list[str]:
    """Each cause gets one, however many survivors it concerns."""
    remedy = "Set selection.scale: front."
    return [
        *_on_answers(outcome),
        *(on_estimates(assessment.estimates, len(outcome.survivors), spec.trains) if assessment.estimates else ()),
        *assessment.warnings,
        *on_the_scale(pool.values, spec.objective_names, spec.selection.scale, remedy),
        *_on_rollouts(pool),
        *_on_kl(spec, pool),
        *_on_the_target(spec, outcome),
        *_on_noise(spec, pool, assessment, outcome.survivors),
    ]


def _on_answers(outcome: Outcome) -> Iterator[str]:
    if collapsed := [policy for policy in outcome.portfolio if policy.collapse]:
        first, *others = collapsed
        yield (
            f"Survivor {first.id} has collapsed: {first.collapse}.{_likewise(others)} Raise training.beta, fix the "
            "reward, or list it in selection.exclude."
        )
    if endless := [p for p in outcome.portfolio if _has("truncated", p.measurement, outcome.base)]:
        first, *others = endless
        yield (
            f"Survivor {first.id} reaches the token limit in {first.measurement.truncated:.0%} of its answers, so no "
            f"reward has seen how they end.{_likewise(others)} Raise training.maxTokens, or limit max_tokens in "
            "requests."
        )


def _likewise(others: list[Policy]) -> str:
    return f" The same goes for {listed([policy.id for policy in others])}." if others else ""


def _on_kl(spec: PortfolioSpec, pool: Pool) -> list[str]:
    """Without training prompts nothing calibrates the rewards, so the penalty's size beside them is an accident."""
    if spec.prompts.train or not spec.compares_kl:
        return []
    penalty = spec.training.beta * np.ptp([measured.kl or 0.0 for measured in pool.measurements])
    spreads = np.ptp([measured.rewards for measured in pool.measurements], axis=0)
    if not (
        names := [name for name, spread in zip(spec.objective_names, spreads, strict=True) if 0 < spread < penalty]
    ):
        return []
    return [
        f"The KL penalty sets these policies further apart than their scores on {listed(names)} do. Set training.beta "
        "to 0 to compare them on rewards alone."
    ]


def _on_rollouts(pool: Pool) -> list[str]:
    used = sorted({rollouts for measured in pool.measurements for rollouts in measured.rollouts})
    if len(used) < 2:
        return []
    return [
        f"The pool was trained with several values of jobs.rollouts ({', '.join(used)}), which draw other samples, "
        "so its policies differ by more than their weights. Each policy's measurement says which it had."
    ]


def _has(fault: str, policy: Measurement, base: Measurement | None) -> bool:
    return _exceeds(fault, getattr(policy, fault), getattr(base, fault) if base else 0.0)


def _exceeds(fault: str, share: float, base_share: float) -> bool:
    return share >= max(_FAULTY_SHARE[fault], base_share + _MARGIN_OVER_BASE[fault])


def _on_the_target(spec: PortfolioSpec, outcome: Outcome) -> list[str]:
    target, gap = spec.target_epsilon, outcome.pool_gap.epsilon
    if target is None or spec.selection.delta or gap <= target + 1e-9:
        return []
    if spec.selection.method == "greedy":
        cause = "the greedy cover looks at the trained weights only"
    elif spec.training.oracle == "mod" and len(outcome.survivors) != spec.selection.max_policies:
        cause = "GRPO did not match the MOD policies that it replaced"
    else:
        cause = "raise selection.maxPolicies to reach it"
    return [f"The pool gap {gap:.3f} is above the target {target:g}: {cause}."]


def _on_noise(spec: PortfolioSpec, pool: Pool, assessment: Assessment, survivors: list[str]) -> Iterator[str]:
    names = spec.objective_names
    if len(pool.runs) > 1 and pool.scale.flat:
        yield f"Every policy scores the same on {listed([names[at] for at in pool.scale.flat])}, so it decides nothing."
    # The groups of prompts are the same only for policies that have answered all of them.
    pairs = zip(pool.runs, pool.measurements, strict=True)
    blocks = {run.id: measured.blocks for run, measured in pairs if run.id not in assessment.corrected}
    if len({len(each) for each in blocks.values()}) == 1:
        ids = list(blocks)
        chosen = [ids.index(policy) for policy in survivors]
        # KL alone is no spread.
        varying = np.array(list(blocks.values())) * ~np.isin(np.arange(len(names)), assessment.constant)
        yield from on_noise(varying, ids, names, chosen, spec.selection.scale)


def why_not_certified(spec: PortfolioSpec, pool: Pool, contradiction: float) -> list[str]:
    """The certified gap assumes that each run found the optimum of what is evaluated. One clause for each doubt."""
    training, evaluation = spec.training, spec.evaluation
    origins = sorted({pool.runs[row].task.origin for row in pool.trained_rows} - {"grpo"})
    limits = [
        name for name, is_set in (("training.topK", training.top_k), ("training.topP", training.top_p < 1)) if is_set
    ]
    causes = {
        f"another policy beats a run at that run's own weight, by {contradiction:.3f}": (
            contradiction > _NOTABLE_CONTRADICTION
        ),
        f"some policies ({', '.join(origins)}) were not trained here for their weight alone": bool(origins),
        "the policies are compared without the KL penalty that they were trained with": (
            training.beta > 0 and not spec.compares_kl
        ),
        "training.rewardScale: batch weighs the rewards differently in each batch": training.reward_scale == "batch",
        f"sampling with {' and '.join(limits)} leaves out answers that the best policy gives": bool(limits),
        "evaluation.temperature is not that of training": evaluation.temperature not in (None, training.temperature),
        "evaluation.maxTokens is not that of training": evaluation.max_tokens not in (None, training.max_tokens),
    }
    return [cause for cause, applies in causes.items() if applies]
