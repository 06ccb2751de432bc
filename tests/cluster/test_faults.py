"""What goes wrong around a running operator. These tests run side by side, the longest first."""

import base64
import itertools
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime

import httpx

from palm_engine.records import shards
from palm_engine.records.reports import Failure
from tests.cluster.platforms import deleting_ended_jobs, evict, pod_of_rank
from tests.cluster.trials import Trial, holds, running_scenarios, side_by_side  # noqa: F401

ONE = {"strategy": "list", "weights": [[1, 0]]}
THREE = {"strategy": "list", "weights": [[1, 0], [1, 1], [0, 1]]}


def core(kind, name, **fields):
    return {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, **fields}


def ask(url, model, prompt="Why?", **options):
    return httpx.post(f"{url}/v1/completions", json={"model": model, "prompt": prompt}, timeout=300, **options)


@contextmanager
def traffic(url):
    """Requests for three preferences without a pause. Each must be answered, and by the policy chosen for it."""
    done, answers = threading.Event(), []

    def call():
        for model in itertools.cycle(("a=1,b=0", "a=1,b=1", "a=0,b=1")):
            try:
                answers.append(ask(url, model))
            except httpx.HTTPError as error:
                error.add_note(f"at {datetime.now():%T.%f}, after {len(answers)} answers")
                raise
            if done.wait(0.05):
                return

    with ThreadPoolExecutor(1) as threads:
        caller = threads.submit(call)
        try:
            yield answers
        finally:
            done.set()
        caller.result()
    assert [answer.text for answer in answers if answer.status_code != 200] == []
    metrics = httpx.get(f"{url}/metrics").text.splitlines()
    assert not [
        line for line in metrics if line.startswith("palm_router_fallbacks_total") and not line.endswith(" 0.0")
    ]


def served(trial):
    annotations = [d["metadata"]["annotations"] for d in trial.children("deployments", component="vllm")]
    return {policy for each in annotations for policy in each["palm.dev/policies"].split(",")}


def survivors(status):
    return {survivor["id"] for survivor in status["survivors"]}


@side_by_side
def test_survivors_change_under_traffic_with_no_failed_request_and_no_training(trial, release):
    serving = {"enabled": True, "router": {"replicas": 2, "fallback": False}}
    trial.create(search=THREE, selection={"maxPolicies": 1}, serving=serving)
    (middle,) = old = survivors(trial.ready())
    assert served(trial) == old
    jobs, url = trial.uids("jobs", task_kind="train"), trial.namespace.url(trial.name)

    with traffic(url) as answers, ThreadPoolExecutor(1) as threads:
        trial.order({"vllm": "hold", "slow": "hold"})
        try:
            slow = threads.submit(ask, url, middle, "slow")
            trial.edit(selection={"maxPolicies": 2, "exclude": [middle]})
            new = survivors(status := trial.phase("Deploying"))
            assert holds(status, "Available")
            trial.wait(lambda: len(trial.children("pods", component="vllm")) == 3, "the new servers' pods")
            assert {answer.headers["x-palm-policy"] for answer in answers} == old

            trial.order({"slow": "hold"})
            trial.until(lambda status: "old model servers to end" in status["message"], "the drain")
            assert served(trial) == old | new
        finally:
            trial.order({})
        assert slow.result().status_code == 200
        assert all(survivor["ready"] for survivor in trial.ready()["survivors"])
        trial.wait(lambda: len(trial.children("pods", component="vllm")) == 2, "the old server's pod to go")

    assert {answer.headers["x-palm-policy"] for answer in answers} == old | new
    assert served(trial) == new
    assert len(trial.children("services", component="vllm")) == 2
    assert trial.uids("jobs", task_kind="train") == jobs


