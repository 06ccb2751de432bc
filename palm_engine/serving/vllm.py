"""Which vLLM servers a portfolio needs, and how each is started. Nothing here reads a file or imports vLLM."""

import hashlib
import json
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import NamedTuple

from palm_engine.core.errors import RunError
from palm_engine.records.outcome import Outcome, Policy
from palm_engine.records.reports import Artifact, policy_of
from palm_engine.serving.defaults import sets_own_sampling
from palm_engine.serving.routes import BASE_NAME
from palm_engine.spec import PortfolioSpec

# vLLM finishes its requests for this long after SIGTERM; whoever stops it should wait a little longer.
DRAIN_SECONDS = 60

# The CPU build's `vllm` command fails on a metadata look-up; this module works in both builds.
_ENTRY = "vllm.entrypoints.launchers.api_server.entry"
_LORA_RANKS = (8, 16, 32, 64, 128, 256, 320, 512)
_CPU_CACHE_BYTES = 2**30

# vLLM would take a hub adapter from its main branch. This runs first, in vLLM's image, where PALM is not installed.
_PIN_ADAPTERS = """\
import json, os, sys
from huggingface_hub import snapshot_download
def pinned(argument):
    if not argument.startswith('{"revision":'):
        return argument
    adapter = json.loads(argument)
    adapter["path"] = snapshot_download(adapter["path"], revision=adapter.pop("revision"))
    return json.dumps(adapter)
os.execv(sys.executable, [sys.executable, *map(pinned, sys.argv[1:])])
"""


class Folders(NamedTuple):
    """Paths as vLLM sees them."""

    root: str
    """Where the spec's relative folders start."""
    store: str
    """Where the store's keys start: a folder store itself, or the `--into` of `palm_engine.serving.fetch`."""


@dataclass(frozen=True)
class Server:
    """One vLLM: a full model, or the base model with adapters. The router adds the policies' system messages."""

    key: str
    """Ten hexadecimal digits that name the parameters it serves, whatever the serving settings."""
    policies: tuple[str, ...]
    model: Artifact
    adapters: Mapping[str, Artifact]
    tokenizer: Artifact
    """The base model's, with which every policy was evaluated."""
    trust_remote_code: bool

    @property
    def stored_keys(self) -> list[str]:
        """The folders that it needs from the store."""
        artifacts = (self.model, self.tokenizer, *self.adapters.values())
        return list(dict.fromkeys(artifact.location for artifact in artifacts if artifact.stored))


def servers_for(spec: PortfolioSpec, outcome: Outcome) -> list[Server]:
    """Prompted policies share the base model's. Another full model has a server to itself even in `shared` mode."""
    survivors = sorted((policy for policy in outcome.portfolio if not policy.endpoint), key=lambda policy: policy.id)
    if not survivors:
        return []
    location = outcome.stored_model or spec.model.name
    base = Artifact(
        format="full", stored=bool(outcome.stored_model), location=location, revision=outcome.model_revision
    )
    adapters = [policy for policy in survivors if _artifact(policy).format == "lora"]
    plain = [policy for policy in survivors if _artifact(policy) == base]
    prompted = [policy for policy in (*adapters, *plain) if policy.system]
    sharing = [*(adapters if spec.serving.mode == "shared" else []), *prompted, *(plain if prompted else [])]
    groups = [[policy for policy in survivors if policy in sharing]]
    # Where one full model has several system messages, it is loaded once.
    for policy in (policy for policy in survivors if policy not in sharing):
        alike = (group for group in groups[1:] if _artifact(group[0]) == _artifact(policy))
        if twin := next((group for group in alike if policy.system or any(each.system for each in group)), None):
            twin.append(policy)
        else:
            groups.append([policy])
    return [_server(spec, base, group) for group in groups if group]


def _server(spec: PortfolioSpec, base: Artifact, policies: list[Policy]) -> Server:
    adapters = {policy.id: _artifact(policy) for policy in policies if _artifact(policy).format == "lora"}
    model = base if adapters else _artifact(policies[0])
    # A trained model was saved with its tokenizer; a given one may have none, or another template.
    tokenizer = model if model.stored else base
    given = [*(policy.model for policy in spec.policies), *(objective.expert for objective in spec.objectives)]
    owner = next((m for m in given if m and not model.stored and m.name == model.location), spec.model)
    # A given policy keeps its id when its content changes; its task, less the evaluation's part, does not.
    content = [[policy.id, policy_of(policy.task)] for policy in policies]
    key = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:10]
    return Server(key, tuple(policy.id for policy in policies), model, adapters, tokenizer, owner.trust_remote_code)


