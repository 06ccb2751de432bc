"""Reads the YAML documents of a manifest as kubectl does, within limits, and checks them for typing mistakes."""

import codecs
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from palm_engine.core.errors import InputError, InputWarning

# The API server's own limit on a request.
_MAX_BYTES = 3 * 2**20
MAX_VALUES = 200_000
_MAX_DEPTH = 100
_TAG = "tag:yaml.org,2002:"
_ENCODINGS = {
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}
_PROSE_FIELDS = ("inline", "system", "chatTemplate", "promptTemplate", "criterion")
_GLUED_COMMENT = re.compile(r"[ \t]+#[^\s#]")
_NOT_DECIMAL = re.compile(r"[-+]?(0[0-9_]+|.*:.*)")


class _Loader(yaml.SafeLoader):
    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
            # PyYAML converts whatever a tag such as !!int is put on.
            problem = f"{node.value!r:.40} is not a valid {node.tag.removeprefix(_TAG)}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None

    def construct_text(self, node: yaml.ScalarNode) -> str:
        """JSON writes an emoji as two escapes, which PyYAML leaves apart."""
        try:
            return self.construct_scalar(node).encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            problem = "an escape gives half of a character"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None


# kubectl reads 1e-5 as a number and a date as text; PyYAML does the opposite.
_Loader.add_implicit_resolver(f"{_TAG}float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")
_Loader.add_constructor(f"{_TAG}timestamp", _Loader.construct_text)
_Loader.add_constructor(f"{_TAG}str", _Loader.construct_text)


class FileText(NamedTuple):
    text: str
    encoding: str
    byte_order_mark: bytes


def read_documents(path: Path) -> list[Any]:
    return parse_documents(read_text(path).text, path)


def parse_documents(text: str, path: Path) -> list[Any]:
    text = without_json_tabs(text)
    try:
        _check_limits(text, path)
        documents = []
        for root in yaml.compose_all(text, _Loader):
            # Merge keys are expanded in place as a document is built, so it is checked first.
            _check_document(root, text, path)
            documents.append(_Loader("").construct_document(root))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = "; indent with spaces" if "character '\\t'" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}{advice}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: YAML does not allow the character {text[error.position]!a}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None
    return documents


def read_text(path: Path) -> FileText:
    if not path.is_file():
        raise InputError(f"{path} is not a file; give a Portfolio manifest ('palm init' writes one)")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES // 2**20} MiB; move inline prompts to a file")
    data = path.read_bytes()
    mark = next(mark for mark in _ENCODINGS if data.startswith(mark))
    data = data.removeprefix(mark)
    try:
        return FileText(data.decode(_ENCODINGS[mark]), _ENCODINGS[mark], mark)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: a character is not UTF-8; save the file as UTF-8") from None


def without_json_tabs(text: str) -> str:
    """JSON may be indented by tabs, and has them nowhere else."""
    if "\t" in text:
        with suppress(ValueError, RecursionError):
            json.loads(text)
            return text.replace("\t", " ")
    return text


@dataclass
class _Extent:
    """How much a node holds once its aliases are expanded."""

    values: int = 1
    characters: int = 0
    anchor: str | None = None
    is_mapping: bool = False
    children: int = 0


def _check_limits(text: str, path: Path) -> None:
    """libyaml counts ten times faster, but refuses some of what PyYAML reads."""
    try:
        _count(yaml.parse(text, getattr(yaml, "CSafeLoader", _Loader)), path)
    except yaml.YAMLError:
        _count(yaml.parse(text, _Loader), path)


def _count(events: Iterable[yaml.Event], path: Path) -> None:
    anchored: dict[str | None, _Extent] = {}
    opened = [_Extent()]
    for event in events:
        if isinstance(event, yaml.DocumentStartEvent):
            opened = [_Extent()]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append(_Extent(anchor=event.anchor, is_mapping=isinstance(event, yaml.MappingStartEvent)))
            if len(opened) > _MAX_DEPTH:
                raise InputError(f"{path} is nested too deeply")
        elif isinstance(event, yaml.ScalarEvent):
            anchored[event.anchor] = _Extent(characters=len(event.value))
            _add(anchored[event.anchor], opened[-1], path)
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = opened.pop()
            anchored[closed.anchor] = closed
            _add(closed, opened[-1], path)
        elif isinstance(event, yaml.AliasEvent):
            if any(extent.anchor == event.anchor for extent in opened):
                raise InputError(f"{path}: the alias *{event.anchor} stands inside its own anchor; move it")
            _add(anchored.get(event.anchor, _Extent()), opened[-1], path)


