"""The CEC suites against values from the organisers' C code."""

import importlib.util
import shutil

import jax
import numpy as np
import pytest
import quick
from places import DATA

import jaxrel
from jaxrel._runtime.layout import lay_out
from jaxrel.kernels.compiler import programs
from jaxrel.problems.catalog import cec_data, functions
from jaxrel.problems.problem import as_task, traced_functions_of

GOLDEN = {y: dict(np.load(DATA / f"cec{y}.npz")) for y in (2017, 2005)}
DIMS = {2017: (10, 30, 50, 100), 2005: (10, 30, 50)}
FUNCTIONS = [(year, k + 1) for year in GOLDEN for k in range(len(GOLDEN[year]["f_10"]))]


def measure(task, x):
    return task.measure_rows(x, np.uint64(0), np.ones(len(x), bool)).members.cost


@pytest.mark.parametrize(("year", "number"), FUNCTIONS)
@pytest.mark.parametrize("dims", quick.sample([(30,), (10, 50, 100)], (30,)), ids=str)
def test_values_and_gradients(year, number, dims):
    tolerance = 1e-8 if year == 2005 and number in (22, 24, 25) else 1e-10
    for dim in set(DIMS[year]).intersection(dims):
        options = {"noise": False} if year == 2005 else {}
        problem = jaxrel.problems.get(f"cec{year}/f{number}", dim=dim, **options)
        x, expected = (GOLDEN[year][f"{part}_{dim}"][number - 1] for part in "xf")
        assert problem.best_known == pytest.approx(expected[0], rel=tolerance)
        assert ((problem.lower <= x[0]) & (x[0] <= problem.upper)).all()
        if dim == 30:  # exactly as the driver compiles it
            task, layout = as_task(problem, np.float64), lay_out(1, 1, 1)
            # A rule that counted as a user's own would have every Jacobian traced, for seconds.
            assert not traced_functions_of(task)[0].has_own_rules
            found = programs.compile_for(layout.devices, measure, task, x).on(layout.workers[0])(
                task, x
            )
        elif dim == 10:
            found, slopes = quick.jit(jax.vmap(jax.value_and_grad(problem.objective)))(x)
            assert np.isfinite(slopes).all()
        else:
            found = quick.jit(jax.vmap(problem.objective))(x)
        np.testing.assert_allclose(found, expected, rtol=tolerance, err_msg=f"dim {dim}")


@pytest.mark.parametrize("name", ["cec2017/f20", "cec2017/f27", "cec2005/f15"])
def test_gradients_are_finite_at_the_optimum(name):
    x = GOLDEN[int(name[3:7])]["x_10"][int(name[9:]) - 1, 0]
    assert np.isfinite(quick.jit(jax.grad(jaxrel.problems.get(name, dim=10).objective))(x)).all()


@pytest.mark.parametrize("number", quick.sample(range(21, 31), 25))
def test_a_composition_at_its_centres_and_far_away(number):
    problem = jaxrel.problems.get(f"cec2017/f{number}", dim=10)
    centres = problem.objective.args[1]
    directions = np.random.default_rng(0).normal(size=(4, 10))
    x = np.vstack([centres, centres[0] + 1e-7 * directions, 1e5 * directions])
    found, near = np.split(quick.jit(jax.vmap(problem.objective))(x), [len(centres)])
    np.testing.assert_allclose(found, 100 * (number + np.arange(len(centres))), rtol=1e-14)
    organisers = pytest.importorskip("minionpy").CEC2017Functions(number, 10).cpp_func
    np.testing.assert_allclose(near, organisers(x[len(centres) :].tolist()), rtol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-4)])
def test_weierstrass_where_the_triple_angle_is_least_accurate(dtype, tolerance):
    # The squared sine is flat at 1, so there it tells little of the angle that is tripled.
    peaks = 0.5 / 3.0 ** np.arange(21)[:, None] * (1 + np.geomspace(1e-10, 1e-2, 50))
    z, j = peaks.reshape(-1, 1).astype(dtype), np.arange(21)
    turns = np.longdouble(3) ** j * (z.astype(np.longdouble) + 0.5) % 1
    expected = (0.5**j * (np.cos(2 * np.pi * turns.astype(float)) + 1)).sum(axis=1)
    found = quick.jit(jax.vmap(functions.weierstrass))(z)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_there_are_55():
    assert (
        len(FUNCTIONS)
        == sum(name.startswith(("cec2017", "cec2005")) for name in jaxrel.problems.names())
        == 55
    )


@pytest.mark.parametrize(("number", "size"), [(4, 0.4), (17, 0.2)])
def test_noise_is_a_half_normal_factor(number, size):
    problem, x = jaxrel.problems.get(f"cec2005/f{number}", dim=10), np.ones(10)
    keys = jax.random.split(jax.random.key(0), 2000)
    noisy = quick.jit(jax.vmap(problem.objective, (None, 0)))(x, keys) - problem.best_known
    factors = np.asarray(noisy / (quick.jit(problem.objective)(x) - problem.best_known))
    assert problem.noisy
    assert factors.min() >= 1
    assert factors.mean() == pytest.approx(1 + size * np.sqrt(2 / np.pi), abs=size * 0.06)


def test_a_composition_works_in_float32():
    problem = jaxrel.problems.get("cec2017/f21", dim=30)
    x, expected = (GOLDEN[2017][f"{part}_30"][20, :11] for part in "xf")
    found = quick.jit(measure)(as_task(problem, np.float32), x.astype(np.float32))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_data_from_a_folder_or_a_clear_error(monkeypatch, tmp_path):
    shutil.copy(
        next(cec_data._folders(2005)) / "data_sphere.txt", tmp_path / "sphere_func_data.txt"
    )
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(jaxrel.InputError, match=r"pip install 'jaxrel\[cec2017\]'"):
        jaxrel.problems.get("cec2017/f1")
    monkeypatch.setenv("JAXREL_CEC_DATA", str(tmp_path))
    assert jaxrel.problems.get("cec2005/f1", dim=10).objective(GOLDEN[2005]["x_10"][0, 0]) == -450
    (tmp_path / "shift_data_1.txt").write_text("1 2 3")
    with pytest.raises(jaxrel.InputError, match="cut short"):
        jaxrel.problems.get("cec2017/f1")
    with pytest.raises(jaxrel.InputError, match="dim 10, 30, 50, 100 only, not 20"):
        jaxrel.problems.get("cec2017/f1", dim=20)
