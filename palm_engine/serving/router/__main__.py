"""The router. API keys, one a line, come from --api-key-file or else from PALM_API_KEY."""

import argparse
import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import uvloop

from palm_engine.core.errors import InputError, RunError
from palm_engine.serving.router.lifecycle import Router, Settings


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m palm_engine.serving.router", description=__doc__)
    parser.add_argument("--routes", type=Path, required=True, metavar="FILE", help="read again whenever it changes")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--api-key-file", type=Path, metavar="FILE", help="read again whenever it changes")
    parser.add_argument(
        "--endpoint-keys", type=Path, metavar="DIR", help="hosted models' keys, in files named as their variables"
    )
    parser.add_argument("--log-socket", type=Path, metavar="FILE", help="where the traffic log's writer listens")
    parser.add_argument(
        "--drain-delay", type=float, default=0.0, metavar="SECONDS", help="after SIGTERM, take requests for this long"
    )
    parser.add_argument(
        "--drain-timeout", type=float, default=60.0, metavar="SECONDS", help="then let open ones finish for this long"
    )
    settings = Settings(**vars(parser.parse_args(argv)), api_keys=os.environb.get(b"PALM_API_KEY"))
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _allow_many_connections()
    try:
        uvloop.run(_serve(settings))
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


async def _serve(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    router = Router(settings)
    await router.start()
    # What exists by now is never freed; the collector need not walk it during requests.
    gc.freeze()
    await router.run(stop)


def _allow_many_connections() -> None:
    """A stream takes two descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 65536) if hard < 0 else hard, hard))


if __name__ == "__main__":
    sys.exit(main())
