"""The Portfolio resource, and the checks that span its sections."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.portfolio.weights import DEFAULT_EPSILON, describe_count, grid_size
from palm_engine.records.factors import factor_count
from palm_engine.spec.base import (
    MAX_OBJECTIVES,
    Affects,
    Model,
    Rule,
    SecretKey,
    Section,
    are_distinct,
    check,
    distinct_names,
)
from palm_engine.spec.objectives import Objective
from palm_engine.spec.placement import CommonMetadata, Jobs, Storage
from palm_engine.spec.prompts import Prompts
from palm_engine.spec.search import BASE_ID, MAX_RUNS, Search, Selection
from palm_engine.spec.serving import Serving
from palm_engine.spec.training import MAX_RANK, Evaluation, GivenPolicy, Training

GROUP = "palm.dev"
PLURAL = "portfolios"

# The router's Service takes the Portfolio's name.
NAME_PATTERN = r"^[a-z]([a-z0-9-]*[a-z0-9])?$"
NAME_RULE = Rule(
    f"self.metadata.name.matches('{NAME_PATTERN}') && size(self.metadata.name) <= 63",
    "metadata.name also names a Service: use at most 63 lower-case letters, digits and '-', starting with a letter",
)

_DISTINCT_OBJECTIVES = distinct_names("objectives")
_DISTINCT_POLICIES = distinct_names("policies")
_WEIGHTS_FIT = Rule(
    "!has(self.search.weights) || self.search.weights.all(w, size(w) == size(self.objectives))",
    "search.weights: give each weight one number per objective",
)
_HAS_A_MODEL = Rule(
    "has(self.model) || (self.training.oracle == 'none' && has(self.policies) && "
    "self.policies.all(p, has(p.endpoint)))",
    "model: this field is required, unless training.oracle is none and every policy has an endpoint",
)
_HAS_PROMPTS = Rule(
    "(has(self.prompts.train) && size(self.prompts.train) > 0) || "
    "(self.training.oracle == 'none' && has(self.prompts.evaluation) && size(self.prompts.evaluation) > 0)",
    "prompts.train: this field is required, unless training.oracle is none and prompts.evaluation is given",
)
_HAS_POLICIES = Rule(
    "self.training.oracle != 'none' || (has(self.policies) && size(self.policies) > 0)",
    "training.oracle: none trains nothing, so list the policies to choose from under policies",
)
_STARTS_ARE_MESSAGES = Rule(
    "self.objectives.all(o, !has(o.startFrom) || (!has(o.expert) && self.training.oracle != 'mod' && "
    "has(self.policies) && self.policies.exists(p, p.name == o.startFrom && !has(p.model) && !has(p.endpoint))))",
    "objectives[].startFrom must name one of policies that has only a system message, and cannot go with an expert or "
    "oracle: mod",
)
_SHARED_NEEDS_LORA = Rule(
    "self.serving.mode != 'shared' || self.training.method == 'lora'",
    "serving.mode: shared serves LoRA adapters; use dedicated, or training.method: lora",
)
_SYSTEM_MESSAGE_EXISTS = Rule(
    "!self.serving.addSystemMessage || has(self.prompts.system)",
    "serving.addSystemMessage adds prompts.system, which is not set; set it, or turn this off",
)
_SERVER_NEEDS_A_GPU = Rule(
    "self.jobs.rollouts != 'vllm-server' || self.jobs.gpus != 1",
    "jobs.rollouts: vllm-server takes a GPU of its own; set jobs.gpus to 2 or more",
)

# Two thirds, however a weight is rounded. Stored policies were trained by this, so it can never change.
_NEAR_A_CORNER = 0.6666


class PortfolioSpec(Section):
    """A model, the objectives that its users weigh differently, and how to train, prune and serve it."""

    affects = Affects.WORK

    base_model: Model | None = Field(None, alias="model")
    """The model that every policy starts from, or a LoRA adapter, which is merged into its base. Without a chat
    template, it needs `prompts.chatTemplate`. Leave it out if every policy is hosted and
    nothing is trained."""
    objectives: list[Objective] = Field(min_length=2, max_length=MAX_OBJECTIVES)
    """Two or more things that users weigh against each other."""
    prompts: Prompts
    search: Search = Search()
    training: Training = Training()
    evaluation: Evaluation = Evaluation()
    policies: list[GivenPolicy] = Field(default_factory=list, max_length=32)
    """System messages, hosted models, and models or adapters that you already have. They are not trained."""
    selection: Annotated[Selection, Affects.SELECTION] = Selection()
    jobs: Annotated[Jobs, Affects.JOBS] = Jobs()
    storage: Annotated[Storage, Affects.JOBS] = Storage()
    serving: Annotated[Serving, Affects.NOTHING] = Serving()
    common_metadata: Annotated[CommonMetadata, Affects.NOTHING] = CommonMetadata()
    hub_token_secret: Annotated[SecretKey | None, Affects.JOBS] = None
    """A Hugging Face token for gated models and data. On one machine, set `HF_TOKEN`."""
    suspend: Annotated[bool, Affects.NOTHING] = False
    """On a cluster, stop running Jobs at a checkpoint and start no more. Serving goes on."""
    progress_deadline_seconds: Annotated[int, Affects.NOTHING] = Field(1800, ge=1)
    """On a cluster, how long a wait for a node, a volume or a queue counts as progress. After that the Portfolio is
    `Stalled`, and goes on waiting. The time does not run for Jobs while another of its Jobs runs."""

    rules = (
        _DISTINCT_OBJECTIVES,
        _DISTINCT_POLICIES,
        _WEIGHTS_FIT,
        _HAS_A_MODEL,
        _HAS_PROMPTS,
        _HAS_POLICIES,
        _STARTS_ARE_MESSAGES,
        _SHARED_NEEDS_LORA,
        _SYSTEM_MESSAGE_EXISTS,
        _SERVER_NEEDS_A_GPU,
    )

    @property
    def model(self) -> Model:
        """The base model, for work that cannot do without one."""
        if self.base_model is None:
            raise InputError("this needs a base model, and the manifest has no spec.model")
        return self.base_model

    @property
    def has_model(self) -> bool:
        return self.base_model is not None

    @property
    def needs_torch(self) -> bool:
        return self.has_model or any(objective.model for objective in self.objectives)

    @property
    def needs_the_train_extra(self) -> bool:
        """The user's own code may import any of it, and `correctness` uses its checker of mathematics."""
        checks_answers = any(each.builtin and each.builtin.name == "correctness" for each in self.objectives)
        return self.needs_torch or checks_answers or any(objective.python for objective in self.objectives)

    @property
    def trains(self) -> bool:
        return self.training.oracle != "none"

    @property
    def is_adaptive(self) -> bool:
        return self.trains and self.search.strategy == "adaptive"

    @property
    def compares_kl(self) -> bool:
        """A hosted model has no KL, so beside one no policy is charged for its own."""
        return not any(policy.endpoint for policy in self.policies)

    @property
    def target_epsilon(self) -> float | None:
        settings = self.selection
        if settings.epsilon is not None or settings.max_policies is not None:
            return settings.epsilon
        return self.search.mu if settings.method == "greedy" else self.search.target_gap or DEFAULT_EPSILON

    @property
    def objective_names(self) -> list[str]:
        return [objective.name for objective in self.objectives]

    @property
    def signs(self) -> list[float]:
        return [objective.sign for objective in self.objectives]

    @property
    def trained_rank(self) -> int:
        """Of the adapter that a run trains."""
        return self.training.lora.rank * (factor_count(len(self.objectives)) if self.training.oracle == "joint" else 1)

    @property
    def starting_systems(self) -> list[str | None]:
        """For each objective, the system message that it starts from."""
        systems = {policy.name: policy.system for policy in self.policies}
        return [systems[each.start_from] if each.start_from else None for each in self.objectives]

    def system_at(self, weight: Sequence[float]) -> str | None:
        """The system message with which the policy for this weight is trained, evaluated and served."""
        largest = max(range(len(weight)), key=weight.__getitem__)
        is_near = self.objectives[largest].start_from and weight[largest] >= _NEAR_A_CORNER * sum(weight)
        return self.starting_systems[largest] if is_near else None

    @property
    def keeps_last_checkpoint(self) -> bool:
        asked = self.jobs.keep_last_checkpoint
        return self.training.schedule == "constant" and (self.training.method == "lora" if asked is None else asked)

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        check(are_distinct(self.objective_names), _DISTINCT_OBJECTIVES)
        check(are_distinct([policy.name for policy in self.policies]), _DISTINCT_POLICIES)
        check(all(len(weight) == len(self.objectives) for weight in self.search.weights), _WEIGHTS_FIT)
        check(self.serving.mode != "shared" or self.training.method == "lora", _SHARED_NEEDS_LORA)
        check(not self.serving.add_system_message or self.prompts.system is not None, _SYSTEM_MESSAGE_EXISTS)
        check(self.jobs.rollouts != "vllm-server" or self.jobs.gpus != 1, _SERVER_NEEDS_A_GPU)
        return self

    @model_validator(mode="after")
    def _has_what_its_policies_need(self) -> Self:
        check(self.trains or bool(self.policies), _HAS_POLICIES)
        check(self.has_model or not (self.trains or any(not each.endpoint for each in self.policies)), _HAS_A_MODEL)
        check(bool(self.prompts.train or (not self.trains and self.prompts.evaluation)), _HAS_PROMPTS)
        of_the_base = {
            "selection.includeBase": self.selection.include_base,
            "selection.floors[].base": any(floor.base for floor in self.selection.floors),
            "objectives[].expert": any(objective.expert for objective in self.objectives),
        }
        if not self.has_model and (field := next(filter(of_the_base.get, of_the_base), None)):
            raise ValueError(f"{field} needs a base model; give model, or remove it")
        return self

    @model_validator(mode="after")
    def _starts_are_messages(self) -> Self:
        messages = [policy.name for policy in self.policies if not (policy.model or policy.endpoint)]
        for index, objective in enumerate(self.objectives):
            if not objective.start_from:
                continue
            field = f"objectives[{index}].startFrom"
            if objective.start_from not in messages:
                fix = f"use {', '.join(messages)}" if messages else "list one under policies"
                raise ValueError(
                    f"{field}: {objective.start_from!r} is not a policy that has only a system message; {fix}"
                )
            if objective.expert:
                raise ValueError(f"{field}: this objective has an expert, which is not trained; remove one of them")
            if self.training.oracle == "mod":
                raise ValueError(f"{field}: oracle mod gives all experts the same prompt; use joint, soup or grpo")
        return self

    @model_validator(mode="after")
    def _adapter_can_be_served(self) -> Self:
        if self.trained_rank > MAX_RANK:
            factors = self.trained_rank // self.training.lora.rank
            raise ValueError(
                f"training.lora.rank: oracle joint trains {factors} factors of this rank, and vLLM serves no adapter "
                f"above rank {MAX_RANK}; use at most {MAX_RANK // factors}"
            )
        return self

    @model_validator(mode="after")
    def _search_is_affordable(self) -> Self:
        search, count = self.search, len(self.objectives)
        if not self.trains:
            return self
        if search.strategy == "grid" and (size := grid_size(count, search.mu, search.alpha)) > search.max_runs:
            weights = describe_count(size)
            more = "raise search.maxRuns, " if size <= MAX_RUNS else ""
            raise ValueError(
                f"search: the grid for {count} objectives at mu {search.mu:g} and alpha {search.alpha:g} has {weights} "
                f"weights, above search.maxRuns ({search.max_runs}); {more}raise mu or alpha, or use strategy: adaptive"
            )
        if search.strategy == "adaptive" and search.max_runs < count:
            raise ValueError(f"search.maxRuns: adaptive starts with one run per objective; give at least {count}")
        if len(search.weights) > search.max_runs:
            raise ValueError(f"search.weights: {len(search.weights)} weights are above search.maxRuns; raise it")
        if any(not any(weight) for weight in search.weights):
            raise ValueError("search.weights: a weight is all zeros; give one objective a positive number")
        if search.strategy == "list" and not search.weights and not self.policies:
            raise ValueError("search.weights: strategy list needs weights, or finished policies under policies")
        return self

    @model_validator(mode="after")
    def _selection_fits(self) -> Self:
        known = {name.lower() for name in self.objective_names}
        for index, floor in enumerate(self.selection.floors):
            if floor.objective.lower() not in known:
                names = ", ".join(self.objective_names)
                raise ValueError(f"selection.floors[{index}]: {floor.objective!r} is not an objective; use {names}")
        taken = [policy.name for policy in self.policies] + [profile.name for profile in self.serving.profiles]
        if self.selection.include_base and not are_distinct([*{name.lower() for name in taken}, BASE_ID]):
            raise ValueError(f"selection.includeBase names the base model {BASE_ID!r}; rename that policy or profile")
        return self

    @model_validator(mode="after")
    def _preferences_name_objectives(self) -> Self:
        known = {name.lower() for name in self.objective_names}
        preferences = {f"serving.profiles[{i}].preference": p.preference for i, p in enumerate(self.serving.profiles)}
        if self.serving.default_preference:
            preferences["serving.defaultPreference"] = self.serving.default_preference
        for field, preference in preferences.items():
            for name in preference:
                if name.lower() not in known:
                    raise ValueError(f"{field}: {name!r} is not an objective; use {', '.join(self.objective_names)}")
            if not are_distinct(list(preference)):
                raise ValueError(f"{field}: an objective is named twice; remove one")
            if not any(preference.values()):
                raise ValueError(f"{field}: every number is zero; give one objective a positive number")
        if not are_distinct([item.name for item in self.policies] + [item.name for item in self.serving.profiles]):
            raise ValueError("serving.profiles: a profile has the name of one of the policies; rename one")
        return self


class Metadata(Section):
    model_config = ConfigDict(extra="ignore")

    name: str = Field(pattern=NAME_PATTERN, max_length=63)
    namespace: Any = None

    @property
    def scope(self) -> str:
        """One machine takes any namespace, even a template's placeholder, and this names a folder after it."""
        text = str(self.namespace or "default")
        return text if re.fullmatch(r"[a-z0-9-]{1,63}", text) else digest(text)


class Portfolio(Section):
    """A small set of language models that holds a near-optimal one for every weighting of the objectives."""

    api_version: Literal["palm.dev/v1beta1", "palm.dev/v1alpha1"]
    kind: Literal["Portfolio"]
    metadata: Metadata
    spec: PortfolioSpec
