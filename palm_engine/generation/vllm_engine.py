"""One vLLM engine in a process of its own, since only ending a process surely gives its GPU memory back.

The child, `python -m palm_engine.generation.vllm_engine SETTINGS`, writes an empty list once vLLM has started, and then
reads one request a line. For each it writes the number of finished responses now and then, and last the responses.
Every line is JSON.
"""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from palm_engine.core.errors import RunError
from palm_engine.core.processes import PYTHON, Child

Responses = list[tuple[list[int], list[float]]]
"""Each one's tokens, and their log-probabilities at temperature 1."""

_EXIT_SECONDS = 30
_PROGRESS_EVERY = 32


def vllm_environment() -> dict[str, str]:
    """For every vLLM of a worker. It reports to nobody, and talks to nothing outside the pod."""
    # FlashInfer's sampler compiles its kernels as vLLM starts, and ends it where there is no nvcc.
    sampler = os.environ.get("VLLM_USE_FLASHINFER_SAMPLER", "0")
    return {"VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1", "VLLM_USE_FLASHINFER_SAMPLER": sampler}


class EngineDied(RunError):
    def __init__(self, cause: str) -> None:
        super().__init__("SamplerDied", f"{cause}; see the log, or set evaluation.sampler: transformers")
        self.cause = cause


class Engine:
    def __init__(self, settings: dict[str, Any]) -> None:
        """`settings` are the arguments of vLLM's `LLM`. Returns once it has started."""
        self.settings = settings
        self._folder = tempfile.TemporaryDirectory(prefix="palm-vllm-")
        self._log = Path(self._folder.name) / "log"
        command = [*PYTHON, "-m", __name__, json.dumps(settings)]
        environment = {**os.environ, **vllm_environment(), "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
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
    ) -> Responses:
        """`sampling` holds the arguments of vLLM's `SamplingParams`."""
        assert self._child.stdin
        request = {"adapter": adapter and str(adapter), "prompts": prompts, "seeds": seeds, "sampling": sampling}
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=self._child.stdin, flush=True)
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
    progress: Callable[[int], None],
) -> Responses:
    from vllm import SamplingParams
    from vllm.lora.request import LoRARequest
    from vllm.sampling_params import RequestOutputKind

    # vLLM caches by an adapter's name and number, and a folder may hold another adapter by the next request.
    lora = LoRARequest(f"adapter-{number}", number, adapter) if adapter else None
    for row, (prompt, seed) in enumerate(zip(prompts, seeds, strict=True)):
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


if __name__ == "__main__":
    _serve(json.loads(sys.argv[1]))
