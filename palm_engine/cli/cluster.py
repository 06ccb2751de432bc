"""Reads a cluster's Portfolio through kubectl, and so with the user's own context, plug-ins and rights."""

import json
import re
import shutil
import subprocess
from typing import Any

from palm_engine.core.errors import InputError, RunError
from palm_engine.plan import Plan, plan
from palm_engine.records.ledger import Ledger
from palm_engine.records.release import Identity
from palm_engine.records.shards import ledger_in
from palm_engine.spec import GROUP, PLURAL, PortfolioSpec, parse_stored_spec
from palm_engine.spec.portfolio import NAME_PATTERN

Object = dict[str, Any]

_TIMEOUT_SECONDS = 120


def read_portfolio(name: str, namespace: str | None, context: str | None) -> tuple[Object, PortfolioSpec, Ledger]:
    portfolio = read_object(name, namespace, context)
    return portfolio, parse_stored_spec(portfolio), read_ledger(portfolio, context)


def read_object(name: str, namespace: str | None, context: str | None) -> Object:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(f"{name!r} is not a Portfolio's name; 'kubectl get portfolios' lists them")
    found = _get([f"{PLURAL}.{GROUP}", name, "--ignore-not-found"], namespace, context)
    if not found:
        place = f"namespace {namespace}" if namespace else "the current namespace"
        raise InputError(f"there is no Portfolio {name} in {place}; 'kubectl get portfolios -A' lists them")
    return found


def read_ledger(portfolio: Object, context: str | None) -> Ledger:
    metadata = portfolio["metadata"]
    selector = f"--selector={GROUP}/portfolio={metadata['name']},app.kubernetes.io/component=ledger"
    listed = _get(["configmaps", selector], metadata["namespace"], context).get("items", [])
    # An earlier Portfolio of this name may have left its own.
    own = [c for c in listed if any(o["uid"] == metadata["uid"] for o in c["metadata"].get("ownerReferences", []))]
    return ledger_in(own)


def plan_of(portfolio: Object, spec: PortfolioSpec, ledger: Ledger) -> Plan:
    """The plan that the operator has, which depends on the refresh annotation too."""
    refresh = portfolio["metadata"].get("annotations", {}).get(f"{GROUP}/refresh", "")
    return plan(spec, ledger, refresh, identity_of(portfolio))


def identity_of(portfolio: Object) -> Identity:
    return Identity(name=portfolio["metadata"]["name"], namespace=portfolio["metadata"]["namespace"])


def _get(words: list[str], namespace: str | None, context: str | None) -> Object:
    if not (kubectl := shutil.which("kubectl")):
        raise RunError("MissingTool", "reading a cluster needs kubectl; install it, or put it on PATH")
    scope = [f"--{option}={value}" for option, value in (("namespace", namespace), ("context", context)) if value]
    command = [kubectl, "get", *words, *scope, "--output=json"]
    try:
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", errors="replace", timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise RunError("ClusterUnreachable", f"kubectl got no answer in {_TIMEOUT_SECONDS} s") from None
    if done.returncode:
        complaint = done.stderr.strip().rpartition("\n")[2]
        if "have a resource type" in complaint:
            raise RunError("NotInstalled", "this cluster knows no Portfolios; install PALM's chart, or give --context")
        raise RunError("KubectlFailed", f"kubectl: {complaint}")
    return dict(json.loads(done.stdout)) if done.stdout.strip() else {}
