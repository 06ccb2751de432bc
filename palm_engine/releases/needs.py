"""The items of the store that a Portfolio's work, or a release, needs."""

import re
from collections.abc import Iterable

from palm_engine.core.digests import digest
from palm_engine.inputs.prompts.stored import prompts_key
from palm_engine.records.release import Release
from palm_engine.records.reports import Names, Sources, policy_of
from palm_engine.spec import PortfolioSpec, parse_spec
from palm_engine.store.needs import Needed

_IN_THE_STORE = re.compile(r"\b(?:policies|starting-models)/[0-9a-z]+")


def needs_of(
    spec: PortfolioSpec, sources: Sources, names: Names, policies: Iterable[str] = (), results: Iterable[str] = ()
) -> Needed:
    """`results` are examples: each needed policy's result on the same prompts and settings is needed."""
    items = [prompts_key(each) for each in (sources.train_prompts, sources.evaluation_prompts)]
    items += [f"samples/{names.calibration}", *filter(None, [sources.model.stored])]
    items += [f"answers/{digest(each.endpoint.identity(), each.system)}" for each in spec.policies if each.endpoint]
    items += [f"policies/{policy}" for policy in policies]
    # The manifest may give an earlier survivor as a model, by its folder in the store.
    models = [spec.base_model, *(each.model for each in spec.policies), *(each.expert for each in spec.objectives)]
    items += [item for model in models if model for item in _IN_THE_STORE.findall(model.name)]
    evaluations = {result.partition("-")[2] for result in results}
    return Needed(items=sorted(set(items)), setup=names.setup, evaluations=sorted(evaluations))


def needs_of_release(release: Release) -> Needed:
    """Its whole pool, so that going back to its manifest trains nothing."""
    outcome = release.outcome
    results = [*(policy.task for policy in outcome.pool), *filter(None, [outcome.base_task])]
    policies = [*map(policy_of, results), *filter(None, [outcome.joint_run])]
    return needs_of(parse_spec(release.spec), release.sources, release.names, policies, results)
