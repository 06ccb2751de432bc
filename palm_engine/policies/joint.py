"""Joint training: one run trains the factors of every weight, and a weight's policy is those factors, gated."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from palm_engine.core.digests import digest
from palm_engine.policies.recipe import Recipe
from palm_engine.policies.trained import Trained
from palm_engine.records.factors import gates
from palm_engine.spec.base import Affects

if TYPE_CHECKING:
    from palm_engine.policies.models import Models
    from palm_engine.policies.recipes import Recipes


class JointRun(Trained):
    """It is stored as a policy is, but never evaluated or served."""

    kind: Literal["joint-run"] = "joint-run"

    @classmethod
    def of(cls, recipes: "Recipes") -> Self:
        spec = recipes.spec
        systems = spec.starting_systems if any(spec.starting_systems) else []
        return cls(id=f"j{digest(recipes.names.setup, spec.training.joint.affecting(Affects.RUNS), *systems)}")

    @property
    def origin(self) -> str:
        return "joint"

    def under(self, recipes: "Recipes") -> Recipe:
        return JointRun.of(recipes)


class JointSlice(Recipe):
    kind: Literal["joint"] = "joint"
    joint_run: JointRun

    made_by = "derive"

    @classmethod
    def at(cls, recipes: "Recipes", weight: list[float]) -> Recipe:
        run = recipes.shared(JointRun.of)
        return cls(id=f"p{digest(run.id, weight)}", weight=weight, joint_run=run)

    @property
    def needs(self) -> Sequence[Recipe]:
        return [self.joint_run]

    @property
    def run(self) -> str:
        return self.joint_run.id

    def refinement(self, recipes: "Recipes") -> Recipe | None:
        steps = recipes.spec.training.joint.refine_steps
        return Refined(id=f"p{digest('refined', self.id, steps)}", weight=self.weight, slice=self) if steps else None

    def derive(self, models: "Models", folder: Path) -> None:
        from palm_engine.generation.probing import check_adapter, updates_of

        assert self.weight
        save_gated(models.folder(self.joint_run.id), self.weight, folder)
        wanted = updates_of(models.base, models.stored(self.joint_run.id), gates(self.weight))
        check_adapter(models.base, folder, [wanted])


class Refined(Trained):
    """A survivor of a joint run, trained further at its own weight."""

    kind: Literal["refined"] = "refined"
    slice: JointSlice

    @property
    def origin(self) -> str:
        return "grpo"

    @property
    def needs(self) -> Sequence[Recipe]:
        return [self.slice]

    @property
    def start(self) -> str:
        return self.slice.id

    def under(self, recipes: "Recipes") -> None:
        return None


def save_gated(run: Path, weight: Sequence[float], folder: Path) -> None:
    """The gates go into `B`, which leaves a plain LoRA adapter."""
    import torch
    from safetensors.torch import load_file, save_file

    tensors, by_factor = load_file(run / "adapter_model.safetensors"), torch.tensor(gates(weight))
    for name, tensor in tensors.items():
        if ".lora_B." in name:
            tensors[name] = tensor.float() * by_factor.repeat_interleave(tensor.shape[1] // len(by_factor))
        else:
            tensors[name] = tensor.float()
    save_file(tensors, folder / "adapter_model.safetensors", metadata={"format": "pt"})
    shutil.copyfile(run / "adapter_config.json", folder / "adapter_config.json")
