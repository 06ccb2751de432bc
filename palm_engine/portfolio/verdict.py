"""From the facts about a portfolio to the verdict on it."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from palm_engine.portfolio.doubts import listed
from palm_engine.portfolio.facts import MANIFEST, Contender, Facts
from palm_engine.portfolio.floors import describe_floor
from palm_engine.portfolio.wording import from_to, percent_up, shortened
from palm_engine.records.estimates import Gain, Wins
from palm_engine.records.verdict import Advantage, Change, Step, Verdict

if TYPE_CHECKING:
    from palm_engine.records.outcome import Outcome

# More survivors than this are hard to tell apart on a page, and to serve.
MANY_SURVIVORS = 10

# The alert on the gap bound has the same default.
_WIDE_BOUND = 0.25
_NAME_LENGTH, _LIST_LENGTH, _MOST_NAMED = 32, 80, 5
_MOST_CHANGES, _MOST_FLOORS = 3, 2
_SPAN = "the span from the worst policy to the best"


class Problem(NamedTuple):
    """Something to mend, which is a warning wherever no verdict is shown."""

    cause: str
    remedy: Step
    objection: str = ""
    """The headline, if this speaks against serving the survivors."""

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}."


def verdict_of(facts: Facts, warnings: Sequence[str], to_serve: Step) -> Verdict:
    """`to_serve` is the next step where nothing needs mending."""
    found = list(problems(facts))
    objection = next((problem for problem in found if problem.objection), None)
    if objection or found:
        step = (objection or found[0]).remedy
    elif len(facts.survivors) > MANY_SURVIVORS:
        step = Step(f"{len(facts.survivors)} policies are many to serve. Limit them with", _size(facts, 8))
    else:
        step = to_serve
    # The others' remedies wait their turn. Only the case for one policy is made by its remedy alone.
    said = {str(problem) for problem in found if problem.remedy == step or problem not in _on_the_size(facts)}
    chosen = choice_of(facts)
    scope = [f"{p.collapse[0].upper()}{p.collapse[1:]}." for p in facts.survivors if p.collapse][:1]
    scope += [f"The best choice so far is {chosen}."] if objection else []
    return Verdict(
        is_ready=objection is None,
        headline=objection.objection if objection else f"Serve {chosen}.",
        scope=" ".join([*scope, *on_floors(facts)]),
        gains=list(_gains(facts)),
        certainty=_certainty(facts),
        next_step=step,
        warnings=[warning for warning in warnings if warning not in said],
    )


def verdict_on(outcome: "Outcome", to_serve: Step | None = None) -> Verdict:
    return verdict_of(Facts.of(outcome), outcome.warnings, to_serve or Step("Start the endpoint:", "palm serve FILE"))


def verdict_on_a_table(facts: Facts, warnings: Sequence[str]) -> Verdict:
    step = Step("To serve them behind one endpoint, list them in a manifest under", "spec.policies")
    if not facts.estimates:
        step = Step("To learn whether this holds, give each policy's score on each prompt, with", "--by-prompt COLUMN")
    return verdict_of(facts, warnings, step)


def problems(facts: Facts) -> Iterator[Problem]:
    """The gravest first."""
    if collapsed := [policy for policy in facts.survivors if policy.collapse]:
        first, *others = collapsed
        likewise = f" The same goes for {listed([policy.name for policy in others])}." if others else ""
        ids = listed([policy.id for policy in collapsed])
        who = f"{len(collapsed)} survivors have" if others else f"{first.name} has"
        yield Problem(
            f"Survivor {first.name} has collapsed: {first.collapse}.{likewise}",
            Step(f"Fix the reward or raise training.beta, or else add {ids} to", "selection.exclude"),
            f"Do not serve this yet: {who} collapsed.",
        )
    if facts.estimates:
        gains, bounds = list(_on_gains(facts)), list(_on_the_bound(facts))
        # Training that changed nothing leaves only noise to scale, so the bound is wide too.
        yield from [*gains, *bounds] if facts.is_trained else [*bounds, *gains]
        yield from _on_the_size(facts)


def advantage(facts: Facts, over: str, gain: Gain | None, changes: list[Change], wins: Wins | None) -> Advantage:
    """Of many objectives, the words name the two that gain most and least, as parts of the pool's range."""

    def rise(change: Change) -> float:
        at = list(facts.objectives).index(change.objective)
        rewards = [change.before, *(policy.rewards[at] for policy in facts.pool)]
        return (change.after - change.before) / (max(rewards) - min(rewards) or 1) * (-1 if facts.minimized[at] else 1)

    names = dict(zip(facts.objectives, shortened(facts.objectives, _NAME_LENGTH), strict=True))
    ranked = sorted(changes, key=rise, reverse=True)
    if len(changes) > _MOST_CHANGES:
        most, least = ((names[each.objective], from_to(each.before, each.after)) for each in (ranked[0], ranked[-1]))
        parts = ["{} does best ({})".format(*most), "{} worst ({})".format(*least)]
    else:
        parts = [
            f"{names[each.objective]} {'goes ' * (place == 0)}{from_to(each.before, each.after)}"
            for place, each in enumerate(changes)
        ]
    sentences = [f"A survivor's answer wins {wins.won:.0%} of the time and loses {wins.lost:.0%}."] if wins else []
    sentences += [f"For callers who put it first, {listed(parts)}."] if parts else []
    measured = f"better on {sum(rise(change) > 1e-9 for change in changes)} of {len(changes)} objectives, as measured"
    return Advantage(over, _finding(gain) if gain else measured, " ".join(sentences), changes, wins)


