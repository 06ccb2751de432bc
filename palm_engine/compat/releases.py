"""Earlier versions kept one outcome and no manifest. What they were serving becomes release 1."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.plan.releasing import release_of
from palm_engine.policies.names import names_of
from palm_engine.records.ledger import Ledger
from palm_engine.records.outcome import Outcome
from palm_engine.records.release import Release
from palm_engine.records.reports import Names, Sources
from palm_engine.releases.served import Served
from palm_engine.spec import PortfolioSpec, parse_spec
from palm_engine.store import Store

_NO_MANIFEST = (
    "An earlier version of PALM made this release and kept no manifest, so it has the chat template and the sampling "
    "settings of the manifest that followed it."
)


def release_from(outcome: Outcome, ledger: Ledger, today: PortfolioSpec, store: Store, root: Path) -> Release | None:
    """For a manifest that was edited before its first run with this version. None if the ledger has no pins for it."""
    pinned = [each for each in ledger.reports.values() if isinstance(each, Sources)]
    pinned = [each for each in reversed(pinned) if len(each.rewards) == len(outcome.objectives)]
    if not (pinned and outcome.base_task and today.has_model):
        return None
    calibration, _, evaluation = outcome.base_task.removeprefix("b").partition("-")
    model = _adapted_model(outcome, store, root)

    def likeness(sources: Sources) -> tuple[bool, bool]:
        """Names are hashes, so one that is the same proves its settings and pins."""
        names = names_of(*_fitted(today, outcome, sources, model))
        return names.calibration == calibration, names.evaluation == evaluation

    best = max(pinned, key=likeness)
    (spec, sources), is_proven = _fitted(today, outcome, best, model), likeness(best)[0]
    outcome = outcome if is_proven else outcome.model_copy(update={"warnings": [*outcome.warnings, _NO_MANIFEST]})
    names = Names(setup="", calibration=calibration, evaluation=evaluation)
    release = release_of(Served(None, spec, sources, outcome), names, {})
    noted = [ledger.settings.get(f"objectives[{at}]", "unknown").lstrip("#") for at in range(len(outcome.objectives))]
    scale = store.read_if_whole(calibration_key(calibration), Calibration)
    fields = {"rewards": release.rewards if is_proven else noted, "units": scale and scale.units}
    return release.model_copy(update={**fields, "settings": ledger.settings, "date": datetime.now(UTC)})


def _fitted(
    today: PortfolioSpec, outcome: Outcome, sources: Sources, model: str | None
) -> tuple[PortfolioSpec, Sources]:
    """Today's spec, with the outcome's objectives and base model."""
    document: dict[str, Any] = today.changed("search", "selection", "serving")
    listed = {each["name"]: each for each in document["objectives"]}
    # Such a reward is never called: only its name is left.
    gone = {"builtin": {"name": "length"}}
    document["objectives"] = [listed.get(name) or {"name": name, **gone} for name in outcome.objectives]
    document["search"] = {"strategy": "uniform"}
    document["policies"] = document.get("policies", [])[: len(sources.policies)]
    if model and not sources.model.adapter and Path(model).name != Path(today.model.name).name:
        document["model"] = {"name": model}
    policies = sources.policies[: len(document["policies"])]
    return parse_spec(document), sources.model_copy(update={"policies": policies})


def _adapted_model(outcome: Outcome, store: Store, root: Path) -> str | None:
    """An adapter names a folder by its whole path, and the project may have moved since."""
    for artifact in (policy.measurement.artifact for policy in outcome.portfolio):
        if artifact and artifact.stored and (config := store.read_bytes(f"{artifact.location}/adapter_config.json")):
            parts = Path(name := json.loads(config).get("base_model_name_or_path") or "").parts
            endings = (Path(*parts[start:]) for start in range(1, len(parts)) if name.startswith("/"))
            return next((str(ending) for ending in endings if (root / ending).is_dir()), name) or None
    return None
