"""How Jobs and their pods ended, as the watches told it. One that is deleted at once shows in no listing.

Nothing depends on it: without it a new Job reports what the store has, and Kubernetes restarts an evicted pod.
"""

import math
from dataclasses import dataclass, field, replace

from palm_engine.records.shards import Head
from palm_operator.kube.snapshot import Job, Pod, Snapshot
from palm_operator.tasks.results import was_deleted_while_running


@dataclass
class History:
    jobs: dict[str, Job] = field(default_factory=dict)
    pods: dict[str, Pod] = field(default_factory=dict)

    def note_job(self, job: Job) -> None:
        if job.ending and not job.deleted:
            self.jobs[job.uid] = job

    def note_pod(self, pod: Pod, gone: bool) -> None:
        if pod.uid in self.pods:
            self.pods[pod.uid] = self._with_first_stop(pod)
        elif (not pod.started or was_deleted_while_running(pod)) if pod.deleted or gone else pod.exit:
            self.pods[pod.uid] = pod if pod.deleted else replace(pod, stop_asked=math.inf)

    def copy(self) -> "History":
        """Take it before a listing: what the listing then lacks is gone, and not merely newer."""
        return History(dict(self.jobs), dict(self.pods))

    def added_to(self, seen: Snapshot) -> Snapshot:
        listed = {child.uid for child in (*seen.jobs, *seen.pods)}
        jobs = [job for job in self.jobs.values() if job.uid not in listed and job.controller == seen.owner.uid]
        gone = [
            replace(
                pod, phase="Succeeded" if pod.exit and not pod.exit.code else "Failed", deleted=pod.deleted or seen.now
            )
            for pod in self.pods.values()
            if pod.uid not in listed
        ]
        return replace(seen, jobs=[*seen.jobs, *jobs], pods=[*map(self._with_first_stop, seen.pods), *gone])

    def forget(self, used: "History", seen: Snapshot, head: Head) -> None:
        """Once the ledger with `head` is saved. A pod is kept for as long as its Job's end is not recorded."""
        unrecorded = {job.uid for job in seen.jobs} - set(head.counted)
        for uid in used.jobs:
            self.jobs.pop(uid, None)
        for uid, pod in used.pods.items():
            if pod.controller not in unrecorded and self.pods.get(uid) is pod:
                del self.pods[uid]

    def _with_first_stop(self, pod: Pod) -> Pod:
        """The kubelet's final deletion overwrites the time of the first. It is infinite if the worker ended before."""
        return replace(pod, stop_asked=self.pods[pod.uid].stop_asked) if pod.uid in self.pods else pod
