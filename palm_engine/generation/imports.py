"""Imports the model libraries, with no more of them than a run needs."""

import gc
import importlib
import os
from functools import cache

from palm_engine.core.startup import lasting_imports

_NO_MLFLOW = "DISABLE_MLFLOW_INTEGRATION"


@cache
def import_models() -> None:
    """torch and transformers."""
    # Decoding streams all of the weights for every token, which huge pages make cheaper. torch reads this once.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # On a CPU, oneDNN and torch each keep kernels for 1,024 shapes, and nearly every step brings new ones.
    for name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(name, "128")
    gc.collect()
    with lasting_imports():
        importlib.import_module("transformers.modeling_utils")
        importlib.import_module("peft")


def import_trl_without_vllm() -> None:
    """TRL imports vLLM wherever it is installed, which doubles its import time and patches torch.

    It imports MLflow too, for timings that PALM does not report.
    """
    from trl import import_utils

    is_available = import_utils.is_vllm_available
    import_utils.is_vllm_available = lambda *_, **__: False
    switch = os.environ.get(_NO_MLFLOW, "FALSE")
    os.environ[_NO_MLFLOW] = "TRUE"
    try:
        importlib.import_module("trl.trainer.grpo_trainer")
    finally:
        import_utils.is_vllm_available = is_available
        os.environ[_NO_MLFLOW] = switch
