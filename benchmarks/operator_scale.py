"""The operator's latency and memory with many Portfolios and with a large one, on the test cluster.

    python -m benchmarks.operator_scale [--portfolios 50] [--runs 91] [--large 1000] [--fractions 0.1 1]

The operator is the chart's own pod. This script stands in for the Job controller and the kubelet: through the API it
gives each Job a pod that has succeeded with its report, of about 4 KiB for each policy that it evaluates. Training
Jobs end when the script says so, and all others at once.
"""

import argparse
import asyncio
import json
import os
import random
import re
import secrets
import subprocess
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import aiohttp
import numpy as np

from palm_engine.compat.task_format import decode_tasks
from palm_engine.records.ledger import Ledger
from palm_engine.records.reporting import fitted
from palm_engine.records.reports import BatchReport, Sample
from palm_engine.spec import parse_spec
from palm_engine.store import Store
from palm_engine.store.workspace import Workspace
from palm_operator.kube.objects import PORTFOLIO, TASK_KIND, Kind, timestamp
from tests.cluster.clusters import HOME, OwnCluster
from tests.cluster.images import Images
from tests.cluster.namespaces import Namespace, condition, portfolio
from tests.cluster.releases import Release
from tests.manifests import on_the_sphere, spec_document
from tests.plans import report_for

TIMED_JOBS = 40
# Long enough for every Portfolio's periodic reconcile.
SETTLED_SECONDS = 80
WRITES = r'palm_operator_api_requests_total{code="\d+",method="(?!GET)\w+"}'


def measure_noisily(task, count):
    chance = random.Random(task.id)
    exact = on_the_sphere(task, count)
    blocks = [[value + chance.gauss(0, 0.002) for value in exact.values] for _ in range(8)]
    samples = [Sample(prompt=chance.randbytes(200).hex(), response=chance.randbytes(480).hex()) for _ in range(2)]
    return fitted(exact.model_copy(update={"blocks": blocks, "samples": samples}))


def message_for(spec, ledger, folder, task):
    """A worker's termination message. `ledger` keeps the results for the selection, and `folder` the releases."""
    if task.kind == "release":
        return task.perform(Workspace(spec, Store(folder), folder, folder)).model_dump_json()
    measure = partial(measure_noisily, count=len(spec.objectives))
    reports = {part.id: report_for(spec, ledger, part, measure) for part in task.parts}
    ledger.reports.update({name: report for name, report in reports.items() if report.kind == "measurement"})
    return (BatchReport(reports=reports) if len(task.parts) > 1 else reports[task.id]).model_dump_json()


def hand_jobs_over(cluster, namespace):
    """Keeps the Job controller, which is limited to a few Jobs a second, away from this namespace's Jobs."""
    shared = {"apiVersion": "admissionregistration.k8s.io/v1beta1", "metadata": {"name": namespace}}
    rule = {"apiGroups": ["batch"], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["jobs"]}
    patch = '[JSONPatch{op: "add", path: "/spec/managedBy", value: "palm.dev/benchmark"}]'
    policy = {
        "matchConstraints": {
            "resourceRules": [rule],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
        },
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
        "reinvocationPolicy": "Never",
    }
    cluster.apply(
        shared | {"kind": "MutatingAdmissionPolicy", "spec": policy},
        shared | {"kind": "MutatingAdmissionPolicyBinding", "spec": {"policyName": namespace}},
    )
    probe = ("create", "job", "probe", "-n", namespace, "--image=none", "--dry-run=server", "-o", "json")
    while "managedBy" not in cluster.kubectl(*probe).stdout:
        time.sleep(0.5)


