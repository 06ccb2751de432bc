"""How one machine's GPUs or cores are divided among the vLLM servers."""

from collections.abc import Sequence
from dataclasses import dataclass

from palm_engine.core.hardware import has_cpu_vllm, processor_has_bfloat16, usable_cores, visible_gpus
from palm_engine.serving.vllm import Server, vllm_environment
from palm_engine.spec import PortfolioSpec

_USABLE_GPU_MEMORY = 0.9


@dataclass(frozen=True)
class Machine:
    gpus: Sequence[str]
    cores: int
    bfloat16: bool
    """The processor has instructions for it."""


@dataclass(frozen=True)
class Placement:
    server: Server
    spec: PortfolioSpec
    """With the GPUs and the options that this server really gets."""
    environment: dict[str, str]
    gpus: tuple[str, ...]
    description: str


def this_machine() -> Machine:
    return Machine([] if has_cpu_vllm() else visible_gpus(), usable_cores(), processor_has_bfloat16())


def place(servers: Sequence[Server], spec: PortfolioSpec, machine: Machine) -> list[Placement]:
    wanted = spec.serving.gpus
    if not wanted or not machine.gpus:
        number_type = "bfloat16" if machine.bfloat16 else "float32"
        threads = {"OMP_NUM_THREADS": str(max(1, machine.cores // len(servers)))}
        options = ["--dtype", number_type]
        return [_placed(server, spec, (), options, threads, f"the CPU in {number_type}") for server in servers]
    # A model whose attention heads divide among `wanted` GPUs divides among any divisor of that.
    width = max(count for count in range(1, len(machine.gpus) + 1) if wanted % count == 0)
    slots = len(machine.gpus) // width
    placements = []
    for index, server in enumerate(servers):
        slot = index % slots
        gpus = tuple(machine.gpus[slot * width : (slot + 1) * width])
        sharers = len(range(slot, len(servers), slots))
        options = ["--gpu-memory-utilization", f"{_USABLE_GPU_MEMORY / sharers:.3f}"] if sharers > 1 else []
        description = f"{f'1/{sharers} of ' if sharers > 1 else ''}GPU {', '.join(gpus)}"
        placements.append(_placed(server, spec, gpus, options, {}, description))
    return placements


def _placed(
    server: Server,
    spec: PortfolioSpec,
    gpus: tuple[str, ...],
    options: list[str],
    environment: dict[str, str],
    description: str,
) -> Placement:
    serving = spec.serving.model_copy(update={"gpus": len(gpus), "extra_args": [*options, *spec.serving.extra_args]})
    spec = spec.model_copy(update={"serving": serving})
    return Placement(server, spec, {**vllm_environment(spec), **environment}, gpus, description)
