"""What groups of the base model's responses show about the rewards, before anything is trained.

GRPO learns only from how the responses to one prompt differ, so the checks compare those, two at a time. They use the
order of the scores alone, which no outlier can sway.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from palm_engine.evaluation.calibration import ROUNDING, Calibration
from palm_engine.evaluation.skipped import scores_of
from palm_engine.portfolio.arrays import Floats
from palm_engine.portfolio.doubts import listed
from palm_engine.records.findings import Findings, Outlier
from palm_engine.records.reports import Response
from palm_engine.spec import PortfolioSpec

ResponseGroups = Sequence[Sequence[Response]]
"""For each prompt, the same number of responses."""

# As Kendall's tau: nine pairs in ten are in the same order.
_ALIKE = 0.8
_BY_LENGTH = 0.9
# Chance alone orders fewer pairs than this alike too often.
_FEWEST_PAIRS, _FEWEST_GROUPS = 20, 4
_OUTLIER_FACTOR, _OUTLIER_SHARE, _FEWEST_SCORES = 4.0, 0.05, 8
# Where a reward seldom pays, its few successes rightly set its scale.
_SPARSE_SHARE, _SPARSE_FACTOR = 0.1, 50.0
_MOSTLY_CUT_OFF = 0.5
_MEANT_FOR_LENGTH = ("length", "brevity", "detail")


class Comparisons:
    """Which of every two responses to a prompt each objective prefers."""

    def __init__(self, groups: ResponseGroups, signs: Sequence[float]) -> None:
        self.scores: Floats = np.array([scores_of(group) for group in groups]) * signs
        """By group, response and objective. Higher is better, and NaN is where the objective does not apply."""
        self._orders = _orders(self.scores)
        lengths = [[(response.tokens, len(response.response)) for response in group] for group in groups]
        self._length_orders = _orders(np.array(lengths, dtype=float))

    @property
    def varying(self) -> Floats:
        """For each objective, the share of the groups in which it tells two responses apart."""
        return np.asarray(self._orders.any(axis=1).mean(axis=0))

    def with_length(self, objective: int) -> float | None:
        """From -1 if it always prefers the shorter response, in tokens or in characters, to 1 for the longer."""
        own = self._orders[..., objective]
        if not _are_enough(own):
            return None
        both = (own[..., None] * self._length_orders).sum(axis=(0, 1)) / np.abs(own).sum()
        return float(both[np.abs(both).argmax()])

    def correlation(self, first: int, second: int) -> float | None:
        """Kendall's tau-b within the groups."""
        one, other = self._orders[..., first], self._orders[..., second]
        if not (_are_enough(one) and _are_enough(other)):
            return None
        return float((one * other).sum() / np.sqrt(np.abs(one).sum() * np.abs(other).sum()))


def find(
    groups: ResponseGroups, scale_samples: Sequence[Response], calibration: Calibration, signs: list[float]
) -> Findings:
    """`scale_samples` are the responses that the calibration was fitted to, where they were kept."""
    compared, objectives = Comparisons(groups, signs), range(len(signs))
    columns = scores_of(scale_samples).T if scale_samples else ()
    lengths = {objective: compared.with_length(objective) or 0.0 for objective in objectives}
    return Findings(
        groups=len(groups),
        cut_off=round(float(np.mean([response.truncated for group in groups for response in group])), 4),
        idle=np.flatnonzero(compared.varying == 0).tolist(),
        flat=list(calibration.flat),
        outliers={objective: found for objective, column in enumerate(columns) if (found := _outlier(column))},
        by_length={objective: int(np.sign(tau)) for objective, tau in lengths.items() if abs(tau) >= _BY_LENGTH},
        alike=_alike(compared, len(signs)),
    )


def warnings_about(findings: Findings, spec: PortfolioSpec) -> list[str]:
    """The objectives that can teach nothing come first."""
    return [*(_why_idle(findings, spec, objective) for objective in findings.idle), *_lesser_warnings(findings, spec)]


def why_stopped(findings: Findings, spec: PortfolioSpec, weights: Sequence[Sequence[float] | None]) -> str | None:
    """Why runs at these weights may not start, if they may not. A run without a weight trains on every objective."""
    used = [at for at in findings.idle if any(weight is None or weight[at] > 0 for weight in weights)]
    if not used or spec.training.idle_objectives == "warn":
        return None
    others = f" The same goes for {listed([spec.objective_names[at] for at in used[1:]])}." if used[1:] else ""
    return f"{_why_idle(findings, spec, used[0])}{others} To train anyway, set training.idleObjectives: warn."


