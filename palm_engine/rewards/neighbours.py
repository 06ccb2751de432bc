"""Gives each Python reward the modules beside it, though another reward has modules of the same names.

Rewards are called one at a time. Before a call, the folders and modules of a reward from elsewhere are put aside.
Rewards from one folder share theirs, as in plain Python.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from palm_engine.rewards.imports import is_installed, is_shipped

_first_path: list[str] = []


class _Neighbours:
    def __init__(self, folders: tuple[str, ...]) -> None:
        self.folders = [folder for folder in folders if folder not in _first_path]
        """With those that its code has added to `sys.path`."""
        self.aside: dict[str, ModuleType] = {}
        self._in_front: list[str] = []
        self._found: set[str] = set()

    def enter(self) -> None:
        self._found = set(sys.modules)
        sys.modules.update(self.aside)
        # After the installed packages, so that a neighbour takes the place of none that PALM needs.
        sys.path[:] = [*self._in_front, *sys.path, *(each for each in self.folders if each not in self._in_front)]

    def leave(self) -> None:
        homes = {os.path.normpath(Path(folder).absolute()) for folder in self.folders}
        new = [name for name in sys.modules.copy() if name not in self._found and not is_shipped(name)]
        own = {name for name in new if "." not in name and _lies_in(sys.modules.get(name), homes)}
        self.aside = {name: sys.modules.pop(name) for name in new if name.partition(".")[0] in own}
        start = next((place for place, each in enumerate(sys.path) if each in _first_path), 0)
        self._in_front = [each for each in sys.path[:start] if each in self.folders]
        sys.path[:] = [each for each in sys.path if each not in self.folders]


# The last one is in force.
_known: dict[tuple[str, ...], _Neighbours] = {}


def own_path() -> list[str]:
    """`sys.path` without what rewards have added, so that pinning and every worker find the same files."""
    return list(_first_path or sys.path)


@contextmanager
def importing_from(folders: tuple[str, ...]) -> Iterator[None]:
    """They stay in force afterwards, for the threads and processes that the reward has left running."""
    _first_path[:] = own_path()
    if (last := next(reversed(_known), None)) != folders:
        if last:
            _known[last].leave()
        _known[folders] = _known.pop(folders) if folders in _known else _Neighbours(folders)
        _known[folders].enter()
    before = list(sys.path)
    try:
        yield
    finally:
        _known[folders].folders += [each for each in sys.path if each not in before and not is_installed(Path(each))]


def forget(name: str) -> None:
    """The module is imported again when it is next asked for."""
    for modules in (sys.modules, *(each.aside for each in _known.values())):
        modules.pop(name, None)


def _lies_in(module: object, homes: set[str]) -> bool:
    # A lazy module may import something for any attribute that it is asked for.
    fields = getattr(module, "__dict__", {})
    places = [str(place) for place in fields.get("__path__") or [fields.get("__file__")] if place]
    return bool(places) and all(os.path.normpath(Path(place).absolute().parent) in homes for place in places)
