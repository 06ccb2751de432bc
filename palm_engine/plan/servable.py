"""The merge tasks, which make copies that vLLM can serve of the survivors that it cannot."""

import re

from palm_engine.core.digests import digest
from palm_engine.plan.runs import Run
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Failure, Measurement, Sources
from palm_engine.spec import PortfolioSpec

# For a model that the first release pinned, only the name is known. It named the layers of these families' adapters so
# that vLLM finds none. The task looks at the adapter itself, so a needless match costs one short Job.
_MISNAMED_FAMILIES = re.compile(r"qwen-?3[._][5-9]|llama-?4|llama-?3\.2.*vision", re.IGNORECASE)


def merges(spec: PortfolioSpec, sources: Sources, ledger: Ledger, survivors: list[Run]) -> list[Run]:
    runs = []
    for run in survivors:
        if spec.serving.enabled and run.measurement and _may_need_one(spec, sources, run.measurement):
            name, reason = f"v{digest(run.task.policy)}", "vLLM may not be able to load this survivor's adapter"
            task = run.task.model_copy(update={"id": name, "kind": "merge", "result": run.task.id, "reason": reason})
            found = ledger.reports.get(name)
            report = found if isinstance(found, Measurement | Failure) else None
            runs.append(Run(task, report, run.id, None if report else task))
    return runs


def with_merges(outcome: Outcome, finished: list[Run]) -> Outcome:
    copies = {run.id: run.measurement for run in finished if run.measurement}
    pool = [
        policy.model_copy(update={"measurement": _served_as(policy.measurement, copies[policy.id])})
        if policy.id in copies
        else policy
        for policy in outcome.pool
    ]
    return outcome.model_copy(update={"pool": pool})


def _served_as(measurement: Measurement, merged: Measurement) -> Measurement:
    return measurement.model_copy(update={"servable": merged.servable, "probe": merged.probe})


def _may_need_one(spec: PortfolioSpec, sources: Sources, measurement: Measurement) -> bool:
    if measurement.artifact is None or measurement.artifact.format != "lora":
        return False
    if measurement.probe:
        return measurement.needs_merge
    # The first release's evaluations did not look.
    return bool(_MISNAMED_FAMILIES.search(spec.model.name)) if sources.plain_lora is None else not sources.plain_lora
