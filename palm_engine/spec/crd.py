"""The CustomResourceDefinition, generated from the models: `python -m palm_engine.spec.crd`."""

import json
import sys
from typing import Any

import yaml
from pydantic import BaseModel, TypeAdapter
from pydantic.fields import FieldInfo

from palm_engine.spec.base import section_in
from palm_engine.spec.portfolio import GROUP, NAME_RULE, PLURAL, Portfolio, PortfolioSpec
from palm_engine.spec.status import Status
from palm_engine.spec.versions import LATEST_VERSION, NEW_DEFAULTS, STORED_VERSION

Schema = dict[str, Any]

_COLUMNS = (
    ("Phase", "string", ".status.phase"),
    ("Ready", "string", '.status.conditions[?(@.type=="Ready")].status'),
    ("Reason", "string", ".status.reason"),
    ("Release", "string", ".status.release"),
    ("Trained", "string", ".status.trained"),
    ("Policies", "integer", ".status.policies"),
    ("Bound", "string", ".status.bound"),
    ("Gap", "string", ".status.gap"),
    ("Age", "date", ".metadata.creationTimestamp"),
)


def crd() -> Schema:
    """The versions have the same fields, so the API server converts between them with no webhook."""
    versions = [
        {
            "name": version,
            "served": True,
            "storage": version == STORED_VERSION,
            "subresources": {"status": {}},
            "additionalPrinterColumns": [{"name": name, "type": kind, "jsonPath": at} for name, kind, at in _COLUMNS],
            "schema": {"openAPIV3Schema": portfolio_schema(version)},
        }
        for version in (STORED_VERSION, LATEST_VERSION)
    ]
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{PLURAL}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {"kind": "Portfolio", "listKind": "PortfolioList", "plural": PLURAL, "singular": "portfolio"},
            "versions": versions,
        },
    }


def portfolio_schema(version: str) -> Schema:
    spec = section_schema(PortfolioSpec)
    if version == LATEST_VERSION:
        for path, default in NEW_DEFAULTS.items():
            field_at(spec, path)["default"] = default
    return {
        "type": "object",
        "description": description(Portfolio.__doc__),
        "required": ["spec"],
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec,
            # Helm and Flux take an object with no status for ready, and one with another generation for in progress.
            "status": section_schema(Status, with_defaults=False) | {"default": {"observedGeneration": -1}},
        },
        "x-kubernetes-validations": [{"rule": NAME_RULE.cel, "message": NAME_RULE.message}],
    }


def field_at(schema: Schema, path: str) -> Schema:
    for step in path.split("."):
        schema = schema["properties"][step.removesuffix("[]")]
        schema = schema["items"] if step.endswith("[]") else schema
    return schema


def crd_text() -> str:
    # Through JSON, so that a default which both versions share is not written as an alias.
    body = yaml.safe_dump(json.loads(json.dumps(crd())), sort_keys=False, allow_unicode=True, width=120)
    return f"# Generated from palm_engine/spec by 'make generate'. Do not edit.\n{body}"


def description(text: str | None) -> str:
    return " ".join((text or "").split())


def section_schema(section: type[BaseModel], with_defaults: bool = True) -> Schema:
    fields = {field.alias or name: field for name, field in section.model_fields.items()}
    schema: Schema = {
        "type": "object",
        "description": description(section.__doc__),
        "properties": {name: _field_schema(field, with_defaults) for name, field in fields.items()},
    }
    if required := [name for name, field in fields.items() if field.is_required()]:
        schema["required"] = required
    if rules := getattr(section, "rules", ()):
        schema["x-kubernetes-validations"] = [{"rule": rule.cel, "message": rule.message} for rule in rules]
    return schema


def _field_schema(field: FieldInfo, with_defaults: bool) -> Schema:
    schema = _structural(TypeAdapter(field.rebuild_annotation()).json_schema())
    if section := section_in(field.annotation):
        nested = section_schema(section, with_defaults)
        schema = {**schema, "items": nested} if schema.get("type") == "array" else nested
    if field.description:
        schema["description"] = description(field.description)
    if with_defaults and not field.is_required() and field.default_factory is None and field.default is not None:
        # An empty block is enough: the API server then fills in its fields' defaults.
        schema["default"] = {} if isinstance(field.default, BaseModel) else field.default
    return schema


def _structural(schema: Schema) -> Schema:
    """JSON Schema, in the OpenAPI 3.0 dialect that Kubernetes accepts."""
    options = [option for option in schema.get("anyOf", []) if option != {"type": "null"}]
    result: Schema = {}
    for key, value in {**schema, **(options[0] if options else {})}.items():
        match key:
            case "anyOf" | "title" | "$defs" | "$ref":
                pass
            case "exclusiveMinimum" | "exclusiveMaximum":
                result |= {key.removeprefix("exclusive").lower(): value, key: True}
            case "const":
                result["enum"] = [value]
            case "additionalProperties" if value is True:
                result["x-kubernetes-preserve-unknown-fields"] = True
            case "items" | "additionalProperties" if isinstance(value, dict):
                result[key] = _structural(value)
            case _:
                result[key] = value
    return result


if __name__ == "__main__":
    sys.stdout.write(crd_text())
