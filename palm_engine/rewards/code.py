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
from palm_engine.records.base import Record
from palm_engine.rewards.imports import Module, find_module, is_shipped, reachable
from palm_engine.rewards.neighbours import forget, importing_from, own_path
from palm_engine.spec import PythonReward
from palm_engine.store import Store

CONFIG_MAPS = Path("/palm/rewards")

# The content of each file when it was imported for a reward.
_imported: dict[Path, str] = {}


class _FirstSeen(Record):
    digest: str
    """The state of the code that is named after its main file alone; empty if none is."""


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

    @property
    def files(self) -> list[Path]:
        return [self.file, *(file for file, _ in self.others.values())]

    def digest(self, store: Store) -> str:
        """A name for this state of all of the code.

        Earlier releases named runs after the hash of `file` alone. So that they are found, the first state that a
        store with runs sees keeps that name. Which state that was cannot be found out again, so it is not in `pins/`.
        """
        alone, whole = _hash(self.content), self._whole(self.others)
        key = f"reward-code/{digest_of(alone, self.function)}.json"
        if (first := store.read(key, _FirstSeen)) is None:
            first = self._first_seen(store)
            store.write(key, first)
        return alone if first.digest == whole else whole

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

    def _first_seen(self, store: Store) -> _FirstSeen:
        now = _FirstSeen(digest=self._whole(self.others))
        if pinned := store.read(memory_key("code", _hash(self.content), self.function), _FirstSeen):
            # The release that wrote this looked for neighbours in the reward's own folder only.
            entry = find_module(self.module, [*own_path(), self.folders[0]]) or Module("", self.file)
            return now if pinned.digest == self._whole(_others(entry, self.folders[:1])) else pinned
        has_runs = any(store.names(folder) for folder in ("calibrations", "results", "policies"))
        return now if has_runs or not self.others else _FirstSeen(digest="")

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
    return Code(function, entry.name, entry.file, entry.file.read_bytes(), folders, _others(entry, folders))


def _others(entry: Module, folders: tuple[str, ...]) -> dict[str, tuple[Path, str]]:
    modules = reachable(entry, [*own_path(), *folders], folders[0])
    return {module.name: (module.file, _hash(module.file.read_bytes())) for module in modules if module.file}


def _is_outdated(name: str, file: Path, content: str) -> bool:
    loaded = getattr(sys.modules.get(name), "__file__", None)
    return _imported.get(file, content) != content or (loaded is not None and Path(loaded) != file)


def _hash(content: bytes) -> str:
    # An editor or git may change these, and Python reads the file the same.
    return hashlib.sha256(content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")).hexdigest()[:32]
