"""Small observations for the operator's pure functions, and a short way to read their actions."""

from dataclasses import replace

from palm_engine.plan import plan
from palm_engine.records import shards
from palm_engine.records.ledger import Ledger
from palm_engine.records.standing import Standing
from palm_engine.releases.served import Lineup, Served
from palm_engine.spec import parse_spec
from palm_operator.controller.planner import PlanRequest, answer
from palm_operator.controller.settings import Settings
from palm_operator.kube import objects
from palm_operator.kube.actions import Apply, Create
from palm_operator.kube.objects import Kind, Owner
from palm_operator.kube.snapshot import Child, ConfigMap, Deployment, Job, Pod, Snapshot
from palm_operator.tasks import jobs
from tests.manifests import spec_document
from tests.plans import pins, report_for

OWNER = Owner("research", "demo", "uid-of-demo")
SETTINGS = Settings("trainer:1", "router:1", "vllm:1", started=500)
NOW = 1000.0
THREE = {"strategy": "list", "weights": [[1, 0], [1, 1], [0, 1]]}


def spec_with(**sections):
    return parse_spec(spec_document(search=THREE) | sections)


def ledger_before(spec, kind=None, measure=None):
    """With every task finished that comes before the first of this kind; without a kind, all of them."""
    ledger = Ledger()
    while (planned := plan(spec, ledger)).due and kind not in [task.kind for task in planned.due]:
        ledger = planned.ledger
        for task in planned.due:
            ledger = ledger.finished(task.id, report_for(spec, ledger, task, measure))
    return planned.ledger


def progress_of(spec, ledger):
    return answer(PlanRequest(spec, shards.encode(ledger), {}, False, ""))[0]


def progress_before(spec, kind=None, measure=None):
    return progress_of(spec, ledger_before(spec, kind, measure))


def scene(*children, **fields):
    def of(kind):
        return [child for child in children if type(child) is kind]

    routes = next(iter(of(ConfigMap)), None)
    others = of(Child) + of(ConfigMap)
    seen = Snapshot(OWNER, NOW, of(Job), of(Pod), of(Deployment), others, routes)
    return replace(seen, **fields)


def observed(manifest, **facts):
    """What the operator sees of a manifest that it applied."""
    kind = Kind[manifest["kind"]]
    is_routes = "routes.json" in manifest.get("data", {})
    reduced = ConfigMap if is_routes else {Kind.Job: Job, Kind.Deployment: Deployment}.get(kind, Child)
    return replace(reduced.of(kind, manifest), **{"uid": f"{kind.name}/{manifest['metadata']['name']}"} | facts)


def job_for(spec, progress, task, **facts):
    config_map = jobs.spec_config_map(OWNER, spec)["metadata"]["name"]
    return observed(jobs.job(OWNER, spec, task, progress.store, config_map, SETTINGS), **{"created": NOW} | facts)


def pod_of(parent, name="pod", **facts):
    fields = {"uid": name, "controller": parent.uid, "labels": parent.labels, "annotations": {objects.GPUS: "2"}}
    return Pod(name=name, **fields | facts)


def told(actions, kind=None):
    """Each action as `(verb, kind, name)`; for one kind, as `(verb, name)`."""
    rows = [
        (type(action).__name__, action.manifest["kind"], action.manifest["metadata"]["name"])
        if isinstance(action, Apply | Create)
        else (type(action).__name__, action.child.kind.name, action.child.name)
        for action in actions
    ]
    return [(verb, name) for verb, its_kind, name in rows if its_kind == kind] if kind else rows


def lineup_of(spec, outcome, canary=None):
    """With a canary, they are releases 1 and 2."""
    if canary:
        first, second = Served(1, spec, pins(spec), outcome), Served(2, spec, pins(spec), canary)
        return Lineup(first, second, Standing(serving=1, canary=2, percent=10, newest=2))
    selection = outcome and Served(None, spec, pins(spec), outcome)
    return Lineup(selection, selection=selection)
