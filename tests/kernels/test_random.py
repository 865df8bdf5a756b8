import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel import random
from jaxrel.kernels.algorithms.draws import Draws

# Of the 30 or so tests below, a sound generator fails one with a chance of about 0.3%.
LEVEL = 1e-4


def test_known_answers_of_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    published += [4593380528125082431, 16408922859458223821]
    assert random.bits(np.uint64(1234567), 5).tolist() == published
    assert random.bits(np.uint64(0), ()) == np.uint64(0xE220A8397B1DCDAF)


def assert_independent_uniforms(first, second):
    counts = np.histogram2d(first.ravel(), second.ravel(), 16, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > LEVEL


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_within_a_stream(dtype):
    u = np.asarray(random.uniform(random.key(0), 200_000, dtype))
    assert u.dtype == dtype
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > LEVEL
    for lag in (1, 2, 10, 100):
        assert_independent_uniforms(*u.reshape(-1, 2, lag).swapaxes(0, 1))
    z = np.asarray(random.normal(random.key(0), 200_000, dtype))
    assert stats.kstest(z, "norm").pvalue > LEVEL
    assert stats.binomtest(int((abs(z) > 3).sum()), len(z), 2 * stats.norm.sf(3)).pvalue > LEVEL


@pytest.mark.parametrize(
    "derive",
    [random.key, lambda index: random.fold_in(random.key(0), index)],
    ids=["seeds", "runs"],
)
def test_neighbouring_streams(derive):
    keys = jax.vmap(derive)(np.arange(2000))
    u = np.asarray(jax.vmap(lambda key: random.uniform(key, 50))(keys))
    assert len(np.unique(u)) == u.size
    assert stats.kstest(u[:, 0], "uniform").pvalue > LEVEL
    assert_independent_uniforms(u[::2], u[1::2])
    assert_independent_uniforms(u[::2, 1:], u[1::2, :-1])


def test_draws_that_share_a_hash_are_independent():
    draw = Draws(random.key(0), np.zeros((1000, 100)))
    first, second, third = (np.asarray(draw.v()) for _ in range(3))
    assert_independent_uniforms(first, second)
    assert_independent_uniforms(second, third)
    top, bottom = np.random.default_rng(0).normal(size=(2, 100_000))
    mantegna = 0.6965745 * top / abs(bottom) ** (2 / 3)
    assert stats.ks_2samp(np.ravel(draw.levy()), mantegna).pvalue > LEVEL


def test_each_bit_is_fair():
    words = np.asarray(random.bits(random.key(1), 50_000))
    ones = np.unpackbits(words.view(np.uint8).reshape(-1, 8), axis=1).sum(axis=0).astype(float)
    assert stats.chi2.sf(((ones - 25_000) ** 2 / 12_500).sum(), 64) > LEVEL


def test_indices_avoid_the_taken_and_are_even():
    taken = [np.full(60_000, index) for index in (5, 0, 3)]
    counts = np.bincount(random.integers_except(random.key(2), 7, *taken), minlength=7)
    assert counts[[0, 3, 5]].sum() == 0
    assert stats.chisquare(counts[[1, 2, 4, 6]]).pvalue > LEVEL


def test_seeds():
    assert random.key(jax.random.key(3)) == random.key(jax.random.PRNGKey(3))
    assert random.key(jax.random.key(3)) != random.key(jax.random.key(4))
    assert random.key(5) == random.key(np.array(5))
    for bad in (-1, 1.5, "7", 2**64, None, jax.random.split(jax.random.key(0))):
        with pytest.raises(jaxrel.InputError, match="seed"):
            random.key(bad)