@side_by_side
def test_the_old_portfolio_serves_while_a_changed_spec_trains_or_is_invalid(trial, release):
    trial.create(search=ONE, serving={"enabled": True})
    old = survivors(trial.ready())
    with traffic(trial.namespace.url(trial.name)):
        trial.edit(search={"strategy": "grid", "weights": None, "mu": 0.01})
        assert "above search.maxRuns" in trial.stalled("InvalidSpec")
        assert holds(trial.status(), "Available")

        trial.order({"*": "hold"})
        trial.edit(search=ONE, training={"steps": 7})
        status = trial.phase("Training")
        assert (holds(status, "Available"), holds(status, "Ready"), served(trial)) == (True, False, old)
        trial.order({})
        assert survivors(trial.ready()) == served(trial) != old


@side_by_side
def test_without_a_spare_gpu_the_rollout_waits_until_stop_first_is_chosen(trial, release):
    resource = f"example.com/{trial.namespace.name}"
    trial.namespace.cluster.offer_gpus(1, resource)
    trial.create(selection={"maxPolicies": 1}, serving={"enabled": True, "gpus": 1, "pod": {"gpuResource": resource}})
    (first,) = survivors(trial.ready())

    trial.edit(selection={"exclude": [first]})
    assert "serving.rollout: stop-first" in trial.waiting("Unschedulable")
    assert ask(trial.namespace.url(trial.name), "a=1").headers["x-palm-policy"] == first

    trial.edit(serving={"rollout": "stop-first"})
    assert survivors(trial.ready()) == served(trial) != {first}


@side_by_side
def test_a_server_that_cannot_load_is_not_ready_and_its_last_words_show(trial, release):
    trial.order({"vllm": "crash"})
    secret = {"name": "keys", "key": "mine"}
    trial.create(search=ONE, serving={"enabled": True, "apiKeySecret": secret})
    status = trial.until(lambda status: "the adapter failed to load" in status["message"], "the crash")
    assert holds(status, "Stalled", "CrashLooping")

    trial.order({})
    trial.namespace.kubectl("delete", "pods", "-l", "app.kubernetes.io/component=vllm", "--wait=false")
    assert 'secret "keys" not found' in trial.stalled("PodCannotStart")
    trial.namespace.apply(core("Secret", "keys", stringData={"mine": "sesame\n"}))
    trial.namespace.kubectl("delete", "pods", "-l", "app.kubernetes.io/component=router", "--wait=false")
    trial.ready()
    url = trial.namespace.url(trial.name)
    assert ask(url, "a=1").status_code == 401
    assert ask(url, "a=1", headers={"Authorization": "Bearer sesame"}).status_code == 200


@side_by_side
def test_a_long_name_and_a_large_spec_from_apply_to_deletion(trial, release):
    trial.name, namespace = "a" + "-b" * 31, trial.namespace
    prompts = {"train": [{"inline": [f"Question {number}: {'why ' * 25}" for number in range(3000)]}]}
    serving = {"enabled": True, "mode": "shared", "networkPolicy": True}
    trial.order({"*": 2})
    trial.create(prompts=prompts, jobs={"gpus": 1}, serving=serving)
    status = trial.ready()
    assert (status["trained"], status["policies"], status["gap"]) == ("2/2", 2, "0.000")
    assert status["gpuSeconds"] >= 4
    assert status["endpoint"] == f"http://{trial.name}.{namespace.name}.svc:8000/v1"
    assert len(trial.children("deployments", component="vllm")) == len(trial.children("networkpolicies")) == 1

    made = trial.children("jobs,deployments,services,configmaps,networkpolicies")
    for metadata in (item["metadata"] for item in (namespace.get("portfolio", trial.name), *made)):
        assert "finalizers" not in metadata
        assert len(json.dumps(metadata.get("annotations"))) < 1000

    shown = json.loads(palm_status(trial, "-o", "json").stdout)
    assert [(run["state"], run["rewards"]) for run in shown["runs"]] == [
        ("survivor", {"a": 1, "b": 0}),
        ("survivor", {"a": 0, "b": 1}),
    ]
    metrics = namespace.cluster.reach(release.namespace.name, release.service, 8080)
    with metrics as port:
        series = f'palm_portfolio_policies{{namespace="{namespace.name}",portfolio="{trial.name}"}} 2.0'
        assert series in httpx.get(f"http://127.0.0.1:{port}/metrics").text

        namespace.delete("portfolio", trial.name)
        trial.wait(
            lambda: not trial.children("jobs,deployments,services,configmaps,networkpolicies"), "the children to go"
        )
        trial.wait(lambda: namespace.name not in httpx.get(f"http://127.0.0.1:{port}/metrics").text, "the series to go")
    assert len(list(namespace.store.glob("results/p*/result.json"))) == 2


