"""Helm, backups and autoscalers around a Portfolio. These tests run side by side, the longest first."""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.cluster.namespaces import portfolio
from tests.cluster.platforms import autoscale, await_autoscaler, backup_of, orphan, restore
from tests.cluster.test_faults import ONE, THREE, ask, core, served, survivors, traffic
from tests.cluster.trials import PATIENCE, holds, quick_spec, running_scenarios, side_by_side  # noqa: F401


def replicas(trial):
    found = trial.children("deployments", component="vllm")
    return {each["metadata"]["name"]: each["status"].get("availableReplicas", 0) for each in found}


def warnings(trial):
    selector = "--field-selector=involvedObject.kind=Portfolio,type=Warning"
    return [event["message"] for event in trial.namespace.cluster.list("events", "-n", trial.namespace.name, selector)]


@side_by_side
def test_an_autoscalers_target_and_replicas_outlast_a_selection_in_both_modes(trial, release):
    serving = {"enabled": True, "mode": "shared", "router": {"fallback": False}}
    trial.create(search=THREE, selection={"maxPolicies": 1}, serving=serving)
    (middle,) = survivors(trial.ready())
    autoscale(trial, "demo-vllm-1", 2)
    trial.wait(lambda: replicas(trial) == {"demo-vllm-1": 2}, "the second replica")

    with traffic(trial.namespace.url(trial.name)):
        trial.edit(selection={"maxPolicies": 2, "exclude": [middle]})
        assert survivors(trial.ready()) == served(trial)
        assert replicas(trial) == {"demo-vllm-1": 2}

        trial.edit(selection={"maxPolicies": 1, "exclude": []}, serving={"mode": "dedicated"})
        assert survivors(trial.ready()) == served(trial) == {middle}
        assert replicas(trial) == {"demo-vllm-1": 2}
    await_autoscaler(trial, 2)
    # Two pods for each of three selections: a rename starts none.
    scheduled = trial.namespace.cluster.list("events", "-n", trial.namespace.name, "--field-selector=reason=Scheduled")
    names = {event["involvedObject"]["name"] for event in scheduled}
    assert sum("-vllm-" in name or "-next-" in name for name in names) == 6
    assert warnings(trial) == []

    trial.namespace.delete("hpa", "servers")
    trial.namespace.kubectl("scale", "deployment", "demo-vllm-1", "--replicas=0")
    assert "Deployment demo-vllm-1 was scaled to zero" in trial.stalled("ScaledToZero")
    trial.edit(serving={"replicas": 1})
    trial.ready()
    trial.namespace.kubectl("scale", "deployment", "demo-vllm-1", "--replicas=0")
    trial.wait(
        lambda: trial.namespace.get("deployment", "demo-vllm-1")["spec"]["replicas"] == 1, "the replica's return"
    )


@side_by_side
def test_a_worse_release_is_held_and_explained_until_the_manifest_names_it(trial, release):
    hold_name_and_clean(trial, release, {}, "--store", trial.namespace.store)
    assert not [file for file in trial.namespace.store.rglob("*.json") if b"in May" in file.read_bytes()]


@side_by_side
def test_releases_and_the_log_work_in_a_bucket_too(trial, release):
    with trial.namespace.cluster.bucket("team") as variables:
        trial.namespace.apply(core("Secret", "bucket", stringData=variables))
        storage = {"url": "s3://team/store", "credentialsSecret": "bucket"}
        hold_name_and_clean(trial, release, storage, **variables)
    assert not list(trial.namespace.store.glob("re*"))


