"""The Portfolio as pydantic models: the one source of the CRD, the CLI's checks and the reference."""

from palm_engine.spec.base import Model, SecretKey
from palm_engine.spec.endpoints import Endpoint, secret_variable
from palm_engine.spec.manifest import load_manifest, parse_spec, parse_stored_spec
from palm_engine.spec.objectives import BuiltinReward, HttpReward, JudgeReward, ModelReward, Objective, PythonReward
from palm_engine.spec.placement import Jobs, Pod, Storage
from palm_engine.spec.portfolio import GROUP, PLURAL, Portfolio, PortfolioSpec
from palm_engine.spec.prompts import Prompts, PromptSource
from palm_engine.spec.serving import Serving
from palm_engine.spec.training import Evaluation, Lora, Training

__all__ = [
    "GROUP", "PLURAL", "BuiltinReward", "Endpoint", "Evaluation", "HttpReward", "Jobs", "JudgeReward", "Lora", "Model",
    "ModelReward", "Objective", "Pod", "Portfolio", "PortfolioSpec", "PromptSource", "Prompts", "PythonReward",
    "SecretKey", "Serving", "Storage", "Training", "load_manifest", "parse_spec", "parse_stored_spec",
    "secret_variable",
]  # fmt: skip
