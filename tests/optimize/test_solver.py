import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from bowl import bowl

import jaxrel
from jaxrel import InputError, random
from jaxrel.algorithms import DE, Algorithm


def split_load(load, room=10.0):
    """The optimum is 2·load²/3, at (2·load/3, load/3)."""
    return jaxrel.Problem(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], [room, room], lambda x: load - x.sum()
    )


class Variants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_a_step_lowers_nothing_but_the_value(self):
        solver = jaxrel.solver(bowl(), "de", population=8, iterations=2)
        step, states = self.variant(solver.step), [solver.init(1)]
        for _ in range(3):
            states.append(step(states[-1]))
        results = list(map(solver.result, states))
        assert [int(result.evaluations) for result in results] == [8, 16, 24, 24]
        assert [result.label for result in results] == ["running", "running", "budget", "budget"]
        assert results[2].value <= results[1].value <= results[0].value
        chex.assert_trees_all_equal_shapes_and_dtypes(*states)
        chex.assert_shape(solver.positions(states[1]), (8, 3))


def test_built_inside_jit_and_vmap_and_traced_once():
    @chex.assert_max_traces(n=1)
    def solve(load, room, scale, key):
        algorithm = DE(scale=scale)
        return jaxrel.solver(split_load(load, room), algorithm, iterations=60, polish=True).run(key)

    batched, keys = quick.jit(jax.vmap(solve)), jax.random.split(jax.random.key(0), 5)
    rooms, scales = np.array([9, 9, 1, -1, 9.0]), np.array([0.5, 0.7, 0.5, 0.5, 2.5])
    for loads in (np.array([1, 2, 3, 1, 1.0]), np.array([4, 0.5, 7, 1, 1])):
        best = batched(loads, rooms, scales, keys)
        assert best.label.tolist() == ["budget", "budget", "infeasible", "invalid", "invalid"]
        np.testing.assert_allclose(best.value[:2], 2 * loads[:2] ** 2 / 3, rtol=1e-10)
        assert best.violation[2] == pytest.approx(loads[2] - 2)
        assert np.isnan(best.x[3:]).all() and np.isnan(best.value[3:]).all()
        assert best.feasible.tolist() == [True, True, False, False, False]
        assert not best.evaluations[3:].any()
    assert best.status[3] == jaxrel.RunStatus.INVALID and "2 of 5: A traced" in best.message


def test_traced_options():
    def solve(iterations, target, start):
        options = {"iterations": iterations, "target": target, "start": start}
        return jaxrel.solver(split_load(3.0), "de", **options).run(0)

    starts = np.array([[5, 5], [2, 1], [5, 5], [5, 11.0]])
    best = quick.jit(jax.vmap(solve))(np.array([4, 9, -1, 9]), np.array([0, 6, 0, 0.0]), starts)
    assert best.label.tolist() == ["budget", "target", "invalid", "invalid"]
    assert best.iterations.tolist() == [4, 0, 0, 0]


def test_every_kind_of_key_is_the_seed_of_optimize(quick_compile):
    options = {"population": 8, "iterations": 0}
    solver = jaxrel.solver(bowl(), "de", **options)
    for seed in (7, np.int32(7), 2**64 - 1, jax.random.key(3), jax.random.PRNGKey(3)):
        runs = jaxrel.optimize(bowl(), "de", runs=3, seed=seed, **options)
        np.testing.assert_array_equal(solver.run(seed).x, runs.x[0])
        np.testing.assert_array_equal(solver.run(seed, run=2).x, runs.x[2])
    np.testing.assert_array_equal(quick.jit(solver.run)(7).x, solver.run(7).x)


def test_float32_is_checked_in_float64():
    problem = jaxrel.Problem(lambda x: -x[0], [0], 1, constraints=lambda x: x[0] + 1e3 - 1000.3)
    solver = jaxrel.solver(problem, "de", evaluations=2000, dtype="float32")
    best = quick.jit(jax.vmap(solver.run))(np.arange(8))
    assert best.feasible.all() and (np.asarray(best.x)[:, 0] + 1e3 - 1000.3 <= 0).all()
    assert best.value.min() == pytest.approx(-0.3, abs=1e-3)


def test_a_black_box(quick_compile):
    calls = []
    box = jaxrel.black_box(lambda x: calls.append(x) or 1 / float(x[0] < 0.999))
    solver = jaxrel.solver(jaxrel.Problem(box, [0], 0.9), "de", evaluations=25)
    assert solver.run(0).evaluations == len(calls) == 25
    assert quick.jit(solver.run)(0).evaluations == 25 == len(calls) - 25
    with pytest.raises(jaxrel.BlackBoxError, match="ZeroDivision"):
        jaxrel.solver(jaxrel.Problem(box, [1], 2), "de").run(0)


class Cauchy(Algorithm):
    """It draws with jax.random, and keeps a JAX key in its state."""

    def init(self, key, members, search):
        return members, random.as_jax_key(key)

    def step(self, key, state, search):
        members, own = state
        jumps = jax.random.cauchy(own, members.x.shape) * jax.random.uniform(random.as_jax_key(key))
        trial, search = search.evaluate(search.best.x + 0.1 * jumps)
        return (members.greedy(trial), jax.random.split(own)[0]), search


def test_an_algorithm_of_ones_own_with_jax_keys(quick_compile):
    best = jaxrel.solver(bowl(), Cauchy(), iterations=80).run(4)
    assert best.value == pytest.approx(0.16, abs=1e-3)
    assert best.value == pytest.approx(
        jaxrel.optimize(bowl(), Cauchy(), iterations=80, seed=4).value[0]
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda key, x, search: jax.random.normal(key), r"jaxrel\.random\.as_jax_key"),
        (lambda key, x, search: jax.random.split(key), r"jaxrel\.random\.as_jax_key"),
        (lambda key, x, search: x, "must return the pair"),
        (lambda key, x, search: search.evaluate(x.x[1:]), "keep its state's.*shapes"),
        (lambda key, x, search: (x.x, search), "keep its state's structure"),
        (lambda key, x, search: search.evaluate(x.x[0]), r"shape \(rows, 3\)"),
        (lambda key, x, search: search.evaluate(x.x, x.cost[1:] > 0), "an entry for each row"),
    ],
)
def test_a_breach_of_the_contract(step, words):
    faulty = type("Faulty", (Algorithm,), {"step": staticmethod(step)})
    with pytest.raises(InputError, match=words):
        jaxrel.solver(bowl(), faulty())


def test_refusals():
    solver = jaxrel.solver(bowl(), "de", population=8, iterations=2)
    with pytest.raises(InputError, match=r"use jax\.vmap"):
        solver.step(jax.eval_shape(jax.vmap(solver.init), np.arange(2)))
    with pytest.raises(InputError, match=r"one run of this solver.*float32"):
        solver.step(jax.eval_shape(jaxrel.solver(bowl(), "de", dtype="float32").init, 0))
    with pytest.raises(InputError, match="from init or step"):
        solver.step(0)
    with pytest.raises(InputError, match="one JAX key"):
        solver.init(jax.random.split(jax.random.key(0)))
    shaping = {
        "population": lambda n: jaxrel.solver(bowl(), "de", population=n),
        "integer": lambda n: jaxrel.Problem(jnp.sum, [0], 1, integer=n > 0),
        "elite": lambda n: jaxrel.algorithms.CIAOA(elite=n),
    }
    for name, build in shaping.items():
        with pytest.raises(InputError, match=f"{name}.* cannot be traced"):
            jax.jit(build)(8)
