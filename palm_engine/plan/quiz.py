"""The task that prepares the quiz. It comes after the selection, so turning the quiz on changes no survivor."""

from palm_engine.core.digests import digest
from palm_engine.core.tasks import QuizRequest, Task
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import Sources


def quiz_task(outcome: Outcome, sources: Sources, calibration: str) -> Task:
    request = QuizRequest(results=[policy.task for policy in outcome.portfolio], value_range=outcome.value_range)
    return Task(
        id=f"q{digest(request.results, request.value_range)}",
        kind="quiz",
        reason="serving.quiz needs pairs of these survivors' answers",
        sources=sources,
        calibration=calibration,
        quiz=request,
    )
