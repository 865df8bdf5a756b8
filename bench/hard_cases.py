"""``auto`` on inputs that defeat a plain population method: 16 runs of each, unless they are calls."""

import itertools
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
from constrained_problems import PROBLEMS
from scipy import optimize

import jaxrel

RUNS = 16


def solved(title, problem, best, tolerance, **options):
    runs = jaxrel.optimize(problem, runs=RUNS, progress=False, **options)
    gaps = np.where(runs.feasible, abs(runs.value - best), np.inf)
    print(
        f"{title}: {(gaps <= tolerance).sum()} of {RUNS} within {tolerance:g}, worst gap {gaps.max():.1e}, "
        f"polish {'/'.join(sorted(set(runs.polish_status)))}, {runs.run_seconds:.1f} s",
        flush=True,
    )
    return runs


def many_variables():
    for dim in (300, 301, 1000):
        weights, centre = np.geomspace(1, 1000, dim), np.random.default_rng(0).uniform(-4, 4, dim)
        bowl = jax.tree_util.Partial(lambda w, s, x: 1 + (w * (x - s) ** 2).sum(), weights, centre)
        solved(f"A bowl in {dim} variables", jaxrel.Problem(bowl, np.full(dim, -5), 5), 1, 1e-8)


def infinite_slopes():
    def valley(x):
        return (100 * (x[2:] - x[1:-1] ** 2) ** 2 + (1 - x[1:-1]) ** 2).sum() + jnp.sqrt(x[0])

    solved("Rosenbrock plus a root", jaxrel.Problem(valley, [0] + [-5] * 40, 5), 0, 1e-12)
    problem = PROBLEMS["g21"]
    runs = solved("A root in a constraint", problem, problem.best_known, 1e-4)
    broken = max(
        max(np.max(problem.constraints(x)), np.abs(problem.equalities(x)).max() - 1e-4)
        for x in runs.x
    )
    print(f"  evaluated again, the largest residual is {broken:.1e}")


def equalities():
    solved("Three equalities", PROBLEMS["g13"], 0.0539415, 1e-7)
    product = jaxrel.black_box(lambda x: -1e5 * x.prod(axis=1), vectorized=True)
    sphere = jaxrel.black_box(lambda x: (x * x).sum(axis=1) - 1, vectorized=True)
    solved(
        "A black box on a sphere",
        jaxrel.Problem(product, np.zeros(10), 1, equalities=sphere),
        -1.0005001,
        1e-6,
    )


def knapsacks():
    for seed in (1, 2, 3, 4):
        generator = np.random.default_rng(seed)
        weights = generator.integers(1, 1000, (5, 50))
        values = np.round(weights.mean(0) + 500 * generator.random(50))
        limits = np.floor(0.4 * weights.sum(1))
        exact = optimize.milp(
            -values,
            integrality=1,
            bounds=(0, 1),
            constraints=(weights, -np.inf, limits),
            options={"mip_rel_gap": 0},
        )
        gain = jax.tree_util.Partial(jnp.dot, values)
        excess = jax.tree_util.Partial(lambda w, most, x: w @ x - most, 1.0 * weights, limits)
        problem = jaxrel.Problem(gain, np.zeros(50), 1, excess, integer=True, maximize=True)
        solved(f"Knapsack {seed}, best {-exact.fun:.0f}", problem, round(-exact.fun), 0)


def correlated_knapsacks():
    """One limit, and values that follow the weights: Pisinger's (2005) families, and one of reals."""
    for size, largest in ((60, 5000), (100, 1000), (100, 10_000)):
        generator = np.random.default_rng([7, size, largest])
        weights = generator.integers(1, largest + 1, size)
        limit, spread = int(0.45 * weights.sum()), largest // 10
        families = {
            "weakly correlated": np.maximum(weights + generator.integers(-spread, spread, size), 1),
            "strongly correlated": weights + spread,
            "almost strongly correlated": weights + spread + generator.integers(-9, 10, size),
            "profit ceiling": 3 * np.ceil(weights / 3),
            "within 2%": weights * generator.uniform(0.98, 1.02, size),
        }
        for name, values in families.items():
            best = np.zeros(limit + 1)
            for weight, value in zip(weights, values, strict=True):
                best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
            gain = jax.tree_util.Partial(jnp.dot, 1.0 * values)
            excess = jax.tree_util.Partial(lambda w, most, x: w @ x - most, 1.0 * weights, limit)
            problem = jaxrel.Problem(gain, np.zeros(size), 1, excess, integer=True, maximize=True)
            solved(f"{size} items up to {largest:,}, {name}", problem, best[-1], 1e-6)


