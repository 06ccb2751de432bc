"""How far the differences between policies' mean scores may be from the truth.

`scores` has the shape (policies, prompts, objectives). Every policy answers the same prompts, so differences are
paired, and a hard prompt adds no noise to them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.groups import Groups
from palm_engine.records.estimates import FEWEST_PROMPTS

# Policies whose values at a weight are within this many standard errors could have been chosen for each other.
TIE = 3.0

# With 1.65 standard errors, this gives the rule of three: what n prompts never showed may happen on 3/n of all.
_UNSEEN_DISAGREEMENTS = 3.5
_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_IN_THE_TAIL = 2_000, 1_000, 10_000, 40
_MOST_DRAWN_NUMBERS = 10_000_000
_LARGEST_TO_FACTOR = 600
_PROMPTS_AT_ONCE = 1_000


def why_no_estimate(scores: Floats, groups: Groups) -> str | None:
    """The reason why these scores say nothing about other prompts, if there is one."""
    if scores.shape[1] < FEWEST_PROMPTS:
        return f"it takes at least {FEWEST_PROMPTS} prompts, not {scores.shape[1]}"
    if not (np.nanmax(scores, axis=1) > np.nanmin(scores, axis=1)).any():
        return "no policy's score changes from prompt to prompt, so the noise cannot be measured"
    if groups.count < FEWEST_PROMPTS:
        return f"it takes at least {FEWEST_PROMPTS} groups of prompts, not {groups.count}"
    return None


class Bootstrap:
    """A Gaussian multiplier bootstrap over groups of prompts, with enough draws to resolve a tail as small as `risk`.

    A sample can miss a rare disagreement between two policies altogether, as happens with right-or-wrong rewards. So
    no standard error is less than if the two had disagreed on a few prompts, by the usual amount.
    """

    def __init__(self, scores: Floats, risk: float, seed: int = 0, groups: Groups | None = None) -> None:
        policies, prompts, objectives = scores.shape
        groups = groups.first(prompts) if groups else Groups.independent(prompts)
        self.freedom = max(groups.freedom, 1)
        self.means: Floats = scores.mean(axis=1)
        differences = scores - scores[0]
        # Working in this unit keeps squares from overflowing, and lets the draws be in single precision.
        self._unit = float(np.abs(differences).max()) or 1.0
        differences /= self._unit
        spread = np.ptp(self.means, axis=0)
        usual = _usual_disagreement(groups.means(differences), np.where(spread > 0, spread, 1.0) / self._unit)
        self._unseen = usual / groups.effective_count
        self._residuals = groups.residuals(differences).transpose(0, 2, 1)
        affordable = max(_FEWEST_DRAWS, _MOST_DRAWN_NUMBERS // (policies * objectives))
        self.draws = min(max(_DRAWS, round(_DRAWS_IN_THE_TAIL / risk)), affordable, _MOST_DRAWS)
        rng = np.random.default_rng(seed)
        self._errors = self._draw(rng)
        # Standard errors are estimates too, which this factor allows for as Student's t does. Half of Student's
        # allowance is enough, as a bound takes the worst of several estimated errors.
        freedom = 2 * self.freedom
        self._inflation = np.sqrt(freedom / rng.chisquare(freedom, self.draws))

    def standard_errors(self, weights: Floats, row: int) -> Floats:
        """Of each policy's lead over policy `row`, with the shape (weights, policies)."""
        differences = self._residuals - self._residuals[row]
        covariances = differences @ differences.transpose(0, 2, 1)
        products = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        variances = products @ covariances.reshape(len(covariances), -1).T
        unseen = (weights**2 @ self._unseen**2)[:, None]
        errors: Floats = self._unit * np.sqrt(np.maximum(variances, _UNSEEN_DISAGREEMENTS * unseen))
        return errors

    def errors(self, weight: Floats, rows: NDArray[np.intp], other: int) -> Floats:
        """Draws of the error in the leads of `rows` over policy `other`, with the shape (rows, draws)."""
        return np.asarray(self._unit * self._inflation * self._unitless_errors(weight, rows, other))

    def largest_t(self, weight: Floats, rows: NDArray[np.intp], other: int) -> Floats:
        """For each draw, the largest of those errors, each in its own standard errors."""
        errors = self._unitless_errors(weight, rows, other)
        sizes = np.sqrt(np.einsum("pb,pb->p", errors, errors) / self.draws)
        largest: Floats = self._inflation * (errors / np.maximum(sizes, 1e-30)[:, None]).max(axis=0)
        return largest

    def tail(self, t: ArrayLike) -> Floats:
        """The chance that one lead is off by more than `t` standard errors, in one direction."""
        from scipy.special import stdtr

        return np.asarray(stdtr(self.freedom, -np.asarray(t)))

    def _unitless_errors(self, weight: Floats, rows: NDArray[np.intp], other: int) -> NDArray[np.float32]:
        shares = weight.astype(np.float32)
        return np.asarray(shares @ self._errors[rows] - shares @ self._errors[other])

    def _draw(self, rng: np.random.Generator) -> NDArray[np.float32]:
        policies, objectives, groups = self._residuals.shape
        factor = self._residuals.reshape(policies * objectives, -1)
        if len(factor) < min(groups, _LARGEST_TO_FACTOR):
            # The covariance's square root gives the same distribution from fewer random numbers.
            variances, axes = np.linalg.eigh(factor @ factor.T)
            factor = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
        # Policies that never disagreed still get errors of their own, too small to matter for the others.
        errors = rng.standard_normal((policies, objectives, self.draws), dtype=np.float32)
        errors *= (self._unseen[:, None] / 10).astype(np.float32)
        for at in range(0, factor.shape[1], _PROMPTS_AT_ONCE):
            part = factor[:, at : at + _PROMPTS_AT_ONCE].astype(np.float32)
            errors += (part @ rng.standard_normal((part.shape[1], self.draws), dtype=np.float32)).reshape(errors.shape)
        return errors


def _usual_disagreement(differences: Floats, otherwise: Floats) -> Floats:
    """For each objective, by how much two policies' scores differ on a prompt where they do: 1 for right or wrong.

    Each pair's figure weighs a disagreement by its size, so one large error inflates it; hence the lower quartile.
    """
    deviations = np.abs(differences - np.median(differences, axis=1, keepdims=True))
    deviations[deviations < 1e-12] = 0
    totals, squares = deviations.sum(axis=1).T, (deviations**2).sum(axis=1).T
    return np.array(
        [
            np.quantile(square[total > 0] / total[total > 0], 0.25) if total.any() else default
            for total, square, default in zip(totals, squares, otherwise, strict=True)
        ]
    )
