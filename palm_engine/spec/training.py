"""What determines a run's result, and how it is measured."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from palm_engine.spec.base import Affects, Model, Name, Rule, Section, Text, check
from palm_engine.spec.endpoints import Endpoint

# The largest that vLLM serves.
MAX_RANK = 512


class Lora(Section):
    """The adapter that `method: lora` trains."""

    rank: int = Field(16, ge=1, le=MAX_RANK)
    """The adapter's rank."""
    alpha: int = Field(32, ge=1)
    """The update is scaled by alpha / rank."""
    target_modules: list[Text] = Field(default_factory=list, max_length=32)
    """The linear layers to adapt, such as `o_proj`; by default all but the output layer."""
    last_layers: int | None = Field(None, ge=1)
    """Adapt only this many of the last blocks, which makes a step cheaper."""


class Joint(Section):
    """For `oracle: joint`; the other oracles ignore it."""

    affects = Affects.RUNS

    corner_share: float = Field(0.5, ge=0, le=1)
    """The share of the run's weights that are one objective alone. The others are uniform over all weights."""
    weights_per_step: int | None = Field(None, ge=1)
    """The most weights in a step; by default each prompt has its own. vLLM holds an adapter for each."""
    refine_steps: Annotated[int, Affects.POOL] = Field(0, ge=0)
    """Train each survivor this many steps further at its own weight, and serve that where it measures better.
    Changing it keeps the joint run."""


_JOINT_NEEDS_LORA = Rule(
    # The API server also checks the section's default, `{}`, before it fills in the fields' own defaults.
    "!has(self.oracle) || self.oracle != 'joint' || self.method == 'lora'",
    "oracle: joint trains LoRA factors; use method: lora, or another oracle",
)


class Training(Section):
    """What a training run does. Changing anything here except `oracle`, `joint` and `idleObjectives` retrains the
    policies; with more `steps` and a constant schedule, they resume from where they ended."""

    affects = Affects.SCALE | Affects.RUNS

    oracle: Annotated[Literal["grpo", "joint", "mod", "none", "soup"], Affects.POOL] = "grpo"
    """How a weight becomes a policy. `grpo` trains each weight. `mod` and `soup` train one expert per objective:
    `mod` mixes their logits, then trains the survivors with GRPO; `soup` merges their parameters. `joint` trains
    every weight in one run. `none` trains nothing, and chooses among `policies`."""
    method: Annotated[Literal["lora", "full"], Affects.RUNS] = "lora"
    """Train an adapter, or every parameter."""
    lora: Annotated[Lora, Affects.RUNS] = Lora()
    joint: Annotated[Joint, Affects.POOL] = Joint()
    steps: Annotated[int, Affects.RUNS] = Field(200, ge=1)
    """Optimiser steps in a run. With `oracle: joint` there is one run in all."""
    prompts_per_step: Annotated[int, Affects.RUNS] = Field(8, ge=1)
    """Prompts in a step, over all GPUs."""
    group_size: int = Field(8, ge=2)
    """Responses sampled for each prompt."""
    learning_rate: Annotated[float, Affects.RUNS] = Field(1e-5, gt=0)
    """AdamW's peak learning rate."""
    schedule: Annotated[Literal["constant", "linear", "cosine"], Affects.RUNS] = "constant"
    """How the learning rate falls after the warm-up."""
    warmup_steps: Annotated[int, Affects.RUNS] = Field(0, ge=0)
    """Steps over which the learning rate rises from zero."""
    beta: Annotated[float, Affects.RUNS] = Field(0.05, ge=0)
    """The KL penalty: the reward that a response loses for each nat of KL divergence from the base model, in the units
    of `rewardScale`."""
    reward_scale: Literal["calibrated", "raw", "batch"] = "calibrated"
    """`calibrated` standardises each reward once, on the base model's responses. `raw` leaves it as it is. `batch`
    is the paper's min-max within each batch; with it the certified gap is only an estimate."""
    calibration_prompts: int = Field(128, ge=2)
    """How many training prompts the base model answers to measure the scale of the rewards."""
    idle_objectives: Annotated[Literal["warn", "stop"], Affects.NOTHING] = "warn"
    """What happens if calibration finds that an objective never differs between responses to a prompt, and so can
    teach nothing. `stop` starts no run while one would train on it. Changing it retrains nothing."""
    max_tokens: int = Field(256, ge=1)
    """The most tokens in a response."""
    stop_token_ids: list[Annotated[int, Field(ge=0)]] = Field(default_factory=list, max_length=16)
    """More tokens that end a response, besides the model's own, in evaluation and serving too."""
    temperature: float = Field(1.0, gt=0)
    """The sampling temperature."""
    top_k: int = Field(0, ge=0)
    """Sample among this many likeliest tokens; 0 for all."""
    top_p: float = Field(1.0, gt=0, le=1)
    """Sample among the likeliest tokens that hold this much probability."""
    seed: int = Field(0, ge=0, le=2**31 - 1)
    """Seeds the adapter, the order of prompts and sampling."""

    rules = (_JOINT_NEEDS_LORA,)

    @model_validator(mode="after")
    def _joint_has_factors(self) -> Self:
        check(self.oracle != "joint" or self.method == "lora", _JOINT_NEEDS_LORA)
        return self

    @property
    def responses_per_step(self) -> int:
        return self.prompts_per_step * self.group_size


class Evaluation(Section):
    """How every policy is measured. Changing it evaluates again and retrains nothing."""

    affects = Affects.ANSWERS | Affects.RESULTS

    samples_per_prompt: Annotated[int, Affects.RESULTS] = Field(1, ge=1)
    """Responses to each evaluation prompt."""
    max_tokens: int | None = Field(None, ge=1)
    """The most tokens in a response; by default as in training."""
    temperature: float | None = Field(None, ge=0)
    """By default as in training. 0 decodes greedily, as the paper does with MOD."""
    seed: int = Field(0, ge=0, le=2**31 - 1)
    """Every policy is sampled with this seed."""
    sampler: Literal["transformers", "vllm", "auto"] = "transformers"
    """What draws the responses, in calibration too. `auto` is `vllm` on a GPU that has room for it."""


_POLICY_IS_SOMETHING = Rule(
    "has(self.model) || has(self.system) || has(self.endpoint)",
    "give a policy a model, a system message or an endpoint",
)
_HOSTED_OR_LOCAL = Rule("!has(self.model) || !has(self.endpoint)", "give either model or endpoint, not both")


class GivenPolicy(Section):
    """A policy that joins the pool without training: a model, a system message, or both."""

    name: Name
    """Its id in status and in routes."""
    model: Model | None = None
    """A full model with the base model's tokenizer, or a LoRA adapter of the base model. By default the base model."""
    system: str | None = Field(None, min_length=1, max_length=16384)
    """A system message for every request. It follows a prompt's or a caller's own."""
    endpoint: Endpoint | None = None
    """A hosted model. It has no KL, so a pool with one compares all of its policies on rewards alone."""

    rules = (_POLICY_IS_SOMETHING, _HOSTED_OR_LOCAL)

    @model_validator(mode="after")
    def _is_one_policy(self) -> Self:
        check(bool(self.model or self.system or self.endpoint), _POLICY_IS_SOMETHING)
        check(not (self.model and self.endpoint), _HOSTED_OR_LOCAL)
        return self
