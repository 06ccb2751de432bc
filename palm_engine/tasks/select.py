"""Chooses the survivors from a pool's results in the store."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

from palm_engine.core.digests import digest
from palm_engine.core.errors import RunError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.echoes import echoing_share
from palm_engine.evaluation.measurement import by_prompt, kl_by_prompt
from palm_engine.records.base import Part
from palm_engine.records.reports import Choice, Measurement, Responses
from palm_engine.store import Store, responses_key, result_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, Task

# Each holds one policy's answers in memory.
_THREADS = 4


class Member(Part):
    """A policy of the pool, as the task finds it in the store."""

    id: str
    result: str
    weight: list[float] | None = None
    prompts: int | None = None
    """For rounds: how many it was asked to answer."""
    is_trained: bool = True


class Select(Task):
    kind: Literal["select"] = "select"
    key: str
    calibration: str
    settings: dict[str, Any]
    """`spec.selection`, which is not in the spec that workers get."""
    members: list[Member]
    base: Member | None = None
    keep: list[str] = []
    """The survivors so far, which win ties."""
    prompts: dict[str, int] = {}
    """As in the last round's choice."""
    decided: Choice | None = None
    """A choice that stands, and needs only an assessment of `keep`, which are the policies that it serves."""

    runs_on = Needs.STORE
    reports = Choice

    @property
    def compared(self) -> list[Member]:
        """The members, and then the base model if there is one."""
        return [*self.members, self.base] if self.base else self.members

    @property
    def results_key(self) -> str:
        return digest([(member.id, member.result) for member in self.members], self.base and self.base.result)

    def assessment_key(self, survivors: list[str]) -> str:
        return digest(self.results_key, sorted(survivors))

    def assessing(self, decided: Choice, served: list[str]) -> "Select":
        """The same task for survivors that are already decided."""
        decided = decided.model_copy(update={"assessment": None})
        name, reason = f"c{digest(self.id, decided.model_dump(), served)}", "the survivors have no gap bound yet"
        return self.model_copy(update={"id": name, "reason": reason, "decided": decided, "keep": served})

    def perform(self, workspace: Workspace) -> Choice:
        from palm_engine.tasks.choosing import Evidence, PromptScores, choose

        spec, store, key = workspace.spec, workspace.store, f"selections/{self.id}.json"
        if (stored := store.read_if_whole(key, Choice)) and not stored.lacks_evidence:
            return stored
        calibration = store.read_if_whole(calibration_key(self.calibration), Calibration)
        beta, samples = spec.training.beta, spec.evaluation.samples_per_prompt

        def measurement(member: Member) -> Measurement:
            if found := store.read(result_key(member.result), Measurement):
                return found if spec.compares_kl else found.without_kl(beta)
            raise RunError("ArtifactMissing", f"{store.url}/{result_key(member.result)} is missing; retry to make it")

        def prompt_scores(member: Member) -> PromptScores | None:
            if not (calibration and (stored := store.read_if_whole(responses_key(member.result), Responses))):
                return None
            prompts = [hash(response.prompt) for response in stored.responses[::samples]]
            rewards, values = by_prompt(stored.responses, samples, calibration, beta * spec.compares_kl)
            penalties = beta * spec.compares_kl * kl_by_prompt(stored.responses, samples)
            return PromptScores(
                prompts, rewards, values, [each.group for each in stored.responses[::samples]], penalties
            )

        with ThreadPoolExecutor(_THREADS) as threads:
            measured = list(threads.map(measurement, self.compared))
            scores = list(threads.map(prompt_scores, self.compared))
        lacking = [member.result for member, found in zip(self.compared, scores, strict=True) if not found]
        remedy = self._remedy(store, lacking if calibration else []) if lacking else None
        if remedy and "bound" in self.settings:
            # The first round alone would choose other survivors.
            raise RunError("ArtifactMissing", remedy)
        choice = choose(spec, self, measured[: len(self.members)], Evidence.of(measured, scores, self.base is not None))
        choice = self._with_findings(store, choice, [remedy] if remedy else [])
        if not remedy:
            store.write(key, choice)
        return choice

    def _remedy(self, store: Store, results: list[str]) -> str:
        if not results:
            first = self.compared[-1].result
            return (
                f"{store.url}/{calibration_key(self.calibration)} is missing or damaged. Restore it, or remove it and "
                f"results/{first} to have it measured again; then retry."
            )
        more = f", as are those of {len(results) - 1} other policies" if len(results) > 1 else ""
        return (
            f"{store.url}/{responses_key(results[0])} is missing or damaged{more}. Restore it, or remove its folder to "
            "have the policy evaluated again; then retry."
        )

    def _with_findings(self, store: Store, choice: Choice, warnings: list[str]) -> Choice:
        """Echoes only for the survivors, as reading the words of a whole pool's answers would take minutes."""
        if not choice.assessment:
            return choice
        served = self.keep if self.decided else choice.survivors
        echoing = {
            member.id: round(echoing_share(stored.responses), 4)
            for member in self.compared
            if member.id in served or member == self.base
            if (stored := store.read_if_whole(responses_key(member.result), Responses))
        }
        update = {"echoing": echoing, "warnings": choice.assessment.warnings + warnings}
        return choice.model_copy(update={"assessment": choice.assessment.model_copy(update=update)})
