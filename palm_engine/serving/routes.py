"""What the router is told about a portfolio, in files that it reads again whenever they change, and what it reports.

During an upgrade the routers and the operator are of different releases. Each ignores the fields that it does not know,
so a new field needs a default, and an old one keeps its meaning.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from palm_engine.records.base import Part, Record
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.probe import Probe
from palm_engine.records.reports import QuizQuestion
from palm_engine.serving.defaults import request_defaults

if TYPE_CHECKING:
    # The spec imports NumPy, which the router does without.
    from palm_engine.spec import PortfolioSpec

ASLEEP_FILE = "asleep.json"
"""Beside the routes, if there is one."""
BASE_NAME = "palm/base"
"""What vLLM calls a base model that several policies share. No policy's id has a slash, so no route has this name."""
CHECK_SECONDS = 120
"""The longest that a router keeps its old routes while the new ones' probes are unanswered."""

# The router limits no answer's length, and does not give every caller the same draw.
_CALLERS_OWN = ("max_tokens", "max_completion_tokens", "n", "seed", "stream", "messages", "model")

_Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$")]
_Preference = list[Annotated[float, Field(ge=0)]]


class EndpointKey(Part):
    """Where a hosted model's key is. The routes never hold the key itself."""

    variable: str = Field(pattern=r"^\w+$")
    secret: str
    key: str

    @property
    def where(self) -> str:
        return f"{self.variable} or, on a cluster, the Secret {self.secret}"


class Hosted(Part):
    """A model behind an OpenAI-compatible API."""

    url: str = Field(pattern=r"^https?://[^/?#@\s]+([/?#]|$)")
    model: str
    key: EndpointKey | None = None
    request_defaults: dict[str, Any] = Field(default_factory=dict)
    """In place of the portfolio's, which only vLLM takes."""
    wants_max_completion_tokens: bool = False
    timeout_seconds: float = Field(default=120.0, gt=0)


class Route(Part):
    """One survivor."""

    id: _Name
    endpoint: str | None = Field(default=None, pattern=r"^http://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:]+\])(:[0-9]{1,5})?/?$")
    """The vLLM that serves it under its id, unless it is hosted."""
    hosted: Hosted | None = None
    system: str | None = None
    """It follows the system message of every request."""
    scaled: list[float]
    """A preference `u` gets the survivor with the highest u·scaled."""
    rewards: list[float]
    """Its mean rewards in the evaluation."""
    share: float = 0.0
    """The part of all preferences that it serves."""
    adapter: bool = False
    name: _Name | None = None
    """For people to read. Callers may use it as they use the id."""
    has_own_stop_tokens: bool = False
    """A given full model: vLLM would end its answers at other tokens than the evaluation did."""
    probe: Probe | None = None
    """It gets no request until vLLM gives this text the log-probabilities that the evaluation did."""


class ScaleToZero(Part):
    """As in the spec."""

    idle_seconds: float = Field(gt=0)
    wake_seconds: float = Field(ge=0)
    while_waking: Literal["fallback", "wait"] = "fallback"
    keep_default: bool = False


class Routes(Record):
    version: Literal[1, 2] = 1  # type: ignore[assignment]
    """2 if a policy has a system message or is hosted, so that a router that knows neither refuses the routes."""
    name: _Name
    objectives: list[_Name] = Field(min_length=1)
    minimized: list[bool]
    policies: list[Route] = Field(min_length=1)
    default_preference: _Preference
    profiles: dict[_Name, _Preference] = Field(default_factory=dict)
    max_body_bytes: int = Field(default=4 * 2**20, gt=0)
    fallback: bool = True
    wait_seconds: float = Field(default=2.0, ge=0)
    frozen_seconds: float = Field(default=30.0, gt=0)
    allowed_origins: list[str] = Field(default_factory=list)
    request_defaults: dict[str, Any] = Field(default_factory=dict)
    stop_token_ids: list[int] = Field(default_factory=list)
    system: str | None = None
    """The evaluation's system message."""
    add_system: bool = False
    evaluated_tokens: int | None = None
    """The evaluation's longest answer. It is shown, and limits no request."""
    quiz: list[QuizQuestion] | None = None
    """None while the quiz is off."""
    scale_to_zero: ScaleToZero | None = None

    @property
    def digest(self) -> str:
        """What a router reports at /status once it has loaded `model_dump_json()` of these routes."""
        return file_digest(self.model_dump_json().encode())

    @property
    def endpoint_keys(self) -> list[EndpointKey]:
        return [policy.hosted.key for policy in self.policies if policy.hosted and policy.hosted.key]

    def spending_warning(self, remedy: str) -> str | None:
        """For a router that asks its callers for no key."""
        names = [policy.name or policy.id for policy in self.policies if policy.hosted and policy.hosted.key]
        return f"anyone who can reach the router can spend the key of {', '.join(names)}; {remedy}" if names else None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        preferences = [self.default_preference, *self.profiles.values()]
        vectors = [self.minimized, *preferences, *(v for p in self.policies for v in (p.scaled, p.rewards))]
        vectors += [question.difference for question in self.quiz or []]
        if any(len(vector) != len(self.objectives) for vector in vectors):  # type: ignore[arg-type]
            raise ValueError("every vector needs one number per objective")
        if not all(any(preference) for preference in preferences):
            raise ValueError("a preference is all zeros")
        if any((policy.endpoint is None) == (policy.hosted is None) for policy in self.policies):
            raise ValueError("a policy needs either an endpoint or to be hosted")
        if len({policy.id.lower() for policy in self.policies}) < len(self.policies):
            raise ValueError("two policies have the same id")
        return self


