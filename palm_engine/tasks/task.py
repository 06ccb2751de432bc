"""What the plan asks a worker to do: a process here, a Job on a cluster."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BeforeValidator, SerializeAsAny

from palm_engine.core.errors import require_extra
from palm_engine.policies import AnyRecipe
from palm_engine.records.base import Kinded
from palm_engine.records.reports import Measurement, Names, Sources, TaskReport
from palm_engine.spec import PortfolioSpec
from palm_engine.store import Store, result_key
from palm_engine.store.workspace import Workspace

if TYPE_CHECKING:
    from palm_engine.policies.models import Models


class Needs(Enum):
    """What a kind of task runs on."""

    STORE = auto()
    """Nothing but the store, so `palm` does it without a worker, and a Job with the operator's image."""
    INPUTS = auto()
    """The user's files and code."""
    MODELS = auto()
    """torch, and no GPU."""
    EVALUATION = auto()
    TRAINING = auto()

    @property
    def is_light(self) -> bool:
        """It loads no model, and takes none of `jobs.parallelism`."""
        return self in (Needs.STORE, Needs.INPUTS)


class Task(Kinded):
    id: str
    """Names the outcome by its content. At most 24 lower-case letters, digits and dashes."""
    reason: str = ""
    """Why it is due, for people."""
    sources: Sources | None = None

    runs_on: ClassVar[Needs]
    reports: ClassVar[type[TaskReport]]
    shares_jobs: ClassVar[bool] = False
    """Several of this kind can share one Job and its loaded models."""

    def perform(self, workspace: Workspace) -> TaskReport | None:
        """None from a task whose outcome is a policy in the store."""
        raise NotImplementedError

    @property
    def needs(self) -> Needs:
        needs: Needs = Task.kinds[self.kind].runs_on
        return needs

    def loads_a_model(self, spec: PortfolioSpec) -> bool:
        return not self.needs.is_light

    @property
    def pinned(self) -> Sources:
        assert self.sources
        return self.sources

    @property
    def parts(self) -> Sequence["Task"]:
        return [self]

    # What labels, status and progress say about any task.

    @property
    def policy(self) -> str:
        return ""

    @property
    def origin(self) -> str:
        return ""

    @property
    def weight(self) -> list[float] | None:
        return None


AnyTask = Annotated[SerializeAsAny[Task], BeforeValidator(Task.of_its_kind)]


class PolicyTask(Task):
    """Work on one policy. It is done under a lease and its outcome is stored, so it is done at most once."""

    recipe: AnyRecipe
    names: Names

    reports: ClassVar[type[TaskReport]] = Measurement

    @property
    def policy(self) -> str:
        return self.recipe.id

    @property
    def origin(self) -> str:
        return self.recipe.origin

    @property
    def weight(self) -> list[float] | None:
        return self.recipe.weight

    @property
    def calibration(self) -> str:
        return self.names.calibration

    @property
    def lease(self) -> str:
        return self.id

    def stored_report(self, store: Store) -> TaskReport | None:
        return store.read_if_whole(result_key(self.id), Measurement)

    def prepare(self, workspace: Workspace) -> None:
        """What is done to the store first, once the lease is held."""

    @contextmanager
    def models(self, workspace: Workspace) -> Iterator["Models"]:
        import_models(workspace)
        from palm_engine.policies.models import loaded

        with loaded(workspace, self.pinned) as models:
            yield models


def import_models(workspace: Workspace) -> None:
    require_extra("train", "Training", "torch", "trl", "peft")
    from palm_engine.generation import imports

    workspace.progress("loading", 0, 1)
    imports.import_models()
