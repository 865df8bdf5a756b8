"""Budgets, stopping, constraints and history, which the driver does for every algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bowl import POPULATION, assert_honest, bowl, solve

import jaxrel
from jaxrel.algorithms import Algorithm

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_budgets_are_exact():
    assert (solve(bowl(), evaluations=1001).evaluations == 1001).all()
    runs = solve(bowl(), evaluations=None, iterations=7)
    assert (runs.evaluations == 8 * POPULATION).all()
    assert (runs.iterations == 7).all()
    assert (solve(bowl(), evaluations=50, iterations=7).evaluations == 50).all()
    assert (solve(bowl(), iterations=0).evaluations == POPULATION).all()


def test_each_run_stops_at_its_own_target():
    runs = solve(bowl(weights=(-1, -1, -1), maximize=True), target=-0.2)
    assert set(runs.status) == {"target"}
    assert (runs.value >= -0.2).all()
    assert len(set(runs.evaluations)) > 1
    for values, value in zip(runs.history.value, runs.value, strict=True):
        assert (values[values != value] < -0.2).all()


def test_an_infeasible_value_does_not_reach_the_target():
    assert set(solve(bowl(least_sum=11), target=1e9).status) == {"infeasible"}


def test_stall():
    runs = solve(bowl(), stall=5, stall_tolerance=1e-3)
    assert set(runs.status) == {"stalled"}
    assert (runs.iterations - runs.improved_at == 5).all()


def test_starting_points_join_the_first_population():
    runs = solve(bowl(), start=[[1.5, -0.5, 3], [0, 0, 1]], iterations=0)
    assert (runs.x == [1.5, -0.5, 3]).all()
    narrow = solve(bowl(start_box=([4, 4, 5], [5, 5, 6])), iterations=0)
    assert (narrow.x >= [4, 4, 5]).all()


def test_a_weak_penalty_never_passes_off_an_infeasible_point():
    runs = solve(bowl(least_sum=3), penalty=1e-3)
    assert_honest(runs)
    assert (runs.value[runs.feasible] >= 2.16).all()
    assert solve(bowl(least_sum=3), penalty=100).best.value == pytest.approx(2.16, abs=1e-6)


def test_equalities_hold_within_their_tolerance():
    problem = jaxrel.Problem(
        lambda x: x @ x, [-3, -3], 3, equalities=lambda x: x.sum() - 2, equality_tolerance=0.01
    )
    best = jaxrel.optimize(problem, "de", runs=4).best
    assert best.feasible
    assert best.value == pytest.approx(1.99**2 / 2, abs=1e-8)
    assert best.slack == pytest.approx([0], abs=1e-8)


def test_noise_is_fresh_for_each_evaluation():
    problem = jaxrel.Problem(lambda x, key: jax.random.uniform(key), [0], 1, noisy=True)
    runs = jaxrel.optimize(problem, "de", runs=400, evaluations=199)
    # The least of 199 independent uniforms has mean and deviation near 1/200.
    assert runs.value.mean() == pytest.approx(1 / 200, abs=4 / 200 / 20)


def test_nothing_but_nan():
    runs = solve(bowl(nan_below=99), evaluations=100)
    assert set(runs.status) == {"failed"}
    assert (runs.failures == 100).all()
    assert np.isnan(runs.value).all()
    assert not runs.feasible.any()
    assert runs.summary()["feasible"] == 0


class BreaksDown(Algorithm):
    def step(self, key, state, search):
        fatal = (search.iteration == 3) & (state.x[0, 0] > 0)
        return state, search.evaluate(jnp.where(fatal, jnp.nan, state.x / 2))[1]


def test_a_breakdown_ends_only_its_own_run():
    runs = solve(bowl(), BreaksDown(), iterations=9)
    assert_honest(runs)
    assert set(zip(runs.status, runs.iterations, strict=True)) == {("breakdown", 3), ("budget", 9)}


class Idle(Algorithm):
    def step(self, key, state, search):
        return state, search


def test_an_algorithm_that_evaluates_nothing_does_not_hang():
    assert set(solve(bowl(), Idle()).status) == {"breakdown"}


def test_thinned_history_is_part_of_the_whole():
    whole = solve(bowl(), iterations=200, evaluations=None).history
    thin = solve(bowl(), iterations=200, evaluations=None, history=16, diversity=True).history
    assert whole.value.shape == (10, 201)
    assert thin.value.shape == thin.diversity.shape == (10, 16)
    assert (thin.iteration[0, 0], thin.iteration[0, -1]) == (0, 200)
    np.testing.assert_allclose(thin.value, whole.value[:, thin.iteration[0]], rtol=1e-9)
    assert (thin.evaluations == POPULATION * (thin.iteration + 1)).all()
    every = solve(bowl(), iterations=200, evaluations=None, diversity=True).history.diversity
    np.testing.assert_allclose(thin.diversity, every[:, thin.iteration[0]], rtol=1e-9)
    # Uniform points lie a quarter of the width from their median.
    assert thin.diversity[:, 0].mean() == pytest.approx(25 / 12, rel=0.15)


def test_float32_does_not_claim_what_float64_denies():
    problem = jaxrel.Problem(lambda x: -x[0], [0], 1, constraints=lambda x: x[0] + 1e3 - 1000.3)
    runs = jaxrel.optimize(problem, "de", runs=8, evaluations=2000, dtype="float32")
    assert runs.feasible.all()
    assert (runs.x[:, 0] + 1e3 - 1000.3 <= 0).all()
    assert runs.best.value == pytest.approx(-0.3, abs=1e-3)


def test_a_changed_global_is_not_served_from_old_code():
    for centre in (1.0, 2.0):
        table = np.array([centre, -centre])
        problem = jaxrel.Problem(lambda x: ((x - table) ** 2).sum(), [-5, -5], 5)  # noqa: B023
        assert jaxrel.optimize(problem, "de").best.x == pytest.approx(table)


def test_summary_leaves_out_infeasible_runs():
    runs = solve(bowl(least_sum=7, best_known=1.0), runs=40, iterations=0)
    values, summary = runs.value[runs.feasible], runs.summary(tolerance=30)
    assert 2 < len(values) < 40
    expected = [values.min(), values.mean(), np.median(values), values.max(), values.std(ddof=1)]
    found = [summary[key] for key in ("best", "mean", "median", "worst", "std")]
    assert found == pytest.approx(expected)
    assert summary["reached"] == (values <= 31).sum()
    assert runs.best.value == values.min()
