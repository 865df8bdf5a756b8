"""BAS, BSO, PSO, harmony search and AOA against plain loops that are fed the same draws."""

import numpy as np
import pytest
from stepping import DIM, LOWER, WIDTH, assert_close, clip, f, greedy, steps

import jaxrel
from jaxrel.algorithms import AOA, BAS, BSO, PSO, HarmonySearch

N = 9


@pytest.mark.parametrize("relative", [False, True])
def test_bas(relative):
    antenna, stride = 3, 0.8
    for step in steps(BAS(relative=relative), 1):
        x, e = step.x[0], 2 * step.draw("uniform", DIM) - 1
        e *= (WIDTH if relative else 1) / np.linalg.norm(e)
        sign = np.sign(f(clip(x + antenna * e)) - f(clip(x - antenna * e)))
        assert_close(step.after.members.x[0], clip(x - stride * e * sign))
        assert step.spent == 3
        antenna, stride = 0.95 * antenna + 0.001, 0.95 * stride


def test_bso():
    stride = 10
    for step in steps(BSO(), N):
        own, social, before, after = step.u(), step.u(), step.before, step.after
        if step.t == 1:
            assert 0.004 < abs(before.velocity / WIDTH).max() < 0.005
        for i, (x, v, p) in enumerate(zip(step.x, before.velocity, before.personal.x, strict=True)):
            d = stride / 8
            xi = -stride * v * np.sign(f(clip(x + v * d / 2)) - f(clip(x - v * d / 2)))
            v = (
                (0.9 - 0.5 * step.tau) * v
                + 1.3 * own[i] * (p - x)
                + 2 * social[i] * (step.best - x)
            )
            v = np.clip(v, -0.0512 * WIDTH, 0.0512 * WIDTH)
            y = clip(x + 0.4 * v + 0.6 * xi)
            assert_close([after.members.x[i], after.velocity[i]], [y, v])
            assert_close(after.personal.x[i], greedy(p, y))
        assert step.spent == 3 * N
        stride *= 0.4 * (0.9 / 0.4) ** (1 / (1 + 10 * step.tau))


def test_pso():
    stopped = 0
    for step in steps(PSO(max_speed=0.6), N):
        x, p, own, social = step.x, step.before.personal.x, step.v(), step.v()
        v = (0.9 - 0.5 * step.tau) * step.before.velocity
        v = np.clip(v + 2 * own * (p - x) + 2 * social * (step.best - x), -0.6 * WIDTH, 0.6 * WIDTH)
        assert_close(step.after.members.x, clip(x + v))
        assert_close(step.after.velocity, np.where(clip(x + v) == x + v, v, 0))
        assert_close(step.after.personal.x, list(map(greedy, p, x + v)))
        stopped += (step.after.velocity == 0).sum()
    assert stopped


def test_harmony_search():
    for step in steps(HarmonySearch(memory_rate=0.8), N, iterations=40):
        pitch, shift = step.draw("uniform", DIM), step.draw("uniform", DIM)
        row, place, recall = (step.draw(kind, DIM) for kind in ("integers", "uniform", "uniform"))
        y = LOWER + place * WIDTH
        for j in np.flatnonzero(recall < 0.8):
            y[j] = step.x[row[j], j] + (pitch[j] < 0.3) * (2 * shift[j] - 1) * 0.01 * WIDTH[j]
        worst = f(step.x).argmax()
        step.x[worst] = greedy(step.x[worst], y)
        assert_close(step.after.x, step.x)
        assert step.spent == 1


@pytest.mark.parametrize("rule", ["paper", "code"])
def test_aoa(rule):
    for step in steps(AOA(explore=rule), N):
        moa, mop, b = 0.2 + 0.8 * step.tau, 1 - step.tau**0.2, step.best
        choice, coin, k = step.v(), step.v(), LOWER + 0.499 * WIDTH
        for i, x in enumerate(step.x):
            y = x.copy()
            for j in range(DIM):
                if choice[i, j] > moa if rule == "paper" else choice[i, j] < moa:
                    y[j] = b[j] * k[j] * (1 / (mop + 2.0**-52) if coin[i, j] < 0.5 else mop)
                else:
                    y[j] = b[j] + mop * (-k[j] if coin[i, j] < 0.5 else k[j])
            assert_close(step.after.x[i], greedy(x, y))


def test_presets():
    bso, aoa = (jaxrel.algorithms.get(name, preset="paper") for name in ("bso", "aoa"))
    assert (bso.c1, bso.c2, bso.inertia_max, bso.inertia_min) == (0.5, 0.5, 0.8, 0.8)
    assert (bso.default_population(2), bso.default_budget(2).iterations) == (200, 100)
    assert (aoa.mu, aoa.default_population(2), aoa.default_budget(2)) == (
        0.5,
        100,
        (500, None, 100),
    )
    with pytest.raises(jaxrel.InputError, match="tunicate' or 'tree-seed"):
        jaxrel.algorithms.get("TSA")
