"""An upper confidence bound on the additive gap that a portfolio has on prompts it has never seen.

Notation: a *corner* is a corner weight `w` together with a survivor `s` that serves it. Any other policy `p` is a
*competitor*, and has the *lead* `w·(mean[p] − mean[s])` there. A lead is linear where one survivor serves, so the true
gap is the largest true lead.

The bound is the smallest `U` for which the bootstrap finds it unlikely that any corner's true lead is above `U`. Only
the strongest competitor counts at a corner, because the truly best policy there does not depend on the sample. The
survivor does: noise may be why it was chosen and routed to. To allow for this selection bias, its error is taken to be
the largest among all the policies that tie with it at that corner.

`scores` has the shape (policies, prompts, objectives) and is scaled. A policy that rounds of evaluation have left out
has NaN for the later prompts, and is compared on those that it has answered.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats, Rows, best_values, vertex_estimate
from palm_engine.portfolio.bootstrap import TIE, Bootstrap
from palm_engine.portfolio.gaps import corner_weights, critical_weights
from palm_engine.portfolio.groups import Groups
from palm_engine.records.estimates import RISK

# From a number of prompts to the allowed probability that a bound computed from them is too low.
Risk = Callable[[int], float]

_MOST_LEADS = 3_000_000
_MOST_CORNERS = 20_000
_MOST_SIMULATED_ERRORS, _MOST_SIMULATED_CORNERS = 200_000_000, 1_000
# A corner whose chance to exceed the bound is below this part of the risk is not worth simulating.
_NEGLIGIBLE = 1e-4
# The strongest competitor is the one with the highest lead plus this many standard errors.
_USUAL_MARGIN = 2.5
# In standard errors. With less, the bound holds too seldom where one policy hides among equals at several corners.
_SELECTION_BIAS = 0.5
_WIDEST_MARGIN = 100.0
_HALVINGS = 24


@dataclass(frozen=True, eq=False)
class Leads:
    """The leads of the policies in `rows`, which have answered the same prompts, and the bound on them."""

    rows: NDArray[np.intp]
    prompts: int
    measured: Floats
    """With the shape (corners, rows); minus infinity where the policy is the survivor."""
    errors: Floats
    bound: float

    @property
    def margin(self) -> float:
        """How many standard errors the bound lies above the lead that comes closest to it."""
        return min(float(((self.bound - self.measured) / self.errors).min()), _WIDEST_MARGIN)

    def largest(self, margin: float) -> Floats:
        """Each policy's largest lead, with `margin` standard errors added."""
        return np.asarray((self.measured + margin * self.errors).max(axis=0))

    def prompts_for(self, target: float) -> float:
        """How many prompts bring the bound down to `target` if the leads stay as measured."""
        if self.measured.max() >= target:
            return math.inf
        return self.prompts * float((self.margin * self.errors / (target - self.measured)).max()) ** 2


def single_round(prompts: int) -> float:
    return RISK


def answered(scores: Floats) -> NDArray[np.intp]:
    """How many prompts each policy has answered."""
    return np.asarray((~np.isnan(scores[:, :, 0])).sum(axis=1))


def comparable_means(scores: Floats) -> Floats:
    """Each policy's mean. For one that was left out, it is corrected for how hard the prompts that it answered were."""
    counts = answered(scores)
    usual = scores[counts == counts.max(), : counts.max()].mean(axis=0)
    means = np.empty(scores.shape[::2])
    for count in np.unique(counts):
        correction = usual.mean(axis=0) - usual[:count].mean(axis=0)
        means[counts == count] = scores[counts == count, :count].mean(axis=1) + correction
    return means


def bound_leads(
    scores: Floats, chosen: Rows, risk: Risk = single_round, seed: int = 0, groups: Groups | None = None
) -> list[Leads]:
    """Every policy's leads over `chosen`, which have answered all prompts. The largest `bound` bounds the gap.

    There is one `Leads` for each number of prompts, from the fewest to the most. A policy that was left out is
    bounded at the risk of the round in which it last took part.
    """
    survivors, counts = np.array(chosen, dtype=np.intp), answered(scores)
    portfolio = scores[survivors].mean(axis=1)
    corners = served_corners(portfolio, len(scores))
    by_round = []
    for count in np.unique(counts).tolist():
        competitors = np.flatnonzero(counts == count)
        if len(survivors) == 1 and competitors.tolist() == survivors.tolist():
            by_round.append(Leads(competitors, count, np.full((1, 1), -np.inf), np.ones((1, 1)), 0.0))
            continue
        present = np.flatnonzero(counts >= count)
        allowed = risk(count)
        sample = Bootstrap(scores[present, :count], allowed, seed, groups)
        own, others = np.searchsorted(present, survivors), np.searchsorted(present, competitors)
        if corners is None:
            found = _without_corners(sample, portfolio, own, others, allowed)
        else:
            found = _at_corners(sample, corners[0], own[corners[1]], others, allowed)
        by_round.append(Leads(competitors, count, *found))
    return by_round


