"""The policies that one spec asks for."""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

from palm_engine.compat.weights import other_roundings
from palm_engine.policies.base import Base
from palm_engine.policies.given import Given
from palm_engine.policies.hosted import Hosted
from palm_engine.policies.names import canonical, names_of
from palm_engine.policies.prompted import Prompted
from palm_engine.policies.recipe import Recipe
from palm_engine.portfolio.weights import grid_weights, random_weights, uniform_weights
from palm_engine.records.reports import Names, Sources
from palm_engine.spec import PortfolioSpec

_Shared = TypeVar("_Shared")


class Recipes:
    def __init__(
        self, spec: PortfolioSpec, sources: Sources, names: Names | None = None, stored: Container[str] = ()
    ) -> None:
        """`stored` holds the ids of the policies that the store has, or has started."""
        self.spec, self.sources, self.names = spec, sources, names or names_of(spec, sources)
        self._stored = stored
        self._shared: dict[object, Any] = {}
        self._at: dict[tuple[float, ...], Recipe] = {}

    def shared(self, make: Callable[["Recipes"], _Shared]) -> _Shared:
        """Made once for all the weights that need it."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return cast(_Shared, self._shared[make])

    @property
    def base(self) -> Base | None:
        return Base.of(self.names) if self.spec.has_model else None

    @cached_property
    def experts(self) -> list[Recipe]:
        """The policy for each objective alone."""
        return [self.at(corner) for corner in corners(self.spec)] if self.spec.trains else []

    def at(self, weight: Sequence[float]) -> Recipe:
        """As `training.oracle` makes it, unless the user gave it."""
        if (key := tuple(weight)) not in self._at:
            self._at[key] = self._made_for(weight)
        return self._at[key]

    def _made_for(self, weight: Sequence[float]) -> Recipe:
        used = [index for index, share in enumerate(weight) if share > 0]
        if len(used) == 1 and self.sources.experts[used[0]]:
            return Given.of(self, used[0], canonical(weight))
        return self.stored_or_new(Recipe.kinds[self.spec.training.oracle], weight)

    def stored_or_new(self, oracle: type[Recipe], weight: Sequence[float]) -> Recipe:
        own = canonical(weight)
        recipe = oracle.at(self, own)
        if recipe.id in self._stored:
            return recipe
        others = (oracle.at(self, each) for each in other_roundings(weight, own))
        return next((other for other in others if other.id in self._stored), recipe)

    def pool(self, weights: Iterable[Sequence[float]]) -> list[tuple[Recipe, str]]:
        """The weights' policies, the experts that they need and the user's own, each with the user's name for it.

        Of two that are the same, the later one's name is kept.
        """
        made = [self.at(weight) for weight in weights]
        needed = [need for recipe in made for need in recipe.needs if need.weight]
        members = [(recipe, "") for recipe in needed + made] + self.listed
        return list({recipe.id: (recipe, name) for recipe, name in members}.values())

    @cached_property
    def listed(self) -> list[tuple[Recipe, str]]:
        """Those of `spec.policies`."""
        return [(self._listed(index), policy.name) for index, policy in enumerate(self.spec.policies)]

    def _listed(self, index: int) -> Recipe:
        policy = self.spec.policies[index]
        if policy.endpoint:
            return Hosted.of(self, index)
        bare = Given.of(self, index) if policy.model else Base.of(self.names)
        return Prompted.of(self, bare, policy.system) if policy.system else bare


def corners(spec: PortfolioSpec) -> list[list[float]]:
    count = len(spec.objectives)
    return [[float(index == objective) for index in range(count)] for objective in range(count)]


def fixed_weights(spec: PortfolioSpec) -> list[list[float]]:
    """The distinct weights of every strategy but `adaptive`, which has none in advance."""
    search, count = spec.search, len(spec.objectives)
    weights: Iterable[Sequence[float]]
    if not spec.trains:
        return [corner for corner, objective in zip(corners(spec), spec.objectives, strict=True) if objective.expert]
    match search.strategy:
        case "grid":
            weights = grid_weights(count, search.mu, search.alpha).tolist()
        case "uniform":
            weights = uniform_weights(count, search.max_runs, search.seed).tolist()
        case "random":
            weights = random_weights(count, search.max_runs, search.seed).tolist()
        case _:
            weights = search.weights
    return distinct(weights)


def distinct(weights: Iterable[Sequence[float]]) -> list[list[float]]:
    return list({tuple(canonical(weight)): list(weight) for weight in weights}.values())
