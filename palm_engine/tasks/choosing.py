"""What the select task computes: which policies survive, what holds for them, and who needs more prompts first."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.assessment import Assessed, Candidates, assess
from palm_engine.portfolio.bound import answered, comparable_means, single_round
from palm_engine.portfolio.dispatch import select
from palm_engine.portfolio.doubts import listed
from palm_engine.portfolio.floors import Floor
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.rounds import next_round
from palm_engine.portfolio.scale import constant_objectives, levelled
from palm_engine.portfolio.selection import Selection, size_curve
from palm_engine.records.reports import SCORES_MISSING, Assessment, Choice, Measurement, SizeGap
from palm_engine.spec import PortfolioSpec, search
from palm_engine.tasks.evaluate import rounds_of
from palm_engine.tasks.select import Select


@dataclass(frozen=True)
class PromptScores:
    """One policy's, with a row for each prompt."""

    prompts: list[int]
    """A hash of each prompt."""
    rewards: Floats
    values: Floats
    groups: Sequence[str | None] = ()
    penalties: Floats | float = 0.0
    """What each prompt's values have lost for its KL."""


@dataclass(frozen=True)
class Evidence:
    """Arrays have the shape (policies, prompts, objectives), with NaN where a policy was left out of later rounds."""

    rewards: Floats
    values: Floats
    base_rewards: Floats | None
    base_values: Floats | None
    missing: str | None = None
    """Why there are no scores for each prompt. The arrays then hold the means, as if of one prompt."""
    groups: Groups | None = None
    penalties: Floats | float = 0.0
    """Shaped (policies, prompts, 1)."""

    @classmethod
    def of(
        cls, measurements: Sequence[Measurement], scores: Sequence[PromptScores | None], has_base: bool = True
    ) -> "Evidence":
        """With a base model, the last of each is its."""
        groups = None
        found, members, missing = [each for each in scores if each], len(scores) - has_base, None
        if len(found) < len(scores):
            missing = SCORES_MISSING
        else:
            longest = max((each.prompts for each in found), key=len)
            if any(each.prompts != longest[: len(each.prompts)] for each in found):
                missing = "the policies did not answer the same prompts"
        penalties = np.zeros((len(scores), 1 if missing else max(len(each.prompts) for each in found[:members]), 1))
        if missing:
            rewards, values = np.array([[[each.rewards], [each.values]] for each in measurements]).swapaxes(0, 1)
        else:
            prompts = penalties.shape[1]
            if labels := max((each.groups for each in found[:members]), key=len):
                groups = Groups.of(labels)
            rewards, values = np.full((2, len(found), prompts, found[-1].values.shape[1]), np.nan)
            for row, each in enumerate(found):
                rewards[row, : len(each.prompts)] = each.rewards[:prompts]
                values[row, : len(each.prompts)] = each.values[:prompts]
                penalties[row, : len(each.prompts), 0] = np.broadcast_to(each.penalties, len(each.prompts))[:prompts]
        base_rewards, base_values = (rewards[-1], values[-1]) if has_base else (None, None)
        return cls(rewards[:members], values[:members], base_rewards, base_values, missing, groups, penalties[:members])


def choose(spec: PortfolioSpec, request: Select, measured: list[Measurement], evidence: Evidence) -> Choice:
    """`measured` and `evidence` are in the order of the request's members."""
    spec = spec.model_copy(update={"selection": search.Selection.model_validate(request.settings)})
    chooser = _Chooser(spec, request, measured, evidence)
    return chooser.assess_decided(request.decided) if request.decided else chooser.choose()


