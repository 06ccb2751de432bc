"""What workers report and store. All of it is stored, so all of it has a version."""

from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from palm_engine.core.digests import digest
from palm_engine.records.base import Part, Record, unreadable
from palm_engine.records.comparison import Comparison
from palm_engine.records.estimates import Estimates
from palm_engine.records.findings import Findings
from palm_engine.records.probe import Probe
from palm_engine.records.standing import Catalog

# What a pod's termination message holds at most, and so the size to which an evaluation's report is cut.
MAX_REPORT_BYTES = 4096

# The exit code of a worker that was told to stop: 128 + SIGTERM.
STOPPED = 143

SCORES_MISSING = "the store lacks the scores of some policies on each prompt"


class Pin(Part):
    """A model as it was when the Portfolio first looked."""

    digest: str
    """The hub's commit, or a hash of the folder's content."""
    hub: bool = False
    base: "NamedPin | None" = None
    """For a LoRA adapter, the model that it adapts."""
    adapter: "Pin | None" = None
    """For a starting model that is made by merging a LoRA adapter into its base, that adapter."""

    @property
    def stored(self) -> str | None:
        """Where the store keeps such a merged model."""
        return f"starting-models/{self.digest}" if self.adapter else None


class NamedPin(Pin):
    name: str


class Sources(Record):
    """The content behind the spec's names. Runs are named after this, so changed content never mixes with old."""

    kind: Literal["sources"] = "sources"
    model: Pin
    """With an empty digest where the spec names none; likewise in `policies`."""
    rewards: list[Pin]
    """For each objective: its model, or a hash of its code; an empty digest where there is nothing to pin."""
    experts: list[Pin | None]
    policies: list[Pin]
    train_prompts: str
    """The digest under which the store keeps a copy of the prompts."""
    evaluation_prompts: str
    train_count: int
    evaluation_count: int
    plain_lora: bool | None = None
    """The model is text alone, and vLLM has LoRA for it. None where that was not looked at."""
    longrope_switch: int | None = None
    """With a longer context than this, vLLM scales the model's positions otherwise than training does."""
    warnings: list[str] = []


class Artifact(Part):
    """A policy's parameters, in a folder that vLLM or transformers can load."""

    format: Literal["lora", "full"]
    stored: bool = True
    location: str
    """A key in the store or, for what the user gave, a hub id or a folder."""
    revision: str | None = None
    rank: int | None = None


class Sample(Part):
    prompt: str
    response: str


class Measurement(Record):
    """A policy's evaluation, small enough for a termination message."""

    kind: Literal["measurement"] = "measurement"
    rewards: list[float]
    """Mean of each reward, as the reward gives it."""
    errors: list[float]
    """Their standard errors, over prompts or their groups."""
    kl: float | None
    """Mean KL from the base model, in nats per response. A hosted model has none."""
    values: list[float]
    """The value vector: mean rewards in the training scale, higher is better, minus β·KL."""
    blocks: list[list[float]]
    """The value vector over each of a few batches of prompts, the same for every policy, for paired errors."""
    mean_tokens: float
    empty: float
    """The share of responses that are empty; likewise `repetitive` and `truncated`."""
    repetitive: float
    truncated: float
    samples: list[Sample] = []
    """The first evaluation prompts' answers, cut to fit; the store holds them all."""
    artifact: Artifact | None = None
    """None for the base model and for MOD."""
    probe: Probe | None = None
    """None for those too, and in the first release's results."""
    needs_merge: bool = False
    """vLLM cannot serve the artifact as it is."""
    servable: Artifact | None = None
    """What the merge task made of it then."""
    seconds: float = 0.0
    """Of its training and its evaluation."""
    stop_token_ids: list[int] = []
    """The tokens that ended its answers. The first release stored none."""
    request_fields: dict[str, Any] = {}
    """For a hosted model, the sampling settings that it was sent and accepted."""
    rollouts: list[str] = []
    """What sampled its responses in training, as `jobs.rollouts` names it; empty where that is not known."""
    findings: Findings | None = None
    """For the base model: what its responses to training prompts show about the rewards."""
    warnings: list[str] = []

    @property
    def served(self) -> Artifact | None:
        return self.servable or self.artifact

    def without_kl(self, beta: float) -> "Measurement":
        """With values that are rewards alone."""
        penalty = beta * (self.kl or 0.0)
        blocks = [[value + penalty for value in block] for block in self.blocks]
        return self.model_copy(update={"values": [value + penalty for value in self.values], "blocks": blocks})


class Failure(Record):
    kind: Literal["failure"] = "failure"
    reason: str
    message: str
    permanent: bool = False
    """Trying again cannot help; the worker exits with 2."""


class Completion(Record):
    """A policy's parameters are in the store."""

    kind: Literal["completion"] = "completion"


class Deferral(Record):
    """Another worker holds the task's lease. The executor does something else, and asks again later."""

    kind: Literal["deferral"] = "deferral"


