"""What a user should know before trusting a portfolio."""

import re
from collections.abc import Iterator

import numpy as np

from palm_engine.evaluation.reward_checks import warnings_about
from palm_engine.plan.pool import Pool
from palm_engine.portfolio.doubts import listed, on_noise, on_the_scale
from palm_engine.portfolio.facts import MANIFEST, Facts
from palm_engine.portfolio.verdict import problems
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.reports import Assessment, Measurement
from palm_engine.spec import PortfolioSpec

# A fault counts when this share of a policy's answers has it, and that is clearly more than the base model's.
_FAULTY_SHARE = {"empty": 0.25, "repetitive": 0.25, "echoing": 0.25, "truncated": 0.9}
_MARGIN_OVER_BASE = {"empty": 0.15, "repetitive": 0.15, "echoing": 0.15, "truncated": 0.4}
# Less than this shows as 0.000.
_NOTABLE_CONTRADICTION = 5e-4
# A trained policy's id, unless it is part of a path or of a result's name.
_ID = re.compile(r"(?<![\w/-])[a-z][0-9a-f]{12}(?![\w/-])")


def collapse(policy: Measurement, base: Measurement | None, echoing: float, base_echoing: float) -> str | None:
    faults = [f"{getattr(policy, fault):.0%} {fault}" for fault in ("empty", "repetitive") if _has(fault, policy, base)]
    causes = [f"its answers are {' and '.join(faults)}"] if faults else []
    if _exceeds("echoing", echoing, base_echoing):
        against = f", against {base_echoing:.0%} of the base model's" if base else ""
        causes.append(f"{echoing:.0%} of its answers echo the prompt or loop a phrase{against}")
    return ", and ".join(causes) or None


def cautions(spec: PortfolioSpec, pool: Pool, assessment: Assessment, outcome: Outcome) -> list[str]:
    """Each cause gets one, however many survivors it concerns. `outcome` has the survivors' names."""
    labels, findings = outcome.labels, outcome.base.findings if outcome.base and spec.trains else None
    of_the_base = outcome.base.warnings if outcome.base else []
    with_ids = [
        *_on_endless_answers(outcome),
        *assessment.warnings,
        *on_the_scale(pool.values, spec.objective_names, spec.selection.scale, MANIFEST),
        *_on_rollouts(pool),
        *_on_kl(spec, pool),
        *_on_the_target(spec, outcome),
        *_on_noise(spec, pool, assessment, outcome.survivors),
        *(warnings_about(findings, spec) if findings else ()),
        *of_the_base,
        *_of_the_survivors(outcome.portfolio, of_the_base),
    ]
    named = [_ID.sub(lambda found: labels.get(found[0], found[0]), warning) for warning in with_ids]
    return [*map(str, problems(Facts.of(outcome))), *named]


def _of_the_survivors(survivors: list[Policy], said: list[str]) -> Iterator[str]:
    """Their workers' warnings. Those that differ only in the policy and in counts are said for the first alone."""
    alike: dict[str, dict[str, Policy]] = {}
    for policy in survivors:
        own = re.compile(rf"(?<![\w-])({re.escape(policy.id)}|\d[\d,]*)(?![\w-])")
        for warning in policy.measurement.warnings:
            if warning not in said:
                alike.setdefault(own.sub("", warning), {}).setdefault(warning, policy)
    for texts in alike.values():
        (warning, first), *rest = texts.items()
        others = list({policy.id: policy for _, policy in rest if policy is not first}.values())
        yield warning + _likewise(others)


def _on_endless_answers(outcome: Outcome) -> Iterator[str]:
    if endless := [p for p in outcome.portfolio if _has("truncated", p.measurement, outcome.base)]:
        first, *others = endless
        yield (
            f"Survivor {first.label} reaches the token limit in {first.measurement.truncated:.0%} of its answers, so "
            f"no reward has seen how they end.{_likewise(others)} Raise training.maxTokens; if a reward grows with "
            "length, have it pay less for a truncated answer instead, as detail does with truncatedFactor: 0.75."
        )


def _likewise(others: list[Policy]) -> str:
    return f" The same goes for {listed([policy.label for policy in others])}." if others else ""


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
        "so its policies differ by more than their weights. To compare like with like, train all with one value, "
        "under a new training.seed."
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
        cause = "the greedy cover looks at the trained weights only, so set selection.method: exact"
    elif spec.training.oracle == "mod" and len(outcome.survivors) != spec.selection.max_policies:
        cause = "GRPO did not match the MOD policies that it replaced, so raise training.steps"
    else:
        cause = "raise selection.maxPolicies to reach it"
    return [f"The pool gap {gap:.3f} is above the target {target:g}: {cause}."]


def _on_noise(spec: PortfolioSpec, pool: Pool, assessment: Assessment, survivors: list[str]) -> Iterator[str]:
    names = spec.objective_names
    if len(pool.runs) > 1 and pool.scale.flat:
        flat = listed([names[at] for at in pool.scale.flat])
        yield f"Every policy scores the same on {flat}, so it decides nothing. Check its reward, or leave it out."
    # The groups of prompts are the same only for policies that have answered all of them.
    pairs = zip(pool.runs, pool.measurements, strict=True)
    blocks = {run.id: measured.blocks for run, measured in pairs if run.id not in assessment.corrected}
    if len({len(each) for each in blocks.values()}) == 1:
        ids = list(blocks)
        chosen = [ids.index(policy) for policy in survivors]
        # KL alone is no spread.
        varying = np.array(list(blocks.values())) * ~np.isin(np.arange(len(names)), assessment.constant)
        yield from on_noise(varying, ids, names, chosen, spec.selection.scale, MANIFEST)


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
