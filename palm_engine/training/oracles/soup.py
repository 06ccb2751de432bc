"""A model soup: the experts' parameters are merged by the weight."""

from pathlib import Path
from typing import TYPE_CHECKING

from palm_engine.core.oracles import Oracle

if TYPE_CHECKING:
    from palm_engine.generation.models import FrozenBase
    from palm_engine.generation.sampling import Mixture


def derive(base: "FrozenBase", experts: "Mixture", folder: Path) -> None:
    from palm_engine.training.merging import save_soup

    save_soup(base, experts, folder)


ORACLE = Oracle(uses_experts=True, derive=derive)
