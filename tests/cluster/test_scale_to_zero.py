"""Servers that stop when idle and wake on demand, one that freezes, and none at all. These tests run side by side."""

import time
from pathlib import Path

import httpx

from tests.cluster.namespaces import condition, portfolio
from tests.cluster.test_faults import ONE, ask, core
from tests.cluster.trials import holds, running_scenarios, side_by_side  # noqa: F401

IDLE_SECONDS = 4


def serving(**scaling):
    return {"enabled": True, "scaleToZero": {"idleSeconds": IDLE_SECONDS, "wakeSeconds": 280, **scaling}}


def pods(trial):
    return [pod["metadata"]["annotations"]["palm.dev/policies"] for pod in trial.children("pods", component="vllm")]


def replicas(trial):
    return sorted(deployment["spec"]["replicas"] for deployment in trial.children("deployments", component="vllm"))


def asleep(trial, count):
    def is_settled(status):
        return sum(survivor.get("asleep", False) for survivor in status.get("survivors", [])) == count

    return trial.until(is_settled, f"{count} survivors to be asleep")


def answered_by(answer):
    assert answer.status_code == 200, answer.text
    return answer.headers["x-palm-policy-name"]


@side_by_side
def test_requests_wait_for_a_sleeping_survivor_and_none_fails_while_it_comes_and_goes(trial, release):
    trial.create(serving={**serving(whileWaking="wait"), "router": {"replicas": 2}})
    ready_since = condition({"status": trial.ready()}, "Ready")["lastTransitionTime"]
    url = trial.namespace.url(trial.name)
    asleep(trial, 2)
    trial.wait(lambda: not pods(trial), "every server's pod to go")

    assert answered_by(ask(url, "a=1")) == "mostly-a"
    assert replicas(trial)[0] == 0, "the other survivor sleeps on"
    # These arrive at different steps of the way down.
    for pause in (IDLE_SECONDS + 1, IDLE_SECONDS + 3, IDLE_SECONDS + 6):
        time.sleep(pause)
        assert answered_by(ask(url, "a=1")) == "mostly-a"
    assert condition({"status": asleep(trial, 2)}, "Ready")["lastTransitionTime"] == ready_since

    trial.wait(lambda: replicas(trial) == [0, 0], "both to be scaled to zero")
    trial.edit(search={"strategy": "grid", "weights": None, "mu": 0.01})
    trial.stalled("InvalidSpec")
    assert answered_by(ask(url, "b=1")) == "mostly-b"


@side_by_side
def test_the_next_best_answers_while_a_survivor_wakes_and_turning_it_off_wakes_all(trial, release):
    trial.create(serving={**serving(keepDefault=True), "defaultPreference": {"a": 1}})
    trial.ready()
    url = trial.namespace.url(trial.name)
    assert holds(asleep(trial, 1), "Available")
    trial.wait(lambda: len(pods(trial)) == 1, "the idle server's pod to go")

    assert answered_by(ask(url, "b=1")) == "mostly-a"
    trial.wait(lambda: answered_by(ask(url, "b=1")) == "mostly-b", "the survivor to wake")

    trial.wait(lambda: replicas(trial) == [0, 1], "it to sleep again")
    trial.edit(serving={"scaleToZero": None})
    # The pod that was just stopped still answers for a moment, so being ready does not yet mean being awake.
    asleep(trial, 0)
    trial.until(lambda status: all(each["ready"] for each in status.get("survivors", [{"ready": False}])), "both")
    assert replicas(trial) == [1, 1]


@side_by_side
def test_a_pod_whose_engine_is_frozen_is_restarted(trial, release):
    def restarts():
        (pod,) = trial.children("pods", component="vllm")
        return pod["status"]["containerStatuses"][0]["restartCount"]

    trial.create(search=ONE, serving={"enabled": True, "frozenSeconds": 5})
    trial.ready()
    assert restarts() == 0
    trial.order({"engine": "frozen"})
    trial.wait(restarts, "the liveness probe to restart it")
    trial.order({})
    url = trial.namespace.url(trial.name)
    trial.wait(lambda: ask(url, "a=1").status_code == 200, "it to answer again")


@side_by_side
def test_hosted_survivors_are_served_by_the_router_alone_with_the_key_from_a_secret(trial, release):
    def chat(model):
        body = {"model": model, "messages": [{"role": "user", "content": "Why?"}]}
        return httpx.post(f"{url}/v1/chat/completions", json=body, headers={"authorization": "Bearer mine"}, timeout=60)

    namespace, source = trial.namespace, (Path(__file__).parent / "stand_ins/provider.py").read_text()
    namespace.start_pod("provider", trial.image, "python", "-c", source, "sk-acme")
    namespace.apply(core("Secret", "acme", stringData={"token": "sk-acme"}))
    address = namespace.get("pod", "provider")["status"]["podIP"]
    endpoint = {"url": f"http://{address}:8000/v1", "model": "large", "tokenSecret": {"name": "acme"}}
    spec = {
        "objectives": [{"name": each, "builtin": {"name": "regex", "options": {"pattern": each}}} for each in "ab"],
        "prompts": {"evaluation": [{"inline": [f"Why {number}?" for number in range(8)]}]},
        "policies": [{"name": f"says-{each}", "system": each * 2, "endpoint": endpoint} for each in "ab"],
        "training": {"oracle": "none"},
        "serving": {"networkPolicy": True, "router": {"pod": {"resources": {"requests": {"cpu": "1m"}}}}},
    }
    namespace.apply(portfolio(trial.name, spec))
    status, url = trial.ready(), namespace.url(trial.name)
    assert [chat(f"{each}=1").json()["choices"][0]["message"]["content"] for each in "ab"] == ["aa", "bb"]
    assert "set serving.apiKeySecret" in status["warnings"][0]
    assert [each["ready"] for each in status["survivors"]] == [True, True]
    assert trial.children("deployments", component="vllm") == []
