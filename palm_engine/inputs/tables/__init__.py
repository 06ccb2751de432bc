"""A user's table of results: a row for each policy, or for each policy and prompt, and a column for each objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Reading, column_key, listed, quoted
from palm_engine.inputs.files.grid import UNNAMED
from palm_engine.inputs.tables import ids
from palm_engine.inputs.tables.columns import Column, Places, find, find_all, with_paths
from palm_engine.inputs.tables.joining import join_rows, spread_by_task
from palm_engine.inputs.tables.long import arrange_by_prompt, prompts_in_groups, warn_of_groups
from palm_engine.inputs.tables.objectives import likely_objectives, warn_of_near_misses
from palm_engine.inputs.tables.sources import name_of, read_source
from palm_engine.inputs.tables.totals import is_policy
from palm_engine.inputs.tables.trackers import Tracker, tracker_of, unfinished_runs
from palm_engine.inputs.tables.values import complete_rows, values_of

MAX_BYTES = 32 * 2**20
MAX_ROWS = 100_000
MAX_LONG_BYTES = 256 * 2**20
MAX_LONG_ROWS = 1_000_000


@dataclass(frozen=True)
class Table:
    ids: tuple[str, ...]
    objectives: tuple[str, ...]
    values: NDArray[np.float64]
    """One row for each id, as in the file: the direction is not applied."""
    minimized: tuple[bool, ...]
    warnings: tuple[str, ...] = ()
    by_prompt: NDArray[np.float64] | None = None
    """A long table's scores, shaped (policies, prompts, objectives) and all finite. `values` holds their means."""
    prompts: tuple[str, ...] = ()
    """The names of those prompts."""
    groups: tuple[str, ...] = ()
    """The group of each, if a column was named for that."""
    name: str = ""
    """Of the file or folder, or of the first of several."""
    summary: str = ""
    """One line on which columns were read as what."""


def read_table(
    path: Path | str | Sequence[Path | str],
    objectives: Sequence[str] | None = None,
    minimize: Sequence[str] = (),
    encoding: str | None = None,
    *,
    id_columns: Sequence[str] | None = None,
    by_prompt: str | None = None,
    by_group: str | None = None,
    skip_incomplete: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    rows_at: str | None = None,
) -> Table:
    """The arguments are the options of `palm prune`. Columns that are not named are recognised by their cells."""
    locations = [str(path)] if isinstance(path, Path | str) else list(map(str, path))
    name = name_of(locations)
    notes = Notes(name)
    named = [*(objectives or ()), *minimize, *(id_columns or ()), *filter(None, [by_prompt, by_group])]
    limits = (MAX_LONG_BYTES, MAX_LONG_ROWS) if by_prompt else (MAX_BYTES, MAX_ROWS)
    keys = frozenset(map(column_key, named))
    reading = Reading(*limits, encoding, sheet, hints=ids.ID_NAMES | keys, numeric=True, named=keys, rows=rows_at)
    source = read_source(locations, reading, bool(by_prompt), notes)
    columns, places = _opened(source.columns, keys, bool(objectives), name), source.places
    tracker = tracker_of(columns)
    if not by_prompt and (source.is_several or (tracker and tracker.marks)):
        columns, places = _joined(columns, places, id_columns, objectives, notes)

    _check_not_transposed(columns, [*(objectives or ()), *minimize], name)
    prompts = find(by_prompt, columns, "--by-prompt", name) if by_prompt else None
    groups = find(by_group, columns, "--by-group", name) if by_group else None
    naming = find_all(id_columns or (), columns, "--id", name)
    roles = _roles(columns, prompts, groups, naming, objectives, minimize, notes)
    rows = complete_rows(roles.objectives, unfinished_runs(columns), skip_incomplete, places, notes)
    values = values_of(roles.objectives, rows, decimal, source.delimiters, places, notes)
    scores = None
    prompt_names: tuple[str, ...] = ()
    group_of: dict[str, str] = {}
    if prompts:
        naming = roles.naming
        policy_cells = ids.ids_of(naming, rows, places)
        prompt_cells: Sequence[str] = ids.ids_of([prompts], rows, places, "the prompt a name")
        if groups:
            group_cells = ids.ids_of([groups], rows, places, "the prompt a group")
            prompt_cells, group_of = prompts_in_groups(policy_cells, prompt_cells, group_cells, notes)
        else:
            warn_of_groups(prompt_cells, columns, rows, notes)
        policies, prompt_names, scores = arrange_by_prompt(policy_cells, prompt_cells, values, skip_incomplete, notes)
        values = scores.mean(axis=1)
    else:
        for labels in roles.naming[:1] or ids.label_columns(roles.others(columns)):
            kept = is_policy(labels, rows, values, bool(naming), places, notes)
            rows, values = rows[kept], values[kept]
        naming = roles.naming or ids.likely_ids(columns, roles.objectives, rows, tracker, notes)
        every_id = ids.ids_of(naming, rows, places)
        first = ids.first_of_each(every_id, rows, values, places, notes)
        policies, values = tuple(every_id[index] for index in first), values[first]

    unused = [column for column in roles.others(columns) if column not in (*naming, prompts, groups)]
    if not objectives:
        warn_of_near_misses(unused, tracker, notes)
    _check_choice(values, tracker, notes)
    return Table(
        ids=policies,
        objectives=tuple(column.name for column in roles.objectives),
        values=values,
        minimized=tuple(column in roles.minimized for column in roles.objectives),
        warnings=tuple(notes.warnings),
        by_prompt=scores,
        prompts=prompt_names,
        groups=tuple(group_of[prompt] for prompt in prompt_names if groups),
        name=name,
        summary=_summary(name, roles, naming, prompts, groups, unused),
    )