def _finding(gain: Gain) -> str:
    if gain.worst.low > 0:
        return "better for every preference"
    if gain.is_shown:
        better = "better on average" if gain.average.low > 0 else "better for some preferences"
        return f"{better}, but worse for some" if gain.worst.high < 0 else f"{better}, with no preference clearly worse"
    if gain.worst.high < 0:
        return "worse for some preferences, with none clearly better"
    return "no gain that stands out from the noise"


def _on_gains(facts: Facts) -> Iterator[Problem]:
    assert facts.estimates
    gain, bought = facts.estimates.over_base, facts.estimates.over_untrained
    untrained = [*facts.untrained_rivals, *filter(None, [facts.base])]
    longer = Step("Train for longer: raise", "training.steps")
    if gain and not gain.is_shown:
        subject = "Training" if facts.is_trained else "The portfolio"
        yield Problem(
            f"{subject} shows no gain on these prompts: no preference is clearly better off than with the base model.",
            longer if facts.is_trained else _more_prompts(facts),
            # The base model is no way out where a floor rules it out.
            "" if facts.base and facts.base.misses_floor else "Stay with the base model for now.",
        )
    # Untrained policies that a floor rules out are no way out either, and the gain is over them too.
    elif bought and not bought.is_shown and not any(each.misses_floor for each in untrained):
        is_served = not any(policy.is_trained for policy in facts.survivors)
        yield Problem(
            "Training bought nothing on these prompts: no preference is clearly better off than with your untrained "
            "policies.",
            Step("Train for longer, or keep to your own policies with", "training.oracle: none"),
            "" if is_served else "Stay with your untrained policies for now.",
        )
    elif gain and gain.worst.high < 0 and facts.base and not facts.base.misses_floor:
        is_candidate = any(policy is facts.base for policy in facts.pool)
        yield Problem(
            "Some preferences are served worse than by the base model.",
            _more_policies(facts, "To serve every preference as well as the base model")
            if is_candidate
            else Step("Let the base model serve the preferences that it suits best:", "selection.includeBase: true"),
        )


def _on_the_bound(facts: Facts) -> Iterator[Problem]:
    assert facts.estimates
    bound, gain = facts.estimates.bound, facts.estimates.over_base
    objection = "" if gain and gain.is_shown else "It is too early to choose."
    if bound.delta is None:
        yield Problem(f"The gap has no bound for other prompts: {bound.missing}.", _for_a_bound(facts), objection)
    elif bound.misses_target:
        remedy = _more_policies(facts, "To reach the target")
        if bound.prompts_needed:
            groups = ", in more groups" * bool(bound.groups)
            remedy = Step(
                f"The target needs about {bound.prompts_needed:,} prompts instead of {bound.prompts:,}{groups}. "
                f"{'Allow them in selection.bound.maxPrompts, and add' if facts.terms == MANIFEST else 'Add'} them to",
                facts.terms.prompts,
            )
        cause = f"The gap bound {bound.rounded_up} is above its target {bound.target:g}."
        yield Problem(cause, remedy, objection * _promises_nothing(facts))
    elif _promises_nothing(facts):
        cause = f"The gap bound {bound.rounded_up} promises nothing, as the whole scale is 1."
        remedy = _more_policies(facts, "To lose less") if _lacks_policies(facts) else _more_prompts(facts)
        yield Problem(cause, remedy, "" if _lacks_policies(facts) else objection)


def _on_the_size(facts: Facts) -> Iterator[Problem]:
    gain = facts.estimates and facts.estimates.over_best_single
    if len(facts.survivors) > 1 and gain and not gain.is_shown and not _promises_nothing(facts):
        (name,) = shortened([facts.best_single.name], _NAME_LENGTH)
        yield Problem(
            f"The portfolio is not clearly better for any preference than {facts.best_single.name} alone.",
            Step(f"One policy may be enough, as {name} alone does about as well. Try", _size(facts, 1)),
        )


def _promises_nothing(facts: Facts) -> bool:
    return bool(facts.is_scaled and facts.estimates and facts.estimates.bound.promises_nothing)


def _lacks_policies(facts: Facts) -> bool:
    """The bound is as wide as it is mostly because of the measured gap, and not of the noise."""
    return bool(facts.estimates and facts.measured_gap > 2 / 3 * (facts.estimates.bound.delta or math.inf))


def _for_a_bound(facts: Facts) -> Step:
    if facts.estimates and facts.estimates.bound.prompts == 0 and facts.terms == MANIFEST:
        return Step("Restore those scores, or have them measured again, in the store's", "results/")
    return _more_prompts(facts)


