"""Integrals over time: of a reliability to infinity, and of a curve that proof tests make jump."""

import math
from collections.abc import Callable, Collection
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxrel.kernels.checks import InputError
from jaxrel.problems.systems.part_states import Schedule

# The logarithms of times that span every life. A system that outlasts them all never fails.
LOG_TIMES = np.linspace(-650, 575, 256)
MOST_TESTS = 5000
_MOST_TIMES = 2**17
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
OfTime = Callable[[np.ndarray], np.ndarray]


def mean_life(reliability: OfTime, tolerance: float = 1e-9) -> float:
    """∫R(t)dt. It is infinite if the system may never fail."""
    times = np.exp(LOG_TIMES)
    areas = times * reliability(times)  # t·R(t) is a lower bound on the integral
    if areas[-1] or not areas.any():
        return math.inf if areas[-1] else 0.0
    low = max(math.log(areas.max()) - 32, -700)
    high = LOG_TIMES[np.flatnonzero(areas / areas.max() > 1e-18)[-1] + 1]

    def mean(shares: np.ndarray) -> float:
        times = np.exp(low + (high - low) * shares)
        pieces = (t @ reliability(t) for t in times.reshape(-1, 256))
        return (high - low) * sum(pieces) / len(times)

    # Over ln t the integrand dies away at both ends, so each halving of the step doubles the digits.
    points = 256
    total = mean(np.arange(points) / points)
    while points < _MOST_TIMES:
        between = mean((np.arange(points) + 0.5) / points)
        total = (total + between) / 2
        points *= 2
        # A curve with a corner settles slowly.
        if abs(between - total) <= (tolerance if points < _MOST_TIMES else 1e-6) * total:
            return float(total)
    raise InputError(
        "the mean time to failure cannot be found: the reliability falls too abruptly, "
        "as when a Weibull shape is very large"
    )


def times_of_tests(schedules: Collection[Schedule], begin: float, end: float) -> np.ndarray:
    """The times of all tests from ``begin`` on and before ``end``. Those that coincide count once."""
    times = [np.zeros(0)]
    for interval, first in schedules:
        low, high = (max(math.ceil((t - first) / interval - 1e-9), 0) for t in (begin, end))
        if high - low > MOST_TESTS:
            raise InputError(f"there are over {MOST_TESTS:,} proof tests before the time {end:g}")
        times.append(first + interval * np.arange(low, high))
    ordered = np.sort(np.concatenate(times))
    return ordered[np.diff(ordered, prepend=0) > 1e-12 * ordered]


class Cycle(NamedTuple):
    """From ``begin`` on, the tests repeat after ``length``. With no tests that is 0."""

    begin: float
    length: float

    @classmethod
    def of(cls, schedules: Collection[Schedule]) -> "Cycle":
        if not schedules:
            return cls(0.0, 0.0)
        intervals = sorted({schedule.interval for schedule in schedules})
        ratios = [interval / intervals[0] for interval in intervals]
        fractions = [Fraction(ratio).limit_denominator(MOST_TESTS) for ratio in ratios]
        count = math.lcm(*(fraction.numerator for fraction in fractions))
        if count > MOST_TESTS or not np.allclose(np.array(fractions, float), ratios, 1e-9, 0):
            raise InputError(
                f"the test intervals {', '.join(f'{x:g}' for x in intervals[:8])} have no common cycle of "
                f"{MOST_TESTS:,} tests or fewer, so there is no long run. Make them multiples of one interval"
            )
        return cls(max(first or interval for interval, first in schedules), count * intervals[0])


def panel_edges(breaks: np.ndarray, finest: float) -> np.ndarray:
    """Cut the spans between ``breaks`` into panels, which double in width from the start of each."""
    edges = [breaks]
    for begin, span in zip(breaks[:-1], np.diff(breaks), strict=True):
        halvings = math.ceil(math.log2(span / finest)) if span > finest else 0
        # A Weibull curve is not smooth at time 0.
        edges.append(
            begin + span / 2 ** np.arange(1, min(halvings, 60) + (21 if begin == 0 else 1))
        )
    return np.unique(np.concatenate(edges))


def panel_integrals(function: OfTime, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Over each panel, by Gauss's rule. ``function`` may give several rows."""
    halves = (ends - begins)[:, None] / 2
    times = begins[:, None] + halves * (1 + _NODES)
    values = function(times.ravel())
    return (values.reshape(*values.shape[:-1], *times.shape) * halves) @ _WEIGHTS
