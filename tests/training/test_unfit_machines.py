"""Machines on which torch, Triton or vLLM cannot use the GPU. Only the answers about the hardware are made up."""

import os
import subprocess
import sys
import sysconfig
from dataclasses import replace
from types import SimpleNamespace

import pytest

from palm_engine.core.errors import InputError, RunError
from palm_engine.spec import Jobs
from tests.tools import require
from tests.training.test_families import base_of

pytestmark = pytest.mark.slow

OLD_DRIVER = """
int cuInit(unsigned flags) { return 0; }
int cuDriverGetVersion(int *version) { *version = 12080; return 0; }
"""
DEVICES = """
from palm_engine.generation.machine import device_for
from palm_engine.spec import Jobs
print(device_for(Jobs(gpus=0)))
device_for(Jobs(gpus=1))
"""
# Fails as vLLM does without nvcc, and shows the setting that it was given.
BROKEN_VLLM = """
import os
raise RuntimeError(f"Could not find nvcc; VLLM_USE_FLASHINFER_SAMPLER={os.environ['VLLM_USE_FLASHINFER_SAMPLER']}")
"""


def test_a_gpu_with_an_old_driver_is_refused_and_not_left_idle(tmp_path):
    compile_it = [require("gcc"), "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(compile_it, input=OLD_DRIVER, text=True, check=True)
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA H100, 81559 MiB, 9.0, 570.86'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    paths = {"LD_LIBRARY_PATH": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}", "CUDA_VISIBLE_DEVICES": "0"}

    ended = subprocess.run([sys.executable, "-c", DEVICES], env=os.environ | paths, capture_output=True, text=True)

    error = ended.stderr.splitlines()[-1]
    assert ended.stdout == "cpu\n"
    assert all(words in error for words in ("InputError", "driver 580 or newer", "570.86", "jobs.gpus: 0")), error


def test_a_gpu_that_torch_has_no_kernels_for_is_refused(monkeypatch):
    import torch

    from palm_engine.generation.machine import device_for

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90a", "sm_120", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (7, 5))
    assert device_for(Jobs()).type == "cuda"
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: (7, 0))
    with pytest.raises(InputError, match=r"compute capability 7\.0, and torch .* needs 7\.5"):
        device_for(Jobs())


def test_missing_python_headers_are_named_before_a_model_is_loaded(runs, monkeypatch, tmp_path):
    import torch

    from palm_engine.generation import base as bases

    for name in ("TRITON_LIBCUDA_PATH", "TRITON_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(sysconfig, "get_paths", lambda **_: {"include": str(tmp_path)})
    monkeypatch.setattr(bases, "device_for", lambda _: torch.device("cuda", 0))
    monkeypatch.setattr(bases, "number_type", lambda _: torch.bfloat16)
    monkeypatch.setattr(bases, "_cached", {})

    with pytest.raises(InputError, match=r"the C compiler failed.*apt install gcc python3\.\d+-dev"):
        base_of(runs)
    assert base_of(runs.changed(search={"strategy": "list"}, policies=[{"name": "a", "model": runs.document["model"]}]))


@pytest.mark.parametrize(
    ("dtype", "method", "sampler", "kind"),
    [
        ("bfloat16", "lora", "auto", "VllmSampler"),
        ("float32", "lora", "auto", "TransformersSampler"),
        ("float32", "full", "vllm", "VllmSampler"),
        ("float32", "lora", "vllm", None),
    ],
)
def test_a_gpu_without_bfloat16_gives_vllm_no_adapter(runs, monkeypatch, dtype, method, sampler, kind):
    import torch

    from palm_engine.generation import vllm_sampler

    monkeypatch.setattr(vllm_sampler, "has_cpu_vllm", lambda: False)
    workspace = runs.changed(training={"method": method}, evaluation={"sampler": sampler}).workspace()
    real = base_of(runs)
    base = SimpleNamespace(device=torch.device("cuda", 0), dtype=getattr(torch, dtype), context=None)
    base.source, base.config = real.source, real.config

    if kind is None:
        with pytest.raises(InputError, match=r"no bfloat16.*use auto, or transformers"):
            vllm_sampler.sampler_for(workspace, base)
        return
    chosen = vllm_sampler.sampler_for(workspace, base)
    assert type(chosen).__name__ == kind
    if kind == "VllmSampler":
        assert chosen._settings(base.source, 0, 8).get("enable_lora", False) == (dtype == "bfloat16")


def test_auto_falls_back_with_a_note_when_vllm_does_not_start(runs, monkeypatch, tmp_path):
    from palm_engine.generation import vllm_sampler
    from palm_engine.generation.sampling import training_decoding
    from palm_engine.generation.transformers_sampler import TransformersSampler

    (tmp_path / "vllm.py").write_text(BROKEN_VLLM)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("VLLM_USE_FLASHINFER_SAMPLER", raising=False)
    monkeypatch.setattr(vllm_sampler, "_not_started", {})
    started, engine = [], vllm_sampler.Engine
    monkeypatch.setattr(vllm_sampler, "Engine", lambda settings: started.append(settings) or engine(settings))
    base, spec = base_of(runs), runs.changed(evaluation={"sampler": "auto"}).workspace().spec
    in_process = TransformersSampler(base, spec.jobs)
    as_on_a_gpu = vllm_sampler.VllmSampler(base, spec, in_process)

    def sample(sampler):
        return list(sampler.sample([[], []], [(5, 6)], [(0,)], training_decoding(spec, base), lambda _: None))

    assert vllm_sampler.sampler_notes(base, []) == []
    assert sample(as_on_a_gpu) == sample(in_process)
    assert len(started) == 1
    (note,) = vllm_sampler.sampler_notes(base, [])
    assert "so transformers sampled" in note
    assert "Could not find nvcc; VLLM_USE_FLASHINFER_SAMPLER=0" in note
    with pytest.raises(RunError, match=r"Could not find nvcc.*set evaluation.sampler: transformers"):
        sample(replace(as_on_a_gpu, spec=runs.changed(evaluation={"sampler": "vllm"}).workspace().spec))
    warnings = runs.do(runs.tasks.base()).warnings
    assert note in warnings


def test_a_pod_that_sees_no_gpu_says_so(runs, monkeypatch):
    import torch

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")

    def warnings(**jobs):
        own = runs.changed(jobs=jobs).elsewhere()
        return str(own.do(own.tasks.base()).warnings)

    assert "saw none, and evaluated on the CPU" in warnings(gpus=1)
    assert "saw none" not in warnings(gpus=0) + warnings(gpus=1, evaluation={"gpus": 0})
