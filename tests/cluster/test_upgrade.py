"""Portfolios that the first release's operator and workers left finished, and in mid-training, under this release."""

import yaml

from palm_engine.cli import main
from palm_operator.kube.pods import merged
from tests.cluster.clusters import wait
from tests.cluster.images import locked
from tests.cluster.namespaces import portfolio
from tests.cluster.test_faults import THREE, survivors, traffic
from tests.cluster.trials import Trial, quick_spec

EITHER_WORKER = """
import importlib.util, runpy, sys
if not importlib.util.find_spec("palm_engine.records") or not importlib.util.find_spec("palm_engine.core"):
    sys.path.insert(0, "/released")
if importlib.util.find_spec("palm_engine.core"):
    runpy.run_module("quick_worker", run_name="__main__")
import quick_worker
from palm_engine.store import model_key

def perform(workspace, task):
    report = quick_worker.perform(workspace, task)
    # The first release's real worker publishes the policy before its result, and its stand-in does not.
    if task.weight:
        with workspace.store.new_folder(model_key(task.policy)):
            pass
    return report

sys.exit(quick_worker.worker.main(perform=perform))
"""


def images(image):
    """The stand-ins need no torch, so the operator's image serves for every pod."""
    repository, tag = image.rsplit(":", 1)
    fields = {"repository": repository, "tag": tag}
    return [f"images.{kind}.{key}={value}" for kind in ("operator", "trainer", "vllm") for key, value in fields.items()]


def image_of(released):
    """`released` is the folder with an earlier release's source."""
    return f"localhost/palm-released:{released.name}"


def install(release, released, *settings):
    with locked("released"):
        if not release.cluster.has_image(image := image_of(released)):
            release.cluster.build_image(image, "--file", released / "images/operator.Dockerfile", released)
    release.upgrade(*images(image), *settings, chart=released / "charts/palm")
    forget_version(release.cluster)


def forget_version(cluster):
    """kubectl would go on asking for v1beta1, which an earlier CRD lacks, until it is made to look again."""
    wait(lambda: "palm.dev/v1beta1" not in cluster.kubectl("api-versions").stdout, "v1beta1 to go")


def start(trial, released, image=None, **sections):
    """Each image runs the stand-in worker of its own release. Gives the manifest."""
    files = [released / "tests/cluster/stand_ins/quick_worker.py", released / "tests/manifests.py"]
    trial.namespace.kubectl("create", "configmap", "released", *(f"--from-file={file}" for file in files))
    pod = {
        "volumes": [{"name": "released", "configMap": {"name": "released"}}],
        "volumeMounts": [{"name": "released", "mountPath": "/released"}],
        "override": {"spec": {"containers": [{"name": "main", "command": ["python", "-c", EITHER_WORKER]}]}},
    }
    spec = quick_spec(trial.image, search=THREE, selection={"maxPolicies": 2}, jobs={"parallelism": 1, "pod": pod})
    # Without an image of their own, Jobs follow the chart's.
    del spec["jobs"]["pod"]["image"]
    spec = merged(spec, sections | ({"jobs": {"pod": {"image": image}}} if image else {}))
    trial.namespace.apply(manifest := portfolio(trial.name, spec))
    return manifest


def heavy_jobs(trial):
    light = [trial.uids("jobs", task_kind=kind) for kind in ("inventory", "select", "release")]
    return {name: uid for name, uid in trial.uids("jobs").items() if not any(name in each for each in light)}


def lasting(trial):
    """What an upgrade must leave as it is in a finished Portfolio."""
    status, work = trial.ready(), [trial.log(verb) for verb in ("started", "trained", "evaluated")]
    return survivors(status), status["gap"], work, trial.uids("pods", component="vllm"), heavy_jobs(trial)


def await_new_router(trial):
    def router_images():
        return {pod["spec"]["containers"][0]["image"] for pod in trial.children("pods", component="router")}

    trial.wait(lambda: router_images() == {trial.image}, "the new router")


def apply_migrated(trial, manifest, folder):
    """The API server counts a generation for every change of the spec, its defaults included."""
    before = trial.namespace.get("portfolio", trial.name)["metadata"]["generation"]
    (path := folder / "portfolio.yaml").write_text(yaml.safe_dump(manifest))
    assert main(["migrate", str(path)]) == 0
    trial.namespace.kubectl("apply", "-f", path)
    after = trial.namespace.get("portfolio", trial.name)
    assert (after["apiVersion"], after["metadata"]["generation"]) == ("palm.dev/v1beta1", before)


def test_an_upgrade_repeats_no_work_and_restarts_no_model_server(
    release, new_namespace, operator_image, first_release, tmp_path
):
    """test_chaos.py upgrades from the second release."""
    install(release, first_release)
    finished, training, old_workers = (Trial(new_namespace(), operator_image) for _ in range(3))
    manifest = start(finished, first_release, serving={"enabled": True})
    for trial, image in ((training, None), (old_workers, image_of(first_release))):
        trial.order({"0.5": "hold"})
        start(trial, first_release, image)
    before = lasting(finished)
    for trial in (training, old_workers):
        trial.await_log("started", "1", "0.5")

    with traffic(finished.namespace.url(finished.name)):
        release.upgrade(*images(operator_image))
        finished.wait(lambda: len(release.pods()) == 1, "the old operator to go")
        await_new_router(finished)
        apply_migrated(finished, manifest, tmp_path)
        assert lasting(finished) == before
        finished.until(lambda status: status.get("release") == "1", "what it served to be release 1")

    for trial in (training, old_workers):
        trial.until(lambda status: "estimate" in status, "the new operator's plan")
        trial.order({})
    for trial in (training, old_workers):
        assert survivors(trial.ready()) == survivors(finished.status())
        assert trial.log("started") == trial.log("trained") == ["0", "0.5", "1"]
        assert trial.log("stopped") == []
    # The first release evaluates as it trains, so only the run that this release trained needed an evaluation.
    assert (training.log("evaluated"), old_workers.log("evaluated")) == (["0"], [])

    # After a rollback the first release reads the ledger that this one wrote.
    install(release, first_release)
    training.wait(lambda: len(release.pods()) == 1, "the new operator to go")
    training.edit(selection={"maxPolicies": 1})
    assert training.ready()["policies"] == 1
    assert training.log("trained") == ["0", "0.5", "1"]
