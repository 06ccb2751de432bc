"""How one machine's GPUs or cores are divided among the vLLM servers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from palm_engine.core.errors import RunError
from palm_engine.core.hardware import has_cpu_vllm, processor_has_bfloat16, usable_cores, visible_gpus
from palm_engine.serving.vllm import Server, vllm_environment
from palm_engine.spec import PortfolioSpec

_LEAST_GPU_MEMORY, _USABLE_GPU_MEMORY = 0.005, 0.9
# vLLM measures the free memory once its own CUDA context has taken some.
_CONTEXT_MIB = 1024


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
    sharers: int = 1
    """The servers on its GPUs, itself included."""


def this_machine() -> Machine:
    return Machine([] if has_cpu_vllm() else visible_gpus(), usable_cores(), processor_has_bfloat16())


def place(servers: Sequence[Server], spec: PortfolioSpec, machine: Machine) -> list[Placement]:
    wanted = spec.serving.gpus
    if not wanted or not machine.gpus:
        number_type = "bfloat16" if machine.bfloat16 else "float32"
        threads = {"OMP_NUM_THREADS": str(max(1, machine.cores // max(1, len(servers))))}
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
        description = f"{f'1/{sharers} of ' if sharers > 1 else ''}GPU {', '.join(gpus)}"
        placements.append(replace(_placed(server, spec, gpus, [], {}, description), sharers=sharers))
    return placements


def with_free_memory(placement: Placement, memory: Iterable[tuple[int, int]], still_to_start: int) -> Placement:
    """vLLM refuses to start unless its share of a GPU's whole memory is free, and a desktop may hold some.

    `memory` has the free and the total MiB of each of its GPUs. `still_to_start` counts this server too.
    """
    if not placement.gpus:
        return placement
    free = ((free / still_to_start - _CONTEXT_MIB) / total for free, total in memory)
    share = min([_USABLE_GPU_MEMORY / placement.sharers, *free])
    if share < _LEAST_GPU_MEMORY:
        gpus = ", ".join(placement.gpus)
        remedy = "stop what else uses it (see nvidia-smi), or choose another with CUDA_VISIBLE_DEVICES"
        raise RunError("GpuInUse", f"GPU {gpus} has too little free memory for vLLM; {remedy}")
    options = ["--gpu-memory-utilization", f"{share:.3f}"]
    return replace(placement, spec=_with_options(placement.spec, len(placement.gpus), options))


def _placed(
    server: Server,
    spec: PortfolioSpec,
    gpus: tuple[str, ...],
    options: list[str],
    environment: dict[str, str],
    description: str,
) -> Placement:
    spec = _with_options(spec, len(gpus), options)
    return Placement(server, spec, {**vllm_environment(spec), **environment}, gpus, description)


def _with_options(spec: PortfolioSpec, gpus: int, options: list[str]) -> PortfolioSpec:
    """The user's own options come later, and so win."""
    serving = spec.serving.model_copy(update={"gpus": gpus, "extra_args": [*options, *spec.serving.extra_args]})
    return spec.model_copy(update={"serving": serving})
