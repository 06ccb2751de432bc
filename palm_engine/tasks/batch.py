"""Tasks of one kind that share a Job, and which of the waiting tasks get the free Jobs."""

import math
from collections.abc import Collection, Sequence

from palm_engine.core.digests import digest
from palm_engine.spec import PortfolioSpec
from palm_engine.tasks.task import AnyTask, Task


class TaskBatch(Task):
    tasks: list[AnyTask]
    """Without their sources, which are the batch's."""

    @classmethod
    def of(cls, tasks: Sequence[Task]) -> Task:
        if len(tasks) == 1:
            return tasks[0]
        first, bare = tasks[0], [task.model_copy(update={"sources": None, "reason": ""}) for task in tasks]
        name = f"{first.kind[0]}{digest([task.id for task in tasks])}"
        return cls(id=name, kind=first.kind, reason=first.reason, sources=first.sources, tasks=bare)

    @property
    def parts(self) -> list[Task]:
        return [task.model_copy(update={"sources": self.sources}) for task in self.tasks]

    def loads_a_model(self, spec: PortfolioSpec) -> bool:
        return any(task.loads_a_model(spec) for task in self.tasks)


def next_jobs(waiting: list[Task], free: int, size: int, alone: Collection[str] = ()) -> list[Task]:
    """Every Job loads the models, so while runs wait to start, policies wait until `size` of them can share one.

    Otherwise they spread over the free Jobs, but n policies take about √n at most, which balances the time that is
    spent on loading against the time until the last has answered. The tasks in `alone` share with none, so that a crash
    can be put down to one policy.
    """
    light = [task for task in waiting if task.needs.is_light]
    single = [task for task in waiting if not (task.shares_jobs or task.needs.is_light)]
    spare, batches = free - len(single), []
    for kind in sorted({task.kind for task in waiting if task.shares_jobs}):
        tasks = [task for task in waiting if task.kind == kind and task.id not in alone]
        width = min(size, max(math.ceil(len(tasks) / spare), math.isqrt(len(tasks)))) if spare > 0 and tasks else size
        batches += [tasks[start : start + width] for start in range(0, len(tasks), width)]
        batches += [[task] for task in waiting if task.kind == kind and task.id in alone]
    full = [batch for batch in batches if len(batch) == size]
    in_order = full + [[task] for task in single] + [batch for batch in batches if len(batch) < size]
    return light + [TaskBatch.of(batch) for batch in in_order[: max(0, free)]]
