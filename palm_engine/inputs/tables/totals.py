"""Finds rows such as `Total` and `Average`, which sum up the policies and are none."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, quoted
from palm_engine.inputs.tables.columns import Column, Places
from palm_engine.inputs.tables.values import Rows


class _Statistic(NamedTuple):
    name: str
    label: str
    compute: Callable[..., Any]
    tolerance: float = 0.01
    may_be_policy: bool = True


_STATISTICS = (
    _Statistic("totals", r"(grand )?totals?|sum", np.sum, may_be_policy=False),
    _Statistic("averages", r"averages?|avg\.?", np.mean, may_be_policy=False),
    _Statistic("averages", r"means?|overall", np.mean),
    _Statistic("medians", r"median", np.median),
    _Statistic("smallest values", r"min(imum)?", np.min, tolerance=0),
    _Statistic("largest values", r"max(imum)?", np.max, tolerance=0),
    _Statistic("standard deviations", r"std|st\.? ?dev\.?|sd", np.std, tolerance=0.45),
)
_ANY_LABEL = re.compile(f"({'|'.join(statistic.label for statistic in _STATISTICS)}):?", re.IGNORECASE)


def is_policy(
    labels: Column, rows: Rows, values: NDArray[np.float64], trusted: bool, places: Places, notes: Notes
) -> NDArray[np.bool_]:
    """False for each row whose label names a statistic that its values confirm.

    If they do not, a last row is an error, unless the labels are `trusted` as ids or a policy may have that name.
    """
    texts = [labels.texts[row].lower().removesuffix(":") for row in rows]
    counts = Counter(texts)
    labelled = [index for index, text in enumerate(texts) if counts[text] == 1 and _ANY_LABEL.fullmatch(text)]
    kept = np.ones(len(rows), dtype=np.bool_)
    others = np.delete(values, labelled, axis=0)
    for index in labelled if len(others) else ():
        statistic = next(statistic for statistic in _STATISTICS if re.fullmatch(statistic.label, texts[index]))
        row = int(rows[index])
        label = quoted(labels.texts[row])
        if _confirms(statistic, others, values[index]):
            kept[index] = False
            message = f"{label} holds the {statistic.name} and was left out"
        elif index >= len(others) and not (trusted or statistic.may_be_policy):
            raise InputError(
                f"{places[row]}: {label} looks like a row of {statistic.name}; remove it, or if it is a policy, "
                "name its column with --id"
            )
        else:
            message = (
                f"{label} counts as a policy, as it does not hold the other rows' {statistic.name}; "
                "remove the row if it is none"
            )
        with notes.at(places.short(row)):
            notes.warn(message)
    return kept


def _confirms(statistic: _Statistic, others: NDArray[np.float64], given: NDArray[np.float64]) -> bool:
    """Within the tolerance, or equal when rounded as the row is."""
    with np.errstate(all="ignore"):
        exact = statistic.compute(others, axis=0)
        is_close = np.isclose(exact, given, rtol=statistic.tolerance)
        for digits in range(4 if statistic.tolerance else 0):
            is_close |= (np.round(exact, digits) == given) & (np.abs(exact - given) <= 0.1 * np.abs(given))
    return bool(is_close.all())
