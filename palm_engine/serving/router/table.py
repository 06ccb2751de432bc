"""From what a caller asks for to the survivors, best first. No I/O."""

import math
import re
from collections.abc import Iterable
from itertools import chain, count
from operator import mul
from typing import Literal, NamedTuple

from palm_engine.serving.router.refusal import Refusal
from palm_engine.serving.routes import Route, Routes, normalized

_MAX_TEXT = 2048
_MAX_REMEMBERED = 1024
# LiteLLM's proxy takes a comma in `model` for a list of models. The sign in 1e+3 separates nothing.
_SEPARATOR = re.compile(r"[,; ]|\+(?![0-9.])")

Source = Literal["default", "profile", "stated", "policy"]


class Routing(NamedTuple):
    order: tuple[str, ...]
    """Every survivor's id: the one that should answer, then its fall-backs."""
    preference: tuple[float, ...] | None
    """Sums to 1. None when the caller named a policy."""
    source: Source
    ignored: tuple[str, ...] = ()
    """Objectives that the caller weighs, and that this release does not have."""


class Table:
    def __init__(self, routes: Routes) -> None:
        self.routes = routes
        self._objectives = {name.lower(): name for name in (*routes.absent_objectives, *routes.objectives)}
        # Ranking is stable, so of two policies that a preference values equally the better overall comes first.
        self._scaled = {p.id: p.scaled for p in sorted(routes.policies, key=lambda policy: -sum(policy.scaled))}
        # The Portfolio's name and the profiles keep their meaning if a policy has the same name or id.
        taken = {name.lower() for name in (routes.name, *routes.profiles)}
        self.names = {policy.id: _free_name(policy, taken, self._scaled) for policy in routes.policies}
        self._default = self._ranked(routes.default_preference, "default")
        self._named = {
            **{name.lower(): self._nearest(policy) for policy, name in self.names.items()},
            **{policy.id.lower(): self._nearest(policy.id) for policy in routes.policies},
            routes.name.lower(): self._default,
            **{
                name.lower(): self._ranked(preference, "profile", routes.absent_in_profiles.get(name, ()))
                for name, preference in routes.profiles.items()
            },
        }
        self._remembered: dict[str, Routing] = {}

    def choose(self, requested: object, param: str) -> Routing:
        """`requested` is a name, `name=number,...`, a mapping of the same, or None. `param` says where it came from."""
        if isinstance(requested, str):
            if (choice := self._remembered.get(requested)) is None:
                choice = self._from_text(requested, param)
                if len(self._remembered) >= _MAX_REMEMBERED:
                    self._remembered.clear()
                self._remembered[requested] = choice
            return choice
        if requested is None:
            return self._default
        if isinstance(requested, dict):
            return self._from_pairs(requested.items(), param)
        raise self._refusal("expected a name, or a number for each objective by its name", param)

    def _from_text(self, text: str, param: str) -> Routing:
        if len(text) > _MAX_TEXT:
            raise self._refusal(f"over {_MAX_TEXT} characters", param)
        if "=" in text:
            parts = _SEPARATOR.split(" ".join(text.split()).replace(" =", "=").replace("= ", "="))
            return self._from_pairs((part.partition("=")[::2] for part in parts if part), param)
        name = text.strip().lower()
        if name and name not in self._named:
            known = ", ".join([self.routes.name, *self.routes.profiles, *self.names.values()])
            raise self._refusal(f"{text!r:.80} is none of {known}", param, "model_not_found")
        return self._named.get(name, self._default)

    def _from_pairs(self, pairs: Iterable[tuple[str, object]], param: str) -> Routing:
        given: dict[str, float] = {}
        for name, value in pairs:
            objective = self._objectives.get(name.strip().lower())
            if objective is None:
                raise self._refusal(f"{name.strip()!r:.80} is not an objective", param)
            if objective in given:
                raise self._refusal(f"{objective} is given twice", param)
            given[objective] = _number(value)
            if not 0 <= given[objective] < math.inf:
                raise self._refusal(f"{objective} needs a finite number of at least 0, not {value!r:.40}", param)
        if not any(given.values()):
            raise self._refusal("at least one objective needs a number above 0", param)
        shares = [given.pop(objective, 0.0) for objective in self.routes.objectives]
        ignored = [objective for objective, share in given.items() if share]
        return self._ranked(shares if any(shares) else self.routes.default_preference, "stated", ignored)

    def _ranked(self, shares: list[float], source: Source, ignored: Iterable[str] = ()) -> Routing:
        preference, scaled = normalized(shares), self._scaled
        order = sorted(scaled, key=lambda policy: -sum(map(mul, preference, scaled[policy])))
        return Routing(tuple(order), tuple(preference), source, tuple(ignored))

    def _nearest(self, named: str) -> Routing:
        scaled = self._scaled
        order = sorted(scaled, key=lambda policy: (policy != named, math.dist(scaled[policy], scaled[named])))
        return Routing(tuple(order), None, "policy")

    def _refusal(self, problem: str, param: str, code: str = "invalid_preference") -> Refusal:
        names = self.routes.objectives
        fix = f"The objectives are {', '.join(names)}; weigh them as in '{names[0]}=0.7,{names[-1]}=0.3'."
        return Refusal(400, code, f"{param}: {problem}. {fix}", param)


def _free_name(policy: Route, taken: set[str], ids: Iterable[str]) -> str:
    numbered = (f"{policy.id}-{number}" for number in count(2))
    names = chain((policy.name, policy.id), (name for name in numbered if name.lower() not in map(str.lower, ids)))
    return next(name for name in names if name and name.lower() not in taken)


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return math.nan
    try:
        return float(value) + 0.0
    except (ValueError, OverflowError):
        return math.nan
