"""What calibration finds out about the rewards. It travels in the base model's measurement, so it is small."""

from typing import NamedTuple

from palm_engine.records.base import Part


class Outlier(NamedTuple):
    responses: int
    score: float
    """The most extreme of theirs."""
    factor: float
    """How many times wider they make the scale."""


class Findings(Part):
    """Objectives are given by their place, as they may be renamed."""

    groups: int
    """0 where an earlier release calibrated, which sampled none."""
    cut_off: float
    """The share of the responses that reached `training.maxTokens`."""
    idle: list[int] = []
    """The objectives that never differed within a group."""
    flat: list[int] = []
    """Those that gave all of calibration's responses the same score."""
    outliers: dict[int, Outlier] = {}
    by_length: dict[int, int] = {}
    """Those that only pay for length: 1 for the longer response, and -1 for the shorter."""
    alike: list[list[int]] = []
    """Sets of objectives that all rank responses alike."""
