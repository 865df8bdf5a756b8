"""The ways in which a search is compiled. The choice among them must never show in a result."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from bowl import bowl, solve
from jax.tree_util import Partial

import jaxrel
from jaxrel._optimize import pipeline, workload
from jaxrel._optimize.fusion import FusedProgram
from jaxrel._optimize.pipeline import Pipeline
from jaxrel.algorithms import Algorithm
from jaxrel.kernels import evaluation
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
    """How each loop that advances is compiled, and the rows of its population."""
    seen, real = set(), Pipeline._advance

    def advance(self, which, inputs, state, *limits):
        own = getattr(state.run.state, "members", state.run.state)
        way = "fused" if self._fused_loop(which) else "linked" if self.linked else "direct"
        seen.add((way, None if own is None else own.x.shape[1]))
        return real(self, which, inputs, state, *limits)

    monkeypatch.setattr(Pipeline, "_advance", advance)
    return seen


@contextlib.contextmanager
def fusing():
    """Every job counts as long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "_REQUESTS_A_SEARCH", 0)
        patch.setattr(pipeline, "_REQUESTS_A_PROBLEM", 0)
        yield


def assert_cell_is(study, problem, algorithm, runs):
    np.testing.assert_array_equal(study.points(problem, algorithm), runs.x)
    np.testing.assert_equal(tuple(study.history(problem, algorithm)), tuple(runs.history))


NAMES = [name for name in jaxrel.algorithms.names() if name not in ("ciaoa", "hssatlbo")]
TABLES = ["hssatlbo", *(" ".join(NAMES[first : first + 7]) for first in range(0, len(NAMES), 7))]


@pytest.mark.filterwarnings("ignore:on a noisy problem")
@pytest.mark.parametrize("names", quick.sample(TABLES, "hssatlbo"))
@pytest.mark.cpu
def test_a_fused_table_gives_the_bits_of_linked_runs(names, taken):
    problem = awkward()
    other = dataclasses.replace(problem, objective=lambda x, key: x.prod())
    options = {"population": 23, "evaluations": 900, "history": 8, "seed": 3}
    with fusing():
        study = jaxrel.run_study(
            {"other": other, "own": problem}, names.split(), runs=19, **options
        )
    assert {way for way, _ in taken} == {"fused"}
    for name in names.split():
        assert_cell_is(
            study, "own", name, runs := jaxrel.optimize(problem, name, runs=19, **options)
        )
        # Fewer runs move each point to another place in its tile.
        few = jaxrel.optimize(problem, name, runs=17, **options)
        np.testing.assert_array_equal(few.value, runs.value[:17])
    assert {way for way, _ in taken} == {"fused", "linked"}


