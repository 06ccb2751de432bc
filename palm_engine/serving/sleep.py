"""When a vLLM server is scaled to zero and back. The operator and `palm serve` decide alike, and keep no state for it.

A server is asleep from the moment that the routers are told so until it answers again:

    every router finds it idle -> mark it asleep -> every router knows -> stop it
    a request wants it         -> start it       -> it answers         -> remove the mark

Routers hold or redirect the requests for a marked server, so none fails between any two of these steps.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from palm_engine.serving.routes import RouterReport


class Scaling(NamedTuple):
    asleep: bool
    """What the routers are told."""
    stopped: bool


def next_scaling(
    policies: Collection[str], now: Scaling, ready: bool, reports: Sequence[RouterReport | None]
) -> Scaling:
    """For the server of these policies. `ready` is whether it runs; a report is None if that router is silent."""

    def all_routers_list(field: str) -> bool:
        return bool(reports) and all(report and set(policies) <= set(getattr(report, field)) for report in reports)

    idle = all_routers_list("idle")
    answering = ready and not now.stopped and all_routers_list("answering")
    if not now.asleep:
        return Scaling(asleep=idle and answering, stopped=False)
    if answering and not idle:
        return Scaling(asleep=False, stopped=False)
    if any(report and not set(policies).isdisjoint(report.wanted) for report in reports):
        return Scaling(asleep=True, stopped=False)
    return Scaling(asleep=True, stopped=now.stopped or (idle and all_routers_list("asleep")))
