"""A new kind of policy or of task takes one file and its registration."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

from palm_engine.policies import Recipe
from palm_engine.spec import Training

ROOT = Path(__file__).parents[2]
# Unlike any of PALM's own: one run, for the even weight, from which each weight's policy is derived in its own way.
ORACLE = """
from palm_engine.core.digests import digest
from palm_engine.policies.recipe import Recipe
from palm_engine.policies.trained import Trained


class Tilted(Recipe):
    kind: str = "tilted"
    even: Trained

    made_by = "derive"

    @classmethod
    def at(cls, recipes, weight):
        even = Trained.at(recipes, [0.5, 0.5])
        return cls(id=f"p{digest('tilted', even.id, weight)}", weight=weight, even=even)

    @property
    def needs(self):
        return [self.even]

    def derive(self, models, folder):
        (folder / "tilt").write_text(f"{self.even.id} {self.weight}")
"""
TASK = """
from palm_engine.records.reports import Completion
from palm_engine.tasks.task import Needs, Task


class Count(Task):
    kind: str = "count"
    folder: str

    runs_on = Needs.STORE
    reports = Completion

    def perform(self, workspace):
        workspace.store.write_bytes("count", str(len(workspace.store.names(self.folder))).encode())
        return Completion()
"""
USE_THEM = """
import sys
from contextlib import nullcontext
from pathlib import Path

from palm_engine.compat.task_format import decode_tasks, encode_task
from palm_engine.plan.cost import cost
from palm_engine.runtime.performing import report_on
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace
from palm_engine.tasks import Derive
from palm_engine.tasks.count import Count
from palm_operator.tasks.jobs import placement
from tests.manifests import make_spec
from tests.plans import carry_out

spec = make_spec(training={"oracle": "tilted"}, search={"strategy": "list", "weights": [[1, 0], [1, 3], [0, 1]]})
planned, tasks = carry_out(spec)
assert [task.weight for task in tasks if task.kind == "train"] == [[0.5, 0.5]]
assert [task.origin for task in tasks if task.kind == "derive"] == ["tilted"] * 3
assert (cost(spec).runs, cost(spec).evaluations) == (1, 5)
assert {policy.origin for policy in planned.outcome.pool} == {"grpo", "tilted"}

workspace = Workspace(spec, Store("store"), Path(), Path())
Derive.models = lambda *_: nullcontext()
derive = next(task for task in tasks if task.kind == "derive")
for task in (derive, Count(id="n", folder="policies")):
    (as_sent,), _ = decode_tasks(encode_task(task))
    assert as_sent == task
    assert report_on(workspace, as_sent).kind == "completion"
    assert placement(spec, task)[1] == 0
assert workspace.store.read_bytes(f"policies/{derive.policy}/model/tilt").endswith(b" [1.0, 0.0]")
assert workspace.store.read_bytes("count") == b"1"
assert "torch" not in sys.modules
"""


def test_a_new_oracle_and_a_new_task_are_one_file_each_and_planning_loads_no_torch(tmp_path):
    engine = shutil.copytree(ROOT / "palm_engine", tmp_path / "palm_engine")
    for package, name, text in (("policies", "tilted", ORACLE), ("tasks", "count", TASK)):
        (engine / package / f"{name}.py").write_text(text)
        with (engine / package / "__init__.py").open("a") as registry:
            registry.write(f"import palm_engine.{package}.{name}\n")
    training = engine / "spec/training.py"
    training.write_text(training.read_text().replace('"none", "soup"]', '"none", "soup", "tilted"]'))

    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'operator'}"}
    subprocess.run([sys.executable, "-c", USE_THEM], cwd=tmp_path, env=environment, check=True)


def test_every_oracle_of_the_spec_has_a_recipe_for_a_weight():
    oracles = set(get_args(Training.model_fields["oracle"].annotation)) - {"none"}
    assert all(Recipe.kinds[oracle].at.__func__ is not Recipe.at.__func__ for oracle in oracles)
