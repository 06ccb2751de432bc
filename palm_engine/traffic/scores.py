"""Scores a sample of logged answers with their release's own rewards, beside what its evaluation measured."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Literal

from scipy.special import stdtrit

from palm_engine.core.digests import digest
from palm_engine.inputs.prompts import Prompt, stored_prompts
from palm_engine.inputs.prompts.options import Options
from palm_engine.records.outcome import Policy
from palm_engine.releases.served import Served
from palm_engine.rewards import Batch, load_rewards, needs_answers, needs_columns
from palm_engine.spec import Objective
from palm_engine.store.workspace import Workspace
from palm_engine.traffic.entries import LoggedAnswer
from palm_engine.traffic.prompts import prompt_of

FEWEST_ANSWERS = 20

# As the three APIs word them. An answer that ends otherwise was cut off, or calls a tool.
_WHOLE = ("stop", "end_turn", "stop_sequence", "completed")
_TRUNCATED = ("length", "max_tokens", "incomplete")


@dataclass(frozen=True)
class Score:
    policy: str
    name: str
    objective: str
    answers: int
    evaluated: float
    logged: float
    low: float | None
    """Of `logged - evaluated`. All of a release's intervals hold at once, 95 times in 100."""
    high: float | None
    verdict: Literal["worse", "better", "no clear change", "too few"]


@dataclass(frozen=True)
class Scores:
    release: int
    scores: list[Score] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was not scored, or may explain a change."""


class AnswerSample:
    """For each release and policy, finished answers to a few different prompts. Their hashes choose them."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: defaultdict[int, defaultdict[str, dict[str, LoggedAnswer]]] = defaultdict(lambda: defaultdict(dict))
        self._last_seen: dict[int, float] = {}

    def add(self, entry: LoggedAnswer) -> None:
        if not (self._size and entry.release and entry.finish in _WHOLE + _TRUNCATED):
            return
        self._last_seen[entry.release] = max(entry.time, self._last_seen.get(entry.release, 0.0))
        # A canary's policy may have been served under an id of its own.
        kept = self._kept[entry.release][entry.policy.removesuffix(f".r{entry.release}")]
        kept[digest(entry.request)] = entry
        if len(kept) > self._size:
            del kept[max(kept)]

    def latest(self, count: int) -> dict[int, dict[str, list[LoggedAnswer]]]:
        """By policy, for the releases that answered last."""
        numbers = sorted(sorted(self._last_seen, key=self._last_seen.__getitem__)[-count:])
        return {n: {policy: list(kept.values()) for policy, kept in self._kept[n].items()} for n in numbers}


def score(release: Served, answers: Mapping[str, list[LoggedAnswer]], workspace: Workspace) -> Scores:
    assert release.number
    spec, found = release.spec, Scores(release.number)
    evaluated = stored_prompts(workspace.store, release.sources.evaluation_prompts)
    has_references = any(prompt.answer is not None or len(prompt.columns or ()) > 1 for prompt in evaluated)
    scorable = [at for at, objective in enumerate(spec.objectives) if _can_score(objective, has_references)]
    if others := [objective.name for at, objective in enumerate(spec.objectives) if at not in scorable]:
        found.notes.append(f"Not scored, as live requests have no reference answers or columns: {', '.join(others)}.")
    rewards = load_rewards(workspace, release.sources) if scorable else []
    limit = spec.evaluation.max_tokens or spec.training.max_tokens
    options = Options.of(spec.prompts, needs_columns(spec))
    policies = [policy for policy in release.outcome.portfolio if policy.id in answers]
    for policy in policies:
        pairs = [(prompt, entry) for entry in answers[policy.id] if (prompt := prompt_of(entry.request, options))]
        batch = _batch(pairs, policy, limit)
        if longer := sum(len(tokens) > limit for tokens in batch.token_ids):
            found.notes.append(
                f"{longer} of {len(batch)} answers of {policy.label} are longer than the {limit} tokens that its "
                "evaluation allowed, which alone can change their scores."
            )
        for at in scorable:
            if logged := [each for each in rewards[at](batch) if not math.isnan(each)]:
                found.scores.append(_compared(release, policy, at, logged, len(policies) * len(scorable)))
    return found


def _can_score(objective: Objective, has_references: bool) -> bool:
    """The user's own code and services do not say what they read."""
    return not (needs_answers(objective) or (has_references and (objective.python or objective.http)))


def _batch(pairs: list[tuple[Prompt, LoggedAnswer]], policy: Policy, limit: int) -> Batch:
    truncated = [entry.finish in _TRUNCATED for _, entry in pairs]
    # vLLM counts the token that ends an answer, and the evaluation does not.
    counts = [
        entry.completion_tokens and entry.completion_tokens - (not (is_cut or policy.endpoint))
        for (_, entry), is_cut in zip(pairs, truncated, strict=True)
    ]
    return Batch.of_texts([pair[0] for pair in pairs], [pair[1].answer for pair in pairs], counts, truncated, limit)


def _compared(release: Served, policy: Policy, at: int, logged: list[float], comparisons: int) -> Score:
    outcome, measured, count = release.outcome, policy.measurement, len(logged)
    known = (policy.id, policy.label, outcome.objectives[at], count, measured.rewards[at], fmean(logged))
    if count < FEWEST_ANSWERS:
        return Score(*known, None, None, "too few")
    change = fmean(logged) - measured.rewards[at]
    error = math.hypot(stdev(logged) / math.sqrt(count), measured.errors[at])
    freedom = max(1, min(count, release.sources.evaluation_count) - 1)
    # The evaluation's means are stored to nine digits.
    reach = float(stdtrit(freedom, 1 - 0.025 / comparisons)) * error + 1e-6 * abs(measured.rewards[at])
    if abs(change) <= reach:
        return Score(*known, change - reach, change + reach, "no clear change")
    return Score(*known, change - reach, change + reach, "worse" if (change > 0) == outcome.minimized[at] else "better")
