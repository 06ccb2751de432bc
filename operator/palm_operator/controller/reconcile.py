"""One pass over one Portfolio: list its objects, plan, save the ledger, act, write the status."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import aiohttp

from palm_engine.core.errors import InputError, RunError
from palm_engine.records.release import Identity
from palm_engine.records.shards import Head
from palm_engine.spec import PortfolioSpec
from palm_engine.spec.status import Status
from palm_engine.training.layout import Layout
from palm_operator.controller import ledgers
from palm_operator.controller.admission import admit
from palm_operator.controller.demand import serving_part
from palm_operator.controller.history import History
from palm_operator.controller.ledgers import Saved
from palm_operator.controller.listing import take_snapshot, with_warnings
from palm_operator.controller.namespace import NamespaceRules, namespace_rules
from palm_operator.controller.planner import Planner, PlanRequest, Progress, unreadable
from palm_operator.controller.settings import Settings
from palm_operator.kube.actions import Adopt, carry_out
from palm_operator.kube.api import Api, ApiError
from palm_operator.kube.events import event_manifest, events_between
from palm_operator.kube.metadata import metadata_actions
from palm_operator.kube.objects import REFRESH, RETRY, Key, Kind, Object, Owner, Problem
from palm_operator.kube.snapshot import Job, Snapshot
from palm_operator.kube.tolerations import toleration_actions
from palm_operator.serving.rollout import beside_what_is_routed, serving_actions
from palm_operator.serving.routers import asleep_policies
from palm_operator.serving.scaling import scaling_actions
from palm_operator.status import metrics
from palm_operator.status.conditions import blocked, describe, status_of
from palm_operator.status.stalls import PATIENCE_SECONDS, queued, starting
from palm_operator.status.steps import training_pods
from palm_operator.tasks.dispatch import job_actions, keep_until_read, make_room
from palm_operator.tasks.results import collect, lingering, repeated_stops

# Helm and Flux give up on a Portfolio that is Stalled, so errors that often pass are not shown at once.
_HICCUP_SECONDS = 15


@dataclass
class ReconcileCache:
    """Kept between passes to save work. No result is lost with it."""

    saved: Saved = field(default_factory=Saved)
    planned_from: object = None
    progress: Progress | None = None
    history: History = field(default_factory=History)
    rules: NamespaceRules = field(default_factory=NamespaceRules)
    scaling: Snapshot | None = None
    """What the last pass saw of the servers, if they scale to zero."""
    failing_since: float | None = None
    quiet_since: float = 0.0
    """When the events last had nothing to say about the pods that are late."""

    def is_done_with(self, job: Job) -> bool:
        """Whether its success is saved, and none of its tasks waits for its name."""
        if job.ending != "Complete" or job.uid not in self.saved.head.counted or not self.progress:
            return False
        return {task.id for task in self.progress.due}.isdisjoint(job.tasks)

    @property
    def keeps_failing(self) -> bool:
        return self.failing_since is not None and time.monotonic() - self.failing_since >= _HICCUP_SECONDS


@dataclass(frozen=True)
class Reconciler:
    api: Api
    http: aiohttp.ClientSession
    planner: Planner
    settings: Settings
    series: metrics.Portfolios

    async def reconcile(self, key: Key, cache: ReconcileCache) -> float | None:
        """Seconds until the next reconcile, if no event comes first; None once the Portfolio is gone."""
        cache.scaling, history = None, cache.history.copy()
        if not (found := await take_snapshot(self.api, self.http, key, cache.saved)):
            self.series.forget(key)
            return None
        portfolio, seen, cache.saved = found
        if seen.orphans:
            await asyncio.gather(*(Adopt(child).send(self.api, seen.owner) for child in seen.orphans))
            return 0.0
        seen, cache.quiet_since = await with_warnings(self.api, seen, cache.quiet_since)
        self.series.show_training(key, training_pods(seen))
        try:
            spec = admit(portfolio)
            progress = await self._plan_and_save(portfolio, history.added_to(seen), spec, cache)
            progress = replace(progress, lineup=beside_what_is_routed(progress.lineup, seen, spec))
            cache.history.forget(history, seen, cache.saved.head)
            is_ahead = any(task.kind in ("calibrate", "train") for task in progress.due)
            if spec.trains and progress.total > len(spec.policies) and is_ahead:
                # Refuses runs that could not start, before any Job takes a GPU.
                Layout.as_asked(spec.jobs).micro_batches(spec)
            cache.rules = rules = await namespace_rules(self.api, seen, spec, progress, self.settings, cache.rules)
            settings = replace(self.settings, pod_defaults=rules.defaults)
            rollout = serving_actions(seen, spec, progress.lineup, settings)
        except (InputError, RunError) as error:
            problem = Problem(error.reason if isinstance(error, RunError) else "InvalidSpec", str(error))
            await self._scale(seen, None, cache)
            await self._publish(portfolio, blocked(portfolio, problem, seen.now, seen), cache)
            return self.settings.resync_seconds

        # The policy may refuse this, and the watches then tell how the Job ended.
        await carry_out(self.api, seen.owner, keep_until_read(seen))
        # A refusal in one of these holds up neither of the others.
        jobs = job_actions(seen, spec, rules.allowed(progress, seen), cache.saved.head, settings)
        upkeep = (toleration_actions(seen, spec), metadata_actions(seen))
        groups = (jobs, rollout.actions, *upkeep, ledgers.unused_shards(seen, cache.saved.head))
        errors = [failed for group in groups if (failed := await carry_out(self.api, seen.owner, group))]
        if spec.serving.enabled and (failed := await self._scale(seen, spec, cache)):
            errors.append(failed)
        if any("count/jobs.batch" in str(error) for error in errors) and (room := make_room(seen)):
            await carry_out(self.api, seen.owner, room)
            return 1.0

        refusal = next((error for error in errors if error.category == "Refused"), None)
        if errors and cache.keeps_failing:
            refusal = refusal or next((error for error in errors if error.category != "Conflict"), None)
        if refusal or not errors:
            head, changes = cache.saved.head, [*jobs, *rollout.actions]
            stall = refusal.problem if refusal else rules.findings.problem
            stall = stall or repeated_stops(seen, head, {task.id for task in progress.due})
            status = describe(portfolio, seen, spec, progress, rollout, head.gpu_seconds, stall, changes)
            await self._publish(portfolio, rules.shown_in(status), cache)
        if errors:
            raise AlreadyReported(refusal or errors[0])
        return self._requeue_after(seen, status, cache.saved.head)

    async def report(self, key: Key, problem: Problem, cache: ReconcileCache) -> None:
        """Show why a pass broke off, if the API server lets us."""
        with suppress(ApiError):
            if portfolio := await self.api.get(Kind.Portfolio, *key):
                await self._publish(portfolio, blocked(portfolio, problem, time.time()), cache)

    async def _scale(self, seen: Snapshot, spec: PortfolioSpec | None, cache: ReconcileCache) -> ApiError | None:
        """Also without a valid spec: what is routed goes on serving, and so must wake."""
        failed = await carry_out(self.api, seen.owner, scaling_actions(seen, spec.serving.replicas if spec else None))
        if not failed and (asleep_policies(seen) or (spec and spec.serving.scale_to_zero)):
            cache.scaling = serving_part(seen)
        return failed

    async def _plan_and_save(
        self, portfolio: Object, seen: Snapshot, spec: PortfolioSpec, cache: ReconcileCache
    ) -> Progress:
        saved, metadata = cache.saved, portfolio["metadata"]
        if saved.damage:
            raise RunError(*unreadable(saved.damage))
        annotations = metadata.get("annotations", {})
        collected = collect(seen, saved.head, annotations.get(RETRY, ""))
        asked = (metadata["uid"], metadata["generation"], refresh := annotations.get(REFRESH, ""))
        progress, pieces = cache.progress, saved.pieces
        is_adopted = saved.head.owner not in ("", seen.owner.uid)
        if (
            progress is None
            or is_adopted
            or collected.reports
            or collected.retry
            or cache.planned_from != (asked, pieces)
        ):
            with metrics.PLAN_SECONDS.time():
                identity = Identity(name=seen.owner.name, namespace=seen.owner.namespace)
                request = PlanRequest(spec, pieces, collected.reports, collected.retry, refresh, is_adopted, identity)
                answer = await self.planner.ask(request)
            if isinstance(answer, Problem):
                raise RunError(*answer)
            progress, pieces = answer
        head = collected.head.model_copy(update={"store": progress.store, "owner": seen.owner.uid})
        cache.saved = await ledgers.save(self.api, seen.owner, saved, head, pieces)
        cache.progress, cache.planned_from = progress, (asked, pieces)
        return progress

    async def _publish(self, portfolio: Object, status: Status, cache: ReconcileCache) -> None:
        metadata, before = portfolio["metadata"], status_of(portfolio)
        owner = Owner(metadata["namespace"], metadata["name"], metadata["uid"])
        self.series.show(Key(owner.namespace, owner.name), status, cache.progress.durations if cache.progress else [])
        if status == before:
            return
        patch = [
            {"op": "replace", "path": "/metadata/resourceVersion", "value": metadata["resourceVersion"]},
            {"op": "add", "path": "/status", "value": status.model_dump(mode="json", exclude_none=True)},
        ]
        path = f"{Kind.Portfolio.path(owner.namespace, owner.name)}/status"
        # In an upgrade, the CRD may not yet know every field.
        await self.api.write("PATCH", path, patch, "application/json-patch+json", fieldValidation="Ignore")
        for event in events_between(before, status):
            with suppress(ApiError):
                manifest = event_manifest(owner, event, self.settings.instance, time.time())
                await self.api.write("POST", Kind.Event.path(owner.namespace), manifest)

    def _requeue_after(self, seen: Snapshot, status: Status, head: Head) -> float:
        """No watch tells of a router's routes, of events or of time passing."""
        holding = {condition.type for condition in status.conditions if condition.status == "True"}
        is_deferring = any(until > seen.now for _, until in head.deferred.values())
        if "Stalled" in holding:
            wait = 15.0
        elif status.phase == "Deploying":
            wait = 1.0 if status.reason == status.phase else PATIENCE_SECONDS
        elif starting(seen) or lingering(seen) or is_deferring or (seen.routes and "Available" not in holding):
            wait = PATIENCE_SECONDS
        elif queued(seen):
            wait = 15.0
        else:
            wait = self.settings.resync_seconds
        return min(wait, self.settings.resync_seconds)


class AlreadyReported(Exception):
    """A request failed, and the status already says all that there is to say."""

    def __init__(self, error: ApiError) -> None:
        super().__init__(str(error))
        self.error = error
