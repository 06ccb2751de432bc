"""From `kubectl apply` through real GRPO Jobs to answers from real vLLM.

Imports alone cost each pod half a minute, so these tests share one namespace and one trained Portfolio.
"""

import math
import re
from types import SimpleNamespace

import openai
import pytest

from tests.cluster.manifests import LETTERS, tiny_portfolio
from tests.cluster.namespaces import condition
from tests.cluster.platforms import evict, pod_of_rank
from tests.cluster.prometheus import dashboard_queries, prometheus, scrape_configs

GPU = "nvidia.com/gpu"
KEY = "a-test-key"
POD = {"env": [{"name": "HF_HUB_OFFLINE", "value": "1"}], "resources": {"requests": {"cpu": "10m"}}}
JOBS = {"parallelism": 2, "gpus": 1, "retries": 0, "pod": POD}
SERVING = {"gpus": 0, "maxModelLength": 128, "apiKeySecret": {"name": "key"}, "pod": POD}


def _label(item, name):
    return item["metadata"].get("labels", {}).get(name)


def _pod(item):
    return item["spec"]["template"]["spec"]


def _follow(namespace, manifest, until, timeout=900):
    """Apply a Portfolio, and note every Job and Deployment that it has on its way to the condition `until`."""
    name = manifest["metadata"]["name"]
    seen = SimpleNamespace(jobs={}, deployments={}, most_at_once=0, status=None)

    def has_arrived():
        portfolio = namespace.get("portfolio", name)
        children = namespace.list("jobs,deployments", f"palm.dev/portfolio={name}")
        jobs = [item for item in children if item["kind"] == "Job"]
        seen.jobs |= {item["metadata"]["uid"]: item for item in jobs}
        seen.deployments |= {item["metadata"]["uid"]: item for item in children if item["kind"] == "Deployment"}
        ended = ("SuccessCriteriaMet", "Complete", "FailureTarget", "Failed")
        unfinished = [job for job in jobs if not any(condition(job, kind) for kind in ended)]
        seen.most_at_once = max(seen.most_at_once, len(unfinished))
        seen.status = portfolio.get("status", {})
        assert seen.status.get("phase") not in ("Invalid", "Failed"), seen.status["message"]
        assert not seen.status.get("failures")
        return condition(portfolio, until).get("status") == "True"

    try:
        namespace.apply(manifest)
        namespace.wait(has_arrived, f"{name} to be {until}", timeout, interval=1.5)
    except AssertionError:
        # A failure in a fixture gets no report of its own.
        print(namespace.diagnostics())
        raise
    return seen


def _jobs(seen, kind):
    return [job for job in seen.jobs.values() if _label(job, "palm.dev/kind") == kind]


def _ask(client, model, **options):
    messages = [{"role": "user", "content": "Tell me about a river."}]
    return client.chat.completions.with_raw_response.create(model=model, messages=messages, max_tokens=12, **options)


@pytest.fixture(scope="module")
def space(module_namespace, trainer_image, tmp_path_factory):
    from tests.tiny_models import save_chat_model

    module_namespace.upload(save_chat_model(tmp_path_factory.mktemp("store") / "model"), trainer_image)
    module_namespace.kubectl("create", "secret", "generic", "key", f"--from-literal=token={KEY}")
    module_namespace.kubectl("create", "configmap", "letters", f"--from-literal=letters.py={LETTERS}")
    return module_namespace


@pytest.fixture(scope="module")
def served(space):
    return _follow(space, tiny_portfolio(jobs=JOBS, serving=SERVING), "Ready")


@pytest.fixture
def client(space, served):
    with openai.OpenAI(base_url=f"{space.url('tiny')}/v1", api_key=KEY, max_retries=0, timeout=120) as client:
        yield client


