"""The methods that the HSSATLBO paper compares with, against plain loops fed the same draws."""

import itertools
import math

import jax
import numpy as np
import pytest
from stepping import DIM, LOWER, WIDTH, assert_close, clip, f, greedy, levy, steps

from jaxrel import random
from jaxrel.algorithms import ABC, HHO, NNA, SCA, SMA
from jaxrel.kernels.algorithms import bee_colony, nna
from jaxrel.kernels.algorithms.draws import Draws

N = 9


def visit(step, x, failures, sources):
    size = len(x)
    partner, column = step.draw("integers_except", size), step.draw("integers", size)
    u, trials = step.draw("uniform", size), x[sources]
    for bee, (i, k, j) in enumerate(zip(sources, partner, column, strict=True)):
        assert k != i
        trials[bee, j] += (2 * u[bee] - 1) * (x[i, j] - x[k, j])
    for i in set(sources):
        own = clip(trials[np.equal(sources, i)])
        failures[i] = 0 if f(own).min() < f(x[i]) else failures[i] + len(own)
        x[i] = greedy(x[i], min(own, key=f))


def test_abc():
    scouts = 0
    for step in steps(ABC(limit=3), 12, lambda x: f(x) - 10, whole=(bee_colony, "_admit")):
        x, failures = step.x, step.before.failures.copy()
        visit(step, x, failures, list(range(6)))
        (key, chances), admitted = step.draw("_admit")
        q = np.array([1 / (1 + value) if value >= 0 else 1 + abs(value) for value in f(x) - 10])
        assert_close(chances, 0.1 + 0.9 * q / q.max())
        sweeps = (random.uniform(random.fold_in(key, turn), 6) for turn in itertools.count())
        sources = list(
            itertools.islice((i for u in sweeps for i in np.flatnonzero(u < chances)), 6)
        )
        assert sources == admitted.tolist()
        visit(step, x, failures, sources)
        fresh, scouting = LOWER + step.draw("uniform", DIM) * WIDTH, failures.max() > 3
        if scouting:
            x[failures.argmax()], failures[failures.argmax()] = fresh, 0
        assert_close(step.after.members.x, x)
        assert step.after.failures.tolist() == failures.tolist()
        assert step.spent == 12 + scouting
        scouts += scouting
    assert scouts


def test_nna():
    for step in steps(NNA(decay=0.85), N, whole=(nna, "_bias_weights")):
        _, w, target, beta = step.before
        assert_close(beta, 0.85 ** (step.t - 1))
        if step.t == 1:
            assert_close([np.diag(w), w.sum(axis=0) / 2], np.full((2, N), 0.5))
            assert_close(target, w[:, f(step.x).argmin()])
        x = step.x + w @ step.x
        w = abs(w + 2 * step.draw("uniform", N, N) * (target[:, None] - w))
        w /= w.sum(axis=0)
        u, lots, place, pull = step.u(), step.v(), step.v(), step.v()
        (key, *_), _ = step.draw("_bias_weights")
        turns = itertools.count()
        for i in range(N):
            if u[i] < beta:
                columns = np.argsort(lots[i])[: math.ceil(beta * DIM)]
                x[i, columns] = (LOWER + place[i] * WIDTH)[columns]
                draw = Draws(random.fold_in(key, next(turns)), w)
                rows = np.argsort(np.ravel(draw.u()))[: math.ceil(beta * N)]
                w[rows] = np.asarray(draw.v())[rows]
                w /= w.sum(axis=0)
            else:
                x[i] += 2 * pull[i] * (step.best - x[i])
        x = clip(x)
        if f(x).min() < f(step.best):
            target = w[:, f(x).argmin()]
        else:
            worst = f(x).argmax()
            x[worst], w[:, worst] = step.best, target
        assert_close(step.after.members.x, x)
        assert_close(step.after.weights, w)
        assert_close(step.after.target_weights, target)


