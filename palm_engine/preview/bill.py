"""What a Portfolio costs from an empty store: counted from its spec, and scaled up from a short trial."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from palm_engine.plan.cost import workload
from palm_engine.records.base import Part, Record
from palm_engine.spec import PortfolioSpec

# A checkpoint holds the parameters and AdamW's two moments.
_CHECKPOINT_COPIES = 3


class TrainingTrial(Part):
    steps: int
    step_seconds: float
    run_seconds: float
    """What a run takes besides its steps."""
    derive_seconds: float
    policy_bytes: int


class Trial(Record):
    """What a few steps of training and a slice of an evaluation took on one machine."""

    start_seconds: float
    """Of importing the libraries and loading the models, which each worker does once."""
    training: TrainingTrial | None
    evaluation_seconds: float
    """What an evaluation takes besides its responses."""
    response_seconds: float
    response_bytes: float
    prompt_tokens: float
    response_tokens: float
    evaluation_prompts: int
    """Without those that are too long."""
    warnings: list[str]


@dataclass(frozen=True)
class Bill:
    """The fields from `prompt_tokens` on are estimates, and None without a trial."""

    runs: int
    steps: int
    evaluations: int
    responses: int
    exact: bool
    """Otherwise the counts above are upper limits."""
    judge_requests: int
    """Always an upper limit, as equal responses to a prompt are judged once. Retries are not counted."""
    hosted_requests: int
    max_response_tokens: int
    prompt_tokens: int | None = None
    response_tokens: int | None = None
    disk_bytes: int | None = None
    hours: float | None = None
    timed_steps: int = 0
    workers: int = 1


def bill(spec: PortfolioSpec, evaluation_prompts: int, sampled_first: int, trial: Trial | None, workers: int) -> Bill:
    """`sampled_first` counts the responses of calibration and its groups. `workers` is how many run side by side."""
    counted, training, bound = workload(spec), spec.training, spec.selection.bound
    prompts = trial.evaluation_prompts if trial else evaluation_prompts
    each = min(prompts, (bound and bound.max_prompts) or prompts) * spec.evaluation.samples_per_prompt
    runs, evaluated = counted.trainings, counted.evaluations * each
    steps = sum(run.steps for run in runs)
    trained = steps * training.responses_per_step
    # A run calls only the rewards that its weight gives a share.
    judged_steps = [
        sum(run.steps for run in runs if run.weight is None or run.weight[place] > 0)
        for place, objective in enumerate(spec.objectives)
        if objective.judge
    ]
    counts = Bill(
        runs=len(runs),
        steps=steps,
        evaluations=counted.evaluations,
        responses=sampled_first + trained + evaluated,
        exact=counted.exact and not bound and trial is not None,
        judge_requests=sum(sampled_first + evaluated + some * training.responses_per_step for some in judged_steps),
        hosted_requests=counted.hosted * each,
        max_response_tokens=(sampled_first + trained) * training.max_tokens
        + evaluated * (spec.evaluation.max_tokens or training.max_tokens),
        workers=workers,
    )
    if trial is None:
        return counts

    evaluation = trial.evaluation_seconds + each * trial.response_seconds
    # Calibration and the base model's evaluation come before all else.
    seconds = trial.start_seconds + sampled_first * trial.response_seconds + evaluation
    seconds += math.ceil((counted.evaluations - counted.hosted - 1) / workers) * evaluation
    parameters = 0
    if timed := trial.training:
        for length, alike in Counter(run.steps for run in runs).items():
            seconds += math.ceil(alike / workers) * (timed.run_seconds + length * timed.step_seconds)
        seconds += math.ceil((counted.stored - len(runs)) / workers) * timed.derive_seconds
        checkpoints = len(runs) if spec.keeps_last_checkpoint else min(len(runs), workers)
        parameters = (counted.stored + _CHECKPOINT_COPIES * checkpoints) * timed.policy_bytes
    return replace(
        counts,
        prompt_tokens=round(counts.responses * trial.prompt_tokens),
        response_tokens=min(counts.max_response_tokens, round(counts.responses * trial.response_tokens)),
        disk_bytes=round(parameters + (sampled_first + evaluated) * trial.response_bytes),
        hours=seconds / 3600,
        timed_steps=timed.steps if timed else 0,
    )
