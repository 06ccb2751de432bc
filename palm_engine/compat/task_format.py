"""A task as a worker is given it, in a form that the workers and operators of every release share.

A Portfolio can name a trainer image that is older or newer than the operator. So the text holds the task three times,
and each release reads the newest form that it knows:

    top level   aed28f3's, where one task made a policy and evaluated it
    `task`      ab5f343's, one record for every kind
    `typed`     today's
"""

from typing import Any

from palm_engine.policies import Base, Given, JointRun, JointSlice, Recipe, Refined, Trained
from palm_engine.policies.trained import OfExperts
from palm_engine.records.base import Part, Record
from palm_engine.records.reports import Artifact, Names, Sources
from palm_engine.tasks import AnyTask, Needs, PinSources, PolicyTask, Task, TaskBatch


class _Flat(Part):
    id: str
    kind: str
    refresh: str = ""
    batch: "list[_Flat] | None" = None
    policy: str = ""
    origin: str = ""
    weight: list[float] | None = None
    setup: str = ""
    calibration: str = ""
    experts: list[str | None] | None = None
    joint_run: str = ""
    start: str = ""
    given: int | None = None
    result: str = ""
    shorter_runs: dict[str, int] | None = None
    prompt_count: int | None = None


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
    task: _Flat | None = None
    typed: list[AnyTask] = []


_SHARED = {"refresh", "policy", "weight", "calibration", "given"}


def task_type(kind: str) -> type[Task] | None:
    """From a Job's label. None for the first release's other kinds, which made a policy and evaluated it."""
    return PinSources if kind == "sources" else Task.kinds.get(kind)


def first_release_id(task: Task) -> str:
    """What a worker of the first release reports on when it is given this task."""
    return getattr(task.parts[0], "result", "") or task.parts[0].id


def encode_task(task: Task) -> str:
    parts = [_flat(part) for part in task.parts]
    first = parts[0]
    experts = [
        Artifact(format="full", stored=bool(policy), location=f"policies/{policy}/model" if policy else "")
        for policy in first.experts or []
    ]
    flat = _Flat(id=task.id, kind=task.kind, batch=parts) if isinstance(task, TaskBatch) else first
    envelope = _Envelope(
        id=first_release_id(task),
        kind="sources" if isinstance(task, PinSources) else first.origin or task.kind,
        sources=task.sources,
        experts=experts,
        task=None if task.needs is Needs.STORE else flat,
        typed=[part.model_copy(update={"sources": None}) for part in task.parts],
        **first.model_dump(include=_SHARED),
    )
    return envelope.model_dump_json(exclude_none=True)


def decode_tasks(text: str) -> tuple[list[Task], bool]:
    """The tasks to do in turn, and whether an operator of the first release asks, which knows only its own reports."""
    envelope = _Envelope.parse(text, "the task")
    if envelope.typed or envelope.task:
        flat = (envelope.task.batch or [envelope.task]) if envelope.task else []
        parts = envelope.typed or [_typed(each) for each in flat]
        return [TaskBatch.of([part.model_copy(update={"sources": envelope.sources}) for part in parts])], False
    last = _Flat(
        id=envelope.id,
        kind={"sources": "pin", "base": "calibrate"}.get(envelope.kind, "evaluate"),
        origin=envelope.kind,
        experts=[expert.location.split("/")[1] if expert.stored else None for expert in envelope.experts],
        **envelope.model_dump(include=_SHARED),
    )
    steps = [last]
    if last.policy and (made_by := _recipe(last).made_by):
        steps.insert(0, last.model_copy(update={"id": last.policy, "kind": made_by, "result": last.id}))
    return [_typed(step).model_copy(update={"sources": envelope.sources}) for step in steps], True


def _flat(task: Task) -> _Flat:
    fields: dict[str, Any] = task.model_dump(
        include={"id", "kind", "refresh", "result", "shorter_runs", "prompt_count"}
    )
    if isinstance(task, PolicyTask):
        recipe = task.recipe
        fields |= {"policy": task.policy, "origin": task.origin, "weight": task.weight}
        fields |= {"setup": task.names.setup, "calibration": task.calibration}
        match recipe:
            case OfExperts():
                fields["experts"] = [None if isinstance(expert, Given) else expert.id for expert in recipe.experts]
            case JointSlice():
                fields["joint_run"] = recipe.run
            case Trained():
                fields["start"] = recipe.start
            case Given():
                fields["given"] = recipe.index
    return _Flat(**fields)


def _typed(flat: _Flat) -> Task:
    fields = flat.model_dump(exclude_none=True)
    if flat.policy:
        # The result is named by the task's id, so the evaluation's own name is not needed.
        names = Names(setup=flat.setup, calibration=flat.calibration, evaluation="")
        fields |= {"recipe": _recipe(flat), "names": names}
    task: Task = Task.of_its_kind(fields)
    return task


def _recipe(flat: _Flat) -> Recipe:
    policy, weight, count = flat.policy, flat.weight, len(flat.weight or ())
    if flat.experts:
        corners = [[float(index == objective) for index in range(count)] for objective in range(count)]
        experts = [
            Trained(id=expert, weight=corner) if expert else Given(id="", weight=corner, index=index)
            for index, (expert, corner) in enumerate(zip(flat.experts, corners, strict=True))
        ]
        recipe: Recipe = Recipe.kinds[flat.origin](id=policy, weight=weight, experts=experts)
        return recipe
    if flat.given is not None:
        return Given(id=policy, weight=weight, index=flat.given)
    if flat.start:
        start = JointSlice(id=flat.start, weight=weight, joint_run=JointRun(id=""))
        return Refined(id=policy, weight=weight, slice=start)
    if flat.joint_run:
        return JointSlice(id=policy, weight=weight, joint_run=JointRun(id=flat.joint_run))
    kinds: dict[str, type[Recipe]] = {"base": Base, "joint": JointRun, "grpo": Trained}
    return kinds[flat.origin].model_validate({"id": policy, "weight": weight})
