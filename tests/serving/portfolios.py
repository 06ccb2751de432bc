"""Finished portfolios, made without training."""

from palm_engine.inputs.fingerprints import fingerprint
from palm_engine.records.reports import Artifact, Pin, Responses
from palm_engine.runtime.project import Project
from palm_engine.store import model_key, responses_key, result_key
from tests.manifests import on_the_sphere
from tests.plans import carry_out

THREE_WEIGHTS = {"strategy": "list", "weights": [[1, 0], [1, 1], [0, 1]]}


def finish(spec, measure=None, model=None, pin=lambda model: Pin(digest=model.name)):
    """The plan once every task has reported."""
    policies = [pin(policy.model) for policy in spec.policies]
    return carry_out(spec, measure=measure, model=model or Pin(digest="c0ffee", hub=True), policies=policies)[0]


def measuring_given(artifact, values=(0.9, 0.9)):
    """The sphere for trained policies, and `values` for a given one."""

    def measure(task):
        if task.origin != "given":
            return on_the_sphere(task)
        given = Artifact(stored=False, **artifact)
        return on_the_sphere(task, artifact=given, values=values, rewards=values, blocks=[values] * 4)

    return measure


def with_survivors(outcome, **policies):
    """More survivors, each by its id with its `artifact`, `system`, `endpoint` and `request_fields`."""
    added = []
    for name, given in policies.items():
        measured = {"artifact": given.get("artifact"), "request_fields": given.get("request_fields", {})}
        fields = {"id": name, "name": name, "task": f"{name}-1", "system": given.get("system")}
        fields |= {
            "endpoint": given.get("endpoint"),
            "measurement": outcome.pool[0].measurement.model_copy(update=measured),
        }
        added.append(outcome.pool[0].model_copy(update=fields))
    return outcome.model_copy(update={"pool": outcome.pool + added, "survivors": [*outcome.survivors, *policies]})


def evaluated_answers(store, policies):
    """By policy, the text and the number of tokens of each stored answer."""
    stored = {policy.id: store.read(responses_key(policy.task), Responses) for policy in policies}
    return {policy: [(each.response, each.tokens) for each in found.responses] for policy, found in stored.items()}


def store_finished(manifest, save=lambda folder, task: None, measure=None):
    """Leave in the manifest's store what `palm run` would; `save` writes a trained policy's parameters."""
    project = Project.open(manifest, None)

    def pin(model):
        folder = project.root / model.name
        return Pin(digest=fingerprint(folder, project.store)) if folder.is_dir() else Pin(digest="c0ffee", hub=True)

    spec = project.portfolio.spec
    planned = finish(spec, measure, pin(spec.model), pin)
    for task_id, report in planned.ledger.reports.items():
        project.store.write(result_key(task_id), report)
    for run in planned.runs:
        if run.task.origin != "given":
            with project.store.new_folder(model_key(run.task.policy)) as folder:
                save(folder, run.task)
    project.write_ledger(planned.ledger)
    project.store.write(project.key("outcome.json"), planned.outcome)
    return planned.outcome