class _Chooser:
    """A *member* is a place in the request."""

    def __init__(self, spec: PortfolioSpec, request: Select, measured: list[Measurement], evidence: Evidence) -> None:
        self._spec, self._request = spec, request
        self._counts, self._prompts = answered(evidence.values), int(evidence.values.shape[1])
        self._rounds = None if evidence.missing else rounds_of(spec, request.pinned)
        asked = max(member.prompts or 0 for member in request.members)
        if self._rounds and self._prompts < asked:
            # Prompts that repeat or are too long were counted, but cannot be answered.
            self._rounds = replace(self._rounds, most=self._prompts)
        self._risk = self._rounds.risk if self._rounds else single_round

        names = [name.lower() for name in spec.objective_names]
        columns = [names.index(floor.objective.lower()) for floor in spec.selection.floors]
        floors = [
            Floor(column, floor.value, minimized=spec.objectives[column].direction == "minimize")
            for column, floor in zip(columns, spec.selection.floors, strict=True)
        ]
        ids, means = [member.id for member in request.members], comparable_means(evidence.values)
        corrected = {
            ids[member]: [float(f"{value:.9g}") for value in means[member]]
            for member in np.flatnonzero(self._counts < self._prompts)
        }
        self._candidates = Candidates(
            ids,
            spec.objective_names,
            np.array([corrected.get(policy, each.values) for policy, each in zip(ids, measured, strict=True)]),
            evidence.values,
            evidence.rewards,
            floors,
            base_row=ids.index(request.base.id) if request.base and request.base.id in ids else None,
            base_values=evidence.base_values,
            base_rewards=evidence.base_rewards,
            weights={row: member.weight for row, member in enumerate(request.members) if member.weight},
            missing=evidence.missing,
            groups=evidence.groups,
            unpenalised=evidence.values + evidence.penalties,
        )
        disqualified = self._ids(np.flatnonzero(~self._candidates.cleared.qualifies))
        constant = self._level_constant_objectives(evidence)
        self._so_far = Assessment(key="", disqualified=disqualified, corrected=corrected, constant=constant)

    def choose(self) -> Choice:
        if refusal := self._candidates.refusal:
            return self._undecided(self._so_far.model_copy(update={"refusal": refusal}), self._may_yet_qualify())
        assessed = self._assessed(self._selector())
        assert assessed.selection
        if not assessed.estimates:
            # Only a policy that has answered every prompt can survive.
            return self._undecided(self._so_far, dict.fromkeys(assessed.chosen.tolist(), self._prompts))
        if wanted := self._next_round(assessed):
            return self._undecided(self._assessment(assessed), wanted)
        scaled = assessed.scale.apply(self._candidates.means[assessed.qualified])
        by_size = size_curve(scaled, len(assessed.chosen), self._spec.selection.time_limit_seconds)
        sizes = [
            SizeGap(size=size, epsilon=best.gap.epsilon, proven=best.proven) for size, best in enumerate(by_size, 1)
        ]
        update = {"survivors": self._ids(assessed.chosen), "proven": assessed.selection.proven, "gap_by_size": sizes}
        return self._undecided(self._assessment(assessed), {}).model_copy(update=update)

    def assess_decided(self, decided: Choice) -> Choice:
        served = self._request.keep
        if missing := [policy for policy in served if policy in self._so_far.disqualified]:
            refusal = (
                f"a floor is missed by {listed(missing)}, which GRPO trained in place of a survivor. "
                "List that in selection.exclude to choose another"
            )
            assessment = self._so_far.model_copy(
                update={"key": self._request.assessment_key(served), "refusal": refusal}
            )
        else:
            assessment = self._assessment(self._assessed(None))
        return decided.model_copy(update={"assessment": assessment})

    def _level_constant_objectives(self, evidence: Evidence) -> list[int]:
        """Takes KL out of their values, on each prompt too, so that it counts in no gap or gain there."""
        rows, means = self._candidates.cleared.qualifies, self._candidates.means.copy()
        if constant := constant_objectives(comparable_means(evidence.rewards)[rows]):
            means[rows] = levelled(means[rows], constant)
            values = evidence.values + evidence.penalties * np.isin(np.arange(means.shape[1]), constant)
            self._candidates = replace(self._candidates, means=means, values=values)
        return constant

    def _selector(self) -> Callable[..., Selection]:
        spec, settings = self._spec, self._spec.selection
        return partial(
            select,
            method=settings.method,
            adaptive=spec.is_adaptive,
            max_policies=settings.max_policies,
            epsilon=spec.target_epsilon if settings.delta else settings.epsilon,
            delta=settings.delta,
            target_gap=spec.search.target_gap,
            mu=spec.search.mu,
            time_limit=settings.time_limit_seconds,
        )

    def _assessed(self, selector: Callable[..., Selection] | None) -> Assessed:
        settings, ids = self._spec.selection, self._candidates.ids
        keep = [ids.index(policy) for policy in self._request.keep if policy in ids]
        target = settings.bound.target if settings.bound else None
        untrained = [row for row, member in enumerate(self._request.members) if not member.is_trained]
        return assess(
            self._candidates,
            selector,
            over=settings.scale,
            keep=keep,
            target=target,
            risk=self._risk,
            untrained=untrained if len(untrained) < len(ids) else None,
        )

    def _assessment(self, assessed: Assessed) -> Assessment:
        key = self._request.assessment_key(self._ids(assessed.chosen))
        return self._so_far.model_copy(
            update={"key": key, "estimates": assessed.estimates, "warnings": list(assessed.warnings)}
        )

    def _next_round(self, assessed: Assessed) -> dict[int, int]:
        """For each member that takes part, how many prompts it should have answered after it."""
        bound = self._spec.selection.bound
        if not (self._rounds and bound):
            return {}
        more, members = self._rounds.after(self._prompts), assessed.qualified
        if assessed.leads:
            places = next_round(list(assessed.leads), members.searchsorted(assessed.chosen), self._rounds, bound.target)
        else:
            # Scores that have not varied so far may do so on more prompts.
            places = dict.fromkeys(range(len(members)), more) if more > self._prompts else {}
        wanted = {int(members[place]): prompts for place, prompts in places.items()}
        return wanted | self._may_yet_qualify() if max(wanted.values(), default=0) > self._prompts else wanted

    def _may_yet_qualify(self) -> dict[int, int]:
        if not self._rounds or (more := self._rounds.after(self._prompts)) == self._prompts:
            return {}
        cleared = self._candidates.cleared
        in_doubt = cleared.may_qualify(self._risk(self._prompts)) & ~cleared.qualifies
        return dict.fromkeys(np.flatnonzero(in_doubt).tolist(), more)

    def _undecided(self, assessment: Assessment, wanted: dict[int, int]) -> Choice:
        """The survivors from before, with the next round if there is one."""
        request, ids = self._request, self._candidates.ids
        more = {ids[member]: prompts for member, prompts in wanted.items() if prompts > self._counts[member]}
        if max(more.values(), default=0) > self._prompts:
            # Gains and floors compare with the base model, and with what needed no training, on every prompt.
            trains = any(member.is_trained for member in request.members)
            rivals = [each for each in request.compared if each == request.base or (trains and not each.is_trained)]
            more |= dict.fromkeys((each.id for each in rivals), max(more.values()))
        return Choice(
            key=request.key,
            survivors=request.keep,
            proven=False,
            gap_by_size=[],
            assessment=assessment,
            prompts=request.prompts | more,
            seen=request.results_key if self._spec.selection.bound else "",
        )

    def _ids(self, members: Iterable[int]) -> list[str]:
        return [self._candidates.ids[member] for member in members]
