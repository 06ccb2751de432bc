"""How every preference fares under one release against another."""

from typing import Literal

from palm_engine.records.base import Part, Record
from palm_engine.records.estimates import Gain, Interval, Wins


class RewardChange(Part):
    """One objective's mean reward, in its own units."""

    objective: str
    old: float
    new: float
    change: Interval


class SideBySide(Part):
    prompt: str
    old: str
    new: str


class PreferenceChange(Part):
    """How one preference fares under two releases."""

    label: str
    weight: list[float]
    old_policy: str
    new_policy: str
    gain: Interval
    rewards: list[RewardChange]
    answers: list[SideBySide] = []


class Comparison(Record):
    kind: Literal["comparison"] = "comparison"
    old: int
    new: int
    objectives: list[str]
    """Those that both have, by the new one's names."""
    prompts: int
    left_out: int
    """Evaluation prompts that either was trained on."""
    counts_kl: bool
    gain: Gain
    """Of the new release over the old, on the old one's scale."""
    wins: Wins | None = None
    is_worse: bool
    """Some preference is clearly worse off."""
    preferences: list[PreferenceChange]
    """The one that gains least, and then a few that are easy to name."""
    notes: list[str] = []

    @property
    def finding(self) -> str:
        if not self.is_worse:
            return f"No preference is clearly worse off on {self.prompts:,} prompts; on average, {self.gain.average}."
        worst = self.preferences[0]
        weighed = [each for each, share in zip(worst.rewards, worst.weight, strict=True) if share >= 0.005]
        rewards = ", ".join(f"{each.objective} goes from {each.old:.3g} to {each.new:.3g}" for each in weighed)
        return f"On {self.prompts:,} prompts, the preference {worst.label} is clearly worse off: {rewards}."
