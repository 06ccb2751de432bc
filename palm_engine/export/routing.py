"""The routing table, for a gateway of the user's own."""

from collections.abc import Mapping
from typing import Any

from palm_engine.records.outcome import Outcome, Policy
from palm_engine.serving.defaults import evaluated_sampling, request_defaults
from palm_engine.serving.routes import routes_for
from palm_engine.spec import Endpoint, PortfolioSpec


def routing_table(name: str, spec: PortfolioSpec, outcome: Outcome, folders: Mapping[str, str]) -> dict[str, Any]:
    """It lists every survivor; `folders` has those that were exported."""
    # The router's own table, so that the two cannot disagree. No endpoint is written out.
    routes = routes_for(name, spec, outcome, dict.fromkeys(outcome.survivors, "http://unused"))
    return {
        "version": 1,
        "name": name,
        "objectives": routes.objectives,
        "minimized": routes.minimized,
        "policies": [
            route.model_dump(include={"id", "name", "scaled", "rewards", "share"})
            | {"folder": folders.get(route.id), "system": policy.system}
            | {"endpoint": hosted_endpoint(spec, policy) if policy.endpoint else None}
            for route, policy in zip(routes.policies, outcome.portfolio, strict=True)
        ],
        "default_preference": routes.default_preference,
        "profiles": routes.profiles,
        "system": spec.prompts.system,
        "request": evaluated_request(spec),
    }


def hosted_endpoint(spec: PortfolioSpec, policy: Policy) -> dict[str, Any]:
    """Where a hosted policy was asked, and with which fields."""
    endpoint = Endpoint.model_validate(policy.endpoint)
    fields = policy.measurement.request_fields | endpoint.options
    if not fields.get("max_completion_tokens"):
        fields = {"max_tokens": evaluated_request(spec)["max_tokens"]} | fields
    request = {name: value for name, value in fields.items() if value is not None}
    return {"url": endpoint.url, "model": endpoint.model, "request": request}


def evaluated_request(spec: PortfolioSpec) -> dict[str, Any]:
    """The fields of a chat completion request that sample as the evaluation did."""
    limit = spec.evaluation.max_tokens or spec.training.max_tokens
    return evaluated_sampling(spec) | request_defaults(spec) | {"max_tokens": limit}