def largest_bound(by_round: list[Leads]) -> float:
    return max([0.0, *(leads.bound for leads in by_round)])


def served_corners(portfolio: Floats, policies: int) -> tuple[Floats, NDArray[np.intp]] | None:
    """Each corner's weight, and its survivor's place in `portfolio`; None if there are too many to compare."""
    size, objectives = portfolio.shape
    if vertex_estimate(size, objectives) > _MOST_CORNERS:
        return None
    weights = corner_weights(portfolio)
    values = weights @ (portfolio - portfolio.min(axis=0)).T
    at, places = np.nonzero(values >= values.max(axis=1, keepdims=True) - 1e-8 * values.max())
    return (weights[at], places) if len(at) * policies <= _MOST_LEADS else None


def leads_over(sample: Bootstrap, weights: Floats, serving: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Each policy's lead over the row that serves each weight, and its standard error, as (weights, policies)."""
    leads, errors = np.empty((2, len(weights), len(sample.means)))
    for row in np.unique(serving).tolist():
        own = serving == row
        leads[own] = weights[own] @ (sample.means - sample.means[row]).T
        errors[own] = sample.standard_errors(weights[own], row)
    return leads, errors


def _at_corners(
    sample: Bootstrap, weights: Floats, serving: NDArray[np.intp], competitors: NDArray[np.intp], risk: float
) -> tuple[Floats, Floats, float]:
    leads, errors = leads_over(sample, weights, serving)
    corners = np.arange(len(weights))
    tied = np.abs(leads) <= TIE * errors
    leads[corners, serving] = -np.inf
    leads, errors = leads[:, competitors], errors[:, competitors]
    strongest = competitors[(leads + _USUAL_MARGIN * errors).argmax(axis=1)]
    tied[corners, strongest] = False
    ties = tied.sum(axis=1)

    # A corner may look safe only because noise favoured its survivor, so it counts as nearer to the worst.
    raised = leads + _SELECTION_BIAS * errors
    raised = np.minimum(raised, np.maximum(leads, leads.max()))

    def margins(bound: float) -> Floats:
        least = ((bound - leads) / errors).min()
        return np.asarray(((bound - raised) / errors).min(axis=1).clip(min=least))

    low, high = (float((leads + _margin(sample, each) * errors).max()) for each in (risk, risk / ties.sum()))
    # Corners are simulated from the riskiest on. The rest count with the union bound, which is never too low.
    risks = ties * sample.tail(margins(low))
    order = np.argsort(-risks, kind="stable")[:_MOST_SIMULATED_CORNERS]
    is_affordable = ties[order].cumsum() * sample.draws <= _MOST_SIMULATED_ERRORS
    simulated = order[is_affordable & (risks[order] > _NEGLIGIBLE * risk)]
    noise = np.array([sample.largest_t(weights[at], np.flatnonzero(tied[at]), strongest[at]) for at in simulated])
    noise = noise.reshape(len(simulated), sample.draws)
    ties[simulated] = 0

    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        margin = margins(middle)
        chance = (noise > margin[simulated, None]).any(axis=0).mean() + ties @ sample.tail(margin)
        low, high = (middle, high) if chance > risk else (low, middle)
    return leads, errors, high


def _without_corners(
    sample: Bootstrap, portfolio: Floats, survivors: NDArray[np.intp], competitors: NDArray[np.intp], risk: float
) -> tuple[Floats, Floats, float]:
    """A wider bound. The error of a lead is linear in the weight, so it is largest for a single objective."""
    policies, objectives = sample.means.shape
    # Routing follows the means over all prompts, from which those over this sample's prompts may differ.
    values = sample.means[competitors] - (sample.means[survivors] - portfolio).min(axis=0)
    weights = critical_weights(portfolio, values)
    served = best_values(portfolio, weights)
    leads = np.array([[(weights @ value - served).max() for value in values]])
    single = np.eye(objectives)
    errors = np.max([sample.standard_errors(single, row).max(axis=0) for row in survivors.tolist()], axis=0)
    errors = errors[None, competitors]
    margin = _margin(sample, risk / (objectives * policies * len(survivors)))
    return leads, errors, float((leads + margin * errors).max())


def _margin(sample: Bootstrap, risk: float) -> float:
    """How many standard errors one lead exceeds with the chance `risk`."""
    from scipy.special import stdtrit

    return float(-stdtrit(sample.freedom, risk))
