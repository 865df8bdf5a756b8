"""DE, L-SHADE and CMA-ES against plain loops written from their equations, fed the same draws."""

import math

import numpy as np
from stepping import DIM, LOWER, UPPER, WIDTH, assert_close, clip, f, steps

import jaxrel
from jaxrel.algorithms import CMAES, DE, LSHADE

N = 8


def test_de():
    for step in steps(DE(scale=0.6, crossover=0.7), N):
        r1, r2, r3 = (step.draw("integers_except", N) for _ in range(3))
        forced, v = step.draw("integers", N), step.draw("uniform", N, DIM)
        for i, x in enumerate(step.x):
            assert len({i, r1[i], r2[i], r3[i]}) == 4
            y = x.copy()
            for j in range(DIM):
                if v[i, j] < 0.7 or j == forced[i]:
                    y[j] = step.x[r1[i], j] + 0.6 * (step.x[r2[i], j] - step.x[r3[i], j])
            assert_close(step.after.x[i], clip(y) if f(clip(y)) <= f(x) else x)
        assert step.spent == N


def nearest(value):
    return math.floor(value + 0.5)


def test_lshade():
    first = 30
    for step in steps(LSHADE(archive_rate=1.0), first):
        before, after = step.before, step.after
        n = nearest(first + (4 - first) * (step.t - 1) / 12)
        alive = before.members.x[: before.size]
        x = alive[np.argsort(f(alive), kind="stable")][:n]
        kept = min(before.archive.size, n)
        pool = np.concatenate([x, before.archive.x[:kept]])
        slot, angle = step.draw("integers", first), step.draw("uniform", first)
        noise, elite = step.draw("normal", first), step.draw("integers", first)
        r1, r2 = step.draw("integers_except", first), step.draw("integers_except", first)
        forced, v = step.draw("integers", first), step.draw("uniform", first, DIM)

        wins, beaten, archive = [], [], list(pool[n:])
        for i in range(n):
            assert elite[i] < max(2, nearest(0.11 * n))
            assert r1[i] < n
            assert len({i, r1[i], r2[i]}) == 3
            centre = before.memory.scales[slot[i]]
            least = -math.atan(10 * centre)
            scale = min(centre + 0.1 * math.tan(least + angle[i] * (math.pi / 2 - least)), 1)
            rate = np.clip(before.memory.crossovers[slot[i]] + 0.1 * noise[i], 0, 1)
            mutant = x[i] + scale * (x[elite[i]] - x[i] + x[r1[i]] - pool[r2[i]])
            mutant = np.where(mutant == clip(mutant), mutant, (x[i] + clip(mutant)) / 2)
            y = np.where((v[i] < rate) | (np.arange(DIM) == forced[i]), mutant, x[i])
            assert ((y >= LOWER) & (y <= UPPER)).all()
            assert_close(after.members.x[i], y if f(y) <= f(x[i]) else x[i])
            if f(y) < f(x[i]):
                beaten.append(x[i])
                wins.append((f(x[i]) - f(y), scale, rate))

        assert (after.size, step.spent) == (n, n)
        anywhere = step.draw("integers") - len(beaten)
        place = np.clip(kept if kept < n else anywhere, 0, n - len(beaten))
        archive[place : place + len(beaten)] = beaten
        assert_close(after.archive.x[: after.archive.size], archive)
        assert after.memory.slot == (before.memory.slot + bool(wins)) % 6
        if wins:
            gain, scale, rate = np.array(wins).T
            assert_close(after.memory.scales[before.memory.slot], gain @ scale**2 / (gain @ scale))
            assert_close(
                after.memory.crossovers[before.memory.slot], gain @ rate**2 / (gain @ rate)
            )


def test_cmaes():
    n, mu = DIM, N // 2
    w = np.log((N + 1) / 2) - np.log(np.arange(1, mu + 1))
    w /= w.sum()
    mass = 1 / (w**2).sum()
    cs, cc = (mass + 2) / (n + mass + 5), (4 + mass / n) / (n + 4 + 2 * mass / n)
    c1, cmu = 2 / ((n + 1.3) ** 2 + mass), 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass)
    chi = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    sigma, c, ps, pc = 0.3, np.eye(n), np.zeros(n), np.zeros(n)
    for step in steps(CMAES(), N):
        if step.t == 1:
            mean = (step.best - LOWER) / WIDTH
        a = np.linalg.cholesky(c)
        y = np.array([a @ z for z in step.draw("normal", N, DIM)])
        step.draw("uniform", DIM)
        x = LOWER + WIDTH * np.arccos(np.cos(np.pi * (mean + sigma * y))) / np.pi
        assert_close(step.after.members.x, x)
        y = y[np.argsort(f(x))[:mu]]
        mean = mean + sigma * w @ y
        ps = (1 - cs) * ps + math.sqrt(cs * (2 - cs) * mass) * np.linalg.solve(a, w @ y)
        h = np.linalg.norm(ps) / math.sqrt(1 - (1 - cs) ** (2 * step.t)) < (1.4 + 2 / (n + 1)) * chi
        pc = (1 - cc) * pc + h * math.sqrt(cc * (2 - cc) * mass) * w @ y
        c = (1 + c1 * (1 - h) * cc * (2 - cc) - c1 - cmu) * c + c1 * np.outer(pc, pc)
        c += cmu * sum(weight * np.outer(row, row) for weight, row in zip(w, y, strict=True))
        sigma *= math.exp(cs / (1 + cs) * (np.linalg.norm(ps) / chi - 1))
        assert_close(step.after.covariance, c)
        assert_close(step.after.sigma, sigma)


def test_cmaes_converges_on_ranges_ten_orders_apart():
    lower, width = np.array([1e-7, -300]), np.array([1e-7, 1e3])
    problem = jaxrel.Problem(
        lambda x: (((x - lower) / width - 0.3) ** 2).sum(), lower, lower + width
    )
    runs = jaxrel.optimize(problem, "cmaes", runs=8, evaluations=1500)
    np.testing.assert_allclose((runs.x - lower) / width, 0.3, rtol=1e-9)
