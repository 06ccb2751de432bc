"""A sweep by two operators at once, under traffic, from the second release to this one, with fault after fault."""

import os
import random
from contextlib import ExitStack

from palm_engine.records.reports import Measurement
from tests.cluster.platforms import autoscale, await_autoscaler, backup_of, deleting_ended_jobs, evict, orphan, restore
from tests.cluster.test_faults import survivors, traffic
from tests.cluster.test_upgrade import apply_migrated, await_new_router, images, install, lasting, start
from tests.cluster.trials import PATIENCE, Trial, holds

SEED = int(os.environ.get("PALM_CHAOS_SEED", "1"))
WEIGHTS = [[share, 8 - share] for share in range(9)]
SHARES = [f"{weight[0] / 8:.2g}" for weight in WEIGHTS]
SWEEP = {
    "search": {"strategy": "list", "weights": WEIGHTS},
    "selection": {"maxPolicies": 2},
    "jobs": {"parallelism": 3},
}
WORKERS = "app.kubernetes.io/component=worker"


class Faults:
    def __init__(self, trial, release, chance, cleanup):
        self.trial, self.namespace, self.release = trial, trial.namespace, release
        self.chance, self.cleanup = chance, cleanup
        self.old_ledger = backup_of(*trial.children("configmaps", component="ledger"))

    def one_of(self, items):
        return self.chance.choice(sorted(item["metadata"]["name"] for item in items) or ["none"])

    def in_mid_training(self):
        trial = self.trial
        trial.wait(lambda: set(trial.log("started")) - set(trial.log("trained")), "a run in mid-training")

    def running_pod(self):
        self.in_mid_training()
        return self.one_of(p for p in self.namespace.list("pods", WORKERS) if p["status"]["phase"] == "Running")

    def kill_api_server(self):
        self.namespace.cluster.kill_api_server()

    def kill_both_operators(self):
        self.release.kill_operator()

    def kill_one_operator(self):
        self.release.namespace.delete("pod", self.one_of(self.release.pods()), "--wait=false", "--force")

    def delete_all_pods(self):
        """At least one run must then resume."""
        self.in_mid_training()
        self.namespace.kubectl("delete", "pods", "-l", WORKERS, "--wait=false")
        self.trial.wait(lambda: self.trial.log("stopped"), "a run to stop")

    def delete_all_jobs(self):
        self.namespace.kubectl("delete", "jobs", "--all", "--wait=false")

    def delete_one_pod(self):
        self.namespace.delete("pod", self.running_pod(), "--wait=false")

    def delete_one_job(self):
        self.namespace.delete("job", self.one_of(self.trial.children("jobs", task_kind="train")), "--wait=false")

    def evict_one_pod(self):
        evict(self.namespace, self.running_pod())

    def preempt_as_a_queue_does(self):
        jobs = [job for job in self.trial.children("jobs") if job["status"].get("active")]
        for suspend in ("true", "false"):
            patch = f'{{"spec": {{"suspend": {suspend}}}}}'
            for job in jobs:
                self.namespace.kubectl("patch", "job", job["metadata"]["name"], "-p", patch, check=False)

    def delete_ended_jobs_at_once(self):
        self.cleanup.enter_context(deleting_ended_jobs(self.namespace, "CREATE"))

    def inject_a_container_that_never_ends(self):
        """Into the Jobs that evaluate, from now on."""
        spec = self.namespace.get("portfolio", self.trial.name)["spec"]["jobs"]["pod"]["override"]["spec"]
        spec["containers"].append({"name": "mesh", "image": self.trial.image, "command": ["sleep", "3600"]})
        self.trial.edit(jobs={"evaluation": {"pod": {"override": {"spec": spec}}}})

    def scale_the_routers_down(self):
        self.namespace.kubectl("scale", "deployment", "demo-router", "--replicas=1")

    def orphan_and_apply_again(self):
        restore(self.namespace, orphan(self.trial))

    def restore_an_old_backup(self):
        saved = orphan(self.trial)
        self.namespace.kubectl("delete", "configmaps", "-l", "app.kubernetes.io/component=ledger")
        restore(self.namespace, self.old_ledger + saved)

    def upgrade(self):
        self.in_mid_training()
        servers = self.trial.uids("pods", component="vllm")
        self.release.upgrade(*images(self.trial.image), "operator.replicas=2")
        await_new_router(self.trial)
        assert servers.items() <= self.trial.uids("pods", component="vllm").items()

    def in_order(self):
        """The earlier release meets one of the plainer faults, and then the upgrade comes."""
        old = [self.kill_api_server, self.kill_both_operators, self.kill_one_operator, self.delete_all_pods]
        old += [self.delete_all_jobs, self.delete_one_pod, self.delete_one_job, self.evict_one_pod]
        new = [self.preempt_as_a_queue_does, self.delete_ended_jobs_at_once, self.inject_a_container_that_never_ends]
        new += [self.scale_the_routers_down, self.orphan_and_apply_again, self.restore_an_old_backup]
        self.chance.shuffle(old)
        later = old[1:] + new
        self.chance.shuffle(later)
        return [old[0], self.upgrade, *later]


