"""The objectives' cells as numbers, and the rows that have them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, quoted
from palm_engine.inputs.tables.columns import Column, Places, is_blank, is_missing

Rows = NDArray[np.intp]
"""Places among the table's rows."""


def complete_rows(
    objectives: Sequence[Column], unfinished: dict[int, str], skip_incomplete: bool, places: Places, notes: Notes
) -> Rows:
    """The rows with a number for every objective. Another row is an error, unless it plainly has no results."""
    is_complete = np.logical_and.reduce([column.is_number for column in objectives])
    for row in map(int, np.flatnonzero(~is_complete)):
        lacking = [column for column in objectives if not column.is_number[row]]
        wrong = [column for column in lacking if not is_missing(column.cells[row])]
        is_empty = len(lacking) == len(objectives) and all(is_blank(column.cells[row]) for column in lacking)
        if wrong or not (is_empty or skip_incomplete or row in unfinished):
            column = (wrong or lacking)[0]
            cell = column.cells[row]
            problem = "the cell is empty" if is_blank(cell) else f"{quoted(cell)} is not a finite number"
            leave_row = "remove the row" if wrong else "leave such rows out with --skip-incomplete"
            raise InputError(
                f"{places[row]}, column {quoted(column.name)}: {problem}; "
                f"write a plain number, {leave_row}, or leave the column out with --objectives"
            )
        with notes.at(places.short(row)):
            notes.warn(
                f"the row was left out, as it has no {'results' if is_empty else 'value for some objective'}; "
                "fill it in or remove it"
            )
    if not is_complete.any():
        raise InputError(f"{places.name}: no row has a number for every objective; name fewer with --objectives")
    for row, state in unfinished.items():
        if is_complete[row]:
            with notes.at(places.short(row)):
                notes.warn(
                    f"the run's state is {quoted(state.lower())}, but it has results and was kept; "
                    "remove the row if they are not final"
                )
    return np.flatnonzero(is_complete)


def values_of(
    objectives: Sequence[Column],
    rows: Rows,
    decimal: str | None,
    delimiters: set[str | None],
    places: Places,
    notes: Notes,
) -> NDArray[np.float64]:
    """`1,234` and `1.234` follow the decimal mark that other cells prove, in their column or else in the table."""
    table_marks = set().union(*map(_proven_marks, objectives))
    # One file's decimal commas prove nothing about a file of another kind.
    is_mixed = len(delimiters) > 1 and ("," in table_marks or ";" in delimiters)
    delimiter = next(iter(delimiters)) if len(delimiters) == 1 else None
    values = []
    for column in objectives:
        point, comma = column.numbers[rows].T
        mark = decimal
        ambiguous = rows[(point != comma) & ~np.isnan(point) & ~np.isnan(comma)]
        if mark is None and len(ambiguous):
            proven = {".", ","} if is_mixed else _proven_marks(column) or table_marks
            mark = _decimal_mark(column, ambiguous, proven, delimiter, places, notes)
        preferred, other = (comma, point) if mark == "," else (point, comma)
        values.append(np.where(np.isnan(preferred), other, preferred))
        if column.has_spread:
            notes.warn(
                f"in column {quoted(column.name)}, the first number of {quoted(column.cells[rows[0]])} counts; "
                "write one number in each cell if that is wrong"
            )
    return np.array(values).T


def _proven_marks(column: Column) -> set[str]:
    no_point, no_comma = np.isnan(column.numbers).T
    return {mark for mark, proof in ((".", no_comma & ~no_point), (",", no_point & ~no_comma)) if proof.any()}


def _decimal_mark(
    column: Column, ambiguous: Rows, proven: set[str], delimiter: str | None, places: Places, notes: Notes
) -> str:
    if len(proven) == 1:
        return next(iter(proven))
    with_comma = [row for row in map(int, ambiguous) if "," in column.texts[row]]
    row = with_comma[0] if with_comma else int(ambiguous[0])
    point, comma = column.numbers[row]
    doubt = f"column {quoted(column.name)}: {quoted(column.cells[row])} may be {point:g} or {comma:g}"
    advice = "say which with --decimal point or --decimal comma"
    # Spreadsheets separate by semicolons where the comma is taken.
    if proven or (with_comma and delimiter != ";"):
        raise InputError(f"{places[row]}, {doubt}; {advice}")
    has_whole_numbers = bool(np.any(column.numbers[:, 0] == column.numbers[:, 1]))
    if delimiter == ";" or (delimiter not in (",", None) and has_whole_numbers):
        with notes.at(places.short(row)):
            notes.warn(f"{doubt}, and was read as {comma if with_comma else point:g}; {advice}")
    return "," if with_comma else "."
