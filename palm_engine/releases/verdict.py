"""The verdict on a release: that on its portfolio, and how it stands to the release that serves."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from palm_engine.portfolio.comparison import NEGLIGIBLE
from palm_engine.portfolio.facts import Facts
from palm_engine.portfolio.verdict import advantage, choice_of, on_floors, verdict_on
from palm_engine.records.comparison import Comparison
from palm_engine.records.standing import Hold, Standing
from palm_engine.records.verdict import Advantage, Change, Step, Verdict
from palm_engine.releases.served import Served


class Place(NamedTuple):
    """How a command names the Portfolio."""

    source: str
    options: Sequence[str] = ()
    is_cluster: bool = False

    @classmethod
    def on_a_cluster(cls, name: str, namespace: str) -> "Place":
        return cls(f"portfolio/{name}", ("-n", namespace), True)

    @classmethod
    def of_a_manifest(cls, path: object, store: str | None) -> "Place":
        return cls(str(path), ("--store", store) if store else ())

    def command(self, verb: str, *releases: int) -> str:
        return shlex.join(["palm", verb, self.source, *map(str, releases), *self.options])


def rival_of(number: int | None, standing: Standing) -> int | None:
    """The earlier release that this one has taken over from, or would."""
    others = [each for each in standing.served if each != number] if number == standing.serving else [standing.serving]
    rival = others[-1] if others else None
    return rival if number and rival and rival < number else None


def verdict_on_release(served: Served, place: Place, standing: Standing, known: Comparison | None) -> Verdict:
    """`served` has its whole pool. The `known` comparison counts if it is of this release with its rival."""
    number, facts = served.number, Facts.of(served.outcome)
    hold = standing.hold if standing.hold and standing.hold.release == number else None
    comparison = known if known and (known.old, known.new) == (rival_of(number, standing), number) else None
    verdict = verdict_on(served.outcome, _next_step(served, place, standing, comparison))
    if comparison:
        verdict = replace(verdict, gains=[*verdict.gains, _over_release(facts, comparison)])
    contents = " ".join([f"It has {choice_of(facts)}.", *on_floors(facts)])
    if hold:
        return _held(verdict, hold, contents, place, served.outcome.warnings)
    if comparison and comparison.is_worse and verdict.is_ready:
        headline = f"Release {comparison.old} serves some preferences better than release {number}."
        step = Step("See their answers side by side:", place.command("compare", comparison.old, comparison.new))
        verdict = replace(
            verdict, is_ready=False, headline=headline, scope=contents, next_step=step, warnings=served.outcome.warnings
        )
    return replace(verdict, scope=f"{verdict.scope} {_state(number, standing, place)}".strip())


def _held(verdict: Verdict, hold: Hold, contents: str, place: Place, warnings: list[str]) -> Verdict:
    objection, overruling = hold.review.objection if hold.review else None, f"serving.release: {hold.release}"
    why = [hold.cause, hold.review.message if hold.review and objection else None, contents]
    if objection == "SurvivorCollapsed":
        step, warnings = verdict.next_step, verdict.warnings
        why.append(f"To serve it all the same, set {overruling}.")
    elif objection or not hold.review:
        action = f"To serve it all the same, set {overruling}. First compare them:"
        step = Step(action, place.command("compare", hold.serving, hold.release))
    else:
        step = Step("Try it on some callers with serving.canary, or set", overruling)
    scope = " ".join(filter(None, why))
    return replace(verdict, is_ready=False, headline=hold.headline, scope=scope, next_step=step, warnings=warnings)


def _state(number: int | None, standing: Standing, place: Place) -> str:
    if number is None or standing.serving is None:
        return ""
    if standing.newest == 1 and not place.is_cluster:
        return "This is release 1."
    serving = str(standing.model_copy(update={"hold": None}))
    return serving if number == standing.serving else f"This is release {number}. {serving}"


def _next_step(served: Served, place: Place, standing: Standing, comparison: Comparison | None) -> Step:
    number = served.number
    if number and standing.serving not in (None, number):
        is_canary = number == standing.canary
        action = "Once its feedback holds up, give it every caller with" if is_canary else "To serve it, set"
        return Step(action, f"serving.release: {number}")
    if number and not comparison and (before := rival_of(number, standing)):
        return Step(f"It has taken over from release {before}. Compare them:", place.command("compare", before, number))
    if not place.is_cluster:
        return Step("Start the endpoint:", place.command("serve"))
    if served.spec.serving.enabled:
        return Step("Send requests to the address in", "status.endpoint")
    return Step("To serve them, set", "serving.enabled: true")


def _over_release(facts: Facts, comparison: Comparison) -> Advantage:
    def change(at: int) -> Change:
        reward = max(comparison.preferences, key=lambda preference: preference.weight[at]).rewards[at]
        return Change(reward.objective, reward.old, reward.new)

    changes = list(map(change, range(len(comparison.objectives))))
    found = advantage(facts, f"release {comparison.old}", comparison.gain, changes, comparison.wins)
    found = replace(found, detail=" ".join([found.detail, *comparison.notes]))
    # A loss can be clear, and too small to hold a release for.
    if comparison.gain.worst.low >= -NEGLIGIBLE:
        return replace(found, finding=found.finding.replace("worse for some", "negligibly worse for some"))
    return found
