"""The device and whether it works, the number type and the allocator."""

import ctypes
import importlib
import re
import sys
from functools import cache
from subprocess import CalledProcessError

import torch

from palm_engine.core.errors import InputError
from palm_engine.core.hardware import describe_gpus, processor_has_bfloat16, visible_gpus
from palm_engine.spec import Jobs

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# For each major version of CUDA.
_LEAST_DRIVERS = {"12": 525, "13": 580}


def device_for(jobs: Jobs) -> torch.device:
    """The CPU only where no GPU is asked for or none is there: beside an idle GPU, it would take hours unnoticed."""
    if not jobs.gpus:
        return torch.device("cpu")
    if torch.cuda.is_available():
        _require_kernels()
        return torch.device("cuda", torch.cuda.current_device())
    if visible_gpus():
        raise InputError(f"torch cannot use this machine's GPU: {_why_no_cuda()}. For the CPU, set jobs.gpus: 0")
    return torch.device("cpu")


def device_notes(jobs: Jobs, device: torch.device) -> list[str]:
    """For an evaluation. `palm run` asks for no more GPUs than it finds, so only a pod gets this."""
    if device.type == "cuda" or not jobs.gpus or jobs.evaluation.gpus == 0:
        return []
    return [
        "a pod that asked for a GPU saw none, and evaluated on the CPU; check that the node's container runtime passes "
        "GPUs on, or set jobs.gpus: 0"
    ]


def _why_no_cuda() -> str:
    if not torch.version.cuda:
        return f"torch {torch.__version__} is built without CUDA; install its build for CUDA"
    least = _LEAST_DRIVERS.get(torch.version.cuda.partition(".")[0])
    driver = f"NVIDIA's driver {least} or newer" if least else "a driver for that"
    return (
        f"it is built for CUDA {torch.version.cuda}, which needs {driver}, and nvidia-smi shows {describe_gpus()}; "
        "upgrade or repair the driver, or choose other nodes with jobs.pod.nodeSelector"
    )


def _require_kernels() -> None:
    """torch calls a GPU available even if it has no kernel for it."""
    built = [int(found[1]) for name in torch.cuda.get_arch_list() if (found := re.match(r"sm_(\d+)", name))]
    major, minor = torch.cuda.get_device_capability()
    if built and 10 * major + minor < min(built):
        raise InputError(
            f"this machine's GPU has compute capability {major}.{minor}, and torch {torch.__version__} needs "
            f"{min(built) / 10} or more; use a newer GPU, or a build of torch for this one"
        )


def require_compiler(device: torch.device) -> None:
    """On a GPU, TRL's loss runs in Triton, which first compiles a module of its own. Triton keeps the result."""
    if device.type != "cuda" or not torch.version.cuda:
        return
    try:
        importlib.import_module("triton.backends.nvidia.driver").CudaUtils()
    except Exception as error:
        cause = "the C compiler failed" if isinstance(error, CalledProcessError) else str(error).partition("\n")[0]
        raise InputError(
            f"training on a GPU needs Triton, which cannot start here ({cause}); install a C compiler and Python's "
            f"headers, on Debian or Ubuntu with: apt install gcc python3.{sys.version_info.minor}-dev"
        ) from error


def number_type(device: torch.device) -> torch.dtype:
    """bfloat16 only where the hardware has instructions for it: emulated, it is six times slower than float32."""
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = processor_has_bfloat16()
    return torch.bfloat16 if native else torch.float32


def avoid_cudnn_attention() -> None:
    """torch prefers it on H100 and B200, where it builds a plan for each new shape, and nearly every call has one."""
    torch.backends.cuda.enable_cudnn_sdp(False)


@cache
def keep_freed_memory() -> None:
    """glibc gives large blocks back at once, so that every step pays the kernel to map and zero them again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
