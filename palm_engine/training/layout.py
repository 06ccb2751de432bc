"""What a run trains, and how it is spread over pods, processes and micro-batches."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from pydantic import Field

from palm_engine.core.errors import InputError
from palm_engine.records.base import Part
from palm_engine.records.reports import Sources
from palm_engine.spec import Jobs, PortfolioSpec

# More than any chat template puts around a message.
_TURN_TOKENS = 64


class TrainingRun(Part):
    policy: str
    """The name under which the store keeps its checkpoints and parameters."""
    weight: list[float] | None
    """None for a joint run."""
    start: str = ""
    """The policy whose parameters it starts from, if not the base model's."""
    calibration: str
    sources: Sources
    shorter_runs: dict[str, int] = Field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    nodes: int = 1
    node: int = 0
    processes: int = 1
    """In each pod."""
    gpus: int = 0
    """Those that this pod really has."""
    master: str = "127.0.0.1"

    @classmethod
    def of(cls, jobs: Jobs, visible_gpus: int, environment: Mapping[str, str] = os.environ) -> Self:
        gpus = min(jobs.gpus, visible_gpus)
        if jobs.gpus and gpus < (least := jobs.gpus_for_rollouts):
            raise InputError(
                f"jobs.rollouts: {jobs.rollouts} needs at least {least} GPU{'s' * (least > 1)}, and a run has "
                f"{gpus}; use rollouts: transformers"
            )
        training_gpus = gpus - (jobs.rollouts == "vllm-server")
        processes = jobs.processes or max(1, training_gpus)
        if gpus and processes > training_gpus:
            raise InputError(
                f"jobs.processes: each of {processes} needs a GPU, and {training_gpus} can train; lower it"
            )
        return cls(
            nodes=int(environment.get("PALM_NODES") or 1),
            node=int(environment.get("PALM_NODE_RANK") or 0),
            processes=processes,
            gpus=gpus,
            master=environment.get("PALM_MASTER_ADDR") or cls.master,
        )

    @classmethod
    def as_asked(cls, jobs: Jobs) -> Self:
        """Where a run gets the GPUs and pods that the spec asks for, as on a cluster."""
        return cls.of(jobs, jobs.gpus, {"PALM_NODES": str(jobs.nodes)})

    @property
    def world(self) -> int:
        return self.nodes * self.processes

    def micro_batches(self, spec: PortfolioSpec) -> tuple[int, int]:
        """Their size, and how many of them each process takes in a step."""
        responses = spec.training.responses_per_step
        each, left = divmod(responses, self.world)
        if left:
            raise InputError(
                f"training: a step's {responses} responses (promptsPerStep × groupSize) cannot be shared evenly by "
                f"{self.world} processes; change one of them, or jobs.processes"
            )
        size = next(size for size in range(min(each, spec.jobs.micro_batch_size), 0, -1) if each % size == 0)
        return size, each // size


def longest_sequence(spec: PortfolioSpec, context: int | None) -> int:
    """What vLLM must make room for."""
    # A token holds at least a byte.
    system = max(len(each.encode()) + _TURN_TOKENS if each else 0 for each in spec.starting_systems)
    longest = system + spec.prompts.max_tokens + spec.training.max_tokens
    return min(longest, context or longest)
