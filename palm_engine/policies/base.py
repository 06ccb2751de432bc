"""The base model. Its evaluation also measures the scale of the rewards, and checks them."""

from functools import partial
from typing import TYPE_CHECKING, Literal, Self

from palm_engine.policies.recipe import Recipe
from palm_engine.records.reports import Artifact, Measurement, Names, Sources
from palm_engine.spec import PortfolioSpec

if TYPE_CHECKING:
    from palm_engine.evaluation.evaluator import Evaluator
    from palm_engine.policies.models import Models


class Base(Recipe):
    kind: Literal["base"] = "base"

    is_trained = False

    @classmethod
    def of(cls, names: Names) -> Self:
        return cls(id=f"b{names.calibration}")

    def measure(self, models: "Models", evaluator: "Evaluator") -> Measurement:
        warnings = models.prompt_warnings()
        measured = models.measure(evaluator, [])
        sample = partial(models.groups, evaluator)
        findings = evaluator.findings(sample, measured.truncated) if models.sources.train_count else None
        return measured.model_copy(update={"warnings": [*warnings, *measured.warnings], "findings": findings})

    def located(self, measured: Measurement, spec: PortfolioSpec, sources: Sources) -> Measurement:
        revision, key = sources.model.digest if sources.model.hub else None, sources.model.stored
        artifact = Artifact(format="full", stored=bool(key), location=key or spec.model.name, revision=revision)
        return measured.model_copy(update={"artifact": artifact})
