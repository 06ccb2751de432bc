import os
import shutil

import pytest


def unavailable(reason):
    """Skip on a contributor's machine; fail under CI, where nothing may be left out."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(tool):
    return shutil.which(tool) or unavailable(f"{tool} is not installed")


def with_a_gpu(folder):
    """An environment in which `nvidia-smi` lists one."""
    (folder / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: NVIDIA H100 80GB HBM3 (UUID: GPU-0)'\n")
    (folder / "nvidia-smi").chmod(0o755)
    return os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
