"""The router beside a direct connection, vllm-router and LiteLLM's proxy, against one fast back end on loopback.

    python -m venv /tmp/baselines && /tmp/baselines/bin/pip install vllm-router 'litellm[proxy]'
    .venv/bin/python benchmarks/router.py --baselines /tmp/baselines

Needs Linux, two cores and `wrk`. Each proxy gets one core; the load and the back end share another.
"""

import argparse
import asyncio
import http.client
import json
import os
import random
import re
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import httptools
import psutil
import uvloop
from router_backend import CHUNKS, POLICIES

from palm_engine.core.processes import Child, free_port
from palm_engine.serving.defaults import request_defaults
from palm_engine.serving.routes import CanaryRoutes, LogSettings, Route, Routes
from palm_engine.spec import parse_spec

HOST, PATH, KEY = "127.0.0.1", "/v1/chat/completions", "benchmark"
WATCHED = "PALM with a canary and every request logged"
CONNECTIONS, STREAMS, LARGE_BODIES = 32, 1000, 100
MESSAGES = [{"role": "user", "content": "Please explain why the sky is blue. " * 14}]
SYSTEM = "Answer in one short sentence, and say so if you are not sure. " * 8
SPEC = parse_spec(
    {
        "model": {"name": "unused"},
        "objectives": [{"name": name, "builtin": {"name": name}} for name in ("brevity", "detail")],
        "prompts": {"train": [{"inline": ["Unused"]}]},
    }
)
LITELLM_DOWNLOADS = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "BLOG_POSTS", "AUTOROUTER_PRESETS", "POLICY_TEMPLATES")
QUIET = {
    **{f"LITELLM_LOCAL_{name}": "True" for name in LITELLM_DOWNLOADS},
    "LITELLM_LOG": "ERROR",
    "LITELLM_MODE": "PRODUCTION",
    "HF_HUB_OFFLINE": "1",
    "DO_NOT_TRACK": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
SCRIPT = """
wrk.method, wrk.body = "POST", [[%s]]
wrk.headers["content-type"], wrk.headers["authorization"] = "application/json", "Bearer %s"
if wrk.body:find("RANDOM") then
  function request() return wrk.format(nil, nil, nil, (wrk.body:gsub("RANDOM", tostring(math.random())))) end
end
function done(summary)
  local e = summary.errors
  print(summary.requests, summary.duration, e.connect + e.read + e.write + e.status + e.timeout)
end
"""


@dataclass
class Subject:
    name: str
    port: int
    model: str
    child: Child
    messages: list[dict] = field(default_factory=lambda: MESSAGES)
    fields: dict = field(default_factory=dict)
    latencies: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)

    def body(self, **more):
        return json.dumps({"model": self.model, "messages": self.messages, "max_tokens": 100, **self.fields, **more})

    def message(self, **more):
        body = self.body(**more).replace("RANDOM", str(random.random()))
        headers = f"host: {HOST}\r\ncontent-type: application/json\r\nauthorization: Bearer {KEY}\r\n"
        return f"POST {PATH} HTTP/1.1\r\n{headers}content-length: {len(body)}\r\n\r\n{body}".encode()

    def processes(self):
        process = psutil.Process(self.child.pid)
        return [process, *process.children(recursive=True)]

    def cpu_seconds(self):
        return sum(sum(process.cpu_times()[:2]) for process in self.processes())