def palm_status(trial, *options):
    words = (sys.executable, "-m", "palm_engine", "status", trial.name, "-n", trial.namespace.name, *options)
    return trial.namespace.cluster.run(*words, check=False)


@side_by_side
def test_an_autoscaler_keeps_its_replicas_and_serving_can_be_switched_off(trial, release):
    trial.create(search=ONE, serving={"enabled": True})
    trial.ready()
    (name,) = trial.uids("deployments", component="vllm")
    trial.namespace.kubectl("scale", "deployment", name, "--replicas=2")
    trial.namespace.delete("service", trial.name)
    trial.edit(serving={"extraArgs": ["--seed=$(HOME)"]})
    trial.ready()
    pods = trial.uids("pods", component="vllm")
    assert len(pods) == 2
    assert (
        "--seed=$(HOME)" in trial.namespace.kubectl("exec", min(pods), "--", "sh", "-c", "cat /proc/*/cmdline").stdout
    )
    assert ask(trial.namespace.url(trial.name), "a=1").status_code == 200

    trial.edit(serving={"enabled": False})
    assert "endpoint" not in trial.phase("Selected")
    trial.wait(lambda: not trial.children("deployments,services"), "serving to go")


@side_by_side
def test_an_eviction_or_a_deleted_pod_or_job_spends_no_retry_and_resumes(trial, release):
    namespace = trial.namespace
    trial.order({"*": "hold"})
    trial.create(search=ONE, jobs={"gpus": 1})
    trial.await_log("started", "1")
    evict(namespace, trial.running_pod())
    trial.await_log("resumed", "1")

    (job,) = trial.uids("jobs", task_kind="train")
    namespace.delete("job", job)
    trial.await_log("resumed", "1", "1")
    namespace.delete("pod", trial.running_pod())
    trial.await_log("resumed", "1", "1", "1")
    trial.order({})
    assert trial.ready()["runs"]["failed"] == 0
    assert [len(line.split()) for line in trial.log("alongside")] == [1] * 4

    namespace.kubectl("delete", "jobs", "--all")
    trial.edit(selection={"maxPolicies": 1})
    trial.ready()
    assert trial.uids("jobs") == trial.uids("jobs", task_kind="select") | trial.uids("jobs", task_kind="release")
    assert trial.log("trained") == ["1"]


@side_by_side
def test_preemptions_of_a_run_of_six_pods_spend_no_retry_and_wait_for_no_back_off(trial, release):
    """Kubernetes would wait for 320 s, which is longer than the test does, and would fail the run at the second."""
    trial.order({"*": "lockstep"})
    trial.create(search=ONE, jobs={"nodes": 6, "retries": 0}, training={"groupSize": 6})
    for times in (1, 2):
        trial.await_log("joined", *["6"] * times)
        trial.order({"*": "lockstep"} if times == 1 else {})
        evict(trial.namespace, pod_of_rank(trial.namespace, trial.name, 5)["name"], grace_seconds=1)
    assert trial.ready()["runs"]["failed"] == 0
    assert (trial.log("met"), trial.log("trained")) == (["1 2 3 4 5"], ["1"])


@side_by_side
def test_a_failure_beside_a_container_that_never_ends_is_retried_and_then_named(trial, release):
    main = {"name": "main", "command": ["python", "-m", "quick_worker"]}
    sidecar = {"name": "mesh", "image": trial.image, "command": ["sleep", "3600"]}
    trial.order({"1": "unscored"})
    evaluation = {"pod": {"override": {"spec": {"containers": [main, sidecar]}}}}
    trial.create(search=ONE, jobs={"retries": 1, "evaluation": evaluation})
    trial.stalled("RunsFailed")
    assert (trial.status()["failures"][0]["reason"], trial.log("unscored")) == ("RewardFailed", ["1", "1"])


