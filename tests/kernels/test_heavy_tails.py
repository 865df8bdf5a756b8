"""Cauchy and Lévy draws, permutations and choices, against SciPy and NumPy."""

import itertools

import jax
import numpy as np
import pytest
import quick
from scipy import special, stats

import jaxrel
from jaxrel import random

KEY = random.key(4)


def test_cauchy():
    assert (
        stats.kstest(quick.jit(lambda key: random.cauchy(key, 20_000))(KEY), "cauchy").pvalue > 1e-3
    )


@pytest.mark.parametrize("beta", [1.5, 0.8])
def test_levy_is_mantegnas_ratio(beta):
    ratio = special.gamma(1 + beta) * np.sin(np.pi * beta / 2) / special.gamma((1 + beta) / 2)
    above, below = np.random.default_rng(0).normal(size=(2, 50_000))
    expected = (
        (ratio / beta / 2 ** ((beta - 1) / 2)) ** (1 / beta) * above / abs(below) ** (1 / beta)
    )
    found = quick.jit(lambda key: random.levy(key, 50_000, beta=beta))(KEY)
    assert stats.ks_2samp(found, expected).pvalue > 1e-3


def counts_of(draw):
    return np.unique(
        quick.jit(jax.vmap(draw))(random.fold_in(KEY, np.arange(12_000))),
        axis=0,
        return_counts=True,
    )


def test_every_permutation_is_as_likely():
    seen, counts = counts_of(lambda key: random.permutation(key, 3))
    assert list(map(tuple, seen)) == list(itertools.permutations(range(3)))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_choices_follow_their_chances():
    p = np.array([0.5, 0, 0.3, 0.2])
    seen, counts = counts_of(lambda key: random.choice(key, np.array([5, 6, 7, 8]), p=p))
    assert seen.tolist() == [5, 7, 8] and stats.chisquare(counts, 12_000 * p[p > 0]).pvalue > 1e-3
    pairs, counts = counts_of(lambda key: random.choice(key, 4, 2, replace=False, p=p))
    first, second = p[pairs.T]
    assert stats.chisquare(counts, 12_000 * first * second / (1 - first)).pvalue > 1e-3
    with pytest.raises(jaxrel.InputError, match="without replacement"):
        random.choice(KEY, 2, 3, replace=False)
