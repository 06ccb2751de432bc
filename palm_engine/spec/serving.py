"""How the survivors are served."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import Name, Preference, SecretKey, Section, Text, are_distinct, check, distinct_names
from palm_engine.spec.placement import Pod

_Origin = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9+.-]*://[A-Za-z0-9_.:\[\]-]+/?$", max_length=256)]


class Profile(Section):
    """A named preference, which chat front ends offer as a model."""

    name: Name
    """What callers give as `model`."""
    preference: Preference
    """A number for each objective that matters; they need not sum to 1."""


class Router(Section):
    """The OpenAI-compatible endpoint in front of the survivors."""

    replicas: int | None = Field(None, ge=1)
    """Router pods. Without it there is one, and an autoscaler may own the number."""
    max_body_bytes: int = Field(4 * 2**20, ge=1024)
    """Larger requests get a 413."""
    fallback: bool = True
    """When a policy is down, answer with the next best; otherwise with a 503."""
    wait_seconds: float = Field(2.0, ge=0, le=600)
    """How long a request waits for a policy that is down."""
    allowed_origins: list[_Origin] = Field(default_factory=list, max_length=64)
    """Sites whose pages may call the router from a browser (CORS), each as `https://host` or `http://host:port`."""
    pod: Pod = Pod()


class ScaleToZero(Section):
    """Stop a vLLM that gets no requests, and start it again when one wants it."""

    idle_seconds: int = Field(900, ge=1)
    """How long a vLLM is without requests before it stops."""
    while_waking: Literal["fallback", "wait"] = "fallback"
    """While a vLLM starts again, `fallback` answers with the next best policy that is up, and `wait` holds the request.
    A request also waits when no policy is up, and when `router.fallback` is off."""
    wake_seconds: int = Field(600, ge=1, le=3600)
    """The longest that a request waits for a policy to wake."""
    keep_default: bool = False
    """Never stop the survivor of the default preference, so that there is always one to answer."""


class Canary(Section):
    """A second release that serves a share of the callers. While it is named here, it is not promoted."""

    release: int = Field(ge=1)
    """Its number, as `palm releases` lists it."""
    percent: float = Field(ge=0, le=100)
    """The share of callers that it gets. The same caller always gets the same release."""


class Log(Section):
    """A sample of requests and their answers, kept in the store."""

    rate: float = Field(gt=0, le=1)
    """The share of requests that are kept."""
    retention_days: int = Field(30, ge=1, le=3650)
    """How long an entry is kept."""


Promotion = Literal["always", "if-not-worse", "manual"]

_DISTINCT_PROFILES = distinct_names("profiles")


class Serving(Section):
    """vLLM for the survivors, and the router. Changing it retrains nothing."""

    enabled: bool = True
    """Turn off to train and select only."""
    promotion: Promotion = "always"
    """When a new release takes over: `always` at once, `if-not-worse` unless some preference is clearly worse off or a
    survivor has collapsed, and `manual` once `release` names it."""
    release: int | None = Field(None, ge=1)
    """Serve this release, whatever `promotion` says: to pin it, to roll back to it, or to overrule a hold."""
    canary: Canary | None = None
    log: Log | None = None
    mode: Literal["dedicated", "shared"] = "dedicated"
    """One vLLM for each survivor, or one for all LoRA adapters."""
    gpus: int = Field(1, ge=0, le=64)
    """GPUs for each vLLM, which is also its tensor parallelism; 0 serves on the CPU."""
    replicas: int | None = Field(None, ge=1)
    """Pods for each vLLM. Without it there is one, and an autoscaler may own the number."""
    scale_to_zero: ScaleToZero | None = None
    rollout: Literal["start-first", "stop-first"] = "start-first"
    """`start-first` loses no request but needs spare GPUs; `stop-first` frees the old ones first."""
    max_model_length: int | None = Field(None, ge=16)
    """vLLM's `--max-model-len`."""
    extra_args: list[Text] = Field(default_factory=list, max_length=128)
    """More arguments for vLLM."""
    frozen_seconds: int = Field(30, ge=3, le=3600)
    """If vLLM has work but makes no progress for this long, its requests go elsewhere. After twice as long it is
    restarted."""
    probe: bool = True
    """Check that vLLM serves the policy that was evaluated, by its log-probabilities for a short text, before routing
    to it."""
    add_system_message: bool = False
    """Give `prompts.system` to requests that have no system message, as the evaluation did."""
    default_preference: Preference | None = None
    """The preference of a request whose `model` is the Portfolio's name; by default every objective counts the same."""
    profiles: list[Profile] = Field(default_factory=list, max_length=64)
    """Named preferences."""
    quiz: bool = False
    """Offer `/v1/quiz`, which finds a person's preference from a few picks. It shows callers evaluation prompts."""
    api_key_secret: SecretKey | None = None
    """Keys that callers must give, one a line. On one machine they are read from `PALM_API_KEY`."""
    network_policy: bool = False
    """Let only the router reach vLLM."""
    dry_run: bool = True
    """On a cluster, ask the API server before training whether it will admit the servers, and wait while it refuses."""
    router: Router = Router()
    pod: Pod = Pod()

    rules = (_DISTINCT_PROFILES,)

    @property
    def profile_names(self) -> list[str]:
        return [profile.name for profile in self.profiles]

    @model_validator(mode="after")
    def _profiles_differ(self) -> Self:
        check(are_distinct(self.profile_names), _DISTINCT_PROFILES)
        return self
