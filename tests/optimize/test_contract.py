"""What every algorithm promises, by public names alone. One that joins the registry is tested here unasked."""

import dataclasses
import functools
import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
import quick
from bowl import POPULATION, assert_honest, bowl, solve
from places import SUPPORT

import jaxrel
from jaxrel.kernels.compiler.machine import on_cpu

# One that reads costs meets the same contract in test_improvement.py.
NAMES = [name for name in jaxrel.algorithms.names() if name != "ciaoa"]
# ABC moves along the axes, a beetle's path is short, and AOA has no step of random size.
CANNOT_FOLLOW_A_BOUNDARY = {"abc", "bas", "aoa"}
# L-SRTDE draws a coordinate anew once it leaves the box.
SLOW_INTO_A_CORNER = CANNOT_FOLLOW_A_BOUNDARY | {"lsrtde"}
# Some checks concern the driver more than an algorithm. These differ most in how they use the driver.
VARIED = ("auto", "cmaes", "hssatlbo", "lshade", "pso", "slcoa")
every_algorithm = pytest.mark.parametrize("name", NAMES)


def nudged(algorithm):
    """The algorithm with each of its numbers a little different."""
    return jax.tree.map(lambda number: number * 0.99, algorithm)


@every_algorithm
def test_batches(name, compilations):
    """These share one compiled program, which is most of their cost."""
    algorithm = jaxrel.algorithms.get(name)
    many = solve(bowl(), algorithm, runs=100, evaluations=300, seed=11)
    assert_honest(many)
    assert (many.evaluations <= 300).all()
    assert len(set(many.history.value[:, 0])) == 100

    compilations.clear()
    few = solve(bowl(), algorithm, runs=10, evaluations=300, seed=11)
    if on_cpu():  # on an accelerator fewer runs are another program, which may round otherwise
        for field in ("x", "value", "evaluations", "history"):
            np.testing.assert_array_equal(getattr(few, field), getattr(many, field)[:10])
    np.testing.assert_allclose(few.x, many.x[:10], rtol=1e-9)
    other = solve(bowl(), nudged(algorithm), evaluations=400, seed=12)
    assert not set(other.history.value[:, 0]) & set(many.history.value[:, 0])

    check_awkward_objectives(algorithm)
    check_textbook_examples(algorithm)
    assert not (compilations and on_cpu())