def start_subjects(folder, baselines, stack):
    load_core, proxy_core = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, {load_core})

    def start(name, model, *command, core=proxy_core, env=None):
        port = free_port(HOST)
        words = ["taskset", "-c", str(core), *map(str, command), str(port)]
        child = Child(name, words, {**os.environ, **QUIET, **(env or {})}, folder / f"{name}.log")
        stack.callback(child.kill)
        subject = Subject(name, port, model, child)
        wait_until_it_answers(subject)
        return subject

    direct = start("direct", "kind", sys.executable, Path(__file__).with_name("router_backend.py"), core=load_core)
    backend = f"http://{HOST}:{direct.port}"
    policies = [
        Route(id=name, endpoint=backend, scaled=scaled, rewards=scaled)
        for name, scaled in zip(POLICIES[:3], ([1, 0], [0.7, 0.7], [0, 1]), strict=True)
    ]
    policies.append(Route(id="prompted", endpoint=backend, scaled=[0, 0], rewards=[0, 0], system=SYSTEM))
    routes = Routes(name="demo", objectives=["a", "b"], minimized=[0, 0], policies=policies, default_preference=[1, 1])
    routes = routes.model_copy(update={"request_defaults": request_defaults(SPEC), "stop_token_ids": [2, 151643]})
    (folder / "routes.json").write_text(routes.model_dump_json())
    command = [sys.executable, "-m", "palm_engine.serving.router", "--routes", folder / "routes.json", "--port"]
    palm = start("PALM", "a=0.8,b=0.2", *command, env={"PALM_API_KEY": KEY})
    subjects = [direct, palm, Subject("PALM, no preference twice", palm.port, "a=RANDOM,b=0.5", palm.child)]
    subjects.append(Subject("PALM, prompted", palm.port, "prompted", palm.child))
    own = [{"role": "system", "content": SYSTEM}, *MESSAGES]
    subjects.append(Subject("PALM, prompted, joining the caller's", palm.port, "prompted", palm.child, own))
    canary = CanaryRoutes(percent=50, routes=routes.model_copy(update={"release": 2}))
    log = LogSettings(rate=1, retention_days=1, url=str(folder / "log"))
    routes = routes.model_copy(update={"release": 1, "canary": canary, "log": log})
    (folder / "watched.json").write_text(routes.model_dump_json())
    command[-2] = folder / "watched.json"
    # The log's writer shares the router's core, and its time counts as the router's.
    subjects.append(start(WATCHED, "a=0.8,b=0.2", *command, env={"PALM_API_KEY": KEY}))
    subjects[-1].fields = {"user": "RANDOM"}
    if baselines:
        options = ["--worker-urls", backend, "--policy", "round_robin", "--log-level", "error", "--host", HOST]
        options += ["--prometheus-host", HOST, "--prometheus-port", free_port(HOST)]
        options += ["--worker-startup-check-interval", 1]
        subjects.append(start("vllm-router", "kind", baselines / "bin/vllm-router", *options, "--port"))
        model = {"model": "hosted_vllm/kind", "api_base": f"{backend}/v1", "api_key": KEY}
        config = {
            "model_list": [{"model_name": "kind", "litellm_params": model}],
            "general_settings": {"master_key": KEY},
        }
        (folder / "litellm.yaml").write_text(json.dumps(config))
        options = ["--config", folder / "litellm.yaml", "--host", HOST]
        subjects.append(start("LiteLLM", "kind", baselines / "bin/litellm", *options, "--port"))
    return subjects


def wait_until_it_answers(subject):
    deadline = time.monotonic() + 240
    headers = {"content-type": "application/json", "authorization": f"Bearer {KEY}"}
    while subject.child.alive and time.monotonic() < deadline:
        with suppress(OSError), closing(http.client.HTTPConnection(HOST, subject.port, timeout=60)) as connection:
            connection.request("POST", PATH, subject.body(), headers)
            if b"Air scatters" in connection.getresponse().read():
                return
        time.sleep(0.5)
    sys.exit(f"{subject.name} does not answer:\n{subject.child.why_it_stopped()}")


def median_latency(subject, seconds):
    """In ms, of one request at a time. wrk would add made-up samples for each moment that the machine is busy."""
    samples, complete = [], []
    parser = httptools.HttpResponseParser(SimpleNamespace(on_message_complete=lambda: complete.append(True)))
    deadline = time.monotonic() + seconds
    with socket.create_connection((HOST, subject.port), timeout=30) as connection:
        while time.monotonic() < deadline:
            message = subject.message()
            began = time.perf_counter()
            connection.sendall(message)
            while len(complete) == len(samples) and (data := connection.recv(65536)):
                parser.feed_data(data)
            samples.append((time.perf_counter() - began) * 1e3)
            if len(complete) < len(samples) or parser.get_status_code() != 200:
                sys.exit(f"{subject.name}: a request failed")
    return statistics.median(samples)


def load(subject, folder, seconds):
    """Requests per second, and the subject's CPU microseconds per request."""
    (folder / "load.lua").write_text(SCRIPT % (subject.body(), KEY))
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "30s", "-s", folder / "load.lua"]
    before = subject.cpu_seconds()
    printed = subprocess.check_output([*command, f"http://{HOST}:{subject.port}{PATH}"], text=True)
    spent = subject.cpu_seconds() - before
    requests, microseconds, errors = map(float, printed.splitlines()[-1].split())
    if errors or not requests:
        sys.exit(f"{subject.name}: {errors:.0f} of {requests:.0f} requests failed")
    # Requests that wrk left open must not be charged to the next measurement.
    time.sleep(0.5)
    return requests / microseconds * 1e6, spent / requests * 1e6


