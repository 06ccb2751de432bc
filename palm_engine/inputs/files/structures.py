"""Lists and objects in a cell, also where they were saved as text, and the one rule for a path into them.

Each step of `a.b.c` is a field of an object, or an item of a list by its name or by its number.
"""

import ast
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from palm_engine.inputs.files.sheet import column_key

MAX_DEPTH = 8

_STRING = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
# An open quote takes the rest of the text, so that the search does not start again at every later quote.
_ITEM_AND_GAP = re.compile(rf"""({_STRING}|\}}|['"].*)(\s+(?=['"{{]))?""", re.DOTALL)
_BRACKETED = re.compile(r'\s*+"?[\[{].*[\]}]"?\s*', re.DOTALL)
_ITEM_NUMBER = re.compile(r"-?[0-9]{1,9}")
_ITEM_NAMES = ("name", "key", "metric")


def structure_in(text: str) -> Any:
    """The list or object that a CSV cell spells as JSON, as Python or as NumPy, which omits commas; or else None."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with_commas = _ITEM_AND_GAP.sub(lambda found: found[1] + "," * bool(found[2]), text)
    for spelling in (with_commas, text):
        with suppress(ValueError, SyntaxError, RecursionError, MemoryError, TypeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.literal_eval(spelling)
    return None


def opened(cell: Any) -> Any:
    """The list or object that a text spells, even if it was saved as text twice; any other cell as it is."""
    if not (isinstance(cell, str) and _BRACKETED.fullmatch(cell)):
        return cell
    value = structure_in(cell.strip())
    if isinstance(value, str) and value.startswith(("[", "{")):
        value = structure_in(value)
    return value if isinstance(value, dict | list) else cell


def value_at(cell: Any, path: str) -> Any:
    """What lies at a path of keys (see `column_key`), or None. A name may itself hold dots."""
    cell = opened(cell)
    for head in heads(path):
        if (part := part_of(cell, head)) is not None:
            return part if head == path else value_at(part, path[len(head) + 1 :])
    return None


def heads(path: str) -> list[str]:
    """`a.b.c`, `a.b` and `a`: the names that a path may start with."""
    steps = path.split(".")
    return [".".join(steps[:count]) for count in range(len(steps), 0, -1)]


def part_of(cell: Any, key: str) -> Any:
    """One step. Items count from 0, and -1 is the last."""
    if isinstance(cell, list) and _ITEM_NUMBER.fullmatch(key) and -len(cell) <= int(key) < len(cell):
        return cell[int(key)]
    return next((part for name, part in named_parts(cell).items() if column_key(name) == key), None)


def named_parts(cell: Any) -> dict[Any, Any]:
    """An object's fields, or the items of a list in which each has a name. A name's second use is `name#2`."""
    if not isinstance(cell, list):
        return cell if isinstance(cell, dict) else {}
    for field in _ITEM_NAMES:
        if all(isinstance(item, dict) and isinstance(item.get(field), str) for item in cell):
            parts, uses = {}, Counter[str]()
            for item in cell:
                uses[name := item[field]] += 1
                parts[name if uses[name] == 1 else f"{name}#{uses[name]}"] = item
            return parts
    return {}


def paths_in(cell: Any, path: str, depth: int = 0) -> Iterator[str]:
    """The paths of the texts and numbers in a cell that is at `path`, for advice."""
    cell = opened(cell)
    if isinstance(cell, dict | list):
        parts = cell if isinstance(cell, dict) else named_parts(cell) or dict(enumerate(cell))
        for name, part in parts.items() if depth < MAX_DEPTH else ():
            yield from paths_in(part, f"{path}.{name}", depth + 1)
    elif cell is not None:
        yield path
