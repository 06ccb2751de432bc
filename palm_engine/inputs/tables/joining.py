"""Joins a policy's rows where each has some of its scores, as when each task was a run of its own."""

from collections import defaultdict
from collections.abc import Sequence

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, listed, quoted
from palm_engine.inputs.tables.columns import Column, Places, is_blank
from palm_engine.inputs.tables.trackers import Tracker


def spread_by_task(columns: list[Column], tracker: Tracker) -> list[Column]:
    """Scores on different tasks cannot be compared, even if they have one name, so each task gets its own columns."""
    tasks = next((column for column in columns if column.key == tracker.task), None)
    if tasks is None or not tasks.varies:
        return columns
    spread = []
    for column in columns:
        if tracker.rules_out(column):
            spread.append(column)
            continue
        for task in dict.fromkeys(tasks.texts):
            cells = [cell if own == task else None for own, cell in zip(tasks.texts, column.cells, strict=True)]
            if not all(map(is_blank, cells)):
                spread.append(Column(f"{task}/{column.name}", cells, column.typed))
    return spread


def join_rows(
    columns: list[Column], places: Places, naming: Sequence[Column], scores: Sequence[Column], notes: Notes
) -> tuple[list[Column], Places]:
    """Rows that have the same scores stay apart: they are other policies, or copies."""
    groups: defaultdict[tuple[str, ...], dict[int, frozenset[Column]]] = defaultdict(dict)
    for row, policy in enumerate(zip(*(column.texts for column in naming), strict=True)):
        if any(policy) and (given := frozenset(column for column in scores if not is_blank(column.cells[row]))):
            groups[policy][row] = given
    joined = {min(group): list(group) for group in groups.values() if len(set(group.values())) > 1}
    if not joined:
        return columns, places
    for rows in joined.values():
        for column in scores:
            _check_agreement(column, rows, naming, places)
    absorbed = {row for rows in joined.values() for row in rows[1:]}
    kept = [row for row in range(len(columns[0].cells)) if row not in absorbed]
    notes.warn(
        f"rows with the same {listed(column.name for column in naming)} and different objectives were joined into "
        "one policy; if they are different policies, name the columns that tell them apart with --id"
    )

    def cell_of(column: Column, row: int) -> object:
        cells = (column.cells[part] for part in joined.get(row, [row]))
        return next((cell for cell in cells if not is_blank(cell)), None)

    return [Column(c.name, [cell_of(c, row) for row in kept], c.typed, c.is_origin) for c in columns], places.only(kept)


def _check_agreement(column: Column, rows: list[int], naming: Sequence[Column], places: Places) -> None:
    given = [row for row in rows if not is_blank(column.cells[row])]
    if other := next((row for row in given if column.texts[row] != column.texts[given[0]]), None):
        policy = "/".join(column.texts[other] for column in naming)
        raise InputError(
            f"{places[other]}: {quoted(policy)} has another {quoted(column.name)} in {places.short(given[0])}; remove "
            "one, leave the column out with --objectives, or name the columns that tell policies apart with --id"
        )
