"""The Portfolio reference, generated from the CRD's schema: `python -m palm_engine.spec.reference`."""

import json
import sys
from collections.abc import Iterator

from palm_engine.spec.crd import Schema, field_at, portfolio_schema
from palm_engine.spec.versions import LATEST_VERSION, NEW_DEFAULTS, STORED_VERSION

_HEAD = """\
<!-- Generated from palm_engine/spec by 'make generate'. Do not edit. -->
# Portfolio reference

This page lists every field of a Portfolio (`apiVersion: palm.dev/v1beta1`, `kind: Portfolio`): first the
[`spec`](#spec) that you write, then the [`status`](#status) that the operator reports. `kubectl explain portfolio.spec`
shows the same text. [How it works](how-it-works.md) defines the terms.
"""


def reference_text() -> str:
    root = portfolio_schema(LATEST_VERSION)
    rules = [f"{rule['message']}.\n" for rule in root["x-kubernetes-validations"]]
    blocks = [block for name in ("spec", "status") for block in _blocks(name, root["properties"][name])]
    # Blocks with the same fields share one table, under the path that is nested least.
    paths: dict[str, list[str]] = {}
    for path, schema in sorted(blocks, key=lambda block: block[0].count(".")):
        paths.setdefault(_shape(schema), []).append(path)
    sections = [_section(path, schema, paths) for path, schema in blocks if paths[_shape(schema)][0] == path]
    return "\n".join([_HEAD, *rules, *sections, _older_defaults()])


def _older_defaults() -> str:
    spec = portfolio_schema(STORED_VERSION)["properties"]["spec"]
    rows = [
        f"| `spec.{path}` | `{json.dumps(new)}` | `{json.dumps(field_at(spec, path)['default'])}` |\n"
        for path, new in NEW_DEFAULTS.items()
    ]
    return (
        f"## Defaults in `{STORED_VERSION}`\n\n"
        f"`palm.dev/{STORED_VERSION}` has the same fields, and differs only in these defaults. "
        "[`palm migrate`](upgrading.md#moving-a-manifest-to-v1beta1) writes them out.\n\n"
        f"| Field | `{LATEST_VERSION}` | `{STORED_VERSION}` |\n|---|---|---|\n{''.join(rows)}"
    )


def _blocks(path: str, schema: Schema) -> Iterator[tuple[str, Schema]]:
    yield path, schema
    for name, field in schema["properties"].items():
        if "properties" in field:
            yield from _blocks(f"{path}.{name}", field)
        elif "properties" in field.get("items", {}):
            yield from _blocks(f"{path}.{name}[]", field["items"])


def _shape(schema: Schema) -> str:
    return json.dumps(schema["properties"])


def _section(path: str, schema: Schema, paths: dict[str, list[str]]) -> str:
    required = schema.get("required", ())
    rows = [_row(name, field, name in required, paths) for name, field in schema["properties"].items()]
    table = "\n".join(["| Field | Type | Default | Meaning |", "|---|---|---|---|", *rows])
    others = ", ".join(f"`{other}`" for other in paths[_shape(schema)][1:])
    shared = f"\nThe same fields are used in {others}.\n" if others else ""
    return f"## `{path}`\n\n{schema['description']}\n\n{table}\n{shared}"


def _row(name: str, field: Schema, required: bool, paths: dict[str, list[str]]) -> str:
    default = "required" if required else f"`{json.dumps(field['default'])}`" if field.get("default", {}) != {} else ""
    meaning = field.get("description", "").replace("|", "\\|")
    return f"| `{name}` | {_kind(field, paths)} | {default} | {meaning} |"


def _kind(field: Schema, paths: dict[str, list[str]]) -> str:
    if "properties" in field:
        anchor = "".join(filter(str.isalnum, paths[_shape(field)][0].lower()))
        return f"[object](#{anchor})"
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"])
    if "x-kubernetes-int-or-string" in field:
        return "string or integer"
    if field["type"] == "array":
        most = f" (at most {field['maxItems']})" if "maxItems" in field else ""
        return f"list{most} of {_kind(field['items'], paths)}"
    if "additionalProperties" in field:
        return f"map to {_kind(field['additionalProperties'], paths)}"
    limits = [
        f"{signs[field.get(f'exclusive{bound.title()}', False)]} {field[bound]}"
        for bound, signs in (("minimum", "≥>"), ("maximum", "≤<"))
        if bound in field
    ]
    return " ".join([field["type"], ", ".join(limits)]).strip()


if __name__ == "__main__":
    sys.stdout.write(reference_text())
