"""jSO and L-SRTDE against plain loops that are fed the same draws, and CMA-ES's growing populations."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from scipy import stats
from stepping import DIM, LOWER, WIDTH, assert_close, clip, f, steps

import jaxrel
from jaxrel.algorithms import CMAES, JSO, LSRTDE

FIRST = 30


def nearest(value):
    return math.floor(value + 0.5)


def size_in(step):
    return nearest(FIRST + (4 - FIRST) * (step.t - 1) / 12)


def test_jso():
    for step in steps(JSO(), FIRST):
        before, after, n, tau = step.before, step.after, size_in(step), (step.t - 1) / 12
        if step.t == 1:
            assert_close(
                [before.memory.scales, before.memory.crossovers],
                [[0.3] * 4 + [0.9], [0.8] * 4 + [0.9]],
            )
        alive = before.members.x[: before.size]
        x = alive[np.argsort(f(alive), kind="stable")][:n]
        pool = np.concatenate([x, before.archive.x[: min(before.archive.size, n)]])
        slot, angle = step.draw("integers", FIRST), step.draw("uniform", FIRST)
        noise, elite = step.draw("normal", FIRST), step.draw("integers", FIRST)
        r1, r2 = step.draw("integers_except", FIRST), step.draw("integers_except", FIRST)
        forced, v = step.draw("integers", FIRST), step.draw("uniform", FIRST, DIM)
        step.draw("integers")  # the archive is L-SHADE's

        wins = []
        for i in range(n):
            assert elite[i] < max(2, nearest((0.25 - 0.125 * tau) * n))
            least = -math.atan(10 * before.memory.scales[slot[i]])
            scale = before.memory.scales[slot[i]] + 0.1 * math.tan(
                least + angle[i] * (math.pi / 2 - least)
            )
            scale = min(scale, 0.7 if tau < 0.6 else 1)
            rate = np.clip(before.memory.crossovers[slot[i]] + 0.1 * noise[i], 0, 1)
            rate = max(rate, 0.7 if tau < 0.25 else 0.6 if tau < 0.5 else 0)
            weighted = scale * (0.7 if tau < 0.2 else 0.8 if tau < 0.4 else 1.2)
            mutant = x[i] + weighted * (x[elite[i]] - x[i]) + scale * (x[r1[i]] - pool[r2[i]])
            mutant = np.where(mutant == clip(mutant), mutant, (x[i] + clip(mutant)) / 2)
            y = np.where((v[i] < rate) | (np.arange(DIM) == forced[i]), mutant, x[i])
            assert_close(after.members.x[i], y if f(y) <= f(x[i]) else x[i])
            if f(y) < f(x[i]):
                wins.append((f(x[i]) - f(y), scale, rate))

        assert (after.size, step.spent) == (n, n)
        memory = np.array([before.memory.scales, before.memory.crossovers])
        if wins and before.memory.slot < 4:
            gain, *rates = np.array(wins).T
            memory[:, before.memory.slot] = (
                memory[:, before.memory.slot] + [gain @ r**2 / (gain @ r) for r in rates]
            ) / 2
        assert_close([after.memory.scales, after.memory.crossovers], memory)


def test_lsrtde():
    for step in steps(LSRTDE(), FIRST):
        before, after, n = step.before, step.after, size_in(step)
        alive, top, rate = before.members.x[: before.size], before.top.x[:n], before.success_rate
        x = alive[np.sort(np.argsort(f(alive), kind="stable")[:n])]
        r1, elite = step.draw("integers", FIRST), step.draw("integers", FIRST)
        lot, r3, scale_noise = step.u(), step.draw("integers", FIRST), step.draw("normal", FIRST)
        slot, rate_noise = step.draw("integers", FIRST), step.draw("normal", FIRST)
        anywhere, v, forced = LOWER + step.v() * WIDTH, step.v(), step.draw("integers", FIRST)

        chances = np.exp(-3 * np.arange(n) / n)
        successes, gains, shares = [], [], []
        for i in range(n):
            assert max(r1[i], r3[i]) < n and elite[i] < max(2, int(0.7 * math.exp(-7 * rate) * n))
            r2 = np.argsort(f(x), kind="stable")[
                np.searchsorted(np.cumsum(chances) / chances.sum(), lot[i])
            ]
            scale, parent = 0.4 + 0.25 * math.tanh(5 * rate) + 0.02 * scale_noise[i], x[r1[i]]
            mutant = parent + scale * (top[elite[i]] - parent) + scale * (x[r2] - top[r3[i]])
            mutant = np.where(mutant == clip(mutant), mutant, anywhere[i])
            crossed = (v[i] < before.memory.crossovers[slot[i]] + 0.05 * rate_noise[i]) | (
                np.arange(DIM) == forced[i]
            )
            y = np.where(crossed, mutant, parent)
            if f(y) <= f(parent):
                successes.append(y)
                gains.append(f(parent) - f(y))
                shares.append(crossed.mean())

        assert (after.size, step.spent) == (n, n)
        assert_close(after.success_rate, len(successes) / n)
        assert_close(after.members.x[:n], [*x, *successes][-n:])
        assert_close(after.top.x[:n], sorted([*top, *successes], key=f)[:n])
        if successes:
            mean = np.dot(gains, np.square(shares)) / np.dot(gains, shares)
            assert_close(
                after.memory.crossovers[before.memory.slot],
                (before.memory.crossovers[before.memory.slot] + mean) / 2,
            )


def rastrigin(x):
    return ((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - 1))).sum()


def populations(restarts):
    """The size of each generation, with repeats left out."""
    algorithm = CMAES(restarts=restarts, doublings=3)
    solver = jaxrel.solver(jaxrel.Problem(rastrigin, [-5, -5], 5), algorithm, iterations=2500)

    def counted(state, _):
        return solver.step(state), solver.result(state).evaluations

    spent = quick.jit(lambda: jax.lax.scan(counted, solver.init(0), length=2500)[1])()
    return [size for size, _ in itertools.groupby(np.diff(spent).tolist())]


def test_ipop_doubles_its_population_up_to_the_limit():
    assert populations("ipop") == [6, 12, 24, 48]


@pytest.mark.thorough
def test_bipop_puts_small_attempts_between_the_large_ones():
    sizes = populations("bipop")
    assert list(dict.fromkeys(np.maximum.accumulate(sizes))) == [6, 12, 24, 48]
    assert min(sizes[sizes.index(24) :]) < 12


@pytest.mark.thorough
def test_a_growing_population_solves_what_a_fixed_one_does_not():
    problem = jaxrel.Problem(rastrigin, np.full(10, -5), 5)
    same, growing = (
        jaxrel.optimize(problem, CMAES(restarts=r), runs=8, evaluations=200_000)
        for r in ("same", "ipop")
    )
    assert stats.mannwhitneyu(growing.value, same.value, alternative="less").pvalue < 0.01
    assert growing.best.value < 1e-8 < same.best.value