class Sweeps:
    """The Portfolios of one namespace, whose training Jobs end when told to."""

    def __init__(self, http, namespace, tasks, folder):
        self.http, self.namespace, self.tasks, self.folder = http, namespace, tasks, folder
        self.specs, self.ledgers = {}, defaultdict(Ledger)
        self.waiting = defaultdict(asyncio.Queue)
        self.created = defaultdict(asyncio.Queue)
        self.writers = asyncio.Semaphore(8)

    async def call(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        async with self.http.request(
            method, path, data=body and json.dumps(body), headers={"Content-Type": kind}
        ) as answer:
            assert answer.ok or method == "DELETE", await answer.text()
            return await answer.json()

    async def follow_jobs(self):
        version = "0"
        # The API server ends a watch that falls behind.
        while True:
            async with self.http.get(f"{Kind.Job.path(self.namespace)}?watch=true&resourceVersion={version}") as events:
                async for line in events.content:
                    event = json.loads(line)
                    assert event["type"] != "ERROR", event
                    metadata = event["object"]["metadata"]
                    version = metadata["resourceVersion"]
                    if event["type"] == "ADDED":
                        if metadata["labels"][TASK_KIND] == "train":
                            self.waiting[metadata["labels"][PORTFOLIO]].put_nowait(event["object"])
                        else:
                            self.tasks.create_task(self.complete(event["object"]))
                        self.created[metadata["labels"][PORTFOLIO]].put_nowait(time.perf_counter())
            note("the benchmark's watch was resumed at", version)

    async def create(self, name, objectives, runs, parallelism, **selection):
        search = {"strategy": "uniform", "maxRuns": runs}
        sections = {"jobs": {"parallelism": parallelism}, "serving": {"enabled": False}, "selection": selection}
        document = spec_document(objectives, search=search, **sections)
        self.specs[name] = parse_spec(document)
        await self.call("POST", Kind.Portfolio.path(self.namespace), portfolio(name, document))

    async def end_job(self, name):
        return await self.complete(await self.waiting[name].get())

    async def complete(self, job):
        """When the Job was declared complete."""
        metadata, template = job["metadata"], job["spec"]["template"]
        name, arguments = metadata["labels"][PORTFOLIO], template["spec"]["containers"][0]["args"]
        (task,), _ = decode_tasks("".join(word[7:] for word in arguments if word.startswith("--task=")))
        make_message = partial(message_for, self.specs[name], self.ledgers[name], self.folder, task)
        message = await asyncio.to_thread(make_message) if task.kind in ("select", "release") else make_message()
        owner = {
            "apiVersion": "batch/v1",
            "kind": "Job",
            "name": metadata["name"],
            "uid": metadata["uid"],
            "controller": True,
        }
        pod = {
            "metadata": template["metadata"] | {"name": metadata["name"], "ownerReferences": [owner]},
            "spec": template["spec"] | {"schedulerName": "none"},
        }
        now = timestamp(time.time())
        ended = {"terminated": {"exitCode": 0, "message": message, "startedAt": now, "finishedAt": now}}
        pod_status = {"phase": "Succeeded", "containerStatuses": [{"name": "main", "state": ended}]}
        conditions = [
            {"type": kind, "status": "True", "lastTransitionTime": now} for kind in ("SuccessCriteriaMet", "Complete")
        ]
        job_status = {"conditions": conditions, "succeeded": 1, "startTime": now, "completionTime": now}
        async with self.writers:
            await self.call("POST", Kind.Pod.path(self.namespace), pod)
            await self.call(
                "PATCH", f"{Kind.Pod.path(self.namespace, metadata['name'])}/status", {"status": pod_status}
            )
            moment = time.perf_counter()
            await self.call(
                "PATCH", f"{Kind.Job.path(self.namespace, metadata['name'])}/status", {"status": job_status}
            )
        return moment

    async def end_jobs(self, name, count):
        await asyncio.gather(*(self.end_job(name) for _ in range(count)))

    async def time_next_job(self, name, parallelism):
        """Seconds from one Job's end to the next one's creation."""
        while self.waiting[name].qsize() < parallelism:
            await asyncio.sleep(0.05)
        self.created[name] = asyncio.Queue()
        ended = await self.end_job(name)
        return await self.created[name].get() - ended

    async def await_ready(self, names):
        for name in names:
            while True:
                item = await self.call("GET", Kind.Portfolio.path(self.namespace, name))
                ready = condition(item, "Ready")
                if (ready.get("status"), ready.get("observedGeneration")) == ("True", item["metadata"]["generation"]):
                    break
                await asyncio.sleep(0.25)
        return item


def of_processes(file, names=("operator", "kube-apiserver", "etcd", "kube-controller")):
    """For each process that the benchmark keeps busy, its name and a file of /proc. The test cluster runs here."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = (process / "cmdline").read_bytes()
            name = "operator" if command.endswith(b"\0-m\0palm_operator\0") else (process / "comm").read_text().strip()
            if name in names:
                yield name, (process / file).read_text()


def memory():
    """MB: the proportional set size of the operator's processes."""
    texts = [text for _, text in of_processes("smaps_rollup", ["operator"])]
    return round(sum(map(int, re.findall(r"^Pss:\s+(\d+)", "".join(texts), re.M))) * 1024 / 1e6)


def cpu_seconds():
    seconds = Counter(script=time.process_time())
    for name, text in of_processes("stat"):
        seconds[name] += sum(map(int, text.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")
    return seconds


async def sample_memory(samples):
    while True:
        samples.append(memory())
        await asyncio.sleep(0.5)


def note(what, figure):
    print(f"  {what:<42}{figure}", flush=True)


def spread(seconds):
    figures = dict(zip(("median", "p95", "max"), np.percentile(seconds, (50, 95, 100)).round(3).tolist(), strict=True))
    return figures | {"count": len(seconds)}


async def measure(sweeps, release, url, count, runs, large):
    def total(text, pattern):
        return sum(map(float, re.findall(rf"^{pattern} (\S+)$", text, re.M)))

    async def get(path):
        async with aiohttp.ClientSession() as http, http.get(url + path, raise_for_status=True) as answer:
            return await answer.text()

    async def quiet():
        """Until the operator has removed the Jobs that it no longer keeps."""
        writes = None
        while writes != (writes := total(await get("/metrics"), WRITES)):
            await asyncio.sleep(3)

    async def portfolios_known():
        # The Service may still lead to the pod that was killed.
        with suppress(aiohttp.ClientError):
            return (await get("/metrics")).count(f'palm_portfolio_policies{{namespace="{sweeps.namespace}"')
        return 0

    began, cpu_before = time.perf_counter(), cpu_seconds()
    note("MB, idle", memory())
    sampling = asyncio.create_task(sample_memory(sizes := []))
    names, wide, each = [f"small-{number}" for number in range(count)], runs // 3, -(-TIMED_JOBS // count)
    large_wide = large // 10

    async def fill(name, objectives, size, parallelism, timed, **selection):
        await sweeps.create(name, objectives, size, parallelism, **selection)
        await sweeps.end_jobs(name, size - parallelism - timed)
        while sweeps.waiting[name].qsize() < parallelism:
            await asyncio.sleep(0.2)

    await asyncio.gather(
        *(fill(name, 3, runs, wide, each, maxPolicies=7) for name in names),
        fill("large", 6, large, large_wide, TIMED_JOBS, maxPolicies=3, timeLimitSeconds=1),
    )
    note("seconds to record the bulk of the runs", round(time.perf_counter() - began))
    note("next Job, small Portfolios", spread([await sweeps.time_next_job(name, wide) for name in names * each]))
    note(
        "next Job, large Portfolio",
        spread([await sweeps.time_next_job("large", large_wide) for _ in range(TIMED_JOBS)]),
    )

    await asyncio.gather(*(sweeps.end_jobs(name, wide) for name in names), sweeps.end_jobs("large", large_wide))
    status = (await sweeps.await_ready([*names, "large"]))["status"]
    note("seconds until all are Ready", round(time.perf_counter() - began))
    note("CPU seconds until then", {name: round(spent) for name, spent in (cpu_seconds() - cpu_before).items()})
    note("MB, at most, until then", max(sizes))
    note("bytes in the large Portfolio's status", len(json.dumps(status)))

    await sweeps.create("bystander", 2, 500, 1)
    await quiet()
    began, change = time.perf_counter(), {"spec": {"selection": {"maxPolicies": 10, "timeLimitSeconds": 10}}}
    await sweeps.call("PATCH", Kind.Portfolio.path(sweeps.namespace, "large"), change)
    selection, delays, probes = asyncio.create_task(sweeps.await_ready(["large"])), [], []
    while not selection.done():
        delays.append(await sweeps.time_next_job("bystander", 1))
        asked = time.perf_counter()
        await get("/healthz")
        probes.append(time.perf_counter() - asked)
    note("seconds of the slow selection", round(time.perf_counter() - began, 1))
    note("next Job, bystander, during it", spread(delays))
    note("/healthz during it", spread(probes))
    note("next Job, bystander, after it", spread([await sweeps.time_next_job("bystander", 1) for _ in range(20)]))
    sampling.cancel()
    note("MB, at most, with the slow selection", max(sizes))

    # The bystander's last evaluations must end before it is deleted.
    await quiet()
    # It is not settled: its Job has no pod, which its status will soon say.
    await sweeps.call("DELETE", Kind.Portfolio.path(sweeps.namespace, "bystander"))
    release.kill_operator()
    release.wait_ready()
    await asyncio.sleep(5)
    while await portfolios_known() <= count:
        await asyncio.sleep(1)
    before = await get("/metrics")
    await asyncio.sleep(SETTLED_SECONDS)
    after = await get("/metrics")
    counters = {"reconciles": "palm_operator_reconcile_duration_seconds_count", "writes": WRITES}
    note(f"settled, in {SETTLED_SECONDS} s", {k: total(after, p) - total(before, p) for k, p in counters.items()})
    note("writes since a restart", total(after, WRITES))
    note("MB, after a restart", memory())


@asynccontextmanager
async def api_session(cluster):
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder, "api")
        command = cluster.command("kubectl", "proxy", f"--unix-socket={socket}")
        with subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE) as proxy:
            try:
                proxy.stdout.readline()
                options = {"timeout": aiohttp.ClientTimeout(), "read_bufsize": 2**20}
                async with aiohttp.ClientSession(
                    "http://localhost", connector=aiohttp.UnixConnector(str(socket)), **options
                ) as http:
                    yield http
            finally:
                proxy.terminate()


async def run(cluster, release, count, runs, large):
    print(f"\n{count} Portfolios of {runs} runs on 3 objectives, and one of {large} on 6", flush=True)
    namespace = Namespace(cluster, f"benchmark-{secrets.token_hex(3)}")
    store = tempfile.TemporaryDirectory()
    try:
        hand_jobs_over(cluster, namespace.name)
        release.kill_operator()
        release.wait_ready()
        async with api_session(cluster) as http, asyncio.TaskGroup() as tasks:
            sweeps = Sweeps(http, namespace.name, tasks, Path(store.name))
            following = tasks.create_task(sweeps.follow_jobs())
            with cluster.reach(release.namespace.name, release.service, 8080) as port:
                await measure(sweeps, release, f"http://127.0.0.1:{port}", count, runs, large)
            following.cancel()
    finally:
        store.cleanup()
        cluster.kubectl("delete", "mutatingadmissionpolicy,mutatingadmissionpolicybinding", namespace.name, check=False)
        cluster.kubectl("delete", "namespace", namespace.name, timeout=1200)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--portfolios", type=int, default=50)
    parser.add_argument("--runs", type=int, default=91, help="in each of those")
    parser.add_argument("--large", type=int, default=1000, help="runs in the large Portfolio")
    parser.add_argument("--fractions", type=float, nargs="+", default=[0.1, 1], help="of --portfolios and --large")
    args = parser.parse_args()
    cluster = OwnCluster()
    if started := not cluster.running:
        cluster.start()
    try:
        if "RequestWatchProgress feature is not supported" in (HOME / "run/log/kube-apiserver.log").read_text():
            print("This etcd is too old for the API server to list from its cache. It will be the slowest part.")
        images = Images(cluster)
        images.load("operator")
        release = Release(cluster, images)
        release.restore()
        for fraction in args.fractions:
            asyncio.run(
                run(
                    cluster, release, max(1, round(args.portfolios * fraction)), args.runs, round(args.large * fraction)
                )
            )
    finally:
        if started:
            cluster.stop()


if __name__ == "__main__":
    main()
