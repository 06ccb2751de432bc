"""A finished portfolio, in a terminal."""

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from palm_engine.cli.terminal import describe_grounds, describe_kl, describe_weight, labelled, printable
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.reports import Measurement
from palm_engine.records.verdict import Verdict


def print_verdict(console: Console, verdict: Verdict) -> None:
    console.print(printable(verdict.opening), style="bold" if verdict.is_ready else "bold yellow", soft_wrap=True)
    for line in describe_grounds(verdict):
        console.print(line, soft_wrap=True)
    for warning in verdict.warnings:
        console.print(labelled("Warning:", warning), style="yellow", soft_wrap=True)


def print_outcome(console: Console, outcome: Outcome, has_details: bool) -> None:
    """What follows the verdict."""
    console.print(_table(outcome))
    _print_samples(console, outcome)
    if has_details:
        _print_details(console, outcome)


def _print_details(console: Console, outcome: Outcome) -> None:
    console.print("With each objective scaled from 0 to 1:", style="bold")
    for label, text in _facts(outcome):
        console.print(f"{label:<15}{printable(text)}", soft_wrap=True)


def _table(outcome: Outcome) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("policy", no_wrap=True)
    table.add_column("weight")
    for name, minimized in zip(outcome.objectives, outcome.minimized, strict=True):
        table.add_column(f"{name} (lower is better)" if minimized else name, justify="right", overflow="fold")
    for name in ("KL", "tokens", "serves"):
        table.add_column(name, justify="right")
    for policy in outcome.portfolio:
        name = _both_names(policy) + (" (collapsed)" if policy.collapse else "")
        table.add_row(
            name,
            "" if policy.origin == "base" else describe_weight(policy.weight, policy.origin),
            *_cells(policy.measurement),
            f"{policy.share:.0%}",
        )
    if outcome.base and outcome.base_task not in [policy.task for policy in outcome.portfolio]:
        table.add_row("base model", "", *_cells(outcome.base), "", style="dim")
    return table


def _both_names(policy: Policy) -> str:
    """The id goes below the name, which keeps the table narrow."""
    return policy.id if policy.label == policy.id else f"{policy.label}\n{policy.id}"


def _cells(measured: Measurement) -> list[str]:
    scores = [f"{mean:.3f}±{error:.3f}" for mean, error in zip(measured.rewards, measured.errors, strict=True)]
    return [*scores, describe_kl(measured.kl), f"{measured.mean_tokens:.0f}"]


def _facts(outcome: Outcome) -> list[tuple[str, str]]:
    gap = outcome.pool_gap
    worst = f", worst at {describe_weight(gap.worst_weight)}" if gap.epsilon > 0 else ""
    proof = "" if outcome.proven else "; not proven the best choice"
    facts = [("Gap bound", str(outcome.estimates.bound))] if outcome.estimates else []
    facts += [("Pool gap", f"{gap.epsilon:.3f} (additive {gap.delta:.3f}) as measured, against the pool{worst}{proof}")]
    if not outcome.compares_kl:
        facts.append(("Compared", "on rewards alone, as a hosted model has no KL"))
    if estimates := outcome.estimates:
        has_rivals = estimates.over_untrained != estimates.over_base
        gains = {
            "the base model": estimates.over_base,
            "the best untrained policy for each preference": estimates.over_untrained if has_rivals else None,
            f"the best single policy ({outcome.labels.get(estimates.best_single or '')})": estimates.over_best_single,
        }
        lines = [f"over {reference}: {gain}" for reference, gain in gains.items() if gain]
        facts += [("" if place else "Gain", line) for place, line in enumerate(lines)]
    if certified := outcome.certified_gap:
        text = f"{certified.epsilon:.3f} (additive {certified.delta:.3f}) against any policy"
        if outcome.certified_is_estimate:
            facts.append(("Estimated gap", "; ".join([f"{text}, and no guarantee", *outcome.why_not_certified])))
        else:
            facts.append(("Certified gap", f"{text}, if each run found its optimum"))
    elif any(policy.weight for policy in outcome.pool):
        facts.append(("Certified gap", "none: the pool needs a run for each objective alone"))
    sizes = "  ".join(f"{best.size}: {'' if best.proven else '≤'}{best.epsilon:.3f}" for best in outcome.gap_by_size)
    facts += [("Gap by size", sizes), ("Perplexity", f"{outcome.perplexity:.2f}, the effective number of survivors")]
    if bounds := outcome.paper_bounds:
        text = f"ε ≤ {bounds.epsilon:.2f}, δ ≤ {bounds.delta:.2f}, with at most {int(bounds.size):,} policies"
        facts.append(("Paper's bound", text + "; that promises nothing" * bounds.promises_nothing))
    if outcome.stop_reason:
        facts.append(("Search stopped", outcome.stop_reason))
    return facts


def _print_samples(console: Console, outcome: Outcome) -> None:
    samples = [(p.label, p.measurement.samples[0]) for p in outcome.portfolio if p.measurement.samples]
    if samples:
        console.print(f"Asked: {_one_line(samples[0][1].prompt)}", style="bold")
    for policy, sample in samples:
        console.print(Padding(f"{policy}: {_one_line(sample.response) or '(empty)'}", (0, 0, 0, 2), expand=False))
    console.print()


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))
