"""What seeds are drawn for. Hosted policies need this too, so importing it loads no torch."""

from enum import IntEnum


class Purpose(IntEnum):
    """The first number of a seed, which keeps the random numbers of these apart."""

    CALIBRATION = 0
    TRAINING = 1
    EVALUATION = 2
    WEIGHTS = 3
    GROUPS = 4
