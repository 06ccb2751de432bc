"""Rewrites a manifest as v1beta1 with the old defaults written out, so that it means what it meant.

The text is edited at the places that the YAML parser marks. A library that loads and dumps a file would also indent,
fold and quote it anew.
"""

import json
import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from palm_engine.core.errors import InputError, InputWarning
from palm_engine.spec.manifest import describe_location, is_portfolio, parse_portfolio
from palm_engine.spec.versions import LATEST_API_VERSION, omitted
from palm_engine.spec.yaml_documents import parse_documents, without_json_tabs

_Fields = dict[str | int, Any]


class Migrated(NamedTuple):
    text: str
    written: list[str]
    """The fields that were written out, each as `path: value`."""


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


def migrate(text: str, path: Path) -> Migrated:
    """Every Portfolio of the file is rewritten, and other objects stay as they are."""
    documents = parse_documents(text, path)
    if not any(map(is_portfolio, documents)):
        raise InputError(f"{path} holds no object with 'kind: Portfolio'")
    editor, written = _Editor(without_json_tabs(text)), []
    edits: list[_Edit] = []
    for document, root in zip(documents, editor.roots(), strict=True):
        if not is_portfolio(document) or parse_portfolio(document).api_version == LATEST_API_VERSION:
            continue
        fields: _Fields = {"apiVersion": LATEST_API_VERSION}
        for location, old, _ in omitted(document["spec"]):
            block = fields
            for step in ("spec", *location[:-1]):
                block = block.setdefault(step, {})
            block[location[-1]] = old
            written.append(f"{describe_location('spec', location)}: {_flow(old, is_json=False)}")
        edits += editor.edits(root, fields)
    # A block that aliases share is edited once. Of two additions at one place, the inner one came first, and stays so.
    for edit in sorted(dict.fromkeys(reversed(edits)), key=lambda edit: edit.start, reverse=True):
        text = text[: edit.start] + edit.text + text[edit.end :]
    if not _means_the_same(documents, text, path):
        changes = "".join(f"\n  {line}" for line in (f"apiVersion: {LATEST_API_VERSION}", *written))
        raise InputError(f"{path} is left as it is, as an edit would change more than it should. Set by hand:{changes}")
    return Migrated(text, written)


def _means_the_same(before: list[Any], text: str, path: Path) -> bool:
    """An anchor can carry an edit to a place where it does not belong."""

    def meaning(document: Any) -> Any:
        if not is_portfolio(document):
            return document
        return document | {"apiVersion": None, "spec": parse_portfolio(document).spec}

    with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
        after = parse_documents(text, path)
        versions = {document["apiVersion"] for document in filter(is_portfolio, after)}
        return versions == {LATEST_API_VERSION} and list(map(meaning, after)) == list(map(meaning, before))
    return False


class _Editor:
    def __init__(self, text: str) -> None:
        self._text = text
        self._newline = "\r\n" if "\r\n" in text else "\n"
        self._token_ends = [
            token.end_mark.index for token in yaml.scan(text) if token.end_mark.index > token.start_mark.index
        ]

    def roots(self) -> Iterator[yaml.Node]:
        return yaml.compose_all(self._text, yaml.SafeLoader)

    def edits(self, node: yaml.Node, wanted: Any, is_json: bool = False) -> Iterator[_Edit]:
        """`wanted` is a value for the node, or by name or index what is wanted inside it."""
        if isinstance(node, yaml.SequenceNode):
            for index, inner in wanted.items():
                yield from self.edits(node.value[index], inner, is_json)
        elif isinstance(node, yaml.MappingNode):
            is_json = node.value[0][0].style == '"' if node.value else is_json
            present = _fields_of(node)
            for key, inner in wanted.items():
                if key in present:
                    yield from self.edits(present[key], inner, is_json)
            if added := {key: inner for key, inner in wanted.items() if key not in present}:
                yield self._add_in_braces(node, added, is_json) if node.flow_style else self._add_lines(node, added)
        else:
            start, end = node.start_mark.index, node.end_mark.index
            is_quoted = is_json or self._text[start : start + 1] == '"'
            yield _Edit(start, end, " " * (start == end) + _flow(wanted, is_quoted))

    def _add_in_braces(self, node: yaml.MappingNode, added: _Fields, is_json: bool) -> _Edit:
        place = self._end_of_tokens(node.end_mark.index - 1)
        first = node.value[0][0].start_mark if node.value else node.start_mark
        indent = self._text[first.index - first.column : first.index]
        gap = self._newline + indent if node.value and indent.isspace() else " "
        lead = {"{": "", ",": gap}.get(self._text[place - 1], f",{gap}")
        entries = [_flow({key: value}, is_json)[1:-1] for key, value in added.items()]
        return _Edit(place, place, lead + f",{gap}".join(entries))

    def _add_lines(self, node: yaml.MappingNode, added: _Fields) -> _Edit:
        indent = " " * node.value[0][0].start_mark.column
        lines = "".join(indent + line + self._newline for line in yaml.safe_dump(added, sort_keys=False).splitlines())
        # The line's end is sought from the last character, as a text of several lines ends with its line break.
        if place := self._text.find("\n", self._end_of_tokens(node.end_mark.index) - 1) + 1:
            comment = re.compile(f"{indent} *#.*\n")
            while inside := comment.match(self._text, place):
                place = inside.end()
            return _Edit(place, place, lines)
        return _Edit(len(self._text), len(self._text), self._newline + lines.removesuffix(self._newline))

    def _end_of_tokens(self, limit: int) -> int:
        """The parser's own end of a block lies past the comments that introduce the next one."""
        end: int = self._token_ends[bisect_right(self._token_ends, limit) - 1]
        return end


def _fields_of(node: yaml.MappingNode) -> dict[str, yaml.Node]:
    """With those that `<<` merges in."""
    fields = {key.value: value for key, value in node.value}
    if merged := fields.pop("<<", None):
        for source in merged.value if isinstance(merged, yaml.SequenceNode) else [merged]:
            fields = _fields_of(source) | fields
    return fields


def _flow(value: Any, is_json: bool) -> str:
    if is_json:
        return json.dumps(value)
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=2**16).strip()[1:-1]
