"""One family of test problems. Its numbers are data, so its members share compiled code."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxrel

POPULATION = 12


def _objective(centre, weights, offset, nan_below, x):
    return jnp.where(x[0] < nan_below, jnp.nan, (weights * (x - centre) ** 2).sum() + offset)


def _shortfall(least_sum, x):
    return least_sum - x[0] - x[1]


def bowl(
    centre=(1.5, -0.5, 3.4),
    weights=(1, 1, 1),
    offset=0,
    nan_below=-np.inf,
    least_sum=-100,
    lower=(-5, -5, 1),
    upper=(5, 5, 6),
    **options,
):
    """A weighted bowl over two real variables and an integer, with x0 + x1 >= least_sum."""
    numbers = (np.array(part, float) for part in (centre, weights, offset, nan_below))
    limit = Partial(_shortfall, float(least_sum))
    integer = [False, False, True]
    return jaxrel.Problem(Partial(_objective, *numbers), lower, upper, limit, integer, **options)


def solve(problem, algorithm="de", **options):
    usual = {"runs": 10, "population": POPULATION, "evaluations": 3000}
    return jaxrel.optimize(problem, algorithm, **usual | options)


def assert_honest(runs):
    """Each point is legal, and the figures beside it are its own."""
    problem = runs.problem
    assert ((problem.lower <= runs.x) & (runs.x <= problem.upper)).all()
    assert (runs.x[:, problem.integer] % 1 == 0).all()
    centre, weights, offset, nan_below = problem.objective.args
    assert (runs.x[:, 0] >= nan_below).all()
    value = (weights * (runs.x - centre) ** 2).sum(axis=1) + offset
    np.testing.assert_allclose(runs.value, value, rtol=1e-13, atol=1e-300)
    shortfall = problem.constraints.args[0] - runs.x[:, 0] - runs.x[:, 1]
    np.testing.assert_allclose(runs.violation, np.maximum(shortfall, 0), rtol=1e-13)
    assert (runs.feasible == (shortfall <= 0)).all()