@dataclass(frozen=True)
class _Roles:
    objectives: list[Column]
    minimized: list[Column]
    naming: list[Column]
    """The columns of ids, if they had to be settled before the objectives."""

    def others(self, columns: Sequence[Column]) -> list[Column]:
        return [column for column in columns if column not in self.objectives]


def _roles(
    columns: list[Column],
    prompts: Column | None,
    groups: Column | None,
    naming: list[Column],
    objectives: Sequence[str] | None,
    minimize: Sequence[str],
    notes: Notes,
) -> _Roles:
    name, tracker = notes.name, tracker_of(columns)
    chosen = find_all(objectives or (), columns, "--objectives", name)
    for option, column in (("--by-prompt", prompts), ("--by-group", groups)):
        if column and column in (*naming, *chosen):
            raise InputError(f"{option}: {quoted(column.name)} is also named in --id or --objectives; name it once")
    free = [column for column in columns if column not in (prompts, groups, *chosen)]
    if not naming:
        naming = ids.likely_ids_by_prompt(free, prompts, name) if prompts else ids.names_with_units(columns)
        naming = [column for column in naming if column in free]
        if naming and not (prompts or chosen):
            notes.warn(
                f"column {quoted(naming[0].name)} gives the ids, as an objective needs numbers without units; "
                "remove the units, or name the ids with --id"
            )
    if not chosen:
        wanted = [column for column in free if column.key in map(column_key, minimize)]
        free = [column for column in free if column not in naming]
        chosen = likely_objectives(free, wanted, tracker, prompts is not None, notes)
    if len(chosen) < 2:
        warn_of_near_misses([column for column in free if column not in chosen], None, notes)
        problem = (
            f"{name}: a portfolio needs at least two objectives, each a column of numbers; found "
            f"{listed(column.name for column in chosen) or 'none'} among {listed(column.name for column in columns)}"
        )
        raise InputError("\n".join([problem, *notes.warnings[:1]]))
    minimized = [find(wanted, chosen, "--minimize", name, "objective") for wanted in minimize]
    minimized += [column for column in chosen if tracker and tracker.minimizes(column, columns)]
    return _Roles(chosen, minimized, naming)


def _opened(columns: list[Column], named: frozenset[str], has_objectives: bool, name: str) -> list[Column]:
    """Open the cells that the user's paths lead into, and a harness's scores. Without results so far, open all."""
    tracker = tracker_of(columns)
    scores = [f"{tracker.scores}."] if tracker and tracker.scores else []
    columns = with_paths(columns, [*named, *scores], name)
    numeric = [column for column in columns if column.is_numeric and not column.is_index]
    if has_objectives or tracker or (len(numeric) > 1 and any(column.varies for column in numeric)):
        return columns
    return with_paths(columns, [f"{column.key}." for column in columns if column not in numeric], name)


def _joined(
    columns: list[Column],
    places: Places,
    id_columns: Sequence[str] | None,
    objectives: Sequence[str] | None,
    notes: Notes,
) -> tuple[list[Column], Places]:
    if tracker := tracker_of(columns):
        columns = spread_by_task(columns, tracker)
    naming = find_all(id_columns or (), columns, "--id", notes.name) or ids.likely_name(columns, tracker)
    scores = find_all(objectives or (), columns, "--objectives", notes.name)
    # Its warnings come later, when the objectives are settled.
    scores = scores or likely_objectives([c for c in columns if c not in naming], [], tracker, False, Notes(""))
    return join_rows(columns, places, naming, scores, notes)


def _check_choice(values: NDArray[np.float64], tracker: Tracker | None, notes: Notes) -> None:
    if len(values) == 1 and tracker and tracker.marks:
        raise InputError(
            f"{notes.name} holds one model's results from {tracker.name}, and a portfolio is chosen from several "
            "models; give a file for each, or their folder"
        )
    if len(values) == 1:
        notes.warn("there is only one policy, so nothing is chosen; give a row or a file for each, or their folder")
    elif (values == values[0]).all():
        notes.warn("no objective varies, so the choice means nothing; name the columns of results with --objectives")


def _check_not_transposed(columns: list[Column], objectives: list[str], name: str) -> None:
    keys = {column.key for column in columns}
    for wanted in objectives:
        if columns and column_key(wanted) not in keys and wanted in columns[0].cells:
            raise InputError(f"{name}: {quoted(wanted)} is a row, not a column; give each policy a row of its own")


def _summary(
    name: str, roles: _Roles, naming: list[Column], prompts: Column | None, groups: Column | None, unused: list[Column]
) -> str:
    parts = {
        "ids from": listed(column.name for column in naming) or "the row numbers",
        "prompts from": prompts and quoted(prompts.name),
        "groups from": groups and quoted(groups.name),
        "maximizing": listed(column.name for column in roles.objectives if column not in roles.minimized),
        "minimizing": listed(column.name for column in roles.objectives if column in roles.minimized),
        "not used:": listed(c.name for c in unused if not (c.is_origin or (c.name.startswith(UNNAMED) and c.is_empty))),
    }
    return f"Read {name}: {'; '.join(f'{role} {names}' for role, names in parts.items() if names)}."
