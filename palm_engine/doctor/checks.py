"""The paths that `palm doctor` tries, what each needs, and when its numbers agree with the CPU's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from palm_engine.records.reports import Measurement

REFERENCE = "cpu-reference"
"""The run on the CPU with which every check is compared, and which is therefore always tried."""

# Other random numbers and bfloat16 take a run along another path, on which it must still learn about as much.
_LEAST_GAIN = 0.7
_STANDARD_ERRORS = 4
_KL_SHARE = 0.15


@dataclass(frozen=True)
class Machine:
    gpus: int
    vllm: Literal["gpu", "cpu"] | None
    """The device that the installed build of vLLM runs on."""
    deepspeed: bool


@dataclass(frozen=True)
class Check:
    name: str
    kind: Literal["training", "evaluation", "serving"]
    gpus: int = 0
    """How many it cannot do without."""
    jobs: Mapping[str, Any] = field(default_factory=dict)
    sampler: str = "transformers"
    training: Mapping[str, Any] = field(default_factory=dict)

    def obstacle(self, machine: Machine) -> str | None:
        """Why this machine cannot try it."""
        if machine.gpus < self.gpus:
            return f"needs {self.gpus} GPU{'s' * (self.gpus > 1)}"
        if "zeroStage" in self.jobs and not machine.deepspeed:
            return "needs the 'deepspeed' extra"
        if "rollouts" in self.jobs or self.sampler == "vllm" or self.kind == "serving":
            if machine.vllm is None:
                return "needs the 'serve' extra"
            if machine.vllm != (device := "gpu" if machine.gpus else "cpu"):
                return f"needs vLLM's build for the {device.upper()}"
        return None


@dataclass(frozen=True)
class Row:
    name: str
    result: Literal["ok", "failed", "not tried"]
    detail: str
    seconds: int = 0


# A joint run spends only a part of its steps near the weight that is compared.
_JOINT = {"oracle": "joint", "steps": 48}
_FULL = {"method": "full", "learningRate": 0.001}

CHECKS = (
    Check("training", "training", gpus=1),
    Check("data-parallel", "training", gpus=2, jobs={"gradientCheckpointing": True}),
    Check("zero-2", "training", gpus=2, jobs={"zeroStage": 2}),
    Check("zero-3", "training", gpus=2, jobs={"zeroStage": 3}),
    Check("auto", "training", gpus=1, jobs={"rollouts": "auto"}, training=_JOINT),
    Check("auto-zero-3", "training", gpus=2, jobs={"rollouts": "auto", "zeroStage": 3}),
    Check("vllm-colocate", "training", gpus=1, jobs={"rollouts": "vllm-colocate"}, training=_JOINT),
    Check("vllm-server", "training", gpus=2, jobs={"rollouts": "vllm-server"}),
    Check("vllm-colocate-full", "training", gpus=1, jobs={"rollouts": "vllm-colocate"}, training=_FULL),
    Check("vllm-server-full", "training", gpus=2, jobs={"rollouts": "vllm-server"}, training=_FULL),
    Check("evaluation", "evaluation"),
    Check("vllm-evaluation", "evaluation", sampler="vllm"),
    Check("serving", "serving"),
)


def gains_as_much(base: Measurement, trained: Measurement, on_cpu: Measurement) -> tuple[bool, str]:
    gain, expected = (each.rewards[0] - base.rewards[0] for each in (trained, on_cpu))
    return gain >= _LEAST_GAIN * expected, f"the reward rose by {gain:.2f}; on the CPU, by {expected:.2f}"


def measured_alike(measured: Measurement, on_cpu: Measurement) -> tuple[bool, str]:
    assert measured.kl is not None
    assert on_cpu.kl is not None
    error = (measured.errors[0] ** 2 + on_cpu.errors[0] ** 2) ** 0.5
    close = abs(measured.rewards[0] - on_cpu.rewards[0]) <= _STANDARD_ERRORS * error
    return (
        close and abs(measured.kl - on_cpu.kl) <= _KL_SHARE * on_cpu.kl,
        f"reward {measured.rewards[0]:.2f} and KL {measured.kl:.1f}; "
        f"on the CPU, {on_cpu.rewards[0]:.2f} and {on_cpu.kl:.1f}",
    )
