"""A survivor of another release, which answers this one's prompts and is scored by this one's rewards."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from palm_engine.policies.hosted import Hosted
from palm_engine.policies.recipe import Recipe
from palm_engine.records.reports import Measurement, Pin
from palm_engine.spec import Model, PortfolioSpec, parse_spec
from palm_engine.spec.endpoints import Endpoint
from palm_engine.spec.training import GivenPolicy

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Answerer, Answers, Evaluator
    from palm_engine.inputs.prompts import Prompt
    from palm_engine.policies.models import Models


class Released(Recipe):
    """It keeps its own release's base model, chat template, system message and sampling."""

    kind: str = "released"
    label: str
    spec: dict[str, Any]
    base: Pin
    system: str | None = None
    stored: str | None = None
    """The policy whose parameters it has, if the store keeps them."""
    given: tuple[Model, Pin] | None = None
    """The user's own model, if it is one."""

    @property
    def origin(self) -> str:
        return "released"

    def evaluate(self, evaluator: "Evaluator") -> Measurement:
        return super().evaluate(self._as_released(evaluator, self.base))

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        parameters = models.stored(self.stored) if self.stored else self.given and models.given(*self.given)
        return models.measure(evaluator, [(1.0, parameters)] if parameters else [], self.system)

    def _as_released(self, evaluator: "Evaluator", base: Pin, **fields: Any) -> "Evaluator":
        # Otherwise the first task to miss the newer release's reward scale would measure it on the older base model.
        evaluator.stored_calibration()
        today, own = evaluator.workspace.spec, parse_spec(self.spec)
        fields |= {name: getattr(today, name) for name in ("objectives", "jobs", "storage", "hub_token_secret")}
        return replace(
            evaluator,
            workspace=replace(evaluator.workspace, spec=own.model_copy(update=fields)),
            sources=evaluator.sources.model_copy(update={"model": base}),
            wrap=lambda answerer: _AsItsReleaseAsks(answerer, own, today),
        )


class ReleasedHosted(Released):
    kind: Literal["released-hosted"] = "released-hosted"
    endpoint: Endpoint

    is_local = False

    def endpoints(self, spec: PortfolioSpec) -> list[Endpoint]:
        return [self.endpoint]

    def evaluate(self, evaluator: "Evaluator") -> Measurement:
        """Its answers are counted in the same tokens as the newer release's."""
        today = evaluator.workspace.spec
        fields = {
            "base_model": today.base_model,
            "prompts": today.prompts.model_copy(update={"stop": parse_spec(self.spec).prompts.stop}),
            "policies": [GivenPolicy.model_construct(name=self.label, system=self.system, endpoint=self.endpoint)],
        }
        return Hosted(id=self.id, index=0).evaluate(self._as_released(evaluator, evaluator.sources.model, **fields))


class _AsItsReleaseAsks:
    """The model reads its own release's `prompts.system`. The rewards see what they see for the newer release."""

    def __init__(self, answerer: "Answerer", own: PortfolioSpec, today: PortfolioSpec) -> None:
        self._answerer, self._own, self._today = answerer, own.prompts.system, today.prompts.system
        self._max_tokens = today.evaluation.max_tokens or today.training.max_tokens

    def answer(
        self, prompts: Sequence["Prompt"], seeds: Sequence[Sequence[int]], progress: Callable[[int], None]
    ) -> "Answers":
        answers = self._answerer.answer(list(map(self._asked, prompts)), seeds, progress)
        return answers._replace(batch=replace(answers.batch, prompts=list(prompts), max_tokens=self._max_tokens))

    def _asked(self, prompt: "Prompt") -> "Prompt":
        first = prompt.messages[0]
        is_added = first["role"] == "system" and first["content"] == self._today
        return (replace(prompt, messages=prompt.messages[1:]) if is_added else prompt).with_system(self._own)
