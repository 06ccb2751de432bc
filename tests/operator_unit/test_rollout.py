"""Each test plays the cluster's part by hand, and checks the operator's next step."""

from dataclasses import replace
from functools import cache

import pytest

from palm_engine.records.reports import Artifact
from palm_engine.releases.served import Lineup
from palm_engine.serving.lineup import Deployed
from palm_engine.serving.routes import RouterReport, Routes, file_digest
from palm_operator.kube import objects
from palm_operator.kube.actions import Apply, Copy, Delete
from palm_operator.kube.snapshot import Deployment
from palm_operator.serving.rollout import DRAIN_LIMIT_SECONDS, beside_what_is_routed, serving_actions
from tests.operator_unit.scenes import (
    NOW,
    SETTINGS,
    lineup_of,
    observed,
    pod_of,
    progress_before,
    scene,
    spec_with,
    told,
)
from tests.serving.portfolios import with_survivors


@cache
def outcome_of(size):
    return progress_before(spec_with(selection={"maxPolicies": size})).outcome


class Stage:
    """A settled portfolio of one survivor, the middle policy, behind two routers."""

    def __init__(self):
        self.children, self.reports, self.pods, self.now = {}, {}, [], NOW
        self.step(outcome_of(1))
        self.come_up()
        self.pods = [
            pod_of(self.children["Deployment/demo-router"], name, ready=True, phase="Running") for name in "xy"
        ]
        self.load("x", "y")
        (self.old,) = self.servers()
        self.old_service = self.step(outcome_of(1)).endpoints.popitem()[1].split("//")[1].partition(".")[0]
        everything = outcome_of(3)
        self.corners = everything.model_copy(
            update={"survivors": sorted({*everything.survivors} - {*outcome_of(1).survivors})}
        )

    def step(self, outcome, settings=SETTINGS, **serving):
        seen = scene(*self.children.values(), *self.pods, reports=self.reports, now=self.now)
        spec = spec_with(serving=serving)
        lineup = outcome(spec) if callable(outcome) else lineup_of(spec, outcome)
        rollout = serving_actions(seen, spec, lineup, settings)
        for action in rollout.actions:
            if isinstance(action, Apply):
                child = observed(action.manifest)
                if isinstance(child, Deployment) and "replicas" not in action.manifest["spec"]:
                    child = replace(child, wanted=action.over.wanted if action.over else action.replicas or 1)
                self.children[child.uid] = child
            elif isinstance(action, Delete):
                del self.children[action.child.uid]
            elif isinstance(action, Copy):
                annotations = action.child.annotations | {objects.RENAMED_FROM: action.child.name}
                uid = f"Deployment/{action.name}"
                self.children[uid] = replace(
                    action.child, name=action.name, uid=uid, annotations=annotations, available=0
                )
            elif child := self.children.get(action.child.uid):
                annotations = child.annotations | action.change.get("metadata", {}).get("annotations", {})
                scale = (
                    {"wanted": action.change["spec"]["replicas"]} if "replicas" in action.change.get("spec", {}) else {}
                )
                self.children[child.uid] = replace(
                    child, annotations={k: v for k, v in annotations.items() if v}, **scale
                )
        return rollout

    def come_up(self):
        self.children = {
            u: replace(c, available=c.wanted, rolled_out=True) if isinstance(c, Deployment) else c
            for u, c in self.children.items()
        }

    def load(self, *routers, draining=0):
        digest = file_digest(self.children["ConfigMap/demo-routes"].data["routes.json"].encode())
        self.reports |= {name: RouterReport(routes=digest, ready=True, draining=draining) for name in routers}

    def servers(self):
        return [child.name for child in self.children.values() if isinstance(child, Deployment) and child.server]

    def move_routes(self):
        self.step(self.corners)
        self.come_up()
        return self.step(self.corners)


@pytest.fixture
def stage():
    return Stage()


def test_a_settled_portfolio_needs_nothing(stage):
    rollout = stage.step(outcome_of(1))
    assert (rollout.actions, rollout.waiting) == ([], "")


def test_start_first_moves_the_routes_last_and_waits_for_every_router(stage):
    assert told(stage.step(stage.corners).actions, "ConfigMap") == []
    assert stage.step(stage.corners).waiting == "0 of 2 model servers are ready"
    assert told(stage.move_routes().actions) == [("Apply", "ConfigMap", "demo-routes")]
    stage.step(stage.corners)
    stage.load("x")
    assert told(stage.step(stage.corners).actions) == [("Patch", "Pod", "y")]
    stage.load("y", draining=1)
    assert stage.step(stage.corners).actions == []
    stage.load("y")
    assert told(stage.step(stage.corners).actions) == [
        ("Delete", "Deployment", stage.old),
        ("Delete", "Service", stage.old_service),
    ]
    steps = [[verb for verb, _ in told(stage.step(stage.corners).actions, "Deployment")] for _ in range(3)]
    assert steps == [["Copy"], ["Patch", "Delete"], ["Patch"]]
    stage.come_up()
    assert stage.step(stage.corners).waiting == ""