@pytest.mark.parametrize("name", quick.sample(jaxrel.algorithms.names(), "hssatlbo", "pso"))
def test_scan_run_and_optimize_agree(name):
    problem = "vehicle/power" if name == "ciaoa" else bowl(least_sum=1.2)
    options = {"population": POPULATION, "iterations": 7}
    solver = jaxrel.solver(problem, name, **options)

    def scanned(key):
        return jax.lax.scan(lambda s, _: (solver.step(s),) * 2, solver.init(key), length=9)

    # The compiler's optimisation is most of the cost, and it is the driver that guards against it.
    last, states = (jax.jit if name in VARIED else quick.jit)(scanned)(5)
    assert solver.done(states).tolist() == [False] * 6 + [True] * 3
    for leaf in jax.tree.leaves(states):
        np.testing.assert_array_equal(leaf[6], leaf[8])
    if name in VARIED:
        chex.assert_trees_all_equal(solver.result(last), best := solver.run(5))
    else:
        best = quick.jit(solver.result)(last)

    # Other batch layouts, and the runtime's own options of the compiler, may round differently.
    runs = jaxrel.optimize(problem, name, runs=3, seed=5, **options)
    batched = jax.vmap(functools.partial(solver.run, 5))
    several = quick.jit(batched)(numbers := np.array([0, 2, 0]))
    for field in ("x", "value", "slack", "evaluations", "iterations"):
        expected = getattr(runs, field)[numbers]
        np.testing.assert_allclose(getattr(several, field), expected, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(getattr(best, field), expected[0], rtol=1e-9, atol=1e-9)
    assert several.label.tolist() == runs.status[numbers].tolist()
    assert (
        "callback"
        not in jax.export.export(jax.jit(batched), platforms=["cuda"])(numbers).mlir_module()
    )


@pytest.mark.parametrize("name", quick.sample(NAMES, "auto", "coa"))
def test_ask_and_tell_is_optimize(name, quick_compile):
    seen, asked, integer = [], [], [False, False, True]

    def objective(x):
        return np.where(x[:, 0] < -3, np.nan, ((x - [1.5, -0.5, 3.4]) ** 2).sum(axis=1))

    def limit(x):
        return 1.2 - x[:, 0] - x[:, 1]

    options = {"population": POPULATION, "evaluations": 150, "seed": 5}
    search = jaxrel.AskTell([-5, -5, 1], [5, 5, 6], name, integer=integer, **options)
    while not search.done:
        asked.append(points := search.ask())
        search.tell(objective(points), limit(points))
    noting = jaxrel.black_box(lambda x: seen.append(x) or objective(x), vectorized=True)
    limits = jaxrel.black_box(limit, vectorized=True)
    problem = jaxrel.Problem(noting, [-5, -5, 1], [5, 5, 6], limits, integer)
    run = jaxrel.optimize(problem, name, **options)[0]
    chex.assert_trees_all_equal(asked, seen)
    np.testing.assert_equal(vars(search.best), vars(run))
    assert_legal(points := np.concatenate(seen), problem)
    assert run.evaluations == len(points) <= 150


def assert_legal(points, problem):
    assert ((problem.lower <= points) & (points <= problem.upper)).all()
    assert (points[:, problem.integer] % 1 == 0).all()


def check_awkward_objectives(algorithm):
    awkward = {
        "constant": bowl(weights=(0, 0, 0), offset=3),
        "zero": bowl(weights=(0, 0, 0)),
        "negative": bowl(offset=-1e3),
        "huge": bowl(weights=(1e300, 1e300, 1e300), offset=-1e302),
        "tiny": bowl(weights=(1e-200, 1e-200, 1e-200)),
        "mostly NaN": bowl(nan_below=1),
        "fixed variable": bowl(lower=(2, -5, 3), upper=(2, 5, 3)),
        "box without the origin": bowl(lower=(10, -50, 1), upper=(20, -40, 6)),
        "maximised": bowl(weights=(-1, -1, -1), maximize=True),
    }
    for kind, problem in awkward.items():
        runs = solve(problem, algorithm, evaluations=1000)
        assert_honest(runs)
        assert set(runs.status) == {"budget"}, kind
        assert (runs.evaluations <= 1000).all(), kind
        first = runs.history.value[:, 0]
        worse = runs.value < first if problem.maximize else runs.value > first
        assert not worse.any(), kind


def check_textbook_examples(algorithm):
    """The best of ten runs comes near. How near each method gets is tested elsewhere."""
    holed = solve(bowl(centre=(2, 0, 0), weights=(1, 0, 0), nan_below=0), algorithm)
    assert holed.best.x[0] == pytest.approx(2, abs=0.01)
    assert holed.failures.any()

    whole = solve(bowl(weights=(0, 0, 1)), algorithm).best
    assert (whole.x[2], whole.value) == (3, pytest.approx(0.16))

    disc = {"centre": (0, 0, 0), "weights": (1, 1, 0), "lower": (-3, -3, 1), "upper": (3, 3, 1)}
    met = solve(bowl(**disc, least_sum=2), algorithm)
    assert_honest(met)
    assert met.best.feasible
    assert met.best.value < 2.02 or algorithm.name in CANNOT_FOLLOW_A_BOUNDARY
    assert met.best.value >= 2 - 1e-15
    unmet = solve(bowl(**disc, least_sum=7), algorithm)
    assert_honest(unmet)
    assert set(unmet.status) == {"infeasible"}
    assert unmet.best.violation < 1.01 or algorithm.name in SLOW_INTO_A_CORNER


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float32") for name in NAMES] + [(name, "float64") for name in VARIED],
)
@pytest.mark.thorough
def test_counts_equal_the_calls_and_all_points_are_legal(name, dtype, quick_compile):
    seen = []

    def objective(x):
        seen.append(x)
        return ((x - 1) ** 2).sum(axis=1)

    box = jaxrel.black_box(objective, vectorized=True)
    problem = jaxrel.Problem(box, [2, -9, 0.5], [7, -4, 6.5], integer=[False, False, True])
    runs = solve(problem, name, runs=3, evaluations=211, dtype=dtype)
    assert set(runs.status) == {"budget"}
    points = np.concatenate(seen)
    assert runs.evaluations.sum() == len(points)
    assert (runs.evaluations <= 211).all()
    assert_legal(points, problem)


@pytest.mark.parametrize("name", quick.sample(NAMES, "auto", "cmaes", "hho"))
def test_float32(name, quick_compile):
    runs = solve(bowl(least_sum=1.2), name, dtype="float32")
    assert_honest(runs)
    assert set(runs.status) == {"budget"}
    assert runs.best.value == pytest.approx(0.18, abs=0.1) or name in CANNOT_FOLLOW_A_BOUNDARY


@pytest.mark.parametrize("name", jaxrel.algorithms.names())
def test_is_a_frozen_documented_record(name):
    algorithm = jaxrel.algorithms.get(name.upper().replace("-", "_"))
    assert type(algorithm).__name__ in jaxrel.algorithms.__all__
    assert "Departures:" in algorithm.__doc__
    assert "Bias:" in algorithm.__doc__
    with pytest.raises(dataclasses.FrozenInstanceError):
        algorithm.round_integers = True


@pytest.mark.thorough
def test_four_devices_give_the_runs_of_one():
    """Groups go to devices whatever their algorithm, and `test_batches` varies each one's groups."""
    script = SUPPORT / "four_devices.py"
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    environment["JAX_PLATFORMS"] = "cpu"
    subprocess.run([sys.executable, script, *VARIED, "ciaoa"], env=environment, check=True)