@side_by_side
def test_a_policy_that_deletes_ended_jobs_at_once_makes_none_run_twice(trial, release):
    def created():
        lines = [line for line in release.logs().splitlines() if f"{trial.namespace.name}/" in line]
        return [line.split()[-1] for line in lines if "created Job" in line]

    with deleting_ended_jobs(trial.namespace, "CREATE"):
        trial.create(search=ONE)
        trial.ready()
        assert len(created()) == len(trial.children("jobs")) == 7

        # Now the operator cannot put the deletion off, and has only its watches.
        with deleting_ended_jobs(trial.namespace, "CREATE", "UPDATE"):
            trial.order({"0": "crash"})
            trial.edit(search={"weights": [[1, 0], [0, 1]]})
            assert "the scorer is down" in trial.stalled("RunsFailed") + trial.status()["failures"][0]["message"]
    assert trial.log("started") == ["0", "1"]


@side_by_side
def test_a_queue_that_admits_nothing_is_a_wait_and_then_a_stall(trial, release):
    trial.create(search=ONE, jobs={"queue": "misspelt"})
    assert "by the queue misspelt" in trial.waiting("NotAdmitted")
    trial.edit(progressDeadlineSeconds=1)
    assert "progressDeadlineSeconds" in trial.stalled("NotAdmitted")
    trial.edit(jobs={"queue": None}, progressDeadlineSeconds=None)
    trial.until(lambda status: status["phase"] == "Training" and not holds(status, "Stalled"), "the work to begin")


@side_by_side
def test_two_portfolios_that_share_a_store_train_each_policy_once(trial, release):
    other = Trial(trial.namespace, trial.image, "other")
    trial.order({"1": "hold"})
    trial.create(jobs={"parallelism": 1, "nodes": 2})
    trial.await_log("started", "1")
    other.create(jobs={"parallelism": 1, "nodes": 2})
    trial.await_log("trained", "0")
    trial.order({})
    assert survivors(trial.ready()) == survivors(other.ready())
    assert trial.log("started") == trial.log("trained") == trial.log("evaluated") == ["0", "1"]


@side_by_side
def test_a_parallel_adaptive_search_that_is_applied_again_needs_no_gpu(trial, release):
    sections = {"search": {"strategy": "adaptive", "maxRuns": 6, "weights": []}, "jobs": {"parallelism": 3}}
    trial.create(**sections)
    before, trained = trial.ready(), trial.log("trained")
    trial.namespace.delete("portfolio", trial.name, "--cascade=foreground")

    trial.create(**sections)

    assert survivors(trial.ready()) == survivors(before)
    assert (trial.log("trained"), len(trained)) == (trained, 6)
    kinds = {job["metadata"]["labels"]["palm.dev/kind"] for job in trial.children("jobs")}
    assert kinds == {"pin", "inventory", "select", "release"}


@side_by_side
def test_results_arrive_whole_among_injected_containers_of_which_one_never_ends(trial, release):
    def inject(*seconds):
        added = [{"name": f"extra-{n}", "image": trial.image, "command": ["sleep", s]} for n, s in enumerate(seconds)]
        main = {"name": "main", "command": ["python", "-m", "quick_worker"]}
        return {"override": {"spec": {"containers": [main, *added]}}}

    # Each of 13 containers gets 945 bytes, and the report on three policies has twice that.
    evaluation = {"pod": inject("3600", *["0"] * 11)}
    trial.create(search=THREE, jobs={"parallelism": 1, "evaluation": evaluation})
    assert trial.ready()["trained"] == "3/3"
    assert trial.log("evaluated") == ["0", "0.5", "1"]
    created = trial.namespace.cluster.list(
        "events", "-n", trial.namespace.name, "--field-selector=reason=SuccessfulCreate"
    )
    assert sum(event["involvedObject"]["name"].startswith("demo-e") for event in created) == 1
    trial.wait(lambda: not trial.children("pods", task_kind="evaluate"), "the pod that never ends to go")


