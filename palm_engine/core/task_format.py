"""A task as a worker is given it, in a form that the first release's workers and operators share.

That release had one task for each policy, which made it and evaluated it. Its fields stay at the top level, for a
worker whose image is older than the operator; the task itself is under `task`, which such a worker ignores.
"""

from typing import Any

from palm_engine.core.oracles import making
from palm_engine.core.tasks import Task
from palm_engine.records.base import Record
from palm_engine.records.reports import Artifact, Sources


class _Envelope(Record):
    id: str
    kind: str
    refresh: str = ""
    policy: str = ""
    weight: list[float] | None = None
    sources: Sources | None = None
    calibration: str = ""
    experts: list[Artifact] = []
    given: int | None = None
    task: Task | None = None


def first_release_id(task: Task) -> str:
    """What a worker of the first release reports on when it is given this task."""
    first = task.parts[0]
    return first.result or first.id


def encode_task(task: Task) -> str:
    first = task.parts[0]
    experts = [
        Artifact(format="full", stored=bool(policy), location=f"policies/{policy}/model" if policy else "")
        for policy in first.experts or []
    ]
    envelope = _Envelope(
        id=first_release_id(task),
        kind="sources" if task.kind == "pin" else first.origin or task.kind,
        experts=experts,
        task=task.model_copy(update={"sources": None}),
        **_shared(first),
    )
    return envelope.model_dump_json(exclude_defaults=True)


def decode_tasks(text: str) -> tuple[list[Task], bool]:
    """The tasks to do in turn, and whether an operator of the first release asks, which knows only its own reports."""
    envelope = _Envelope.parse(text, "the task")
    if envelope.task:
        return [envelope.task.model_copy(update={"sources": envelope.sources})], False
    experts = [expert.location.split("/")[1] if expert.stored else None for expert in envelope.experts]
    kind = {"sources": "pin", "base": "calibrate"}.get(envelope.kind, "evaluate")
    fields = {"id": envelope.id, "kind": kind, "origin": envelope.kind, "experts": experts or None}
    last = Task.model_validate(fields | _shared(envelope))
    return [task for task in (making(last), last) if task], True


def _shared(task: Task | _Envelope) -> dict[str, Any]:
    return {name: getattr(task, name) for name in ("refresh", "policy", "weight", "sources", "calibration", "given")}