def test_a_request_that_never_ends_does_not_keep_a_server_for_ever(stage):
    stage.move_routes()
    stage.load("x", "y", draining=1)
    stage.now += DRAIN_LIMIT_SECONDS + 1
    stage.step(stage.corners)
    assert stage.old not in stage.servers()


@pytest.mark.parametrize(("in_service", "kept"), [(True, True), (False, False)])
def test_a_silent_router_holds_the_old_servers_while_it_gets_traffic(stage, in_service, kept):
    stage.move_routes()
    stage.load("x")
    del stage.reports["y"]
    stage.pods[1] = replace(stage.pods[1], ready=in_service)
    stage.step(stage.corners)
    assert (stage.old in stage.servers()) == kept


def test_stop_first_starts_nothing_until_the_old_pods_are_gone(stage):
    stage.pods.append(pod_of(stage.children[f"Deployment/{stage.old}"], phase="Running", ready=True))
    stage.step(stage.corners, rollout="stop-first")
    assert stage.servers() == [stage.old]
    stage.load("x", "y")
    for _ in range(2):
        assert stage.step(stage.corners, rollout="stop-first").waiting == "Stopping the old model servers first"
        assert stage.servers() == []
    stage.pods.pop()
    stage.step(stage.corners, rollout="stop-first")
    assert len(stage.servers()) == 2


def test_an_old_server_that_answers_nobody_goes_at_once(stage):
    uid = f"Deployment/{stage.old}"
    stage.children[uid] = replace(stage.children[uid], available=0)
    assert told(stage.step(stage.corners).actions)[0] == ("Delete", "Deployment", stage.old)


def test_while_a_new_spec_trains_what_is_routed_stays_and_half_a_rollout_goes(stage):
    stage.step(stage.corners)
    stage.step(None)
    assert stage.servers() == [stage.old]


def test_closing_the_door_does_not_wait_for_training(stage):
    rollout = stage.step(None, networkPolicy=True, apiKeySecret={"name": "keys"})
    assert told(rollout.actions) == [("Apply", "NetworkPolicy", "demo-vllm"), ("Apply", "Deployment", "demo-router")]


def test_a_router_that_misses_a_survivor_is_not_ready(stage):
    stage.reports["y"] = stage.reports["y"].model_copy(update={"ready": False})
    assert stage.step(outcome_of(1)).waiting == "Waiting for the router to reach every survivor"


def test_an_upgrade_moves_the_router_alone_and_the_old_operator_does_not_move_it_back(stage):
    upgraded = replace(SETTINGS, vllm_image="vllm:2", router_image="router:2", started=900)
    assert told(stage.step(outcome_of(1), upgraded).actions) == [("Apply", "Deployment", "demo-router")]
    assert stage.step(outcome_of(1), SETTINGS).actions == []

    def image():
        return stage.children[f"Deployment/{stage.old}"].template["spec"]["containers"][0]["image"]

    stage.step(outcome_of(1), upgraded, replicas=3)
    assert image() == "vllm:1"
    stage.step(outcome_of(1), upgraded, replicas=3, extraArgs=["--seed=1"])
    assert image() == "vllm:2"


def hosted_at(secret):
    """A portfolio whose only survivor is hosted."""
    endpoint = {"url": f"https://{secret}.invalid/v1?sig=x", "model": "large", "tokenSecret": {"name": secret}}
    return with_survivors(outcome_of(1), acme={"endpoint": endpoint}).model_copy(update={"survivors": ["acme"]})


def test_the_router_has_a_hosted_models_key_for_as_long_as_it_may_route_to_it(stage):
    def secrets():
        volumes = stage.children["Deployment/demo-router"].template["spec"]["volumes"]
        return [each["secret"]["name"] for volume in volumes for each in volume.get("projected", {}).get("sources", [])]

    for secret, mounted in (("first", ["first"]), ("second", ["first", "second"])):
        assert told(stage.step(hosted_at(secret)).actions) == [("Apply", "Deployment", "demo-router")]
        assert (stage.step(hosted_at(secret)).waiting, secrets()) == (
            "Giving the router the hosted models' keys",
            mounted,
        )
        stage.come_up()
        assert told(stage.step(hosted_at(secret)).actions) == [("Apply", "ConfigMap", "demo-routes")]
        stage.load("x", "y")
        stage.step(hosted_at(secret))
        stage.come_up()
        assert (stage.step(None).actions, secrets(), stage.servers()) == ([], [secret], [])
    settled = stage.step(hosted_at("second"))
    assert (settled.waiting, settled.endpoints) == ("", {"acme": "https://second.invalid/v1"})
    assert settled.warning == "Anyone who can reach the router can spend the key of acme; set serving.apiKeySecret"
    assert stage.step(hosted_at("second"), apiKeySecret={"name": "callers"}).warning is None