class Names(Part):
    """The hashes from which the names of a spec's policies and results are made."""

    setup: str
    calibration: str
    evaluation: str

    def result(self, policy: str, prompt_count: int | None = None) -> str:
        """An evaluation on a slice of the prompts has a result of its own."""
        return f"{policy}-{digest(self.evaluation, prompt_count)[:8] if prompt_count else self.evaluation}"


def policy_of(result: str) -> str:
    return result.partition("-")[0]


def vllm_copy_of(policy: str) -> str:
    """Names both the copy of a policy that vLLM can load, and the result that describes it."""
    return f"v{digest(policy)}"


def describes(result: str, policy: str) -> bool:
    """Whether the result holds only for the parameters that the policy had when it was made."""
    return policy_of(result) in (policy, vllm_copy_of(policy))


class Inventory(Record):
    """What the store already has for one spec."""

    kind: Literal["inventory"] = "inventory"
    task: str
    names: Names
    """Those under which the store has it, which may be of another spelling of the same settings."""
    results: dict[str, Measurement] = {}
    policies: list[str] = []
    weights: list[list[float]] = []
    """Those that an adaptive search can build on."""
    shorter_setups: dict[str, int] = {}
    """The stored set-ups that differ only in having fewer steps, and those steps."""
    resumes: dict[str, int] = {}
    """For each policy whose run has started and not ended, the step from which it can resume."""
    lost: list[str] = []
    """The policies that have results, and whose parameters are missing or damaged."""
    absent: list[str] = []
    """The prompts that the store lacks. If it was asked for, also the results, and the policies of which it has
    neither."""


class SizeGap(Part):
    size: int
    epsilon: float
    proven: bool


class Assessment(Part):
    """What the scores on each prompt say about a pool and its survivors."""

    key: str
    """A hash of the results and the survivors that it is about."""
    estimates: Estimates | None = None
    disqualified: list[str] = []
    """The policies that miss a floor."""
    corrected: dict[str, list[float]] = {}
    """The value vectors of the policies that later rounds left out, corrected for how hard their prompts were."""
    constant: list[int] = []
    """The objectives on which all policies that meet the floors have the same mean reward."""
    echoing: dict[str, float] = {}
    """For each survivor and the base model, the share of its answers that echo the prompt or loop a phrase."""
    warnings: list[str] = []
    refusal: str | None = None
    """Why the floors let nothing be served."""


class Choice(Record):
    """A selection, kept because it may be slow, and because a time limit may end it differently another time."""

    kind: Literal["choice"] = "choice"
    key: str
    """A hash of the pool and the settings that it was made from."""
    survivors: list[str]
    """Until rounds of evaluation have ended, or where the floors allow none, the survivors from before."""
    proven: bool
    gap_by_size: list[SizeGap]
    assessment: Assessment | None = None
    """The first release made none."""
    prompts: dict[str, int] = {}
    """For rounds: how many prompts each policy is to have answered, where that is more than the first round's."""
    seen: str = ""
    """For rounds: a hash of the results so far. Once `prompts` has led to others, the choice is made again."""

    @property
    def lacks_evidence(self) -> bool:
        """Such a choice is never stored, and is made again at the next try."""
        estimates = self.assessment.estimates if self.assessment else None
        return estimates is not None and estimates.bound.missing == SCORES_MISSING


class QuizQuestion(Part):
    """Two survivors' answers to one evaluation prompt."""

    prompt: str
    answers: tuple[str, str]
    difference: list[float]
    """The first answer's scaled rewards less the second's. A preference `u` favours the first if u·difference > 0."""


class QuizQuestions(Record):
    kind: Literal["quiz"] = "quiz"
    task: str
    questions: list[QuizQuestion]


TaskReport = (
    Sources | Inventory | Completion | Measurement | Choice | QuizQuestions | Catalog | Comparison | Deferral | Failure
)


class BatchReport(Record):
    """By task. Those after a failure were not tried, and are missing."""

    kind: Literal["batch"] = "batch"
    reports: dict[str, Annotated[TaskReport, Field(discriminator="kind")]]


Report = TaskReport | BatchReport
_REPORT: TypeAdapter[Report] = TypeAdapter(Annotated[Report, Field(discriminator="kind")])


def parse_report(data: bytes | str, where: str) -> Report:
    try:
        return _REPORT.validate_json(data)
    except ValidationError as error:
        raise unreadable(error, where) from None


class Response(Part):
    prompt: str
    """The prompt's last user turn."""
    response: str
    rewards: list[float | None]
    """None where the objective does not apply."""
    kl: float | None
    tokens: int
    truncated: bool = False
    repetitive: bool = False
    group: str | None = None
    """The prompt's, if its source names one."""
    key: str = ""
    """Names the whole prompt and which of its samples this is. The first release stored none of these last three."""
    blocked: list[int] = []
    """The places of the objectives whose judges were kept from reading it by a content filter."""


class Responses(Record):
    """Every evaluated response of one policy, in the order of the prompts."""

    responses: list[Response]
    sampling: str = ""
    """Names the settings that they were sampled with."""
