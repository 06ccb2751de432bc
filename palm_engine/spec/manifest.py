"""Reads a manifest, and words what is wrong with it."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from palm_engine.core.errors import InputError
from palm_engine.spec.base import section_in
from palm_engine.spec.portfolio import NAME_RULE, Portfolio, PortfolioSpec
from palm_engine.spec.versions import LATEST_API_VERSION, Location, cached_only_on_a_claim, write_new_defaults
from palm_engine.spec.yaml_documents import MAX_VALUES, read_documents

_Parsed = TypeVar("_Parsed", bound=BaseModel)


def load_manifest(path: Path) -> Portfolio:
    """The one Portfolio in a file, which may hold other Kubernetes objects too."""
    portfolios = list(filter(is_portfolio, read_documents(path)))
    if len(portfolios) != 1:
        raise InputError(f"{path} must hold one object with 'kind: Portfolio', and has {len(portfolios)}")
    return parse_portfolio(portfolios[0])


def is_portfolio(document: object) -> bool:
    return isinstance(document, dict) and document.get("kind") == "Portfolio"


def parse_portfolio(given: Mapping[str, Any]) -> Portfolio:
    document = _without_nulls({key: value for key, value in given.items() if key != "status"})
    if document.get("apiVersion") == LATEST_API_VERSION and isinstance(document.get("spec"), dict):
        write_new_defaults(document["spec"])
    return _validate(Portfolio, document, "")


def parse_spec(spec: Mapping[str, Any]) -> PortfolioSpec:
    """What the spec leaves out gets the models' own defaults, which are v1alpha1's."""
    return _validate(PortfolioSpec, _without_nulls(spec), "spec")


def parse_stored_spec(portfolio: Mapping[str, Any]) -> PortfolioSpec:
    """Of an object from the API server, which has written out the defaults of the version that it was made in."""
    spec = portfolio.get("spec", {})
    return parse_spec({**spec, "storage": cached_only_on_a_claim(spec.get("storage") or {})})


def _validate(model: type[_Parsed], document: Mapping[str, Any], root: str) -> _Parsed:
    try:
        # Strict, as the API server is: "5" and true are no numbers.
        return model.model_validate(document, strict=True)
    except ValidationError as error:
        # A misspelt field also shows as a missing one; the misspelling is the news.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        lines = [_describe(problem, model, root) for problem in problems[:2]]
        if len(problems) > 2:
            lines[-1] += f" (and {len(problems) - 2} more)"
        raise InputError("\n".join(lines)) from None


def _without_nulls(document: Mapping[str, Any]) -> Any:
    """Drop empty fields, as the API server does, and refuse YAML aliases that multiply without end."""
    budget = iter(range(MAX_VALUES))

    def copy(value: Any, depth: int) -> Any:
        if next(budget, None) is None or depth > 50:
            raise InputError(f"the manifest is nested too deeply or holds over {MAX_VALUES:,} values")
        if isinstance(value, Mapping):
            return {key: copy(item, depth + 1) for key, item in value.items() if item is not None}
        return [copy(item, depth + 1) for item in value] if isinstance(value, list) else value

    return copy(document, 0)


def _describe(problem: ErrorDetails, model: type[BaseModel], root: str) -> str:
    location, context, given = problem["loc"], problem.get("ctx", {}), problem["input"]
    field = describe_location(root, location)
    match problem["type"]:
        case _ if field == "metadata.name":
            return NAME_RULE.message
        case "extra_forbidden":
            known = _fields_at(model, location[:-1])
            close = difflib.get_close_matches(str(location[-1]), known, n=1)
            advice = f"did you mean {close[0]}?" if close else f"the fields here are {', '.join(known)}"
            return f"{field}: unknown field; {advice}"
        case "missing":
            return f"{field}: this field is required; add it"
        case "too_short":
            return f"{field}: give at least {context['min_length']}, not {context['actual_length']}"
        case "model_type":
            fields = ", ".join(_fields_at(model, location))
            return f"{field}: should be a block of fields ({fields}){_typo_hint('', given)}"
        case "value_error":
            message = str(context["error"])
            return f"{field}.{message}" if field == "spec" else f"{field}: {message}"
        case _:
            shown = "" if isinstance(given, dict | list) else f", not {given!r:.60}"
            return f"{field}: {problem['msg'].removeprefix('Input ')}{shown}{_typo_hint(problem['type'], given)}"


def _typo_hint(kind: str, given: object) -> str:
    if kind == "string_type" and isinstance(given, dict):
        return "; put quotes around a text that holds ': '"
    if kind == "string_type" and isinstance(given, bool | int | float):
        return "; put quotes around it"
    if kind in ("int_type", "float_type") and isinstance(given, str) and re.fullmatch(r"[-+\d., ']+", given):
        return "; write it without quotes, commas or spaces, such as 2000 or 0.5"
    if isinstance(given, str) and re.fullmatch(r"\w+:[^\s/].*", given):
        return "; put a space after the colon"
    return ""


def describe_location(root: str, location: Location) -> str:
    return (root + "".join(map(_step, location))).lstrip(".")


def _step(part: int | str) -> str:
    if isinstance(part, int):
        return f"[{part}]"
    return f".{part:.80}" if part.isprintable() else f".{part!r:.80}"


def _fields_at(model: type[BaseModel], location: Location) -> list[str]:
    for part in location:
        if isinstance(part, str):
            annotation = next(field.annotation for field in model.model_fields.values() if field.alias == part)
            model = section_in(annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]
