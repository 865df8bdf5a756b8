"""Rank tests, with one rule for ties and for infeasible runs. Smaller scores are better."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxrel._study import permutations
from jaxrel._study.permutations import double_ranks
from jaxrel.kernels import checks
from jaxrel.kernels.types import Floats


def snap_ties(values: np.ndarray, tolerance: float, floor: Floats = 0.0) -> np.ndarray:
    """Give each value that is within ``tolerance`` of a smaller one, relatively, that one's value.

    A group is measured from its least member, so a long chain of small steps is not one tie.
    """
    order = np.argsort(values, kind="stable")
    ranked = np.asarray(values, float)[order]
    floors = np.broadcast_to(floor, len(order))[order]

    def is_near(low: np.ndarray, high: np.ndarray, floor: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            reach = tolerance * np.maximum(np.maximum(abs(low), abs(high)), floor)
            return (high - low <= reach) & (reach < math.inf)

    starts = np.append(True, ~is_near(ranked[:-1], ranked[1:], floors[1:]))[: len(order)]
    places = np.arange(len(order))
    # Only a chain that outgrows the tolerance has to be walked.
    leasts = np.maximum.accumulate(places * starts)
    last_start = 0
    for place in np.flatnonzero(~starts & ~is_near(ranked[leasts], ranked, floors)).tolist():
        least = float(ranked[max(last_start, leasts[place])])
        value = float(ranked[place])
        if value - least > tolerance * max(abs(value), abs(least), floors[place]):
            starts[place] = True
            last_start = place
    result = np.empty(len(order))
    result[order] = ranked[np.maximum.accumulate(places * starts)]
    return result


def scores(cost: np.ndarray, violation: np.ndarray, tolerance: float, floor: float) -> np.ndarray:
    """Numbers that rank as the runs do: the feasible ones by cost, then the others by violation.

    An infeasible run lies further from every feasible one than those lie apart, so that the
    signed-rank test counts such a pair as the largest difference.
    """
    feasible = (violation == 0) & np.isfinite(cost)
    result = np.zeros(len(cost))
    result[feasible] = snap_ties(cost[feasible], tolerance, floor)
    # A power of two scales exactly, and leaves room above the largest float.
    result = np.ldexp(result, -max(np.frexp(np.abs(result).max(initial=0))[1] - 900, 0))
    step = 4 * np.abs(result).max(initial=0) or 1.0
    violations = np.where(np.isnan(cost) | ~(violation > 0), np.inf, violation)[~feasible]
    levels = np.unique(snap_ties(violations, tolerance), return_inverse=True)[1]
    result[~feasible] = step * (1 + levels / (1 + len(levels)))
    return result


def quantiles(runs: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Along the first axis, interpolated as a table's median is. The runs may be infinite."""
    low, high = (np.quantile(runs, shares, axis=0, method=side) for side in ("lower", "higher"))
    part = np.reshape(np.multiply(shares, len(runs) - 1) % 1, (-1, *[1] * (runs.ndim - 1)))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, (1 - part) * low + part * high)


class Wilcoxon(NamedTuple):
    """The two-sided p, and the rank-biserial effect, which is positive if ours is better.

    A p that is not ``exact`` is from the normal approximation, with no continuity correction.
    """

    p: float
    effect: float
    exact: bool = True


def signed_rank(ours: np.ndarray, theirs: np.ndarray) -> Wilcoxon:
    """For paired samples. Zero differences are dropped."""
    differs = theirs != ours
    gain = (theirs - ours)[differs]
    size = np.maximum(abs(ours), abs(theirs))[differs]
    if not len(gain):
        return Wilcoxon(1.0, 0.0)
    ranks = scipy.stats.rankdata(snap_ties(np.abs(gain), 4 * np.finfo(float).eps, size))
    signed = np.sign(gain) * ranks
    effect = float(signed.sum() / ranks.sum())
    if (p := permutations.signed_rank(double_ranks(signed))) is not None:
        return Wilcoxon(p, effect)
    test = scipy.stats.wilcoxon(signed, correction=False, method="approx")
    return Wilcoxon(float(test.pvalue), effect, False)


def rank_sum(ours: np.ndarray, theirs: np.ndarray) -> Wilcoxon:
    """For samples that are not paired."""
    ranks = scipy.stats.rankdata(np.concatenate([ours, theirs]))
    if np.ptp(ranks) == 0:
        return Wilcoxon(1.0, 0.0)
    one, other = np.split(ranks, [len(ours)])
    effect = float(2 * (other.mean() - one.mean()) / len(ranks))
    if (p := permutations.rank_sum(double_ranks(one), double_ranks(other))) is not None:
        return Wilcoxon(p, effect)
    # SciPy has a quicker exact count for a handful of runs, if nothing ties.
    exact = min(len(one), len(other)) <= 8 and len(np.unique(ranks)) == len(ranks)
    method = "exact" if exact else "asymptotic"
    test = scipy.stats.mannwhitneyu(other, one, use_continuity=False, method=method)
    return Wilcoxon(float(test.pvalue), effect, exact)