@side_by_side
def test_an_edit_stops_no_run_that_it_needs_and_an_event_says_what_it_costs(trial, release):
    def scorers(**settings):
        return [{"name": name, "http": {"url": f"http://scorer/{name}", **settings}} for name in "ab"]

    trial.order({"*": "hold"})
    trial.create(search=ONE, objectives=scorers())
    trial.await_log("started", "1")
    # The kubelet reports this a moment later, and a Job that has not started takes up new settings.
    trial.wait(lambda: trial.children("pods", task_kind="train")[0]["status"]["phase"] == "Running", "the pod to run")
    # The new name of the model is pinned to the same content.
    trial.edit(objectives=scorers(timeoutSeconds=5), model={"name": "org/moved"}, evaluation={"seed": 1})
    trial.wait(lambda: any("evaluation.seed from 0 to 1" in each for each in trial.events("Estimated")), "the estimate")
    trial.order({})
    trial.ready()
    assert (trial.log("started"), trial.log("stopped")) == (["1"], [])

    trial.edit(suspend=True, training={"learningRate": 0.001})
    expected = "Left to do: 1 training run and 1 evaluation. Changed: training.learningRate from 1e-05 to 0.001."
    trial.wait(lambda: any(each.endswith(expected) for each in trial.events("Estimated")), "the second estimate")
    assert trial.log("started") == ["1"]


@side_by_side
def test_failed_runs_are_named_and_the_user_chooses_to_go_on_or_to_retry(trial, release):
    trial.order({"1": "silent", "0.75": "nan", "0.5": "crash", "0.25": "refuse"})
    weights = [[1, 0], [3, 1], [1, 1], [1, 3], [0, 1]]
    trial.create(
        search={"weights": weights}, jobs={"retries": 1, "parallelism": 3, "evaluation": {"policiesPerJob": 1}}
    )
    assert "4 of 5 runs failed" in trial.stalled("RunsFailed")
    status = trial.status()
    assert [(failure["weight"][0], failure["reason"]) for failure in status["failures"]] == [
        (1, "NoResult"),
        (0.75, "InvalidResult"),
        (0.5, "RewardFailed"),
        (0.25, "InvalidInput"),
    ]
    assert trial.log("started") == ["0", "0.25", "0.5", "0.5", "0.75", "1"]
    assert len(trial.events("RunFailed")) == 4
    assert "RewardFailed: objective 'a': the scorer is down" in palm_status(trial).stdout

    trial.edit(selection={"allowPartial": True})
    status = trial.ready()
    assert (status["trained"], holds(status, "Degraded", "RunsFailed")) == ("1/5", True)

    trial.order({})
    trial.annotate("retry", "1")
    status = trial.until(lambda status: status["trained"] == "5/5" and holds(status, "Ready"), "the retry")
    assert not holds(status, "Degraded")
    assert trial.log("trained") == ["0", "0.25", "0.5", "0.75", "1"]


@side_by_side
def test_a_missing_claim_image_or_gpu_shows_and_fixing_it_is_enough(trial, release):
    resource = f"example.com/{trial.namespace.name}"
    pod = {"image": "localhost/absent:1", "gpuResource": resource}
    trial.create(search=ONE, storage={"claimName": "absent"}, jobs={"gpus": 1, "pod": pod})
    assert '"absent" not found' in trial.stalled("ClaimUnavailable")
    trial.edit(storage={"claimName": None})
    assert "localhost/absent:1" in trial.stalled("ImagePullFailed")
    trial.edit(jobs={"pod": {"image": trial.image}})
    assert f"Insufficient {resource}" in trial.waiting("Unschedulable")
    assert [job["status"].get("succeeded") for job in trial.children("jobs", task_kind="pin")] == [1]
    trial.namespace.cluster.offer_gpus(1, resource)
    assert not holds(trial.ready(), "Stalled")