def _artifact(policy: Policy) -> Artifact:
    if policy.measurement.served is None:
        raise RunError("NothingToServe", f"policy {policy.id} has no parameters of its own to serve")
    return policy.measurement.served


def vllm_command(
    server: Server, spec: PortfolioSpec, folders: Folders, host: str, port: int, python: str = "python3"
) -> list[str]:
    """Of two equal options the later wins: `extraArgs` may change the tuning, but not what is served, or where."""
    arguments = ["-m", _ENTRY, *_tuning(server, spec), *spec.serving.extra_args]
    arguments += ["--host", host, "--port", str(port), "--model", _path(server.model, folders)]
    arguments += ["--tokenizer", _path(server.tokenizer, folders)]
    for option, value in (
        ("--revision", server.model.revision),
        ("--tokenizer-revision", server.tokenizer.revision),
        ("--chat-template", spec.prompts.chat_template),
    ):
        if value:
            arguments += [option, value]
    if server.trust_remote_code:
        arguments.append("--trust-remote-code")
    whole = [policy for policy in server.policies if policy not in server.adapters]
    arguments += ["--served-model-name", *([BASE_NAME] if server.adapters or len(whole) > 1 else []), *whole]
    if server.adapters:
        # vLLM exits if one of these fails to load.
        arguments += ["--enable-lora", "--lora-modules"]
        for name, adapter in server.adapters.items():
            pin = {"revision": adapter.revision} if adapter.revision else {}
            arguments.append(json.dumps({**pin, "name": name, "path": _path(adapter, folders)}))
    from_hub = any(adapter.revision for adapter in server.adapters.values())
    return [python, *(["-c", _PIN_ADAPTERS] if from_hub else []), *arguments]


def with_linked_cache(command: list[str], shared: str, own: str) -> list[str]:
    """The same command, which reads hub models from the cache in `shared` and writes only to `own`."""
    source = files("palm_engine.serving").joinpath("linked_cache.py").read_text()
    return [command[0], "-c", source, shared, own, *command[1:]]


def liveness_command(port: int, seconds: float) -> list[str]:
    """Run beside vLLM, it fails if the engine makes no progress for `seconds`."""
    source = files("palm_engine.serving").joinpath("liveness.py").read_text()
    return ["python3", "-I", "-S", "-c", source, str(port), str(seconds)]


def vllm_environment(spec: PortfolioSpec) -> dict[str, str]:
    """Defaults, which the user's own variables should override."""
    environment = {"VLLM_NO_USAGE_STATS": "1"}
    if spec.serving.gpus == 0:
        # The model then runs in the engine's process: one process fewer to start, and no core bound or reserved.
        environment["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    else:
        # That sampler is compiled at start-up, which fails without nvcc.
        environment["VLLM_USE_FLASHINFER_SAMPLER"] = "0"
    return environment


def _tuning(server: Server, spec: PortfolioSpec) -> list[str]:
    serving = spec.serving
    options: dict[str, object] = {
        # `auto` is the model's own length, or as much of it as fits in memory.
        "--max-model-len": serving.max_model_length or "auto",
        "--shutdown-timeout": DRAIN_SECONDS,
    }
    flags = ["--disable-uvicorn-access-log"]
    if not sets_own_sampling(spec):
        # The router cannot undo the model's own sampling defaults for /v1/messages, which lacks most of those fields.
        options["--generation-config"] = "vllm"
    if serving.gpus > 1:
        options["--tensor-parallel-size"] = serving.gpus
    if serving.gpus == 0:
        # bfloat16 is several times slower on a processor that lacks it, and the cache would take most of the memory.
        options |= {"--dtype": "float32", "--kv-cache-memory-bytes": _CPU_CACHE_BYTES}
        flags.append("--enforce-eager")
    if server.adapters:
        rank = max(adapter.rank or spec.training.lora.rank for adapter in server.adapters.values())
        options["--max-lora-rank"] = next((size for size in _LORA_RANKS if size >= rank), rank)
        options["--max-loras"] = len(server.adapters)
    return [*(str(word) for option in options.items() for word in option), *flags]


def _path(artifact: Artifact, folders: Folders) -> str:
    if artifact.stored:
        return posixpath.join(folders.store, artifact.location)
    if artifact.revision:
        return artifact.location
    return posixpath.join(folders.root, posixpath.expanduser(artifact.location))
