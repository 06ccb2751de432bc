"""The servers and the routes for a release and its canary."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from palm_engine.records.reports import policy_of
from palm_engine.releases.served import Lineup, Served
from palm_engine.serving.routes import CanaryRoutes, Routes, routes_for
from palm_engine.serving.vllm import Server, servers_for
from palm_engine.spec import PortfolioSpec


@dataclass(frozen=True)
class Deployed:
    main: Served
    canary: Served | None = None
    percent: float = 0.0
    objectives: tuple[str, ...] = ()
    """The manifest's. Callers may go on naming them after a rollback to a release that lacks one."""

    @classmethod
    def of(cls, lineup: Lineup) -> Self:
        """Without the rest of the pool, which one reading of a release has and another has not."""
        assert lineup.serving
        return cls(
            lineup.serving.cut_down(), lineup.canary and lineup.canary.cut_down(), lineup.percent, lineup.objectives
        )

    @cached_property
    def servers(self) -> list[tuple[Server, PortfolioSpec]]:
        """Each with its own release's spec. One that both releases need runs once."""
        found: dict[str, tuple[Server, PortfolioSpec]] = {}
        for release in filter(None, (self.main, self._beside_the_main)):
            for server in servers_for(release.spec, release.outcome):
                found.setdefault(server.key, (server, release.spec))
        return list(found.values())

    def routes(self, name: str, endpoints: Mapping[str, str], log_url: str | None = None) -> Routes:
        """`endpoints` gives the vLLM of each of the servers' policies."""

        def of(release: Served) -> Routes:
            spec, outcome, number = release.spec, release.outcome, release.number
            return routes_for(name, spec, outcome, endpoints, number, objectives=self.objectives, log_url=log_url)

        canary = self._beside_the_main and CanaryRoutes(percent=self.percent, routes=of(self._beside_the_main))
        return of(self.main).model_copy(update={"canary": canary})

    @cached_property
    def _beside_the_main(self) -> Served | None:
        """The router and vLLM know a policy by its id, so one id must not stand for two servers or two models."""
        if not (canary := self.canary):
            return None
        taken = _meanings(self.main)
        ids = {
            policy: policy if taken.get(policy, meaning) == meaning else f"{policy}.r{canary.number}"
            for policy, meaning in _meanings(canary).items()
        }
        pool = [each.model_copy(update={"id": ids[each.id], "name": each.label}) for each in canary.outcome.portfolio]
        return replace(canary, outcome=canary.outcome.model_copy(update={"pool": pool, "survivors": [*ids.values()]}))


def _meanings(release: Served) -> dict[str, object]:
    keys = {policy: server.key for server in servers_for(release.spec, release.outcome) for policy in server.policies}
    return {each.id: keys.get(each.id) or [policy_of(each.task), each.endpoint] for each in release.outcome.portfolio}
