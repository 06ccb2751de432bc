"""From `make push` to a Ready Portfolio as the README has it, and the doctor's Job from the same images."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.cluster.clusters import OwnCluster, run
from tests.cluster.namespaces import condition, portfolio
from tests.cluster.releases import CHART
from tests.cluster.trials import Trial, quick_spec
from tests.readme import block_with
from tests.tools import with_a_gpu

REGISTRY = "localhost/team"
VERSION = re.search(r"^version: (\S+)", (CHART / "Chart.yaml").read_text(), re.M)[1]
OPERATOR, TRAINER = (f"{REGISTRY}/palm-{kind}:{VERSION}" for kind in ("operator", "trainer"))


@pytest.fixture(autouse=True)
def _own_cluster(cluster):
    if not isinstance(cluster, OwnCluster):
        pytest.skip("only the suite's own cluster has a registry")


def quick_manifest(path):
    """Its pods name no image, so they get the chart's."""
    spec = quick_spec(None, jobs={"pod": {"resources": {"requests": {"cpu": "1m"}}}})
    del spec["jobs"]["pod"]["image"], spec["serving"]["pod"]
    path.write_text(json.dumps(portfolio("gsm", spec)))
    return path


def test_the_readmes_commands_push_install_and_train(cluster, release, images, trainer_image, new_namespace, tmp_path):
    release.uninstall()
    cluster.forget_images(OPERATOR, TRAINER)
    trial = Trial(new_namespace(), None, "gsm")
    kubeconfig = shutil.copy(cluster.env["KUBECONFIG"], tmp_path)
    cluster.kubectl(
        "config", "set-context", "--current", f"--namespace={trial.namespace.name}", "--kubeconfig", kubeconfig
    )
    commands = block_with("make push").replace("registry.example.com/team", REGISTRY)
    commands = commands.replace("examples/gsm.yaml", shlex.quote(str(quick_manifest(tmp_path / "gsm.yaml"))))

    with cluster.registry_with_tls(tmp_path) as certificate:
        env = cluster.env | images.settings | {"KUBECONFIG": str(kubeconfig), "SSL_CERT_FILE": str(certificate)}
        env["BUILD_NETWORK"] = f"/proc/{os.getpid()}/ns/net"
        run(*cluster.command("timeout", "600", "bash", "-ec", commands), env=env, timeout=700)

    assert trial.log("trained") == ["0", "1"]
    training = [job["spec"]["template"]["spec"] for job in trial.children("jobs", task_kind="train")]
    assert {pod["containers"][0]["image"] for pod in training} == {TRAINER}
    assert [pod["spec"]["containers"][0]["image"] for pod in release.pods()] == [OPERATOR]


def test_the_doctors_job_trains_evaluates_and_serves_in_the_trainers_image(release, trainer_image):
    release.upgrade("doctor.enabled=true", "doctor.gpus=0")

    def ended():
        (job,) = release.namespace.list("jobs")
        return job if condition(job, "Complete") or condition(job, "Failed") else None

    job = release.namespace.wait(ended, "the doctor", timeout=850, interval=2)
    log = release.namespace.kubectl("logs", f"job/{job['metadata']['name']}").stdout
    assert condition(job, "Complete"), log
    passed = re.findall(r"^\| (\S+) +\| ok ", log, re.M)
    assert {"cpu-reference", "evaluation", "vllm-evaluation", "serving"} <= set(passed), log


def test_on_a_machine_with_a_gpu_the_trainer_resolves_with_the_official_vllm(cluster, images, tmp_path):
    """The stage that resolves the versions is built, and not the gigabytes that follow it."""
    words = ["make", "--dry-run", "--no-print-directory", "trainer-image", f"PLATFORM={images.settings['PLATFORM']}"]
    engine, verb, *arguments = shlex.split(run(*words, "TAG=resolved", env=with_a_gpu(tmp_path)).stdout)
    assert engine == "docker"

    run(cluster.engine, verb, "--target", "build", *arguments, timeout=800)

    container = run("buildah", "from", "--pull-never", "palm-trainer:resolved").stdout.strip()
    try:
        pins = Path(run("buildah", "mount", container).stdout.strip(), "source/requirements.txt").read_text()
    finally:
        run("buildah", "rm", container)
    assert set(re.findall(r"^(vllm\S*|flashinfer\S*)==", pins, re.M)) == {"vllm", "flashinfer-python"}
