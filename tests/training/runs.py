"""Tiny runs for the tests. Importing this loads no torch."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from palm_engine.compat.task_format import encode_task
from palm_engine.inputs.pinning import pin_sources
from palm_engine.records.reports import Responses, parse_report
from palm_engine.runtime.performing import report_on
from palm_engine.spec import parse_spec
from palm_engine.store import Store, model_key, responses_key
from palm_engine.store.workspace import Workspace
from tests.tasks import Tasks, making

TOPICS = ["rain", "the sea", "a cat", "old towns", "dinner", "apples", "rivers", "work", "the sky", "a story"]
VOWELS = {"name": "vowels", "builtin": {"name": "regex", "options": {"pattern": "[aeiou]", "count": 20}}}
DIGITS = {"name": "digits", "builtin": {"name": "regex", "options": {"pattern": "[0-9A-Z]", "count": 10}}}


def merged(document, changes):
    both = {key for key in changes if isinstance(document.get(key), dict) and isinstance(changes[key], dict)}
    return document | changes | {key: merged(document[key], changes[key]) for key in both}


def tiny_document(model):
    return {
        "model": {"name": str(model)},
        "objectives": [VOWELS, DIGITS],
        "prompts": {
            "train": [{"inline": [f"Tell me about {topic}." for topic in TOPICS]}],
            "evaluation": [{"inline": [f"What is {topic}?" for topic in TOPICS]}],
        },
        "training": {
            "steps": 3,
            "promptsPerStep": 2,
            "groupSize": 4,
            "maxTokens": 8,
            "learningRate": 0.01,
            "calibrationPrompts": 16,
            "lora": {"rank": 4, "lastLayers": 1},
        },
        "jobs": {"gpus": 0},
    }


@dataclass(frozen=True)
class Runs:
    """One spec over one store."""

    document: dict
    root: Path
    url: str
    stages: list = field(default_factory=list)
    shorter_runs: dict = field(default_factory=dict)

    def changed(self, **changes):
        return replace(self, document=merged(self.document, changes), stages=[])

    def elsewhere(self):
        """The same spec over an empty store."""
        return replace(self, url=tempfile.mkdtemp(dir=self.root), stages=[], shorter_runs={})

    @property
    def store(self):
        return Store(self.url)

    def workspace(self, progress=None):
        scratch = Path(tempfile.mkdtemp(dir=self.root))
        progress = progress or (lambda *event: self.stages.append(event))
        return Workspace(parse_spec(self.document), self.store, self.root, scratch, progress)

    @property
    def sources(self):
        workspace = self.workspace()
        return pin_sources(workspace)

    @property
    def tasks(self):
        return Tasks(parse_spec(self.document), self.sources)

    def do(self, task, progress=None):
        """Make the task's policy unless the store has it, and evaluate it."""
        first = making(task, shorter_runs=self.shorter_runs)
        if first and (report := report_on(self.workspace(progress), first)).kind != "completion":
            return report
        return report_on(self.workspace(progress), task)

    def train(self, weight=(1, 1)):
        task = self.tasks.trained(weight)
        report = self.do(task)
        assert report.kind == "measurement", report
        return task, report

    def steps_trained(self):
        return [done for stage, done, _ in self.stages if stage == "training"]

    def responses(self, task):
        return self.store.read(responses_key(task.id), Responses).responses

    def folder(self, task):
        return self.store.get_folder(model_key(task.policy), self.root / "downloads")

    def parameters(self, task):
        from safetensors.torch import load_file

        (file,) = self.folder(task).glob("*.safetensors")
        return load_file(file)

    def start_worker(self, task, **options):
        """A worker that makes the task's policy, or that is given this text as its task."""
        text = task if isinstance(task, str) else encode_task(making(task))
        spec = Path(tempfile.mkdtemp(dir=self.root)) / "spec.json"
        spec.write_text(json.dumps(self.document))
        arguments = ["--spec", spec, "--store", self.url, "--root", self.root, "--task", text]
        command = [sys.executable, "-m", "palm_engine.worker", *map(str, arguments)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


def wait_for_step(worker, step):
    """The first step reported that is this one or later."""
    for line in worker.stdout:
        stage, done, _ = json.loads(line).get("progress", ["", 0, 0])
        if stage == "training" and done >= step:
            return done
    raise AssertionError(f"the worker ended before step {step}")


def last_report(worker):
    report = json.loads(worker.communicate()[0].splitlines()[-1])["report"]
    return report and parse_report(json.dumps(report), "the report")


def distance(first, second):
    """Between two policies' parameters, relative to the size of the second."""
    assert first.keys() == second.keys()
    apart = sum((first[name].float() - second[name].float()).square().sum() for name in first)
    return float((apart / sum(tensor.float().square().sum() for tensor in second.values())).sqrt())
