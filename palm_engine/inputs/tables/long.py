"""Arranges a long table, which has a row for each policy and prompt, as one array of scores."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, quoted
from palm_engine.inputs.group_signs import groups_warning, may_name_groups, sign_of_groups
from palm_engine.inputs.tables.columns import Column
from palm_engine.inputs.tables.values import Rows

_LARGEST_SCORE = 1e150


class ByPrompt(NamedTuple):
    policies: tuple[str, ...]
    prompts: tuple[str, ...]
    scores: NDArray[np.float64]
    """Shaped (policies, prompts, objectives)."""


def arrange_by_prompt(
    policy_cells: Sequence[str],
    prompt_cells: Sequence[str],
    values: NDArray[np.float64],
    skip_incomplete: bool,
    notes: Notes,
) -> ByPrompt:
    """Policies are compared prompt by prompt, so each needs every prompt. Rows for the same pair are averaged."""
    if np.abs(values).max() > _LARGEST_SCORE:
        raise InputError(f"{notes.name}: a score of {np.abs(values).max():g} is too large to average; scale it down")
    policies, policy_of = _numbered(policy_cells)
    prompts, prompt_of = _numbered(prompt_cells)
    pairs, pair_of, counts = np.unique(policy_of * len(prompts) + prompt_of, return_inverse=True, return_counts=True)
    is_shared = np.bincount(pairs % len(prompts)) == len(policies)
    if not is_shared.all():
        policy = int(np.argmin(np.bincount(pairs // len(prompts))))
        prompt = int(np.setdiff1d(np.arange(len(prompts)), prompt_of[policy_of == policy])[0])
        first = f"the policy {quoted(policies[policy])} has no scores for the prompt {quoted(prompts[prompt])}"
        lacking = f"{np.sum(~is_shared):,} of {len(prompts):,} prompts lack some policy"
        if not is_shared.any():
            raise InputError(f"{notes.name}: {first}, and no prompt has every policy; check --id and --by-prompt")
        if not skip_incomplete:
            raise InputError(f"{notes.name}: {first} ({lacking}); add them, or leave those out with --skip-incomplete")
        notes.warn(
            f"{lacking} and were left out, so the result holds only for prompts like the rest; first, {first}; "
            "add the missing scores to cover them"
        )
    if repeated := int(np.sum(counts > 1)):
        policy, prompt = divmod(int(pairs[np.argmax(counts > 1)]), len(prompts))
        notes.warn(
            f"{repeated:,} of {len(pairs):,} pairs of policy and prompt have several rows, which were averaged (first: "
            f"{quoted(policies[policy])} on {quoted(prompts[prompt])}); if they are other policies, add to --id"
        )
    means = np.array([np.bincount(pair_of, column) / counts for column in values.T], dtype=np.float64).T
    scores = means[is_shared[pairs % len(prompts)]].reshape(len(policies), -1, values.shape[1])
    return ByPrompt(policies, tuple(compress(prompts, is_shared)), scores)


def prompts_in_groups(
    policy_cells: Sequence[str], prompt_cells: Sequence[str], group_cells: Sequence[str], notes: Notes
) -> tuple[Sequence[str], dict[str, str]]:
    """Each row's prompt, and each prompt's group. Prompts may be numbered anew in each group."""
    group_of: dict[str, str] = {}
    pairs = zip(prompt_cells, group_cells, strict=True)
    if not (twice := next((pair for pair in pairs if group_of.setdefault(*pair) != pair[1]), None)):
        return prompt_cells, group_of
    names = [repr(pair) for pair in zip(group_cells, prompt_cells, strict=True)]
    if len(set(zip(policy_cells, names, strict=True))) < len(set(policy_cells)) * len(set(names)):
        raise InputError(
            f"{notes.name}: the prompt {quoted(twice[0])} is in the groups {quoted(group_of[twice[0]])} and "
            f"{quoted(twice[1])}, and some policy lacks a row; give each prompt one name and one group"
        )
    return names, dict(zip(names, group_cells, strict=True))


def warn_of_groups(prompt_cells: Sequence[str], columns: Iterable[Column], rows: Rows, notes: Notes) -> None:
    """A column can name groups only if it follows from the prompt."""
    prompts = dict.fromkeys(prompt_cells)
    following = {}
    for column in (column for column in columns if may_name_groups(column.name)):
        pairs = set(zip(prompt_cells, (column.texts[row] for row in rows.tolist()), strict=True))
        if len(pairs) == len(prompts):
            following[column.name] = [cell for _, cell in pairs if cell]
    if sign := sign_of_groups(following, [[prompt] for prompt in prompts]):
        notes.warn(groups_warning(sign, "--by-group"))


def _numbered(cells: Sequence[str]) -> tuple[tuple[str, ...], NDArray[np.int64]]:
    """The distinct names in order of appearance, and each cell's place among them."""
    places: dict[str, int] = {}
    numbers = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=np.int64)
    return tuple(places), numbers
