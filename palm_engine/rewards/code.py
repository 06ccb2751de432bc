"""The code of a Python reward: where it is, the digest that names its runs, and how it is imported."""

import hashlib
import importlib
import sys
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

from palm_engine.core.errors import InputError
from palm_engine.inputs.fingerprints import digest_of, memory_key
from palm_engine.records.base import Part, Record
from palm_engine.rewards.imports import Module, find_module, is_shipped, reachable
from palm_engine.rewards.neighbours import forget, importing_from, own_path
from palm_engine.spec import PythonReward
from palm_engine.store import Store

CONFIG_MAPS = Path("/palm/rewards")

# The content of each file when it was imported for a reward.
_imported: dict[Path, str] = {}


class _State(Part):
    name: str
    near: str
    """A hash of the main file and of the modules that are found from its own folder."""
    further: dict[str, str]
    """The hash of each other module that was ever found with those."""


class _Seen(Record):
    """What a store has seen of one main file. That cannot be found out again, so it is not in `pins/`."""

    digest: str
    """The `near` that earlier releases named after the main file alone; empty if they named none."""
    states: tuple[_State, ...] = ()


@dataclass(frozen=True)
class Code:
    function: str
    module: str
    """Empty where the reward names a file."""
    file: Path
    content: bytes
    folders: tuple[str, ...]
    """Where its neighbours are imported from: its own folder, the manifest's and the current one."""
    others: dict[str, tuple[Path, str]]
    """The file and the hash of each of the user's other modules that it can reach."""
    near: frozenset[str]
    """Those of them that are found from its own folder."""

    @property
    def files(self) -> list[Path]:
        return [self.file, *(file for file, _ in self.others.values())]

    def digest(self, store: Store) -> str:
        """A name for this state of all of the code.

        Which further modules are found depends on the current folder, so a state keeps its name while those that
        were found both times are the same.
        """
        near = self._whole({name: self.others[name] for name in self.near})
        further = {name: content for name, (_, content) in self.others.items() if name not in self.near}
        key = f"reward-code/{digest_of(_hash(self.content), self.function)}.json"
        seen = store.read(key, _Seen) or self._first_seen(store, near)
        alike = [state for state in seen.states if state.near == near]
        state = next((each for each in reversed(alike) if further | each.further == each.further | further), None)
        if state and further.keys() <= state.further.keys():
            return state.name
        if state:
            name, further = state.name, state.further | further
        elif seen.digest and not alike:
            # As earlier releases named it, which looked in the reward's own folder only.
            name = _hash(self.content) if seen.digest == near else near
        else:
            name = self._whole(self.others)
        states = (*(each for each in seen.states if each != state), _State(name=name, near=near, further=further))
        store.write(key, seen.model_copy(update={"states": states}))
        return name

    def in_force(self) -> AbstractContextManager[None]:
        """Whatever runs the user's code does so within this."""
        return importing_from(self.folders)

    def load(self) -> ModuleType:
        """Call this while it is `in_force`."""
        name = self.module or self._name_for_file()
        modules = self.others | {name: (self.file, _hash(self.content))}
        # An earlier state of the code may have been imported already.
        if any(_is_outdated(each, *state) for each, state in modules.items()):
            for each in modules:
                if not is_shipped(each):
                    forget(each)
        _imported.update(modules.values())
        return importlib.import_module(name) if self.module or name in sys.modules else self._run_file(name)

    def _whole(self, others: dict[str, tuple[Path, str]]) -> str:
        return digest_of(_hash(self.content), {name: content for name, (_, content) in others.items()})

    def _first_seen(self, store: Store, near: str) -> _Seen:
        if pinned := store.read(memory_key("code", _hash(self.content), self.function), _Seen):
            return pinned
        has_runs = any(store.names(folder) for folder in ("calibrations", "results", "policies"))
        return _Seen(digest=near if has_runs or not self.others else "")

    def _name_for_file(self) -> str:
        """Its own if that leads to it, since a spawned process imports it by name. Otherwise one that shadows none."""
        found = find_module(self.file.stem, [*own_path(), *self.folders])
        if found and found.file == self.file:
            return found.name
        return f"_palm_reward_{digest_of(str(self.file))}"

    def _run_file(self, name: str) -> ModuleType:
        """Run the very bytes that were hashed."""
        module = sys.modules[name] = module_from_spec(ModuleSpec(name, SourceFileLoader(name, str(self.file))))
        module.__file__ = str(self.file)
        try:
            exec(compile(self.content, self.file, "exec", dont_inherit=True), module.__dict__)
        except BaseException:
            forget(name)
            raise
        return module


def find_code(reward: PythonReward, root: Path) -> Code:
    """Reads the files, and runs none of them."""
    place, _, function = reward.function.rpartition(":")
    # On one machine nothing is mounted, and the same manifest finds the file beside it.
    mount = CONFIG_MAPS / reward.config_map if reward.config_map else None
    mount = mount if mount and mount.is_dir() else None
    importlib.invalidate_caches()
    further = (str(root), str(Path.cwd()))
    entry: Module | None
    if place.endswith(".py"):
        file = mount / Path(place).name if mount else root / Path(place).expanduser()
        if not file.is_file():
            fix = f"give the ConfigMap {reward.config_map} the key {file.name}" if mount else "check the path"
            raise InputError(f"python.function: {file} is not a file; {fix}")
        folder, entry = str(file.parent), Module("", file)
    else:
        folder = str(mount or root)
        entry = find_module(place, [*own_path(), folder, *further])
    if not (entry and entry.file):
        raise InputError(
            f"python.function: no module {place!r} is installed; install it, or name a file as file.py:function"
        )
    folders = tuple(dict.fromkeys([folder, *further]))
    others = _others(entry, folders)
    near = frozenset(_others(entry, folders[:1]).keys() & others.keys())
    return Code(function, entry.name, entry.file, entry.file.read_bytes(), folders, others, near)


def _others(entry: Module, folders: tuple[str, ...]) -> dict[str, tuple[Path, str]]:
    modules = reachable(entry, [*own_path(), *folders], folders[0])
    return {module.name: (module.file, _hash(module.file.read_bytes())) for module in modules if module.file}


def _is_outdated(name: str, file: Path, content: str) -> bool:
    loaded = getattr(sys.modules.get(name), "__file__", None)
    return _imported.get(file, content) != content or (loaded is not None and Path(loaded) != file)


def _hash(content: bytes) -> str:
    # An editor or git may change these, and Python reads the file the same.
    return hashlib.sha256(content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")).hexdigest()[:32]
