"""Where one release's survivors have answered another's evaluation prompts, or how they are made to."""

from collections.abc import Container
from typing import Any, NamedTuple

from palm_engine.core.digests import digest
from palm_engine.core.errors import InputError
from palm_engine.policies import Released
from palm_engine.policies.released import ReleasedHosted
from palm_engine.records.outcome import Policy
from palm_engine.records.release import Release
from palm_engine.records.reports import policy_of
from palm_engine.releases.served import Served
from palm_engine.spec import PortfolioSpec, parse_spec
from palm_engine.spec.endpoints import Endpoint


class Answering(NamedTuple):
    result: str
    recipe: Released | None = None
    """None where one of the two releases has that result already."""


def answers_for(old: Release, new: Release, results: Container[str] = ()) -> list[Answering]:
    """For each of the old one's survivors. `results` are known to be in the store."""
    old_spec, new_spec = parse_spec(old.spec), parse_spec(new.spec)
    count, had = prompt_count(new), prompt_count(old)
    scoring = [_scoring(release, spec) for release, spec in ((old, old_spec), (new, new_spec))]
    has_the_prompts = old.sources.evaluation_prompts == new.sources.evaluation_prompts
    has_the_prompts = has_the_prompts and (had is None or (count is not None and had >= count))
    samples_alike = old.names.setup == new.names.setup and old_spec.evaluation == new_spec.evaluation

    def answering(policy: Policy) -> Answering:
        name = policy_of(policy.task)
        if scoring[0] != scoring[1] or (policy.endpoint and old.sources.model.digest != new.sources.model.digest):
            # Stored responses carry their scores, so those of other rewards need another name.
            name = f"p{digest('released', name, scoring, new.sources.model.digest)}"
        elif has_the_prompts:
            return Answering(policy.task)
        elif samples_alike and (in_the_pool := new.names.result(name, count)) in results:
            return Answering(in_the_pool)
        asked = digest(new.names.calibration, new.sources.evaluation_prompts, old.names.evaluation, count)
        return Answering(f"{name}-{asked[:8]}", _recipe(name, policy, old, old_spec))

    return list(map(answering, Served.of(old, new_spec).outcome.portfolio))


def prompt_count(release: Release) -> int | None:
    """How many prompts its survivors answered, if rounds of evaluation decided that."""
    estimates = release.outcome.estimates
    return estimates.bound.prompts if estimates and "bound" in release.spec.get("selection", {}) else None


def _scoring(release: Release, spec: PortfolioSpec) -> object:
    return release.rewards, spec.evaluation.max_tokens or spec.training.max_tokens, spec.prompts.system


def _recipe(name: str, policy: Policy, release: Release, spec: PortfolioSpec) -> Released:
    sources, artifact = release.sources, policy.measurement.artifact
    label = f"{policy.label} of release {release.number}"
    fields: dict[str, Any] = {"id": name, "weight": policy.weight, "label": label, "spec": release.spec}
    fields |= {"base": sources.model, "system": policy.system}
    if policy.endpoint:
        return ReleasedHosted(**fields, endpoint=Endpoint.model_validate(policy.endpoint))
    if artifact is None:
        raise InputError(f"{label} has no parameters")
    if artifact.stored and artifact.location != sources.model.stored:
        return Released(**fields, stored=artifact.location.split("/")[1])
    models = [*(each.model for each in spec.policies), *(each.expert for each in spec.objectives)]
    for model, pin in zip(models, [*sources.policies, *sources.experts], strict=True):
        if model and pin and model.name == artifact.location and artifact.revision in (None, pin.digest):
            return Released(**fields, given=(model, pin))
    if artifact.location not in (sources.model.stored, spec.model.name):
        raise InputError(f"it is not known what {artifact.location} held when it became {label}")
    return Released(**fields)
