"""`palm gc` beside Portfolios that share its store, whatever the order of their steps and wherever it is killed."""

import json
import random
import threading
from dataclasses import replace

import pytest

from palm_engine.cli import main
from palm_engine.inputs.prompts.stored import prompts_key
from palm_engine.plan import plan
from palm_engine.policies.names import names_of
from palm_engine.records.ledger import Ledger
from palm_engine.records.release import Identity
from palm_engine.records.reports import Failure
from palm_engine.releases.needs import needs_of
from palm_engine.runtime.performing import report_on
from palm_engine.runtime.project import Project
from palm_engine.store import Store, model_key, responses_key, result_key
from palm_engine.store.needs import Needed, needs_key, record_needs, undisturbed
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Make, PinSources
from tests.local.scored_worker import perform
from tests.manifests import make_spec, spec_document, write_manifest
from tests.plans import pins

OLD = "0123456789ab"


class Killed(BaseException):
    pass


class OnACluster:
    """As the operator, it keeps its ledger outside the store, and learns of the store only through tasks."""

    def __init__(self, root, namespace):
        self.root, self.identity = root, Identity(name="demo", namespace=namespace)
        self.manifest, self.ledger, self.made = root / f"{namespace}.yaml", Ledger(), []
        self.edit()

    def edit(self, train=0, evaluation=0, steps=10, strategy="list", **serving):
        prompts = {
            "train": [{"inline": [f"Training set {train}"]}],
            "evaluation": [{"inline": [f"Why {number} of set {evaluation}?" for number in range(12)]}],
        }
        search = {"weights": [[1, 0], [0, 1]]} if strategy == "list" else {"maxRuns": 3}
        sections = {"model": {"name": "model"}, "prompts": prompts, "search": {"strategy": strategy, **search}}
        write_manifest(self.manifest, spec_document(**sections, training={"steps": steps}, serving=serving))
        project = Project.open(self.manifest, None)
        self.project = replace(
            project, store=Store(project.store.url, owner=self.identity.path), on_cluster=self.identity
        )
        self.made = []

    def step(self):
        """Whether there was a task to do."""
        spec, store = self.project.portfolio.spec, self.project.store
        self.planned = planned = plan(spec, self.ledger, identity=self.identity)
        self.ledger = planned.ledger
        assert planned.phase != "Failed", planned.message
        if not planned.due:
            return False
        task, workspace = planned.due[0], Workspace(spec, store, self.root, self.root)
        if isinstance(task, Make) and not store.has_whole_folder(model_key(task.policy)):
            self.made.append(task.policy)
        report = task.perform(workspace) if isinstance(task, PinSources) else report_on(workspace, task, perform)
        assert not isinstance(report, Failure), report
        self.ledger = self.ledger.finished(task.id, report)
        return True

    def finish(self):
        while self.step():
            pass

    def gc(self, *arguments):
        assert main(["gc", str(self.manifest), "--namespace", self.identity.namespace, *map(str, arguments)]) == 0

    def check(self):
        """Nothing was made twice for one manifest, and every release that is listed is whole."""
        stored, store = self.project.releases, self.project.store
        assert len(set(self.made)) == len(self.made)
        assert stored.standing().serving in (stored.numbers() or [None])
        for release in map(stored.whole, stored.all()):
            keys = [prompts_key(release.sources.train_prompts), prompts_key(release.sources.evaluation_prompts)]
            keys += [key(policy.task) for policy in release.outcome.pool for key in (result_key, responses_key)]
            assert [key for key in keys if not store.exists(key)] == []
            assert all(store.has_whole_folder(policy.measurement.served.location) for policy in release.outcome.pool)


@pytest.fixture
def root(tmp_path, monkeypatch):
    # No machine crashes here, and waiting for the disk would take most of the time.
    monkeypatch.setattr("os.fsync", lambda _: None)
    (tmp_path / "model").mkdir()
    (tmp_path / "model/config.json").write_text('{"model_type": "llama"}')
    (tmp_path / "model/tokenizer_config.json").write_text('{"chat_template": "{{ messages }}"}')
    (tmp_path / "model/model.safetensors").write_text("parameters")
    return tmp_path


