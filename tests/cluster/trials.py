"""A Portfolio with the stand-ins of stand_ins/ for GRPO and vLLM, and a way to run tests of it side by side."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from palm_engine.records.shards import ledger_in
from palm_operator.kube.pods import merged
from tests.cluster.namespaces import Namespace, condition, portfolio
from tests.manifests import spec_document

PATIENCE = 300
_HERE = Path(__file__).parent
_AT_ONCE = 8
_SOURCES = {
    "quick_worker.py": _HERE / "stand_ins/quick_worker.py",
    "manifests.py": _HERE.parent / "manifests.py",
    "vllm/entrypoints/launchers/api_server/entry.py": _HERE / "stand_ins/quick_vllm.py",
}


def quick_spec(image, **sections):
    items = [{"key": source.name, "path": path} for path, source in _SOURCES.items()]
    pod = {
        "image": image,
        "env": [{"name": "PYTHONPATH", "value": "/stand-ins"}],
        "volumes": [{"name": "stand-ins", "configMap": {"name": "stand-ins", "items": items}}],
        "volumeMounts": [{"name": "stand-ins", "mountPath": "/stand-ins"}],
    }
    worker = {"spec": {"containers": [{"name": "main", "command": ["python", "-m", "quick_worker"]}]}}
    router = {"pod": {"resources": {"requests": {"cpu": "1m"}}}}
    spec = spec_document(
        search={"strategy": "list", "weights": [[1, 0], [0, 1]]},
        jobs={"gpus": 0, "parallelism": 2, "retries": 0, "pod": pod | {"override": worker}},
        serving={"enabled": False, "gpus": 0, "pod": pod, "router": router},
    )
    return merged(spec, sections)


class Trial:
    """One Portfolio in a namespace of its own."""

    def __init__(self, namespace, image, name="demo"):
        self.namespace, self.image, self.name = namespace, image, name
        data = {source.name: source.read_text() for source in _SOURCES.values()}
        namespace.apply({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "stand-ins"}, "data": data})
        self.order({})

    def order(self, orders):
        draft = self.namespace.store / "orders.draft"
        draft.write_text(json.dumps(orders))
        draft.replace(draft.with_suffix(".json"))

    def log(self, verb):
        """For each time that a worker did this, the rest of its line."""
        path = self.namespace.store / "log"
        lines = [line.partition(" ") for line in path.read_text().splitlines()] if path.exists() else []
        return sorted(rest for first, _, rest in lines if first == verb)

    def await_log(self, verb, *expected):
        self.namespace.wait(lambda: self.log(verb) == sorted(expected), f"{verb} {expected}", PATIENCE, 0.1)

    def create(self, **sections):
        self.namespace.apply(portfolio(self.name, quick_spec(self.image, **sections)), options=["--server-side"])

    def edit(self, **sections):
        self.namespace.patch("portfolio", self.name, {"spec": sections})

    def annotate(self, key, value):
        self.namespace.kubectl("annotate", "portfolio", self.name, f"palm.dev/{key}={value}", "--overwrite")

    def until(self, holds, what):
        """The status, once it is about the current spec and `holds`. One watch costs far less than polling."""
        deadline, cluster = time.monotonic() + PATIENCE, self.namespace.cluster
        words = ["kubectl", "get", "portfolio", self.name, "-n", self.namespace.name, "--watch"]
        command = cluster.command(*words, "--request-timeout=30s", "-o", 'jsonpath={@}{"\\n"}')
        while time.monotonic() < deadline:
            with subprocess.Popen(command, env=cluster.env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as watch:
                try:
                    for item in map(json.loads, watch.stdout):
                        status = item.get("status", {})
                        if status.get("observedGeneration") == item["metadata"]["generation"] and holds(status):
                            return status
                finally:
                    watch.kill()
            time.sleep(0.5)
        raise AssertionError(f"waited {PATIENCE} s in vain for {what}")

    def phase(self, phase):
        return self.until(lambda status: status.get("phase") == phase, f"phase {phase}")

    def ready(self):
        return self.until(lambda status: holds(status, "Ready"), "Ready")

    def stalled(self, reason):
        """The message, once the condition and an event have this reason."""
        status = self.until(lambda status: holds(status, "Stalled", reason), f"Stalled by {reason}")
        self.wait(lambda: self.events(reason), f"an event {reason}")
        return condition({"status": status}, "Stalled")["message"]

    def waiting(self, reason):
        """The message, once it waits for this reason and is not Stalled."""
        status = self.until(lambda status: status.get("reason") == reason, f"a wait by {reason}")
        assert not holds(status, "Stalled"), status["message"]
        return status["message"]

    def wait(self, probe, what):
        return self.namespace.wait(probe, what, PATIENCE, 1)

    def status(self):
        return self.namespace.get("portfolio", self.name)["status"]

    def events(self, reason):
        selector = f"--field-selector=involvedObject.kind=Portfolio,reason={reason}"
        return [e["message"] for e in self.namespace.cluster.list("events", "-n", self.namespace.name, selector)]

    def children(self, kind, **labels):
        keys = {"component": "app.kubernetes.io/component", "task_kind": "palm.dev/kind", "server": "palm.dev/server"}
        selector = [f"palm.dev/portfolio={self.name}", *(f"{keys[key]}={value}" for key, value in labels.items())]
        return self.namespace.list(kind, ",".join(selector))

    def uids(self, kind, **labels):
        found = [child["metadata"] for child in self.children(kind, **labels)]
        return {each["name"]: each["uid"] for each in found if "deletionTimestamp" not in each}

    def running_pod(self):
        (pod,) = [
            pod for pod in self.children("pods", task_kind="train") if pod["status"]["phase"] in ("Pending", "Running")
        ]
        return pod["metadata"]["name"]

    def ledger(self):
        return ledger_in(self.children("configmaps", component="ledger"))


def holds(status, kind, reason=None):
    found = condition({"status": status}, kind)
    return found.get("status") == "True" and reason in (None, found["reason"])


def side_by_side(scenario):
    """Makes a test of `scenario(trial, release)`. It runs at the same time as the others of its module."""

    def test(running_scenarios):
        running_scenarios[scenario].result()

    test.scenario, test.__name__, test.__doc__ = scenario, scenario.__name__, scenario.__doc__
    return test


@pytest.fixture(scope="module")
def running_scenarios(request, cluster, _release, operator_image):
    if _release.changed:
        _release.restore()

    def run(number, scenario):
        stem = scenario.__name__.removeprefix("test_").replace("_", "-")[:30].strip("-")
        namespace = Namespace(cluster, f"{stem}-{int(time.time()) % 10**5}-{number}")
        try:
            namespace.add_claim()
            scenario(Trial(namespace, operator_image), _release)
        except Exception as error:
            lines = [line for line in _release.logs().splitlines() if namespace.name in line]
            error.add_note("\n".join([namespace.diagnostics(), *lines[-40:]]))
            raise
        finally:
            namespace.close()

    selected = [item.function for item in request.session.items if item.module is request.module]
    threads = ThreadPoolExecutor(_AT_ONCE)
    scenarios = [test.scenario for test in selected if hasattr(test, "scenario")]
    yield {scenario: threads.submit(run, number, scenario) for number, scenario in enumerate(scenarios)}
    threads.shutdown(cancel_futures=True)