@side_by_side
def test_a_quota_shows_and_ended_jobs_give_way_to_it(trial, release):
    def set_quota(hard):
        trial.namespace.apply(core("ResourceQuota", "quota", spec={"hard": hard}))
        trial.wait(lambda: trial.namespace.get("quota", "quota")["status"].get("hard") == hard, "the quota")

    set_quota({"pods": "0", "count/jobs.batch": "2"})
    trial.create()
    assert "exceeded quota" in trial.stalled("QuotaExceeded")
    set_quota({"pods": "9", "count/jobs.batch": "2"})
    assert trial.ready()["trained"] == "2/2"


@side_by_side
def test_suspend_stops_at_a_checkpoint_and_patches_nothing_else(trial, release):
    trial.order({"*": "hold"})
    trial.create(jobs={"parallelism": 1})
    trial.await_log("started", "1")
    (before,) = trial.children("jobs", task_kind="train")

    trial.edit(suspend=True, jobs={"parallelism": 2})
    trial.await_log("stopped", "1")
    trial.until(lambda status: status["phase"] == "Suspended" and not status["runs"]["running"], "Suspended")
    (suspended,) = trial.children("jobs", task_kind="train")
    assert suspended["spec"] == before["spec"] | {"suspend": True}

    trial.order({})
    trial.edit(suspend=False)
    trial.ready()
    assert trial.log("resumed") == ["1"]
    assert before["metadata"]["uid"] in trial.uids("jobs").values()


@side_by_side
def test_a_job_that_kueue_admits_and_changes_is_left_alone(trial, release):
    trial.create(search=ONE, jobs={"queue": "research"})
    admitted = {}
    for kind in ("pin", "inventory", "calibrate", "train", "evaluate", "select", "release"):
        (job,) = trial.wait(lambda kind=kind: trial.children("jobs", task_kind=kind), f"the {kind} Job")
        trial.until(lambda status: status["reason"] == "NotAdmitted", "the queue to show")
        assert job["metadata"]["labels"]["kueue.x-k8s.io/queue-name"] == "research"
        assert trial.children("pods", task_kind=kind) == []
        placed = {"spec": {"tolerations": [{"key": "flavor", "operator": "Exists"}]}}
        trial.namespace.patch("job", job["metadata"]["name"], {"spec": {"suspend": False, "template": placed}})
        admitted[job["metadata"]["name"]] = job["metadata"]["uid"]
    trial.ready()
    assert trial.uids("jobs") == admitted
    assert {job["metadata"]["generation"] for job in trial.children("jobs")} == {2}


@side_by_side
def test_objects_of_the_same_name_are_not_taken_over(trial, release):
    namespace = trial.namespace
    namespace.apply(
        core("ConfigMap", "demo-ledger", data={"mine": "yes"}), core("Service", "demo", spec={"ports": [{"port": 1}]})
    )
    theirs = namespace.get("configmap", "demo-ledger"), namespace.get("service", "demo")
    trial.create(search=ONE, serving={"enabled": True})
    assert "ConfigMap demo-ledger" in trial.stalled("NameTaken")
    assert (namespace.get("configmap", "demo-ledger"), trial.children("jobs")) == (theirs[0], [])

    namespace.delete("configmap", "demo-ledger")
    trial.until(lambda status: "Service demo exists" in status["message"], "the Service's name to show")
    assert namespace.get("service", "demo") == theirs[1]


