"""The one rule for limits and targets: rounding error is not a shortfall."""

from typing import TypeVar

import numpy as np
from jax import Array

ROUNDING = 1e-13
_Array = TypeVar("_Array", np.ndarray, Array)


def limit_tolerance(limits: _Array) -> _Array:
    """By how much a use may pass its limit, as 1.1 + 2.2 passes 3.3."""
    return ROUNDING * abs(limits)


def lowest_accepted(target: float) -> float:
    """The least reliability that meets a target. One near 1 keeps the digits of its unreliability."""
    return target - min(ROUNDING * target, 1e-6 * (1 - target) + 1.2e-16)