def _why_idle(findings: Findings, spec: PortfolioSpec, objective: int) -> str:
    cause = f"scored all responses to a prompt alike, in each of {findings.groups} groups"
    remedy = "Check that the reward reads the response, or raise training.calibrationPrompts if it seldom pays."
    if objective in findings.flat:
        cause = "gave all of the base model's responses the same score"
        remedy = "Check the reward, or raise training.calibrationPrompts if it seldom pays."
    if findings.cut_off >= _MOSTLY_CUT_OFF:
        remedy = f"{_cut_off(findings, spec)}: raise that if the reward needs a whole response. {remedy}"
    return f"{spec.objective_names[objective]} {cause}, so it can teach nothing. {remedy}"


def _lesser_warnings(findings: Findings, spec: PortfolioSpec) -> Iterator[str]:
    names = spec.objective_names
    for objective in sorted(set(findings.flat) - set(findings.idle)):
        yield (
            f"{names[objective]} gave all of calibration's responses the same score, though it does vary, so it keeps "
            "its raw scale. Raise training.calibrationPrompts."
        )
    for objective, (responses, score, factor) in findings.outliers.items():
        who = (
            f"One response, scored {score:g}, sets"
            if responses == 1
            else f"{responses} responses, up to {score:g}, set"
        )
        yield (
            f"{who} the scale of {names[objective]}: it is {factor:,g} times as wide as the others would make it, so "
            "mixed weights will neglect that objective. Clip the reward, or give its failures a score near the rest."
        )
    for objective, direction in findings.by_length.items():
        builtin = spec.objectives[objective].builtin
        if not (builtin and builtin.name in _MEANT_FOR_LENGTH):
            yield (
                f"{names[objective]} nearly always prefers the {'longer' if direction > 0 else 'shorter'} of two "
                "responses, so it may teach only length. If that is not meant, correct the reward for length."
            )
    for alike in findings.alike:
        remedy = "One policy would do: train a single weight" if len(alike) == len(names) else "Keep one of them"
        yield f"{listed([names[at] for at in alike])} rank responses alike, so there is little to trade off. {remedy}."
    if findings.cut_off >= _MOSTLY_CUT_OFF and not findings.idle:
        yield f"{_cut_off(findings, spec)}, so no reward sees how they end. Raise it if the ending matters."


def _cut_off(findings: Findings, spec: PortfolioSpec) -> str:
    limit = spec.training.max_tokens
    return f"{findings.cut_off:.0%} of the base model's responses are cut off at training.maxTokens ({limit})"


def _orders(scores: Floats) -> Floats:
    """By group, pair of responses and column: 1 or -1, and 0 for a tie or a missing score."""
    first, second = (scores[:, places] for places in np.triu_indices(scores.shape[1], 1))
    # A reward model's scores for equal responses can differ in the last digits.
    differ = np.abs(first / 2 - second / 2) > ROUNDING / 2 * np.maximum(np.abs(first), np.abs(second))
    return np.where(differ, np.where(first > second, 1.0, -1.0), 0.0)


def _are_enough(orders: Floats) -> bool:
    return bool(np.count_nonzero(orders) >= _FEWEST_PAIRS and orders.any(axis=1).sum() >= _FEWEST_GROUPS)


def _outlier(column: Floats) -> Outlier | None:
    """The fewest extreme scores without which the others, if they vary at all, spread far less."""
    scores = column[~np.isnan(column)]
    if len(scores) < _FEWEST_SCORES:
        return None
    extreme_first = scores[np.argsort(-np.abs(scores - np.median(scores)), kind="stable")]
    for count in range(1, max(1, int(_OUTLIER_SHARE * len(scores))) + 1):
        others = extreme_first[count:]
        if others.std() <= ROUNDING * np.abs(others).max():
            return None
        is_sparse = (others != np.median(others)).mean() < _SPARSE_SHARE
        if (factor := scores.std(ddof=1) / others.std(ddof=1)) >= (_SPARSE_FACTOR if is_sparse else _OUTLIER_FACTOR):
            return Outlier(count, float(f"{extreme_first[0]:.4g}"), float(f"{factor:.2g}"))
    return None


def _alike(compared: Comparisons, objectives: int) -> list[list[int]]:
    sets: list[list[int]] = []
    for objective in range(objectives):
        fitting = (s for s in sets if all((compared.correlation(objective, other) or 0.0) >= _ALIKE for other in s))
        if (found := next(fitting, None)) is None:
            sets.append([objective])
        else:
            found.append(objective)
    return [each for each in sets if len(each) > 1]
