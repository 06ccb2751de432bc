"""Fits PALM's pods to the rules of a Portfolio's namespace, and keeps what dry runs found there between passes."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from palm_engine.spec import PortfolioSpec
from palm_engine.spec.status import Status
from palm_operator.controller.planner import Progress
from palm_operator.controller.settings import Settings
from palm_operator.kube import pods
from palm_operator.kube.api import Api, ApiError
from palm_operator.kube.dry_run import dry_run, pod_of
from palm_operator.kube.objects import Kind, Owner
from palm_operator.kube.snapshot import MAIN, Snapshot
from palm_operator.serving.preflight import Findings, check_serving

# No watch tells of a changed quota or policy. Somebody may be correcting one that refuses, so that is asked more often.
_ASK_AGAIN_SECONDS = 300
_ASK_AGAIN_IF_REFUSED_SECONDS = 10


@dataclass(frozen=True)
class NamespaceRules:
    defaults: pods.Defaults = field(default_factory=pods.Defaults)
    findings: Findings = field(default_factory=Findings)
    asked_about: object = None
    asked_at: float = 0.0

    def allowed(self, progress: Progress, seen: Snapshot) -> Progress:
        """If serving will be refused, the first Job that loads a model waits. Training that has begun goes on."""
        has_begun = progress.durations or progress.evaluating or any(not job.is_light for job in seen.jobs)
        if has_begun or not self.findings.problem:
            return progress
        return replace(progress, due=[task for task in progress.due if task.needs.is_light])

    def shown_in(self, status: Status) -> Status:
        warning = self.findings.warning
        return status.model_copy(update={"warnings": [warning, *status.warnings]}) if warning else status


async def namespace_rules(
    api: Api, seen: Snapshot, spec: PortfolioSpec, progress: Progress, settings: Settings, known: NamespaceRules
) -> NamespaceRules:
    owner = seen.owner
    checks_serving = spec.serving.enabled and spec.serving.dry_run and not progress.outcome
    about = (owner.uid, owner.inherited(), spec, checks_serving)
    patience = _ASK_AGAIN_IF_REFUSED_SECONDS if known.findings.problem or seen.warnings else _ASK_AGAIN_SECONDS
    if about == known.asked_about and (progress.outcome or seen.now - known.asked_at < patience):
        return known
    left_alone, assigns_user = await asyncio.gather(_left_alone(api, owner), _assigns_user(api, owner, spec, settings))
    defaults = fitted(settings.pod_defaults, left_alone, assigns_user)
    findings = Findings()
    if checks_serving:
        pool = progress.total + spec.selection.include_base
        findings = await check_serving(api, owner, spec, replace(settings, pod_defaults=defaults), pool)
    return NamespaceRules(defaults, findings, about, seen.now)


def fitted(defaults: pods.Defaults, left_alone: set[str] | None, assigns_user: bool) -> pods.Defaults:
    """`left_alone` are the resources that get no default request; None for all of them."""

    def kept(requests: Mapping[str, str]) -> dict[str, str]:
        return {} if left_alone is None else {name: requests[name] for name in requests if name not in left_alone}

    return pods.Defaults(kept(defaults.with_gpus), kept(defaults.without_gpus), fixed_user=not assigns_user)


async def _left_alone(api: Api, owner: Owner) -> set[str] | None:
    """A request of PALM's would replace a LimitRange's default, and might be above its limit.

    Kueue puts all work of a namespace into its LocalQueue named default, and admits none that requests a resource for
    which the queue has no quota.
    """
    try:
        if await api.get(Kind.LocalQueue, owner.namespace, "default"):
            return None
        ranges = await api.find(Kind.LimitRange, owner.namespace, lambda item: item["spec"].get("limits") or [])
    except ApiError as error:
        if error.category != "Refused":
            raise
        # The operator's role is the administrator's own, and dates from before these two were read.
        return None
    rules = [rule for limits in ranges for limit in limits for rule in limit.values() if isinstance(rule, dict)]
    return {name for rule in rules for name in rule}


async def _assigns_user(api: Api, owner: Owner, spec: PortfolioSpec, settings: Settings) -> bool:
    """Whether the namespace refuses PALM's uid and admits a pod that names none, as OpenShift does."""

    async def refusal(fixed_user: bool) -> str:
        main = pods.container(MAIN, settings.router_image, settings.pull_policy, ["true"])
        metadata = {group: dict(values) for group, values in owner.for_pods.items()}
        metadata["labels"] = metadata.get("labels", {}) | owner.labels("worker")
        defaults = settings.pod_defaults._replace(fixed_user=fixed_user)
        template = pods.template(spec.jobs.pod, metadata, main, 0, defaults)
        return (await dry_run(api, pod_of(owner, template))).refusal

    with_ours = await refusal(fixed_user=True)
    # Another refusal without the uid means that this one was about the uid. A quota's message changes by itself.
    return bool(with_ours) and "quota" not in with_ours and await refusal(fixed_user=False) != with_ours
