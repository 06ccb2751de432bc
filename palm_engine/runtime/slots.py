"""How this machine's GPUs or cores are shared out among workers."""

from dataclasses import dataclass

from palm_engine.core.hardware import has_cpu_vllm
from palm_engine.spec import Jobs


@dataclass(frozen=True)
class Slots:
    jobs: Jobs
    """The spec's settings, cut down to what the machine has."""
    environments: list[dict[str, str]]
    """One for each worker."""
    notes: list[str]


def share_out(jobs: Jobs, gpus: list[str], cores: int) -> Slots:
    each = min(jobs.gpus, len(gpus))
    count = min(jobs.parallelism, len(gpus) // each if each else cores)
    rollouts, notes = jobs.rollouts, []
    if each < jobs.gpus:
        notes.append(f"Each run gets {each} GPUs, not {jobs.gpus}." if each else "No GPU found: training on the CPU.")
    if each < jobs.gpus_for_rollouts and (each or not has_cpu_vllm()):
        notes.append(f"Too few GPUs for rollouts: {rollouts}, so transformers samples the responses.")
        rollouts = "transformers"
    environments = [
        {
            "CUDA_VISIBLE_DEVICES": ",".join(gpus[slot * each : (slot + 1) * each]),
            "OMP_NUM_THREADS": str(max(1, cores // count)),
        }
        for slot in range(count)
    ]
    fitted: dict[str, object] = {"gpus": each, "nodes": 1, "parallelism": count, "rollouts": rollouts}
    if 0 < each < jobs.gpus:
        fitted["processes"] = None
    return Slots(jobs.model_copy(update=fitted), environments, notes)
