"""The exact null distributions of rank statistics, given the ties that were seen.

Ranks are doubled here, so that tied ones are whole numbers too. A function returns None where
counting would take more than a fraction of a second. ``docs/studies.md`` gives those limits.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

_MOST_PAIRS = 500
# The work allowed for filling a table of subset sums, and for joining two such tables. It is
# enough for 200 runs in all, whatever their ties.
_MOST_ADDITIONS = 2 * 10**8
_MOST_PRODUCTS = 6 * 10**7
_MOST_COUNTED = 1000  # ranks, as the number of their subsets must fit in a float
_MOST_PROBLEMS = {2: 1000, 3: 60, 4: 15, 5: 7, 6: 4, 7: 2, 8: 2}  # by the number of algorithms
# The Kruskal-Wallis test deals ranks into the groups one by one, and keeps every state reached.
_MOST_PLACED = 24
_MOST_NUMBERS = 500_000


def double_ranks(ranks: np.ndarray) -> np.ndarray:
    return np.rint(2 * np.asarray(ranks)).astype(np.int64)


def _round_probability(total: float) -> float:
    """Remove the rounding error of a long sum, which would decide a test whose p equals alpha."""
    return min(float(f"{total:.12g}"), 1.0)


def signed_rank(signed: np.ndarray) -> float | None:
    """The two-sided p of these signed ranks, if each sign is as likely as the other."""
    if len(signed) > _MOST_PAIRS:
        return None
    lesser = min(signed[signed > 0].sum(), -signed[signed < 0].sum())
    counts = np.zeros(lesser + 1)  # of the subsets of the ranks, by their sum
    counts[0] = 1
    for rank in np.abs(signed[np.abs(signed) <= lesser]):
        counts[rank:] += counts[:-rank]
    return _round_probability(math.ldexp(counts.sum(), 1 - len(signed)))


class _Side(NamedTuple):
    """The ranks on one side of the median, as ``least + unit * steps``. A sample takes up to ``most``."""

    least: int
    unit: int
    steps: tuple[int, ...]
    most: int

    @classmethod
    def of(cls, rising: np.ndarray, size: int) -> "_Side":
        least = int(rising[0]) if len(rising) else 0
        unit = int(np.gcd.reduce(rising - least)) or 1
        return cls(least, unit, tuple(((rising - least) // unit).tolist()), min(size, len(rising)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.most + 1, sum(self.steps[len(self.steps) - self.most :]) + 1


@functools.lru_cache(maxsize=4)
def _sum_distributions(side: _Side) -> np.ndarray:
    """Row k is the distribution of the sum of k of the steps, drawn without replacement."""
    if not any(side.steps):
        return np.ones(side.shape)
    totals = [0, *itertools.accumulate(side.steps)]
    counts = np.zeros(side.shape)
    counts[0, 0] = 1
    for seen, step in enumerate(side.steps):
        for taken in reversed(range(min(seen + 1, side.most))):
            # The sums so far run from that of the first steps to that of the latest.
            first, stop = totals[taken], totals[seen] - totals[seen - taken] + 1
            counts[taken + 1, first + step : stop + step] += counts[taken, first:stop]
    return counts / counts.sum(axis=1, keepdims=True)


def _log_binomial(of: int, taken: np.ndarray | int) -> np.ndarray:
    gammaln = scipy.special.gammaln
    return gammaln(of + 1) - gammaln(taken + 1) - gammaln(of - taken + 1)


class RankSum:
    """The sum of ``size`` ranks that are drawn from all those of two samples (Mann and Whitney).

    Those below the median and those above it are counted apart, which is far quicker, and those
    that tie with it need no counting.
    """

    def __init__(self, ranks: np.ndarray, size: int) -> None:
        rising = np.sort(ranks)
        self._size = size
        self._count = len(ranks)
        self._median = int(rising[len(rising) // 2])
        self._tied = int((rising == self._median).sum())
        self._below = _Side.of(rising[rising < self._median] - self._median, size)
        self._above = _Side.of(rising[rising > self._median] - self._median, size)

    @property
    def affordable(self) -> bool:
        joining = math.prod(self._below.shape) * min(self._above.most, self._tied)
        return joining <= _MOST_PRODUCTS and all(
            len(side.steps) <= _MOST_COUNTED
            and len(side.steps) * math.prod(side.shape) <= _MOST_ADDITIONS
            for side in (self._below, self._above)
        )

    def tail(self, limit: int, upper: bool = False) -> float:
        """The chance of a sum up to ``limit``, or with ``upper`` of one from there on."""
        below, above, size = self._below, self._above, self._size
        # Each tail is summed from its own end, so that a tiny one keeps its digits.
        tails = np.cumsum(
            _sum_distributions(above)[:, ::-1] if upper else _sum_distributions(above), axis=1
        )
        tails = np.column_stack([np.zeros(len(tails)), tails])
        if upper:
            tails = tails[:, ::-1]
        total = 0.0
        lows, highs = np.ogrid[: below.most + 1, : above.most + 1]
        tied = size - lows - highs
        possible = (tied >= 0) & (tied <= self._tied)
        log_shares = (
            _log_binomial(len(below.steps), lows)
            + _log_binomial(len(above.steps), highs)
            + _log_binomial(self._tied, tied * possible)
            - _log_binomial(self._count, size)
        )
        for low, chances in enumerate(_sum_distributions(below)):
            (high,), (sums,) = possible[low].nonzero(), chances.nonzero()
            fixed = size * self._median + low * below.least + high * above.least
            left = limit - fixed[:, None] - below.unit * sums
            places = -(-left // above.unit) if upper else left // above.unit + 1
            reached = tails[high[:, None], np.minimum(np.maximum(places, 0), tails.shape[1] - 1)]
            total += np.exp(log_shares[low, high]) @ reached @ chances[sums]
        return total


def _two_samples(one: np.ndarray, other: np.ndarray) -> tuple[RankSum, int, int]:
    """The distribution of the smaller sample's sum of ranks, that sum, and its mean."""
    smaller, ranks = min(one, other, key=len), np.concatenate([one, other])
    return RankSum(ranks, len(smaller)), int(smaller.sum()), len(smaller) * (len(ranks) + 1)


