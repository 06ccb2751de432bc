"""What goes wrong with the operator itself.

Tests that change the release or kill the API server run one after another. The last three, each with an operator of its
own, run side by side.
"""

import re

import httpx
import pytest

from tests.cluster.trials import Trial, running_scenarios, side_by_side  # noqa: F401

ONE = {"strategy": "list", "weights": [[1, 0]]}
TOKEN_FOLDER = "/var/run/secrets/kubernetes.io/serviceaccount"


@pytest.fixture
def trial(namespace, operator_image):
    return Trial(namespace, operator_image)


def requests_made(url):
    found = re.findall(
        r'palm_operator_api_requests_total{code="\d+",method="(\w+)"} (\S+)', httpx.get(f"{url}/metrics").text
    )
    return {method: sum(float(count) for other, count in found if other == method) for method, _ in found}


def start_own_operator(trial, release, resync, unwatched=(), **fields):
    """The chart's pod and rules, for the trial's namespace alone."""
    namespace = trial.namespace
    rules = namespace.cluster.get("clusterrole", release.deployment)["rules"]
    rules = [
        rule | {"resources": [kind], "verbs": [v for v in rule["verbs"] if v != "watch" or kind not in unwatched]}
        for rule in rules
        for kind in rule["resources"]
    ]
    role = {"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "Role", "metadata": {"name": "own"}, "rules": rules}
    namespace.apply(role)
    namespace.kubectl("create", "rolebinding", "own", "--role=own", f"--serviceaccount={namespace.name}:default")
    spec = release.namespace.get("deployment", release.deployment)["spec"]["template"]["spec"]
    spec |= {"serviceAccountName": "default", "serviceAccount": "default"}
    (main,) = spec["containers"]
    changed = {"PALM_NAMESPACES": namespace.name, "PALM_RESYNC_SECONDS": str(resync)}
    main["env"] = [each for each in main["env"] if each["name"] not in changed]
    main["env"] += [{"name": name, "value": value} for name, value in changed.items()]
    main["volumeMounts"] += fields.get("mounts", [])
    spec["volumes"] += fields.get("volumes", [])
    namespace.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "own"}, "spec": spec})


def last_exit(trial):
    """How the own operator's process ended, if it has been started again."""
    statuses = trial.namespace.get("pod", "own")["status"].get("containerStatuses", [{}])
    return statuses[0].get("lastState", {}).get("terminated")


def test_an_upgrade_restarts_no_model_server_and_an_uninstall_blocks_no_deletion(trial, release, operator_image):
    repository, tag = operator_image.rsplit(":", 1)
    release.upgrade(f"images.vllm.repository={repository}", f"images.vllm.tag={tag}")
    trial.create(search=ONE)
    trial.edit(serving={"enabled": True, "pod": {"image": None}})
    trial.ready()
    before = trial.uids("pods"), trial.uids("jobs")

    settings = ("images.vllm.tag=next", "images.trainer.tag=next", "operator.env[0].name=PALM_RESYNC_SECONDS")
    # Helm keeps a number with a leading zero as text.
    release.upgrade(*settings, "operator.env[0].value=01")
    trial.wait(lambda: len(release.pods()) == 1, "the old operator to go")
    url = release.url()
    trial.wait(lambda: trial.namespace.name in httpx.get(f"{url}/metrics").text, "the new operator's first look")
    versions = [item["metadata"]["resourceVersion"] for item in settled(trial)]
    reads = requests_made(url)["GET"]
    trial.wait(lambda: requests_made(url)["GET"] > reads + 40, "several more looks")
    assert [item["metadata"]["resourceVersion"] for item in settled(trial)] == versions

    # A change that leaves the pods' settings alone does not bring the new image in either.
    trial.edit(serving={"replicas": 1})
    trial.ready()
    assert (trial.uids("pods"), trial.uids("jobs")) == before

    release.uninstall()
    assert trial.status()["phase"] == "Serving"
    trial.namespace.cluster.kubectl("delete", "namespace", trial.namespace.name, "--timeout=240s")


