"""A model soup: the experts' parameters are merged by the weight."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from palm_engine.policies.trained import OfExperts

if TYPE_CHECKING:
    from palm_engine.policies.models import Models


class Soup(OfExperts):
    kind: Literal["soup"] = "soup"

    made_by = "derive"

    def derive(self, models: "Models", folder: Path) -> None:
        from palm_engine.training.merging import save_soup

        save_soup(models.base, self.mixture(models), folder)
