"""The kinds of policy, one file each. To add one, import it here; an oracle is also named in spec/training.py.

The operator reads these files, so they import torch only inside the methods that need it.
"""

from palm_engine.policies.base import Base
from palm_engine.policies.given import Given
from palm_engine.policies.hosted import Hosted
from palm_engine.policies.joint import JointRun, JointSlice, Refined
from palm_engine.policies.mixed import Mixed
from palm_engine.policies.prompted import Prompted
from palm_engine.policies.recipe import AnyRecipe, Recipe
from palm_engine.policies.recipes import Recipes
from palm_engine.policies.released import Released
from palm_engine.policies.soup import Soup
from palm_engine.policies.trained import Trained

__all__ = [
    "AnyRecipe", "Base", "Given", "Hosted", "JointRun", "JointSlice", "Mixed", "Prompted", "Recipe", "Recipes",
    "Refined", "Released", "Soup", "Trained",
]  # fmt: skip
