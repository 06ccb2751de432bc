"""vLLM as a user starts it, with nothing of PALM's."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress

from palm_engine.core.processes import free_port
from tests.tools import unavailable

_SMALL = ["--dtype", "float32", "--enforce-eager", "--max-model-len", "1024", "--kv-cache-memory-bytes", 2**27]


@contextmanager
def plain_vllm(*arguments):
    """Gives the base of its API."""
    if importlib.util.find_spec("vllm") is None:
        unavailable("vLLM is not installed")
    port = free_port()
    words = ["-m", "vllm.entrypoints.launchers.api_server.entry", "--host", "127.0.0.1", "--port", port]
    command = [sys.executable, *map(str, [*words, *_SMALL, *arguments])]
    environment = os.environ | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment) as server,
    ):
        try:
            while not _is_healthy(port):
                if server.poll() is not None:
                    log.seek(0)
                    raise AssertionError(log.read()[-4000:])
                time.sleep(0.3)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            server.terminate()


def _is_healthy(port):
    with suppress(OSError):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/health", timeout=5):
            return True
    return False