@functools.cache
def least_p(paired: bool, ours: int, theirs: int) -> float:
    """The p of samples of these sizes that do not overlap."""
    low, high = np.arange(ours, dtype=float), ours + 2.0 * np.arange(theirs)
    return (signed_rank if paired else rank_sum)(low, high).p


def holm(p: Sequence[float]) -> np.ndarray:
    """The p-values with Holm's correction for multiple tests."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(np.asarray(p)[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


class Omnibus(NamedTuple):
    """A test of all groups at once. ``errors`` are the standard errors of mean ranks' differences.

    A p that is not ``exact`` is from the χ² approximation. Pairs are compared by the studentised
    range, also an approximation, unless there is only one pair, whose test is that of all groups.
    """

    statistic: float
    p: float
    exact: bool
    mean_ranks: np.ndarray
    errors: np.ndarray

    @property
    def _rank_gaps(self) -> np.ndarray:
        return np.abs(self.mean_ranks[:, None] - self.mean_ranks)

    def half_widths(self, alpha: float) -> np.ndarray:
        """Half the width of the simultaneous interval for each difference of mean ranks."""
        groups = len(self.errors)
        widths = scipy.stats.studentized_range.isf(alpha, groups, np.inf) / 2**0.5 * self.errors
        if groups == 2 and self.p >= alpha:  # the interval must then hold 0, even after rounding
            return np.maximum(widths, self._rank_gaps * (1 + 1e-12))
        return widths

    def pairwise(self) -> np.ndarray:
        """The p-value of each pair of groups."""
        gaps = self._rank_gaps
        if len(gaps) == 2:
            return np.array([[1, self.p], [self.p, 1]])
        ranges = np.divide(2**0.5 * gaps, self.errors, out=np.zeros_like(gaps), where=gaps > 0)
        distinct, places = np.unique(ranges, return_inverse=True)
        return scipy.stats.studentized_range.sf(distinct, len(gaps), np.inf)[places].reshape(
            gaps.shape
        )


def _omnibus(statistic: float, p: float | None, means: np.ndarray, errors: np.ndarray) -> Omnibus:
    approximate = float(scipy.stats.chi2.sf(statistic, len(means) - 1))
    return Omnibus(statistic, approximate if p is None else p, p is not None, means, errors)


def friedman(ranks: np.ndarray) -> Omnibus:
    """From tied ranks, a row for each problem. Its pairwise test is Nemenyi's."""
    blocks, groups = ranks.shape
    means = ranks.mean(axis=0)
    spread = ((ranks - (groups + 1) / 2) ** 2).sum() / (groups - 1)
    # SciPy's own function refuses two groups. This is its statistic, corrected for ties.
    statistic = blocks**2 * ((means - (groups + 1) / 2) ** 2).sum() / spread if spread else 0.0
    errors = np.full((groups, groups), math.sqrt(groups * (groups + 1) / (6 * blocks)))
    return _omnibus(statistic, permutations.friedman(double_ranks(ranks)), means, errors)


class FTest(NamedTuple):
    statistic: float
    p: float


def iman_davenport(chi_squared: float, blocks: int, groups: int) -> FTest:
    """From Friedman's statistic. F is infinite if every block ranks the groups alike."""
    rest = blocks * (groups - 1) - chi_squared
    statistic = (blocks - 1) * chi_squared / rest if rest > 1e-12 * chi_squared else math.inf
    return FTest(
        statistic, float(scipy.stats.f.sf(statistic, groups - 1, (groups - 1) * (blocks - 1)))
    )


def kruskal(groups: Sequence[np.ndarray]) -> Omnibus:
    """Kruskal and Wallis's test. Its pairwise test is Tukey and Kramer's, as in MATLAB."""
    sizes = np.array([len(group) for group in groups])
    ranks = scipy.stats.rankdata(np.concatenate(groups))
    parts = np.split(ranks, np.cumsum(sizes)[:-1])
    return _omnibus(
        scipy.stats.kruskal(*groups).statistic if np.ptp(ranks) else 0.0,
        permutations.kruskal([double_ranks(part) for part in parts]),
        np.array([part.mean() for part in parts]),
        np.sqrt(ranks.var(ddof=1) * (1 / sizes[:, None] + 1 / sizes)),
    )


def checked_alpha(alpha: float) -> float:
    return checks.real_number("alpha", alpha, 0, 1, strict=True)
