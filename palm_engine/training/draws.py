"""The weights at which a joint run trains."""

import math

import numpy as np

from palm_engine.generation.gated_lora import Weight
from palm_engine.generation.seeds import Purpose
from palm_engine.spec import PortfolioSpec


def row_weights(spec: PortfolioSpec, step: int) -> list[Weight]:
    """For each response of a step, over all processes. They depend on the seed and the step alone."""
    training, groups = spec.training, spec.training.prompts_per_step
    count = min(training.joint.weights_per_step or groups, groups)
    drawn = [_draw(spec, step * count + index) for index in range(count)]
    return [drawn[group * count // groups] for group in range(groups) for _ in range(training.group_size)]


def _draw(spec: PortfolioSpec, number: int) -> Weight:
    """The corners come at even intervals and in turn, so that none is left out of a short run."""
    objectives, share = len(spec.objectives), spec.training.joint.corner_share
    corners = math.floor(number * share)
    if math.floor((number + 1) * share) > corners:
        return tuple(float(index == corners % objectives) for index in range(objectives))
    generator = np.random.default_rng([Purpose.WEIGHTS, spec.training.seed, number])
    return tuple(generator.dirichlet(np.ones(objectives)).tolist())
