"""Writes survivors as ordinary Hugging Face folders, which need nothing of PALM's to load."""

import json
import shutil
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.export.cards import Exported, Written, model_card, portfolio_card
from palm_engine.export.routing import routing_table
from palm_engine.plan.survivor_names import policy_names
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.reports import Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store
from palm_engine.store.store import naming_a_full_disk, set_mode
from palm_engine.store.workspace import Workspace


class Chosen(NamedTuple):
    """A finished portfolio, and where its parameters are."""

    name: str
    spec: PortfolioSpec
    sources: Sources
    outcome: Outcome
    store: Store
    root: Path


def export_portfolio(
    chosen: Chosen,
    output: Path,
    *,
    wanted: Sequence[str] = (),
    merged: bool = False,
    dtype: str = "float32",
    say: Callable[[str], None] = lambda text: None,
) -> None:
    """`output` appears whole or not at all. `wanted` are survivors by id or by name; by default all of them."""
    name, spec, sources, outcome, store, root = chosen
    names = policy_names(outcome, spec.serving.profile_names)
    policies = _wanted(outcome, names, wanted)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"--output: {output} exists and is not an empty folder; name a new one")
    # On the output's own disk, where there is room for it; a pod's /tmp is small.
    draft = (output if output.exists() else output.absolute().parent) / f".palm-export-{uuid.uuid4().hex}"
    try:
        with naming_a_full_disk(draft.parent):
            (result := draft / "result").mkdir(parents=True)
            exported: list[Exported] = []
            for policy in policies:
                (folder := result / names[policy.id]).mkdir()
                workspace = Workspace(spec, store, root, scratch=draft / "downloads")
                written = _write(workspace, sources, policy, folder, merged, dtype)
                shutil.rmtree(workspace.scratch, ignore_errors=True)
                exported.append(Exported(policy, folder.name, written))
                card = model_card(name, spec, outcome, exported[-1])
                (folder / "README.md").write_text(card, encoding="utf-8")
                say(f"{folder.name}: {written.description}")
            table = routing_table(name, spec, outcome, {each.policy.id: each.folder for each in exported})
            (result / "routing.json").write_text(json.dumps(table, indent=2) + "\n", encoding="utf-8")
            (result / "README.md").write_text(portfolio_card(name, outcome, names, exported), encoding="utf-8")
            _publish(result, output)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write(workspace: Workspace, sources: Sources, policy: Policy, folder: Path, merged: bool, dtype: str) -> Written:
    if policy.endpoint:
        return Written("a hosted model, so this folder holds no files of it")
    require_extra("train", "palm export", "torch", "transformers", "peft")
    from palm_engine.export.folders import write_policy

    return write_policy(workspace, sources, policy, folder, merged=merged, dtype=dtype)


def _wanted(outcome: Outcome, names: dict[str, str], wanted: Sequence[str]) -> list[Policy]:
    known = {word.lower(): policy for policy in outcome.portfolio for word in (policy.id, names[policy.id])}
    if unknown := [word for word in wanted if word.lower() not in known]:
        raise InputError(f"--policy: {unknown[0]!r} is not a survivor; give one of {', '.join(names.values())}")
    chosen = [each for each in outcome.portfolio if not wanted or any(known[w.lower()] is each for w in wanted)]
    if bare := [policy.id for policy in chosen if not (policy.measurement.artifact or policy.endpoint)]:
        raise RunError("NothingToServe", f"policy {bare[0]} has no parameters of its own to export")
    return chosen


def _publish(result: Path, output: Path) -> None:
    # safetensors writes for its owner alone, and a server often runs as another user.
    for file in result.rglob("*.safetensors"):
        set_mode(file, (result / "README.md").stat().st_mode)
    if not output.exists():
        result.rename(output)
        return
    # An empty folder may be a mount, or someone's working folder, so it is filled and not replaced.
    for each in sorted(result.iterdir(), key=lambda path: path.is_file()):
        each.rename(output / each.name)
