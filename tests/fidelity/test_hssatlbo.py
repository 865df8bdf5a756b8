"""SSA, TLBO and their hybrid against plain loops, and against an independent NumPy prototype."""

import numpy as np
import pytest
from stepping import DIM, LOWER, WIDTH, assert_close, clip, f, greedy, steps

import jaxrel
from jaxrel.algorithms import HSSATLBO, SSA, TLBO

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


def test_ssa():
    for step in steps(SSA(), N):
        y = leaders(step)
        for i in range(HALF, N):
            y.append((step.x[i] + y[i - 1]) / 2)
        assert_close(step.after.x, clip(y))
        assert step.spent == N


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


def assert_same_mean(runs, mean, prototype_runs=150):
    error = runs.value.std(ddof=1) * np.sqrt(1 / len(runs) + 1 / prototype_runs)
    assert runs.feasible.all()
    assert abs(runs.value.mean() - mean) < 3.5 * error


def test_hybrid_on_the_series_system():
    runs = jaxrel.optimize("rrap/series", "hssatlbo", runs=100, diversity=True)
    assert_same_mean(runs, 0.93058)
    assert np.median(runs.value) == pytest.approx(0.9316803, abs=5e-6)
    assert runs.history.diversity.mean() == pytest.approx(0.103, rel=0.15)
    assert runs.evaluations.mean() == pytest.approx(100 + 300 * 145, rel=0.01)


@pytest.mark.parametrize(("name", "mean"), [("ssa", 0.92268), ("tlbo", 0.92895)])
def test_parents_on_the_series_system(name, mean):
    assert_same_mean(jaxrel.optimize("rrap/series", name, runs=100), mean)
