"""FORM inside a user's transforms, and its derivatives against differences and closed forms."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from limit_states import pairs
from places import ROOT

import jaxrel
from jaxrel import LimitState, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")


def mixed(numbers):
    variables = {
        "R": jaxrel.Weibull(numbers[0], numbers[1]),
        "S": jaxrel.LogNormal(numbers[2], numbers[3]),
        "k": numbers[4],
    }
    return LimitState(lambda R, S, k: R - k * S * S, variables, {("R", "S"): numbers[5]})


def test_sensitivities_match_differences():
    base, step = np.array([40, 4, 3, 0.7, 1.2, 0.3]), 1e-4
    moves = np.hstack([np.zeros((6, 1)), step * np.eye(6), -step * np.eye(6)])
    result = jaxrel.form(mixed(base[:, None] + moves))
    found = [slope[0] for table in result.sensitivity.values() for slope in table.values()]
    assert found == pytest.approx((result.beta[1:7] - result.beta[7:]) / (2 * step), rel=1e-5)
    assert list(result.sensitivity) == ["R", "S", "k", ("R", "S")]


@pytest.mark.thorough
def test_sensitivities_in_a_corner_and_on_a_jump():
    state = pairs(["rp25", "indicator"])
    result, a = jaxrel.form(state), state.variables["a"]
    moved = [jaxrel.form(state.replace(a=a.replace(mean=step))).beta for step in (1e-3, -1e-3)]
    assert result.sensitivity["a"]["mean"] == pytest.approx((moved[0] - moved[1]) / 2e-3, rel=1e-3)
    assert np.isnan(result.sensitivity["scale"]["value"][1])

    # The corner of u <= c and v <= 2c is at √5·c.
    variables = {"u": Normal(0, 1), "v": Normal(0, 1), "c": 1.0}
    corner = jaxrel.form(LimitState(lambda u, v, c: jnp.maximum(c - u, 2 * c - v), variables))
    assert corner.sensitivity["c"]["value"] == pytest.approx(5**0.5, rel=1e-4)


def linear(numbers, method):
    """The last number is captured by g, not passed to it."""
    variables = {"R": Normal(numbers[0], numbers[1]), "S": Normal(2, 0.6)}
    return jaxrel.form(LimitState(lambda R, S: numbers[2] * R - S, variables), method)


def closed_form(numbers):
    mean, std, factor = numbers
    spread = jnp.hypot(factor * std, 0.6)
    beta = (factor * mean - 2) / spread
    return jnp.stack([beta, mean - beta * factor * std**2 / spread])


def test_under_jit_vmap_and_grad():
    def both(numbers):
        result = linear(numbers, "auto")
        return jnp.stack([result.beta, result.design_point["R"]]), result.converged

    rows = jnp.array([[5, 0.8, 1], [1, 0.3, 0.9], [5, -1, 1]])
    slopes, converged = quick.jit(jax.vmap(jax.jacrev(both, has_aux=True)))(rows)
    assert list(converged) == [True, True, False]
    assert np.allclose(slopes[:2], jax.vmap(jax.jacrev(closed_form))(rows[:2]), rtol=1e-8)


@pytest.mark.thorough
def test_second_derivatives_and_a_result_returned_from_jit():
    def work(numbers):
        return jax.hessian(lambda v: linear(v, "hlrf").beta)(numbers), linear(numbers, "hlrf")

    numbers = jnp.array([5, 0.8, 1])
    hessian, result = quick.jit(work)(numbers)
    assert np.allclose(hessian, jax.hessian(closed_form)(numbers)[0], rtol=1e-8)
    assert (result.status, result.beta) == ("converged", pytest.approx(3))
    assert result.sensitivity["R"]["mean"] == pytest.approx(1)


def test_new_numbers_do_not_recompile():
    def build(mean):
        return LimitState(lambda R: R - 1, {"R": Normal(mean, 1)})

    from jaxrel.kernels.compiler import memory_cache

    jaxrel.form(build(3), "hlrf")
    known = set(memory_cache._cache)
    assert jaxrel.form(build(4), "hlrf").beta == pytest.approx(3)
    assert set(memory_cache._cache) == known
    # A number that g has captured is part of its program, so it is never served stale.
    states = [LimitState(lambda R, *, c=c: R - c, {"R": Normal(3, 1)}) for c in (1, 2)]
    assert [jaxrel.form(state, "hlrf").beta for state in states] == pytest.approx([2, 1])


@pytest.mark.thorough
def test_reliability_based_design():
    example = runpy.run_path(str(ROOT / "examples" / "reliable_design.py"))
    best = example["best"]
    assert best.feasible and best.x[1] == pytest.approx(25)
    assert example["beta"](best.x) == pytest.approx(3, abs=1e-6)
