"""`palm serve`: vLLM for the survivors, and the router, on this machine."""

import argparse
import os
import signal
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from palm_engine.cli.numbers import whole_number
from palm_engine.cli.options import add_store_argument
from palm_engine.cli.terminal import printable
from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.releases.stored import check_folders
from palm_engine.runtime.finished import Finished, load
from palm_engine.runtime.project import Project
from palm_engine.serving.allotment import this_machine
from palm_engine.serving.lineup import Deployed
from palm_engine.serving.router.keys import parse_keys
from palm_engine.serving.router.table import Table
from palm_engine.serving.supervisor import Supervisor
from palm_engine.store import DraftStore
from palm_engine.store.workspace import Workspace

EXAMPLES = """
palm serve portfolio.yaml                      # the API and a playground on http://127.0.0.1:8000
PALM_API_KEY=secret palm serve portfolio.yaml --host 0.0.0.0 --port 8080
"""

_POLL_SECONDS = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a Portfolio manifest that 'palm run' has finished")
    parser.add_argument(
        "--port", type=whole_number(0), default=8000, metavar="N", help="0 takes any free one (default: 8000)"
    )
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    add_store_argument(parser)


def run(args: argparse.Namespace) -> int:
    if args.port > 65535:
        raise InputError(f"--port: expected at most 65535, not {args.port}")
    project = Project.open(args.file, args.store)
    seen = _state(args.file, project)
    finished = load(args.file, args.store)
    _require_vllm(finished)
    _check_keys(finished, args.host)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    supervisor = Supervisor(args.host, args.port, _folder(project), this_machine(), _say)
    with suppress(KeyboardInterrupt), closing(supervisor):
        _serve(supervisor, finished)
        while True:
            time.sleep(_POLL_SECONDS)
            supervisor.check()
            if (state := _state(args.file, project)) not in (seen, None):
                seen = state
                finished = _follow(supervisor, finished, lambda: load(args.file, args.store))
    _say("Stopped.")
    return 0


def _require_vllm(finished: Finished) -> None:
    if not all(policy.endpoint for release in finished.lineup.served for policy in release.outcome.portfolio):
        require_extra("serve", "palm serve", "vllm")


def _folder(project: Project) -> Path:
    """If it cannot be made, the supervisor finds another."""
    try:
        return project.folder
    except OSError as error:
        return Path(error.filename)


def _check_keys(finished: Finished, host: str) -> None:
    keys = os.environb.get(b"PALM_API_KEY")
    if keys is not None and not parse_keys(keys):
        raise InputError("PALM_API_KEY is set but empty; give a key, or unset it")
    if keys is None and host not in ("127.0.0.1", "localhost", "::1"):
        if finished.portfolio.spec.serving.api_key_secret:
            raise InputError("serving.apiKeySecret asks for API keys; on one machine, give them in PALM_API_KEY")
        _say(f"Warning: anyone who can reach {host} can use this; set PALM_API_KEY to ask for a key.")


def _check_folders(finished: Finished) -> None:
    # The store may be read-only, and a fingerprint is otherwise remembered there.
    workspace = Workspace(finished.portfolio.spec, DraftStore(finished.store.url), finished.root, scratch=finished.root)
    for release in finished.lineup.served:
        check_folders(release, workspace)


def _state(manifest: Path, project: Project) -> object:
    """Changes when the manifest is edited or a `palm run` ends with another release. None while it cannot be read."""
    try:
        return manifest.read_bytes(), project.store.read_bytes(project.key("outcome.json")), project.releases.standing()
    except Exception:  # An object store's errors share no base, and none is a reason to stop serving.
        return None


def _follow(supervisor: Supervisor, serving: Finished, reload: Callable[[], Finished]) -> Finished:
    try:
        latest = reload()
        # Serving settings that come with other edits are meant for the next release, so they wait for it.
        has_its_log = latest.portfolio.spec.serving.log == serving.portfolio.spec.serving.log
        if not latest.lineup.selection and latest.lineup.numbers == serving.lineup.numbers and has_its_log:
            raise InputError("the manifest's work is not finished; run: palm run")
        if Deployed.of(latest.lineup) != Deployed.of(serving.lineup):
            _say("The portfolio has changed.")
            _require_vllm(latest)
            _serve(supervisor, latest)
    except (InputError, RunError, OSError) as error:
        if not supervisor.has_servers:
            raise
        _say(f"Keeping the routes as they are: {error}")
        return serving
    return latest


def _serve(supervisor: Supervisor, finished: Finished) -> None:
    portfolio, standing = finished.portfolio, finished.lineup.standing
    _check_folders(finished)
    routes = supervisor.serve(portfolio.metadata.name, Deployed.of(finished.lineup), finished.store, finished.root)
    host = f"[{supervisor.address}]" if ":" in supervisor.address else supervisor.address
    url, names = f"http://{host}:{supervisor.port}", routes.objectives
    models = [routes.name, *routes.profiles, *Table(routes).names.values()]
    _say(f"Serving {routes.name} at {url}/v1, with a playground at {url}/")
    _say(f"  model: {', '.join(models)}, or a preference such as {names[0]}=0.7,{names[1]}=0.3")
    if routes.release:
        _say(f"  {standing}")
        # Where the store is read-only, the manifest alone says what serves.
        Project(portfolio, finished.store, finished.root).note_what_serves()
    if finished.lineup.current is None and routes.release:
        _say("  The manifest has changed since; 'palm run' makes the next release from it.")
    if "PALM_API_KEY" not in os.environ and (warning := routes.spending_warning("set PALM_API_KEY to ask for a key")):
        _say(f"  Warning: {warning}.")
    for policy, route in zip(finished.outcome.portfolio, routes.policies, strict=True):
        if policy.origin == "given" and route.has_own_stop_tokens and not routes.stop_token_ids:
            _say(f"  {route.name} stops at its own tokens, as its evaluation did not record any.")
        if policy.collapse:
            remedy = f"Add {policy.id} to selection.exclude, and run again."
            _say(f"  Warning: {route.name} has collapsed: {policy.collapse.rstrip('.')}. {remedy}")


def _say(text: str) -> None:
    # A reader that has gone must not take the service with it.
    with suppress(BrokenPipeError):
        print(printable(text), flush=True)