def _add(child: _Extent, parent: _Extent, path: Path) -> None:
    is_key = parent.is_mapping and parent.children % 2 == 0
    parent.children += 1
    parent.values += child.values - is_key
    parent.characters += child.characters
    if parent.values > MAX_VALUES:
        raise InputError(f"{path} holds over {MAX_VALUES:,} values, counting what its aliases stand for")
    if parent.characters > _MAX_BYTES:
        raise InputError(
            f"{path} is over {_MAX_BYTES // 2**20} MiB once its aliases are expanded; move inline prompts to a file"
        )


def _check_document(root: yaml.Node, text: str, path: Path) -> None:
    fields = {key.value: value.value for key, value in _pairs(root) if isinstance(key, yaml.ScalarNode)}
    if fields and not {"kind", "<<"} & set(fields):
        _warn(path, root, "this part has no 'kind' and is ignored; if it belongs to the Portfolio, remove the ---")
    for node in _distinct_nodes(root):
        seen = set()
        for key, value in _pairs(node):
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
            if fields.get("kind") == "Portfolio":
                _check_field(key, value, text, path)


def _check_field(key: yaml.ScalarNode, value: yaml.Node, text: str, path: Path) -> None:
    """In braces, a comma ends a value, and a word without a value is dropped as an empty field."""
    is_empty = value.tag == f"{_TAG}null" and value.start_mark.index == value.end_mark.index >= key.end_mark.index
    if is_empty and ":" not in text[key.end_mark.index : value.end_mark.index]:
        if key.value[:1].isdigit():
            advice = "write numbers without commas, such as 2000 and 0.5"
        elif ":" in key.value:
            advice = "put a space after the colon"
        else:
            advice = "give it a value, or put quotes around a text that has a comma or a brace"
        raise InputError(f"{path}, line {key.start_mark.line + 1}: unknown field {key.value!r:.60}; {advice}")
    # File modes are octal on purpose.
    if value.tag == f"{_TAG}int" and _NOT_DECIMAL.fullmatch(str(value.value)) and "mode" not in key.value.lower():
        _warn(path, value, f"YAML does not read {value.value!r:.40} as a decimal number; write it as a plain one")
    if key.value in _PROSE_FIELDS:
        _check_prose(value.value if isinstance(value, yaml.SequenceNode) else [value], text, path)


def _check_prose(nodes: list[yaml.Node], text: str, path: Path) -> None:
    unquoted = [node for node in nodes if isinstance(node, yaml.ScalarNode) and not node.style]
    if cut := next((node for node in unquoted if _GLUED_COMMENT.match(text, node.end_mark.index)), None):
        _warn(path, cut, f"the text ends at {cut.value[-30:]!r}, as # starts a comment; put quotes around it")
    for first, second in pairwise(unquoted):
        is_next = text[first.end_mark.index : second.start_mark.index] in (",", ", ")
        if is_next and " " in first.value + second.value and re.match(r"[a-z\d]", second.value):
            _warn(path, first, f"a comma splits the text before {second.value[:30]!r}; put quotes around each prompt")
            break


def _pairs(node: yaml.Node) -> list[tuple[yaml.Node, yaml.Node]]:
    return node.value if isinstance(node, yaml.MappingNode) else []


def _distinct_nodes(root: yaml.Node) -> Iterator[yaml.Node]:
    """The lists and mappings in the order of the text, each once however many aliases it has."""
    waiting, seen = [root], set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, yaml.CollectionNode) and id(node) not in seen:
            seen.add(id(node))
            yield node
            waiting += reversed([value for _, value in _pairs(node)] if _pairs(node) else node.value)


def _warn(path: Path, node: yaml.Node, message: str) -> None:
    warnings.warn(f"{path}, line {node.start_mark.line + 1}: {message}", InputWarning, stacklevel=1)
