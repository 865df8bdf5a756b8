"""The ways in which a search is compiled. The choice among them must never show in a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from bowl import assert_honest, bowl, solve
from jax.tree_util import Partial

import jaxrel
from jaxrel._optimize import course, legs
from jaxrel.algorithms import Algorithm
from jaxrel.kernels.search import loop


def rough(turn, x, key):
    z = turn @ (x - 0.3)
    return jnp.sum(z**2 - 3 * jnp.cos(z)) * jnp.exp(0.01 * jax.random.normal(key)) + jnp.log(x[0])


def awkward(dim=9):
    """Noisy, partly undefined, with integers and both kinds of constraint."""
    turn = np.random.default_rng(1).normal(size=(dim, dim))
    return jaxrel.Problem(
        Partial(rough, turn),
        np.full(dim, -1),
        7,
        lambda x: jnp.stack([x.sum() - 3.3 * dim, 0.7 * x[1] * x[2] - 9]),
        np.arange(dim) % 4 == 3,
        equalities=lambda x: x[0] - 1.1 * x[1],
        equality_tolerance=1.5,
        noisy=True,
    )


def assert_identical(one, other):
    for name in ("x", "value", "slack", "status", "evaluations", "iterations", "failures"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), name)
    np.testing.assert_equal(vars(one.history), vars(other.history))


@pytest.fixture
def taken(monkeypatch):
    """The kind of each leg that advances, and the rows of its population."""
    seen = set()
    for kind in (legs.Whole, legs.Joined, legs.ByTurns):

        def advance(self, inputs, state, steps, real=kind.advance):
            own = getattr(state.run.state, "members", state.run.state)
            seen.add((type(self).__name__, None if own is None else own.x.shape[1]))
            return real(self, inputs, state, steps)

        monkeypatch.setattr(kind, "advance", advance)
    return seen


@pytest.mark.parametrize("name", quick.sample(jaxrel.algorithms.names(), "hssatlbo"))
def test_by_turns_and_joined_give_the_same_bits(name, monkeypatch, taken):
    problem = "vehicle/power" if name == "ciaoa" else awkward()
    options = {"population": 23, "evaluations": 900, "history": 8, "seed": 3}
    joined = jaxrel.optimize(problem, name, runs=19, **options)
    monkeypatch.setattr(course, "_by_turns", lambda *_: True)
    assert_identical(jaxrel.optimize(problem, name, runs=19, **options), joined)
    assert {"Joined", "ByTurns"} <= {kind for kind, _ in taken}
    # Fewer runs move each point to another place in its tile.
    few = jaxrel.optimize(problem, name, runs=17, **options)
    np.testing.assert_array_equal(few.value, joined.value[:17])


NARROWED = {
    "small": ("lshade", "classic/f9", 14, "float64", {14, 7}),
    "sorted": ("lshade", awkward(), 300, "float64", {300, 150, 60, 19}),
    "polished": ("auto", "design/spring", 54, "float64", {54, 27, 11, None}),
    "single": ("lshade", "classic/f10", 40, "float32", {40, 20, 8}),
}


@pytest.mark.parametrize("case", quick.sample(list(NARROWED), "small"))
def test_narrower_arrays_change_no_bit(case, monkeypatch, taken):
    name, problem, population, dtype, widths = NARROWED[case]
    options = {"population": population, "evaluations": 40 * population, "dtype": dtype}
    monkeypatch.setattr(course, "_WORTH_NARROWING", np.inf)
    wide = jaxrel.optimize(problem, name, runs=3, diversity=True, **options)
    monkeypatch.setattr(course, "_WORTH_NARROWING", 0)
    monkeypatch.setattr(course, "_by_turns", lambda *_: case == "sorted")
    assert_identical(jaxrel.optimize(problem, name, runs=3, diversity=True, **options), wide)
    assert {rows for _, rows in taken} == widths


def test_a_table_compiles_each_problem_once_and_its_cells_are_those_of_optimize(compilations):
    def table(*numbers):
        problems = [f"classic/f{number}" for number in numbers]
        return jaxrel.run_study(problems, ["de", "sca"], dim=7, **options)

    options = {"runs": 5, "population": 11, "iterations": 9, "history": 16}
    table(1, 5)
    compilations.clear()
    study = table(9, 10, 11)
    assert len(compilations) == 3
    alone = jaxrel.optimize(jaxrel.problems.get("classic/f10", 7), "sca", **options)
    np.testing.assert_array_equal(study.points("classic/f10", "sca"), alone.x)
    np.testing.assert_array_equal(study.history("classic/f10", "sca").value, alone.history.value)


def test_rows_that_do_not_count_are_not_evaluated(monkeypatch, quick_compile):
    lengths, call = [], jax.stages.Compiled.__call__

    def noting(program, *arguments):
        lengths.extend(int(a.length) for a in arguments if isinstance(a, legs.Request))
        return call(program, *arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", noting)
    monkeypatch.setattr(course, "_by_turns", lambda *_: True)
    runs = solve(bowl(), "hssatlbo", runs=3, evaluations=None, iterations=10)
    assert sum(lengths) == runs.evaluations.sum() < 3 * 12 * 21


@pytest.mark.parametrize("diversity", quick.sample([True, False], True))
def test_runs_that_begin_their_polish_at_different_iterations(
    diversity, monkeypatch, quick_compile
):
    problem = jaxrel.Problem(lambda x: jnp.abs(x - 2.2).sum(), np.zeros(3), 9, integer=True)
    options = {"population": 6, "iterations": 40, "stall": 3, "polish": True, "history": 10}
    staged = jaxrel.optimize(problem, "de", runs=16, diversity=diversity, **options)
    assert len(set(staged.iterations)) > 3

    # The solver's loop takes each run through both stages in step with the clock.
    def in_step(self, inputs, state, steps):
        return advance(inputs.plan, state, steps, 0)

    advance = quick.jit(loop.advance)
    monkeypatch.setattr(course.Course, "advance", in_step)
    plain = jaxrel.optimize(problem, "de", runs=16, **options)
    for name in ("value", "evaluations", "iterations", "status"):
        np.testing.assert_array_equal(getattr(staged, name), getattr(plain, name))
    for name in ("iteration", "evaluations", "value"):
        np.testing.assert_allclose(getattr(staged.history, name), getattr(plain.history, name))
    if diversity:  # the population stands still during the polish
        assert (staged.history.diversity[:, -1] == staged.history.diversity[:, -2]).all()
        assert (staged.history.diversity[:, -1] < staged.history.diversity[:, 0]).all()


def shaken(key, state, search):
    return state.x + 0.1 * search.width * jaxrel.random.normal(key, state.x.shape)


class InALoop(Algorithm):
    def step(self, key, state, search):
        def attempt(turn, carry):
            state, search = carry
            trial, search = search.evaluate(shaken(jaxrel.random.fold_in(key, turn), state, search))
            return state.greedy(trial), search

        return jax.lax.fori_loop(0, 2, attempt, (state, search))


class Downhill(Algorithm):
    def step(self, key, state, search):
        slope = jax.grad(lambda x: search.evaluate(x, probe=True)[0].cost.sum())(state.x)
        trial, search = search.evaluate(shaken(key, state, search) - 0.3 * slope)
        return state.greedy(trial), search


class LooksFirst(Algorithm):
    def init(self, key, members, search):
        return members.greedy(search.evaluate(shaken(key, members, search))[0])

    def step(self, key, state, search):
        trial, search = search.evaluate(shaken(key, state, search))
        return state.greedy(trial), search


@pytest.mark.parametrize("kind", quick.sample([InALoop, Downhill, LooksFirst], Downhill))
def test_an_algorithm_may_evaluate_anywhere(kind, monkeypatch, quick_compile):
    monkeypatch.setattr(course, "_by_turns", lambda *_: True)
    runs = solve(bowl(), kind(), runs=2, evaluations=None, iterations=5)
    assert_honest(runs)
    alone = jaxrel.solver(bowl(), kind(), population=12, iterations=5).run(0, 1)
    np.testing.assert_allclose(runs.x[1], alone.x, rtol=1e-9)
