"""Carries out the checks with `palm run` and `palm serve` themselves, each in a folder of its own."""

import json
import os
import time
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import fmean
from typing import Any

from palm_engine.core.errors import InputError, RunError
from palm_engine.core.processes import PYTHON, Child, free_port, stop
from palm_engine.doctor.checks import REFERENCE, Check, Machine, Row, gains_as_much, measured_alike
from palm_engine.doctor.model import log_probs, save_model
from palm_engine.records.outcome import Outcome
from palm_engine.records.probe import mismatch
from palm_engine.records.reports import Measurement
from palm_engine.runtime import finished

_LIMIT_SECONDS = 600
_STOP_SECONDS = 20
_FLOAT32_CPU = {"CUDA_VISIBLE_DEVICES": "", "ONEDNN_MAX_CPU_ISA": "AVX2"}
_OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "VLLM_NO_USAGE_STATS": "1"}
# Far less would show nothing about the runs that are compared with it.
_LEAST_REFERENCE_GAIN = 0.2


class Trials:
    def __init__(self, folder: Path, machine: Machine) -> None:
        self._folder, self._machine = folder, machine

    def rows(self, checks: Sequence[Check]) -> Iterator[Row]:
        save_model(self._folder / "model")
        yield (reference := self._row(None))
        for check in checks:
            obstacle = check.obstacle(self._machine)
            if reference.result == "failed":
                obstacle = obstacle or "needs the CPU's numbers"
            yield Row(check.name, "not tried", obstacle) if obstacle else self._row(check)

    def _row(self, check: Check | None) -> Row:
        started = time.monotonic()
        try:
            agrees, detail = self._try(check) if check else self._train_on_cpu()
        except (InputError, RunError) as error:
            agrees, detail = False, str(error).splitlines()[0]
        name, seconds = check.name if check else REFERENCE, round(time.monotonic() - started)
        return Row(name, "ok" if agrees else "failed", detail, seconds)

    def _train_on_cpu(self) -> tuple[bool, str]:
        outcome = self._run(REFERENCE, spec_for(None), _FLOAT32_CPU)
        assert outcome.base
        self._base: Measurement = outcome.base
        self._on_cpu: Measurement = outcome.pool[0].measurement
        assert self._on_cpu.artifact
        self._adapter = self._folder / REFERENCE / ".palm" / self._on_cpu.artifact.location
        gain = self._on_cpu.rewards[0] - self._base.rewards[0]
        return gain >= _LEAST_REFERENCE_GAIN, f"in float32, the reward rose by {gain:.2f}"

    def _try(self, check: Check) -> tuple[bool, str]:
        if check.kind == "serving":
            return self._serve()
        spec = spec_for(check)
        if check.kind == "training":
            trained = self._run(check.name, spec).pool[0].measurement
            if "rollouts" in check.jobs and (notes := [each for each in trained.warnings if "rollouts" in each]):
                return False, notes[0]
            return gains_as_much(self._base, trained, self._on_cpu)
        spec |= {"search": {"strategy": "list"}, "policies": [{"name": "cpu", "model": {"name": str(self._adapter)}}]}
        return measured_alike(self._run(check.name, spec).pool[0].measurement, self._on_cpu)

    def _run(self, name: str, spec: dict[str, Any], environment: Mapping[str, str] = {}) -> Outcome:
        manifest = self._manifest(name)
        manifest.parent.mkdir()
        document = {"apiVersion": "palm.dev/v1alpha1", "kind": "Portfolio", "metadata": {"name": "doctor"}}
        manifest.write_text(json.dumps(document | {"spec": spec}), encoding="utf-8")
        with self._palm(name, ["run", str(manifest)], environment) as child:
            child.wait(_LIMIT_SECONDS)
            if child.alive:
                raise RunError("TimedOut", f"it had not ended after {_LIMIT_SECONDS} seconds")
            if not child.succeeded:
                raise RunError("Failed", child.why_it_stopped())
        return finished.load(manifest, None).outcome

    def _serve(self) -> tuple[bool, str]:
        port, deadline = free_port(), time.monotonic() + _LIMIT_SECONDS
        with self._palm("serving", ["serve", str(self._manifest(REFERENCE)), "--port", str(port)], {}) as child:
            while (answer := _ask(port)) is None:
                child.wait(1)
                if not child.alive:
                    raise RunError("Failed", child.why_it_stopped())
                if time.monotonic() > deadline:
                    raise RunError("TimedOut", f"it had not answered after {_LIMIT_SECONDS} seconds")
        (choice,) = answer["choices"]
        served = [token["logprob"] for token in choice["logprobs"]["content"]]
        policy, base = (
            log_probs(self._folder / "model", adapter, answer["prompt_token_ids"], choice["token_ids"])
            for adapter in (self._adapter, None)
        )
        apart = fmean(abs(one - other) for one, other in zip(served, policy, strict=True))
        problem = mismatch(served, policy, base, is_float32=True)
        return problem is None, problem or f"log-probabilities are {apart:.4f} nats a token from the CPU's"

    def _manifest(self, name: str) -> Path:
        return self._folder / name / "portfolio.yaml"

    @contextmanager
    def _palm(self, name: str, arguments: list[str], environment: Mapping[str, str]) -> Iterator[Child]:
        command, log = [*PYTHON, "-m", "palm_engine", *arguments], self._folder / f"{name}.log"
        child = Child(f"palm {arguments[0]}", command, {**os.environ, **_OFFLINE, **environment}, log)
        try:
            yield child
        finally:
            stop([child], _STOP_SECONDS)


def spec_for(check: Check | None) -> dict[str, Any]:
    """One run, which learns to write vowels. Its prompts differ in length, so that batches are padded."""
    jobs = {"gpus": max(1, check.gpus), **check.jobs} if check else {"gpus": 0}
    training = {"steps": 24, "promptsPerStep": 4, "maxTokens": 16, "learningRate": 0.005, "beta": 0.2}
    prompts = [f"{'and ' * (number % 5)}what is {number}?" for number in range(96)]
    return {
        "model": {"name": "../model"},
        "objectives": [
            {"name": "vowels", "builtin": {"name": "regex", "options": {"pattern": "[aeiou]", "count": 16}}},
            {"name": "digits", "builtin": {"name": "regex", "options": {"pattern": "[0-9]", "count": 16}}},
        ],
        "prompts": {"train": [{"inline": prompts[:32]}], "evaluation": [{"inline": prompts[32:]}], "maxTokens": 48},
        "search": {"strategy": "list", "weights": [[1, 0]]},
        "training": training | (dict(check.training) if check else {}),
        "evaluation": {"samplesPerPrompt": 4, "sampler": check.sampler if check else "transformers"},
        # There is one run, so this only leaves each worker one core. More threads would slow so small a model.
        "jobs": {"retries": 0, "parallelism": 1000, **jobs},
        "serving": {"maxModelLength": 64} | ({} if check else {"mode": "shared"}),
    }


def _ask(port: int) -> Any:
    """The router's answer, or None while it has none."""
    messages = [{"role": "user", "content": "what is rain?"}]
    body = {"model": "doctor", "messages": messages, "max_tokens": 16, "logprobs": True}
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}/v1/chat/completions",
        json.dumps(body | {"return_token_ids": True}).encode(),
        {"Content-Type": "application/json"},
    )
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), without_proxy.open(request, timeout=60) as response:
        return json.load(response)
    return None
