"""Stores a policy's parameters: by training it with GRPO, or by deriving it from others."""

from typing import TYPE_CHECKING, Literal

from palm_engine.policies import Trained
from palm_engine.records.reports import Completion, describes, vllm_copy_of
from palm_engine.store import Store, checkpoints_key, model_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, PolicyTask

if TYPE_CHECKING:
    from palm_engine.training.layout import TrainingRun


class Make(PolicyTask):
    result: str = ""
    """The id of the evaluation that follows, if one does."""
    is_lost: bool = False
    """The store has results for this policy, and has lost the parameters that they describe."""

    reports = Completion

    def stored_report(self, store: Store) -> Completion | None:
        if not store.has_whole_folder(model_key(self.policy)):
            return None
        # A worker may have died between publishing the policy and tidying up.
        store.remove(checkpoints_key(self.policy))
        return Completion()

    def prepare(self, workspace: Workspace) -> None:
        from palm_engine.policies.stored import note_recipe

        store = workspace.store
        if self.is_lost or store.has_folder(model_key(self.policy)):
            stale = [f"results/{result}" for result in store.names("results") if describes(result, self.policy)]
            for key in (*stale, model_key(vllm_copy_of(self.policy)), model_key(self.policy)):
                store.remove(key)
        note_recipe(store, workspace.spec, self.pinned, self.names, self.recipe)


class Derive(Make):
    kind: Literal["derive"] = "derive"

    runs_on = Needs.MODELS
    shares_jobs = True

    def perform(self, workspace: Workspace) -> None:
        with self.models(workspace) as models, workspace.store.new_folder(model_key(self.policy)) as folder:
            self.recipe.derive(models, folder)


class Train(Make):
    kind: Literal["train"] = "train"
    shorter_runs: dict[str, int] = {}
    """The policies of this run with fewer steps, which it can resume from, and those steps."""

    runs_on = Needs.TRAINING

    @property
    def run(self) -> "TrainingRun":
        from palm_engine.training.layout import TrainingRun

        assert isinstance(self.recipe, Trained)
        return TrainingRun(
            policy=self.policy,
            weight=self.weight,
            start=self.recipe.start,
            calibration=self.calibration,
            sources=self.pinned,
            shorter_runs=self.shorter_runs,
        )

    def perform(self, workspace: Workspace) -> None:
        with self.models(workspace) as models:
            from palm_engine.evaluation.evaluator import Evaluator
            from palm_engine.training.launch import train_or_launch

            evaluator = Evaluator(models.workspace, self.pinned, self.names, self.policy)
            train_or_launch(models.workspace, self.run, models.base, lambda: models.calibrate(evaluator))
