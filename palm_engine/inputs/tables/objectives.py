"""Decides which columns are the objectives, where the user has not said."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from palm_engine.inputs.files import Notes, column_key, listed, opened, paths_in, quoted, value_at
from palm_engine.inputs.files.grid import UNNAMED
from palm_engine.inputs.tables.columns import Column, is_missing
from palm_engine.inputs.tables.ids import is_time
from palm_engine.inputs.tables.trackers import Tracker

_NO_RESULT = re.compile(
    r"(config|params|hparams|tags)[./].+|_?timestamp|pid|(start|end)_time|(created|updated)_at|_step|_runtime"
    r"|.+[_./](stderr|std_err|sem)(,.*)?"
)
_COUNTS_ROWS = re.compile(
    r"(.*_)?id|row|index|\w*idx|no\.?|#|number|trial|rank|seed|sample|repeat|run|policy|checkpoint|unnamed:_\d+"
    r"|(.*[_/.])?(step|epoch|iteration)"
)
_SETTING = re.compile(
    r"(.*[_/.])?(lr|learning_rate|batch_size|weight_decay|dropout|temperature|top_[pk]|beta|alpha|epochs|steps|std|sd)"
    r"|w_?\d+|weight_.+|year|date"
)
_STARTS_WITH_NUMBER = re.compile(r"[-+~<>$€£(]?\.?\d")
_NAME_THEM = "name the right ones with --objectives"


def likely_objectives(
    columns: Sequence[Column], wanted: Sequence[Column], tracker: Tracker | None, long: bool, notes: Notes
) -> list[Column]:
    """The numeric columns, except those that plainly hold no result. Those in `wanted` count if they are numeric."""
    numeric = [column for column in columns if column.is_numeric and not column.is_index]

    def is_no_result(column: Column) -> bool:
        counts_rows = long and _COUNTS_ROWS.fullmatch(column.key)
        return bool(counts_rows or _NO_RESULT.fullmatch(column.key) or (tracker and tracker.rules_out(column)))

    chosen = [column for column in numeric if column in wanted or not is_no_result(column)]
    if left_out := listed(c.name for c in numeric if c not in chosen and not (tracker and c.key in tracker.ids)):
        reason = f"in this export of {tracker.name}" if tracker else "by their names"
        notes.warn(f"left out as settings or bookkeeping {reason}: {left_out}; --objectives can name them")
    doubtful = [c for c in chosen if c not in wanted and (_COUNTS_ROWS.fullmatch(c.key) or _SETTING.fullmatch(c.key))]
    for column in doubtful:
        advice = ", or this one with --id" if _COUNTS_ROWS.fullmatch(column.key) else ""
        notes.warn(f"column {quoted(column.name)} is numeric, so it counts as an objective; {_NAME_THEM}{advice}")
    if tracker and not tracker.results and len(chosen) > 2:
        notes.warn(f"{tracker.name} exports settings and results alike, and every numeric one counts; {_NAME_THEM}")
    return chosen


def warn_of_near_misses(columns: Sequence[Column], tracker: Tracker | None, notes: Notes) -> None:
    """Name the unused columns that their author may have meant as objectives."""
    columns = [c for c in columns if not (_NO_RESULT.fullmatch(c.key) or (tracker and tracker.rules_out(c)))]
    if empty := [column.name for column in columns if column.is_empty and not column.name.startswith(UNNAMED)]:
        subject = "columns {} are empty and were" if empty[1:] else "column {} is empty and was"
        notes.warn(f"{subject.format(listed(empty))} left out; fill in or remove what is empty")
    for column in columns:
        if column.is_numeric or column.names_rows or column.is_empty:
            continue
        name = quoted(column.name)
        if column.is_true_or_false:
            notes.warn(f"column {name} was left out; to count true as 1 and false as 0, name it in --objectives")
        elif inside := listed(_numbers_in(column)):
            notes.warn(f"column {name} was left out; to use numbers in it, such as {inside}, name them in --objectives")
        elif column.is_number.any():
            notes.warn(
                f"column {name} holds some numbers but mostly text, so it is not an objective; "
                "if it is one, give each row a number"
            )
        elif not is_time(column):
            given = [text for text in column.texts[:1000] if not is_missing(text)]
            like_numbers = [text for text in given if _STARTS_WITH_NUMBER.match(text.lstrip("[")) and len(text) < 40]
            if 2 * len(like_numbers) > len(given):
                notes.warn(
                    f"column {name} is not an objective, as {quoted(like_numbers[0])} is not a plain number; "
                    "if it is one, write its numbers plainly"
                )


def _numbers_in(column: Column) -> Iterator[str]:
    """The paths of the numbers in the first cell, if that is a list or an object."""
    cell = opened(column.first_given)
    for path in islice(paths_in(cell, column.name), 100) if isinstance(cell, dict | list) else ():
        if type(value_at({column.name: cell}, column_key(path))) in (int, float):
            yield path
