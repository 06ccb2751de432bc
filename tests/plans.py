"""Carries out a plan without a store or a worker: pins, policies and results are made up, and selections are real."""

import numpy as np

from palm_engine.plan import plan
from palm_engine.policies.names import names_of
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Completion, Inventory, Pin, Sources
from palm_engine.tasks.choosing import Evidence, PromptScores, choose
from tests.manifests import on_the_sphere


def pins(spec, **changes):
    fields = {
        "model": Pin(digest="m"),
        "rewards": [Pin(digest="") for _ in spec.objectives],
        "experts": [objective.expert and Pin(digest=objective.expert.name) for objective in spec.objectives],
        "policies": [Pin(digest=policy.model.name if policy.model else "") for policy in spec.policies],
        "train_prompts": "t",
        "evaluation_prompts": "e",
        "train_count": 9,
        "evaluation_count": 3,
    }
    return Sources(**{**fields, **changes})


def scores_around(measured):
    """Prompts that are easy and hard in turn, for every policy alike."""
    difficulty = np.tile([[1.0], [-1.0]], (50, 1))
    return PromptScores(list(range(100)), measured.rewards + difficulty, measured.values + difficulty)


def report_for(spec, ledger, task, measure=None, **pinned):
    """What a worker with an empty store would report. `measure` gives a result, or None for the sphere's."""
    match task.kind:
        case "pin":
            return pins(spec, **pinned)
        case "inventory":
            return Inventory(task=task.id, names=names_of(spec, task.sources))
        case "train" | "derive":
            return Completion()
        case "select":
            measured = [ledger.reports[member.result] for member in task.compared]
            measured = [each if spec.compares_kl else each.without_kl(spec.training.beta) for each in measured]
            evidence = Evidence.of(measured, [scores_around(each) for each in measured], task.base is not None)
            return choose(spec, task, measured[: len(task.members)], evidence)
    return (measure and measure(task)) or on_the_sphere(task, len(spec.objectives))


def carry_out(spec, ledger=None, measure=None, refresh="", fail=lambda task: None, until=None, **pinned):
    """The last plan, and every task that it took, one at a time and through JSON as an executor would.

    `fail` may give any task a failure. It stops where the next task is of the kind `until`.
    """
    ledger, done = ledger or Ledger(), []
    while (planned := plan(spec, Ledger.parse(ledger.model_dump_json(), "ledger"), refresh)).due:
        if (task := planned.due[0]).kind == until:
            break
        assert task.id not in [earlier.id for earlier in done]
        done.append(task)
        report = fail(task) or report_for(spec, planned.ledger, task, measure, **pinned)
        ledger = planned.ledger.finished(task.id, report)
    return planned, done