def hold_name_and_clean(trial, release, storage, *store_options, **variables):
    """Its policies are hosted, so every worker is the real one."""
    namespace, source = trial.namespace, (Path(__file__).parent / "stand_ins/provider.py").read_text()
    namespace.start_pod("provider", trial.image, "python", "-c", source, "sk-acme")
    namespace.apply(core("Secret", "acme", stringData={"token": "sk-acme"}))
    address = namespace.get("pod", "provider")["status"]["podIP"]
    endpoint = {"url": f"http://{address}:8000/v1", "model": "large", "tokenSecret": {"name": "acme"}}

    def month(name, *messages):
        return {
            "prompts": {"evaluation": [{"inline": [f"Why {number} in {name}?" for number in range(12)]}]},
            "policies": [{"name": f"says-{each[0]}", "system": each, "endpoint": endpoint} for each in messages],
        }

    def answer():
        body = {"model": "b=1", "messages": [{"role": "user", "content": "Why?"}]}
        response = httpx.post(f"{url}/v1/chat/completions", json=body, timeout=60)
        return response.headers["x-palm-release"], response.json()["choices"][0]["message"]["content"]

    def palm(command, *options):
        environment = ("env", *map("=".join, variables.items()))
        words = (*environment, sys.executable, "-m", "palm_engine", command, f"portfolio/{trial.name}", *options)
        return json.loads(namespace.cluster.run(*words, "-n", namespace.name, "-o", "json").stdout)

    spec = {
        "objectives": [{"name": x, "builtin": {"name": "regex", "options": {"pattern": x, "count": 4}}} for x in "ab"],
        "training": {"oracle": "none"},
        "serving": {"router": {"pod": {"resources": {"requests": {"cpu": "1m"}}}}, "log": {"rate": 1}},
        "storage": storage,
    }
    namespace.apply(portfolio(trial.name, spec | month("May", "aaaa", "bbbb")) | {"apiVersion": "palm.dev/v1beta1"})
    assert trial.ready()["release"] == "1"
    url = namespace.url(trial.name)

    trial.edit(**month("June", "aaaa", "b"))
    status = trial.until(lambda status: holds(status, "ReleaseHeld", "Worse") and holds(status, "Ready"), "a hold")
    assert "b goes from 1 to 0.25" in status["message"]
    assert "set serving.release: 2" in trial.wait(lambda: trial.events("ReleaseHeld"), "an event")[0]
    labels = f'namespace="{namespace.name}",portfolio="{trial.name}",reason="Worse",release="2"'
    series, metrics = f"palm_portfolio_release_held{{{labels}}} 1.0", f"{release.url()}/metrics"
    trial.wait(lambda: series in httpx.get(metrics, timeout=60).text, "the series that the alert reads")
    assert "1 (2 held)" in namespace.kubectl("get", "portfolios").stdout
    assert answer() == ("1", "bbbb")
    assert [each["state"] for each in palm("releases")["releases"]] == ["serving", "held"]
    assert palm("compare", "1", "2")["gain"]["worst"]["value"] == pytest.approx(-0.75)

    trial.edit(serving={"release": 9})
    assert "there is no release 9; the releases are 1, 2" in trial.stalled("UnknownRelease")
    assert answer() == ("1", "bbbb")
    trial.edit(serving={"release": 2})
    assert trial.ready()["release"] == "2"
    assert answer() == ("2", "b")

    assert palm("gc", *store_options, "--keep", "1", "--yes")["releases"] == [1]
    logged = ("traffic", *store_options, "--score", "0")
    namespace.wait(lambda: palm(*logged)["preferences"]["answers"] == 3, "the log's three answers", PATIENCE, 5)


