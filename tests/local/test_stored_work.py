"""What `palm run` makes of a store that is damaged, or that has its work under other names."""

import json
import re
import shutil
from functools import partial

import pytest

from palm_engine.cli import main, run
from palm_engine.compat import spellings
from palm_engine.core.errors import RunError
from palm_engine.plan import plan
from palm_engine.policies.names import canonical, names_of
from palm_engine.policies.stored import StoredRecipe, note_calibration, recipe_key
from palm_engine.records.outcome import Outcome
from palm_engine.runtime.performing import report_on
from palm_engine.runtime.project import Project
from palm_engine.store import Store, model_key, responses_key, result_key
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Make
from tests.local.scored_worker import COMMAND, perform
from tests.manifests import spec_document, write_manifest

CORNERS = {"strategy": "list", "weights": [[1, 0], [1, 1], [0, 1]]}


class Team:
    def __init__(self, path, capsys):
        self.path, self.store, self._capsys = path, Store(path / ".palm"), capsys
        (path / "model").mkdir()
        (path / "model/config.json").write_text('{"model_type": "llama"}')
        (path / "model/tokenizer_config.json").write_text('{"chat_template": "{{ messages }}"}')
        (path / "model/model.safetensors").write_text("parameters")
        self.edit()

    def edit(self, objectives=2, **sections):
        prompts = {"train": [{"inline": ["Say it"]}], "evaluation": [{"inline": [f"Why {n}?" for n in range(40)]}]}
        usual = {"model": {"name": "model"}, "prompts": prompts, "search": CORNERS, "selection": {"maxPolicies": 2}}
        self.manifest = write_manifest(self.path / "demo.yaml", spec_document(objectives) | usual | sections)

    def run(self, code=0):
        """The tasks that it took, each as its kind and its policy."""
        (self.path / "performed").write_text("")
        assert main(["run", str(self.manifest), "-o", "json"]) == code, self._capsys.readouterr().err
        out, self.err = self._capsys.readouterr()
        self.outcome = Outcome.parse(out, "the output") if code == 0 else None
        return [tuple(line.split()) for line in (self.path / "performed").read_text().splitlines()]

    def left(self):
        assert main(["validate", str(self.manifest), "-o", "json"]) == 0
        return json.loads(self._capsys.readouterr().out)["store"]

    def file(self, key):
        return self.store.folder / key


