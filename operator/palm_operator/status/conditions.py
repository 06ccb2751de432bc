"""A Portfolio's status, from the plan and what was observed."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import NamedTuple

from pydantic import ValidationError

from palm_engine.records.outcome import Outcome
from palm_engine.records.standing import Hold, Standing
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.status import (
    Condition,
    FailedRun,
    Gains,
    Gaps,
    Phase,
    Releases,
    RunCounts,
    Status,
    Survivor,
    Verdict,
)
from palm_engine.tasks import Make, Needs
from palm_operator.controller.planner import Progress
from palm_operator.kube.actions import Action
from palm_operator.kube.events import FROM_CALIBRATION
from palm_operator.kube.objects import CHANGED, Object, Problem, seconds, timestamp
from palm_operator.kube.snapshot import Snapshot
from palm_operator.serving.rollout import (
    DRAIN_LIMIT_SECONDS,
    ServingRollout,
    answering_policies,
    is_available,
    silent_routers,
)
from palm_operator.serving.routers import asleep_policies, routes_digest
from palm_operator.status.stalls import find_stall, find_wait, queued, untouched

CONDITIONS = ("Ready", "Selected", "Available", "Stalled", "Degraded", "ReleaseHeld")

_LISTED = 10
_SURVIVORS_LISTED = 64
_TEXT_LENGTH = 1000


class _State(NamedTuple):
    holds: bool
    reason: str
    message: str = ""


def status_of(portfolio: Object) -> Status:
    try:
        return Status.model_validate(portfolio.get("status") or {})
    except ValidationError:
        return Status()


def describe(
    portfolio: Object,
    seen: Snapshot,
    spec: PortfolioSpec,
    progress: Progress,
    rollout: ServingRollout,
    gpu_seconds: float,
    refusal: Problem | None = None,
    actions: Iterable[Action] = (),
) -> Status:
    """`refusal` is why `actions`, the changes since `seen`, could not all be made."""
    outcome, lineup = progress.outcome, progress.lineup
    # Nothing is decided while the comparison goes on.
    hold = None if lineup.waiting and lineup.standing.hold and not lineup.standing.hold.review else lineup.standing.hold
    phase, message = _phase(seen, spec, progress, rollout)
    before, deadline, rest = status_of(portfolio), spec.progress_deadline_seconds, untouched(seen, actions)
    stall = refusal or _plan_failure(progress) or find_stall(rest, deadline)
    if not (stall or rollout.changes_servers):
        stall = _serving_stall(rest, before, rollout, deadline)
    problem = stall or find_wait(rest) or _unreachable_router(seen)
    is_done = phase in ("Serving", "Selected")
    states = {
        "Ready": _State(is_done, problem.reason if problem and not is_done else phase, message),
        "Selected": _State(True, "Selected", progress.message) if outcome else _State(False, phase, message),
        "Available": _available(seen),
        "Stalled": _State(True, *stall) if stall else _State(False, "NoProblem"),
        "Degraded": _degraded(spec, progress),
        "ReleaseHeld": _State(True, hold.reason, str(hold)) if hold else _State(False, "NotHeld"),
    }
    if problem and not is_done:
        states["Ready"] = _State(False, *problem)
    runs = _counts(seen, progress)
    status = Status(
        verdict=_verdict(progress),
        phase=phase,
        reason=stall.reason if stall else states["Ready"].reason,
        message=_cut(states["Ready"].message),
        observed_generation=portfolio["metadata"]["generation"],
        trained=f"{runs.finished}/{runs.total}",
        endpoint=f"{seen.owner.address(seen.owner.name)}/v1" if seen.routes and spec.serving.enabled else None,
        runs=runs,
        estimate=_cut(progress.estimate) or None,
        failures=[
            FailedRun(
                id=run.id,
                label=run.label(spec.objective_names),
                weight=run.task.weight,
                reason=run.failure.reason,
                message=_cut(run.failure.message),
            )
            for run in progress.failures[:_LISTED]
            if run.failure
        ],
        gpu_seconds=round(gpu_seconds),
        warnings=[_cut(FROM_CALIBRATION + warning) for warning in progress.warnings[: _LISTED - 1]],
        conditions=_conditions(portfolio, states, seen.now),
    )
    status = _with_releases(status, before, lineup.standing, hold, bool(rollout.waiting))
    if outcome and lineup.serving and lineup.serving.number != lineup.current:
        outcome = lineup.serving.outcome
    return _with_outcome(status, outcome, rollout, seen) if outcome else status


def blocked(portfolio: Object, problem: Problem, now: float, seen: Snapshot | None = None) -> Status:
    """The last status, with why nothing newer can be said. What was Ready stays so, unless its spec has changed."""
    previous, generation = status_of(portfolio), portfolio["metadata"]["generation"]
    states = {"Stalled": _State(True, *problem)}
    update: Object = {"reason": problem.reason, "message": _cut(problem.message), "observed_generation": generation}
    if seen:
        states["Available"] = _available(seen)
    ready = next((condition for condition in previous.conditions if condition.type == "Ready"), None)
    if seen or not ready or ready.observed_generation != generation:
        states["Ready"] = _State(False, *problem)
        update["phase"] = "Invalid" if problem.reason == "InvalidSpec" else "Failed"
    return previous.model_copy(update={**update, "conditions": _conditions(portfolio, states, now)})


def _phase(seen: Snapshot, spec: PortfolioSpec, progress: Progress, rollout: ServingRollout) -> tuple[Phase, str]:
    lineup, is_served = progress.lineup, spec.serving.enabled
    if progress.outcome:
        if lineup.problem:
            return "Failed", lineup.problem.message
        if is_served and rollout.waiting:
            return "Deploying", rollout.waiting
        if lineup.waiting:
            is_brief = all(task.needs is Needs.STORE for task in progress.due)
            is_halted = spec.suspend and not is_brief
            return "Deploying" if is_served and is_brief else "Suspended" if is_halted else "Training", lineup.waiting
        if not is_served:
            return "Selected", f"{progress.message}; serving is off"
        if lineup.serving and lineup.serving.number != lineup.current:
            return "Serving", str(lineup.standing.hold or f"Serving release {lineup.serving.number}")
        return "Serving", f"Serving {progress.message}"
    if progress.phase == "Failed":
        return "Failed", progress.message
    if spec.suspend:
        return "Suspended", "spec.suspend is set; runs resume from their checkpoints once it is not"
    held = f"; Jobs that wait to be admitted, as by Kueue: {len(queued(seen))}" if queued(seen) else ""
    return "Preparing" if progress.phase == "Preparing" else "Training", progress.message + held


def _plan_failure(progress: Progress) -> Problem | None:
    if problem := progress.lineup.problem:
        retry = "" if problem.permanent else ". To retry, give the annotation palm.dev/retry a new value."
        return Problem(problem.reason, problem.message.rstrip(".") + retry)
    if progress.phase != "Failed":
        return None
    if not progress.failures:
        return Problem(progress.reason or "NothingToSelect", progress.message)
    return Problem(
        "RunsFailed", f"{progress.message.rstrip('.')}. To retry, give the annotation palm.dev/retry a new value."
    )


def _serving_stall(seen: Snapshot, before: Status, rollout: ServingRollout, deadline: float) -> Problem | None:
    """The pods run, but the portfolio is not served."""
    # One answer that came too late is no stall.
    if (unreachable := _unreachable_router(seen)) and before.reason == unreachable.reason:
        return unreachable
    if not rollout.waiting or not seen.routes or not all(d.rolled_out and d.available for d in seen.deployments):
        return None
    if rollout.waiting in (report.mismatch for report in seen.reports.values() if report.routes == routes_digest(seen)):
        return Problem("ProbeFailed", rollout.waiting)
    since = [seconds(c.last_transition_time) for c in before.conditions if c.type in ("Ready", "Selected")]
    since += [seconds(seen.routes.annotations.get(CHANGED)), *(d.changed for d in seen.deployments)]
    if before.phase == "Deploying" and seen.now - max(since) >= max(deadline, 2 * DRAIN_LIMIT_SECONDS):
        return Problem("RolloutOverdue", f"{rollout.waiting}, for too long; see the router's log and NetworkPolicies")
    return None


def _unreachable_router(seen: Snapshot) -> Problem | None:
    if not (silent := silent_routers(seen)):
        return None
    fix = "let the operator reach port 8000 in this namespace"
    return Problem("RouterUnreachable", f"Pod {silent[0].name} is ready, but does not answer the operator; {fix}")


def _available(seen: Snapshot) -> _State:
    if is_available(seen):
        return _State(True, "Answering", "The router answers for every policy that it routes to")
    if not seen.routes:
        return _State(False, "NotDeployed")
    return _State(False, "NotAnswering", "The router, or a policy that it routes to, does not answer")


def _verdict(progress: Progress) -> Verdict | None:
    if not (verdict := progress.verdict):
        return None
    return Verdict(
        advice=_cut(verdict.opening),
        ready=verdict.is_ready,
        gains=[_cut(str(gain)) for gain in verdict.gains],
        how_sure=verdict.certainty,
        next_step=_cut(str(verdict.next_step)),
    )


def _degraded(spec: PortfolioSpec, progress: Progress) -> _State:
    if progress.failures and (failure := progress.failures[0].failure):
        first = f"{progress.failures[0].label(spec.objective_names)}: {failure.reason}: {failure.message}"
        return _State(
            True, "RunsFailed", f"Runs that failed permanently: {len(progress.failures)}. The first is {first}"
        )
    if collapsed := [policy for policy in (progress.outcome.portfolio if progress.outcome else []) if policy.collapse]:
        return _State(True, "SurvivorCollapsed", "; ".join(f"{p.label} ({p.id}): {p.collapse}" for p in collapsed))
    return _State(False, "NoProblem")


def _counts(seen: Snapshot, progress: Progress) -> RunCounts:
    """The steps before the runs are not runs."""
    making = [task for task in progress.due if isinstance(task, Make)]
    # A Job of the first release is named after the evaluation that it ends with.
    training = {name for task in making for name in (task.id, task.result)}
    active = [job for job in seen.jobs if not (job.ending or job.suspended or job.deleted)]
    running = sum(task in training for job in active for task in job.tasks)
    failed = sum(run.task.kind == "evaluate" for run in progress.failures)
    finished, evaluating = len(progress.durations), progress.evaluating
    pending = max(0, progress.total - finished - running - evaluating - failed)
    return RunCounts(
        total=progress.total, finished=finished, running=running, evaluating=evaluating, pending=pending, failed=failed
    )


def _with_releases(status: Status, before: Status, standing: Standing, hold: Hold | None, is_moving: bool) -> Status:
    """Until the routes have moved, those that served still do."""
    if not standing.newest:
        return status
    served = Releases(serving=standing.serving, canary=standing.canary, canary_percent=standing.percent or None)
    served = (before.releases or Releases()) if is_moving else served
    releases = served.model_copy(update={"held": hold.release if hold else None, "newest": standing.newest})
    others = [f"{releases.canary} at {releases.canary_percent or 0:g}%"] * bool(releases.canary)
    others += [f"{releases.held} held"] * bool(releases.held)
    text = f"{releases.serving} ({', '.join(others)})" if others else str(releases.serving)
    return status.model_copy(update={"release": text if releases.serving else None, "releases": releases})


def _with_outcome(status: Status, outcome: Outcome, rollout: ServingRollout, seen: Snapshot) -> Status:
    answering, asleep, endpoints = answering_policies(seen), asleep_policies(seen), rollout.endpoints
    warnings = [*filter(None, [rollout.warning]), *outcome.warnings]
    listed = {policy.id for policy in sorted(outcome.portfolio, key=lambda policy: -policy.share)[:_SURVIVORS_LISTED]}
    survivors = [
        Survivor(
            id=policy.id,
            name=policy.name,
            weight=policy.weight,
            rewards={n: _short(r) for n, r in zip(outcome.objectives, policy.measurement.rewards, strict=True)},
            kl=None if policy.measurement.kl is None else _short(policy.measurement.kl),
            share=_short(policy.share),
            collapse=policy.collapse,
            endpoint=endpoints.get(policy.id),
            ready=policy.id in answering and policy.id in endpoints,
            asleep=policy.id in asleep and policy.id in endpoints,
        )
        for policy in outcome.portfolio
        if policy.id in listed
    ]
    pool, certified = outcome.pool_gap, outcome.certified_gap
    estimates = outcome.estimates
    bound = estimates.bound if estimates else None
    gaps = Gaps(
        delta_bound=bound.delta if bound else None,
        confidence=bound.confidence if bound else None,
        prompts=bound.prompts if bound else None,
        target=bound.target if bound else None,
        prompts_needed=bound.prompts_needed if bound else None,
        pool_epsilon=_short(pool.epsilon),
        pool_delta=_short(pool.delta),
        worst_weight=[_short(share) for share in pool.worst_weight],
        proven=outcome.proven,
        certified_epsilon=_short(certified.epsilon) if certified else None,
        certified_delta=_short(certified.delta) if certified else None,
        certified_is_estimate=outcome.certified_is_estimate,
        contradiction=_short(outcome.contradiction),
        by_size=[_short(best.epsilon) for best in outcome.gap_by_size[:_SURVIVORS_LISTED]],
    )
    update = {
        "policies": len(outcome.survivors),
        "bound": bound.rounded_up if bound else None,
        "gap": f"{pool.epsilon:.3f}",
        "survivors": survivors,
        "gaps": gaps,
        "gains": Gains.model_validate(asdict(estimates)) if estimates and estimates.best_single else None,
        "perplexity": _short(outcome.perplexity),
        "stop_reason": outcome.stop_reason,
        "warnings": [_cut(warning) for warning in warnings[:_LISTED]],
    }
    return status.model_copy(update=update)


def _conditions(portfolio: Object, states: dict[str, _State], now: float) -> list[Condition]:
    """Those without a state stay as they were, with the generation that they were about."""
    conditions = {condition.type: condition for condition in status_of(portfolio).conditions}
    for name, state in states.items():
        before = conditions.get(name)
        unchanged = before if before and before.status == str(state.holds) else None
        conditions[name] = Condition(
            type=name,
            status="True" if state.holds else "False",
            reason=state.reason,
            message=_cut(state.message),
            observed_generation=portfolio["metadata"]["generation"],
            last_transition_time=unchanged.last_transition_time if unchanged else timestamp(now),
        )
    return [conditions[name] for name in CONDITIONS if name in conditions]


def _short(number: float) -> float:
    return float(f"{number:.6g}")


def _cut(text: str) -> str:
    return text if len(text) <= _TEXT_LENGTH else f"{text[: _TEXT_LENGTH - 200]} … {text[-190:]}"
