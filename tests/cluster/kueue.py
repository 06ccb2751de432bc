"""Real Kueue, from its own chart."""

import contextlib
import json
import time

import pytest
import yaml

from tests.cluster.clusters import HOME, SCRIPT, OwnCluster, run, wait
from tests.cluster.images import locked
from tests.cluster.namespaces import Namespace
from tests.tools import require

_FOLDER = HOME / "kueue"
_NAMESPACE = "kueue-system"
_WITH_FINALIZERS = "workloads,clusterqueues,resourceflavors"
_CONFIGURATION = {
    "apiVersion": "config.kueue.x-k8s.io/v1beta2",
    "kind": "Configuration",
    "leaderElection": {"leaderElect": False},
    "integrations": {"frameworks": ["batch/job", "deployment", "pod"]},
    # The test cluster's API server cannot pass requests on to another.
    "featureGates": {"VisibilityOnDemand": False},
}


def kueue_object(kind, name, **fields):
    return {"apiVersion": "kueue.x-k8s.io/v1beta2", "kind": kind, "metadata": {"name": name}, **fields}


@contextlib.contextmanager
def running_kueue(cluster):
    """Its webhooks see every Job and pod of the cluster, so all of it is removed again."""
    if not isinstance(cluster, OwnCluster):
        pytest.skip("Kueue is built only for the suite's own cluster")
    objects = _chart_objects(cluster, _image(cluster))
    namespace = Namespace(cluster, _NAMESPACE)
    try:
        cluster.apply(*objects, options=["--server-side", "--force-conflicts"])
        flavor = kueue_object("ResourceFlavor", "any")
        wait(lambda: _has_started(namespace) and not cluster.apply(flavor, check=False).returncode, "Kueue", 300, 2)
        yield
    except AssertionError:
        print(namespace.diagnostics())
        raise
    finally:
        _remove(cluster, objects)


def compile_kueue():
    with locked("kueue"):
        run(SCRIPT, "kueue", timeout=3600)


def _image(cluster):
    require("go")
    compile_kueue()
    (version,) = _FOLDER.glob("v*")
    image = f"localhost/kueue:{version.name}"
    if not cluster.has_image(image):
        (_FOLDER / "Containerfile").write_text("FROM scratch\nCOPY manager /manager\nUSER 65532\n")
        cluster.build_image(image, _FOLDER)
    return image


def _chart_objects(cluster, image):
    repository, tag = image.split(":")
    manager = {"image": {"repository": repository, "tag": tag, "pullPolicy": "Never"}}
    values = {
        "enableVisibilityAuthReaderRoleBinding": False,
        "controllerManager": {
            "manager": manager | {"resources": {"requests": {"cpu": "1m"}}},
            "readinessProbe": {"initialDelaySeconds": 1, "periodSeconds": 1, "timeoutSeconds": 10},
            "livenessProbe": {"timeoutSeconds": 10, "failureThreshold": 30},
        },
        "managerConfig": {"controllerManagerConfigYaml": yaml.safe_dump(_CONFIGURATION)},
    }
    words = ["template", "kueue", _FOLDER / "chart", "-n", _NAMESPACE, "--values", "-"]
    documents = yaml.load_all(cluster.helm(*words, input=json.dumps(values)).stdout, yaml.CSafeLoader)
    return [item for item in documents if item and item["kind"] != "APIService"]


def _has_started(namespace):
    """Kueue writes its own certificate to a Secret. A change to its pod makes the kubelet mount that at once."""
    if namespace.get("deployment", "kueue-controller-manager")["status"].get("readyReplicas"):
        return True
    namespace.kubectl("annotate", "pods", "--all", "--overwrite", f"refreshed={time.time()}", check=False)
    return False


def _remove(cluster, objects):
    def delete(items):
        names = [{key: item[key] for key in ("apiVersion", "kind", "metadata")} for item in items]
        text = json.dumps({"apiVersion": "v1", "kind": "List", "items": names})
        cluster.kubectl("delete", "--ignore-not-found", "--now", "-f", "-", input=text)

    definitions = [item for item in objects if item["kind"] == "CustomResourceDefinition"]
    delete(item for item in objects if item not in definitions)
    for item in cluster.list(_WITH_FINALIZERS, "--all-namespaces"):
        name, where = item["metadata"]["name"], item["metadata"].get("namespace", "default")
        patch = '{"metadata": {"finalizers": null}}'
        cluster.kubectl("patch", item["kind"], name, "-n", where, "--type=merge", "-p", patch, check=False)
    delete(definitions)