@side_by_side
def test_refusals_and_server_errors_show_and_are_tried_ever_more_slowly(trial, release):
    def waits(text):
        lines = [line for line in release.logs().splitlines() if f"{trial.namespace.name}/" in line and text in line]
        times = [datetime.strptime(line[:23], "%Y-%m-%d %H:%M:%S,%f") for line in lines]
        return len(times) >= 4 and [(b - a).total_seconds() for a, b in itertools.pairwise(times)]

    trial.create(search=ONE, jobs={"pod": {"nodeSelector": {"zone": "not a label!"}}})
    assert "HTTP 422" in trial.stalled("ApiRefused")
    assert all(
        wait >= least for wait, least in zip(trial.wait(lambda: waits("HTTP 422"), "4 tries"), (2, 4, 8), strict=False)
    )

    # A webhook whose Service does not exist makes the API server answer 500.
    name = trial.namespace.name
    hook = {
        "name": "absent.example.com",
        "admissionReviewVersions": ["v1"],
        "sideEffects": "None",
        "clientConfig": {"service": {"namespace": name, "name": "absent"}},
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}},
        "rules": [{"apiGroups": ["batch"], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["jobs"]}],
    }
    kind = "ValidatingWebhookConfiguration"
    cluster = trial.namespace.cluster
    cluster.apply(
        {"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": name}, "webhooks": [hook]}
    )
    try:
        probe = ("create", "job", "probe", "--image=none", "--dry-run=server")
        trial.wait(lambda: "webhook" in trial.namespace.kubectl(*probe, check=False).stderr, "the webhook")
        trial.edit(jobs={"pod": {"nodeSelector": None}})
        assert "HTTP 500" in trial.stalled("ApiUnavailable")
    finally:
        cluster.kubectl("delete", kind, name)
    trial.ready()


@side_by_side
def test_a_privileged_or_misspelt_override_starts_nothing(trial, release):
    trial.create(jobs={"pod": {"override": {"spec": {"serviceAccountName": "admin"}}}})
    assert "spec.jobs.pod.override.spec.serviceAccountName" in trial.stalled("InvalidSpec")
    assert trial.children("jobs,configmaps") == []
    trial.edit(jobs={"pod": {"override": {"spec": {"serviceAccountName": None, "afinity": {}}}}})
    assert "afinity" in trial.stalled("ApiRefused")
    assert trial.children("jobs") == []


@side_by_side
def test_the_pods_of_a_run_find_each_other(trial, release):
    trial.create(search=ONE, jobs={"nodes": 3}, training={"groupSize": 6})
    trial.ready()
    assert (trial.log("met"), trial.log("trained")) == (["1 2"], ["1"])
    trial.wait(lambda: not trial.children("services"), "the headless Service to go")


@side_by_side
def test_a_run_that_is_no_longer_due_stops_and_a_late_one_fails(trial, release):
    trial.order({"*": "hold"})
    trial.create()
    trial.await_log("started", "0", "1")
    trial.order({"0": "hold"})
    trial.edit(search=ONE)
    trial.await_log("stopped", "0")
    assert trial.ready()["trained"] == "1/1"

    trial.edit(search={"weights": [[1, 0], [0, 1]]}, jobs={"deadlineSeconds": 1})
    assert "DeadlineExceeded" in trial.stalled("RunsFailed")


@side_by_side
def test_a_ledger_grows_into_shards_and_survives_damage_and_a_refresh(trial, release):
    def overwrite(piece):
        trial.namespace.patch("configmap", "demo-ledger", {"binaryData": {"piece": base64.b64encode(piece).decode()}})

    trial.create(search=ONE)
    trial.ready()
    ledger = trial.ledger()
    filler = Failure(reason="Old", message="")
    room = shards.PIECE_BYTES - len(ledger.finished("old", filler).model_dump_json())
    overwrite(*shards.encode(ledger.finished("old", filler.model_copy(update={"message": "x" * room}))))
    trial.edit(search={"weights": [[1, 0], [0, 1]]})
    trial.ready()
    assert len(trial.children("configmaps", component="ledger")) == 2
    assert len(trial.ledger().reports) == 5

    trial.annotate("retry", "1")
    trial.wait(lambda: len(trial.children("configmaps", component="ledger")) == 1, "the unused shard to go")
    overwrite(b"scribble")
    trial.edit(selection={"maxPolicies": 2})
    assert "Delete the Portfolio's ledger ConfigMaps" in trial.stalled("LedgerDamaged")
    trial.namespace.kubectl("delete", "configmaps", "-l", "app.kubernetes.io/component=ledger")
    trial.edit(search=ONE)
    trial.ready()
    assert trial.log("trained") == ["0", "1"]

    # The stand-in pins another model for each token.
    trial.annotate("refresh", "2")
    trial.await_log("trained", "0", "1", "1")