def rank_sum(one: np.ndarray, other: np.ndarray) -> float | None:
    """Twice the chance of the smaller tail, as SciPy's permutation test has it."""
    null, seen, mean = _two_samples(one, other)
    if not null.affordable:
        return None
    if (tail := null.tail(seen, upper=seen > mean)) > 0.5:  # ties can skew the distribution
        tail = min(tail, null.tail(seen, upper=seen <= mean))
    return _round_probability(2 * tail)


def _merge_equal_rows(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct row once, with the sum of its weights. Hashing is quicker than sorting rows."""
    import pandas as pd

    keys = np.zeros(len(states), np.int64)
    for column in states.T:
        keys = pd.factorize(keys * (np.ptp(column) + 1) + column - column.min())[0]
    distinct = np.empty((keys.max() + 1, states.shape[1]), states.dtype)
    distinct[keys] = states
    return distinct, np.bincount(keys, weights)


@functools.lru_cache(maxsize=4)
def _squared_totals(blocks: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the squares of the algorithms' totals of ranks, and the chance of each."""
    totals, chances = np.array(blocks[:1]), np.ones(1)
    for block in blocks[1:]:
        orders = np.array(sorted(set(itertools.permutations(block))))
        # Which algorithm has which total does not matter.
        totals = np.sort(totals[:, None] + orders).reshape(-1, len(block))
        totals, chances = _merge_equal_rows(totals, np.repeat(chances / len(orders), len(orders)))
    return (totals**2).sum(axis=1), chances


def friedman(ranks: np.ndarray) -> float | None:
    """The p of Friedman's statistic, if each row of ranks is as likely in any order."""
    ranks = ranks[np.ptp(ranks, axis=1) > 0]
    if len(ranks) < 2:
        return 1.0
    if len(ranks) > _MOST_PROBLEMS.get(ranks.shape[1], 0):
        return None
    squares, chances = _squared_totals(tuple(sorted(map(tuple, np.sort(ranks).tolist()))))
    return _round_probability(chances[squares >= (ranks.sum(axis=0) ** 2).sum()].sum())


def kruskal(groups: Sequence[np.ndarray]) -> float | None:
    """The p of Kruskal and Wallis's statistic, if the ranks are as likely in any of the groups."""
    if len(groups) == 2:
        null, seen, mean = _two_samples(*groups)
        if not null.affordable:
            return None
        gap = abs(seen - mean)
        return _round_probability(null.tail(mean - gap) + null.tail(mean + gap, upper=True))
    groups = sorted(groups, key=len)
    ranks = np.sort(np.concatenate(groups))
    sizes = np.array([len(group) for group in groups])
    distinct, counts = np.unique(ranks, return_counts=True)
    commonest = distinct[counts.argmax()]  # it fills the places that the others leave
    if len(others := ranks[ranks != commonest]) > _MOST_PLACED:
        return None
    # One number holds a group's count of ranks and their sum, as count * base + sum.
    base = others.sum() + 1
    states, chances = np.zeros((1, len(sizes)), np.int64), np.ones(1)
    for placed, rank in enumerate(others):
        if states.size * len(sizes) > _MOST_NUMBERS:
            return None
        free = sizes - states // base
        rows, chosen = np.nonzero(free)
        states, chances = states[rows], chances[rows] * free[rows, chosen] / (len(ranks) - placed)
        states[np.arange(len(rows)), chosen] += base + rank
        for size in np.unique(sizes):  # groups of one size can change places
            states[:, sizes == size] = np.sort(states[:, sizes == size])
        states, chances = _merge_equal_rows(states, chances)

    def statistic(totals: np.ndarray) -> np.ndarray:
        return ((totals - sizes * (len(ranks) + 1.0)) ** 2 / sizes).sum(axis=-1)

    possible = statistic(states % base + (sizes - states // base) * commonest)
    observed = statistic(np.array([group.sum() for group in groups]))
    return _round_probability(chances[possible >= observed * (1 - 1e-13)].sum())