async def hold_streams(subject):
    """The most streams open at once, those that were complete, each chunk's delay in ms, and the peak memory."""
    message = subject.message(stream=True)
    delays, counts = [], [0] * STREAMS

    async def stream(number):
        await asyncio.sleep(number / STREAMS * 2)
        reader, writer = await asyncio.open_connection(HOST, subject.port)
        with closing(writer):
            writer.write(message)
            while counts[number] < CHUNKS and (line := await reader.readline()):
                if sent := re.search(rb"sent@(\d+);", line):
                    delays.append((time.monotonic_ns() - int(sent[1])) / 1e6)
                    counts[number] += 1
                elif line.startswith(b"HTTP/1.1 ") and not line.startswith(b"HTTP/1.1 200"):
                    raise ConnectionError(line.decode().strip())

    tasks = [asyncio.create_task(stream(number)) for number in range(STREAMS)]
    most, peak, deadline = 0, 0.0, time.monotonic() + 45
    processes = subject.processes()
    while time.monotonic() < deadline and not all(task.done() for task in tasks):
        await asyncio.sleep(0.5)
        most = max(most, sum(0 < count < CHUNKS for count in counts))
        peak = max(peak, sum(process.memory_info().rss for process in processes) / 1e6)
    for task in tasks:
        task.cancel()
    ends = await asyncio.gather(*tasks, return_exceptions=True)
    for error, count in Counter(repr(end) for end in ends if end).items():
        print(f"{subject.name}: {count} streams ended in {error}", file=sys.stderr)
    return most, counts.count(CHUNKS), delays, peak


def print_requests(subjects):
    direct, palm = subjects[:2]
    median = statistics.median
    print("| | Median, ms | Added, ms | Requests/s | CPU µs/request (range) | Requests/CPU second | PALM's ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    print(f"| direct | {median(direct.latencies):.3f} | | {median(direct.rates):,.0f} | | | |")
    for each in subjects[1:]:
        latency, cost = median(each.latencies), median(each.costs)
        print(
            f"| {each.name} | {latency:.3f} | {latency - median(direct.latencies):.3f} | {median(each.rates):,.0f} "
            f"| {cost:,.0f} ({min(each.costs):,.0f} to {max(each.costs):,.0f}) | {1e6 / cost:,.0f} "
            f"| {cost / median(palm.costs):.1f} |",
            flush=True,
        )


def print_streams(subjects):
    print("\n| | Open at once | Complete | Median chunk delay, ms | 99th percentile, ms | Peak memory, MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for each in subjects:
        if not each.name.startswith("PALM,"):
            most, complete, delays, peak = uvloop.run(hold_streams(each))
            cuts = statistics.quantiles(delays, n=100) if len(delays) > 1 else [float("nan")] * 99
            memory = "" if each is subjects[0] else f"{peak:.0f}"
            print(f"| {each.name} | {most:,} | {complete:,} | {cuts[49]:.2f} | {cuts[98]:.1f} | {memory} |", flush=True)


def print_log(subject):
    with closing(http.client.HTTPConnection(HOST, subject.port, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        counts = re.findall(r"^palm_router_log_(\w+)_total\S* (\S+)", connection.getresponse().read().decode(), re.M)
    totals = {name: sum(float(n) for each, n in counts if each == name) for name in ("written", "dropped")}
    print(f"\nEntries of the log: {totals['written']:,.0f} written, {totals['dropped']:,.0f} dropped")


def print_large_bodies(palm):
    def send(_):
        with closing(http.client.HTTPConnection(HOST, palm.port, timeout=120)) as connection:
            connection.request("POST", PATH, body, {"authorization": f"Bearer {KEY}"})
            return connection.getresponse().status

    body = palm.body(padding="x" * (4 * 2**20 - 1024)).encode()
    with ThreadPoolExecutor(LARGE_BODIES) as threads:
        statuses = Counter(threads.map(send, range(LARGE_BODIES)))
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{palm.child.pid}/status").read_text())[1]) / 1024
    print(f"\n{LARGE_BODIES} bodies of 4 MiB at once: a peak of {peak:.0f} MiB; by status, {dict(statuses)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--baselines", "--rivals", type=Path, metavar="VENV", help="without it, only PALM is measured")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=3, help="of each measurement")
    args = parser.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        subjects = start_subjects(folder, args.baselines, stack)
        # They take turns, so that a busy moment of the machine does not fall on one alone.
        for _ in range(args.rounds):
            for subject in subjects:
                subject.latencies.append(median_latency(subject, args.seconds))
                rate, cost = load(subject, folder, args.seconds)
                subject.rates.append(rate)
                subject.costs.append(cost)
        print_requests(subjects)
        print_streams(subjects)
        print_log(next(subject for subject in subjects if subject.name == WATCHED))
        print_large_bodies(subjects[1])
        print(f"\nLoad average: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
