"""One vLLM engine in a process of its own, since only ending a process surely gives its GPU memory back.

The child, `python -m palm_engine.generation.vllm_engine SETTINGS`, writes an empty list once vLLM has started, and then
reads one request a line. For each it writes the number of finished responses now and then, and last the responses.
Every line is JSON.
"""

import itertools
import json
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.core.processes import PYTHON, Child

Responses = list[tuple[list[int], list[float]]]
"""Each one's tokens, and their log-probabilities: at temperature 1, unless the engine's `logprobs_mode` differs."""

CPU_SETTINGS = {"kv_cache_memory_bytes": 2**30, "enforce_eager": True}
# The CPU build fails when it reads a seeded request's prompt in parts, which a hybrid model's prefix cache needs.
SEEDED_CPU_SETTINGS = CPU_SETTINGS | {"enable_chunked_prefill": False, "enable_prefix_caching": False}

_EXIT_SECONDS = 30
_PROGRESS_EVERY = 32
# With torchrun's variables, the engine would try to join the trainer's processes.
_OF_TORCHRUN = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_")
# vLLM caches by an adapter's name and number, so no two versions may share either.
_adapter_numbers = itertools.count(1)


def vllm_environment() -> dict[str, str]:
    """For every vLLM of a worker. It reports to nobody, and talks to nothing outside the pod."""
    # FlashInfer's sampler compiles its kernels as vLLM starts, and ends it where there is no nvcc.
    sampler = os.environ.get("VLLM_USE_FLASHINFER_SAMPLER", "0")
    return {"VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1", "VLLM_USE_FLASHINFER_SAMPLER": sampler}


def only_gpu(index: int) -> dict[str, str]:
    """The environment of a child that sees only this one of the GPUs in sight here."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return {"CUDA_VISIBLE_DEVICES": visible.split(",")[index].strip() if visible else str(index)}


class EngineDied(RunError):
    def __init__(self, cause: str) -> None:
        super().__init__("SamplerDied", f"{cause}; see the log, or set evaluation.sampler: transformers")
        self.cause = cause


class Engine:
    def __init__(self, settings: dict[str, Any], gpu: int | None = None) -> None:
        """`settings` are the arguments of vLLM's `LLM`. Returns once it has started."""
        self.settings = settings
        self._folder = tempfile.TemporaryDirectory(prefix="palm-vllm-")
        self._log = Path(self._folder.name) / "log"
        command = [*PYTHON, "-m", __name__, json.dumps(settings)]
        environment = {name: value for name, value in os.environ.items() if not name.startswith(_OF_TORCHRUN)}
        environment |= vllm_environment() | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
        environment |= {} if gpu is None else only_gpu(gpu)
        self._child = Child("vLLM", command, environment, self._log, pipes=True)
        try:
            self._responses(lambda _: None)
        except BaseException:
            self.close()
            raise

    def answer(
        self,
        adapter: Path | None,
        prompts: list[list[int]],
        seeds: list[int],
        sampling: dict[str, Any],
        progress: Callable[[int], None],
        gates: Sequence[Sequence[float]] | None = None,
    ) -> Responses:
        """`sampling` holds the arguments of vLLM's `SamplingParams`.

        With `gates`, the adapter is factors side by side, and each prompt has a number to multiply each factor by.
        """
        assert self._child.stdin
        request = {"adapter": adapter and str(adapter), "prompts": prompts, "seeds": seeds, "sampling": sampling}
        with suppress(BrokenPipeError):
            print(json.dumps(request | {"gates": gates}), file=self._child.stdin, flush=True)
        return self._responses(progress)

    def _responses(self, progress: Callable[[int], None]) -> Responses:
        for line in self._child.lines():
            if isinstance(event := json.loads(line), list):
                return event
            progress(event)
        self._child.wait(_EXIT_SECONDS)
        print(self._log.read_text(errors="replace"), file=sys.stderr)
        raise EngineDied(self._child.why_it_stopped().splitlines()[0])

    def close(self) -> None:
        self._child.kill()
        self._folder.cleanup()


