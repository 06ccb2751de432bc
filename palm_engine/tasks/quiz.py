"""Chooses the pairs of the survivors' answers that make the best questions for the quiz.

It comes after the selection, so turning the quiz on changes no survivor.
"""

from collections import Counter
from typing import Literal, Self

import numpy as np

from palm_engine.core.digests import digest
from palm_engine.core.errors import RunError
from palm_engine.evaluation.calibration import Calibration, calibration_key
from palm_engine.evaluation.measurement import is_empty
from palm_engine.records.outcome import Outcome
from palm_engine.records.reports import QuizQuestion, QuizQuestions, Response, Responses, Sources
from palm_engine.store import Store, responses_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, Task

MOST_QUESTIONS = 64
# The questions travel in the routes' ConfigMap, which holds 1 MiB.
MOST_BYTES = 256 * 1024
# So that a few long questions cannot take all of that, and nobody has to read them.
_LONGEST_QUESTION_BYTES = 16 * 1024


class PrepareQuiz(Task):
    kind: Literal["quiz"] = "quiz"
    calibration: str
    results: list[str]
    """The survivors' evaluations."""
    value_range: list[float]

    runs_on = Needs.STORE
    reports = QuizQuestions

    @classmethod
    def of(cls, outcome: Outcome, sources: Sources, calibration: str) -> Self:
        results = [policy.task for policy in outcome.portfolio]
        return cls(
            id=f"q{digest(results, outcome.value_range)}",
            reason="serving.quiz needs pairs of these survivors' answers",
            sources=sources,
            calibration=calibration,
            results=results,
            value_range=outcome.value_range,
        )

    def perform(self, workspace: Workspace) -> QuizQuestions:
        return _prepare(workspace.store, self)


def _prepare(store: Store, task: PrepareQuiz) -> QuizQuestions:
    from palm_engine.inputs.prompts import stored_prompts

    calibration = store.read(calibration_key(task.calibration), Calibration)
    stored = [store.read(responses_key(result), Responses) for result in task.results]
    if calibration is None or not all(stored):
        raise RunError("ArtifactMissing", f"{store.url} lacks the reward scale or a survivor's answers")
    # Only a conversation's last turn is stored with an answer, which makes no sense without the turns before it.
    conversations = {
        prompt.messages[-1]["content"]
        for prompt in stored_prompts(store, task.pinned.evaluation_prompts)
        if sum(message["role"] != "system" for message in prompt.messages) > 1
    }
    by_survivor = [_by_prompt(each.responses) for each in stored if each]
    keys = [key for key in by_survivor[0] if key[0] not in conversations and all(key in each for each in by_survivor)]
    answers = [[each[key] for key in keys] for each in by_survivor]
    return QuizQuestions(task=task.id, questions=_questions(answers, calibration, task.value_range) if keys else [])


def _by_prompt(responses: list[Response]) -> dict[tuple[str, int], Response]:
    """By the prompt's text, and which of its samples this is."""
    seen: Counter[str] = Counter()
    found = {}
    for response in responses:
        found[response.prompt, seen[response.prompt]] = response
        seen[response.prompt] += 1
    return found


def _questions(answers: list[list[Response]], calibration: Calibration, value_range: list[float]) -> list[QuizQuestion]:
    """`answers` has a row for each survivor and a column for each prompt. KL is left out, as no person can see it."""
    from palm_engine.portfolio.pairs import choose_pairs

    rewards, ranges = np.array([[answer.rewards for answer in row] for row in answers], float), np.array(value_range)
    # An objective that does not apply to one of a prompt's answers tells none of them apart.
    counts = np.isfinite(rewards).all(axis=0)
    scores = np.divide(rewards, ranges * calibration.units, out=np.zeros_like(rewards), where=counts)
    sizes = np.array([[_size(answer) for answer in row] for row in answers])
    return [
        QuizQuestion(
            prompt=answers[first][prompt].prompt,
            answers=(answers[first][prompt].response, answers[second][prompt].response),
            difference=[float(f"{number:.6g}") for number in scores[first, prompt] - scores[second, prompt]],
        )
        for prompt, first, second in choose_pairs(scores, sizes, MOST_QUESTIONS, MOST_BYTES)
        # A reward that varies by chance can tell two equal texts apart.
        if answers[first][prompt].response != answers[second][prompt].response
    ]


def _size(answer: Response) -> float:
    """This answer's half of a question, in bytes of JSON; infinite if it is not to be shown."""
    longest = [-1.23456e-05] * len(answer.rewards)
    twice = QuizQuestion(prompt=answer.prompt, answers=(answer.response, answer.response), difference=longest)
    size = len(twice.model_dump_json().encode()) / 2
    return np.inf if is_empty(answer.response) or 2 * size > _LONGEST_QUESTION_BYTES else size
