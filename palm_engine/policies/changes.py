"""Which fields of a spec have changed in a way that can cause training or evaluation."""

from typing import Any

from palm_engine.core.digests import digest
from palm_engine.policies.names import reward_identity
from palm_engine.records.reports import Sources
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.base import Affects, Section

_HASHED = "#"
_LONGEST_VALUE = 40


def settings_of(spec: PortfolioSpec, sources: Sources) -> dict[str, str]:
    """By field, its value or a hash of its content."""
    content: dict[str, Any] = {
        "model": sources.model.digest,
        "prompts.train": sources.train_prompts,
        "prompts.evaluation": sources.evaluation_prompts,
        "policies": [
            [pin.digest, policy.system, policy.endpoint and policy.endpoint.identity()]
            if policy.system or policy.endpoint
            else pin.digest
            for policy, pin in zip(spec.policies, sources.policies, strict=True)
        ],
    }
    for index, (objective, pin, expert) in enumerate(
        zip(spec.objectives, sources.rewards, sources.experts, strict=True)
    ):
        content[f"objectives[{index}]"] = reward_identity(objective, pin)
        content[f"objectives[{index}].expert"] = expert and expert.digest
        content[f"objectives[{index}].startFrom"] = spec.starting_systems[index]
    bound = spec.selection.bound
    blocks: dict[str, Section] = {name: getattr(spec, name) for name in ("prompts", "training", "evaluation", "search")}
    sections = {
        **{name: _affecting_work(block) for name, block in blocks.items()},
        "selection.bound.target": bound and bound.target,
        "selection.bound.firstPrompts": bound and bound.first_prompts,
        "selection.bound.maxPrompts": bound and bound.max_prompts,
    }
    return {field: _HASHED + digest(value) for field, value in content.items()} | flat(sections)


def _affecting_work(block: Section) -> dict[str, Any]:
    """The sources of prompts count by their content alone."""
    return block.model_dump(mode="json", exclude={*block.not_affecting(Affects.WORK), "train", "evaluation"})


def changes_between(before: dict[str, str], after: dict[str, str]) -> list[str]:
    """A field that only one of them has is from another release, unless it is an objective."""
    changes = []
    for field in dict.fromkeys([*after, *before]) if before else ():
        old, new = before.get(field), after.get(field)
        if old is None or new is None:
            changes += [field] * field.endswith("]")
        elif old != new:
            changes.append(field if _HASHED in (old[0], new[0]) else f"{field} from {old} to {new}")
    objectives = [field for field in after if field.endswith("]")]
    old_order, new_order = ([side.get(field, "") for field in objectives] for side in (before, after))
    if old_order != new_order and sorted(old_order) == sorted(new_order):
        changes = [change for change in changes if change not in objectives]
        changes.insert(0, "the order of the objectives, which names every run (put it back to keep the stored runs)")
    return changes


def flat(block: dict[str, Any], prefix: str = "") -> dict[str, str]:
    fields: dict[str, str] = {}
    for key, value in block.items():
        if isinstance(value, dict) and key in ("prompts", "training", "evaluation", "search", "lora", "joint"):
            fields |= flat(value, f"{prefix}{key}.")
        else:
            text = "unset" if value in (None, "") else str(sorted(value) if key == "targetModules" else value)
            fields[prefix + key] = text if len(text) <= _LONGEST_VALUE else _HASHED + digest(text)
    return fields
