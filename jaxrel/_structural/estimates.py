"""Estimates of a probability, with their errors, from independent draws."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel._structural.quantiles import beta_quantile, normal_quantile, student_quantile

_TAIL = 0.025  # on each side of a 95% interval
# With no event among n samples, its probability is below this over n, at 97.5% confidence.
NONE_SEEN = 3.7


class Estimate(NamedTuple):
    """The probability of failure if ``side`` is 1, or of survival if it is -1."""

    method: str
    side: int
    value: float
    error: float
    low: float
    high: float
    undefined: float = 0.0  # the probability that g is NaN
    steady: bool = True  # whether the error itself is well estimated
    precise: bool = True  # whether single precision was checked and found to be enough
    fits: bool = True  # whether a surrogate predicted g as well as it claimed to
    has_evidence: bool = True  # whether any point agreed with the evidence, if there is some

    @property
    def pf(self) -> float:
        return min(max(self.value if self.side > 0 else 1 - self.value, 0.0), 1.0)

    @property
    def cov(self) -> float:
        return self.error / self.pf if self.pf else math.inf

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of pf. Its upper end counts NaN as failure."""
        low = self.low
        high = self.high + self.undefined
        low, high = (low, high) if self.side > 0 else (1 - high, 1 - low)
        return max(low, 0.0), min(high, 1.0)

    @property
    def beta(self) -> float:
        return -self.side * normal_quantile(min(self.value, 1.0))


def is_done(estimate: Estimate, cov: float) -> bool:
    """Whether the error is small enough, and can be believed."""
    return estimate.pf > 0 and estimate.cov <= (cov if estimate.steady else 0)


def next_batch(estimate: Estimate, drawn: int, cov: float) -> int:
    """How many more draws the error so far suggests, if it is to fall to ``cov``."""
    reached = estimate.cov if estimate.value else math.inf
    factor = min((reached / cov) ** 2, 8) if cov and reached < 1e9 else 8
    return math.ceil(drawn * max(1.03 * factor - 1, 0.05 if estimate.steady else 0.5))


def binomial(failures: int, undefined: int, count: int) -> Estimate:
    """The estimate from plain samples, with Clopper and Pearson's exact interval."""
    if not count:
        return Estimate("monte-carlo", 1, 0.0, math.inf, 0.0, 1.0)
    low = beta_quantile(failures, count - failures + 1, _TAIL) if failures else 0.0
    high = beta_quantile(failures + 1, count - failures, 1 - _TAIL) if failures < count else 1
    # If every sample agrees, the error is taken as if one had not.
    rare = max(min(failures, count - failures), 1) / count
    error = math.sqrt(rare * (1 - rare) / count) if count > 1 else math.inf
    return Estimate(
        "monte-carlo",
        1,
        failures / count,
        error,
        float(low),
        float(high),
        undefined / count,
        steady=count >= 100,
    )


class RunningMoments:
    """Running moments of draws whose mean is the probability. ``floor`` is their relative bias.

    ``lognormal`` draws have a long upper tail, which a few of them do not show.
    """

    def __init__(self, method: str, side: int, floor: float = 0.0, lognormal: bool = False) -> None:
        self._lognormal = lognormal
        self.method, self.side, self.floor = method, side, floor
        self.count, self._undefined = 0, 0.0
        self._unit = 0.0
        self._sums = np.zeros(4)

    def add(self, draws: np.ndarray, undefined: float) -> None:
        if draws.max(initial=0) > 1e70 * self._unit:
            # Powers are taken about the first mean and in its units, so that they neither cancel
            # nor underflow. The draws before these were all 0, or as good as 0 beside them.
            self._unit = float(draws.mean())
            self._sums = self.count * (-1.0) ** np.arange(1, 5)
        if self._unit:
            first = draws / self._unit - 1
            second = first * first
            sums = [first.sum(), second.sum(), (first * second).sum(), (second**2).sum()]
            self._sums = self._sums + sums  # not in place, as a copy may share the array
        self.count += len(draws)
        self._undefined += undefined

    def estimate(self, ceiling: float = 1.0) -> Estimate:
        """``ceiling`` bounds the probability if no draw was positive."""
        count = self.count
        undefined = self._undefined / max(self.count, 1)
        if not self._unit:
            ceiling = min(ceiling, 1.0)
            return Estimate(
                self.method, self.side, 0.0, ceiling / 2, 0.0, ceiling, undefined, False
            )
        m1, m2, m3, m4 = (self._sums / count).tolist()
        variance = max(m2 - m1 * m1, 0.0)
        value = self._unit * (1 + m1)
        if count < 2:
            return Estimate(self.method, self.side, value, math.inf, 0.0, 1.0, undefined, False)
        fourth = m4 - 4 * m1 * m3 + 6 * m1 * m1 * m2 - 3 * m1**4
        cov = math.hypot(math.sqrt(variance / (count - 1)) / (1 + m1), self.floor)
        # The relative variance of the variance is large while a few draws carry the sum.
        variance_error = (fourth / variance**2 - 1) / count if variance > self.floor**2 else 0.0
        below = above = student_quantile(count - 1, 1 - _TAIL)
        if self._lognormal:  # Cornish and Fisher's term for the skewness
            scatter = min(math.sqrt(variance) / (1 + m1), 2)
            skewness = max(3 * scatter + scatter**3, math.sqrt(max(variance_error, 0) * count))
            above += skewness * (2 * below**2 + 1) / (6 * math.sqrt(count))
            # Sampling stops when the scatter happens to be low, by about its own standard error.
            above *= 1 + 2 / math.sqrt(count)
        low, high = (value * math.exp(min(quantile * cov, 700)) for quantile in (-below, above))
        steady = variance_error < max(0.05, 4 / count)
        return Estimate(
            self.method, self.side, value, cov * value, low, min(high, 1.0), undefined, steady
        )