@side_by_side
def test_after_an_orphaning_delete_or_a_restore_it_adopts_its_objects_and_needs_no_gpu(trial, release):
    namespace, resource = trial.namespace, f"example.com/{trial.namespace.name}"
    namespace.cluster.offer_gpus(1, resource)
    placed = {"nodeSelector": {"kubernetes.io/os": "linux"}}
    jobs, serving = {"gpus": 1, "pod": {"gpuResource": resource}}, {"enabled": True, "router": {"pod": placed}}
    trial.create(search=ONE, selection={"maxPolicies": 1, "exclude": []}, jobs=jobs, serving=serving)
    trial.ready()

    with traffic(namespace.url(trial.name)):
        trial.order({"0": "hold"})
        trial.edit(search={"weights": [[1, 0], [0, 1]]}, selection={"maxPolicies": 2})
        trial.await_log("started", "0", "1")
        old_ledger, pods = backup_of(*trial.children("configmaps", component="ledger")), trial.uids("pods")
        restore(namespace, orphan(trial))
        trial.phase("Training")
        trial.order({})
        chosen = survivors(trial.ready())
        assert (trial.log("stopped"), len(chosen)) == ([], 2)
        servers = trial.uids("pods", component="vllm") | trial.uids("pods", component="router")
        assert len(servers.items() & pods.items()) == 2, "the first server and the router were not restarted"

        # The backup is older than the store, and the GPU is gone.
        saved = orphan(trial)
        namespace.kubectl("delete", "jobs,configmaps", "-l", "app.kubernetes.io/component in (worker,ledger)")
        namespace.cluster.offer_gpus(0, resource)
        restore(namespace, old_ledger + saved)
        assert survivors(trial.ready()) == chosen
        kinds = {job["metadata"]["labels"]["palm.dev/kind"] for job in trial.children("jobs")}
        assert kinds == {"inventory", "select", "release"}
        assert servers.items() <= trial.uids("pods").items()

    everything = backup_of(*trial.children("configmaps,services,deployments"), namespace.get("portfolio", trial.name))
    namespace.delete("portfolio", trial.name, "--cascade=foreground")
    restore(namespace, everything)
    assert survivors(trial.ready()) == chosen
    assert ask(namespace.url(trial.name), "a=1").status_code == 200
    assert trial.log("started") == trial.log("evaluated") == ["0", "1"]
    assert warnings(trial) == []

    # The backup tool wrote this field, and the operator can still remove it.
    trial.edit(serving={"router": {"pod": {"nodeSelector": None}}})
    trial.ready()
    assert "nodeSelector" not in namespace.get("deployment", "demo-router")["spec"]["template"]["spec"]
    namespace.delete("portfolio", trial.name)
    trial.wait(lambda: not trial.children("jobs,deployments,services,configmaps"), "the adopted objects to go with it")


@side_by_side
def test_helm_waits_for_a_node_fails_on_a_stall_and_succeeds_once_it_is_fixed(trial, release):
    """Helm 4 judges by Flux's kstatus library."""
    namespace, resource = trial.namespace, f"example.com/{trial.namespace.name}"
    absent = {"pod": {"image": "localhost/absent:1"}}
    jobs = {"gpus": 1, "pod": {"gpuResource": resource}}

    def upgrade(**sections):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "Chart.yaml").write_text("{apiVersion: v2, name: team, version: 1.0.0}")
            Path(folder, "templates").mkdir()
            manifest = portfolio(trial.name, quick_spec(trial.image, search=ONE, **sections))
            Path(folder, "templates/portfolio.yaml").write_text(json.dumps(manifest))
            words = ("upgrade", "--install", "team", folder, "-n", namespace.name, "--wait", f"--timeout={PATIENCE}s")
            return namespace.cluster.helm(*words, check=False, timeout=2 * PATIENCE)

    failed = upgrade(jobs=absent)
    assert (failed.returncode, "status: Failed" in failed.stderr, "localhost/absent:1" in failed.stderr) == (
        1,
        True,
        True,
    )

    with ThreadPoolExecutor(1) as threads:
        upgrading = threads.submit(upgrade, jobs=jobs, serving={"enabled": True, **absent})
        assert f"Insufficient {resource}" in trial.waiting("Unschedulable")
        header, row = (line.split() for line in namespace.kubectl("get", "portfolios").stdout.splitlines())
        assert (header[1:4], row[1:4]) == (["PHASE", "READY", "REASON"], ["Preparing", "False", "Unschedulable"])
        assert not upgrading.done(), upgrading.result().stderr
        namespace.cluster.offer_gpus(1, resource)
        assert "Pod demo-vllm-1" in upgrading.result().stderr

    # The pod that cannot pull its image stays until the new one is ready.
    fixed = upgrade(jobs=jobs, serving={"enabled": True})
    assert fixed.returncode == 0, fixed.stderr
    assert holds(trial.status(), "Ready")