@pytest.mark.parametrize(("beta", "times"), [(1.0, 100), (0.3, 41), (0.08, 30)])
def test_the_turns_that_nna_skips_would_not_show(beta, times):
    key, size = random.key(times), 100
    first = np.random.default_rng(times).dirichlet(np.ones(size), size).T
    w = first.copy()
    for turn in range(times):
        draw = Draws(random.fold_in(key, turn), w)
        rows = np.argsort(np.ravel(draw.u()))[: math.ceil(beta * size)]
        w[rows] = np.asarray(draw.v())[rows]
        w /= w.sum(axis=0)
    assert nna._turns_that_matter(np.float64(beta), size) < times
    found = jax.jit(nna._bias_weights)(key, first, np.int64(times), np.float64(beta))
    np.testing.assert_allclose(found, w, rtol=0, atol=1e-15)


def test_hho():
    for step in steps(HHO(), N):
        b, m, second_tries = step.best, step.x.mean(axis=0), 0
        e, jump = 2 * (1 - (step.t - 1) / 12) * (2 * step.u() - 1), 2 * step.u()
        coin, other = step.u(), step.x[step.draw("integers", N)]
        u1, u2, u3, u4 = (step.u() for _ in range(4))
        flight = step.v() * levy(step, N)
        for i, x in enumerate(step.x):
            if abs(e[i]) >= 1 and coin[i] < 0.5:
                y = other[i] - u1[i] * abs(other[i] - 2 * u2[i] * x)
            elif abs(e[i]) >= 1:
                y = b - m - u3[i] * (LOWER + u4[i] * WIDTH)
            elif coin[i] < 0.5 and abs(e[i]) >= 0.5:
                y = b - x - e[i] * abs(jump[i] * b - x)
            elif coin[i] < 0.5:
                y = b - e[i] * abs(b - x)
            else:
                y = b - e[i] * abs(jump[i] * b - (x if abs(e[i]) >= 0.5 else m))
                if not f(clip(y)) < f(x):
                    y, second_tries = greedy(x, y + flight[i]), second_tries + 1
            assert_close(step.after.x[i], clip(y))
        assert step.spent == N + second_tries


def test_sma():
    for step in steps(SMA(restart=0.2), N, lambda x: f(x) / 20):
        values, x, tau = f(step.x) / 20, step.x, step.tau
        weight, first, second = step.v(), *(step.draw("integers", N, DIM) for _ in "ab")
        wrap, choice, shrink, restart, place = step.v(), step.v(), step.v(), step.u(), step.u()
        y = x.copy()
        for rank, i in enumerate(np.argsort(values, kind="stable"), start=1):
            g = math.log10(1 + (values[i] - values.min()) / (np.ptp(values) + 2.0**-52))
            for j in range(DIM):
                q = 1 + weight[i, j] * g if rank <= N / 2 else 1 - weight[i, j] * g
                if restart[i] < 0.2:
                    y[i, j] = LOWER[j] + place[i] * WIDTH[j]
                elif choice[i, j] < math.tanh(abs(values[i] - f(step.best) / 20)):
                    spread = q * x[first[i, j], j] - x[second[i, j], j]
                    y[i, j] = step.best[j] + math.atanh(1 - tau) * (2 * wrap[i, j] - 1) * spread
                else:
                    y[i, j] *= (1 - tau) * (2 * shrink[i, j] - 1)
        assert_close(step.after.x, clip(y))


def test_sca():
    for step in steps(SCA(), N):
        angle, coin, weight = 2 * np.pi * step.v(), step.v(), 2 * step.v()
        wave = np.where(coin < 0.5, np.sin(angle), np.cos(angle))
        y = step.x + 2 * (1 - step.tau) * wave * abs(weight * step.best - step.x)
        assert_close(step.after.x, clip(y))


@pytest.mark.parametrize("size", [2, 33, 300])
@pytest.mark.thorough
def test_abc_admits_the_same_onlookers_without_a_loop(size):
    keys = random.fold_in(random.key(1), np.arange(20))
    least = np.where(np.arange(size) == 1, 1.0, 0.1)
    for chances in (least, np.linspace(0.1, 1, size)):
        in_turn, at_once = (
            jax.jit(jax.vmap(admit, (0, None)))(keys, chances)
            for admit in (bee_colony.admit_in_turn, bee_colony.admit_at_once)
        )
        np.testing.assert_array_equal(at_once, in_turn)
