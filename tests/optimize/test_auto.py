"""``auto`` on inputs that defeat a plain population method. ``bench/`` makes more runs of more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from scipy import optimize, stats

import jaxrel
from jaxrel.kernels.polish import knapsack


@pytest.mark.parametrize("dim", quick.sample([301, 1000], 301))
@pytest.mark.thorough
def test_many_variables_with_some_at_their_bounds(dim, quick_compile):
    weights, centre = np.geomspace(1, 1000, dim), np.random.default_rng(0).uniform(-6, 6, dim)
    problem = jaxrel.Problem(lambda x: 1 + (weights * (x - centre) ** 2).sum(), np.full(dim, -5), 5)
    best = jaxrel.optimize(problem, evaluations=4000).best
    assert best.value == pytest.approx(problem.objective(centre.clip(-5, 5)), rel=1e-12)
    assert best.polish_status == "done"


@pytest.mark.thorough
def test_many_variables_under_a_constraint():
    centre = np.random.default_rng(0).normal(size=400)
    problem = jaxrel.Problem(
        lambda x: ((x - centre) ** 2).sum(), np.full(400, -5), 5, lambda x: x @ x - 100
    )
    best = jaxrel.optimize(problem, evaluations=20_000).best
    assert best.feasible and best.value == pytest.approx(
        (np.linalg.norm(centre) - 10) ** 2, rel=1e-7
    )


@pytest.mark.thorough
def test_an_infinite_slope_in_the_objective():
    def valley(x):
        return (100 * (x[2:] - x[1:-1] ** 2) ** 2 + (1 - x[1:-1]) ** 2).sum() + jnp.sqrt(x[0])

    assert jaxrel.optimize(jaxrel.Problem(valley, [0] + [-5] * 40, 5), runs=4).value.max() < 1e-12


@pytest.mark.thorough
def test_an_infinite_slope_in_a_constraint_leaves_the_margin(quick_compile):
    def limit(x):
        return 0.7 * x[0] ** 0.6 + x[1] ** 2 + x[2] ** 2 / 3 - 1.1

    runs = jaxrel.optimize(
        jaxrel.Problem(lambda x: -x[1] - x[2], [0] * 3, 3, limit), runs=8, evaluations=2000
    )
    assert runs.value == pytest.approx(-(4.4**0.5), abs=1e-12)
    assert (runs.x[:, 0] == 0).all() and limit(runs.x.T).max() < -1e-15


@pytest.mark.thorough
def test_a_balance_whose_terms_cancel_keeps_a_margin():
    def balance(x):  # (x0 - 100)·(x1 - 60) + x2, multiplied out
        return x[0] * x[1] - 60 * x[0] - 100 * x[1] + 6000 + x[2]

    def cost(x):
        return (x[0] - 100) ** 2 + (x[1] - 60) ** 2 + x[2]

    runs = jaxrel.optimize(
        jaxrel.Problem(cost, [0, 0, -1], [200, 200, 1], equalities=balance), runs=8
    )
    assert runs.value == pytest.approx(-1e-4, abs=1e-9)
    assert np.abs(balance(runs.x.T)).max() < 1e-4 - 1e-11


@pytest.mark.thorough
def test_equalities_with_several_local_optima():
    def surfaces(x):
        return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]

    side = np.array([2.3, 2.3, 3.2, 3.2, 3.2])
    runs = jaxrel.optimize(
        jaxrel.Problem(lambda x: jnp.exp(x.prod()), -side, side, equalities=surfaces), runs=16
    )
    assert runs.value == pytest.approx(0.0539415, abs=1e-7)
    assert max(np.abs(surfaces(x)).max() for x in runs.x) <= 1e-4


@pytest.mark.thorough
def test_a_black_box_on_a_sphere():
    model = jaxrel.simulation(
        lambda x: (-1e5 * x.prod(axis=1), (x * x).sum(axis=1) - 1), equalities=1, vectorized=True
    )
    problem = jaxrel.Problem(model.objective, np.zeros(10), 1, equalities=model.equalities)
    assert jaxrel.optimize(problem, runs=2, evaluations=20_000).value == pytest.approx(
        -(1.0001**5), abs=1e-7
    )


@pytest.mark.thorough
def test_a_knapsack_against_an_integer_program():
    generator = np.random.default_rng(1)
    weights = generator.integers(1, 1000, (5, 50))
    values, limits = (
        np.round(weights.mean(0) + 500 * generator.random(50)),
        np.floor(0.4 * weights.sum(1)),
    )
    exact = optimize.milp(
        -values,
        integrality=1,
        bounds=(0, 1),
        constraints=(weights, -np.inf, limits),
        options={"mip_rel_gap": 0},
    )
    problem = jaxrel.Problem(
        lambda x: values @ x, np.zeros(50), 1, lambda x: weights @ x - limits, True, True
    )
    assert np.median(jaxrel.optimize(problem, runs=8).value) == round(-exact.fun)


@pytest.mark.thorough
def test_a_noisy_value_is_unbiased_and_its_error_is_true(quick_compile):
    problem = jaxrel.Problem(lambda x, key: x @ x + jax.random.normal(key), [-5, -5], 5, noisy=True)
    runs = jaxrel.optimize(problem, runs=192, evaluations=2000)
    errors = (runs.value - (runs.x**2).sum(axis=1)) / runs.standard_error
    assert stats.kstest(errors, "norm").pvalue > 0.001 and np.median((runs.x**2).sum(axis=1)) < 0.1
    assert "standard_error" in runs.to_frame() and "luckiest" not in runs.message
    lucky = jaxrel.optimize(problem, "de", evaluations=2000).best
    assert np.isnan(lucky.standard_error) and "luckiest" in lucky.message


@pytest.mark.thorough
def test_a_polish_that_failed_or_was_skipped_says_so(quick_compile, tmp_path, command):
    path = tmp_path / "root.toml"
    path.write_text(
        'objective = "(a - 1)^2 + where(a > 9, sqrt(a - 9), 0)"\nvariables.a = { lower = 0, upper = 5 }'
    )
    assert "polish was skipped" in command("run", path, "--evaluations", 9)[1]

    def hidden_root(x):
        return (x[0] - 1) ** 2 + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0)

    best = jaxrel.optimize(jaxrel.Problem(hidden_root, [0], 5), evaluations=500).best
    assert best.polish_status == "failed" and "jnp.where" in best.message


@pytest.mark.thorough
def test_knapsacks_whose_values_follow_their_weights_against_dynamic_programming():
    generator = np.random.default_rng(5)
    weights = generator.integers(1, 5000, 70)
    limit = weights.sum() // 2
    for values in (weights + 500.0, weights * generator.uniform(0.98, 1.02, 70)):
        best = np.zeros(limit + 1)
        for weight, value in zip(weights, values, strict=True):
            best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
        gain = jax.tree_util.Partial(jnp.dot, values)
        problem = jaxrel.Problem(gain, np.zeros(70), 1, lambda x: weights @ x - limit, True, True)
        assert np.median(jaxrel.optimize(problem, runs=4).value) == pytest.approx(
            best[-1], abs=1e-6
        )


def test_the_choice_among_few_moves_is_that_of_enumeration():
    choose, subsets = jax.jit(knapsack.best_choice), np.arange(2**9)[:, None] >> np.arange(9) & 1
    for seed in range(20):
        generator = np.random.default_rng(seed)
        changes = np.column_stack([generator.normal(size=9), generator.integers(-20, 20, 9)])
        sums = subsets @ changes
        chosen = np.asarray(choose(changes, np.array([-3.0]), np.array([0.1]), 256.0)) @ changes
        assert chosen[1] <= 3 and chosen[0] == pytest.approx(sums[sums[:, 1] <= 3, 0].min())
