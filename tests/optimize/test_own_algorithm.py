"""A user's own algorithm gets no evaluation for free, and no draw that is frozen."""

import functools
import random as python_random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax import lax

import jaxrel
from jaxrel import InputError, random
from jaxrel._optimize.planning import prepare
from jaxrel.algorithms import Algorithm, Members

pytestmark = pytest.mark.usefixtures("quick_compile")
SPHERE = jaxrel.Problem(lambda x: x @ x, [-3, -3], 4)
BOXED = jaxrel.Problem(jaxrel.black_box(lambda x: x @ x), [-3, -3], 4)
GENERATOR = np.random.default_rng(0)


def tried(key, members, search, where=None):
    trial, search = search.evaluate(members.x + random.normal(key, members.x.shape), where)
    return members.greedy(trial), search


def algorithm(move):
    class Own(Algorithm):
        def step(self, key, members, search):
            return move(key, members, search)

    return Own()


def in_a_loop(key, members, search):
    return lax.fori_loop(0, 3, lambda k, c: tried(random.fold_in(key, k), *c), (members, search))


def in_a_while_loop(key, members, search):
    def turn(carry):
        return carry[0] + 1, tried(random.fold_in(key, carry[0]), *carry[1])

    return lax.while_loop(lambda c: c[0] < search.iteration % 3, turn, (0, (members, search)))[1]


def in_a_branch(key, members, search):
    members, search = tried(key, members, search)
    more = functools.partial(tried, key + 1, members, search)
    return lax.cond(search.iteration % 2 == 0, more, lambda: (members, search))


def in_some_rows(key, members, search):
    return tried(key + 1, *jax.jit(tried)(key, members, search), members.cost > 1)


@pytest.mark.parametrize("move", [in_a_loop, in_some_rows])
def test_the_count_is_that_of_the_calls(move):
    calls = []
    problem = jaxrel.Problem(jaxrel.black_box(lambda x: calls.append(x) or x @ x), [-3, -3], 4)
    runs = jaxrel.optimize(problem, algorithm(move), runs=3, population=5, evaluations=77)
    assert len(calls) == runs.evaluations.sum() == 3 * 77


@pytest.mark.parametrize("move", [in_a_while_loop, in_a_branch])
def test_calls_that_a_run_skips_are_told_of(move):
    prepare(SPHERE, algorithm(move))
    with pytest.warns(RuntimeWarning, match="neither used nor counted"):
        prepare(BOXED, algorithm(move))


def dropped_by_a_helper(key, members, search):
    return tried(key + 1, tried(key, members, search)[0], search)


def dropped_at_the_end(key, members, search):
    members, search = tried(key, members, search)
    return tried(key + 1, members, search)[0], search


def dropped_in_a_loop(key, members, search):
    return lax.fori_loop(0, 3, lambda k, c: tried(key, c[0], search), (members, search))


def dropped_in_a_branch(key, members, search):
    members, search = tried(key, members, search)
    late = search.iteration > 50
    return lax.cond(late, lambda: tried(key, members, search)[0], lambda: members), search


def dropped_by_vmap(key, members, search):
    trials = jax.vmap(lambda x: search.evaluate(x[None] / 2)[0].take(0))(members.x)
    return members.greedy(trials), search


def kept_only_on_success(key, members, search):
    members, after = tried(key, members, search)
    keep = functools.partial(jnp.where, after.best.beats(search.best))
    return members, jax.tree.map(keep, after, search)


@pytest.mark.parametrize(
    "move",
    [
        dropped_by_a_helper,
        dropped_at_the_end,
        dropped_in_a_loop,
        dropped_in_a_branch,
        dropped_by_vmap,
        kept_only_on_success,
    ],
)
def test_a_dropped_search_is_refused(move):
    with pytest.raises(InputError, match="drops a search"):
        jaxrel.optimize(SPHERE, algorithm(move))


def test_init_cannot_evaluate():
    class Opposed(Algorithm):
        def init(self, key, members, search):
            return members.greedy(search.evaluate(-members.x)[0])

    with pytest.raises(InputError, match="first_size"):
        jaxrel.solver(SPHERE, Opposed())


@pytest.mark.parametrize("name", quick.sample(jaxrel.algorithms.names(), "tlbo"))
def test_a_subclass_of_a_built_in_algorithm_keeps_count(name):
    own = type("Own", (type(jaxrel.algorithms.get(name)),), {"__module__": __name__})
    assert prepare("vehicle/power" if name == "ciaoa" else BOXED, own()).plan.step_digest


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(size=2),  # noqa: NPY002
        lambda: 1 if GENERATOR.random() < 0.5 else 2,
        python_random.random,
    ],
)
def test_draws_outside_jax_are_refused(draw):
    def move(key, members, search):
        return search.evaluate(members.x + draw())

    with pytest.raises(InputError, match="Draw from its key"):
        jaxrel.optimize(SPHERE, algorithm(move))


def test_take_indexes_as_numpy_does():
    members = Members(jnp.arange(10.0).reshape(5, 2), jnp.arange(5.0), jnp.zeros(5))
    for rows in (np.arange(5) - 1, np.array([[-5, 4], [0, -2]]), np.int64(-1)):
        for taken in (members.take(rows), jax.jit(members.take)(rows)):
            np.testing.assert_array_equal(taken.x, np.asarray(members.x)[rows])
    beyond = jax.jit(members.take)(np.array([4, 5, -6]))
    assert beyond.cost.tolist() == [4, np.inf, np.inf] and np.isnan(beyond.x[1:]).all()
    for rows, words in ((5, "has 5 rows"), ([0, -6], "has 5 rows"), (members.cost > 1, "replace")):
        with pytest.raises(InputError, match=words):
            members.take(rows)


class Swarm(NamedTuple):
    herd: Members


class Halving(Algorithm):
    def init(self, key, members, search):
        return Swarm(members)

    def step(self, key, state, search):
        herd, search = search.evaluate(state.herd.x / 2)
        return Swarm(herd), search


def test_positions_is_given_the_algorithms_own_state():
    class Seen(Halving):
        def positions(self, state):
            return state.herd.x

    diversity = jaxrel.optimize(SPHERE, Seen(), iterations=3, diversity=True).history.diversity[0]
    np.testing.assert_allclose(diversity, diversity[0] / 2.0 ** np.arange(4))
    with pytest.raises(InputError, match="must define positions"):
        jaxrel.optimize(SPHERE, Halving(), iterations=3, diversity=True)
