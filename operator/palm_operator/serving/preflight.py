"""Finds out before training whether the namespace's quotas and policies will admit the model servers and the router."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

from palm_engine.records.reports import Artifact
from palm_engine.serving.vllm import Server
from palm_engine.spec import PortfolioSpec
from palm_operator.controller.settings import Settings
from palm_operator.kube.api import Api, ApiError
from palm_operator.kube.dry_run import Answer, dry_run, pod_of
from palm_operator.kube.objects import Kind, Object, Owner, Problem
from palm_operator.kube.quotas import excesses
from palm_operator.serving import servers

_SERVER, _ROUTER = "a model server", "the router"
_POD_FIELDS = {_SERVER: "serving.pod", _ROUTER: "serving.router.pod"}
_REFUSAL_LENGTH = 330


@dataclass(frozen=True)
class Findings:
    problem: Problem | None = None
    """What will be refused, however few policies survive."""
    warning: str = ""


async def check_serving(api: Api, owner: Owner, spec: PortfolioSpec, settings: Settings, pool: int) -> Findings:
    """`pool` is the number of policies that the survivors will be chosen from."""
    wanted = _manifests(owner, spec, settings)
    answers = await asyncio.gather(*(dry_run(api, manifest) for _, manifest in wanted))
    quotas: list[Object] = []
    try:
        quotas = await api.find(Kind.ResourceQuota, owner.namespace, lambda quota: quota)
    except ApiError as error:
        answers.append(Answer({}, unknown=str(error)))
    # Hosted policies need no server, and those that only prompt the base model share one.
    serverless = [policy for policy in spec.policies if not policy.model]
    pool -= len(serverless) - any(not policy.endpoint for policy in serverless)
    return judge(spec, pool, [part for part, _ in wanted], answers, quotas)


def judge(spec: PortfolioSpec, pool: int, parts: list[str], answers: list[Answer], quotas: list[Object]) -> Findings:
    """`parts` says for each answer whether it is about a model server or the router."""
    serving, answered = spec.serving, list(zip(parts, answers, strict=False))
    replicas = {_SERVER: serving.replicas or 1, _ROUTER: serving.router.replicas or 1}

    def over_quota(server_count: int) -> str:
        def count(part: str, item: Object) -> int:
            return (server_count if part == _SERVER else 1) * (replicas[part] if item["kind"] == "Pod" else 1)

        # A manifest that was not admitted may hold a quantity that cannot be read.
        with suppress(ValueError, ArithmeticError):
            return "; ".join(excesses(quotas, [(a.admitted, count(part, a.admitted)) for part, a in answered]))
        return ""

    # A policy often refuses both the Deployment and its pod, so one refusal of each part is enough.
    refused = {part: answer for part, answer in reversed(answered) if answer.refusal}
    causes = [
        f"The {answer.admitted['kind']} of {part} ({_POD_FIELDS[part]}): {answer.refusal[:_REFUSAL_LENGTH]}"
        for part in _POD_FIELDS
        if (answer := refused.get(part))
    ]
    if not causes and (excess := over_quota(1)):
        causes = [f"For {'one model server and ' if _SERVER in parts else ''}the router, {excess}"]
    if causes:
        message = f"A dry run shows that serving will be refused. {'. '.join(causes)}"
        return Findings(Problem("ServingRefused", f"{message}. To skip this check, set serving.dryRun: false"))
    most = 1 if serving.mode == "shared" else min(pool, spec.selection.max_policies or pool)
    if most > 1 and over_quota(most):
        fitting = next(count for count in range(1, most) if over_quota(count + 1))
        advice = f"Raise the quota, or set selection.maxPolicies to {fitting}"
        return Findings(warning=f"If {fitting + 1} policies survive, {over_quota(fitting + 1)}. {advice}")
    unknown = next((answer.unknown for answer in answers if answer.unknown), "")
    return Findings(warning=unknown and f"The dry run of serving is incomplete: {unknown[:_REFUSAL_LENGTH]}")


def _manifests(owner: Owner, spec: PortfolioSpec, settings: Settings) -> list[tuple[str, Object]]:
    """The survivors are not known yet. Their servers will differ from this one only in names and paths."""
    model = Artifact(format="full", location="policies/dry-run/model")
    wanted = {}
    if spec.has_model:
        server = Server("0" * 10, ("dry-run",), model, {}, model, spec.model.trust_remote_code)
        vllm = servers.server_deployment(owner, spec, server, settings)
        wanted[_SERVER] = [vllm, pod_of(owner, vllm["spec"]["template"]), servers.server_service(owner, server)]
    router = servers.router_deployment(owner, spec, settings)
    wanted[_ROUTER] = [router, pod_of(owner, router["spec"]["template"]), servers.router_service(owner)]
    if spec.serving.network_policy:
        wanted[_ROUTER].append(servers.network_policy(owner))
    return [(part, manifest) for part, manifests in wanted.items() for manifest in manifests]