def settled(trial):
    return [trial.namespace.get("portfolio", trial.name), *trial.children("jobs,deployments,services,configmaps")]


def test_a_deleted_namespace_stops_no_other(trial, release, new_namespace):
    other = new_namespace(claim=False)
    release.upgrade(f"namespaces={{{other.name},{trial.namespace.name}}}")
    other.cluster.kubectl("delete", "namespace", other.name)
    release.kill_operator()
    trial.create(search=ONE, suspend=True)
    trial.phase("Suspended")
    release.wait_ready()
    metrics = httpx.get(f"{release.url()}/metrics").text
    for name, value in ((other.name, 0), (trial.namespace.name, 1)):
        assert f'palm_operator_namespace_served{{namespace="{name}"}} {value}.0' in metrics


def test_the_watch_and_the_client_both_read_a_rotated_token(trial, release):
    namespace = trial.namespace

    def issue(name):
        """A token that is good for as long as the Secret of this name exists."""
        namespace.kubectl("create", "secret", "generic", name)
        bound = ("--bound-object-kind=Secret", f"--bound-object-name={name}")
        token = namespace.kubectl("create", "token", "default", *bound).stdout.strip()
        namespace.apply(
            {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "token"}, "stringData": {"token": token}}
        )
        return token

    def has_token(token):
        namespace.kubectl("annotate", "pod", "own", f"refresh={next(touches)}", "--overwrite")
        return namespace.kubectl("exec", "own", "--", "cat", f"{TOKEN_FOLDER}/token").stdout == token

    release.scale(0)
    touches = iter(range(10**6))
    issue("first")
    sources = [{"secret": {"name": "token"}}, {"configMap": {"name": "kube-root-ca.crt"}}]
    volumes, mounts = (
        [{"name": "token", "projected": {"sources": sources}}],
        [{"name": "token", "mountPath": TOKEN_FOLDER}],
    )
    start_own_operator(trial, release, resync=3600, volumes=volumes, mounts=mounts)
    trial.create(search=ONE, suspend=True)
    trial.phase("Suspended")

    token = issue("second")
    trial.wait(lambda: has_token(token), "the new token in the pod")
    namespace.delete("secret", "first")
    # Open watches would go on with the old token.
    namespace.cluster.kill_api_server()
    trial.edit(suspend=False)
    trial.ready()
    assert not last_exit(trial)


@side_by_side
def test_without_a_watch_fresh_lists_carry_the_work_on_and_the_process_ends(trial, release):
    release.scale(0)
    trial.order({"*": "hold"})
    trial.create(search=ONE)
    start_own_operator(trial, release, resync=1, unwatched=("portfolios", "jobs", "pods", "deployments", "services"))
    trial.await_log("started", "1")
    trial.namespace.kubectl("delete", "jobs", "--all")
    trial.await_log("resumed", "1")
    trial.order({})
    trial.ready()
    assert trial.wait(lambda: last_exit(trial), "the operator to be started again")["exitCode"] == 1


@side_by_side
def test_one_dead_watch_among_live_ones_ends_the_process(trial, release):
    start_own_operator(trial, release, resync=3600, unwatched=("pods",))
    assert trial.wait(lambda: last_exit(trial), "the operator to be started again")["exitCode"] == 1
    log = trial.namespace.kubectl("logs", "own", "--previous").stdout
    assert 'cannot watch resource "pods"' in log
    assert "a watch has failed permanently" in log.splitlines()[-1]


@side_by_side
def test_sigterm_ends_the_process_as_a_success(trial, release):
    release.scale(0)
    start_own_operator(trial, release, resync=3600)
    trial.create(search=ONE, suspend=True)
    trial.phase("Suspended")
    # With no resync due, only the watch can have told of this.
    trial.edit(suspend=False)
    trial.ready()
    trial.namespace.kubectl("exec", "own", "--", "sh", "-c", "kill 1", check=False)
    assert trial.wait(lambda: last_exit(trial), "the operator to be started again")["exitCode"] == 0
