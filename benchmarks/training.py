"""A whole portfolio by `palm run`, with GRPO and with soup, beside a plain TRL script run once for each weight.

    python -m benchmarks.training FOLDER [--plain-runs 3]

The settings are those of examples/chat.yaml, on the paper's 17-weight grid.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.chat_variant import PAPER_GRID, write_variant
from palm_engine.portfolio.gaps import pool_gap
from palm_engine.records.reports import Sources
from palm_engine.runtime import finished
from palm_engine.runtime.project import Project
from tests.tasks import Tasks


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def measured(command, log):
    """Peak memory is the resident size of the process and all of its children, looked at five times a second."""
    started, peak = time.monotonic(), 0
    with log.open("a") as output:
        process = psutil.Popen([sys.executable, *map(str, command)], stdout=output, stderr=subprocess.STDOUT)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        try:
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.2)
    if ended[1]:
        sys.exit(f"{command[:3]} failed:\n{log.read_text()[-3000:]}")
    return Cost(time.monotonic() - started, ended[2].ru_utime + ended[2].ru_stime, peak)


def run_plain(manifest, count, folder):
    """Each cost, for weights spread evenly over the grid."""
    project, pool = Project.open(manifest, None), finished.load(manifest, None).outcome.pool
    sources = next(report for report in project.read_ledger().reports.values() if isinstance(report, Sources))
    pool = sorted(pool, key=lambda policy: policy.weight)
    count = min(count or len(pool), len(pool))
    for index in ((np.arange(count) + 0.5) * len(pool) / count).astype(int):
        policy = pool[index]
        task = Tasks(project.portfolio.spec, sources).trained(policy.weight)
        arguments = [manifest, project.store.url, task.model_dump_json(), folder / task.id]
        cost = measured([Path(__file__).with_name("training_plain.py"), *arguments], folder / "plain.log")
        values = json.loads((folder / task.id / "values.json").read_text())
        own, theirs = np.dot(policy.weight, policy.measurement.values), np.dot(policy.weight, values)
        print(f"plain at {policy.weight}: {cost.seconds:.0f} s; J {theirs:.2f} against PALM's {own:.2f}", flush=True)
        yield cost


def gaps_against_all(outcomes):
    """Each portfolio against the best of both pools, in one scale."""
    policies = [(oracle, policy) for oracle, outcome in outcomes.items() for policy in outcome.pool]
    values = np.array([policy.measurement.values for _, policy in policies])
    scaled = (values - values.min(axis=0)) / np.ptp(values, axis=0)
    for oracle, outcome in outcomes.items():
        rows = [row for row, (of, policy) in enumerate(policies) if of == oracle and policy.id in outcome.survivors]
        yield oracle, pool_gap(scaled, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("--plain-runs", type=int, help="time only this many weights in plain TRL, and scale that up")
    args = parser.parse_args()
    folder = args.folder.absolute()
    if folder.exists():
        parser.error(f"{folder} exists, and stored results would spoil the timing")

    costs, outcomes, manifests = {}, {}, {}
    for oracle in ("grpo", "soup"):
        manifests[oracle] = write_variant(folder / oracle, "grid", search=PAPER_GRID, training={"oracle": oracle})
        costs[oracle] = measured(["-m", "palm_engine", "run", manifests[oracle]], folder / f"{oracle}.log")
        outcomes[oracle] = finished.load(manifests[oracle], None).outcome
        print(f"palm run, {oracle}: {costs[oracle]}", flush=True)
    runs = list(run_plain(manifests["grpo"], args.plain_runs, folder))

    weights = len(outcomes["grpo"].pool)
    plain = Cost(
        weights * np.mean([run.seconds for run in runs]),
        weights * np.mean([run.cpu_seconds for run in runs]),
        max(run.peak_bytes for run in runs),
    )
    print(f"\n| {weights} weights | Wall time | Speed-up | CPU time | Speed-up | Peak memory |\n" + "|---" * 6 + "|")
    rows = {f"Plain TRL ({len(runs)} timed)": plain} | {f"`palm run`, {oracle}": cost for oracle, cost in costs.items()}
    for label, cost in rows.items():
        print(
            f"| {label} | {cost.seconds:.0f} s | {plain.seconds / cost.seconds:.1f}× | {cost.cpu_seconds:.0f} s "
            f"| {plain.cpu_seconds / cost.cpu_seconds:.1f}× | {cost.peak_bytes / 1e9:.2f} GB |"
        )
    print(
        "\n| Oracle | Survivors | Gap in its own pool | ε against both pools | δ against both pools |\n"
        + "|---" * 5
        + "|"
    )
    for oracle, gap in gaps_against_all(outcomes):
        own = outcomes[oracle]
        print(f"| {oracle} | {len(own.survivors)} | {own.pool_gap.epsilon:.3f} | {gap.epsilon:.3f} | {gap.delta:.3f} |")


if __name__ == "__main__":
    main()