class Asleep(Record):
    """The policies whose servers are scaled to zero, or on their way down or up. See `sleep`."""

    policies: list[str] = Field(default_factory=list)


class RouterReport(Part):
    """A router's answer at /status. Each list holds policies' ids."""

    routes: str | None = None
    ready: bool = False
    policies: dict[str, bool] = Field(default_factory=dict)
    draining: int = 0
    frozen: list[str] = Field(default_factory=list)
    """Their engine has made no progress for so long that it should be restarted."""
    idle: list[str] = Field(default_factory=list)
    asleep: list[str] = Field(default_factory=list)
    wanted: list[str] = Field(default_factory=list)
    """Asleep, and asked for since."""
    mismatched: dict[str, str] = Field(default_factory=dict)
    """By policy, how vLLM's answer to its probe is wrong."""
    awaited: dict[str, str] = Field(default_factory=dict)
    """By policy, why it cannot answer though it is not asleep."""
    unreachable: list[str] = Field(default_factory=list)
    """Those of them that are hosted, and so do not come up by themselves."""
    names: dict[str, str] = Field(default_factory=dict)
    """By policy, what people call it."""

    @property
    def mismatches(self) -> list[str]:
        """A sentence about each."""
        return [f"Policy {self.names.get(p, p)} is not served, as {why}" for p, why in self.mismatched.items()]

    @property
    def endpoint_problems(self) -> list[str]:
        """A sentence about each hosted policy that cannot answer."""
        return [f"Policy {self.names.get(p, p)} is not served, as {self.awaited[p]}" for p in self.unreachable]

    @property
    def mismatch(self) -> str | None:
        """One sentence about the first such policy."""
        return next(iter(self.mismatches), None)

    @property
    def first_awaited(self) -> str | None:
        """Words that can follow "Waiting for"."""
        return next((f"policy {self.names.get(p, p)}: {why}" for p, why in self.awaited.items()), None)

    @property
    def answering(self) -> list[str]:
        return [policy for policy, up in self.policies.items() if up]


def file_digest(content: bytes) -> str:
    """Of the bytes, not their meaning, so that an operator and a router of different releases agree on it."""
    return hashlib.sha256(content.strip()).hexdigest()[:16]


def normalized(shares: Sequence[float]) -> list[float]:
    """The same preference, summing to 1. Dividing by the largest first keeps huge shares from overflowing."""
    largest = max(shares)
    total = math.fsum(share / largest for share in shares)
    return [share / largest / total for share in shares]


def routes_for(name: str, spec: "PortfolioSpec", outcome: Outcome, endpoints: Mapping[str, str]) -> Routes:
    """`endpoints` gives the vLLM of each survivor that is not hosted, as `http://host:port`."""

    def vector(preference: Mapping[str, float]) -> list[float]:
        shares = {objective.lower(): share for objective, share in preference.items()}
        return normalized([shares.get(objective.lower(), 0.0) for objective in outcome.objectives])

    serving, scaling = spec.serving, spec.serving.scale_to_zero
    return Routes(
        version=2 if any(policy.system or policy.endpoint for policy in outcome.portfolio) else 1,
        name=name,
        objectives=outcome.objectives,
        minimized=outcome.minimized,
        policies=[_route(policy, endpoints, serving.probe) for policy in outcome.portfolio],
        default_preference=vector(serving.default_preference or dict.fromkeys(outcome.objectives, 1.0)),
        profiles={profile.name: vector(profile.preference) for profile in serving.profiles},
        max_body_bytes=serving.router.max_body_bytes,
        fallback=serving.router.fallback,
        wait_seconds=serving.router.wait_seconds,
        frozen_seconds=serving.frozen_seconds,
        allowed_origins=serving.router.allowed_origins,
        request_defaults=request_defaults(spec),
        stop_token_ids=outcome.stop_token_ids,
        quiz=outcome.quiz,
        system=spec.prompts.system,
        add_system=serving.add_system_message,
        evaluated_tokens=spec.evaluation.max_tokens or spec.training.max_tokens,
        scale_to_zero=ScaleToZero.model_validate(scaling.model_dump(by_alias=False)) if scaling else None,
    )


def _route(policy: Policy, endpoints: Mapping[str, str], probe: bool) -> Route:
    artifact = policy.measurement.served
    return Route(
        id=policy.id,
        endpoint=None if policy.endpoint else endpoints[policy.id],
        hosted=_hosted(policy) if policy.endpoint else None,
        system=policy.system,
        scaled=policy.scaled,
        rewards=policy.measurement.rewards,
        share=policy.share,
        adapter=artifact is not None and artifact.format == "lora",
        name=policy.name,
        probe=policy.measurement.probe if probe else None,
        has_own_stop_tokens=artifact is not None and artifact.format == "full" and not artifact.stored,
    )


def _hosted(policy: Policy) -> Hosted:
    from palm_engine.spec import Endpoint, secret_variable

    endpoint = Endpoint.model_validate(policy.endpoint)
    secret = endpoint.token_secret
    sent = {
        name: value
        for name, value in (policy.measurement.request_fields | endpoint.options).items()
        if value is not None
    }
    return Hosted(
        url=endpoint.url,
        model=endpoint.model,
        key=EndpointKey(variable=secret_variable(secret), secret=secret.name, key=secret.key) if secret else None,
        request_defaults={name: value for name, value in sent.items() if name not in _CALLERS_OWN},
        wants_max_completion_tokens="max_completion_tokens" in sent,
        timeout_seconds=endpoint.timeout_seconds,
    )