def test_each_weight_gets_a_job_with_its_gpu_and_two_run_at_once(space, served):
    assert len(_jobs(served, "train")) == 3
    assert served.most_at_once == 2
    for job in _jobs(served, "train"):
        assert _pod(job)["containers"][0]["resources"]["limits"][GPU] == "1"
    for kind in ("pin", "inventory", "select"):
        [job] = _jobs(served, kind)
        assert GPU not in _pod(job)["containers"][0]["resources"].get("limits", {})
    assert served.status["gpuSeconds"] > 0


def test_kubectl_shows_a_ready_portfolio(space, served):
    space.kubectl("wait", "portfolio/tiny", "--for=condition=Ready", "--timeout=30s")
    header, row = (line.split() for line in space.kubectl("get", "portfolios", "tiny").stdout.splitlines())
    shown = dict(zip(header, row, strict=True))
    assert (shown["PHASE"], shown["TRAINED"], shown["POLICIES"]) == ("Serving", "3/3", "2")
    assert 0 <= float(shown["GAP"]) < 1


def test_only_survivors_were_ever_deployed(space, served):
    servers = [item for item in served.deployments.values() if _label(item, "app.kubernetes.io/component") == "vllm"]
    deployed = [item["metadata"]["annotations"]["palm.dev/policies"] for item in servers]
    assert sorted(deployed) == sorted(survivor["id"] for survivor in served.status["survivors"])
    assert len(deployed) == 2 < served.status["runs"]["finished"]


def test_no_pod_gets_an_api_token_or_a_writable_root(space, served):
    for item in (*served.jobs.values(), *served.deployments.values()):
        assert _pod(item)["automountServiceAccountToken"] is False
        assert all(container["securityContext"]["readOnlyRootFilesystem"] for container in _pod(item)["containers"])


def test_each_preference_is_answered_by_the_policy_that_learnt_it(space, served, client):
    leaning = {}
    for objective in ("early", "late"):
        answer = _ask(client, f"{objective}=1", n=8, seed=0)
        best = max(served.status["survivors"], key=lambda survivor: survivor["rewards"][objective])
        assert answer.headers["x-palm-policy"] == best["id"]
        text = "".join(choice.message.content for choice in answer.parse().choices)
        leaning[objective] = len(re.findall("[a-k]", text)) / len(re.findall("[a-z]", text))
    # The untrained model has about as many letters from each half of the alphabet.
    assert leaning["early"] > leaning["late"] + 0.25
    with pytest.raises(openai.AuthenticationError):
        _ask(client.with_options(api_key="another"), "tiny")


def test_prometheus_scrapes_operator_and_router_and_every_dashboard_query_has_data(
    release, space, served, client, render, tmp_path
):
    monitors = [item for item in render("monitoring.serviceMonitors.enabled=true") if item["kind"] == "ServiceMonitor"]
    # test_monitoring.py checks the row for training, as no run is in progress here.
    queries = [
        query for row, of_row in dashboard_queries(space.name, "tiny").items() if row != "Training" for query in of_row
    ]
    assert len(queries) > 20

    with prometheus(tmp_path, scrape_configs(monitors, [release.namespace, space])) as ask:

        def values(query):
            return [float(series["value"][1]) for series in ask("query", query=query)["result"]]

        def without_data():
            for objective in ("early", "late"):
                list(_ask(client, f"{objective}=1", stream=True).parse())
            with pytest.raises(openai.AuthenticationError):
                _ask(client.with_options(api_key="another"), "tiny")
            return [query for query in queries if not any(math.isfinite(value) for value in values(query))]

        space.wait(lambda: values('sum(up{job=~"palm-(operator|router)"})') == [2], "both targets")
        assert len(without_data()) < len(queries)
        # Plans, errors and fall-backs have a rate only once they happen.
        space.kubectl("patch", "portfolio/tiny", "--type=merge", "-p", '{"spec":{"selection":{"timeLimitSeconds":7}}}')
        server = space.list("deployments", "app.kubernetes.io/component=vllm")[0]
        space.kubectl("delete", "pods", "-l", f"palm.dev/server={_label(server, 'palm.dev/server')}", "--now")
        try:
            space.wait(lambda: not without_data(), "data in every panel", timeout=60)
        except AssertionError:
            pytest.fail(f"no data for {without_data()}")

        ours = f'namespace="{space.name}",portfolio="tiny"'
        assert values(f'palm_portfolio_runs{{{ours},state="finished"}}') == [3]
        for survivor in served.status["survivors"]:
            reward = values(f'palm_policy_reward{{{ours},policy="{survivor["id"]}",objective="early"}}')
            assert reward == [pytest.approx(survivor["rewards"]["early"], abs=1e-3)]

        rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
        assert {rule["health"] for rule in rules} == {"ok"}
        alerted_on = {name for rule in rules for name in re.findall(r"palm_\w+", rule["query"])}
        # These need a state that this Portfolio is not in, so other tests see them.
        assert alerted_on - set(ask("label/__name__/values")) <= {
            "palm_run_step",  # test_monitoring.py
            "palm_operator_namespace_served",  # test_faults_operator.py
            "palm_portfolio_release_held",  # test_gitops.py
            "palm_router_canary_fallbacks_total",  # tests/serving/test_canary.py
        }

        space.delete("portfolio", "tiny")
        space.wait(lambda: not values(f'{{job="palm-operator",{ours}}}'), "the deleted Portfolio's series to go")