def killed_after(removals, monkeypatch):
    remove, left = Store.remove, iter(range(removals))

    def remove_a_few(store, *keys):
        for key in keys:
            if store.lease and not key.startswith("leases/") and next(left, None) is None:
                raise Killed
            remove(store, key)

    monkeypatch.setattr(Store, "remove", remove_a_few)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_that_is_needed_goes_and_in_the_end_nothing_else_stays(root, seed, monkeypatch, capsys):
    chance, store = random.Random(seed), Store(root / ".palm")
    portfolios = [OnACluster(root, namespace) for namespace in ("one", "two")]
    strangers = [result_key(f"p{OLD}-0123abcd"), f"policies/p{OLD}/model/COMPLETE", prompts_key(OLD)]
    for key in (*strangers, "samples/mine.jsonl"):
        store.write_bytes(key, b"{}")

    for _ in range(45):
        portfolio, luck = chance.choice(portfolios), chance.random()
        if luck < 0.2:
            # So few choices that they share work, and come back to what has been removed.
            strategy = chance.choice(["list", "list", "adaptive"])
            portfolio.edit(chance.randrange(2), chance.randrange(2), chance.choice([10, 20]), strategy)
        elif luck < 0.5:
            with monkeypatch.context() as patched:
                killed_after(chance.choice([1, 3, 6, 12, 1000]), patched)
                try:
                    portfolio.gc("--keep", 1, "--yes")
                except Killed:
                    continue
                finally:
                    for each in portfolios:
                        each.check()
        else:
            for _ in range(chance.randrange(1, 14)):
                portfolio.step()

    for portfolio in portfolios:
        portfolio.edit(train=2, evaluation=2)
        portfolio.finish()
    for portfolio in portfolios * 2:
        portfolio.gc("--keep", 1, "--yes")
        portfolio.check()
    assert all(map(store.exists, strangers))
    # Two policies, with the base model three results, and two sets of prompts; and the stranger's.
    assert [len(store.names(folder)) for folder in ("policies", "results", "prompts")] == [3, 4, 3]
    assert "3 items stay, as an earlier version made them" in capsys.readouterr().out
    portfolios[0].gc("--unowned", "--yes")
    assert not any(map(store.exists, strangers))
    assert store.exists("samples/mine.jsonl")
    portfolios[1].check()


def test_it_leaves_what_another_made_and_the_run_that_a_longer_one_resumes_from(root, capsys):
    ours, theirs = OnACluster(root, "one"), OnACluster(root, "two")
    theirs.edit(train=1)
    theirs.finish()
    theirs.edit(train=2)
    theirs.finish()
    theirs.gc("--keep", 2, "--yes")
    ours.edit(steps=10)
    # Its first runs never get into a release.
    while len(ours.made) < 2:
        ours.step()
    shorter = {f"policies/{policy}" for policy in ours.made}
    ours.edit(steps=20)
    while ours.step() and ours.planned.due[0].kind != "inventory":
        pass

    def listed():
        capsys.readouterr()
        ours.gc("--keep", 1, "-o", "json")
        return {item for item in json.loads(capsys.readouterr().out)["items"] if item.startswith("policies/")}

    assert listed() == set()
    ours.finish()
    assert listed() == shorter


def test_work_that_an_earlier_operator_began_is_recorded_and_safe_until_then(root):
    portfolio = OnACluster(root, "one")
    while len(portfolio.made) < 1:
        portfolio.step()
    store = portfolio.project.store
    store.remove("owners/one/demo/needs")
    portfolio.ledger = portfolio.ledger.model_copy(update={"has_recorded_needs": False})
    portfolio.gc("--yes")
    assert store.has_whole_folder(model_key(portfolio.made[0]))
    portfolio.finish()
    assert store.exists(needs_key("one/demo", "work"))


def test_a_survivor_that_the_manifest_gives_by_its_folder_is_needed():
    spec = make_spec(policies=[{"name": "may", "model": {"name": f".palm/policies/p{OLD}/model"}}])
    assert f"policies/p{OLD}" in needs_of(spec, pins(spec), names_of(spec, pins(spec))).items


def test_a_new_need_waits_for_a_removal_that_is_under_way(tmp_path):
    store = Store(tmp_path, owner="one/demo")
    recording = threading.Thread(target=record_needs, args=(store, "work", Needed(items=["prompts/p.json"])))
    with undisturbed(Store(tmp_path)):
        recording.start()
        recording.join(0.7)
        assert not store.exists(needs_key("one/demo", "work"))
    recording.join()
    assert store.exists(needs_key("one/demo", "work"))


def test_a_damaged_record_of_needs_stops_it(root, capsys):
    ours, theirs = OnACluster(root, "one"), OnACluster(root, "two")
    ours.finish()
    theirs.finish()
    ours.edit(train=1)
    ours.finish()
    Store(root / ".palm").write_bytes(needs_key("two/demo", "work"), b"{")
    assert main(["gc", str(ours.manifest), "-n", "one", "--keep", "1", "--yes"]) == 2
    assert "two/demo/needs/work.json is damaged, so it is not known what is needed" in capsys.readouterr().err
    assert ours.project.releases.numbers() == [1, 2]
