"""How answers are scored."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import (
    Affects,
    Free,
    Model,
    Name,
    Rule,
    SecretKey,
    Section,
    Text,
    TextOrNumber,
    are_distinct,
    check,
    exactly_one,
    one_given,
)
from palm_engine.spec.endpoints import Endpoint


class BuiltinReward(Section):
    """A reward that comes with PALM."""

    affects = Affects.EVERY_SCORE

    name: Text
    """The built-in reward's name; docs/reference/rewards.md lists them."""
    options: Free = Field(default_factory=dict)
    """The reward's own settings."""


class ModelReward(Model):
    """A reward model or a classifier."""

    format: Literal["auto", "chat", "beaver", "pair", "question-answer", "response"] = "auto"
    """What the model reads: its chat template, Beaver's transcript, a `Human:` transcript paired with the response,
    the plain question paired with it (for cross-encoders), or the response alone. `auto` knows the paper's models,
    and otherwise needs a chat template."""
    label: TextOrNumber | None = None
    """The label that is scored, by name or by number; needed where the model has several."""
    score: Literal["logit", "probability"] = "logit"
    """`probability` is the softmax over the labels, or the sigmoid for a single label or independent ones."""
    max_tokens: int | None = Field(None, ge=8)
    """Longer inputs are cut. By default, the model's own limit."""
    batch_size: Annotated[int, Affects.JOBS] = Field(16, ge=1)
    """Responses scored at once. Changing it retrains nothing."""
    base: Annotated[Model | None, Affects.INPUTS] = None
    """For a LoRA adapter, the model that it adapts, in place of the one that the adapter names."""


class PythonReward(Section):
    """A Python function with the signature of TRL's reward functions."""

    affects = Affects.EVERY_SCORE

    function: str = Field(pattern=r"^[^:]+:[A-Za-z_][A-Za-z0-9_]*$", max_length=1024)
    """`package.module:function`, or `file.py:function`."""
    config_map: Annotated[Text | None, Affects.INPUTS] = None
    """On a cluster, the ConfigMap that holds the file."""
    options: Free = Field(default_factory=dict)
    """Keyword arguments for the function, or for the class or factory that makes it."""
    arguments: Literal["palm", "trl", "trl-chat"] = "palm"
    """`trl` calls the function as GRPOTrainer does: with every column of the prompts, with text where the prompts are
    text, and allowing None. `trl-chat` is the same, but always with messages. `palm` gives messages and the answer."""

    @property
    def follows_trl(self) -> bool:
        return self.arguments != "palm"


class HttpReward(Section):
    """A scoring service, so that one large reward model can serve every run."""

    affects = Affects.EVERY_SCORE

    url: str = Field(pattern=r"^https?://", max_length=2048)
    """Where batches of prompts and responses are posted."""
    version: Text | None = None
    """Your name for what the service runs. PALM cannot see when its scores change, so change this when they do. With a
    version, the URL can move without retraining."""
    token_secret: Annotated[SecretKey | None, Affects.JOBS] = None
    """A bearer token. On one machine it is read from a variable named after the Secret: `PALM_SECRET_MY_KEY` for
    `my-key`."""
    timeout_seconds: Annotated[float, Affects.JOBS] = Field(60.0, gt=0)
    """The wait for one batch."""
    retries: Annotated[int, Affects.JOBS] = Field(3, ge=0, le=20)
    """Further tries after a time-out, a lost connection, a 429 or a 5xx."""
    batch_size: Annotated[int, Affects.JOBS] = Field(64, ge=1)
    """Responses in one request."""


_DISTINCT_CHOICES = Rule(
    "!has(self.choices) || self.choices.all(a, self.choices.exists_one(b, a.lowerAscii() == b.lowerAscii()))",
    "choices must differ from each other (letter case does not count); remove one",
)


class JudgeReward(Endpoint):
    """A language model that judges each response, behind an OpenAI-compatible endpoint."""

    criterion: str = Field(min_length=1, max_length=8192)
    """What to judge, in plain words."""
    choices: list[Annotated[str, Field(min_length=1, max_length=256)]] = Field(
        ["No", "Yes"], min_length=2, max_length=10
    )
    """The possible verdicts. The first scores 0 and the last 1, with even steps between."""
    use_reference: bool = False
    """Show the judge the prompt's reference answer."""
    max_tokens: int = Field(1024, ge=1)
    """The judge's longest reply, with any thought."""
    blocked_score: float | None = Field(None, ge=0, le=1)
    """The score of a response that the endpoint's content filter blocks; without it, one such response fails the task.
    Setting it to the worst score retrains nothing."""

    rules = (_DISTINCT_CHOICES,)

    @model_validator(mode="after")
    def _choices_differ(self) -> Self:
        check(are_distinct(self.choices), _DISTINCT_CHOICES)
        return self


_ONE_REWARD = exactly_one("builtin", "model", "python", "http", "judge")
_MARKERS_ARE_USED = Rule(
    "!has(self.thoughtMarkers) || self.reads == 'answer'",
    "thoughtMarkers has no effect without reads: answer; add that",
)


class Objective(Section):
    """One thing that users may want more or less of."""

    affects = Affects.EVERY_SCORE

    name: Annotated[Name, Affects.NOTHING]
    """How preferences, status and metrics name it. Renaming retrains nothing."""
    direction: Annotated[Literal["maximize", "minimize"], Affects.SCALE | Affects.RUNS] = "maximize"
    """`minimize` for a cost."""
    builtin: BuiltinReward | None = None
    model: ModelReward | None = None
    python: PythonReward | None = None
    http: HttpReward | None = None
    judge: JudgeReward | None = None
    reads: Annotated[Literal["response", "answer"], Affects.SCALE | Affects.RUNS] = "response"
    """`answer` hides a reasoning model's thought, such as its `<think>` block, from the reward. A thought that never
    ends leaves an empty answer."""
    thought_markers: Annotated[list[Text] | None, Affects.SCALE | Affects.RUNS] = Field(
        None, min_length=2, max_length=2
    )
    """What opens and what closes a thought, where that is not `<think>` or another form that PALM knows."""
    expert: Annotated[Model | None, Affects.INPUTS | Affects.POOL] = None
    """A model or LoRA adapter already trained for this objective alone; it takes the place of that run."""
    start_from: Annotated[Name | None, Affects.POOL] = None
    """One of `policies` that is only a system message. Weights that give this objective two thirds or more are trained,
    evaluated and served with it. Changing it retrains the runs that use it."""

    rules = (_ONE_REWARD, _MARKERS_ARE_USED)

    @model_validator(mode="after")
    def _has_one_reward(self) -> Self:
        check(one_given(self.builtin, self.model, self.python, self.http, self.judge), _ONE_REWARD)
        check(not self.thought_markers or self.reads == "answer", _MARKERS_ARE_USED)
        return self

    @property
    def sign(self) -> float:
        return 1.0 if self.direction == "maximize" else -1.0

    @property
    def worst_verdict(self) -> int:
        """Of a judge's scores, which run from 0 to 1."""
        return 0 if self.direction == "maximize" else 1

    @property
    def token_secret(self) -> SecretKey | None:
        service = self.http or self.judge
        return service.token_secret if service else None
