"""Makes a copy that vLLM can serve of a survivor that it cannot."""

from typing import Literal

from palm_engine.core.errors import RunError
from palm_engine.records.reports import Measurement, TaskReport
from palm_engine.store import Store, model_key, result_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, PolicyTask


class Merge(PolicyTask):
    kind: Literal["merge"] = "merge"
    result: str
    """The survivor's evaluation. The report is that measurement again, with what vLLM is to serve."""

    runs_on = Needs.MODELS

    def stored_report(self, store: Store) -> TaskReport | None:
        report = store.read_if_whole(result_key(self.id), Measurement)
        return None if report and report.servable and not store.has_whole_folder(model_key(self.id)) else report

    def prepare(self, workspace: Workspace) -> None:
        if not workspace.store.has_whole_folder(model_key(self.id)):
            workspace.store.remove(model_key(self.id))

    def perform(self, workspace: Workspace) -> Measurement:
        store = workspace.store
        if (measured := store.read(result_key(self.result), Measurement)) is None:
            raise RunError("ArtifactMissing", f"{store.url}/{result_key(self.result)} is missing; retry to make it")
        with self.models(workspace) as models:
            return models.with_vllm_copy(measured, self.recipe.parameters(models), self.id)
