"""The two API versions. They have the same fields, and differ only in the defaults that are listed here.

The models hold v1alpha1's defaults. Reading a v1beta1 manifest writes its defaults out, as the API server does, so
nothing that comes later knows of versions, and no name depends on one.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel

from palm_engine.spec.base import section_in
from palm_engine.spec.portfolio import GROUP, PortfolioSpec

# The API server fills a stored object's gaps with this version's defaults, so an old object keeps its meaning.
STORED_VERSION = "v1alpha1"
LATEST_VERSION = "v1beta1"
LATEST_API_VERSION = f"{GROUP}/{LATEST_VERSION}"

# Each of these fields needs a default other than None in its model, or a stored object could not keep the old one.
NEW_DEFAULTS: dict[str, str | float | bool] = {
    "objectives[].python.arguments": "trl",
    "prompts.parser": "v3",
    "prompts.holdout": 2000,
    "prompts.holdoutShare": 0.2,
    "training.idleObjectives": "stop",
    "evaluation.sampler": "auto",
    "selection.scale": "front",
    "serving.promotion": "if-not-worse",
    "jobs.rollouts": "auto",
    "storage.modelCache": True,
}

Location = tuple[str | int, ...]


class Omitted(NamedTuple):
    """A field that a manifest leaves out, and whose default depends on the version."""

    location: Location
    old: Any
    new: Any


def omitted(spec: Mapping[str, Any]) -> list[Omitted]:
    return list(_omitted(PortfolioSpec, spec, (), ""))


def write_new_defaults(spec: dict[str, Any]) -> None:
    for (*parents, key), _, new in omitted(spec):
        block: Any = spec
        for step in parents:
            block = block[step] if isinstance(step, int) else block.setdefault(step, {})
        block[key] = new
        if key == "modelCache":
            block |= cached_only_on_a_claim(block)


def cached_only_on_a_claim(storage: Mapping[str, Any]) -> dict[str, Any]:
    """A CRD's default cannot depend on another field, so the cache that v1beta1 turns on is turned off here."""
    has_claim = "claimName" in storage or "url" not in storage
    return dict(storage) if has_claim else {**storage, "modelCache": False}


def _omitted(model: type[BaseModel], block: Mapping[str, Any], location: Location, path: str) -> Iterator[Omitted]:
    for name, field in model.model_fields.items():
        key = field.alias or name
        given, section = block.get(key), section_in(field.annotation)
        if path + key in NEW_DEFAULTS and given is None:
            yield Omitted((*location, key), field.default, NEW_DEFAULTS[path + key])
        elif section and isinstance(given, list):
            for index, item in enumerate(given):
                if isinstance(item, Mapping):
                    yield from _omitted(section, item, (*location, key, index), f"{path}{key}[].")
        elif section and (isinstance(given, Mapping) or (given is None and isinstance(field.default, BaseModel))):
            yield from _omitted(section, given or {}, (*location, key), f"{path}{key}.")
