"""`python -m palm_operator`; settings.py has the environment that it reads."""

import asyncio
import gc
import logging
import os
import signal
import sys
from typing import NoReturn

from palm_engine.core.errors import InputError
from palm_operator.controller.settings import Settings


def main() -> NoReturn:
    try:
        settings = Settings.read(os.environ)
    except InputError as error:
        print(f"palm_operator: {error}", file=sys.stderr)
        sys.exit(2)
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    logging.getLogger("palm_operator").setLevel(settings.log_level)
    # NumPy would start a thread, with its buffers, for each of the node's cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Every write stands alone, so there is nothing to finish. handlers.py takes over once kopf runs.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    from palm_operator.controller.planner import Planner

    # Before the rest is imported, which the planner's process does without.
    planner = Planner()
    from palm_operator.controller.service import serve

    # A listing makes tens of thousands of objects that are in no cycle, and each collection would walk through them.
    gc.freeze()
    gc.set_threshold(20_000)
    code = 0
    try:
        # asyncio.run() would wait for every task to end, which kopf's watchers may never do.
        asyncio.new_event_loop().run_until_complete(serve(settings, planner))
    except Exception:
        logging.getLogger("palm_operator").exception("the operator cannot go on")
        code = 1
    planner.close()
    # A normal exit would wait for the threads that are still in a request or a selection.
    os._exit(code)


if __name__ == "__main__":
    main()
