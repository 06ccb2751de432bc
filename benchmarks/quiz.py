"""How close the quiz brings simulated people to their own best policy.

    .venv/bin/python benchmarks/quiz.py

The pairs are chosen, and the questions asked, by the code that the `select` task and the router run.
"""

import argparse
import copy
from functools import cache

import numpy as np

from palm_engine.portfolio.dispatch import select
from palm_engine.portfolio.pairs import choose_pairs
from palm_engine.portfolio.weights import random_weights
from palm_engine.records.reports import QuizQuestion
from palm_engine.serving.router.interview import Quiz

PROMPTS, QUESTIONS, POOL = 200, 64, 40
PICKS = (1, 3, 5)
SURVIVORS = {2: 4, 3: 6}
MISTAKES = 0.1
# One answer's scores vary about its policy's mean by this part of the pool's range.
ANSWER_NOISE = 0.4


def simulated_portfolio(objectives, generator):
    """The survivors' scaled means, and their scores on each prompt. The front is part of a ball of a random norm."""
    weights = np.vstack([np.eye(objectives), random_weights(objectives, POOL, int(generator.integers(2**31)))])
    pool = weights / np.linalg.norm(weights, ord=generator.uniform(1.5, 3), axis=1, keepdims=True)
    means = pool[list(select(pool, max_policies=SURVIVORS[objectives]).chosen)]
    noise = generator.normal(0, ANSWER_NOISE, (len(means), PROMPTS, objectives))
    return means, means[:, None] + noise - noise.mean(axis=1, keepdims=True)


def quiz_of(means, scores):
    pairs = choose_pairs(scores, np.ones(scores.shape[:2]), QUESTIONS, np.inf)
    questions = [
        QuizQuestion(
            prompt=str(prompt),
            answers=(str(first), str(second)),
            difference=(scores[first, prompt] - scores[second, prompt]).tolist(),
        )
        for prompt, first, second in pairs
    ]
    return Quiz(questions, means.tolist())


@cache
def simulated_quiz(objectives, number):
    """The survivors' scaled means, and their quiz."""
    means, scores = simulated_portfolio(objectives, np.random.default_rng([objectives, number]))
    return means, quiz_of(means, scores)


@cache
def step_after(quiz, picks):
    """Many people make the same picks."""
    return quiz.step(dict(picks))


def estimates(quiz, preference, generator, misjudged, at_random):
    """The preference that the quiz gives after each number of picks. It stands once the quiz is over."""
    picks, step = {}, step_after(quiz, ())
    for _ in range(max(PICKS)):
        if question := generator.choice(sorted(quiz.questions.keys() - picks)) if at_random else step.question:
            seen = quiz.questions[question].difference + generator.normal(0, misjudged * 2**0.5, len(preference))
            picks[question] = int((preference @ seen <= 0) != (generator.random() < MISTAKES))
            step = step_after(quiz, tuple(picks.items()))
        yield step.preference


def losses(objectives, portfolios, people, misjudged=0.0, at_random=False):
    """For each portfolio, the people's total loss with the default preference and after each number of picks."""
    totals = np.zeros((portfolios, max(PICKS) + 1))
    for number in range(portfolios):
        generator = np.random.default_rng([objectives, number, 1])
        means, quiz = simulated_quiz(objectives, number)
        if at_random:
            quiz = copy.copy(quiz)
            quiz.most_picks = 0  # It then spends no time on choosing a question.
        for preference in generator.dirichlet(np.ones(objectives), people):
            stated = np.array([np.ones(objectives), *estimates(quiz, preference, generator, misjudged, at_random)])
            values = means @ preference
            totals[number] += values.max() - values[(stated @ means.T).argmax(axis=1)]
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--portfolios", type=int, default=10)
    parser.add_argument("--people", type=int, default=200, help="for each portfolio")
    args = parser.parse_args()
    variants = {"The quiz": {}, "Random questions": {"at_random": True}, "People disagree": {"misjudged": 0.2}}
    print(f"| Objectives | | {' | '.join(f'After {picks}' for picks in PICKS)} |\n|--:|---|{'--:|' * len(PICKS)}")
    for objectives in SURVIVORS:
        for name, options in variants.items():
            totals = losses(objectives, args.portfolios, args.people, **options)
            left = totals.sum(axis=0) / totals[:, 0].sum()
            errors = (totals - left * totals[:, :1]).std(axis=0, ddof=1) / len(totals) ** 0.5 / totals[:, 0].mean()
            cells = " | ".join(f"{left[picks]:.2f} ± {errors[picks]:.2f}" for picks in PICKS)
            print(f"| {objectives} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
