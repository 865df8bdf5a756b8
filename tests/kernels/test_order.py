"""The order of a large population, which a CPU first tries to find from one word of each row."""

import jax
import numpy as np
import pytest

from jaxrel.kernels.search import members


def populations(rows, generator):
    wide = generator.normal(size=rows) * 10.0 ** generator.integers(-30, 30, rows)
    close = 500 + generator.integers(0, 40, rows) * np.spacing(500.0)
    edges = generator.choice([-np.inf, -1e30, -0.0, 0.0, 1e-30, 1e30, np.inf], rows)
    costs = [wide, close, np.where(generator.random(rows) < 0.1, wide, close), edges, 0 * close]
    violations = [0 * close, np.maximum(wide, 0), generator.integers(0, 3, rows), abs(edges), close]
    return [(violation, cost) for violation in violations for cost in costs]


@pytest.mark.parametrize(("rows", "dtype"), [(129, "float64"), (512, "float64"), (300, "float32")])
def test_it_is_a_stable_sort_by_violation_then_cost(rows, dtype):
    cases = np.array(populations(rows, np.random.default_rng(rows)), dtype)
    ranked = jax.jit(lambda case: (members.order_of(*case), members.ranks_of(case[1])))
    for case in cases:
        order, ranks = ranked(case)
        np.testing.assert_array_equal(order, np.lexsort(case[::-1]))
        np.testing.assert_array_equal(np.argsort(ranks), np.argsort(case[1], kind="stable"))
    together = jax.jit(jax.vmap(members.order_of))(cases[:, 0], cases[:, 1])
    np.testing.assert_array_equal(together, np.lexsort((cases[:, 1], cases[:, 0])))
