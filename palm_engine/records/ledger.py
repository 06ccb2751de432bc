"""What an executor remembers about one Portfolio."""

from collections.abc import Collection
from typing import Annotated, Any, Self

from pydantic import Field

from palm_engine.records.base import Record
from palm_engine.records.comparison import Comparison
from palm_engine.records.release import Release
from palm_engine.records.reports import (
    Choice,
    Completion,
    Deferral,
    Failure,
    Inventory,
    Measurement,
    QuizQuestions,
    Sources,
    TaskReport,
    policy_of,
    vllm_copy_of,
)
from palm_engine.records.standing import Catalog


class Ledger(Record):
    """All that an executor must remember about one Portfolio. Executors add reports; the plan keeps the rest."""

    store: str = ""
    """Names the store that the reports came from."""
    reports: dict[str, Annotated[Sources | Measurement | Failure, Field(discriminator="kind")]] = {}
    """Finished tasks by id. A Failure here is permanent: removing it is a retry.

    The other kinds of report have fields of their own, so that the first release can read this after a rollback."""
    policies: list[str] = []
    """Those whose parameters are in the store."""
    inventory: Inventory | None = None
    """The latest, without the results and policies, which are entered above."""
    is_unchecked: bool = False
    """The store is to be looked at again, even if no work is due."""
    weights: dict[str, list[list[float]]] = {}
    """For each training set-up, the weights that were tried or that adaptive search has proposed."""
    finished_searches: dict[str, str] = {}
    """Why each adaptive search stopped, so that later edits of the selection do not start it again."""
    choice: Choice | None = None
    quiz: QuizQuestions | None = None
    refresh: str = ""
    """The token of the last `palm run --refresh`; on a cluster an annotation holds it."""
    settings: dict[str, str] = {}
    """By field, what the work was last planned from."""
    changes: list[str] = []
    """How that differs from the settings before it."""
    estimate: str = ""
    """What was left to do then, in words."""
    has_recorded_needs: bool = False
    """An earlier release's inventory did not tell the store what the work needs."""
    catalog: Catalog | None = None
    """The latest, without its releases, which are entered below."""
    releases: list[Release] = []
    comparison: Comparison | None = None
    """The latest, without its answers."""

    def finished(self, task_id: str, report: TaskReport) -> Self:
        update: dict[str, Any]
        ledger = self._remade(task_id) if isinstance(report, Completion | Measurement) else self
        match report:
            case Deferral():
                return self
            case Choice():
                update = {"choice": report}
            case QuizQuestions():
                update = {"quiz": report}
            case Catalog():
                releases = list(map(Release.model_validate, report.releases))
                update = {
                    "reports": self.without_results(report.absent).reports,
                    "catalog": report.model_copy(update={"releases": [], "absent": []}),
                    "releases": releases,
                }
            case Comparison():
                brief = [each.model_copy(update={"answers": []}) for each in report.preferences]
                update = {"comparison": report.model_copy(update={"preferences": brief})}
            case Completion():
                update = {"policies": list(dict.fromkeys([*self.policies, task_id]))}
            case Inventory():
                gone = set(report.absent)
                kept = {
                    task: each
                    for task, each in self.without_results(gone).reports.items()
                    if not (isinstance(each, Sources) and gone & {each.train_prompts, each.evaluation_prompts})
                }
                update = {
                    "reports": {**kept, **report.results},
                    "policies": list(dict.fromkeys([*(p for p in self.policies if p not in gone), *report.policies])),
                    "inventory": report.model_copy(update={"results": {}, "policies": [], "absent": []}),
                    "is_unchecked": False,
                    "has_recorded_needs": True,
                }
            case Measurement() if ledger.inventory and (policy := policy_of(task_id)) in ledger.inventory.lost:
                # Only a worker of the first release answers a run with a result, and it trusts the one that is stored.
                message = f"the store has lost its parameters; remove results/{policy}-* from the store, and retry"
                failure = Failure(reason="ArtifactMissing", message=message, permanent=True)
                update = {"reports": {**self.reports, policy: failure}}
            case _:
                update = {"reports": {**ledger.reports, task_id: report}}
        return ledger.model_copy(update=update)

    def without_failures(self) -> Self:
        """A retry also asks the store again, as what went wrong may be that something has gone from it."""
        kept = {task_id: report for task_id, report in self.reports.items() if not isinstance(report, Failure)}
        update: dict[str, Any] = {"reports": kept, "policies": [], "inventory": None, "is_unchecked": True}
        if self.choice and self.choice.lacks_evidence:
            # Its survivors still win ties.
            update["choice"] = self.choice.model_copy(update={"key": ""})
        return self.with_releases_unchecked().model_copy(update=update)

    def with_releases_unchecked(self) -> Self:
        return self.model_copy(update={"catalog": self.catalog and self.catalog.model_copy(update={"asked": None})})

    def without_results(self, names: Collection[str]) -> Self:
        """Each name is a result's, or a policy's, for all that describes its parameters."""
        gone = {*names, *map(vllm_copy_of, names)}
        kept = {
            task: report
            for task, report in self.reports.items()
            if not isinstance(report, Measurement) or gone.isdisjoint((task, policy_of(task)))
        }
        return self.model_copy(update={"reports": kept})

    def _remade(self, policy: str) -> Self:
        """A lost policy that was made again need not be quite the same, so its results go."""
        if not self.inventory or policy not in self.inventory.lost:
            return self
        inventory = self.inventory.model_copy(update={"lost": [each for each in self.inventory.lost if each != policy]})
        return self.without_results([policy]).model_copy(update={"inventory": inventory})
