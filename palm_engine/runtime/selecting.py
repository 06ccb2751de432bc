"""The select task: reads a pool's results from the store, and has the plan choose among them."""

from concurrent.futures import ThreadPoolExecutor

from palm_engine.core.errors import RunError
from palm_engine.core.tasks import SelectionRequest, Task
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.echoes import echoing_share
from palm_engine.evaluation.measurement import by_prompt
from palm_engine.plan.choosing import choose
from palm_engine.plan.evidence import Evidence, PromptScores
from palm_engine.records.reports import Choice, Measurement, Responses
from palm_engine.store import Store, responses_key, result_key
from palm_engine.store.workspace import Workspace

# Each holds one policy's answers in memory.
_THREADS = 4


def select(workspace: Workspace, task: Task) -> Choice:
    assert task.selection
    assert task.sources
    spec, store, key = workspace.spec, workspace.store, f"selections/{task.id}.json"
    if stored := store.read(key, Choice):
        return stored
    calibration = store.read(calibration_key(task.calibration), Calibration)

    def measurement(result: str) -> Measurement:
        if found := store.read(result_key(result), Measurement):
            return found
        raise RunError("ArtifactMissing", f"{store.url}/{result_key(result)} is missing; was the store changed?")

    def prompt_scores(result: str) -> PromptScores | None:
        if not (calibration and (stored := store.read(responses_key(result), Responses))):
            return None
        samples = spec.evaluation.samples_per_prompt
        prompts = [hash(response.prompt) for response in stored.responses[::samples]]
        return PromptScores(prompts, *by_prompt(stored.responses, samples, calibration, spec.training.beta))

    results = [member.result for member in (*task.selection.members, task.selection.base)]
    with ThreadPoolExecutor(_THREADS) as threads:
        measured = list(threads.map(measurement, results))
        evidence = Evidence.of(measured, list(threads.map(prompt_scores, results)))
    choice = choose(spec, task.sources, task.selection, measured[:-1], evidence)
    choice = _with_echoes(store, task.selection, choice)
    store.write(key, choice)
    return choice


def _with_echoes(store: Store, request: SelectionRequest, choice: Choice) -> Choice:
    """Only for the survivors, as reading the words of a whole pool's answers would take minutes."""
    if not choice.assessment:
        return choice
    served = request.keep if request.decided else choice.survivors
    echoing = {}
    for member in (*(member for member in request.members if member.id in served), request.base):
        if stored := store.read(responses_key(member.result), Responses):
            echoing[member.id] = round(echoing_share(stored.responses), 4)
    return choice.model_copy(update={"assessment": choice.assessment.model_copy(update={"echoing": echoing})})
