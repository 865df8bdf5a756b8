"""The exact rank tests against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel
from jaxrel._study import statistics


def study_of(**samples):
    rows = [("p", name, value) for name, values in samples.items() for value in values]
    return jaxrel.Study(pd.DataFrame(rows, columns=["problem", "algorithm", "value"]))


def doubled_tail(possible, seen):
    return min(1, 2 * min(np.mean(possible <= seen), np.mean(possible >= seen)))


@pytest.mark.filterwarnings("ignore:No win was possible")
def test_ties_give_no_false_win():
    few, many = study_of(a=[1, 1, 1], b=[2, 3, 4]), study_of(a=[1] * 30, b=[1] * 26 + [2] * 4)
    for study, p in ((few, 2 / 20), (many, 2 * math.comb(30, 4) / math.comb(60, 4))):
        test, ranks = study.wilcoxon().iloc[0], study.kruskal().iloc[0]
        assert (test.p, ranks.kruskal_p, ranks.p) == pytest.approx([p] * 3, rel=1e-11)
        assert test.outcome == "tie" and test.exact and ranks.lower <= 0
    assert few.wilcoxon(alpha=0.1).outcome.item() == "tie"


def test_the_rank_sum_test_by_enumeration():
    generator = np.random.default_rng(0)
    for _ in range(80):
        size, other, levels = generator.integers(1, (8, 8, 20))
        values = generator.integers(levels + 1, size=size + other).astype(float)
        ranks = stats.rankdata(values)
        sums = np.sum(list(itertools.combinations(ranks, size)), axis=1)
        found = statistics.rank_sum(values[:size], values[size:])
        assert found.exact and found.p == pytest.approx(doubled_tail(sums, ranks[:size].sum()))


def test_large_samples():
    generator = np.random.default_rng(1)
    one, other = generator.normal(size=(2, 100)) + np.array([[0], [0.5]])
    for ours, theirs in ((one[:40], other[:50]), (one[:2], generator.normal(size=3000))):
        wanted = stats.mannwhitneyu(ours, theirs, method="exact").pvalue
        assert statistics.rank_sum(ours, theirs)[::2] == (pytest.approx(wanted), True)
    apart = statistics.rank_sum(np.round(one, 2), np.round(other, 2) + 50)
    assert apart.exact and apart.p == pytest.approx(2 / math.comb(200, 100), rel=1e-9, abs=0)
    rare = statistics.rank_sum(np.zeros(5000), np.append(np.zeros(3996), [1, 2, 3, 4]))
    assert rare.p == pytest.approx(2 * math.comb(4000, 4) / math.comb(9000, 4))
    outcomes = statistics.rank_sum(np.repeat([0, 1], [200, 100]), np.repeat([0, 1], [175, 125]))
    assert outcomes.p == pytest.approx(stats.fisher_exact([[200, 100], [175, 125]]).pvalue)

    one, other = generator.normal(size=(2, 600))
    wanted = stats.mannwhitneyu(one, other, use_continuity=False).pvalue
    assert statistics.rank_sum(one, other)[::2] == (pytest.approx(wanted), False)
    wanted = stats.wilcoxon(one, other, method="approx").pvalue
    assert statistics.signed_rank(one, other)[::2] == (pytest.approx(wanted), False)


def test_the_signed_rank_test_by_enumeration():
    generator = np.random.default_rng(2)
    for pairs in range(1, 14):
        gains = generator.choice([-3, -2, -1, 1, 2, 3, 4, 5.0], pairs)
        ranks = stats.rankdata(abs(gains))
        sums = np.array(list(itertools.product((0, 1), repeat=pairs))) @ ranks
        found = statistics.signed_rank(np.zeros(pairs + 2), np.append(gains, [0, 0]))
        assert found.p == pytest.approx(doubled_tail(sums, ranks[gains > 0].sum()))
    signs = statistics.signed_rank(np.zeros(100), np.repeat([1.0, -1], [60, 40]))
    assert signs.p == pytest.approx(stats.binomtest(60, 100).pvalue)
    gains = generator.normal(0.3, 1, 40)
    wanted = stats.wilcoxon(gains, method="exact").pvalue
    assert statistics.signed_rank(np.zeros(40), gains).p == pytest.approx(wanted)


@pytest.mark.parametrize("shape", [(4, 2), (9, 2), (5, 3), (3, 4), (2, 5)])
def test_friedman_by_enumeration(shape):
    generator = np.random.default_rng(3)
    for levels in (2, 3, 100):
        ranks = stats.rankdata(generator.integers(levels, size=shape), axis=1)
        totals = np.sum(list(itertools.product(*map(itertools.permutations, ranks))), axis=1)
        wanted = np.mean((totals**2).sum(axis=1) >= (ranks.sum(axis=0) ** 2).sum())
        assert statistics.friedman(ranks)[1:3] == (pytest.approx(wanted), True)


def test_four_wins_of_four_prove_nothing():
    test = statistics.friedman(np.tile([1.0, 2], (4, 1)))
    assert test.p == test.pairwise()[0, 1] == 2 / 2**4 and test.half_widths(0.05)[0, 1] >= 1


@pytest.mark.parametrize("sizes", [(3, 5), (3, 3, 3), (4, 2, 3), (2, 1, 2, 2)])
def test_kruskal_and_wallis_by_enumeration(sizes):
    generator, places = np.random.default_rng(4), range(len(sizes))
    owners = np.array(list(itertools.product(places, repeat=sum(sizes))))
    member = owners[..., None] == places
    member = member[(member.sum(axis=1) == sizes).all(axis=1)]
    for levels in (2, 4, 100):
        ranks = stats.rankdata(generator.integers(levels, size=sum(sizes)))
        groups = np.split(ranks, np.cumsum(sizes)[:-1])
        possible = ((ranks @ member) ** 2 / sizes).sum(axis=1)
        wanted = np.mean(possible >= sum(own.sum() ** 2 / len(own) for own in groups) - 1e-9)
        assert statistics.kruskal(groups)[1:3] == (pytest.approx(wanted), True)


def test_what_is_too_large_to_count_says_so():
    values = np.random.default_rng(5).normal(size=(30, 5))
    for found, wanted in (
        (statistics.friedman(stats.rankdata(values, axis=1)), stats.friedmanchisquare(*values.T)),
        (statistics.kruskal(list(values.T)), stats.kruskal(*values.T)),
    ):
        assert found[:2] == pytest.approx(tuple(wanted)) and not found.exact