def _more_prompts(facts: Facts) -> Step:
    groups = " groups of" * bool(facts.estimates and facts.estimates.bound.groups)
    return Step(f"Evaluate on more{groups} prompts: add them to", facts.terms.prompts)


def _more_policies(facts: Facts, purpose: str) -> Step:
    return Step(f"{purpose}, let more policies survive: set or raise", facts.terms.size)


def _size(facts: Facts, survivors: int) -> str:
    return facts.terms.set_size.format(survivors)


def choice_of(facts: Facts) -> str:
    counts = f"{len(facts.survivors):,} of {len(facts.pool):,} {'policy' if len(facts.pool) == 1 else 'policies'}"
    # The names, if they fit a line or two.
    names = [" ".join(policy.name.split()) for policy in facts.survivors]
    return f"{counts}: {listed(names)}" if len(names) <= _MOST_NAMED and len(listed(names)) <= _LIST_LENGTH else counts


def on_floors(facts: Facts) -> Iterator[str]:
    names, out = shortened(facts.objectives, _NAME_LENGTH), sum(policy.misses_floor for policy in facts.pool)
    floors, total = [describe_floor(floor, names) for floor in facts.floors], f"{len(facts.pool):,}"
    if len(floors) == 1:
        yield f"The floor on {floors[0]} rules out {out or 'none'} of the {total}."
    elif 1 < len(floors) <= _MOST_FLOORS:
        yield f"The floors on {listed(floors)} rule out {out or 'none'} of the {total}."
    elif floors or out:
        yield f"The {f'{len(floors)} ' * bool(floors)}floors rule out {out or 'none'} of the {total}."


def _gains(facts: Facts) -> Iterator[Advantage]:
    """The hardest to beat comes last."""
    known = facts.estimates

    def over(name: str, references: Sequence[Contender], gain: Gain | None, wins: Wins | None) -> Advantage:
        return advantage(facts, name, gain, changes_over(facts, references), wins)

    if facts.base:
        name = facts.base_name or ""
        # A long hub id or path goes by its last part.
        name = name if len(name) <= _NAME_LENGTH else name.rstrip("/").rpartition("/")[2]
        gain, wins = (known.over_base, known.wins_over_base) if known else (None, None)
        yield over("the base model" + f" ({shortened([name], _NAME_LENGTH)[0]})" * bool(name), [facts.base], gain, wins)
    if rivals := facts.untrained_rivals:
        gain, wins = (known.over_untrained, known.wins_over_untrained) if known else (None, None)
        yield over("your untrained policies", [*rivals, *filter(None, [facts.base])], gain, wins)
    if not (facts.base or rivals) and len(facts.survivors) > 1:
        yield over_best_single(facts)


def over_best_single(facts: Facts) -> Advantage:
    known, single = facts.estimates, facts.best_single
    gain, wins = (known.over_best_single, known.wins_over_best_single) if known else (None, None)
    name = f"the best single policy ({shortened([single.name], _LIST_LENGTH // 2)[0]})"
    return advantage(facts, name, gain, changes_over(facts, [single]), wins)


def changes_over(facts: Facts, references: Sequence[Contender]) -> list[Change]:
    """Each objective's best reward among the references, against that of the survivor to which it is routed."""

    def change(at: int) -> Change:
        before = (min if facts.minimized[at] else max)(each.rewards[at] for each in references)
        return Change(facts.objectives[at], before, max(facts.survivors, key=lambda each: each.scaled[at]).rewards[at])

    return list(map(change, range(len(facts.objectives))))


def _certainty(facts: Facts) -> str:
    if sum(not policy.misses_floor for policy in facts.pool) == 1:
        return "There was only one policy to choose from."
    measured = f"As measured, {_cost(facts, facts.measured_gap)}."
    if not facts.estimates:
        return f"{measured} That may not hold on other prompts."
    bound = facts.estimates.bound
    if bound.delta is None:
        return f"Nothing is promised for new prompts, as {bound.missing}. {measured}"
    target = f" The target of {bound.target:g} is missed." if bound.misses_target else ""
    if _promises_nothing(facts) and _lacks_policies(facts):
        return f"So few policies promise nothing: a preference may lose all of {_SPAN}.{target}"
    if _promises_nothing(facts):
        return f"These {bound.sample} are too few to promise anything about the choice of policies.{target}"
    wide = " More prompts would narrow that." * (bound.delta - facts.measured_gap > _WIDE_BOUND)
    return (
        f"With {bound.confidence:.0%} confidence from {bound.sample}, {_cost(facts, bound.delta)} "
        f"(gap bound {bound.rounded_up}).{target or wide}"
    )


def _cost(facts: Facts, gap: float) -> str:
    amount = "anything" if gap < 1e-9 else f"more than {percent_up(gap)} of {_SPAN}"
    return f"serving only {'this' if len(facts.survivors) == 1 else 'these'} costs no preference {amount}"
