"""How often `promotion: if-not-worse` holds a release whose truth is known, and how long a large store takes to list.

python -m benchmarks.releases [promotion] [store] [--trials 200]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import numpy as np

from palm_engine.plan.releasing import release_of
from palm_engine.portfolio.comparison import Side, compare
from palm_engine.portfolio.groups import Groups
from palm_engine.portfolio.scale import Scale
from palm_engine.portfolio.usage import shares
from palm_engine.portfolio.weights import uniform_weights
from palm_engine.records.outcome import Outcome
from palm_engine.records.standing import Standing
from palm_engine.runtime.project import Project
from palm_engine.store import model_key, responses_key, result_key
from palm_engine.store.needs import Needed, record_needs
from tests.manifests import spec_document, write_manifest
from tests.plans import carry_out

PROMPTS, NOISE = 300, 0.3


def front(objectives, size):
    weights = uniform_weights(objectives, size)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def losing_a_tenth(objectives):
    """The survivor that serves about a tenth of the preferences loses 0.2, and no other makes up for it."""
    corners = np.eye(objectives)
    middles = (np.vstack([corners, np.full(objectives, level)]) for level in np.arange(0.3, 0.8, 0.001))
    old = min(middles, key=lambda values: abs(shares(values, range(len(values)))[-1] - 0.1))
    return old, old - 0.2 * (np.arange(len(old)) == objectives)[:, None]


def measured(truth, rng, groups):
    luck = rng.normal(0, NOISE, (len(truth), groups.count, truth.shape[1]))
    return truth[:, None] + luck[:, groups.labels]


def is_held(old, new, rng, groups, same_routes):
    """Each release scales and routes by its own evaluation, and the old one then answers the new one's prompts."""
    then, now = measured(old, rng, groups).mean(axis=1), measured(new, rng, groups)
    scale = Scale.of(then)
    routes = (old, old) if same_routes else (scale.apply(then), Scale.of(now.mean(axis=1)).apply(now.mean(axis=1)))
    scores = (measured(old, rng, groups) / scale.range, now / scale.range)
    return compare(*map(Side, scores, routes), groups).is_worse


def promotion(trials):
    alone, grouped = Groups.independent(PROMPTS), Groups(np.arange(PROMPTS) // 10)
    cases = [(f"Equally good, {size} survivors", front(d, size), None, alone, False) for d, size in ((2, 2), (2, 5))]
    cases += [(f"Equally good, {size} survivors", front(d, size), None, alone, False) for d, size in ((3, 6), (4, 10))]
    cases += [("Equally good, in groups of 10", front(2, 5), None, grouped, False)]
    cases += [("Loses 0.2 for a tenth", *losing_a_tenth(d), alone, True) for d in (2, 3, 4)]
    # A corner's policy is missing or weaker, and the new release routes round it as well as it can.
    arc = front(2, 5)
    weaker = arc - 0.35 * (arc[:, :1] == 1) * np.array([1, 0])
    cases += [("Its policy for one objective is 0.35 weaker", arc[[0, 1]], weaker[[0, 1]], alone, False)]
    print("| The new release | Objectives | Held |\n|---|--:|--:|")
    for name, old, new, groups, same_routes in cases:
        rng = np.random.default_rng(0)
        held = sum(is_held(old, old if new is None else new, rng, groups, same_routes) for _ in range(trials))
        print(f"| {name} | {old.shape[1]} | {held} of {trials} |", flush=True)


def fill(project, releases):
    """Each release has the same made-up pool under other ids."""
    store, (planned, _) = project.store, carry_out(project.portfolio.spec)
    for number in range(1, releases + 1):
        text = planned.outcome.model_dump_json()
        for policy in planned.outcome.pool:
            text = text.replace(policy.id, f"p{number:03}{policy.id[4:]}")
        outcome = Outcome.model_validate_json(text)
        names = planned.names.model_copy(update={"setup": f"setup{number}"})
        release = release_of(replace(planned.lineup.serving, outcome=outcome), names, planned.ledger.settings)
        project.releases.add(release.model_copy(update={"date": datetime.now(UTC)}))
        for policy in outcome.pool:
            store.write(result_key(policy.task), policy.measurement)
            store.write_bytes(responses_key(policy.task), b"{}")
            store.write_bytes(f"policies/{policy.id}/recipe.json", f'{{"names": {names.model_dump_json()}}}'.encode())
            with store.new_folder(model_key(policy.id)) as folder:
                (folder / "adapter_model.safetensors").write_bytes(b"parameters")
    # As a run does. Without it, `palm gc` cannot tell that no work is in progress, and removes none.
    record_needs(store, "work", Needed())
    project.releases.write_standing(Standing(serving=releases, served=[releases], newest=releases))


def large_store(releases=100, policies=100):
    with tempfile.TemporaryDirectory() as folder:
        search = {"strategy": "uniform", "maxRuns": policies}
        manifest = write_manifest(Path(folder) / "demo.yaml", spec_document(search=search))
        project = Project.open(manifest, None)
        with mock.patch("os.fsync"):
            fill(project, releases)
        print(f"{len(project.store.names('results')):,} results")
        print("| Command | Seconds | Times `palm --version` |\n|---|--:|--:|")
        least = None
        for words in ("--version", "releases FILE", "gc FILE", "gc FILE --keep 3", "gc FILE --keep 3 --yes"):
            started = time.perf_counter()
            command = [sys.executable, "-m", "palm_engine", *words.replace("FILE", str(manifest)).split()]
            subprocess.run(command, check=True, capture_output=True)
            least = least or time.perf_counter() - started
            seconds = time.perf_counter() - started
            print(f"| `palm {words}` | {seconds:.1f} | {seconds / least:.0f} |")
        assert len(project.store.names("results")) == 3 * policies


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["promotion", "store"])
    parser.add_argument("--trials", type=int, default=200)
    args = parser.parse_args()
    if "promotion" in args.parts:
        promotion(args.trials)
    if "store" in args.parts:
        large_store()
