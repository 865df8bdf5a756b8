"""SSA, its mutated forms, TLBO and their hybrid against plain loops fed the same draws."""

import itertools

import numpy as np
import pytest
import quick
from stepping import DIM, LOWER, WIDTH, assert_close, clip, f, greedy, levy, steps

from jaxrel.algorithms import CSSA, GSSA, HSSATLBO, LSSA, SSA, TLBO
from jaxrel.kernels.algorithms.ssa import chain

N, HALF = 9, 4


def leaders(step):
    reach, coin = step.draw("uniform", HALF, DIM), step.draw("uniform", HALF, DIM)
    c1 = 2 * np.exp(-((4 * step.tau) ** 2))
    return list(step.best + np.where(coin < 0.5, 1, -1) * c1 * (LOWER + reach * WIDTH))


def taught(step):
    factor, v = 1 + step.draw("integers", N), step.draw("uniform", N, DIM)
    return [x + v[i] * (step.best - factor[i] * step.x.mean(0)) for i, x in enumerate(step.x)]


def learnt(step, x):
    partner, v = step.draw("integers_except", N), step.draw("uniform", N, DIM)
    assert (partner != np.arange(N)).all()
    moves = [x[i] - x[k] if f(x[i]) < f(x[k]) else x[k] - x[i] for i, k in enumerate(partner)]
    return [greedy(x[i], x[i] + v[i] * moves[i]) for i in range(N)]


def salps(step):
    y = leaders(step)
    for i in range(HALF, N):
        y.append((step.x[i] + y[i - 1]) / 2)
    return y


def test_ssa():
    for step in steps(SSA(), N):
        assert_close(step.after.x, clip(salps(step)))
        assert step.spent == N


def test_a_long_chain():
    rows = np.random.default_rng(0).normal(size=(150, 2))
    expected = list(itertools.accumulate(rows, lambda before, row: (before + row) / 2))
    assert_close(quick.jit(chain)(rows), expected)


@pytest.mark.parametrize(
    ("algorithm", "noise"),
    [
        (GSSA(), lambda step: step.draw("normal", N, DIM)),
        (CSSA(), lambda step: np.tan(np.pi * (step.v() - 0.5))),
        (LSSA(), lambda step: 0.01 * levy(step, N)),
    ],
)
def test_mutated_ssa(algorithm, noise):
    for step in steps(algorithm, N):
        x, u, z = list(map(greedy, step.x, salps(step))), step.u(), noise(step)
        expected = [greedy(x[i], x[i] * (1 + z[i])) if u[i] < 0.7 else x[i] for i in range(N)]
        assert_close(step.after.x, expected)
        assert step.spent == N + (u < 0.7).sum()


def test_tlbo():
    for step in steps(TLBO(), N):
        x = list(map(greedy, step.x, taught(step)))
        assert_close(step.after.x, learnt(step, x))
        assert step.spent == 2 * N


def test_hssatlbo():
    for step in steps(HSSATLBO(), N):
        salp = step.draw("uniform", N) < 0.9 * (0.3 / 0.9) ** step.tau
        swum = leaders(step) + [(step.x[i] + step.x[i - 1]) / 2 for i in range(HALF, N)]
        x = list(map(greedy, step.x, np.where(salp[:, None], swum, taught(step))))
        assert_close(step.after.x, np.where(salp[:, None], x, learnt(step, x)))
        assert step.spent == N + (~salp).sum()
