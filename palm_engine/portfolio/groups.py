"""Prompts that come in groups, such as the questions on one passage. Groups are independent, and their prompts are not.

A mean still counts every prompt once. Its error is cluster-robust, with Bell and McCaffrey's two corrections for few or
unequal groups: a large group's residual is scaled up, and the degrees of freedom are Satterthwaite's.
"""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from palm_engine.portfolio.arrays import Floats

# With fewer different scores, or different prompts' scores, than this, equal ones may be chance.
_ENOUGH_VARIETY = 16


class Groups:
    """Arrays of scores have the prompts on their second axis."""

    def __init__(self, labels: NDArray[np.intp]) -> None:
        """Prompts with the same number are one group."""
        _, self.labels, self._sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self.count, self.prompts = len(self._sizes), len(labels)
        self._shares = self._sizes / self.prompts

    @classmethod
    def of(cls, labels: Iterable[Hashable]) -> Self:
        """A prompt with the label None is alone."""
        first: dict[Hashable, int] = {}
        rows = [row if label is None else first.setdefault(label, row) for row, label in enumerate(labels)]
        return cls(np.array(rows, dtype=np.intp))

    @classmethod
    def independent(cls, prompts: int) -> Self:
        return cls(np.arange(prompts))

    @property
    def are_single_prompts(self) -> bool:
        return self.count == self.prompts

    @property
    def effective_count(self) -> float:
        """How many equal groups would give a mean that is as precise."""
        return self.prompts**2 / float(self._sizes @ self._sizes)

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom of a standard error, in the worst case that a group's prompts are all alike."""
        if self.are_single_prompts or self.count == 1:
            return self.count - 1
        # The variance is Σ weight·residual², and two groups' residuals have the covariance δ + shift + shift'.
        weights, shifts = self._factors**2, 0.5 / self.effective_count - self._shares
        trace = weights @ (1 + 2 * shifts)
        squares = (
            weights**2 @ (1 + 4 * shifts) + 2 * weights.sum() * (weights @ shifts**2) + 2 * (weights @ shifts) ** 2
        )
        return float(trace**2 / squares)

    def first(self, prompts: int) -> "Groups":
        return self if prompts == self.prompts else Groups(self.labels[:prompts])

    def joined(self, other: "Groups") -> "Groups":
        """Prompts that either puts together are together."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        nodes = self.count + other.count
        links = coo_array((np.ones(self.prompts), (self.labels, self.count + other.labels)), shape=(nodes, nodes))
        return Groups(connected_components(links, directed=False)[1][self.labels])

    def means(self, scores: Floats) -> Floats:
        """With a group in place of each prompt."""
        if self.are_single_prompts:
            return scores
        order, starts = np.argsort(self.labels, kind="stable"), self._sizes.cumsum() - self._sizes
        return np.asarray(np.add.reduceat(scores[:, order], starts, axis=1) / self._sizes[:, None])

    def residuals(self, scores: Floats) -> Floats:
        """Each group's part in the error of the mean. Their squares sum to its variance."""
        deviations = self.means(scores) - scores.mean(axis=1, keepdims=True)
        if self.are_single_prompts or self.count == 1:
            return np.asarray(deviations / np.sqrt(self.prompts * max(self.prompts - 1, 1)))
        return np.asarray(deviations * self._factors[:, None])

    @property
    def _factors(self) -> Floats:
        # A group pulls the mean towards itself, which hides a part of its error. How much depends on whether its
        # prompts are independent or all alike, so the larger part is assumed.
        shown = np.minimum(1 - self._shares, 1 - 2 * self._shares + 1 / self.effective_count)
        return np.asarray(self._shares / np.sqrt(shown))


def copies(scores: Floats) -> Groups:
    """The prompts whose scores are the same for every policy and objective, where that cannot be chance.

    Right-or-wrong scores are often the same for different prompts, but then others come close too. So a copy must have
    no such neighbour: neither half of its scores may be that of another prompt.
    """
    prompts = scores.shape[1]
    cells = scores.transpose(1, 0, 2).reshape(prompts, -1) + 0.0
    same = Groups.of(row.tobytes() for row in cells)
    if same.are_single_prompts:
        return same
    _, firsts, sizes = np.unique(same.labels, return_index=True, return_counts=True)
    distinct = cells[firsts]
    is_apart = np.ones(same.count, dtype=bool)
    for half in np.array_split(distinct, 2, axis=1):
        alike = Groups.of(row.tobytes() for row in half).labels
        is_apart &= np.bincount(alike)[alike] == 1
    # Even coarse scores show a table that was repeated whole: all their counts have a common divisor.
    times = int(np.gcd.reduce(sizes)) if same.count >= _ENOUGH_VARIETY else 1
    labels = np.argsort(np.argsort(same.labels, kind="stable")) // times
    if same.count > 2 and is_apart.mean() > 0.5 and len(np.unique(distinct)) >= _ENOUGH_VARIETY:
        # Where all policies tie, as at a reward's limit, different prompts look the same however fine the scores are.
        is_copy = is_apart & np.ptp(scores[:, firsts], axis=0).any(axis=1)
        labels = np.where(is_copy[same.labels], prompts + same.labels, labels)
    return Groups(labels)