def logged(function, **options):
    calls = []
    return jaxrel.black_box(lambda x: calls.append(tuple(x)) or function(x), **options), calls


def bowl(x):
    return ((x - [1.2, 3.7, 2.1]) ** 2).sum()


def calls():
    for title, integer in (("A grid of 216 points", True), ("A box that is soon solved", False)):
        box, made = logged(bowl)
        best = jaxrel.optimize(
            jaxrel.Problem(box, [0] * 3, 5, integer=integer), progress=False
        ).best
        away = (abs(np.array(made[len(made) // 4 :]) - best.x).max(axis=1) > 0.01).mean()
        print(
            f"{title}: {len(made)} calls at {len(set(made))} points, value {best.value:.3g}, {best.status}"
        )
        print(f"  after the first quarter, {away:.0%} of the calls look elsewhere")

    box, made = logged(bowl)
    problem = jaxrel.Problem(box, [0] * 3, 5, lambda x: x.sum() - 4, constraints_first=True)
    best = jaxrel.optimize(problem, evaluations=1000, progress=False).best
    print(
        f"Cheap constraint: {(np.sum(made, 1) > 4).sum()} of {len(made)} infeasible, gap {best.value - 3:.1e}"
    )


def workers():
    spent, lock = [], threading.Lock()

    def slow(x):
        time.sleep(0.2)
        with lock:
            spent.append(0.2)
        return bowl(x)

    runs = jaxrel.optimize(
        jaxrel.Problem(jaxrel.black_box(slow, workers=32), [0] * 3, 5),
        evaluations=640,
        progress=False,
    )
    print(
        f"32 workers: busy {sum(spent) / 32 / runs.run_seconds:.0%} of the time, value {runs.best.value:.1e}"
    )


def interruptions():
    for fault in (RuntimeError, KeyboardInterrupt):
        counter = itertools.count(1)

        def fragile(x, fault=fault, counter=counter):
            if next(counter) == 900:
                raise fault
            return bowl(x)

        box, made = logged(fragile)
        try:
            jaxrel.optimize(jaxrel.Problem(box, [0] * 3, 5), evaluations=1000, progress=False)
        except (jaxrel.BlackBoxError, KeyboardInterrupt) as error:
            kept, whole = error.runs.best.evaluations, error.runs.resume().best.evaluations
        print(
            f"{fault.__name__} at call 900: {kept} kept, {whole} after resuming, {len(made)} calls in all"
        )


def noise():
    problem = jaxrel.Problem(
        lambda x, key: x @ x + jax.random.normal(key), np.full(5, -5), 5, noisy=True
    )
    runs = jaxrel.optimize(problem, runs=400, progress=False)
    truth = (runs.x**2).sum(axis=1)
    errors = (runs.value - truth) / runs.standard_error
    print(
        f"A sphere plus unit noise, 400 runs: true value {truth.min():.1e} to {truth.max():.1e}, standard "
        f"error {runs.standard_error.mean():.3f}, bias {errors.mean():.2f} of that, "
        f"{(abs(errors) < 1.96).mean():.1%} of the 95% intervals cover"
    )


if __name__ == "__main__":
    for case in (
        many_variables,
        infinite_slopes,
        equalities,
        knapsacks,
        correlated_knapsacks,
        calls,
        workers,
        interruptions,
        noise,
    ):
        if case.__name__ in sys.argv or len(sys.argv) == 1:
            case()
