import jax
import numpy as np
import pytest

from jaxrel.kernels import vecmath
from jaxrel.kernels.search import history, members
from jaxrel.kernels.search.members import Members

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("ours", "exact"), [(vecmath.sinpi, np.sin), (vecmath.cospi, np.cos)])
def test_sine_and_cosine(ours, exact):
    x = np.concatenate([np.linspace(-4, 4, 20_001), np.geomspace(1, 1e15, 1000)])
    expected = exact(np.pi * np.fmod(x, 2))
    np.testing.assert_allclose(jax.jit(ours)(x), expected, rtol=0, atol=1.5e-15)
    second = jax.jit(jax.vmap(jax.grad(jax.grad(ours))))(x)
    np.testing.assert_allclose(second, -(np.pi**2) * expected, rtol=0, atol=2e-14)
    assert np.isnan(jax.jit(ours)(np.array([np.inf, np.nan]))).all()


def test_squared_sine():
    x = np.concatenate([np.linspace(-4, 4, 20_001), np.geomspace(1e-100, 1e15, 1000)])
    angle = np.pi * (x - np.round(x)).astype(np.longdouble)
    np.testing.assert_allclose(jax.jit(vecmath.sinpi_squared)(x), np.sin(angle) ** 2, rtol=1.5e-15)
    slopes = jax.jit(jax.vmap(jax.grad(vecmath.sinpi_squared)))(x)
    np.testing.assert_allclose(slopes, np.pi * np.sin(2 * angle), rtol=0, atol=5e-15)
    assert np.isnan(jax.jit(vecmath.sinpi_squared)(np.array([np.inf, np.nan]))).all()


@pytest.mark.parametrize(("ours", "exact"), [(vecmath.exp, np.exp), (vecmath.expm1, np.expm1)])
def test_exponentials(ours, exact):
    small = np.geomspace(1e-300, 2, 5000)
    x = np.concatenate([np.linspace(-707, 709.78, 20_001), small, -small])
    np.testing.assert_allclose(jax.jit(ours)(x), exact(x), rtol=7e-16)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(x), np.exp(x), rtol=7e-16)
    edges = np.array([0, -np.inf, -1e300, -746, 709.79, 1e300, np.inf, np.nan])
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(jax.jit(ours)(edges), exact(edges))


@pytest.mark.parametrize("batch_last", [False, True])
@pytest.mark.parametrize("shape", [(2, 5, 3), (5, 2, 3), (6, 5, 3)])
def test_once_changes_no_value_or_derivative(shape, batch_last):
    def cubes(row):
        return (vecmath.once(row**2, batch_last=batch_last) * row).sum()

    x = np.random.default_rng(0).normal(size=shape)
    values, slopes = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(cubes)), 1, 1))(x)
    np.testing.assert_allclose(values, (x**3).sum(axis=2), rtol=1e-13)
    np.testing.assert_allclose(slopes, 3 * x**2, rtol=1e-14)
    np.testing.assert_allclose(jax.hessian(cubes)(x[0, 0]), np.diag(6 * x[0, 0]), rtol=1e-14)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_once_stores_on_a_cpu_alone(platform):
    traced = jax.jit(lambda x: vecmath.once(x + 1) * 2).trace(np.ones(3))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("optimization_barrier" in text) == (platform == "cpu")


@pytest.mark.parametrize("wave", [vecmath.sin, vecmath.cos, lambda x: vecmath.sinpi_squared(x / 3)])
def test_waves_stay_bounded_for_huge_arguments(wave):
    assert abs(jax.jit(wave)(np.geomspace(1e10, 1e300, 1000))).max() <= 1 + 1e-15


def test_logarithm():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 10_001), 1 + np.linspace(-1e-6, 1e-6, 101)])
    np.testing.assert_allclose(jax.jit(vecmath.log)(x), np.log(x), rtol=7e-16)
    edges = jax.jit(vecmath.log)(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])
    assert jax.grad(vecmath.log)(4.0) == 0.25


def test_fitness_is_finite_and_keeps_the_order():
    cost, violation = np.array([[-3, 1e3, -50, -60, np.inf], [0, 0, 0.5, 2, np.inf]])
    fitness = jax.jit(Members.fitness)(Members(np.zeros((5, 1)), cost, violation))
    assert fitness.tolist() == [-3, 1e3, 1000.5, 1002, 1002]


@pytest.mark.parametrize("rows", [7, 8, 300])
def test_diversity_leaves_out_dead_rows(rows):
    points = np.random.default_rng(rows).normal(size=(rows, 3)).round(1)
    points[-2:] = np.nan
    expected = np.abs(points[:-2] - np.median(points[:-2], axis=0)).mean()
    assert jax.jit(history.diversity)(points) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [1, 60, 300, 1500])
def test_ranks_are_those_of_a_stable_sort(rows, dtype):
    values = np.array([-np.inf, -1e30, -1, -0.0, 0.0, 1e-30, 1, np.nextafter(dtype(1), 2), np.inf])
    first, second = np.random.default_rng(rows).choice(values.astype(dtype), (2, rows))
    order = np.lexsort((second, first))
    np.testing.assert_array_equal(jax.jit(members.order_of)(first, second), order)
    np.testing.assert_array_equal(jax.jit(members.ranks_of)(first, second), order.argsort())


@pytest.mark.parametrize("slots", [1, 3, 7, 15, 17, 511])
def test_a_history_keeps_the_multiples_of_its_stride(slots):
    iterations = np.r_[0:5000, 2**40 - 5 : 2**40 + 5]
    strides = [next(2**k for k in range(64) if t < 2**k * slots) for t in iterations.tolist()]
    np.testing.assert_array_equal(history.is_kept(iterations, slots), iterations % strides == 0)


@pytest.mark.parametrize("slot", [np.int64(2), np.array([2, 0, 1])])
def test_only_kept_entries_are_written(slot):
    ring, entries = np.zeros((3, 3, 2)), np.arange(1.0, 7).reshape(3, 2)
    expected = ring.copy()
    expected[np.broadcast_to(slot, 3)[::2], [0, 2]] = entries[::2]
    kept = np.array([[True], [False], [True]])
    np.testing.assert_array_equal(jax.jit(history.written)(ring, slot, kept, entries), expected)