def _serve(settings: dict[str, Any]) -> None:
    events = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    from vllm import LLM

    engine = LLM(**settings).llm_engine
    print([], file=events, flush=True)
    for number, line in enumerate(sys.stdin, 1):
        responses = _answer(engine, number, **json.loads(line), progress=lambda n: print(n, file=events, flush=True))
        print(json.dumps(responses), file=events, flush=True)


def _answer(
    engine: Any,
    number: int,
    adapter: str | None,
    prompts: list[list[int]],
    seeds: list[int],
    sampling: dict[str, Any],
    gates: list[list[float]] | None,
    progress: Callable[[int], None],
) -> Responses:
    from vllm import SamplingParams
    from vllm.sampling_params import RequestOutputKind

    loras = _gated(engine, adapter, gates) if adapter and gates else [adapter and _new_lora(adapter)] * len(prompts)
    for row, (prompt, seed, lora) in enumerate(zip(prompts, seeds, loras, strict=True)):
        parameters = SamplingParams(**sampling, seed=seed, logprobs=0, output_kind=RequestOutputKind.FINAL_ONLY)
        engine.add_request(f"{number}/{row}", {"prompt_token_ids": prompt}, parameters, lora_request=lora)
    finished = {}
    while engine.has_unfinished_requests():
        for output in engine.step():
            if output.finished:
                (response,) = output.outputs
                log_probs = [at[token].logprob for token, at in zip(response.token_ids, response.logprobs, strict=True)]
                finished[output.request_id] = list(response.token_ids), log_probs
                if len(finished) % _PROGRESS_EVERY == 0:
                    progress(len(finished))
    return [finished[f"{number}/{row}"] for row in range(len(prompts))]


def _new_lora(folder: str) -> Any:
    from vllm.lora.request import LoRARequest

    number = next(_adapter_numbers)
    return LoRARequest(f"adapter-{number}", number, folder)


def _gated(engine: Any, folder: str, gates: list[list[float]]) -> list[Any]:
    """An adapter for each prompt. The factors are read once, however many weights there are."""
    from msgspec.structs import replace

    # Read from the folder again, an adapter would lack its gates. So vLLM is given a place where it would fail.
    loras = {each: _new_lora(f"{folder}/gated") for each in dict.fromkeys(map(tuple, gates))}
    try:
        engine.apply_model(lambda model: model.lora_manager.remove_all_adapters())
        engine.add_lora(replace(next(iter(loras.values())), lora_path=folder))
        engine.apply_model(partial(_copy_and_gate, {lora.lora_int_id: each for each, lora in loras.items()}))
    except ValueError as error:
        raise ValueError(f"vLLM cannot load this LoRA adapter: {error}") from error
    return [loras[tuple(each)] for each in gates]


def _copy_and_gate(gates: dict[int, tuple[float, ...]], model: Any) -> None:
    """From the first adapter, which is loaded. The gates go into each slot's `A`, on the device."""
    import torch

    from palm_engine.generation.cpu_lora import multiply_densely

    manager, (first, *others) = model.lora_manager, gates
    loaded = manager.get_adapter(first)
    if strays := sorted(loaded.loras.keys() - manager.modules.keys()):
        raise ValueError(f"it would pass over {strays[0]}")
    if len(gates) > manager.lora_slots:
        raise RuntimeError(f"{len(gates)} adapters do not fit in {manager.lora_slots} slots")
    for number in others:
        manager.add_adapter(loaded.clone(number))
        manager.activate_adapter(number)
    by_rank = torch.zeros(manager.lora_slots, manager.lora_config.max_lora_rank)
    slots = [manager.lora_index_to_id.index(number) for number in gates]
    for slot, each in zip(slots, gates.values(), strict=True):
        by_rank[slot, : loaded.rank] = torch.tensor(each).repeat_interleave(loaded.rank // len(each))
    by_rank = by_rank[:, None, :, None].to(manager.device)
    with torch.inference_mode():
        for name in loaded.loras:
            for down in manager.modules[name].lora_a_stacked:
                down.mul_(by_rank)
        if by_rank.is_cpu:
            multiply_densely(manager, loaded.loras, slots, loaded.rank)


if __name__ == "__main__":
    _serve(json.loads(sys.argv[1]))
