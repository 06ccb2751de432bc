"""Reads a file, several files or a folder into one set of columns."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from palm_engine.core.errors import InputError
from palm_engine.inputs.files import Notes, Reading, Row, column_key, heads, listed, open_sheet, quoted
from palm_engine.inputs.files.content import PACKED_SUFFIX
from palm_engine.inputs.files.formats import suffix_of
from palm_engine.inputs.tables.columns import Column, Places, gather
from palm_engine.inputs.tables.trackers import harness_of

# A folder's text and Markdown files are more often notes than tables.
_SUFFIXES = (".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".parquet", ".arrow", ".xlsx")
_MAX_FILES = 10_000


class Source(NamedTuple):
    columns: list[Column]
    places: Places
    delimiters: set[str | None]
    """What separates the cells of each file; None where they have types."""
    is_several: bool


def name_of(locations: Sequence[str]) -> str:
    return locations[0] + f" and {len(locations) - 1:,} more" * (len(locations) > 1)


def read_source(locations: Sequence[str], reading: Reading, is_long: bool, notes: Notes) -> Source:
    """With several files, a last column names the file of each row."""
    reading = replace(reading, is_record=harness_of)
    files = [file for location in locations for file in _files_at(location, reading, is_long, notes)]
    files = list({os.path.realpath(file): file for file in files}.values())
    is_several = len(files) > 1
    reading = replace(reading, one_of_several=is_several)
    wanted = {head for key in reading.named for head in heads(key)}
    origins: list[str] = []
    delimiters: set[str | None] = set()

    def rows() -> Iterator[Row]:
        for file, label in zip(files, _labels(files), strict=True):
            file_notes = notes if file == notes.name else Notes(file)
            with open_sheet(file, reading, file_notes) as sheet:
                delimiters.add(sheet.delimiter)
                for row in sheet.rows:
                    if is_several:
                        origins.append(label)
                        reading.check_rows(notes.name, len(origins))
                        row = row._replace(place=f"{row.place} of {file}")
                    yield row if sheet.delimiter else row._replace(value=_trimmed(row.value, wanted))
            if file_notes is not notes:
                notes.include(file_notes)

    cells, places = gather(rows(), notes.name)
    columns = [Column(name, column, typed=delimiters == {None}) for name, column in cells.items()]
    if is_several:
        is_taken = any(column.key == "file" for column in columns)
        columns.append(Column("source_file" if is_taken else "file", origins, typed=True, is_origin=True))
    return Source(columns, Places(notes.name, places, numbered=not is_several), delimiters, is_several)


def _files_at(location: str, reading: Reading, is_long: bool, notes: Notes) -> list[str]:
    if not os.path.isdir(location):  # noqa: PTH112, as a name that is too long must not raise here.
        return [location]
    found = []
    for folder, folders, names in os.walk(location, onerror=_refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [str(Path(folder, name)) for name in names if not name.startswith(".")]
        if len(found) > _MAX_FILES:
            raise InputError(f"{location} holds more than the limit of {_MAX_FILES:,} files; name fewer")
    found.sort()
    files = [file for file in found if suffix_of(file) in (*_SUFFIXES, ".eval") and Path(file).is_file()]
    if not files:
        raise InputError(f"{location} holds no file that ends in {listed(_SUFFIXES)}; name the files to read")
    # Beside its runs, a harness keeps each sample's scores and an index. With runs in JSON, packed ones are copies.
    runs = [file for file in files if suffix_of(file) == ".json" and _is_run(file, reading)]
    is_of_samples = is_long and any(suffix_of(file) != ".json" for file in files)
    files = sorted(set(files) - set(runs)) if is_of_samples else runs or files
    if left_out := sorted(set(found) - set(files)):
        others = listed(str(Path(file).relative_to(location)) for file in left_out)
        notes.warn(
            f"{len(files):,} of {len(found):,} files in {quoted(location)} were read, and not {others}; "
            "name a file itself to have it read"
        )
    return files


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be read: {error.strerror}")


def _is_run(file: str, reading: Reading) -> bool:
    """A damaged file is an error here, lest a run be left out as if it were some other file."""
    whole = replace(reading, named=frozenset(), rows=None, is_record=lambda _: True)
    with open_sheet(file, whole, Notes(file)) as sheet:
        return harness_of(next(sheet.rows).value) is not None


def _labels(files: Sequence[str]) -> list[str]:
    """The files' names without the folders that they share, and without their suffixes if that keeps them apart."""
    paths = [Path(file).parts for file in files]
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))
    names = ["/".join(parts[shared:]) for parts in paths]
    stems = [PACKED_SUFFIX.sub("", name).removesuffix(suffix_of(name)) for name in names]
    return stems if len(set(stems)) == len(stems) else names


def _trimmed(record: Any, wanted: set[str]) -> Any:
    """A harness logs every sample and each task's settings too, which would be thousands of columns."""
    if (harness := harness_of(record)) is None:
        return record
    kept = {*(mark.partition(".")[0] for mark in harness.marks), *harness.also_kept, *wanted}
    return {key: each for key, each in record.items() if column_key(key) in kept or not isinstance(each, dict | list)}
