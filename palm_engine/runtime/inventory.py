"""The inventory task: what the store already has for a spec, found before any GPU is asked for."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from palm_engine.core.digests import digest
from palm_engine.core.oracles import oracle_named
from palm_engine.core.tasks import Task
from palm_engine.plan.naming import canonical, names_of, shorter_runs
from palm_engine.plan.runs import Run, Runs, distinct, fixed_weights
from palm_engine.records.base import Record
from palm_engine.records.ledger import Ledger
from palm_engine.records.reports import Inventory, Measurement
from palm_engine.runtime.spellings import StoredNames, as_stored, shorter_setups
from palm_engine.store import Store, model_key, result_key
from palm_engine.store.workspace import Workspace
from palm_engine.training.checkpoints import Checkpoints
from palm_engine.training.layout import Layout

# More would not fit in a pod's log. The others are found by the tasks that would have made them.
_MOST_RESULTS = 1000
_THREADS = 16


class _Tried(Record):
    weight: list[float]


def note_weight(store: Store, task: Task) -> None:
    """A policy's name is a hash, so without this a search that has lost its ledger could not find its runs."""
    if task.weight and task.setup:
        _note(store, task.setup, task.weight)


def take_inventory(workspace: Workspace, task: Task) -> Inventory:
    assert task.sources
    spec, store, known = workspace.spec, workspace.store, task.weights or []
    stored = StoredNames(*(set(store.names(folder)) for folder in ("calibrations", "policies", "results")))
    spelt = as_stored(spec, task.sources, known + fixed_weights(spec), stored)
    inventory = Inventory(task=task.id, names=names_of(spelt, task.sources))
    is_adaptive, setup = spec.search.strategy == "adaptive", inventory.names.setup
    shorter = shorter_setups(spelt, task.sources, known + fixed_weights(spec), stored)

    with ThreadPoolExecutor(_THREADS) as threads:
        noted = [f"weights/{setup}/{name}" for name in store.names(f"weights/{setup}") if is_adaptive]
        tried = distinct(
            known + [each.weight for each in threads.map(lambda key: store.read(key, _Tried), noted) if each]
        )
        weights = tried if is_adaptive else fixed_weights(spec)
        runs = Runs(spec, task.sources, Ledger(), inventory, task.rounds[0] if task.rounds else None)
        wanted = [runs.base(), *runs.pool(weights + runs.expert_weights)]
        if not oracle_named(spec.training.oracle).is_servable:
            wanted += [runs.trained(weight) for weight in weights]
        wanted += [refined for run in wanted if (refined := runs.refined(run))]

        def with_result(run: Run) -> Run:
            is_listed = run.task.id in stored.results
            return replace(run, report=store.read(result_key(run.task.id), Measurement) if is_listed else None)

        def has_policy(policy: str) -> bool:
            return policy in stored.policies and store.has_folder(model_key(policy))

        wanted = list(threads.map(with_result, wanted))
        later = [runs.continued(run, size) for size in (task.rounds or [])[1:] for run in wanted if run.measurement]
        results = {
            run.task.id: run.measurement for run in (*wanted, *threads.map(with_result, later)) if run.measurement
        }
        unmeasured = [run.task for run in wanted if not run.measurement] + ([runs.joint] if runs.joint else [])
        found = threads.map(has_policy, [each.policy for each in unmeasured])
        policies = [each.policy for each, is_found in zip(unmeasured, found, strict=True) if is_found]
        list(threads.map(lambda weight: _note(store, setup, weight), known if is_adaptive else []))

    resumes = {
        each.policy: step
        for each in unmeasured
        if (each.origin == "grpo" or each is runs.joint) and each.policy not in policies
        if (step := _first_step(workspace, each, shorter, stored))
    }
    # Finished runs cost nothing more, so all of them count. Those that still need a GPU must fit in the budget.
    finished = [weight for weight in tried if runs.at(weight).task.id in results]
    started = [w for w in tried if w not in finished and runs.at(w).task.policy in (*policies, *resumes)]
    fields = {
        "results": dict(list(results.items())[:_MOST_RESULTS]),
        "policies": policies + [result.partition("-")[0] for result in list(results)[_MOST_RESULTS:]],
        "weights": finished + started[: max(0, spec.search.max_runs - len(finished))] if is_adaptive else [],
        "shorter_setups": shorter,
        "resumes": resumes,
    }
    return inventory.model_copy(update=fields)


def _note(store: Store, setup: str, weight: list[float]) -> None:
    if not store.exists(key := f"weights/{setup}/{digest(canonical(weight))}.json"):
        store.write(key, _Tried(weight=weight))


def _first_step(workspace: Workspace, task: Task, shorter: dict[str, int], stored: StoredNames) -> int:
    """Where the policy's run will start, if it gets the pods and processes that the spec asks for."""
    jobs, earlier = workspace.spec.jobs, shorter_runs(task, workspace.spec, shorter)
    if stored.policies.isdisjoint([task.policy, *earlier]):
        return 0
    processes = jobs.processes or max(1, jobs.gpus - (jobs.rollouts == "vllm-server"))
    layout = Layout(nodes=jobs.nodes, processes=processes)
    return max(Checkpoints(workspace.store, task.policy, layout, jobs.zero_stage, earlier).steps(), default=0)
