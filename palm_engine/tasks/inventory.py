"""Finds what the store already has for a spec, and what it has lost, before any GPU is asked for."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any, Literal

from palm_engine.inputs.prompts.stored import prompts_key
from palm_engine.policies import Recipe, Recipes, Trained
from palm_engine.policies.names import canonical, names_of
from palm_engine.policies.recipes import distinct, fixed_weights
from palm_engine.policies.stored import kin_of, note_weight, noted_weight
from palm_engine.records.reports import Inventory, Measurement, Names, policy_of, vllm_copy_of
from palm_engine.releases.needs import needs_of
from palm_engine.spec import PortfolioSpec
from palm_engine.store import model_key, result_key
from palm_engine.store.needs import Needed, needs_key, undisturbed
from palm_engine.store.store import complete_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks.task import Needs, Task

# More would not fit in a pod's log. The others are found by the tasks that would have made them.
_MOST_RESULTS = 1000
_THREADS = 16
_WORK = "work"


class TakeInventory(Task):
    kind: Literal["inventory"] = "inventory"
    weights: list[list[float]] = []
    """Those that the ledger knows."""
    rounds: list[int] = []
    """The prompts of each round of evaluation, if there are rounds."""
    doubts: bool = False
    """The ledger may hold results that have left the store, so the report is to list what is absent."""

    runs_on = Needs.STORE
    reports = Inventory

    def perform(self, workspace: Workspace) -> Inventory:
        """Only what was recorded as needed before it was seen is sure to stay."""
        store = workspace.store
        recorded = store.read_if_whole(needs_key(store.owner, _WORK), Needed) if store.owner else None
        inventory, needed = self._look(workspace)
        if not store.owner or needed == recorded:
            return inventory
        with undisturbed(store) as held:
            inventory, needed = self._look(workspace)
            held.write(needs_key(store.owner, _WORK), needed)
            # A run takes over from its preview.
            held.remove(needs_key(store.owner, "preview"))
        return inventory

    def _look(self, workspace: Workspace) -> tuple[Inventory, Needed]:
        spec, store = workspace.spec, workspace.store
        listed, stored_results = set(store.names("policies")), set(store.names("results"))
        names, shorter = self._stored_names(workspace, listed, stored_results)
        evaluated = set(map(policy_of, stored_results))
        recipes, sizes = Recipes(spec, self.pinned, names, listed | evaluated), self.rounds or [0]

        with ThreadPoolExecutor(_THREADS) as threads:
            folder = f"weights/{names.setup}"
            noted = [f"{folder}/{name}" for name in store.names(folder)] if spec.is_adaptive else []
            known = self.weights if spec.is_adaptive else []
            tried = distinct([*filter(None, threads.map(lambda key: noted_weight(store, key), noted)), *known])
            wanted = _wanted(recipes, tried if spec.is_adaptive else fixed_weights(spec))
            possible = [names.result(recipe.id, size) for size in sizes for recipe in wanted]
            ids = [result for result in possible if result in stored_results]
            read = threads.map(lambda result: store.read_if_whole(result_key(result), Measurement), ids)
            results = {result: found for result, found in zip(ids, read, strict=True) if found}
            made = [recipe.id for recipe in wanted if recipe.made_by]
            copies = [copy for recipe in wanted if (copy := vllm_copy_of(recipe.id)) in stored_results]
            copies = [
                c for c in copies if (found := store.read_if_whole(result_key(c), Measurement)) and found.servable
            ]
            present = [policy for policy in made + copies if policy in listed]
            checked = threads.map(lambda policy: store.has_whole_folder(model_key(policy)), present)
            whole = {policy for policy, is_whole in zip(present, checked, strict=True) if is_whole}
            for weight in known:
                note_weight(store, names.setup, canonical(weight))

        earlier = shorter_recipes(recipes, shorter)
        resumes = {
            recipe.id: _first_step(workspace, recipe.id, runs)
            for recipe in wanted
            if isinstance(recipe, Trained) and recipe.id not in whole
            if not listed.isdisjoint([recipe.id, *(runs := shorter_runs(recipe, earlier))])
        }
        # Finished runs cost nothing more, so all of them count. Those that still need a GPU must fit in the budget.
        finished = [weight for weight in tried if names.result(recipes.at(weight).id, sizes[0]) in results]
        started = [w for w in tried if w not in finished and ((p := recipes.at(w).id) in whole or resumes.get(p))]
        kept = dict(list(results.items())[:_MOST_RESULTS])
        absent = [result for result in possible if result not in results]
        absent += [policy for policy in made if policy not in whole and policy not in evaluated]
        prompts = filter(None, (self.pinned.train_prompts, self.pinned.evaluation_prompts))
        # They are then pinned again, as the files are now. Finished work is not put at risk for that.
        lost_prompts = [digest for digest in prompts if not (results or store.exists(prompts_key(digest)))]
        inventory = Inventory(
            task=self.id,
            names=names,
            results=kept,
            policies=sorted(whole - {*map(policy_of, kept), *copies}),
            weights=finished + started[: max(0, spec.search.max_runs - len(finished))] if spec.is_adaptive else [],
            shorter_setups=shorter,
            resumes=resumes,
            absent=lost_prompts + (absent if self.doubts else []),
            lost=[policy for policy in made + copies if policy in evaluated and policy not in whole],
        )

        # A run resumes from a shorter one, and an evaluation takes the answers that earlier ones have.
        until = {
            complete_key(model_key(recipe.id)): [f"policies/{run}" for run in shorter_runs(recipe, earlier)]
            for recipe in wanted
            if isinstance(recipe, Trained) and recipe.id in resumes
        }
        unmeasured = {recipe.id for recipe in wanted if names.result(recipe.id, sizes[0]) not in results}
        for result in sorted(result for result in stored_results if policy_of(result) in unmeasured):
            until.setdefault(result_key(names.result(policy_of(result), sizes[0])), []).append(f"results/{result}")
        needed = needs_of(spec, self.pinned, names, (recipe.id for recipe in wanted), possible)
        return inventory, needed.model_copy(update={"until": until})

    def _stored_names(
        self, workspace: Workspace, policies: set[str], results: set[str]
    ) -> tuple[Names, dict[str, int]]:
        """Names hash settings as they are written, so the store may have this work under others."""
        spec, store = workspace.spec, workspace.store
        kin = kin_of(store, spec, self.pinned)
        names, shorter = kin.names, kin.shorter
        if not kin.is_complete:
            from palm_engine.compat.spellings import guess

            weights, calibrations = self.weights + fixed_weights(spec), set(store.names("calibrations"))
            spelt, guessed = guess(spec, self.pinned, weights, calibrations, policies)
            names, shorter = names or names_of(spelt, self.pinned), guessed | shorter
        assert names
        recipes = Recipes(spec, self.pinned, names)
        first = recipes.base or recipes.listed[0][0]
        evaluations = (names_of(each, self.pinned).evaluation for each in _evaluation_spellings(spec))
        is_as_written = names.evaluation == names_of(spec, self.pinned).evaluation
        others = [names.model_copy(update={"evaluation": each}) for each in evaluations if is_as_written]
        return next((each for each in (names, *others) if each.result(first.id) in results), names), shorter


def shorter_recipes(recipes: Recipes, setups: dict[str, int]) -> list[tuple[Recipes, int]]:
    return [
        (Recipes(recipes.spec, recipes.sources, recipes.names.model_copy(update={"setup": setup})), steps)
        for setup, steps in setups.items()
    ]


def shorter_runs(recipe: Trained, earlier: list[tuple[Recipes, int]]) -> dict[str, int]:
    """The same run under each set-up that has fewer steps, and those steps."""
    return {run.id: steps for recipes, steps in earlier if (run := recipe.under(recipes))}


def _wanted(recipes: Recipes, weights: list[list[float]]) -> list[Recipe]:
    """All that the plan may ask for."""
    pool = [recipes.base, *(recipe for recipe, _ in recipes.pool(weights)), *recipes.experts]
    members = [recipe for recipe in pool if recipe]
    successors = [each for r in members for each in (r.replacement(recipes), r.refinement(recipes)) if each]
    return list({each.id: each for recipe in members + successors for each in recipe.lineage()}.values())


def _evaluation_spellings(spec: PortfolioSpec) -> list[PortfolioSpec]:
    """Two fields of the evaluation default to the training's."""

    def same(field: str) -> list[Any]:
        own, default = getattr(spec.evaluation, field), getattr(spec.training, field)
        return [None, default] if own in (None, default) else [own]

    fields = ({"max_tokens": a, "temperature": b} for a, b in product(same("max_tokens"), same("temperature")))
    return [spec.model_copy(update={"evaluation": spec.evaluation.model_copy(update=each)}) for each in fields]


def _first_step(workspace: Workspace, policy: str, earlier: dict[str, int]) -> int:
    """Where the policy's run will start, if it gets the pods and processes that the spec asks for."""
    from palm_engine.training.checkpoints import Checkpoints
    from palm_engine.training.layout import Layout

    jobs = workspace.spec.jobs
    layout = Layout(nodes=jobs.nodes, processes=jobs.world // jobs.nodes)
    return max(Checkpoints(workspace.store, policy, layout, jobs.zero_stage, earlier).steps(), default=0)