def test_profiles_change_the_routes_alone(stage):
    rollout = stage.step(outcome_of(1), profiles=[{"name": "terse", "preference": {"a": 1}}])
    assert told(rollout.actions) == [("Apply", "ConfigMap", "demo-routes")]


def test_the_network_policy_admits_the_router_alone_and_can_be_withdrawn(stage):
    (action,) = stage.step(outcome_of(1), networkPolicy=True).actions
    spec = action.manifest["spec"]
    assert spec["podSelector"]["matchLabels"] == {objects.PORTFOLIO: "demo", objects.COMPONENT: "vllm"}
    assert spec["ingress"][0]["from"] == [
        {"podSelector": {"matchLabels": {objects.PORTFOLIO: "demo", objects.COMPONENT: "router"}}}
    ]
    assert told(stage.step(outcome_of(1)).actions) == [("Delete", "NetworkPolicy", "demo-vllm")]


def test_switching_serving_off_removes_all_of_it(stage):
    stage.step(None, enabled=False)
    assert stage.children == {}


def test_the_server_of_a_given_adapter_follows_it_when_it_is_moved():
    def at(location):
        (policy,) = outcome_of(1).portfolio
        measured = policy.measurement.model_copy(
            update={"artifact": Artifact(format="lora", stored=False, location=location)}
        )
        return outcome_of(1).model_copy(update={"pool": [policy.model_copy(update={"measurement": measured})]})

    stage = Stage()
    stage.step(at("old"))
    assert told(stage.step(at("old")).actions, "Deployment") == []
    (applied,) = [action for action in stage.step(at("new")).actions if isinstance(action, Apply)]
    assert "/palm/store/new" in applied.manifest["spec"]["template"]["spec"]["containers"][0]["command"][-1]


def test_a_survivor_that_fails_its_probe_is_named(stage):
    failed = {"ready": False, "mismatched": {"p1": "vLLM answers as the base model"}}
    stage.reports["x"] = stage.reports["x"].model_copy(update=failed)

    assert stage.step(outcome_of(1)).waiting == "Policy p1 is not served, as vLLM answers as the base model"


def routes_in(stage):
    return Routes.parse(stage.children["ConfigMap/demo-routes"].data["routes.json"], "the routes")


def test_a_canary_is_routed_to_once_it_is_up_and_holds_up_nothing_meanwhile(stage):
    def with_canary(spec):
        return lineup_of(spec, outcome_of(1), stage.corners)

    assert stage.step(with_canary).waiting == "1 of 3 model servers are ready"
    assert (routes_in(stage).release, routes_in(stage).canary) == (1, None)
    stage.come_up()
    stage.step(with_canary)
    canary = routes_in(stage).canary
    assert (canary.percent, canary.routes.release, len(canary.routes.policies)) == (10, 2, 2)
    assert stage.old in stage.servers()


@pytest.mark.parametrize(("mode", "servers", "ids"), [("dedicated", 3, 3), ("shared", 2, 4)])
def test_a_survivor_of_both_releases_keeps_its_id_only_where_it_has_one_server(mode, servers, ids):
    spec = spec_with(serving={"mode": mode})
    deployed = Deployed.of(lineup_of(spec, outcome_of(1), outcome_of(3)))
    endpoints = {policy: f"http://{server.key}" for server, _ in deployed.servers for policy in server.policies}
    routes = deployed.routes("demo", endpoints)
    assert (len(deployed.servers), len(routes.all_policies)) == (servers, ids)
    assert [route.name for route in routes.canary.routes.policies] == [each.name for each in outcome_of(3).portfolio]


@pytest.mark.parametrize(
    ("serving", "size", "is_held"),
    [({}, 3, False), ({"promotion": "if-not-worse"}, 3, True), ({"promotion": "manual"}, 1, False),
     ({"promotion": "if-not-worse", "release": 1}, 3, False)],
)  # fmt: skip
def test_routes_that_are_no_release_are_not_replaced_uncompared(stage, serving, size, is_held):
    spec, seen = spec_with(serving=serving), scene(*stage.children.values())
    lineup = beside_what_is_routed(lineup_of(spec, outcome_of(size)), seen, spec)
    assert (lineup.serving is None, lineup.problem is not None) == (is_held, is_held)


def test_while_the_next_release_is_made_only_a_change_of_release_touches_the_servers(stage):
    spec = spec_with()
    stage.step(lambda spec: lineup_of(spec, outcome_of(1), stage.corners))
    seen, with_canary = scene(*stage.children.values()), lineup_of(spec, outcome_of(1), stage.corners)
    alone = Lineup(with_canary.serving)
    assert beside_what_is_routed(alone, seen, spec).serving is None
    assert beside_what_is_routed(with_canary, seen, spec) == with_canary
    assert beside_what_is_routed(replace(alone, selection=alone.serving), seen, spec).serving
