"""Finds the modules that a Python reward can reach through its imports, without running any of them."""

import ast
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

# PALM's own dependencies hold rewards too. Following their imports would rename runs with each upgrade of PALM.
_SHIPPED = ("palm_engine", "trl")
_INSTALLED = {"site-packages", "dist-packages"}
_IMPORTING_CALLS = ("import_module", "__import__")


class Module(NamedTuple):
    name: str
    file: Path | None
    """None for a namespace package."""
    folders: tuple[str, ...] = ()
    """Where its submodules are, if it is a package."""

    @property
    def package(self) -> str:
        return self.name if self.folders else self.name.rpartition(".")[0]


def find_module(name: str, path: list[str]) -> Module | None:
    """What `import name` would load with this `sys.path`. It imports no package, which may take as long as torch."""
    first, *rest = parts = name.split(".")
    if not all(part.isidentifier() for part in parts):
        return None
    # An editable install is found by a finder of its own.
    specs = (finder.find_spec(first, path if finder is PathFinder else None) for finder in sys.meta_path)
    spec = next(filter(None, specs), None)
    for part in rest:
        spec = PathFinder.find_spec(part, list(spec.submodule_search_locations or [])) if spec else None
    if spec is None:
        return None
    file = Path(spec.origin) if spec.origin and Path(spec.origin).is_file() else None
    return Module(name, file, tuple(spec.submodule_search_locations or ()))


def reachable(entry: Module, path: list[str], folder: str) -> list[Module]:
    """The user's own modules that `entry` may import, in any branch or function, directly or through each other.

    `folder` is that of the reward. A reward given as a file has an empty name.
    """
    found: dict[str, Module | None] = {entry.name: entry}
    waiting = [entry]
    while waiting:
        module = waiting.pop()
        for name in _with_parents([module.name, *_imported_by(module, path, folder)]):
            if name not in found:
                candidate = find_module(name, path)
                found[name] = candidate if candidate and _is_own(candidate, entry) else None
                waiting += filter(None, [found[name]])
    return [module for _, module in sorted(found.items()) if module and module.file and module.file != entry.file]


def syntax_tree(file: Path) -> ast.Module:
    """Empty for a compiled extension or a broken file, neither of which can be seen to import anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(file.read_bytes() if file.suffix == ".py" else b"")
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def shadowed(files: list[Path], path: list[str], folder: str) -> dict[str, Path]:
    """The modules in `folder` that the files import by name, but that `path` leads away from."""
    names = {name.partition(".")[0] for file in files for name in _imported_by(Module("", file), path, folder)}
    beside = {name: Path(folder, f"{name}.py") for name in sorted(names)}
    return {
        name: file
        for name, file in beside.items()
        if file.is_file() and file not in files and (found := find_module(name, path)) and found.file != file
    }


def is_installed(place: Path) -> bool:
    return not _INSTALLED.isdisjoint(place.parts)


def is_shipped(name: str) -> bool:
    return name.partition(".")[0] in _SHIPPED


def _is_own(module: Module, entry: Module) -> bool:
    top = module.name.partition(".")[0]
    if is_shipped(module.name):
        return is_shipped(entry.name) and module.name.startswith(f"{entry.package}.")
    if top == entry.name.partition(".")[0]:
        return True
    places = [module.file] if module.file else map(Path, module.folders)
    return top not in sys.stdlib_module_names and not all(map(is_installed, places))


def _with_parents(names: list[str]) -> Iterator[str]:
    for parts in (name.split(".") for name in names if name):
        yield from (".".join(parts[: count + 1]) for count in range(len(parts)))


def _imported_by(module: Module, path: list[str], folder: str) -> Iterator[str]:
    """Candidates: `from a import b` gives `a.b`, which may or may not be a module."""
    for node in ast.walk(syntax_tree(module.file)) if module.file else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = _absolute(node.module or "", node.level, module.package)
            for alias in node.names if source else ():
                yield from [source, *_members(source, path)] if alias.name == "*" else [f"{source}.{alias.name}"]
        elif isinstance(node, ast.Call) and _called(node) in _IMPORTING_CALLS:
            name = node.args[0] if node.args else None
            if isinstance(name, ast.Constant) and isinstance(name.value, str):
                plain = name.value.lstrip(".")
                yield _absolute(plain, len(name.value) - len(plain), module.package)
            # The name is computed, so it may be that of any module beside this one.
            elif module.package:
                yield from _members(module.package, path)
            else:
                yield from (member.name for member in pkgutil.iter_modules([folder]))


def _called(call: ast.Call) -> str | None:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", None)


def _absolute(name: str, level: int, package: str) -> str:
    parts = package.split(".") if package else []
    if level > len(parts):
        return ""
    return ".".join(filter(None, [*parts[: len(parts) - level + 1], name])) if level else name


def _members(package: str, path: list[str]) -> Iterator[str]:
    """Every module in and below a package."""
    if found := find_module(package, path):
        for member in pkgutil.iter_modules(found.folders):
            yield f"{package}.{member.name}"
            if member.ispkg:
                yield from _members(f"{package}.{member.name}", path)
