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


def test_the_best_row_is_the_first_of_that_sort():
    violation, cost = np.moveaxis(np.array(populations(37, np.random.default_rng(0)), float), 1, 0)
    rows, best = jax.vmap(members.best_of)(members.Members(cost[..., None], cost, violation))
    np.testing.assert_array_equal(rows, np.lexsort((cost, violation))[:, 0])
    np.testing.assert_array_equal(
        best.cost, np.take_along_axis(cost, np.array(rows)[:, None], 1)[:, 0]
    )
    np.testing.assert_array_equal(best.x[:, 0], best.cost)


def test_a_users_members_may_hold_whole_numbers():
    own = members.Members(np.zeros((3, 1)), np.array([5, 2, 1]), np.array([0, 0, 3]))
    assert (own.best_row(), own.worst_row()) == (1, 2)


def test_the_best_cost_has_its_rows_derivative():
    def best(cost):
        return members.best_of(members.Members(cost[:, None], cost, np.zeros(4)))[1].cost

    np.testing.assert_array_equal(jax.grad(best)(np.array([3, 1, np.inf, 1])), [0, 1, 0, 0])


@pytest.mark.parametrize("size", [1, 96, 97, 257, 4319, 9217])
def test_counting_up_to_values_is_a_binary_search(size):
    draw = np.random.default_rng(size)
    rising = np.sort(draw.integers(0, size // 2 + 1, size)).astype(np.int32)
    values = np.arange(-1, size // 2 + 3, dtype=np.int32)
    found = jax.jit(members.count_up_to)(rising, values)
    np.testing.assert_array_equal(found, np.searchsorted(rising, values, "right"))
