"""Small manifests, and results with a known right answer, for the tests of every layer."""

import numpy as np
import yaml

from palm_engine.records.reports import Artifact, Measurement, Sample
from palm_engine.spec import parse_spec


def spec_document(objectives=2, **sections):
    return {
        "model": {"name": "org/model"},
        "objectives": [
            {"name": name, "builtin": {"name": "regex", "options": {"pattern": name}}}
            for name in "abcdefghijklmnop"[:objectives]
        ],
        "prompts": {"train": [{"inline": [f"Question {number}?" for number in range(12)]}]},
        **sections,
    }


def make_spec(objectives=2, **sections):
    return parse_spec({**spec_document(objectives), **sections})


def write_manifest(path, spec, name="demo", version="v1alpha1"):
    document = {"apiVersion": f"palm.dev/{version}", "kind": "Portfolio", "metadata": {"name": name}, "spec": spec}
    path.write_text(yaml.safe_dump(document, sort_keys=False))
    return path


def on_the_sphere(task, objectives=2, **changes):
    """The result of an exact oracle whose front is the unit sphere: the best value for w is w / |w|."""
    weight = np.array(task.weight or [0.0] * objectives)
    values = (weight / (np.linalg.norm(weight) or 1)).tolist()
    has_parameters = task.origin not in ("base", "mod")
    fields = {
        "rewards": values,
        "errors": [0.0] * len(values),
        "kl": 0.0,
        "values": values,
        "blocks": [values] * 4,
        "mean_tokens": 10,
        "empty": 0,
        "repetitive": 0,
        "truncated": 0,
        "samples": [Sample(prompt="Why?", response=f"[bold]Because\x1b[2J of {task.weight}")],
        "artifact": Artifact(format="lora", location=f"policies/{task.policy}/model", rank=8)
        if has_parameters
        else None,
    }
    return Measurement(**{**fields, **changes})
