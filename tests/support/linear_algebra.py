"""Work whose functions call LAPACK or FFTs. Each case runs in a process that has a time limit."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel

N = 40
ROOT = np.random.default_rng(0).normal(size=(N, N))
MATRIX = ROOT @ ROOT.T + N * np.eye(N)
BUDGET = {"population": 40, "iterations": 30}


def stiffened(x, xp=jnp):
    return MATRIX + xp.diag(xp.resize(x, N) ** 2)


def compliance(x, xp=jnp):
    return xp.linalg.solve(stiffened(x, xp), xp.ones(N)).sum()


def mixture(x, xp=jnp):
    """Independent calls, which one program may start at the same time."""
    matrix, wave = stiffened(x, xp), xp.resize(x, (48, 48))
    parts = [
        xp.linalg.cholesky(matrix).trace(),
        xp.linalg.eigvalsh(2 * matrix)[0],
        xp.linalg.svd(matrix + 1, compute_uv=False)[0],
        xp.abs(xp.linalg.qr(matrix - 1)[1].diagonal()).sum(),
        xp.abs(xp.fft.fft2(wave)).sum() + xp.abs(xp.fft.rfft(xp.sin(wave).ravel())).sum(),
    ]
    return sum(parts) + compliance(x, xp)


def assert_true_values(function, points, values):
    points = np.reshape(points, (-1, 4))
    np.testing.assert_allclose(np.ravel(values), [function(x, np) for x in points], rtol=1e-9)


def problem(function):
    return jaxrel.Problem(function, [-1] * 4, 1)


def optimize():
    runs = jaxrel.optimize(problem(compliance), "de", runs=64, **BUDGET)
    assert_true_values(compliance, runs.x, runs.value)


def all_kinds():
    runs = jaxrel.optimize(problem(mixture), "de", runs=6, polish=True, **BUDGET)
    assert_true_values(mixture, runs.x, runs.value)


def black_box():
    """It uses JAX itself, and solves a batch for each point."""
    batched = jax.jit(jax.vmap(compliance))
    box = jaxrel.black_box(lambda x: float(batched(np.tile(x, (64, 1))).mean()))
    runs = jaxrel.optimize(problem(box), "de", runs=2, population=40, iterations=20)
    assert_true_values(compliance, runs.x, runs.value)


def study():
    done = jaxrel.run_study({"solve": problem(compliance)}, ["de"], runs=64, **BUDGET)
    assert_true_values(compliance, done.points("solve", "de"), done.table.value)


def sweep():
    def scaled(factor):
        return problem(lambda x: factor * compliance(x))

    factors = np.arange(1.0, 65)
    cases = jaxrel.sweep(scaled, {"factor": factors}, "de", **BUDGET)
    assert_true_values(compliance, cases.x, cases.value[:, 0] / factors)


def solver():
    steps = jaxrel.solver(problem(mixture), "de", **BUDGET)
    best = jax.jit(jax.vmap(steps.run))(np.arange(3))
    assert_true_values(mixture, best.x, best.value)


def sampling():
    """The least eigenvalue of MATRIX + a·I is linear in a, so pf is known."""
    least = np.linalg.eigvalsh(MATRIX)[0]

    def g(a):
        return jnp.linalg.eigvalsh(MATRIX + a * np.eye(N))[0] - least + 2

    state = jaxrel.LimitState(g, {"a": jaxrel.Normal(0, 1)})
    result = jaxrel.failure_probability(state, "importance", cov=0.05)
    assert abs(result.pf / 0.02275013 - 1) < 4 * result.cov


def truss():
    """The 23-bar truss of the reliability literature, by finite elements."""
    nodes = np.array([(4 * k, 0) for k in range(7)] + [(4 * k + 2, 2) for k in range(6)], float)
    free = np.setdiff1d(np.arange(26), [0, 1, 13])

    def unit_stiffness(bars):
        incidence = np.zeros((len(bars), 13, 2))
        for row, (start, end) in enumerate(bars):
            span = nodes[end] - nodes[start]
            incidence[row, [start, end]] = np.outer([-1, 1], span) / np.linalg.norm(span) ** 1.5
        rows = incidence.reshape(len(bars), 26)[:, free]
        return rows.T @ rows

    chords = unit_stiffness([(k, k + 1) for k in range(12) if k != 6])
    webs = unit_stiffness([(k // 2 + k % 2, 7 + k // 2) for k in range(12)])
    loaded, midspan = np.searchsorted(free, np.arange(15, 26, 2)), np.searchsorted(free, 7)

    def g(E1, E2, A1, A2, **loads):
        forces = jnp.zeros(23).at[loaded].set(-jnp.stack([loads[f"P{k}"] for k in range(6)]))
        return 0.12 + jnp.linalg.solve(E1 * A1 * chords + E2 * A2 * webs, forces)[midspan]

    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
    variables = {name: jaxrel.LogNormal(mean, mean / 10) for name, mean in means.items()}
    variables |= {f"P{k}": jaxrel.Gumbel(5e4, 7.5e3) for k in range(6)}
    result = jaxrel.failure_probability(jaxrel.LimitState(g, variables))
    assert result.converged and abs(result.pf / 1.53e-3 - 1) < 4 * result.cov, result


if __name__ == "__main__":
    globals()[sys.argv[1]]()
