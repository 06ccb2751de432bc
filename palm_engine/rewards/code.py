"""The code of a Python reward: where it is, the digest that names its runs, and how it is imported."""

import hashlib
import importlib
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from palm_engine.core.errors import InputError
from palm_engine.inputs.fingerprints import digest_of, memory_key
from palm_engine.records.base import Record
from palm_engine.rewards.imports import Module, find_module, is_shipped, reachable
from palm_engine.spec import PythonReward
from palm_engine.store import Store

CONFIG_MAPS = Path("/palm/rewards")

# `sys.path` before the first reward was loaded, and the content of each module that was imported for a reward.
_first_path: list[str] = []
_imported: dict[str, tuple[Path, str]] = {}


class _FirstSeen(Record):
    digest: str


@dataclass(frozen=True)
class Code:
    function: str
    module: str
    """Empty where the reward names a file."""
    file: Path
    content: bytes
    folder: str
    """Where its neighbours are imported from."""
    others: dict[str, tuple[Path, str]]
    """The file and the hash of each of the user's other modules that it can reach."""

    def digest(self, store: Store) -> str:
        """A name for this state of all of the code.

        Stores hold runs that are named after the hash of `file` alone. So that they are found, the first state that
        a store sees with that hash keeps it as its name.
        """
        alone = _hash(self.content)
        whole = digest_of(alone, {name: content for name, (_, content) in self.others.items()})
        key = memory_key("code", alone, self.function)
        if not store.exists(key):
            store.write(key, _FirstSeen(digest=whole))
        return alone if store.read(key, _FirstSeen) == _FirstSeen(digest=whole) else whole

    def load(self) -> ModuleType:
        _first_path[:] = own = _own_path()
        # After the installed packages, so that a neighbour shadows none of them, but before other rewards' folders.
        if self.folder not in own:
            last = max(place for place, folder in enumerate(sys.path) if folder in own)
            sys.path.insert(last + 1, self.folder)
        modules = self.others | ({self.module: (self.file, _hash(self.content))} if self.module else {})
        # Another reward, or an earlier state of this one, may have left other code under one of these names.
        if any(_imported.get(name, state) != state for name, state in modules.items()):
            for name in modules:
                if not is_shipped(name):
                    sys.modules.pop(name, None)
        _imported.update(modules)
        return importlib.import_module(self.module) if self.module else self._run_file()

    def _run_file(self) -> ModuleType:
        """Run the very bytes that were hashed, under a name that can shadow no other module."""
        module = ModuleType(f"_palm_reward_{_hash(self.content)}")
        module.__file__ = str(self.file)
        sys.modules[module.__name__] = module
        exec(compile(self.content, self.file, "exec", dont_inherit=True), module.__dict__)
        return module


def find_code(reward: PythonReward, root: Path) -> Code:
    """Reads the files, and runs none of them."""
    place, _, function = reward.function.rpartition(":")
    # On one machine nothing is mounted, and the same manifest finds the file beside it.
    mount = CONFIG_MAPS / reward.config_map if reward.config_map else None
    mount = mount if mount and mount.is_dir() else None
    importlib.invalidate_caches()
    entry: Module | None
    if place.endswith(".py"):
        file = mount / Path(place).name if mount else root / Path(place).expanduser()
        if not file.is_file():
            fix = f"give the ConfigMap {reward.config_map} the key {file.name}" if mount else "check the path"
            raise InputError(f"python.function: {file} is not a file; {fix}")
        folder, entry = str(file.parent), Module("", file)
    else:
        folder = str(mount or root)
        entry = find_module(place, [*_own_path(), folder])
    if not (entry and entry.file):
        raise InputError(
            f"python.function: no module {place!r} is installed; install it, or name a file as file.py:function"
        )
    modules = reachable(entry, [*_own_path(), folder])
    others = {module.name: (module.file, _hash(module.file.read_bytes())) for module in modules if module.file}
    return Code(function, entry.name, entry.file, entry.file.read_bytes(), folder, others)


def _own_path() -> list[str]:
    """Without what rewards have added, so that pinning and every worker find the same files."""
    return list(_first_path or sys.path)


def _hash(content: bytes) -> str:
    # An editor or git may change these, and Python reads the file the same.
    return hashlib.sha256(content.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")).hexdigest()[:32]