@pytest.fixture
def team(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(run, "execute", partial(run.execute, worker=COMMAND))
    monkeypatch.setattr("palm_engine.report.write_report", lambda page, *_: page.write_text("a report"))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return Team(tmp_path, capsys)


def cut(path):
    path.write_bytes(path.read_bytes()[:5])


@pytest.mark.parametrize(("oracle", "made_by"), [("grpo", "train"), ("joint", "derive")])
def test_a_survivor_that_is_deleted_or_cut_short_is_made_again_and_no_other_policy(team, oracle, made_by):
    team.edit(training={"oracle": oracle})
    team.run()
    deleted, short = team.outcome.survivors
    (pruned,) = {policy.id for policy in team.outcome.pool} - {deleted, short}
    for policy in (deleted, pruned):
        shutil.rmtree(team.file(f"policies/{policy}"))
    cut(team.file(model_key(short)) / "adapter_model.safetensors")
    assert team.left()["left"] == {"runs": 2 * (oracle == "grpo"), "evaluations": 2, "exact": True}

    assert set(team.run()) == {(kind, policy) for kind in (made_by, "evaluate") for policy in (deleted, short)}

    assert re.search(rf"has lost the parameters of \d+% [^,]+ \({deleted}\), \d+% [^,]+ \({short}\)", team.err)
    assert all(team.store.has_whole_folder(model_key(policy)) for policy in team.outcome.survivors)
    assert team.run() == []


def test_a_lost_policy_is_made_again_before_it_is_evaluated_with_other_settings(team):
    team.run()
    lost = team.outcome.survivors[0]
    shutil.rmtree(team.file(f"policies/{lost}"))
    team.edit(evaluation={"seed": 1})
    assert [policy for kind, policy in team.run() if kind == "train"] == [lost]


@pytest.mark.parametrize("damage", ["scores away", "scores cut", "calibration away"])
def test_a_choice_without_its_evidence_is_not_stored_and_the_bound_returns(team, damage):
    team.run()
    key = responses_key(team.outcome.pool[0].task)
    if damage == "calibration away":
        key = f"calibrations/{team.store.names('calibrations')[0]}"
    whole, stored = team.file(key).read_bytes(), team.store.names("selections")
    cut(team.file(key)) if damage == "scores cut" else team.file(key).unlink()
    team.edit(selection={"maxPolicies": 1})

    team.run()
    assert team.outcome.estimates.bound.delta is None
    assert any(f"{key} is missing or damaged. Restore it" in warning for warning in team.outcome.warnings)
    assert team.store.names("selections") == stored

    team.file(key).write_bytes(whole)
    assert team.run() == []
    assert team.outcome.estimates.bound.delta > 0


def test_rounds_choose_nothing_without_their_evidence(team):
    rounds = {"bound": {"target": 0.5, "firstPrompts": 20}}
    team.edit(selection=rounds | {"maxPolicies": 2})
    team.run()
    shutil.rmtree(team.file("calibrations"))
    team.edit(selection=rounds | {"maxPolicies": 1})
    team.run(code=1)
    assert "is missing or damaged. Restore it, or remove it" in team.err


@pytest.mark.parametrize("name", ["ledger.json", "outcome.json"])
def test_a_cut_ledger_or_outcome_is_made_again(team, name):
    team.run()
    before = team.outcome
    cut(team.file(f"portfolios/demo/{name}"))
    assert (team.run(), team.outcome) == ([], before)
    assert json.loads(team.file(f"portfolios/demo/{name}").read_text())["version"] == 1


def test_another_damaged_file_is_named_with_its_remedy(team):
    team.run()
    (pin,) = team.file("pins/prompts").iterdir()
    cut(pin)
    team.run(code=1)
    assert f"{pin} is damaged" in team.err
    assert "remove it to have it made again" in team.err
    pin.unlink()
    assert team.run() == []


def test_a_quiz_that_fails_is_a_warning(team):
    team.run()
    for policy in team.outcome.portfolio:
        team.file(responses_key(policy.task)).unlink()
    team.edit(serving={"quiz": True})
    team.run()
    assert team.outcome.warnings[0].startswith("There is no quiz: ")
    assert "Traceback" not in team.err


def test_each_stored_policy_has_its_recipe_beside_it(team):
    team.edit(training={"oracle": "soup", "steps": 7})
    team.run()
    (soup,) = (policy for policy in team.outcome.pool if policy.origin == "soup")
    stored = team.store.read(recipe_key(soup.id), StoredRecipe)
    assert [(expert.kind, expert.weight) for expert in stored.recipe.experts] == [("grpo", [1, 0]), ("grpo", [0, 1])]
    assert (stored.spec["model"], stored.spec["training"]["steps"]) == ({"name": "model"}, 7)
    assert [objective["name"] for objective in stored.spec["objectives"]] == ["a", "b"]
    assert (stored.spec["prompts"]["train"], stored.sources.train_count) == ([{"inline": 1}], 1)
    assert stored.date.year >= 2026


def forget_recipes(team):
    """As an earlier release leaves a store."""
    shutil.rmtree(team.file("setups"))
    for file in team.file("policies").glob("*/recipe.json"):
        file.unlink()


@pytest.mark.parametrize("has_recipes", [True, False])
@pytest.mark.parametrize("steps", [7, 200, 30_000])
def test_a_longer_run_finds_the_shorter_one_at_every_weight(team, has_recipes, steps):
    """A second rounding changes (4, 1, 1)."""
    assert canonical(canonical([4, 1, 1])) != canonical([4, 1, 1])
    search = {"strategy": "list", "weights": [[4, 1, 1], [1, 0, 0]]}
    team.edit(3, search=search, training={"steps": steps})
    team.run()
    if not has_recipes:
        forget_recipes(team)
    team.edit(3, search=search, training={"steps": 100_000})
    assert team.left()["resumed_steps"] == [steps, steps]


def test_mod_serves_the_run_that_grpo_stored_for_its_weight(team):
    search = {"strategy": "list", "weights": [[4, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]]}
    team.edit(3, search=search, selection={"epsilon": 0})
    team.run()
    trained = set(team.outcome.survivors)
    team.edit(3, search=search, selection={"epsilon": 0}, training={"oracle": "mod"})
    assert [kind for kind, _ in team.run()] == ["evaluate"]
    assert set(team.outcome.survivors) == trained


def test_a_run_that_an_earlier_release_stored_under_a_weight_rounded_twice_is_not_trained_again(team):
    twice = canonical(canonical([4, 1, 1]))
    team.edit(3, search={"strategy": "list", "weights": [canonical([4, 1, 1])]})
    team.run()
    assert team.outcome.pool[0].weight == twice
    team.edit(3, search={"strategy": "list", "weights": [[4, 1, 1]]})
    assert team.run() == []


def test_a_store_with_recipes_needs_no_guessing_for_another_spelling(team, monkeypatch):
    modules = [f"layer_{number}" for number in range(9)]
    team.edit(training={"lora": {"targetModules": modules}})
    team.run()
    project = Project.open(team.manifest, None)
    (sources,) = (report for report in project.read_ledger().reports.values() if report.kind == "sources")
    spec = project.portfolio.spec
    # The real worker does this as it calibrates; tests/training/test_prompt_limit.py shows that.
    note_calibration(team.store, spec, sources, names_of(spec, sources), longest=12)
    monkeypatch.setattr(spellings, "guess", None)

    team.edit(training={"lora": {"targetModules": modules[::-1]}}, evaluation={"maxTokens": 256})
    assert team.run() == []


def test_objectives_that_change_places_are_named_as_the_cause_with_the_remedy(team):
    team.run()
    spec = Project.open(team.manifest, None).portfolio.spec.changed()
    write_manifest(team.manifest, spec | {"objectives": spec["objectives"][::-1]})
    (change,) = team.left()["changes"]
    assert change == "the order of the objectives, which names every run (put it back to keep the stored runs)"


def test_putting_the_prompt_limit_back_finds_the_runs_of_an_earlier_release_again(team):
    team.run()
    forget_recipes(team)
    project = Project.open(team.manifest, None)
    (sources,) = (report for report in project.read_ledger().reports.values() if report.kind == "sources")
    spec = project.portfolio.spec
    raised = spec.model_copy(update={"prompts": spec.prompts.model_copy(update={"max_tokens": 2048})})
    note_calibration(team.store, raised, sources, names_of(raised, sources), longest=12)
    assert team.run() == []


def test_a_result_that_is_cut_short_is_made_again(team):
    team.run()
    policy = team.outcome.pool[0]
    cut(team.file(result_key(policy.task)))
    assert team.run() == [("evaluate", policy.id)]


def carry_on(team, ledger, fails=lambda task: False):
    """As the operator does: its ledger is not compared with the store, and it starts all that is due at once."""
    project = Project.open(team.manifest, None)
    workspace = Workspace(project.portfolio.spec, team.store, team.path, team.path)

    def perform_or_fail(workspace, task):
        if fails(task):
            raise RunError("RewardFailed", "the scorer is down")
        return perform(workspace, task)

    while (planned := plan(workspace.spec, ledger)).due:
        first, *others = planned.due
        for task in others:
            if isinstance(task, Make) and task.is_lost:
                task.prepare(workspace)
        ledger = planned.ledger.finished(first.id, report_on(workspace, first, perform_or_fail))
    return planned


def test_on_a_cluster_lost_survivors_are_made_side_by_side_and_again_after_a_failure(team):
    team.run()
    ledger, survivors = Project.open(team.manifest, None).read_ledger(), team.outcome.survivors
    for policy in survivors:
        shutil.rmtree(team.file(f"policies/{policy}"))

    failed = carry_on(team, ledger.without_failures(), lambda task: task.policy == survivors[1])
    assert (failed.phase, [run.id for run in failed.failures]) == ("Failed", survivors[1:])

    assert carry_on(team, failed.ledger.without_failures()).outcome.survivors == survivors
    assert all(team.store.has_whole_folder(model_key(policy)) for policy in survivors)


def test_on_a_cluster_a_retry_evaluates_again_where_a_result_was_removed(team):
    team.run()
    ledger, result = Project.open(team.manifest, None).read_ledger(), team.outcome.pool[0].task
    shutil.rmtree(team.file(f"results/{result}"))
    assert carry_on(team, ledger.without_failures()).phase == "Selected"
    assert team.store.exists(responses_key(result))


def test_a_worker_of_the_first_release_is_not_asked_for_a_lost_policy_for_ever(team):
    team.run()
    project, lost = Project.open(team.manifest, None), team.outcome.portfolio[0]
    shutil.rmtree(team.file(f"policies/{lost.id}"))
    planned = project.plan(project.read_ledger().without_failures())

    planned = project.plan(planned.ledger.finished(lost.task, lost.measurement))

    assert (planned.phase, planned.due) == ("Failed", [])
    assert f"remove results/{lost.id}-*" in planned.message


def test_with_no_oracle_an_expert_can_be_removed(team):
    objectives = spec_document()["objectives"]
    spec = Project.open(team.manifest, None).portfolio.spec.changed() | {"training": {"oracle": "none"}}
    with_expert = [objectives[0] | {"expert": {"name": "model"}}, objectives[1]]
    for listed, system in ((with_expert, "Be brief."), (objectives, "Be kind.")):
        write_manifest(team.manifest, spec | {"objectives": listed, "policies": [{"name": "told", "system": system}]})
        team.run()
    assert team.outcome.survivors == ["told"]
