"""Rounds of evaluation: how many prompts each has, what part of the risk it may use, and who takes part."""

from dataclasses import dataclass

from palm_engine.portfolio.arrays import Rows
from palm_engine.portfolio.bound import Leads, largest_bound
from palm_engine.records.estimates import RISK

# In standard errors: how far behind the portfolio a policy must be, for every preference, to be left out; ...
_BEATEN = 2.0
# ... how much further from the target than the bound asks, so that a small change does not bring it back; ...
_SPARE = 0.4
# ... and how far above the target the measured gap must be for evaluation to give up.
_OUT_OF_REACH = 3.0


@dataclass(frozen=True)
class Rounds:
    """Rounds that double the prompts from `first` until they reach `most`."""

    first: int
    most: int

    @property
    def sizes(self) -> list[int]:
        sizes = [min(self.first, self.most)]
        while sizes[-1] < self.most:
            sizes.append(min(2 * sizes[-1], self.most))
        return sizes

    def risk(self, prompts: int) -> float:
        """Every round is a chance for a bound that is too low, so they share the risk, each by its size."""
        return RISK * prompts / sum(self.sizes)

    def after(self, prompts: int) -> int:
        """The size of the next round; after the last, the same."""
        return next((size for size in self.sizes if size > prompts), prompts)


def next_round(by_round: list[Leads], chosen: Rows, rounds: Rounds, target: float) -> dict[int, int]:
    """How many prompts each policy that still matters should have answered next; empty when evaluation is over.

    A policy matters if it may be the best for some preference, or keeps the bound above `target`. One that was left
    out stays in the bound, and comes back if other survivors make it matter again.
    """
    if largest_bound(by_round) <= target or is_out_of_reach(by_round, target):
        return {}
    *earlier, latest = by_round
    wanted: dict[int, int] = {}
    prompts = rounds.after(latest.prompts) if latest.bound > target else latest.prompts
    if prompts > latest.prompts:
        matters = (latest.largest(latest.margin + _SPARE) > target) | (latest.largest(_BEATEN) >= 0)
        wanted = dict.fromkeys([*latest.rows[matters].tolist(), *map(int, chosen)], prompts)
    for leads in earlier:
        if leads.bound > target:
            blocks = leads.largest(leads.margin + _SPARE) > target
            wanted |= dict.fromkeys(leads.rows[blocks].tolist(), min(rounds.after(leads.prompts), prompts))
        # Only a policy that has answered every prompt can survive.
        wanted |= dict.fromkeys(leads.rows[leads.largest(0) > 0].tolist(), prompts)
    return wanted


def is_out_of_reach(by_round: list[Leads], target: float) -> bool:
    """Whether the gap itself is clearly above `target`, so that more prompts would be wasted."""
    return bool(by_round[-1].largest(-max(_OUT_OF_REACH, by_round[-1].margin)).max() > target)