@pytest.fixture
def trained(space, served):
    """The store as the first Portfolio left it, with its servers gone."""
    space.delete("portfolio", "tiny")
    space.wait(lambda: not space.list("deployments"), "the servers to go")
    return {path: path.stat().st_mtime_ns for path in space.store.glob("policies/*/model/adapter_model.safetensors")}


def test_soup_and_mod_reuse_the_experts_of_a_deleted_portfolio(space, trained):
    assert len(trained) == 3
    for oracle in ("soup", "mod"):
        manifest = tiny_portfolio(oracle, jobs=JOBS, serving={"enabled": False})
        manifest["spec"]["training"]["oracle"] = oracle
        seen = _follow(space, manifest, "Selected")
        assert len(_jobs(seen, "derive")) == (oracle == "soup")
        assert (len(_jobs(seen, "evaluate")), _jobs(seen, "calibrate"), _jobs(seen, "train")) == (1, [], [])
        assert len(seen.status["survivors"]) == 2
        assert not seen.deployments
    assert {path: path.stat().st_mtime_ns for path in trained} == trained


def test_two_pods_train_one_policy_with_deepspeed_and_losing_one_twice_spends_no_retry(space):
    jobs = JOBS | {"nodes": 2, "zeroStage": 2, "checkpointSeconds": 0}
    search = {"strategy": "list", "weights": [[9, 1]]}
    manifest = tiny_portfolio("zero", jobs=jobs, search=search, serving={"enabled": False})
    (hold := space.store / "hold").touch()
    space.apply(manifest)

    steps = []
    for times in (1, 2):
        space.wait(lambda times=times: len(list(space.store.glob("held-*"))) == times, "the ranks to train", 600)
        checkpoints = space.store.glob("policies/*/checkpoints/zero2-2x1-*")
        steps.append(max(int(path.name.rpartition("-")[2]) for path in checkpoints))
        pod = pod_of_rank(space, "zero", 1)
        # The pod is killed in the middle of a step, and its peer loses the connection.
        evict(space, pod["name"], grace_seconds=1)
    space.wait(lambda: not space.get("pod", pod["name"]), "the evicted pod to go")
    hold.unlink()
    assert 0 < steps[0] < steps[1], "the second Job went on from the first one's checkpoint"

    seen = _follow(space, manifest, "Selected")
    job = _jobs(seen, "train")[-1]
    assert (job["spec"]["completionMode"], job["spec"]["completions"]) == ("Indexed", 2)
    assert not job["status"].get("failed")
    [survivor] = seen.status["survivors"]
    assert survivor["rewards"]["early"] > 1.5 * survivor["rewards"]["late"]