POLISHED = {
    "gradients": ("design/spring", "float64"),
    "evolution": (jaxrel.problems.get("classic/f10", 6), "float64"),
    "integer moves": ("rrap/mixed-15", "float64"),
    "mixed": ("rrap/series", "float32"),
    "noisy": (awkward(), "float64"),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", POLISHED)
@pytest.mark.cpu
def test_a_fused_polish_gives_the_bits_of_a_linked_one(case, taken):
    problem, dtype = POLISHED[case]
    linked = jaxrel.optimize(problem, runs=3, evaluations=6000, dtype=dtype)
    with fusing():
        assert_identical(jaxrel.optimize(problem, runs=3, evaluations=6000, dtype=dtype), linked)
    assert {("linked", None), ("fused", None)} <= taken


NARROWED = {
    "small": ("lshade", "classic/f9", 14, "float64", {14, 7}),
    "sorted": ("lshade", awkward(), 300, "float64", {300, 150, 60, 19}),
    "polished": ("auto", "design/spring", 54, "float64", {54, 14, None}),
    "single": ("lshade", "classic/f10", 40, "float32", {40, 20, 8}),
}


@pytest.mark.parametrize("case", quick.sample(list(NARROWED), "small"))
@pytest.mark.thorough
@pytest.mark.cpu
def test_narrower_arrays_change_no_bit(case, monkeypatch, taken):
    name, problem, population, dtype, widths = NARROWED[case]
    options = {"population": population, "evaluations": 40 * population, "dtype": dtype}
    monkeypatch.setattr(workload, "_WORTH_NARROWING", np.inf)
    wide = jaxrel.optimize(problem, name, runs=3, diversity=True, **options)
    monkeypatch.setattr(workload, "_WORTH_NARROWING", 0)
    assert_identical(jaxrel.optimize(problem, name, runs=3, diversity=True, **options), wide)
    assert {rows for _, rows in taken} == widths


@pytest.mark.thorough
@pytest.mark.cpu
def test_a_table_that_is_narrowed_has_the_cells_of_optimize(monkeypatch, taken):
    options = {"runs": 5, "population": 40, "evaluations": 2000, "history": 16}
    alone = jaxrel.optimize("cec2017/f23", "lshade", **options)
    monkeypatch.setattr(workload, "_WORTH_NARROWING", 0)
    with fusing():
        study = jaxrel.run_study("cec2017/f2[34]", ["de", "lshade"], **options)
    assert_cell_is(study, "cec2017/f23", "lshade", alone)
    assert {rows for kind, rows in taken if kind == "fused"} == {40, 20, 8}


@pytest.mark.cpu
def test_a_table_compiles_each_search_and_each_problem_once(traced):
    problems = [f"classic/f{number}" for number in (1, 5, 9, 10)]
    algorithms = [{"name": "de", "scale": [0.4, 0.6], "round_integers": [False, True]}, "sca"]
    options = {"dim": 7, "runs": 2, "population": 11, "iterations": 3}
    assert len(jaxrel.run_study(problems, algorithms, **options).table) == 40
    assert traced == {"populate": 1, "advance_in_phases": 2, "Server": 4}
    traced.clear()
    with fusing():
        jaxrel.run_study(problems, algorithms, **options)
    assert traced == {"Fused": 1}


@pytest.mark.cpu
def test_systems_of_one_size_share_each_search(traced):
    problems = {f"{seed}": jaxrel.problems.hybrid_system(6, "power", seed) for seed in range(3)}
    jaxrel.run_study(problems, ["aoa", "lshade", "ciaoa"], runs=2, population=12, iterations=3)
    assert (
        traced["advance_in_phases"] == 3 and len({repr(p.diagram) for p in problems.values()}) > 1
    )


@pytest.mark.cpu
def test_an_edited_function_compiles_only_itself(traced):
    def lowest(centre, limit, **options):
        objective, constraint = (lambda x: ((x - centre) ** 2).sum()), lambda x: x[0] - limit
        problem = jaxrel.Problem(objective, [-5] * 2, 5, constraint)
        return jaxrel.optimize(problem, **{"evaluations": 2000} | options).best

    assert lowest(1.0, 0.0, evaluations=9).polish_status == "skipped"
    assert (traced["advance_in_phases"], traced["Server"]) == (1, 1)  # and nothing of the polish
    assert lowest(1.0, 0.0).x == pytest.approx([0, 1], abs=1e-7)
    traced.clear()
    assert lowest(2.0, 0.5).x == pytest.approx([0.5, 2])
    assert traced == {"Server": 2}  # its values, and its gradients


@pytest.mark.cpu
def test_cells_stay_linked_with_a_warning_if_their_fused_program_fails(
    monkeypatch, taken, quick_compile
):
    def refuse(self):
        raise jax.errors.JaxRuntimeError("INTERNAL")

    monkeypatch.setattr(FusedProgram, "_compile", refuse)
    options = {"runs": 2, "population": 12, "evaluations": 100, "history": 512}
    with fusing(), pytest.warns(RuntimeWarning, match="more slowly.*INTERNAL"):
        study = jaxrel.run_study({"a": bowl(), "b": bowl(offset=1)}, "de", **options)
    assert taken == {("linked", 12)}
    assert_cell_is(study, "b", "de", solve(bowl(offset=1), **options))


def test_rows_that_do_not_count_are_not_queued():
    x, counts = np.arange(24.0).reshape(12, 2), np.isin(np.arange(12), [1, 2, 8, 11])
    queue = evaluation.queued(evaluation.Request(x, counts), sparse=True)
    asked = x[np.asarray(queue.order[: queue.length])]
    np.testing.assert_array_equal(asked, x[counts])
    reply = evaluation.unqueued(jnp.resize(asked.sum(axis=1), (1, 12)), queue, 12, sparse=True)
    np.testing.assert_array_equal(reply[0], np.where(counts, x.sum(axis=1), np.nan))


@pytest.mark.parametrize("diversity", quick.sample([True, False], True))
@pytest.mark.thorough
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
    monkeypatch.setattr(Pipeline, "advance", in_step)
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
        def total(x):
            probed, counted = search.evaluate(x, probe=True)
            return probed.cost.sum(), counted

        slope, search = jax.grad(total, has_aux=True)(state.x)
        trial, search = search.evaluate(shaken(key, state, search) - 0.3 * slope)
        return state.greedy(trial), search


@pytest.mark.parametrize("kind", quick.sample([InALoop, Downhill], Downhill))
@pytest.mark.thorough
def test_an_algorithm_may_evaluate_anywhere(kind, quick_compile):
    options = {"population": 12, "iterations": 5}
    with fusing():
        study = jaxrel.run_study(
            {"a": bowl(), "b": bowl(offset=1)}, {"own": kind()}, runs=2, **options
        )
    alone = jaxrel.solver(bowl(), kind(), **options).run(0, 1)
    np.testing.assert_allclose(study.points("a", "own")[1], alone.x, rtol=1e-9)
