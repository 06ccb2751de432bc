"""What the router is told about a portfolio, in files that it reads again whenever they change, and what it reports.

During an upgrade the routers and the operator are of different releases. Each ignores the fields that it does not know,
so a new field needs a default, and an old one keeps its meaning.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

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
# They are written only where they are set, so that an upgrade leaves the routes' bytes, and so their digest, alone.
_OPTIONAL = ("release", "canary", "log", "absent_objectives", "absent_in_profiles", "streams_usage")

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


class LogSettings(Part):
    rate: float = Field(gt=0, le=1)
    retention_days: int = Field(ge=1)
    url: str | None = None
    """The log's place, for a router that starts its writer itself. On a cluster, only the writer knows it."""


class CanaryRoutes(Part):
    percent: float = Field(ge=0, le=100)
    routes: "Routes"
    """The other release's. What concerns the whole router, such as its origins and its log, is not read from these."""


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
    release: int | None = Field(default=None, ge=1)
    streams_usage: bool = False
    """vLLM ends every stream with its tokens, so callers expect that event."""
    canary: CanaryRoutes | None = None
    log: LogSettings | None = None
    absent_objectives: list[_Name] = Field(default_factory=list)
    """The manifest has them and this release does not. A preference that names one is served by the others."""
    absent_in_profiles: dict[_Name, list[_Name]] = Field(default_factory=dict)
    """By profile, those of them that it weighs."""

    @property
    def digest(self) -> str:
        """What a router reports at /status once it has loaded `model_dump_json()` of these routes."""
        return file_digest(self.model_dump_json().encode())

    @property
    def all_policies(self) -> list[Route]:
        """This release's, then those that only the canary has."""
        own = {policy.id for policy in self.policies}
        return self.policies + [policy for policy in self._canary_policies if policy.id not in own]

    @property
    def _canary_policies(self) -> list[Route]:
        return self.canary.routes.policies if self.canary else []

    @property
    def endpoint_keys(self) -> list[EndpointKey]:
        return [p.hosted.key for p in self.policies + self._canary_policies if p.hosted and p.hosted.key]

    def spending_warning(self, remedy: str) -> str | None:
        """For a router that asks its callers for no key."""
        names = [policy.name or policy.id for policy in self.all_policies if policy.hosted and policy.hosted.key]
        return f"anyone who can reach the router can spend the key of {', '.join(names)}; {remedy}" if names else None

    @model_serializer(mode="wrap")
    def _without_what_is_unset(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: value for name, value in serialize(self).items() if value or name not in _OPTIONAL}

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


class CanaryReport(Part):
    release: int | None = None
    percent: float
    ready: bool
    """Otherwise some of its callers get the main release."""
    policies: list[str]
    """Those that the main release does not have."""


class RouterReport(Part):
    """A router's answer at /status. Each list holds policies' ids, of both releases unless it says otherwise."""

    routes: str | None = None
    release: int | None = None
    canary: CanaryReport | None = None
    ready: bool = False
    """Whether the main release is."""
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
    """Those of them that are the main release's and hosted, and so do not come up by themselves."""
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
        """One sentence about the main release's first such policy."""
        pairs = zip(self.mismatched, self.mismatches, strict=True)
        return next((sentence for policy, sentence in pairs if not self._is_canarys(policy)), None)

    @property
    def first_awaited(self) -> str | None:
        """Words about the main release that can follow "Waiting for"."""
        return self._first_awaited(of_canary=False)

    @property
    def canary_awaited(self) -> str | None:
        """The same about the canary, whatever the cause."""
        return self._first_awaited(of_canary=True)

    def _first_awaited(self, of_canary: bool) -> str | None:
        awaited = ((p, why) for p, why in self.awaited.items() if self._is_canarys(p) == of_canary)
        return next((f"policy {self.names.get(p, p)}: {why}" for p, why in awaited), None)

    def _is_canarys(self, policy: str) -> bool:
        return self.canary is not None and policy in self.canary.policies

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


def routes_for(
    name: str,
    spec: "PortfolioSpec",
    outcome: Outcome,
    endpoints: Mapping[str, str],
    release: int | None = None,
    *,
    objectives: Iterable[str] = (),
    log_url: str | None = None,
) -> Routes:
    """`endpoints` gives the vLLM of each survivor that is not hosted, as `http://host:port`.

    `objectives` are those that callers may name, where they are not just this release's, as after a rollback.
    """
    own = [objective.lower() for objective in outcome.objectives]

    def vector(preference: Mapping[str, float]) -> list[float]:
        given = {objective.lower(): share for objective, share in preference.items()}
        shares = [given.get(objective, 0.0) for objective in own]
        return normalized(shares if any(shares) else [1.0] * len(own))

    def absent(preference: Mapping[str, float]) -> list[str]:
        return [objective for objective, share in preference.items() if share and objective.lower() not in own]

    serving, scaling = spec.serving, spec.serving.scale_to_zero
    preferences = [serving.default_preference or {}, *(profile.preference for profile in serving.profiles)]
    weighed = [objective for preference in preferences for objective in preference]
    return Routes(
        release=release,
        streams_usage=any(each.replace("_", "-") == "--enable-force-include-usage" for each in serving.extra_args),
        log=serving.log and LogSettings(rate=serving.log.rate, retention_days=serving.log.retention_days, url=log_url),
        absent_objectives=absent(dict.fromkeys([*objectives, *weighed], 1.0)),
        absent_in_profiles={each.name: names for each in serving.profiles if (names := absent(each.preference))},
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
