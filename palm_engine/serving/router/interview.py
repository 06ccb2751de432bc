"""Estimates a person's preference from their picks between two answers, and chooses what to ask next. No I/O.

A fixed sample of all preferences stands for the person's possible ones. Each question splits that sample into those
that favour its first answer and the rest. A preference is less likely for every pick that it contradicts, the estimate
is the weighted mean, and the next question is the one that tells most about which survivor suits the person.

A subset of the sample is the bits of one integer, which keeps a request near a millisecond without NumPy.
"""

import hashlib
import json
import math
import random
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from operator import mul
from typing import NamedTuple

from palm_engine.records.reports import QuizQuestion
from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.routes import normalized

_SAMPLE_SIZE = 2048
_ALL = (1 << _SAMPLE_SIZE) - 1
# How often a person is assumed to pick the answer that their own preference does not favour.
_MISTAKES = 0.1
# Preferences that contradict this many more picks than the best ones do weigh too little to count.
_LEVELS = 6
# The preference outlasts today's survivors, so its place within one survivor's region counts a little too.
_WITHIN_REGION = 0.1
# In nats. A question that tells less is not worth the person's time.
_LEAST_INFORMATION = 0.005
_BITS = bytes.maketrans(b"01", b"\0\1")
_EXAMPLE = '{"choices": [{"question": ID, "answer": 0, 1 or "skip"}, ...]}'


class Step(NamedTuple):
    preference: list[float] | None
    """In thousandths that sum to 1. None before the first pick."""
    question: str | None
    """The next one's id. None once the quiz is over."""


class Quiz:
    def __init__(self, questions: Sequence[QuizQuestion], survivors: Sequence[Sequence[float]]) -> None:
        """`survivors` holds their scaled values."""
        objectives = len(survivors[0])
        # Every router draws the same sample and gives the same ids, so any of them can take the next request.
        generator = random.Random(0)
        sample = [normalized([generator.expovariate(1) for _ in range(objectives)]) for _ in range(_SAMPLE_SIZE)]
        self.questions = {_id_of(question): question for question in questions}
        self.most_picks = 4 + 2 * objectives
        self._columns = list(zip(*sample, strict=True))
        self._favouring_first = {
            name: _subset(sum(map(mul, each, question.difference)) > 0 for each in sample)
            for name, question in self.questions.items()
        }
        values = [[sum(map(mul, each, scaled)) for scaled in survivors] for each in sample]
        routed = [row.index(max(row)) for row in values]
        self._regions = [_subset(each == survivor for each in routed) for survivor in sorted(set(routed))]

    def step(self, asked: Mapping[str, int | None]) -> Step:
        """`asked` has the answer, 0 or 1, for each question's id; None if it was skipped."""
        picks = {question: answer for question, answer in asked.items() if answer is not None}
        levels = self._by_contradictions(picks)
        weights = [(_MISTAKES / (1 - _MISTAKES)) ** number for number in range(len(levels))]
        regions = [
            [(weight, part) for weight, level in zip(weights, levels, strict=True) if (part := level & region)]
            for region in self._regions
        ]
        regions = [region for region in regions if region]
        masses = [_mass(region, _ALL) for region in regions]
        information = {
            question: _information(masses, [_mass(region, subset) for region in regions])
            for question, subset in self._favouring_first.items()
            if question not in asked and len(picks) < self.most_picks
        }
        best = max(information, key=information.__getitem__, default=None)
        goes_on = best is not None and information[best] >= _LEAST_INFORMATION
        return Step(self._mean(levels, weights) if picks else None, best if goes_on else None)

    def read_picks(self, choices: object) -> dict[str, int | None]:
        if not isinstance(choices, list):
            raise _invalid(f"choices must be a list, as in {_EXAMPLE}.")
        picks: dict[str, int | None] = {}
        for index, choice in enumerate(choices):
            question, answer = map(choice.get, ("question", "answer")) if isinstance(choice, dict) else (None, None)
            if not isinstance(question, str) or not (answer == "skip" or (type(answer) is int and answer in (0, 1))):
                raise _invalid(f"choices[{index}] needs a question's id and an answer, as in {_EXAMPLE}.")
            if question not in self.questions:
                problem = f"choices[{index}]: {question!r:.40} is not a question of this quiz"
                fix = "The survivors may have changed; start again with no choices."
                raise Refusal(400, "unknown_question", f"{problem}. {fix}", "choices")
            if question in picks:
                raise _invalid(f"choices[{index}] answers question {question} a second time; send one pick for each.")
            picks[question] = None if answer == "skip" else answer
        return picks

    def _by_contradictions(self, picks: Mapping[str, int]) -> list[int]:
        """The preferences that contradict the fewest picks, those that contradict one more, and so on."""
        levels = [_ALL]
        for question, answer in picks.items():
            agreeing = self._favouring_first[question] ^ (_ALL if answer else 0)
            shifted = zip([*levels, 0], [0, *levels], strict=True)
            levels = [same & agreeing | fewer & ~agreeing for same, fewer in shifted]
        first = next(number for number, level in enumerate(levels) if level)
        return levels[first : first + _LEVELS]

    def _mean(self, levels: list[int], weights: list[float]) -> list[float]:
        members = [f"{level:0{_SAMPLE_SIZE}b}".encode().translate(_BITS) for level in levels]
        sums = [sum(map(mul, weights, (sum(compress(column, each)) for each in members))) for column in self._columns]
        thousandths = [round(1000 * share) for share in normalized(sums)]
        thousandths[thousandths.index(max(thousandths))] += 1000 - sum(thousandths)
        return [share / 1000 for share in thousandths]


def _subset(members: Iterable[bool]) -> int:
    return int("".join("01"[member] for member in members), 2)


def _mass(weighted_parts: list[tuple[float, int]], subset: int) -> float:
    return sum([weight * (part & subset).bit_count() for weight, part in weighted_parts])


def _information(masses: list[float], favouring_first: list[float]) -> float:
    """The mutual information of a pick with the person's region, and a little of that with their place within it."""
    total = sum(masses)
    within = sum(mass * _entropy(first / mass) for mass, first in zip(masses, favouring_first, strict=True)) / total
    return _entropy(sum(favouring_first) / total) - within + _WITHIN_REGION * (within - _entropy(0.0))


def _entropy(favouring_first: float) -> float:
    """Of the pick, mistakes included."""
    first = _MISTAKES + (1 - 2 * _MISTAKES) * favouring_first
    return -first * math.log(first) - (1 - first) * math.log(1 - first)


def _id_of(question: QuizQuestion) -> str:
    return hashlib.sha256(json.dumps([question.prompt, question.answers]).encode()).hexdigest()[:12]


def _invalid(message: str) -> Refusal:
    return Refusal(400, "invalid_choices", message, "choices")