def evaluations(trial):
    return {task: report.rewards for task, report in trial.ledger().reports.items() if isinstance(report, Measurement)}


def test_chaos_loses_and_repeats_no_run_and_fails_no_request(
    release, new_namespace, operator_image, second_release, tmp_path
):
    install(release, second_release, "operator.replicas=2")
    calm, wild = Trial(new_namespace(), operator_image), Trial(new_namespace(), operator_image)
    manifest = start(calm, second_release, serving={"enabled": True}, **SWEEP)
    # The middle policy serves while the sweep trains. The selection leaves it out, so its server is replaced.
    serving = {"enabled": True, "router": {"replicas": 2, "fallback": False}}
    start(wild, second_release, search={"weights": [[4, 4]]}, serving=serving)
    expected, before, measured = calm.ready(), lasting(calm), evaluations(calm)
    assert survivors(wild.ready()).isdisjoint(survivors(expected))
    (target,) = wild.uids("deployments", component="vllm")
    autoscale(wild, target, 2)

    with ExitStack() as cleanup, traffic(wild.namespace.url(wild.name)):
        faults = Faults(wild, release, random.Random(SEED), cleanup).in_order()
        wild.order({"*": "hold"})
        wild.edit(**SWEEP)
        # Two faults strike as each run ends, while others train or start. The last run is held until the end.
        to_end = [share for share in SHARES if share != "0.5"]
        for ended in range(len(to_end)):
            wild.order({"*": "hold"} | dict.fromkeys(to_end[:ended], 0))
            wild.namespace.wait(lambda ended=ended: len(wild.log("trained")) > ended, f"run {ended}", PATIENCE, 0.1)
            for fault in faults[2 * ended : 2 * ended + 2]:
                fault()
        assert len(faults) <= 2 * len(to_end)
        wild.order({})
        status = wild.ready()

    assert survivors(status) == survivors(expected)
    assert (status["gap"], status["runs"]) == (expected["gap"], expected["runs"])
    assert wild.log("trained") == sorted(SHARES)
    assert evaluations(wild) == measured
    assert wild.log("resumed")
    for line in wild.log("alongside"):
        assert len(set(line.split())) == len(line.split()) <= SWEEP["jobs"]["parallelism"]
    await_autoscaler(wild, 2)
    assert wild.namespace.get("deployment", "demo-router")["spec"]["replicas"] == 2

    with ExitStack() as cleanup, traffic(wild.namespace.url(wild.name)) as answers:
        faults = Faults(wild, release, random.Random(SEED), cleanup)

        def serve(shown, serving, fault=lambda: None, **sections):
            wild.edit(serving=serving, **sections)
            fault()
            wild.until(lambda status: holds(status, "Ready") and status["release"] == shown, f"release {shown}")
            answered = len(answers)
            wild.wait(lambda: len(answers) > answered + 3, "more answers")
            return answers[-1].headers["x-palm-release"]

        canary = {"canary": {"release": 2, "percent": 100}}
        assert serve("1 (2 at 100%)", canary, faults.kill_one_operator, selection={"maxPolicies": 1}) == "2"
        assert serve("2", {"canary": None}) == "2"
        assert serve("1", {"release": 1}, faults.kill_both_operators) == "1"
    assert survivors(wild.status()) == survivors(expected)
    assert wild.log("trained") == sorted(SHARES)

    # The sweep that had finished before the upgrade.
    await_new_router(calm)
    apply_migrated(calm, manifest, tmp_path)
    assert lasting(calm) == before
